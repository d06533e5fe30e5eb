//! What rustls asks about a peer: its chain, its name, and its proof that it has the key.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::provider;
use super::role::Role;
use super::trust::Trust;

fn algorithms() -> WebPkiSupportedAlgorithms {
    provider().signature_verification_algorithms
}

/// webpki cannot read every certificate that may be listed, so it is handed the key alone.
fn check_tls12_signature(
    trust: &Trust,
    message: &[u8],
    shown: &CertificateDer,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let Some(listed) = trust.listed(shown) else {
        return crypto::verify_tls12_signature(message, shown, signed, &algorithms());
    };
    let key = webpki::RawPublicKeyEntity::try_from(&listed.public_key)
        .or(Err(CertificateError::BadEncoding))?;
    let of_scheme = algorithms().mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
    of_scheme
        .flat_map(|(_, algorithms)| *algorithms)
        .find(|&&algorithm| key.verify_signature(algorithm, message, signed.signature()).is_ok())
        .map(|_| HandshakeSignatureValid::assertion())
        .ok_or(CertificateError::BadSignature.into())
}

fn check_tls13_signature(
    trust: &Trust,
    message: &[u8],
    shown: &CertificateDer,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    match trust.listed(shown).map(|listed| &listed.public_key) {
        Some(key) => {
            crypto::verify_tls13_signature_with_raw_key(message, key, signed, &algorithms())
        }
        None => crypto::verify_tls13_signature(message, shown, signed, &algorithms()),
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            shown: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            check_tls12_signature(&self.trust, message, shown, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            shown: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            check_tls13_signature(&self.trust, message, shown, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            algorithms().supported_schemes()
        }
    };
}

#[derive(Debug)]
pub struct ClientVerifier {
    trust: Arc<Trust>,
    subjects: Vec<DistinguishedName>,
    is_mandatory: bool,
    /// The last second in which every chain that was admitted is valid.
    all_valid_until: AtomicU64,
}

impl ClientVerifier {
    pub fn mandatory(trust: Arc<Trust>) -> ClientVerifier {
        let (subjects, all_valid_until) = (trust.subjects(), u64::MAX.into());
        ClientVerifier { trust, subjects, is_mandatory: true, all_valid_until }
    }

    /// Lets in a client that shows no certificate.
    pub fn optional(trust: Arc<Trust>) -> ClientVerifier {
        ClientVerifier { is_mandatory: false, ..ClientVerifier::mandatory(trust) }
    }

    /// Whether a chain that it has admitted has expired since.
    pub fn has_lapsed(&self, now: UnixTime) -> bool {
        now.as_secs() > self.all_valid_until.load(Ordering::Relaxed)
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        self.is_mandatory
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.subjects
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let until = self.trust.check(Role::Client, shown, intermediates, now)?;
        self.all_valid_until.fetch_min(until.as_secs(), Ordering::Relaxed);
        Ok(ClientCertVerified::assertion())
    }

    signature_checks!();
}

#[cfg(feature = "client")]
pub use of_servers::ServerVerifier;

#[cfg(feature = "client")]
mod of_servers {
    use rustls::client::danger::{ServerCertVerified, ServerCertVerifier};
    use rustls::client::verify_server_name;
    use rustls::pki_types::ServerName;
    use rustls::server::ParsedCertificate;

    use super::*;

    #[derive(Debug)]
    pub struct ServerVerifier {
        pub trust: Arc<Trust>,
        /// Whether the user gave the name, rather than it being the host that was dialled.
        pub insists_on_name: bool,
    }

    impl ServerVerifier {
        fn check_name(&self, shown: &CertificateDer, name: &ServerName) -> Result<(), Error> {
            let listed = self.trust.listed(shown);
            let Some(bare) = listed.filter(|one| one.extensions.alternative_names.is_none()) else {
                return verify_server_name(&ParsedCertificate::try_from(shown)?, name);
            };
            // `openssl req -x509` lists no hosts, and then the file itself says who the server is.
            // But an authority that may sign for some hosts only must not pass for all.
            let needs_name = self.insists_on_name || bare.extensions.name_constraints.is_some();
            let own = bare.common_name();
            if !needs_name || own.is_some_and(|own| own.eq_ignore_ascii_case(&name.to_str())) {
                return Ok(());
            }
            let (expected, presented) = (name.to_owned(), Vec::from_iter(own.cloned()));
            Err(CertificateError::NotValidForNameContext { expected, presented }.into())
        }
    }

    impl ServerCertVerifier for ServerVerifier {
        fn verify_server_cert(
            &self,
            shown: &CertificateDer,
            intermediates: &[CertificateDer],
            name: &ServerName,
            _stapled: &[u8],
            now: UnixTime,
        ) -> Result<ServerCertVerified, Error> {
            self.trust.check(Role::Server, shown, intermediates, now)?;
            self.check_name(shown, name).map(|()| ServerCertVerified::assertion())
        }

        signature_checks!();
    }
}
