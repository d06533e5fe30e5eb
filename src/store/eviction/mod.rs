//! Which items leave, and how their memory comes back.

mod expiry;
mod ghosts;
pub mod log;
mod odds;
pub mod policy;
mod reclaim;
mod victims;
