//! TLS for accepted connections.

mod identity;
mod stream;

pub use identity::Identity;
pub use stream::Tls;
