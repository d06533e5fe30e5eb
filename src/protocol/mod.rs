//! Bytes to borrowed requests, and replies to bytes. Knows nothing of the store.

mod admin;
pub mod binary;
pub mod datagrams;
mod dialect;
mod error;
pub mod meta;
mod parser;
mod passing;
mod request;
#[cfg(feature = "client")]
pub mod response;
mod shortcut;
mod state;
pub mod text;
pub mod watch;
pub mod words;

pub use admin::{Admin, HELP, Listing, StatsGroup};
pub use dialect::Protocol;
pub use error::Error;
pub use request::{GetForm, Request, Storage};
pub use state::{Limits, Parser};
