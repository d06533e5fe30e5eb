//! What a certificate says (RFC 5280). It may be a stranger's, and no signature is checked here.

use std::collections::HashSet;

use der::asn1::{AnyRef, GeneralizedTime, UtcTime};
use der::{Decode, Encode, Reader, SliceReader, Tag, Tagged};
use rustls::pki_types::{CertificateDer, SubjectPublicKeyInfoDer, UnixTime, alg_id};

// Object identifiers, as DER has them.
const COMMON_NAME: &[u8] = &[85, 4, 3];
const MAIL_ADDRESS: &[u8] = &[42, 134, 72, 134, 247, 13, 1, 9, 1];
const KEY_ID: &[u8] = &[85, 29, 14];
const KEY_USAGE: &[u8] = &[85, 29, 15];
const ALTERNATIVE_NAMES: &[u8] = &[85, 29, 17];
const BASIC_CONSTRAINTS: &[u8] = &[85, 29, 19];
const NAME_CONSTRAINTS: &[u8] = &[85, 29, 30];
const REVOCATION_LISTS: &[u8] = &[85, 29, 31];
const ISSUER_ID: &[u8] = &[85, 29, 35];
const PURPOSES: &[u8] = &[85, 29, 37];
const NETSCAPE_TYPE: &[u8] = &[96, 134, 72, 1, 134, 248, 66, 1, 1];

/// The kinds of `GeneralName`, by the numbers of their tags.
pub mod kind {
    pub const OTHER: u32 = 0;
    pub const MAILBOX: u32 = 1;
    pub const HOST: u32 = 2;
    pub const DIRECTORY: u32 = 4;
    pub const LAST: u32 = 8;
}

#[derive(Clone, Debug)]
pub struct Certificate {
    pub der: CertificateDer<'static>,
    pub public_key: SubjectPublicKeyInfoDer<'static>,
    pub has_rsa_key: bool,
    pub is_version_1: bool,
    pub subject: Vec<u8>,
    pub issuer: Vec<u8>,
    serial: Vec<u8>,
    /// The first and the last second. None if either is malformed.
    pub dates: Option<(UnixTime, UnixTime)>,
    /// The subject or the issuer cannot be read.
    pub has_malformed_name: bool,
    pub common_names: Vec<String>,
    pub has_mail_address: bool,
    pub extensions: Extensions,
}

/// Each is None if the certificate lacks it.
#[derive(Clone, Debug, Default)]
pub struct Extensions {
    /// One is malformed, is there twice, or asks for a check that is not made.
    pub has_unusable: bool,
    pub is_authority: Option<bool>,
    /// How many authorities may follow this one in a chain.
    pub path_length: Option<u32>,
    /// The first eight bits.
    pub key_usage: Option<u8>,
    pub netscape_type: Option<u8>,
    pub purposes: Option<Vec<Vec<u8>>>,
    pub alternative_names: Option<Vec<Name>>,
    pub name_constraints: Option<NameConstraints>,
    key_id: Option<Vec<u8>>,
    issuer_key_id: Option<Vec<u8>>,
    issuer_serial: Option<Vec<u8>>,
    issuers_issuer: Option<Vec<u8>>,
}

#[derive(Clone, Debug)]
pub struct Name {
    pub kind: u32,
    pub value: Vec<u8>,
}

#[derive(Clone, Debug, Default)]
pub struct NameConstraints {
    pub permitted: Vec<Name>,
    pub excluded: Vec<Name>,
}

