//! The certificate that one side shows, with its key.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::certificate::Certificate;
use super::remedy::{NEW_KEY, word};
use super::{pem, provider};

#[derive(Clone, Debug)]
pub struct Identity {
    pub(super) path: PathBuf,
    pub(super) key_path: PathBuf,
    pub(super) certificate: Certificate,
    signer: Arc<CertifiedKey>,
}

impl Identity {
    /// Takes a certificate of any version: judging it is the peer's part.
    pub fn load(chain_path: &Path, key_path: &Path) -> Result<Identity, String> {
        let (chain, key) = (pem::certificates(chain_path)?, pem::key(key_path)?);
        let certificate = Certificate::parse(&chain[0]).ok_or_else(|| {
            format!(
                "the first certificate in {chain_path:?} is malformed; \
                 see: openssl x509 -noout -text -in {}",
                word(chain_path)
            )
        })?;
        let key = provider().key_provider.load_private_key(key).map_err(|_| {
            format!(
                "the key in {key_path:?} is not RSA of 2048 to 8192 bits, Ed25519, or ECDSA on the \
                 named curve P-256, P-384 or P-521; get a certificate for a new one: {NEW_KEY}"
            )
        })?;
        if key.public_key().is_some_and(|public_key| public_key != certificate.public_key) {
            return Err(format!(
                "the key in {key_path:?} is not that of the first certificate in {chain_path:?}; \
                 compare: openssl pkey -pubout -in {}; openssl x509 -noout -pubkey -in {}",
                word(key_path),
                word(chain_path)
            ));
        }
        let signer = Arc::new(CertifiedKey::new(chain, key));
        Ok(Identity { path: chain_path.into(), key_path: key_path.into(), certificate, signer })
    }

    pub fn resolver(&self) -> Arc<SingleCertAndKey> {
        Arc::new(self.signer.clone().into())
    }
}
