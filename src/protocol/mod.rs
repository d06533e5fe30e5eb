//! Bytes to borrowed requests, and replies to bytes. Knows nothing of the store.

mod admin;
pub mod binary;
mod binary_framing;
mod dialect;
mod error;
pub mod frame;
mod keys;
pub mod meta;
mod parser;
pub mod reply;
mod request;
#[cfg(feature = "client")]
pub mod response;
mod shortcut;
mod state;
mod storage;
mod text;
pub mod watch;
pub mod words;

pub use admin::{Admin, HELP, Listing, StatsGroup};
pub use dialect::Protocol;
pub use error::Error;
pub use request::{GetForm, Request, Storage};
pub use state::{Limits, Parser};
