//! The signatures that are checked: ring's, and those that it lacks for P-521 and RSA-PSS keys.

use std::sync::LazyLock;

use p521::ecdsa::signature::hazmat::PrehashVerifier;
use rsa::pkcs1::DecodeRsaPublicKey;
use rsa::traits::PublicKeyParts;
use rustls::SignatureScheme;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id};
use sha2::digest::FixedOutputReset;
use sha2::{Digest, Sha256, Sha384, Sha512};
use x509_cert::der::asn1::ObjectIdentifier;
use x509_cert::der::{Any, Decode};

pub const RSA_PSS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.10");
/// The same in DER, without parameters.
const RSA_PSS_KEY: AlgorithmIdentifier =
    AlgorithmIdentifier::from_slice(&[0x06, 0x09, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 0x01, 0x01, 0x0a]);

type Algorithm = &'static dyn SignatureVerificationAlgorithm;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

impl Hash {
    pub const ALL: [Self; 3] = [Self::Sha256, Self::Sha384, Self::Sha512];

    /// The hash that RSA-PSS parameters name. It is their first field, unless it is SHA-1.
    pub fn of_pss(parameters: &Any) -> Option<Self> {
        let fields: Vec<Any> = parameters.decode_as().ok()?;
        let oid = x509_cert::AlgorithmIdentifier::from_der(fields.first()?.value()).ok()?.oid;
        match &*oid.to_string() {
            "2.16.840.1.101.3.4.2.1" => Some(Self::Sha256),
            "2.16.840.1.101.3.4.2.2" => Some(Self::Sha384),
            "2.16.840.1.101.3.4.2.3" => Some(Self::Sha512),
            _ => None,
        }
    }

    /// RSA-PSS with a salt as long as the hash.
    pub fn pss_id(self) -> AlgorithmIdentifier {
        [alg_id::RSA_PSS_SHA256, alg_id::RSA_PSS_SHA384, alg_id::RSA_PSS_SHA512][self as usize]
    }

    /// How TLS names RSA-PSS by an ordinary RSA key.
    pub fn rsae_scheme(self) -> SignatureScheme {
        use SignatureScheme::{RSA_PSS_SHA256, RSA_PSS_SHA384, RSA_PSS_SHA512};
        [RSA_PSS_SHA256, RSA_PSS_SHA384, RSA_PSS_SHA512][self as usize]
    }

    /// How TLS names RSA-PSS by a key that is for nothing else: `rsa_pss_pss_*` in RFC 8446.
    pub fn pss_scheme(self) -> SignatureScheme {
        (0x0809 + self as u16).into()
    }

    fn ecdsa_scheme(self) -> SignatureScheme {
        use SignatureScheme::{ECDSA_NISTP256_SHA256, ECDSA_NISTP384_SHA384, ECDSA_NISTP521_SHA512};
        [ECDSA_NISTP256_SHA256, ECDSA_NISTP384_SHA384, ECDSA_NISTP521_SHA512][self as usize]
    }
}

#[derive(Debug)]
struct P521(Hash);

impl SignatureVerificationAlgorithm for P521 {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        let key = p521::ecdsa::VerifyingKey::from_sec1_bytes(key).map_err(|_| InvalidSignature)?;
        let signature = p521::ecdsa::Signature::from_der(signature).map_err(|_| InvalidSignature)?;
        // ECDSA reads the hash as a number, and the crate wants at least half of the field's bytes.
        let mut hash = [0; 64];
        match self.0 {
            Hash::Sha256 => hash[32..].copy_from_slice(&Sha256::digest(message)),
            Hash::Sha384 => hash[16..].copy_from_slice(&Sha384::digest(message)),
            Hash::Sha512 => hash.copy_from_slice(&Sha512::digest(message)),
        }
        key.verify_prehash(&hash, &signature).map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::ECDSA_P521
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        [alg_id::ECDSA_SHA256, alg_id::ECDSA_SHA384, alg_id::ECDSA_SHA512][self.0 as usize]
    }
}

#[derive(Debug)]
struct Pss {
    hash: Hash,
    key_id: AlgorithmIdentifier,
    /// A handshake's salt is as long as the hash. In a certificate, OpenSSL makes it as long as fits.
    takes_any_salt: bool,
    /// ring's, for a salt as long as the hash.
    usual: Algorithm,
}

impl SignatureVerificationAlgorithm for Pss {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        match (self.usual.verify_signature(key, message, signature), self.hash) {
            (outcome, _) if outcome.is_ok() || !self.takes_any_salt => outcome,
            (_, Hash::Sha256) => verify_with_any_salt::<Sha256>(key, message, signature),
            (_, Hash::Sha384) => verify_with_any_salt::<Sha384>(key, message, signature),
            (_, Hash::Sha512) => verify_with_any_salt::<Sha512>(key, message, signature),
        }
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.key_id
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.hash.pss_id()
    }
}

fn verify_with_any_salt<D: Digest + FixedOutputReset>(
    key: &[u8],
    message: &[u8],
    signature: &[u8],
) -> Result<(), InvalidSignature> {
    let key = rsa::PublicKey::from_pkcs1_der(key).map_err(|_| InvalidSignature)?;
    // The sizes that ring allows.
    if !(2048..=8192).contains(&key.n().bit_width()) {
        return Err(InvalidSignature);
    }
    let scheme = rsa::Pss { salt_len: None, ..rsa::Pss::<D>::new() };
    key.verify(scheme, &D::digest(message), signature).map_err(|_| InvalidSignature)
}

/// `all` is for certificates, and `mapping` for handshakes.
pub static ALGORITHMS: LazyLock<WebPkiSupportedAlgorithms> = LazyLock::new(|| {
    let ring = super::ring_provider().signature_verification_algorithms;
    let mut all: Vec<Algorithm> = Vec::new();
    let mut mapping: Vec<_> = ring.mapping.iter().map(|&(scheme, list)| (scheme, list.to_vec())).collect();
    let mut map = |scheme, algorithm| match mapping.iter_mut().find(|(known, _)| *known == scheme) {
        Some((_, list)) => list.push(algorithm),
        None => mapping.push((scheme, vec![algorithm])),
    };
    for hash in Hash::ALL {
        let p521: Algorithm = Box::leak(Box::new(P521(hash)));
        all.push(p521);
        // TLS 1.3 takes only a scheme's first algorithm, and so ties the curve to the hash. TLS 1.2 tries all.
        map(hash.ecdsa_scheme(), p521);

        let usual = ring.all.iter().find(|algorithm| algorithm.signature_alg_id() == hash.pss_id());
        let usual = *usual.expect("ring has RSA-PSS");
        let pss = |key_id, takes_any_salt| -> Algorithm {
            Box::leak(Box::new(Pss { hash, key_id, takes_any_salt, usual }))
        };
        all.extend([pss(alg_id::RSA_ENCRYPTION, true), pss(RSA_PSS_KEY, true)]);
        map(hash.pss_scheme(), pss(RSA_PSS_KEY, false));
    }
    all.extend(ring.all);
    let mapping: Vec<_> = mapping.into_iter().map(|(scheme, list)| (scheme, &*list.leak())).collect();
    WebPkiSupportedAlgorithms { all: all.leak(), mapping: mapping.leak() }
});
