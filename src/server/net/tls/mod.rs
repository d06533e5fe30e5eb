//! TLS for accepted connections.

mod ciphers;
mod context;
mod stream;

pub use context::Context;
pub use stream::Tls;
