//! Lets webpki judge certificates that OpenSSL takes and that webpki refuses for their form alone: version 1, an
//! authority's certificate used by a peer, and RSA-PSS parameters other than the usual ones.
//!
//! webpki is given a stand-in that says the same in the form it wants, and makes all of its checks on that. Only
//! the signature is checked against the original, from which the stand-in follows.

use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm,
};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::{Any, Decode, Encode, Tag, TagNumber};
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage};
use x509_cert::{Certificate, TbsCertificate, Version};

use super::algorithms::{Hash, RSA_PSS};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Peer,
    Authority,
}

pub struct StandIn {
    /// The original itself, if that needs no change or cannot be read.
    pub certificate: CertificateDer<'static>,
    /// What the stand-in's signature seems to cover, and what it does cover.
    signed: Option<(Vec<u8>, Vec<u8>)>,
}

impl StandIn {
    pub fn new(original: &CertificateDer, role: Role) -> Self {
        Self::rewrite(original, role)
            .unwrap_or_else(|| Self { certificate: original.clone().into_owned(), signed: None })
    }

    fn rewrite(der: &[u8], role: Role) -> Option<Self> {
        let original = Certificate::from_der(der).ok()?;
        let body = original.tbs_certificate();
        let drops_authority = role == Role::Peer && is_authority_that_may_sign(body);
        let mut key = body.subject_public_key_info().clone();
        let has_pss = body.signature().oid == RSA_PSS || key.algorithm.oid == RSA_PSS;
        let is_version_1 = body.version() == Version::V1 && body.extensions().is_none();
        let needs_change = is_version_1 || (body.version() == Version::V3 && (drops_authority || has_pss));
        if !needs_change || body.signature() != original.signature_algorithm() {
            return None;
        }

        if key.algorithm.oid == RSA_PSS {
            key.algorithm.parameters = None;
        }
        let algorithm = if body.signature().oid == RSA_PSS {
            Any::new(Tag::Sequence, &*Hash::of_pss(body.signature().parameters.as_ref()?)?.pss_id()).ok()?
        } else {
            field(body.signature())?
        };
        let mut extensions = body.extensions().cloned().unwrap_or_default();
        extensions.retain(|extension| !(drops_authority && extension.extn_id == BasicConstraints::OID));
        let mut fields = vec![
            tagged_field(0, &Version::V3)?,
            field(body.serial_number())?,
            algorithm.clone(),
            field(body.issuer())?,
            field(body.validity())?,
            field(body.subject())?,
            field(&key)?,
        ];
        if !extensions.is_empty() {
            fields.push(tagged_field(3, &extensions)?);
        }
        let certificate = vec![field(&fields)?, algorithm, field(original.signature())?].to_der().ok()?;
        // As it came, since encoding it again need not give the same bytes.
        let signed = Vec::<Any>::from_der(der).ok()?.first()?.to_der().ok()?;
        Some(Self { certificate: certificate.into(), signed: Some((fields.to_der().ok()?, signed)) })
    }
}

/// As for OpenSSL, a key that may only sign certificates cannot serve in a handshake.
fn is_authority_that_may_sign(body: &TbsCertificate) -> bool {
    let may_sign = match body.get_extension::<KeyUsage>() {
        Ok(usage) => usage.is_none_or(|(_, usage)| usage.digital_signature()),
        Err(_) => false,
    };
    may_sign
        && matches!(body.get_extension::<BasicConstraints>(), Ok(Some((_, constraints))) if constraints.ca)
}

fn field(value: &impl Encode) -> Option<Any> {
    Any::from_der(&value.to_der().ok()?).ok()
}

fn tagged_field(number: u32, value: &impl Encode) -> Option<Any> {
    Any::new(Tag::ContextSpecific { constructed: true, number: TagNumber(number) }, value.to_der().ok()?).ok()
}

/// An algorithm that, asked about a stand-in, checks its original.
pub struct OnOriginals<'a> {
    pub algorithm: &'a dyn SignatureVerificationAlgorithm,
    pub chain: &'a [StandIn],
}

impl SignatureVerificationAlgorithm for OnOriginals<'_> {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        let mut pairs = self.chain.iter().filter_map(|stand_in| stand_in.signed.as_ref());
        let original =
            pairs.find(|(seeming, _)| seeming == message).map_or(message, |(_, original)| original);
        self.algorithm.verify_signature(key, original, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}

impl std::fmt::Debug for OnOriginals<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.algorithm.fmt(formatter)
    }
}
