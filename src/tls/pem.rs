//! Certificates and keys from files.

use std::path::Path;

use memchr::memmem;
use rustls::pki_types::pem::{Error, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::remedy::word;
use crate::common::{small_file, text_file};
use crate::limits::MIB;

/// Forty times the list of all public authorities.
const MAX_FILE_BYTES: usize = 8 * MIB;
const DAMAGED: &str = "its PEM text is damaged or cut short";
/// What every DER file starts with.
const SEQUENCE: u8 = 0x30;

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let file = small_file::read(path, MAX_FILE_BYTES).map_err(|error| error.to_string())?;
    Ok(text_file::decode(&file).map_or(file, String::into_bytes))
}

fn holds(file: &[u8], text: &str) -> bool {
    memmem::find(file, text.as_bytes()).is_some()
}

/// At least one.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let parse = |file: Vec<u8>| {
        let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&file).collect();
        let name = word(path);
        Err(match certificates {
            // Even among others, as such a one may bar what they allow.
            _ if holds(&file, "BEGIN TRUSTED CERTIFICATE") => format!(
                "it has OpenSSL's trust settings; drop them from each certificate that has them: \
                 openssl x509 -in {name} -out new.crt"
            ),
            Ok(certificates) if !certificates.is_empty() => return Ok(certificates),
            Err(_) => DAMAGED.into(),
            Ok(_) if file.first() == Some(&SEQUENCE) => {
                format!(
                    "it is not PEM; convert it: openssl x509 -inform DER -in {name} -out new.crt"
                )
            }
            Ok(_) => "it holds no PEM certificate".into(),
        })
    };
    read(path)
        .and_then(parse)
        .map_err(|cause| format!("cannot read certificates from {path:?}: {cause}"))
}

/// Takes PEM and DER. As for OpenSSL, the contents tell the key's form, whatever its label says.
pub fn key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let parse = |file: Vec<u8>| match PrivateKeyDer::from_pem_slice(&file) {
        Ok(key) => PrivateKeyDer::try_from(key.secret_der().to_vec()).or(Err(DAMAGED.into())),
        Err(_) if holds(&file, "BEGIN ENCRYPTED") || holds(&file, "4,ENCRYPTED") => Err(format!(
            "it has a passphrase; remove that: openssl pkey -in {} -out new.key",
            word(path)
        )),
        Err(Error::NoItemsFound) => {
            PrivateKeyDer::try_from(file).or(Err("it holds none, in PEM or DER".into()))
        }
        Err(_) => Err(DAMAGED.into()),
    };
    read(path)
        .and_then(parse)
        .map_err(|cause| format!("cannot read a private key from {path:?}: {cause}"))
}
