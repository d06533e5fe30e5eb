//! What each certificate of a chain must allow, by OpenSSL's rules.
//!
//! webpki takes a trusted certificate for a bare name and key, and reads nobody's key usage.

use std::fmt;

use rustls::pki_types::UnixTime;

use super::certificate::{Certificate, Name, NameConstraints, kind};
use super::role::Role;

// The bits of keyUsage.
const SIGNS: u8 = 0x80;
const ENCIPHERS_KEYS: u8 = 0x20;
const AGREES_ON_KEYS: u8 = 0x08;
const SIGNS_CERTIFICATES: u8 = 0x04;
/// A bit of nsCertType.
const NETSCAPE_AUTHORITY: u8 = 0x04;

/// What a peer's certificate needs, if it has that extension at all.
struct Needs {
    purpose: &'static [u8],
    /// Any of these. Another kind of key must sign, as OpenSSL asks of a server in TLS 1.2.
    rsa_key_usage: u8,
    netscape_type: u8,
}

fn needs(role: Role) -> Needs {
    match role {
        Role::Server => Needs {
            purpose: &[43, 6, 1, 5, 5, 7, 3, 1],
            rsa_key_usage: SIGNS | ENCIPHERS_KEYS | AGREES_ON_KEYS,
            netscape_type: 0x40,
        },
        Role::Client => Needs {
            purpose: &[43, 6, 1, 5, 5, 7, 3, 2],
            rsa_key_usage: SIGNS | AGREES_ON_KEYS,
            netscape_type: 0x80,
        },
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    MalformedDates,
    MalformedName,
    NotValidYet,
    Expired,
    UnusableExtension,
    Purpose(Role),
    KeyUsage,
    NetscapeType(Role),
    NoAuthority,
    NoCertificateSigning,
    PathLength,
    NameConstraints,
    Version1,
}

/// It follows "the certificate".
impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Flaw::MalformedDates => write!(f, "has a malformed date"),
            Flaw::MalformedName => write!(f, "has a malformed subject or issuer"),
            Flaw::NotValidYet => write!(f, "is not valid yet"),
            Flaw::Expired => write!(f, "has expired"),
            Flaw::UnusableExtension => {
                write!(f, "has an extension that is malformed or not supported")
            }
            Flaw::Purpose(role) => {
                write!(f, "has an extendedKeyUsage that is not for a {}", role.name())
            }
            Flaw::KeyUsage => write!(f, "has a keyUsage without digitalSignature"),
            Flaw::NetscapeType(role) => {
                write!(f, "has an nsCertType that is not for a {}", role.name())
            }
            Flaw::NoAuthority => write!(f, "may not sign certificates, as it lacks CA:TRUE"),
            Flaw::NoCertificateSigning => write!(f, "has a keyUsage without keyCertSign"),
            Flaw::PathLength => write!(f, "has a pathlen that allows fewer authorities below it"),
            Flaw::NameConstraints => write!(
                f,
                "has nameConstraints that a name below it breaks, or that are not on hosts or addresses"
            ),
            Flaw::Version1 => write!(f, "is X.509 version 1, and not at the top of the chain"),
        }
    }
}

fn require(holds: bool, flaw: Flaw) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(flaw) }
}

/// An extension that is absent allows everything.
fn allows(bits: Option<u8>, any_of: u8) -> bool {
    bits.is_none_or(|bits| bits & any_of != 0)
}

/// Gives the last second in which it is valid.
pub fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<UnixTime, Flaw> {
    let (first, last) = certificate.dates.ok_or(Flaw::MalformedDates)?;
    require(now >= first, Flaw::NotValidYet)?;
    require(now <= last, Flaw::Expired).map(|()| last)
}

fn check_at_any_place(certificate: &Certificate, role: Role) -> Result<(), Flaw> {
    require(!certificate.has_malformed_name, Flaw::MalformedName)?;
    require(!certificate.extensions.has_unusable, Flaw::UnusableExtension)?;
    let (purposes, needed) = (certificate.extensions.purposes.as_ref(), needs(role).purpose);
    require(purposes.is_none_or(|all| all.iter().any(|id| id == needed)), Flaw::Purpose(role))
}

