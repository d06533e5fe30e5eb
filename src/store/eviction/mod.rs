//! Which items leave, and how their memory comes back.

mod ghosts;
pub mod log;
pub mod policy;
mod reclaim;
