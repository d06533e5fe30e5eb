//! What the server's TLS and the client's share: files, trust, and words for what goes wrong.

mod certificate;
mod explain;
mod identity;
mod pem;
mod remedy;
#[cfg(all(test, feature = "client"))]
mod tests;
mod trust;

pub use explain::{Explainer, Role};
pub use identity::Identity;
pub use rustls::crypto::aws_lc_rs::default_provider as provider;
#[cfg(feature = "client")]
pub use trust::ServerVerifier;
pub use trust::{ClientVerifier, Trust};
