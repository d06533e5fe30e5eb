//! The algorithms.

use std::sync::LazyLock;

use rustls::crypto::CryptoProvider;

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds with a plain C compiler"
)]
static PROVIDER: LazyLock<CryptoProvider> = LazyLock::new(rustls::crypto::ring::default_provider);

pub fn provider() -> &'static CryptoProvider {
    &PROVIDER
}