pub fn check_peer(peer: &Certificate, role: Role) -> Result<(), Flaw> {
    check_at_any_place(peer, role)?;
    let usable = if peer.has_rsa_key { needs(role).rsa_key_usage } else { SIGNS };
    require(allows(peer.extensions.key_usage, usable), Flaw::KeyUsage)?;
    let netscape_type = peer.extensions.netscape_type;
    require(allows(netscape_type, needs(role).netscape_type), Flaw::NetscapeType(role))
}

/// `below` is the chain up to this authority, from the peer's own certificate on.
pub fn check_authority(
    authority: &Certificate,
    below: &[&Certificate],
    is_top: bool,
    role: Role,
) -> Result<(), Flaw> {
    let extensions = &authority.extensions;
    check_at_any_place(authority, role)?;
    require(is_top || !authority.is_version_1, Flaw::Version1)?;
    // Roots from before basicConstraints have other ways to say what they are.
    let is_old_root = is_top
        && (authority.is_version_1 && authority.is_self_signed()
            || extensions.key_usage.is_some()
            || extensions.netscape_type.is_some_and(|bits| bits & NETSCAPE_AUTHORITY != 0));
    require(extensions.is_authority.unwrap_or(is_old_root), Flaw::NoAuthority)?;
    require(allows(extensions.key_usage, SIGNS_CERTIFICATES), Flaw::NoCertificateSigning)?;
    // One by which an authority passes on to a new key does not count, but webpki counts it.
    let counts = |between: &&&Certificate| !is_top || between.subject != between.issuer;
    let depth = below.iter().skip(1).filter(counts).count();
    require(extensions.path_length.is_none_or(|most| depth <= most as usize), Flaw::PathLength)
}

/// Its work grows with the names times the constraints, so check the signatures first.
pub fn check_subjects(authority: &Certificate, below: &[&Certificate]) -> Result<(), Flaw> {
    let constraints = authority.extensions.name_constraints.as_ref();
    require(constraints.is_none_or(|all| allow_subjects(all, below)), Flaw::NameConstraints)
}

/// webpki holds the constraints against each subjectAltName. OpenSSL also finds names elsewhere.
fn allow_subjects(constraints: &NameConstraints, below: &[&Certificate]) -> bool {
    let has_name = |certificate: &Certificate, kind| {
        certificate.extensions.alternative_names.iter().flatten().any(|name| name.kind == kind)
    };
    let may_have_mailbox =
        |each: &&Certificate| each.has_mail_address || has_name(each, kind::OTHER);
    let mut all = constraints.permitted.iter().chain(&constraints.excluded);
    if all.any(|base| base.kind == kind::MAILBOX) && below.iter().any(may_have_mailbox) {
        return false;
    }
    has_name(below[0], kind::HOST)
        || below[0].common_names.iter().all(|name| allow_common_name(constraints, name))
}

fn allow_common_name(constraints: &NameConstraints, name: &str) -> bool {
    let fits_host = |letter: char| letter.is_ascii_alphanumeric() || "-_.".contains(letter);
    if !name.contains('.') || !name.chars().all(fits_host) {
        // With a NUL, it may be a host's name in UTF-16.
        return !name.contains('\0');
    }
    let verdicts = |bases: &[Name]| -> Vec<bool> {
        let hosts = bases.iter().filter(|base| base.kind == kind::HOST);
        hosts.map(|base| is_within(name.as_bytes(), &base.value)).collect()
    };
    let permitted = verdicts(&constraints.permitted);
    (permitted.is_empty() || permitted.contains(&true))
        && !verdicts(&constraints.excluded).contains(&true)
}

fn is_within(host: &[u8], domain: &[u8]) -> bool {
    let Some(cut) = host.len().checked_sub(domain.len()) else { return false };
    let (front, end) = host.split_at(cut);
    end.eq_ignore_ascii_case(domain)
        && (matches!(front, [] | [.., b'.']) || matches!(domain, [] | [b'.', ..]))
}
