//! Handshakes in memory. The fixtures come from `openssl req -x509`, and from `openssl x509 -req
//! -signkey` for version 1. All but `other.crt` are for `peer.key`, and all are for `CN=cache`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::UnixTime;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::time_provider::TimeProvider;
use rustls::{
    CertificateError, ClientConfig, ClientConnection, Connection, Error, ServerConfig,
    ServerConnection, SupportedProtocolVersion,
};

use super::certificate::Certificate;
use super::*;

#[derive(Debug)]
struct Year2030;

impl TimeProvider for Year2030 {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(Duration::from_secs(1_900_000_000)))
    }
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/tls").join(name)
}

fn trusting(name: &str) -> Arc<Trust> {
    Trust::load(&fixture(name)).unwrap()
}

/// Does not check that the two belong together, as an impostor would not.
fn showing(certificate: &str, key: &str) -> Arc<SingleCertAndKey> {
    let key = provider().key_provider.load_private_key(pem::key(&fixture(key)).unwrap()).unwrap();
    Arc::new(CertifiedKey::new(pem::certificates(&fixture(certificate)).unwrap(), key).into())
}

/// The side in the role `checked` shows `shown`, and the other trusts the file `trusted`.
struct Handshake {
    checked: Role,
    trusted: &'static str,
    shown: Arc<SingleCertAndKey>,
    /// As the user gave it.
    name: Option<&'static str>,
}

impl Handshake {
    fn pinned(checked: Role, certificate: &'static str) -> Handshake {
        let shown = showing(certificate, "peer.key");
        Handshake { checked, trusted: certificate, shown, name: None }
    }

    /// The same for every version of TLS.
    fn outcome(&self) -> Result<(), String> {
        let trust_file = Some(self.trusted.into());
        let explainer = Explainer { peer: self.checked, trust_file, identity: None };
        let [old, new] = [&rustls::version::TLS12, &rustls::version::TLS13].map(|version| {
            self.run(version).map_err(|error| explainer.explain(&error).to_string())
        });
        assert_eq!(old, new);
        new
    }

    fn run(&self, version: &'static SupportedProtocolVersion) -> Result<(), Error> {
        let honest = (trusting("other.crt"), showing("other.crt", "other.key"));
        let checked = (trusting(self.trusted), self.shown.clone());
        let (of_server, of_client) =
            if self.checked == Role::Server { (checked, honest) } else { (honest, checked) };
        let server = ServerConfig::builder_with_details(provider().into(), Arc::new(Year2030))
            .with_protocol_versions(&[version])?
            .with_client_cert_verifier(Arc::new(ClientVerifier::mandatory(of_client.0)))
            .with_cert_resolver(of_server.1);
        let verifier = ServerVerifier { trust: of_server.0, insists_on_name: self.name.is_some() };
        let client = ClientConfig::builder_with_details(provider().into(), Arc::new(Year2030))
            .with_protocol_versions(&[version])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_client_cert_resolver(of_client.1);
        let name = self.name.unwrap_or("127.0.0.1").try_into().unwrap();
        let mut from = Connection::from(ClientConnection::new(client.into(), name)?);
        let mut to = Connection::from(ServerConnection::new(server.into())?);
        while from.is_handshaking() || to.is_handshaking() {
            let mut flight = Vec::new();
            assert!(from.write_tls(&mut flight).unwrap() > 0);
            assert_eq!(to.read_tls(&mut &flight[..]).unwrap(), flight.len());
            to.process_new_packets()?;
            (from, to) = (to, from);
        }
        Ok(())
    }

    #[track_caller]
    fn assert_refused(&self, cause: &str) {
        let message = self.outcome().unwrap_err();
        assert!(message.contains(cause) && message.contains("openssl "), "{message}");
    }
}

#[test]
fn a_pinned_certificate_lets_in_only_the_holder_of_its_key() {
    for checked in [Role::Server, Role::Client] {
        for certificate in ["self-signed.crt", "version-1.crt"] {
            let pinned = || Handshake::pinned(checked, certificate);
            assert_eq!(pinned().outcome(), Ok(()));
            let impostor = Handshake { shown: showing(certificate, "other.key"), ..pinned() };
            impostor.assert_refused("signature that does not hold");
            let namesake = Handshake { trusted: "other.crt", ..pinned() };
            namesake.assert_refused("only if it is itself in \"other.crt\"");
        }
    }
}

