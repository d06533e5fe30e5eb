//! Servers over TCP or Unix sockets.

mod address;
mod builder;
mod cluster;
mod connection;
mod dialogue;
mod exchange;
mod hash;
mod meta;
#[cfg(feature = "tools")]
mod node;
mod placement;
mod server;
mod settings;
mod stream;
#[cfg(feature = "tls")]
mod tls;
pub mod wire;

pub use builder::RemoteBuilder;
pub use cluster::Remote;
pub use hash::Hash;
pub use placement::Distribution;
pub use settings::Protocol;
#[cfg(feature = "tls")]
pub use tls::Tls;
#[cfg(feature = "tools")]
pub use {connection::Connection, node::Node, placement::DISTRIBUTIONS, stream::Stream};
