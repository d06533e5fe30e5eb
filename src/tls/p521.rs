//! Hands rustls the `p521` crate's ECDSA, as ring lacks that curve.

use std::sync::Arc;

use p521::ecdsa::signature::Signer as _;
use p521::ecdsa::signature::hazmat::PrehashVerifier;
use p521::ecdsa::{Signature, VerifyingKey};
use p521::pkcs8::DecodePrivateKey;
use ring::digest::{self, SHA256, SHA384, SHA512};
use rustls::pki_types::{
    AlgorithmIdentifier, InvalidSignature, PrivateKeyDer, SignatureVerificationAlgorithm,
    SubjectPublicKeyInfoDer, alg_id,
};
use rustls::sign::{Signer, SigningKey, public_key_to_spki};
use rustls::{SignatureAlgorithm, SignatureScheme};

const SCHEME: SignatureScheme = SignatureScheme::ECDSA_NISTP521_SHA512;

/// Checks a P-521 key's signatures with the hash of an ECDSA scheme.
pub fn verifier(scheme: SignatureScheme) -> Option<&'static dyn SignatureVerificationAlgorithm> {
    static WITH_SHA256: Verifier = Verifier { hash: &SHA256, id: alg_id::ECDSA_SHA256 };
    static WITH_SHA384: Verifier = Verifier { hash: &SHA384, id: alg_id::ECDSA_SHA384 };
    static WITH_SHA512: Verifier = Verifier { hash: &SHA512, id: alg_id::ECDSA_SHA512 };
    match scheme {
        SignatureScheme::ECDSA_NISTP256_SHA256 => Some(&WITH_SHA256),
        SignatureScheme::ECDSA_NISTP384_SHA384 => Some(&WITH_SHA384),
        SCHEME => Some(&WITH_SHA512),
        _ => None,
    }
}

#[derive(Debug)]
struct Verifier {
    hash: &'static digest::Algorithm,
    id: AlgorithmIdentifier,
}

impl SignatureVerificationAlgorithm for Verifier {
    fn verify_signature(
        &self,
        public_key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let key = VerifyingKey::from_sec1_bytes(public_key).or(Err(InvalidSignature))?;
        let signature = Signature::from_der(signature).or(Err(InvalidSignature))?;
        key.verify_prehash(digest::digest(self.hash, message).as_ref(), &signature)
            .or(Err(InvalidSignature))
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::ECDSA_P521
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.id
    }
}

#[derive(Clone, Debug)]
struct Key(p521::ecdsa::SigningKey);

/// None if it is another kind of key.
pub fn load_key(key: &PrivateKeyDer) -> Option<Arc<dyn SigningKey>> {
    let secret = match key {
        PrivateKeyDer::Pkcs8(key) => p521::SecretKey::from_pkcs8_der(key.secret_pkcs8_der()).ok(),
        PrivateKeyDer::Sec1(key) => p521::SecretKey::from_sec1_der(key.secret_sec1_der()).ok(),
        _ => None,
    };
    Some(Arc::new(Key(secret?.into())))
}

impl SigningKey for Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        offered.contains(&SCHEME).then(|| Box::new(self.clone()) as _)
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'_>> {
        Some(public_key_to_spki(&alg_id::ECDSA_P521, self.0.verifying_key().to_sec1_bytes()))
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ECDSA
    }
}

impl Signer for Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let signature: Signature = self.0.try_sign(message).or(Err(rustls::Error::EncryptError))?;
        Ok(signature.to_der().as_bytes().to_vec())
    }

    fn scheme(&self) -> SignatureScheme {
        SCHEME
    }
}