impl Certificate {
    pub fn parse(der: &CertificateDer) -> Option<Certificate> {
        let fields = parts(*sequence(der)?.first()?)?;
        // The version comes first, but is left out if it is 1.
        let is_version_1 = !fields.first()?.tag().is_context_specific();
        let [serial, _algorithm, issuer, validity, subject, public_key, optional @ ..] =
            &fields[usize::from(!is_version_1)..]
        else {
            return None;
        };
        let [not_before, not_after] = parts(*validity)?[..] else { return None };
        let mut extensions = Extensions::default();
        if let Some(list) = optional.iter().find(|field| number(field) == Some(3)) {
            let mut seen = HashSet::new();
            for extension in sequence(list.value())? {
                let [id, ref flag @ .., content] = parts(extension)?[..] else { return None };
                let is_critical = flag.iter().any(|flag| flag.value() != [0]);
                let noted = extensions.note(id.value(), is_critical, content.value());
                extensions.has_unusable |= noted.is_none() || !seen.insert(id.value());
            }
        }
        let of_subject = attributes(*subject).unwrap_or_default();
        let values_of = |wanted| of_subject.iter().filter(move |(id, _)| *id == wanted);
        let text = |(_, value): &(_, AnyRef)| String::from_utf8_lossy(value.value()).into_owned();
        Some(Certificate {
            der: der.clone().into_owned(),
            public_key: public_key.to_der().ok()?.into(),
            has_rsa_key: parts(*public_key)?.first()?.value() == &alg_id::RSA_ENCRYPTION[..],
            is_version_1,
            subject: subject.to_der().ok()?,
            issuer: issuer.to_der().ok()?,
            serial: serial.value().into(),
            dates: time(not_before).zip(time(not_after)),
            has_malformed_name: attributes(*subject).and(attributes(*issuer)).is_none(),
            common_names: values_of(COMMON_NAME).map(text).collect(),
            has_mail_address: values_of(MAIL_ADDRESS).next().is_some(),
            extensions,
        })
    }

    /// Whether all that this one says of its issuer fits the other.
    pub fn names_as_issuer(&self, other: &Certificate) -> bool {
        let Extensions { issuer_key_id, issuer_serial, issuers_issuer, .. } = &self.extensions;
        let key_ids = issuer_key_id.as_ref().zip(other.extensions.key_id.as_ref());
        self.issuer == other.subject
            && key_ids.is_none_or(|(named, actual)| named == actual)
            && issuer_serial.as_ref().is_none_or(|named| *named == other.serial)
            && issuers_issuer.as_ref().is_none_or(|named| *named == other.issuer)
    }

    /// By what it says, which is how OpenSSL tells.
    pub fn is_self_signed(&self) -> bool {
        self.names_as_issuer(self)
    }

    pub fn common_name(&self) -> Option<&String> {
        self.common_names.first()
    }
}

impl Extensions {
    /// None if it is unusable.
    fn note(&mut self, id: &[u8], is_critical: bool, content: &[u8]) -> Option<()> {
        match id {
            BASIC_CONSTRAINTS => {
                let mut fields = sequence(content)?.into_iter().peekable();
                let flag = fields.next_if(|field| field.tag() == Tag::Boolean);
                self.is_authority = Some(flag.map_or(Ok(false), AnyRef::decode_as).ok()?);
                self.path_length = fields.next().map(AnyRef::decode_as).transpose().ok()?;
                fields.next().is_none().then_some(())?;
            }
            KEY_USAGE => self.key_usage = Some(first_bits(content)?),
            NETSCAPE_TYPE => self.netscape_type = Some(first_bits(content)?),
            PURPOSES => {
                let id = |id| tagged(id, Tag::ObjectIdentifier).map(Vec::from);
                self.purposes =
                    Some(sequence(content)?.into_iter().map(id).collect::<Option<_>>()?);
            }
            ALTERNATIVE_NAMES => self.alternative_names = Some(names(sequence(content)?)?),
            NAME_CONSTRAINTS => {
                let constraints = self.name_constraints.insert(NameConstraints::default());
                for subtrees in sequence(content)? {
                    let base = |subtree| parts(subtree)?.first().copied();
                    let bases = parts(subtrees)?.into_iter().map(base).collect::<Option<_>>()?;
                    match number(&subtrees)? {
                        0 => constraints.permitted = names(bases)?,
                        1 => constraints.excluded = names(bases)?,
                        _ => return None,
                    }
                }
            }
            // No list is fetched, but OpenSSL wants each place to have a name or an issuer.
            REVOCATION_LISTS => {
                for place in sequence(content)? {
                    let mut fields = parts(place)?.into_iter();
                    let named = fields.find(|field| matches!(number(field), Some(0 | 2)))?;
                    parts(named)?.first().and_then(number)?;
                }
            }
            // Those about policies, which OpenSSL checks only if it is asked to.
            [85, 29, 32 | 33 | 36 | 54] => {}
            // Proxy certificates (RFC 3820) and address blocks (RFC 3779).
            [43, 6, 1, 5, 5, 7, 1, 7 | 8 | 14] => return None,
            _ if is_critical => return None,
            KEY_ID => {
                self.key_id =
                    Some(tagged(AnyRef::from_der(content).ok()?, Tag::OctetString)?.into());
            }
            ISSUER_ID => {
                for field in sequence(content)? {
                    match number(&field)? {
                        0 => self.issuer_key_id = Some(field.value().into()),
                        1 => {
                            let mut names = names(parts(field)?)?.into_iter();
                            let name = names.find(|name| name.kind == kind::DIRECTORY);
                            self.issuers_issuer = name.map(|name| name.value);
                        }
                        2 => self.issuer_serial = Some(field.value().into()),
                        _ => return None,
                    }
                }
            }
            _ => {}
        }
        Some(())
    }
}

