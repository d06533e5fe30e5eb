//! ebbcache is a memcached-compatible cache server for one core.
//!
//! As a library it offers `client`, a blocking client for ebbcache and memcached alike, and
//! [`TestServer`], which starts a real server inside a test.

#[cfg(feature = "client")]
pub mod client;
mod common;
mod config;
#[cfg(fuzzing)]
pub mod fuzzing;
mod limits;
mod protocol;
mod server;
mod service;
mod store;
#[cfg(feature = "tls")]
mod tls;
mod usage;

pub use server::TestServer;

#[cfg(all(doctest, feature = "client"))]
#[doc = include_str!("../docs/client.md")]
struct ClientManual;

/// For this package's own programs. It is not part of the API, and changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::server::main as run_server;
    pub use crate::usage::{Flag, Program, Subcommand};

    #[cfg(feature = "tools")]
    pub use crate::{
        client::tools::*,
        common::text_file::decode as decode_text,
        limits::MAX_KEY_BYTES,
        protocol::binary::{DO_NOT_SEED, Header, REQUEST_MAGIC, Status, opcode},
        protocol::response::{Response, parse_binary, parse_text},
        protocol::words::{Words, push_field, unsigned},
        usage::CONNECTION_FLAGS,
    };
}
