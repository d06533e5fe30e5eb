//! What the server's TLS and the client's share: files, trust, and words for what goes wrong.

mod certificate;
mod explain;
mod identity;
mod p521;
mod pem;
mod provider;
mod remedy;
#[cfg(all(test, feature = "client"))]
mod tests;
mod trust;

pub use explain::{Explainer, Role};
pub use identity::Identity;
pub use provider::provider;
#[cfg(feature = "client")]
pub use trust::ServerVerifier;
pub use trust::{ClientVerifier, Trust};
