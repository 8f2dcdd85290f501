//! Reads certificates and keys. An error names the directive and the file, and never what is in it.

use std::fmt::Display;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{SigningKey, SingleCertAndKey};

use super::identity::identity;
use super::keys;
use super::stand_in::{Role, StandIn};
use crate::config::{Settings, describe_io_error, lines_of_text, read_limited};

pub fn server_identity(settings: &Settings) -> io::Result<Arc<SingleCertAndKey>> {
    let certificates = Source::new(settings, "tls-cert-file", &settings.tls_cert_file)?;
    read_identity(settings, &certificates, &Source::new(settings, "tls-key-file", &settings.tls_key_file)?)
}

/// The server's own, unless there is one for outgoing connections.
pub fn client_identity(settings: &Settings) -> io::Result<Option<Arc<SingleCertAndKey>>> {
    if settings.tls_client_cert_file.is_empty() {
        return (!settings.tls_cert_file.is_empty()).then(|| server_identity(settings)).transpose();
    }
    let certificates = Source::new(settings, "tls-client-cert-file", &settings.tls_client_cert_file)?;
    let key = Source::new(settings, "tls-client-key-file", &settings.tls_client_key_file)?;
    read_identity(settings, &certificates, &key).map(Some)
}

fn read_identity(
    settings: &Settings,
    certificates: &Source,
    key: &Source,
) -> io::Result<Arc<SingleCertAndKey>> {
    // Where the authorities are needed to check peers, `authorities` gives the error.
    let issuers = authority_certificates(settings).unwrap_or_default();
    identity(certificates.certificates()?, key.key()?, &issuers)
}

pub fn own_certificate(settings: &Settings) -> io::Result<Option<CertificateDer<'static>>> {
    if settings.tls_cert_file.is_empty() {
        return Ok(None);
    }
    Ok(Source::new(settings, "tls-cert-file", &settings.tls_cert_file)?.certificates()?.into_iter().next())
}

pub fn authorities(settings: &Settings) -> io::Result<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(authority_certificates(settings)?.iter().map(as_authority));
    Ok(store)
}

fn as_authority(certificate: &CertificateDer) -> CertificateDer<'static> {
    StandIn::new(certificate, Role::Authority).certificate
}

fn authority_certificates(settings: &Settings) -> io::Result<Vec<CertificateDer<'static>>> {
    let check =
        |certificate: &CertificateDer| webpki::anchor_from_trusted_cert(&as_authority(certificate)).map(drop);
    let mut found = Vec::new();
    if !settings.tls_ca_cert_file.is_empty() {
        let file = Source::new(settings, "tls-ca-cert-file", &settings.tls_ca_cert_file)?;
        found = file.certificates()?;
        found.iter().try_for_each(check).map_err(|error| file.error(error))?;
    }
    if !settings.tls_ca_cert_dir.is_empty() {
        let folder = Source::new(settings, "tls-ca-cert-dir", &settings.tls_ca_cert_dir)?;
        let entries = fs::read_dir(&folder.path).map_err(|error| folder.error(describe_io_error(&error)))?;
        // As for OpenSSL, only entries named by `openssl rehash` count: the folder may hold other certificates.
        for path in entries.flatten().map(|entry| entry.path()).filter(|path| is_named_by_hash(path)) {
            let certificates = Source { path, ..folder }.certificates()?;
            found.extend(certificates.into_iter().filter(|certificate| check(certificate).is_ok()));
        }
        if found.is_empty() {
            return Err(folder.error("it has no certificate under a name from `openssl rehash`"));
        }
    }
    Ok(found)
}

fn is_named_by_hash(path: &Path) -> bool {
    path.file_name().and_then(|name| name.to_str()?.split_once('.')).is_some_and(|(hash, number)| {
        hash.len() == 8 && u32::from_str_radix(hash, 16).is_ok() && number.parse::<u32>().is_ok()
    })
}

struct Source {
    directive: &'static str,
    path: PathBuf,
}

impl Source {
    fn new(settings: &Settings, directive: &'static str, value: &str) -> io::Result<Self> {
        if value.is_empty() {
            return Err(io::Error::other(format!("TLS needs {directive}")));
        }
        Ok(Self { directive, path: Path::new(&settings.dir).join(value) })
    }

    fn error(&self, cause: impl Display) -> io::Error {
        io::Error::other(format!("{} {:?}: {cause}", self.directive, self.path))
    }

    fn text(&self) -> io::Result<Vec<u8>> {
        let bytes = File::open(&self.path).and_then(read_limited);
        Ok(lines_of_text(&bytes.map_err(|error| self.error(describe_io_error(&error)))?).join(&b'\n'))
    }

    fn certificates(&self) -> io::Result<Vec<CertificateDer<'static>>> {
        let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&self.text()?).collect();
        found.ok().filter(|found| !found.is_empty()).ok_or_else(|| self.error("expected PEM certificates"))
    }

    fn key(&self) -> io::Result<Arc<dyn SigningKey>> {
        let key = PrivateKeyDer::from_pem_slice(&self.text()?)
            .map_err(|_| self.error("expected a PEM private key without a passphrase"))?;
        keys::load(&key).ok_or_else(|| {
            self.error("expected an RSA key of 2048 to 4096 bits, or one for P-256, P-384, P-521 or Ed25519")
        })
    }
}
