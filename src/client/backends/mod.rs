//! The kinds of cache that come with the library.

mod boxed;
pub mod local;
mod pool;
#[cfg(feature = "postgres")]
pub mod postgres;
pub mod remote;
pub mod two_level;
mod versions;
