//! Bytes to borrowed requests, and replies to bytes. Knows nothing of the store.

mod admin;
pub mod binary;
pub mod meta;
mod parser;
pub mod reply;
mod request;
#[cfg(feature = "client")]
pub mod response;
mod shortcut;
mod storage;
mod text;
pub mod words;

pub use admin::{Admin, HELP, Listing, StatsGroup};
pub use parser::{Limits, Need, Parser};
pub use request::{Error, GetForm, Request, Storage};

/// What a listener speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// Text or binary, by the connection's first byte.
    Auto,
    /// The classic and the meta commands.
    Text,
    Binary,
    /// Text without byte counts.
    Line,
    /// Text without flags and exptimes.
    Lite,
}

impl Protocol {
    pub fn from_name(name: &str) -> Option<Protocol> {
        Some(match name {
            "auto" | "negotiating" => Protocol::Auto,
            "ascii" => Protocol::Text,
            "binary" => Protocol::Binary,
            "line" => Protocol::Line,
            "lite" => Protocol::Lite,
            _ => return None,
        })
    }

    /// As `stats settings` shows it.
    pub fn name(self) -> &'static str {
        match self {
            Protocol::Auto => "auto-negotiate",
            Protocol::Text => "ascii",
            Protocol::Binary => "binary",
            Protocol::Line => "line",
            Protocol::Lite => "lite",
        }
    }
}