#[test]
fn a_pin_keeps_to_the_names_and_purposes_that_it_lists() {
    let named =
        |certificate, name| Handshake { name, ..Handshake::pinned(Role::Server, certificate) };
    assert_eq!(named("named.crt", Some("cache.test")).outcome(), Ok(()));
    named("named.crt", None).assert_refused("is not for 127.0.0.1, but for cache.test;");
    named("named.crt", Some("cache")).assert_refused("is not for cache,");
    assert_eq!(named("version-1.crt", Some("CACHE")).outcome(), Ok(()));
    named("version-1.crt", Some("other")).assert_refused("is not for other, but for cache;");
    named("constrained.crt", None).assert_refused("is not for 127.0.0.1");
    Handshake::pinned(Role::Client, "named.crt").assert_refused("not for a client");
}

#[test]
fn a_pin_holds_from_its_first_second_to_its_last() {
    let der = &pem::certificates(&fixture("version-1.crt")).unwrap()[0];
    let (not_before, not_after) = Certificate::parse(der).unwrap().dates.unwrap();
    let (first, last) = (not_before.as_secs(), not_after.as_secs());
    assert_eq!(last - first, 36_500 * 24 * 60 * 60);
    let verifier = ClientVerifier::mandatory(trusting("version-1.crt"));
    let at = |secs| {
        verifier.verify_client_cert(der, &[], UnixTime::since_unix_epoch(Duration::from_secs(secs)))
    };
    assert!(at(first).is_ok() && at(last).is_ok());
    assert_eq!(at(first - 1).unwrap_err(), CertificateError::NotValidYet.into());
    assert_eq!(at(last + 1).unwrap_err(), CertificateError::Expired.into());
    let has_lapsed =
        |secs| verifier.has_lapsed(UnixTime::since_unix_epoch(Duration::from_secs(secs)));
    assert!(!has_lapsed(last) && has_lapsed(last + 1));
}

#[test]
fn no_damage_to_a_certificate_panics_or_gets_it_in() {
    let verifier = ClientVerifier::mandatory(trusting("self-signed.crt"));
    let now = Year2030.current_time().unwrap();
    for name in ["self-signed.crt", "named.crt", "constrained.crt", "version-1.crt"] {
        let whole = &pem::certificates(&fixture(name)).unwrap()[0];
        for (place, flip) in (0..whole.len()).flat_map(|at| [1, 0x20, 0x80].map(|bit| (at, bit))) {
            let mut damaged = whole.to_vec();
            damaged[place] ^= flip;
            assert!(verifier.verify_client_cert(&damaged.into(), &[], now).is_err());
        }
    }
}

#[test]
fn without_a_trusted_file_no_certificate_is_accepted() {
    let der = &pem::certificates(&fixture("self-signed.crt")).unwrap()[0];
    let (verifier, now) = (ClientVerifier::mandatory(Trust::nobody()), Year2030.current_time());
    assert!(verifier.offer_client_auth() && verifier.client_auth_mandatory());
    assert!(verifier.verify_client_cert(der, &[], now.unwrap()).is_err());
}

#[test]
fn a_key_must_be_that_of_its_certificate_in_any_version() {
    for certificate in ["self-signed.crt", "version-1.crt"].map(fixture) {
        assert!(Identity::load(&certificate, &fixture("peer.key")).is_ok());
        let message = Identity::load(&certificate, &fixture("other.key")).unwrap_err();
        assert!(message.contains("other.key\" is not that of the first certificate"), "{message}");
    }
}

#[test]
fn a_path_in_a_suggested_command_stays_one_word() {
    assert_eq!(remedy::word(Path::new("/etc/ssl/a-1.crt")), "/etc/ssl/a-1.crt");
    assert_eq!(remedy::word(Path::new("it's $(x)\n")), r"'it'\''s $(x)?'");
}

#[test]
fn a_key_is_read_by_its_contents_whatever_its_label() {
    let text = std::fs::read_to_string(fixture("peer.key")).unwrap();
    let body: Vec<&str> = text.lines().filter(|line| !line.starts_with('-')).collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    let load = |label: &str, body: &str| {
        let text = format!("-----BEGIN {label}-----\n{body}\n-----END {label}-----\n");
        std::fs::write(&file, text).unwrap();
        Identity::load(&fixture("self-signed.crt"), file.path())
    };
    for label in ["PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"] {
        load(label, &body.join("\n")).unwrap();
        assert!(load(label, "AAAA").unwrap_err().contains("damaged"));
    }
}
