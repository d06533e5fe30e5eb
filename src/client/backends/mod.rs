//! The kinds of cache that come with the library.

pub mod local;
#[cfg(feature = "postgres")]
pub mod postgres;
pub mod remote;
pub mod two_level;
