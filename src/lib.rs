//! ebbcache is a memcached-compatible cache server for one core. [`TestServer`] starts one inside
//! a test.

mod clock;
mod config;
mod limits;
mod operation;
#[cfg(feature = "tls")]
mod pem;
mod protocol;
mod server;
mod service;
mod store;
mod text_file;
mod time;

pub use server::TestServer;

/// For this package's own programs. It is not part of the API, and changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::server::main as run_server;
}
