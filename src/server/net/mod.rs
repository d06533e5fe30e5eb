//! Listeners and sockets.

pub mod acceptor;
mod activation;
pub mod busy_poll;
pub mod inheritance;
pub mod listener;
pub mod metrics;
mod queues;
pub mod socket;
#[cfg(feature = "tls")]
mod tls;
pub mod transport;
pub mod udp;
mod windows;
mod wire;
