//! The algorithms: ring's, and P-521.

use std::sync::LazyLock;

use rustls::SignatureScheme;
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};

use super::p521;

static PROVIDER: LazyLock<CryptoProvider> = LazyLock::new(|| {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds with a plain C compiler"
    )]
    let ring = rustls::crypto::ring::default_provider();
    let WebPkiSupportedAlgorithms { all, mapping } = ring.signature_verification_algorithms;
    let schemes =
        mapping.iter().copied().chain([(SignatureScheme::ECDSA_NISTP521_SHA512, &[][..])]);
    // In TLS 1.2 a scheme names only the hash, whatever the curve. TLS 1.3 takes the first of each.
    let mapping = schemes.clone().map(|(scheme, algorithms)| {
        (scheme, &*[algorithms, p521::verifier(scheme).as_slice()].concat().leak())
    });
    let more = Vec::from_iter(schemes.filter_map(|(scheme, _)| p521::verifier(scheme)));
    CryptoProvider {
        signature_verification_algorithms: WebPkiSupportedAlgorithms {
            all: [all, &more].concat().leak(),
            mapping: Vec::from_iter(mapping).leak(),
        },
        ..ring
    }
});

pub fn provider() -> &'static CryptoProvider {
    &PROVIDER
}
