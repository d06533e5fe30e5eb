//! Words rustls's errors for people: the cause, and what mends it.

use std::io;
use std::path::{Path, PathBuf};

use rustls::{
    AlertDescription as Alert, CertificateError, Error, InvalidMessage, PeerIncompatible,
    PeerMisbehaved,
};
use webpki::Error as Webpki;

use super::identity::Identity;
use super::remedy::{NEW_KEY, reissue, word};
use super::role::Role;
use super::rules::Flaw;
use super::trust::Refusal;

/// What one side knows about itself, so that its messages can name its files.
#[derive(Clone, Debug)]
pub struct Explainer {
    pub peer: Role,
    pub trust_file: Option<PathBuf>,
    pub identity: Option<Identity>,
}

impl Explainer {
    /// An error whose text is one line.
    pub fn explain(&self, error: &Error) -> io::Error {
        io::Error::new(io::ErrorKind::InvalidData, self.describe(error))
    }

    /// Explains an error of rustls's that is wrapped in this one, and passes on any other.
    #[cfg(feature = "client")]
    pub fn reword(&self, error: io::Error) -> io::Error {
        let inner = error.get_ref().and_then(|inner| inner.downcast_ref());
        inner.map(|inner| self.explain(inner)).unwrap_or(error)
    }

    fn describe(&self, error: &Error) -> String {
        let peer = self.peer.name();
        let what = match error {
            Error::InvalidCertificate(error) => {
                return format!("the {peer}'s certificate {}", self.fault_of_certificate(error));
            }
            Error::AlertReceived(alert) => &self.meaning_of_alert(*alert),
            Error::NoCertificatesPresented => "showed no certificate, and one is required",
            Error::InvalidMessage(
                InvalidMessage::InvalidContentType | InvalidMessage::UnknownProtocolVersion,
            ) => "sent something that is not TLS",
            Error::PeerMisbehaved(PeerMisbehaved::ServerNameMustContainOneHostName) => {
                "sent a server name (SNI) that is no host name, such as HOST:PORT; have it send \
                 the host alone, as in: openssl s_client -connect HOST:PORT -servername HOST"
            }
            Error::PeerIncompatible(lack) => meaning_of_lack(lack),
            Error::DecryptError => "sent a record that does not decrypt",
            Error::InvalidMessage(cause) => &format!("sent a malformed message: {}", words(cause)),
            Error::PeerMisbehaved(cause) => &format!("broke the TLS protocol: {}", words(cause)),
            other => return format!("TLS with the {peer} failed: {}", words(other)),
        };
        format!("the {peer} {what}")
    }

    fn fault_of_certificate(&self, error: &CertificateError) -> String {
        use CertificateError::*;
        let file = self.trust_file.as_deref().unwrap_or(Path::new("ssl_ca_cert"));
        let [theirs, their_key] = ["crt", "key"].map(|kind| format!("{}.{kind}", self.peer.name()));
        let renew = reissue(&their_key, self.peer.extension());
        let pin_or_renew =
            format!("add it to that file (cat {theirs} >> {}), or reissue it: {renew}", word(file));
        let check = format!(
            "check with: openssl verify -auth_level 2 -purpose ssl{} -CAfile {} -untrusted {theirs} \
             {theirs}",
            self.peer.name(),
            word(file)
        );
        let bad_signature = format!(
            "or handshake has a signature that does not hold under {file:?}, or is by an RSA key \
             of under 2048 bits; {check}"
        );
        let unsupported = format!(
            "has a kind of key or signature in its chain that is not supported, such as SHA-1; \
             reissue it ({renew}), if need be for a new key: {NEW_KEY}"
        );
        match error {
            UnknownIssuer => format!(
                "is neither in {file:?} nor signed by one that is; add its authority to that \
                 file, and {check}"
            ),
            Expired => format!("has expired; reissue it: {renew}"),
            NotValidYet => {
                format!(
                    "is not valid yet; compare the clock with: openssl x509 -noout -dates -in {theirs}"
                )
            }
            NotValidForNameContext { expected, presented } => {
                let kind = if expected.to_str().parse::<std::net::IpAddr>().is_ok() {
                    "IP"
                } else {
                    "DNS"
                };
                format!(
                    "is not for {}, but for {}; ask for a name that it has, or reissue it: {}",
                    expected.to_str(),
                    host_names(presented),
                    reissue(&their_key, &format!("subjectAltName={kind}:{}", expected.to_str()))
                )
            }
            BadSignature => bad_signature,
            UnsupportedSignatureAlgorithmContext { .. }
            | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => unsupported,
            Other(cause) => match cause.0.downcast_ref() {
                Some(Refusal::Peer(flaw)) => format!("{flaw}; reissue it: {renew}"),
                Some(Refusal::Authority(name, flaw)) => {
                    let name = String::from_iter(name.chars().take(64));
                    format!("rests on the authority {name:?}, which {flaw}; {check}")
                }
                Some(Refusal::UnlistedVersion1) => format!(
                    "is X.509 version 1, which counts only if it is itself in {file:?}; {pin_or_renew}"
                ),
                Some(Refusal::UnlistedAuthority) => format!(
                    "is self-signed or an authority's (CA:TRUE), which counts only if it is \
                     itself in {file:?}, where an authority can sign others in; {pin_or_renew}"
                ),
                Some(Refusal::RepeatedNames) => {
                    format!("has a chain in which names recur more than once; reissue it: {renew}")
                }
                Some(Refusal::LongChain) => {
                    format!("has over six intermediates; reissue it: {renew}")
                }
                Some(Refusal::Webpki(cause)) => match cause {
                    Webpki::InvalidSignatureForPublicKey => bad_signature,
                    Webpki::UnsupportedSignatureAlgorithmContext(_)
                    | Webpki::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => unsupported,
                    Webpki::NameConstraintViolation => {
                        format!("rests on an authority that {}; {check}", Flaw::NameConstraints)
                    }
                    _ => format!("or one in its chain is refused: {}; {check}", words(cause)),
                },
                None => format!("is refused: {}; reissue it: {renew}", words(&cause.0)),
            },
            other => format!("is refused: {}; reissue it: {renew}", words(other)),
        }
    }

