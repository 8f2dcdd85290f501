//! The certificates and the key that this server shows, and the user that a client's certificate names.

use std::io;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::sign::{CertifiedKey, SigningKey, SingleCertAndKey};
use x509_cert::der::Decode;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::{Certificate, SubjectPublicKeyInfo};

use super::stand_in::{Role, StandIn};
use crate::config::CertificateUser;

/// A lone certificate is followed by the intermediates that `authorities` has for it, as with OpenSSL.
pub fn identity(
    mut chain: Vec<CertificateDer<'static>>,
    key: Arc<dyn SigningKey>,
    authorities: &[CertificateDer<'static>],
) -> io::Result<Arc<SingleCertAndKey>> {
    let stand_in = StandIn::new(&chain[0], Role::Peer);
    let parsed = webpki::EndEntityCert::try_from(&stand_in.certificate)
        .map_err(|error| io::Error::other(format!("cannot use the TLS certificate: {error}")))?;
    // Without the algorithm, which a key for RSA-PSS spells differently in the two.
    let bits = |der: &[u8]| SubjectPublicKeyInfo::from_der(der).ok().map(|info| info.subject_public_key);
    if key.public_key().is_some_and(|public| bits(&public) != bits(&parsed.subject_public_key_info())) {
        return Err(io::Error::other("the TLS key does not belong to the certificate"));
    }
    if chain.len() == 1 {
        add_issuers(&mut chain, authorities);
    }
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

/// Leaves out roots, which a peer must have already.
fn add_issuers(chain: &mut Vec<CertificateDer<'static>>, authorities: &[CertificateDer<'static>]) {
    let names = |der: &CertificateDer| {
        let certificate = Certificate::from_der(der).ok()?;
        let body = certificate.tbs_certificate();
        Some((body.subject().clone(), body.issuer().clone())).filter(|(subject, issuer)| subject != issuer)
    };
    let mut next = 0;
    while let Some(certificate) = chain.get(next) {
        next += 1;
        let Some((_, issuer)) = names(certificate) else { continue };
        for candidate in authorities {
            if names(candidate).is_some_and(|(subject, _)| subject == issuer) && !chain.contains(candidate) {
                chain.push(candidate.clone());
            }
        }
    }
}

/// The names in a client's certificate that `tls-auth-clients-user` looks for among the users.
pub fn user_names(certificate: &CertificateDer, field: CertificateUser) -> Vec<String> {
    if field == CertificateUser::Off {
        return Vec::new();
    }
    let Ok(certificate) = Certificate::from_der(certificate) else { return Vec::new() };
    let body = certificate.tbs_certificate();
    if field == CertificateUser::CommonName {
        return body.subject().common_name().ok().flatten().iter().map(|name| name.value().into()).collect();
    }
    let Ok(Some((_, SubjectAltName(names)))) = body.get_extension() else { return Vec::new() };
    let uri = |name| match name {
        GeneralName::UniformResourceIdentifier(uri) => Some(uri.to_string()),
        _ => None,
    };
    names.into_iter().filter_map(uri).collect()
}
