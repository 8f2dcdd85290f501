//! Reads certificates and keys. An error names the directive and the file, and never what is in it.

use std::fmt::Display;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::config::{Settings, describe_io_error, lines_of_text, read_limited};

pub struct Identity {
    pub chain: Vec<CertificateDer<'static>>,
    pub key: PrivateKeyDer<'static>,
}

impl Identity {
    pub fn of_server(settings: &Settings) -> io::Result<Self> {
        Ok(Self {
            chain: Source::new(settings, "tls-cert-file", &settings.tls_cert_file)?.certificates()?,
            key: Source::new(settings, "tls-key-file", &settings.tls_key_file)?.key()?,
        })
    }

    /// The server's own, unless there is one for outgoing connections.
    pub fn of_client(settings: &Settings) -> io::Result<Option<Self>> {
        let certificate = &settings.tls_client_cert_file;
        let key = &settings.tls_client_key_file;
        if certificate.is_empty() {
            return (!settings.tls_cert_file.is_empty()).then(|| Self::of_server(settings)).transpose();
        }
        Ok(Some(Self {
            chain: Source::new(settings, "tls-client-cert-file", certificate)?.certificates()?,
            key: Source::new(settings, "tls-client-key-file", key)?.key()?,
        }))
    }
}

pub fn unusable_identity(error: rustls::Error) -> io::Error {
    io::Error::other(match error {
        rustls::Error::InconsistentKeys(_) => "the TLS key does not belong to the certificate".into(),
        _ => format!("cannot use the TLS certificate (which must be X.509 version 3) and key: {error}"),
    })
}

pub fn own_certificate(settings: &Settings) -> io::Result<Option<CertificateDer<'static>>> {
    if settings.tls_cert_file.is_empty() {
        return Ok(None);
    }
    Ok(Source::new(settings, "tls-cert-file", &settings.tls_cert_file)?.certificates()?.into_iter().next())
}

pub fn authorities(settings: &Settings) -> io::Result<RootCertStore> {
    let mut store = RootCertStore::empty();
    if !settings.tls_ca_cert_file.is_empty() {
        let file = Source::new(settings, "tls-ca-cert-file", &settings.tls_ca_cert_file)?;
        for certificate in file.certificates()? {
            store.add(certificate).map_err(|error| file.error(error))?;
        }
    }
    if !settings.tls_ca_cert_dir.is_empty() {
        let folder = Source::new(settings, "tls-ca-cert-dir", &settings.tls_ca_cert_dir)?;
        let entries = fs::read_dir(&folder.path).map_err(|error| folder.error(describe_io_error(&error)))?;
        // As for OpenSSL, only entries named by `openssl rehash` count: the folder may hold other certificates.
        for path in entries.flatten().map(|entry| entry.path()).filter(|path| is_named_by_hash(path)) {
            store.add_parsable_certificates(Source { path, ..folder }.certificates()?);
        }
        if store.is_empty() {
            return Err(folder.error("it has no certificate under a name from `openssl rehash`"));
        }
    }
    Ok(store)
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

    fn key(&self) -> io::Result<PrivateKeyDer<'static>> {
        PrivateKeyDer::from_pem_slice(&self.text()?)
            .map_err(|_| self.error("expected a PEM private key without a passphrase"))
    }
}
