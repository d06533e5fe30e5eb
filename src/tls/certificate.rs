//! What a certificate in one of our own files says (RFC 5280). A peer's is never parsed here.

use der::asn1::{AnyRef, GeneralizedTime, UtcTime};
use der::{Decode, Encode, Reader, SliceReader, Tag, Tagged};
use rustls::pki_types::{CertificateDer, SubjectPublicKeyInfoDer, UnixTime};

// Object identifiers, as DER has them.
const COMMON_NAME: &[u8] = &[85, 4, 3];
const ALTERNATIVE_NAMES: &[u8] = &[85, 29, 17];
const BASIC_CONSTRAINTS: &[u8] = &[85, 29, 19];
const NAME_CONSTRAINTS: &[u8] = &[85, 29, 30];
const PURPOSES: &[u8] = &[85, 29, 37];
#[cfg(feature = "client")]
pub const FOR_SERVERS: &[u8] = &[43, 6, 1, 5, 5, 7, 3, 1];
pub const FOR_CLIENTS: &[u8] = &[43, 6, 1, 5, 5, 7, 3, 2];

#[derive(Clone, Debug)]
pub struct Certificate {
    pub der: CertificateDer<'static>,
    pub public_key: SubjectPublicKeyInfoDer<'static>,
    pub not_before: UnixTime,
    pub not_after: UnixTime,
    pub is_version_1: bool,
    pub is_authority: bool,
    #[cfg_attr(not(feature = "client"), expect(dead_code))]
    pub common_name: Option<String>,
    pub has_alternative_names: bool,
    pub has_name_constraints: bool,
    /// None if it may be used for anything.
    pub purposes: Option<Vec<Vec<u8>>>,
}

impl Certificate {
    pub fn parse(der: &CertificateDer<'static>) -> Option<Certificate> {
        let fields = parts(*parts(AnyRef::from_der(der).ok()?)?.first()?)?;
        // The version comes first, but is left out if it is 1.
        let is_version_1 = !fields.first()?.tag().is_context_specific();
        let [_serial, _algorithm, _issuer, validity, subject, public_key, optional @ ..] =
            &fields[usize::from(!is_version_1)..]
        else {
            return None;
        };
        let [not_before, not_after] = parts(*validity)?[..] else { return None };
        let mut certificate = Certificate {
            der: der.clone(),
            public_key: public_key.to_der().ok()?.into(),
            not_before: time(not_before),
            not_after: time(not_after),
            is_version_1,
            is_authority: false,
            common_name: common_name(*subject),
            has_alternative_names: false,
            has_name_constraints: false,
            purposes: None,
        };
        if let Some(extensions) = optional.iter().find(|field| field.tag().number().value() == 3) {
            for extension in parts(*parts(*extensions)?.first()?)? {
                let [id, .., content] = parts(extension)?[..] else { return None };
                certificate.note_extension(id.value(), content.value())?;
            }
        }
        Some(certificate)
    }

    fn note_extension(&mut self, id: &[u8], content: &[u8]) -> Option<()> {
        let list = || parts(AnyRef::from_der(content).ok()?);
        match id {
            ALTERNATIVE_NAMES => self.has_alternative_names = true,
            NAME_CONSTRAINTS => self.has_name_constraints = true,
            BASIC_CONSTRAINTS => {
                self.is_authority = list()?.first().is_some_and(|ca| ca.decode_as() == Ok(true));
            }
            PURPOSES => self.purposes = Some(list()?.iter().map(|id| id.value().into()).collect()),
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

/// The start of 1970 for an earlier one, which `der` does not read.
fn time(value: AnyRef) -> UnixTime {
    let since_1970 = match value.tag() {
        Tag::UtcTime => value.decode_as::<UtcTime>().map(|time| time.to_unix_duration()),
        _ => value.decode_as::<GeneralizedTime>().map(|time| time.to_unix_duration()),
    };
    UnixTime::since_unix_epoch(since_1970.unwrap_or_default())
}

fn common_name(subject: AnyRef) -> Option<String> {
    let mut attributes = parts(subject)?.into_iter().filter_map(parts).flatten().filter_map(parts);
    attributes.find_map(|attribute| match attribute[..] {
        [id, name] if id.value() == COMMON_NAME => String::from_utf8(name.value().into()).ok(),
        _ => None,
    })
}
