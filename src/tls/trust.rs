//! Whose certificates are accepted.
//!
//! Each certificate in the file is an authority, and webpki checks what it has signed. It is also
//! pinned: a peer may show that very certificate. A pin lets nobody new in, as whoever holds its key
//! could sign any certificate that they like. The peer proves that it holds the key either way.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};

use super::certificate::{self, Certificate};
use super::remedy::word;
use super::{pem, provider};

#[derive(Debug)]
pub struct Trust {
    authorities: Arc<RootCertStore>,
    pins: Vec<Certificate>,
}

fn algorithms() -> WebPkiSupportedAlgorithms {
    provider().signature_verification_algorithms
}

impl Trust {
    pub fn nobody() -> Arc<Trust> {
        Arc::new(Trust { authorities: RootCertStore::empty().into(), pins: Vec::new() })
    }

    pub fn load(path: &Path) -> Result<Arc<Trust>, String> {
        let (mut authorities, mut pins) = (RootCertStore::empty(), Vec::new());
        for der in pem::certificates(path)? {
            if authorities.add(der.clone()).is_ok() {
                // One that may sign for some names only would gain from a pin.
                pins.extend(Certificate::parse(&der).filter(|pin| !pin.has_name_constraints));
            }
        }
        if authorities.is_empty() {
            return Err(format!(
                "{path:?} holds no usable certificate; see: openssl x509 -noout -text -in {}",
                word(path)
            ));
        }
        Ok(Arc::new(Trust { authorities: authorities.into(), pins }))
    }

    fn pin(&self, shown: &CertificateDer) -> Option<&Certificate> {
        self.pins.iter().find(|pin| pin.der == *shown)
    }

    /// webpki takes a key from a version 1 certificate only if it is handed the key alone.
    fn check_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(pin) = self.pin(shown).filter(|pin| pin.is_version_1) else {
            return crypto::verify_tls12_signature(message, shown, signed, &algorithms());
        };
        let key = webpki::RawPublicKeyEntity::try_from(&pin.public_key)
            .or(Err(CertificateError::BadEncoding))?;
        let of_scheme = algorithms().mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        of_scheme
            .flat_map(|(_, algorithms)| *algorithms)
            .find(|&&algorithm| {
                key.verify_signature(algorithm, message, signed.signature()).is_ok()
            })
            .map(|_| HandshakeSignatureValid::assertion())
            .ok_or(CertificateError::BadSignature.into())
    }

    fn check_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.pin(shown).filter(|pin| pin.is_version_1).map(|pin| &pin.public_key) {
            Some(key) => {
                crypto::verify_tls13_signature_with_raw_key(message, key, signed, &algorithms())
            }
            None => crypto::verify_tls13_signature(message, shown, signed, &algorithms()),
        }
    }
}

/// A pin holds within its certificate's dates and purposes.
fn check_pin(pin: &Certificate, purpose: &[u8], time: UnixTime) -> Result<(), Error> {
    let &Certificate { not_before, not_after, .. } = pin;
    Err(Error::InvalidCertificate(match &pin.purposes {
        _ if time < not_before => CertificateError::NotValidYetContext { time, not_before },
        _ if time > not_after => CertificateError::ExpiredContext { time, not_after },
        Some(purposes) if !purposes.iter().any(|id| id == purpose) => {
            CertificateError::InvalidPurpose
        }
        _ => return Ok(()),
    }))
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
            self.trust.check_tls12_signature(message, shown, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            shown: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.trust.check_tls13_signature(message, shown, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            algorithms().supported_schemes()
        }
    };
}

#[derive(Debug)]
pub struct ClientVerifier {
    trust: Arc<Trust>,
    /// None if there is no authority.
    chains: Option<Arc<dyn ClientCertVerifier>>,
    is_mandatory: bool,
}

impl ClientVerifier {
    pub fn mandatory(trust: Arc<Trust>) -> ClientVerifier {
        let authorities = trust.authorities.clone();
        let chains = WebPkiClientVerifier::builder_with_provider(authorities, provider().into())
            .build()
            .ok();
        ClientVerifier { trust, chains, is_mandatory: true }
    }

    /// Lets in a client that shows no certificate.
    pub fn optional(trust: Arc<Trust>) -> ClientVerifier {
        ClientVerifier { is_mandatory: false, ..ClientVerifier::mandatory(trust) }
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        self.is_mandatory
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.chains.as_ref().map_or(&[], |chains| chains.root_hint_subjects())
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let Some(pin) = self.trust.pin(shown) else {
            let chains = self.chains.as_ref().ok_or(CertificateError::UnknownIssuer)?;
            return chains.verify_client_cert(shown, intermediates, now);
        };
        check_pin(pin, certificate::FOR_CLIENTS, now)?;
        Ok(ClientCertVerified::assertion())
    }

    signature_checks!();
}

#[cfg(feature = "client")]
pub use of_servers::ServerVerifier;

#[cfg(feature = "client")]
mod of_servers {
    use rustls::client::danger::{ServerCertVerified, ServerCertVerifier};
    use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
    use rustls::pki_types::ServerName;
    use rustls::server::ParsedCertificate;

    use super::*;

    #[derive(Debug)]
    pub struct ServerVerifier {
        pub trust: Arc<Trust>,
        /// Whether the user gave the name, rather than it being the host that was dialled.
        pub insists_on_name: bool,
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
            let pin = self.trust.pin(shown);
            match pin {
                Some(pin) => check_pin(pin, certificate::FOR_SERVERS, now)?,
                None => verify_server_cert_signed_by_trust_anchor(
                    &ParsedCertificate::try_from(shown)?,
                    &self.trust.authorities,
                    intermediates,
                    now,
                    algorithms().all,
                )?,
            }
            // `openssl req -x509` lists no hosts, and then the pin itself says who the server is.
            match pin.filter(|pin| !pin.has_alternative_names).map(|pin| &pin.common_name) {
                None => verify_server_name(&ParsedCertificate::try_from(shown)?, name)?,
                Some(Some(common_name)) if common_name.eq_ignore_ascii_case(&name.to_str()) => {}
                Some(common_name) if self.insists_on_name => {
                    let (expected, presented) =
                        (name.to_owned(), Vec::from_iter(common_name.clone()));
                    return Err(
                        CertificateError::NotValidForNameContext { expected, presented }.into()
                    );
                }
                Some(_) => {}
            }
            Ok(ServerCertVerified::assertion())
        }

        signature_checks!();
    }
}
