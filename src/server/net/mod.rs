//! Listeners and sockets.

pub mod acceptor;
pub mod listener;
pub mod socket;
#[cfg(feature = "tls")]
mod tls;
