//! This server's private keys: those that ring loads, and P-521 and RSA-PSS keys.

use std::sync::Arc;

use p521::ecdsa::signature::Signer as _;
use p521::pkcs8::{DecodePrivateKey, PrivateKeyInfoRef};
use rustls::crypto::ring;
use rustls::pki_types::{PrivateKeyDer, SubjectPublicKeyInfoDer, alg_id};
use rustls::sign::{Signer, SigningKey, public_key_to_spki};
use rustls::{Error, SignatureAlgorithm, SignatureScheme};
use x509_cert::der::Decode;

use super::algorithms::{Hash, RSA_PSS};

pub fn load(key: &PrivateKeyDer) -> Option<Arc<dyn SigningKey>> {
    if let Ok(key) = ring::sign::any_supported_type(key) {
        return Some(key);
    }
    if let Some(key) = P521Key::load(key) {
        return Some(Arc::new(key));
    }
    Some(Arc::new(PssKey::load(key)?))
}

#[derive(Clone, Debug)]
struct P521Key(p521::ecdsa::SigningKey);

impl P521Key {
    fn load(key: &PrivateKeyDer) -> Option<Self> {
        let secret = match key {
            PrivateKeyDer::Sec1(key) => p521::SecretKey::from_sec1_der(key.secret_sec1_der()).ok()?,
            _ => p521::SecretKey::from_pkcs8_der(key.secret_der()).ok()?,
        };
        Some(Self(secret.into()))
    }
}

impl SigningKey for P521Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        offered.contains(&self.scheme()).then(|| Box::new(self.clone()) as _)
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'_>> {
        Some(public_key_to_spki(&alg_id::ECDSA_P521, self.0.verifying_key().to_sec1_point(false)))
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ECDSA
    }
}

impl Signer for P521Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let signature: p521::ecdsa::DerSignature =
            self.0.try_sign(message).map_err(|error| Error::General(error.to_string()))?;
        Ok(signature.as_bytes().to_vec())
    }

    fn scheme(&self) -> SignatureScheme {
        SignatureScheme::ECDSA_NISTP521_SHA512
    }
}

/// An RSA key that is for PSS alone. ring signs with it as with any other, and only the scheme's name differs.
#[derive(Debug)]
struct PssKey {
    rsa: Arc<dyn SigningKey>,
    /// If the key allows only one.
    hash: Option<Hash>,
}

impl PssKey {
    fn load(key: &PrivateKeyDer) -> Option<Self> {
        let info = PrivateKeyInfoRef::from_der(key.secret_der())
            .ok()
            .filter(|info| info.algorithm.oid == RSA_PSS)?;
        let rsa =
            ring::sign::any_supported_type(&PrivateKeyDer::Pkcs1(info.private_key.as_bytes().into())).ok()?;
        let hash = match info.algorithm.parameters {
            Some(parameters) => Some(Hash::of_pss(&parameters.into())?),
            None => None,
        };
        Some(Self { rsa, hash })
    }
}

impl SigningKey for PssKey {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        let suits =
            |hash: &Hash| self.hash.is_none_or(|only| only == *hash) && offered.contains(&hash.pss_scheme());
        let hash = Hash::ALL.into_iter().find(suits)?;
        Some(Box::new(PssSigner { rsa: self.rsa.choose_scheme(&[hash.rsae_scheme()])?, hash }))
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'_>> {
        self.rsa.public_key()
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::RSA
    }
}

#[derive(Debug)]
struct PssSigner {
    rsa: Box<dyn Signer>,
    hash: Hash,
}

impl Signer for PssSigner {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        self.rsa.sign(message)
    }

    fn scheme(&self) -> SignatureScheme {
        self.hash.pss_scheme()
    }
}
