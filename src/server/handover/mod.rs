//! `--handover`: one server passes its sockets, connections and items to the next.
//!
//! docs/formats.md has the steps and the bytes.

mod channel;
mod door;
mod offer;
mod takeover;

pub use door::{Door, Knock, Successor};
#[cfg(test)]
pub use offer::Offer;
pub use offer::{Terms, identity};
pub use takeover::Takeover;