    fn meaning_of_alert(&self, alert: Alert) -> String {
        let is_about_our_certificate = matches!(
            alert,
            Alert::BadCertificate
                | Alert::UnsupportedCertificate
                | Alert::CertificateRevoked
                | Alert::CertificateExpired
                | Alert::CertificateUnknown
                | Alert::CertificateRequired
                | Alert::UnknownCA
        );
        let said = words(&alert);
        let identity = match &self.identity {
            _ if alert == Alert::HandshakeFailure && self.peer == Role::Server => {
                return format!(
                    "broke off with the alert \"{said}\"; it may want a certificate, or have a \
                     suite or kind of key that is not supported, such as P-521 in TLS 1.2"
                );
            }
            _ if !is_about_our_certificate => {
                return format!("broke off with the alert \"{said}\"");
            }
            None => return "requires a certificate, and none was given".into(),
            Some(identity) => identity,
        };
        let (path, certificate) = (&identity.path, &identity.certificate);
        let role = if self.peer == Role::Server { Role::Client } else { Role::Server };
        let renew = reissue(&word(&identity.key_path), role.extension());
        let pin_or_renew = format!("have it trust that very file, or reissue it: {renew}");
        let advice = match alert {
            Alert::CertificateExpired => format!("reissue it: {renew}"),
            _ if certificate.extensions.is_authority == Some(true) => {
                format!("it is self-signed or an authority's; {pin_or_renew}")
            }
            _ if certificate.is_version_1 => format!("it is X.509 version 1; {pin_or_renew}"),
            _ => format!(
                "check its authority, names and purposes: openssl x509 -noout -text -in {}",
                word(path)
            ),
        };
        format!("refused the certificate in {path:?} ({said}): {advice}")
    }
}

fn meaning_of_lack(lack: &PeerIncompatible) -> &'static str {
    use PeerIncompatible::*;
    match lack {
        NoCipherSuitesInCommon => {
            "has no cipher suite that is allowed here and fits the key; it needs ECDHE with \
             AES-GCM or ChaCha20, within any ssl_ciphers"
        }
        NoKxGroupsInCommon => {
            "has none of the key exchange groups X25519MLKEM768, X25519, P-256 and P-384"
        }
        NoSignatureSchemesInCommon | NoCertificateRequestSignatureSchemesInCommon => {
            "cannot check signatures by our kind of key"
        }
        Tls12NotOfferedOrEnabled | SupportedVersionsExtensionRequired => {
            "lacks TLS 1.3, which ssl_min_version demands"
        }
        Tls12NotOffered | ServerDoesNotSupportTls12Or13 | SignatureAlgorithmsExtensionRequired => {
            "lacks TLS 1.2 and 1.3"
        }
        _ => "lacks a part of TLS that is needed",
    }
}

/// webpki gives each as `DnsName("host")` or `IpAddress(::1)`. They are the peer's text.
fn host_names(presented: &[String]) -> String {
    let bare = |name: &String| {
        let inner = name.strip_suffix(')').and_then(|name| name.split_once('('));
        inner.map_or(&name[..], |(_, inner)| inner).trim_matches('"').escape_debug().to_string()
    };
    match presented {
        [] => "no host, as it has no subjectAltName".into(),
        _ => presented.iter().take(8).map(bare).collect::<Vec<_>>().join(", "),
    }
}

/// The name of a variant as plain words, for the many rare ones: `UnknownCA` is "unknown ca".
fn words(variant: &impl std::fmt::Debug) -> String {
    let (mut words, mut is_in_word) = (String::new(), false);
    for letter in format!("{variant:?}").chars().take_while(char::is_ascii_alphanumeric) {
        if letter.is_ascii_uppercase() && is_in_word {
            words.push(' ');
        }
        is_in_word = !letter.is_ascii_uppercase();
        words.push(letter.to_ascii_lowercase());
    }
    words
}
