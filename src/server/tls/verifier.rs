//! Which clients, and which servers, are trusted.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, RootCertStore,
    SignatureScheme,
};
use webpki::{EndEntityCert, KeyUsage};

use super::algorithms::ALGORITHMS;
use super::stand_in::{OnOriginals, Role, StandIn};

/// Has webpki find a valid path from a peer's certificate to one of the authorities.
fn verify_chain(
    authorities: &RootCertStore,
    certificate: &CertificateDer,
    intermediates: &[CertificateDer],
    usage: KeyUsage,
    now: UnixTime,
) -> Result<(), Error> {
    let mut chain = vec![StandIn::new(certificate, Role::Peer)];
    chain.extend(intermediates.iter().map(|certificate| StandIn::new(certificate, Role::Authority)));
    let intermediates: Vec<_> = chain[1..].iter().map(|stand_in| stand_in.certificate.clone()).collect();
    let algorithms: Vec<_> =
        ALGORITHMS.all.iter().map(|&algorithm| OnOriginals { algorithm, chain: &chain }).collect();
    let algorithms: Vec<_> =
        algorithms.iter().map(|each| each as &dyn SignatureVerificationAlgorithm).collect();
    let peer = EndEntityCert::try_from(&chain[0].certificate).map_err(refusal)?;
    peer.verify_for_usage(&algorithms, &authorities.roots, &intermediates, now, usage, None, None)
        .map_err(refusal)?;
    Ok(())
}

/// The kind decides which alert the peer is sent.
fn refusal(error: webpki::Error) -> Error {
    Error::InvalidCertificate(match error {
        webpki::Error::UnknownIssuer => CertificateError::UnknownIssuer,
        webpki::Error::CertExpired { .. } => CertificateError::Expired,
        webpki::Error::CertNotValidYet { .. } => CertificateError::NotValidYet,
        webpki::Error::InvalidSignatureForPublicKey => CertificateError::BadSignature,
        other => CertificateError::Other(OtherError(Arc::new(other))),
    })
}

/// Accepts a client's certificate from a configured authority.
#[derive(Debug)]
pub struct KnownClient {
    authorities: RootCertStore,
    names: Vec<DistinguishedName>,
    is_required: bool,
}

impl KnownClient {
    pub fn new(authorities: RootCertStore, is_required: bool) -> Self {
        Self { names: authorities.subjects(), authorities, is_required }
    }
}

impl ClientCertVerifier for KnownClient {
    fn client_auth_mandatory(&self) -> bool {
        self.is_required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.names
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        verify_chain(&self.authorities, certificate, intermediates, KeyUsage::client_auth(), now)?;
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(
            message,
            &StandIn::new(certificate, Role::Peer).certificate,
            signature,
            &ALGORITHMS,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(
            message,
            &StandIn::new(certificate, Role::Peer).certificate,
            signature,
            &ALGORITHMS,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        ALGORITHMS.supported_schemes()
    }
}

/// Accepts this server's own certificate, or one from a configured authority. As in Redis, the name is not
/// checked: servers reach each other by addresses that a failover chooses.
#[derive(Debug)]
pub struct KnownServer {
    pub authorities: RootCertStore,
    pub own: Option<CertificateDer<'static>>,
}

impl ServerCertVerifier for KnownServer {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.own.as_deref() != Some(certificate) {
            verify_chain(&self.authorities, certificate, intermediates, KeyUsage::server_auth(), now)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(
            message,
            &StandIn::new(certificate, Role::Peer).certificate,
            signature,
            &ALGORITHMS,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(
            message,
            &StandIn::new(certificate, Role::Peer).certificate,
            signature,
            &ALGORITHMS,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        ALGORITHMS.supported_schemes()
    }
}