/// The values that a constructed one holds.
fn parts(whole: AnyRef) -> Option<Vec<AnyRef>> {
    let (mut reader, mut parts) = (SliceReader::new(whole.value()).ok()?, Vec::new());
    while !reader.is_finished() {
        parts.push(reader.decode().ok()?);
    }
    Some(parts)
}

fn sequence(der: &[u8]) -> Option<Vec<AnyRef<'_>>> {
    parts(AnyRef::from_der(der).ok().filter(|whole| whole.tag() == Tag::Sequence)?)
}

fn tagged<'a>(value: AnyRef<'a>, tag: Tag) -> Option<&'a [u8]> {
    (value.tag() == tag).then(|| value.value())
}

/// The N of a tag `[N]`.
fn number(value: &AnyRef) -> Option<u32> {
    value.tag().is_context_specific().then(|| value.tag().number().value())
}

fn first_bits(der: &[u8]) -> Option<u8> {
    match *tagged(AnyRef::from_der(der).ok()?, Tag::BitString)? {
        [0] => Some(0),
        [unused @ 0..8, only] => Some(only >> unused << unused),
        [0..8, first, ..] => Some(first),
        _ => None,
    }
}

fn names(values: Vec<AnyRef>) -> Option<Vec<Name>> {
    let name = |value: AnyRef| {
        let kind = number(&value).filter(|&kind| kind <= kind::LAST)?;
        match kind {
            kind::OTHER => _ = parts(value)?.get(1).and_then(number)?,
            kind::DIRECTORY => _ = sequence(value.value())?,
            _ => {}
        }
        Some(Name { kind, value: value.value().into() })
    };
    values.into_iter().map(name).collect()
}

fn time(value: AnyRef) -> Option<UnixTime> {
    let since_1970 = match (value.tag(), value.value()) {
        // `der` reads no year before 1970.
        (Tag::UtcTime, [b'5' | b'6', ..]) => Ok(Default::default()),
        (Tag::GeneralizedTime, text) if text < b"1970".as_slice() => Ok(Default::default()),
        (Tag::UtcTime, _) => value.decode_as::<UtcTime>().map(|time| time.to_unix_duration()),
        _ => value.decode_as::<GeneralizedTime>().map(|time| time.to_unix_duration()),
    };
    since_1970.ok().map(UnixTime::since_unix_epoch)
}

/// The identifiers and values of a distinguished name.
fn attributes<'a>(name: AnyRef<'a>) -> Option<Vec<(&'a [u8], AnyRef<'a>)>> {
    let mut attributes = Vec::new();
    for set in parts(name)? {
        for attribute in parts(set)? {
            let [id, value] = parts(attribute)?[..] else { return None };
            let is_sound = match (id.value(), value.tag()) {
                (MAIL_ADDRESS, tag) => tag == Tag::Ia5String,
                (_, Tag::Utf8String) => str::from_utf8(value.value()).is_ok(),
                _ => true,
            };
            attributes.push(is_sound.then_some((id.value(), value))?);
        }
    }
    Some(attributes)
}
