//! What the server's TLS and the client's share: files, trust, and words for what goes wrong.

mod certificate;
mod explain;
mod identity;
mod pem;
mod remedy;
mod role;
mod rules;
#[cfg(all(test, feature = "client"))]
mod tests;
mod trust;
mod verifier;

pub use explain::Explainer;
pub use identity::Identity;
pub use role::Role;
pub use rustls::crypto::aws_lc_rs::default_provider as provider;
pub use trust::Trust;
pub use verifier::ClientVerifier;
#[cfg(feature = "client")]
pub use verifier::ServerVerifier;
