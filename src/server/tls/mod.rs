//! TLS: rustls configurations from the `tls-*` directives. Nothing here runs unless TLS is in use.

mod algorithms;
mod files;
mod identity;
mod keys;
mod stand_in;
mod verifier;

pub use identity::user_names;

use std::io;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion};

use crate::config::{ClientCertificates, Settings};
use verifier::{KnownClient, KnownServer};

/// Each is None if its directive is off.
#[derive(Clone)]
pub struct Configs {
    /// For `tls-port`.
    pub server: Option<Arc<ServerConfig>>,
    /// For `tls-replication`.
    pub replica: Option<Arc<ClientConfig>>,
    /// For `tls-cluster`. A certificate is all that keeps strangers off the bus, so one is always required.
    pub bus_server: Option<Arc<ServerConfig>>,
    pub bus_client: Option<Arc<ClientConfig>>,
}

impl Configs {
    /// Reads the certificates afresh.
    pub fn load(settings: &Settings) -> io::Result<Self> {
        let has_authorities = !settings.tls_ca_cert_file.is_empty() || !settings.tls_ca_cert_dir.is_empty();
        let secures_bus = settings.tls_cluster && settings.has_bus();
        for (is_on, directive) in
            [(settings.tls_replication, "tls-replication"), (secures_bus, "tls-cluster")]
        {
            if is_on && !has_authorities {
                return Err(io::Error::other(format!(
                    "{directive} needs tls-ca-cert-file or tls-ca-cert-dir"
                )));
            }
        }
        Ok(Self {
            server: (settings.tls_port != 0)
                .then(|| server_config(settings, settings.tls_auth_clients))
                .transpose()?,
            bus_server: secures_bus
                .then(|| server_config(settings, ClientCertificates::Required))
                .transpose()?,
            bus_client: (settings.tls_cluster && has_authorities)
                .then(|| client_config(settings))
                .transpose()?,
            replica: settings.tls_replication.then(|| client_config(settings)).transpose()?,
        })
    }
}

fn server_config(
    settings: &Settings,
    client_certificates: ClientCertificates,
) -> io::Result<Arc<ServerConfig>> {
    let provider = provider(settings)?;
    let identity = files::server_identity(settings)?;
    let verifier = match client_certificates {
        ClientCertificates::Ignored => WebPkiClientVerifier::no_client_auth(),
        wanted => {
            let authorities = files::authorities(settings)?;
            if authorities.is_empty() {
                return Err(io::Error::other(
                    "checking clients needs tls-ca-cert-file or tls-ca-cert-dir; or set tls-auth-clients no",
                ));
            }
            Arc::new(KnownClient::new(authorities, wanted == ClientCertificates::Required))
        }
    };
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions(settings)?)
        .map_err(io::Error::other)?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(identity);
    config.ignore_client_order = settings.tls_prefer_server_ciphers;
    // Clients keep their own sessions, as tickets, so that resuming costs the server no memory.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    if settings.tls_session_caching {
        config.ticketer = ring::Ticketer::new().map_err(io::Error::other)?;
    } else {
        config.send_tls13_tickets = 0;
    }
    Ok(config.into())
}

/// For connecting to a server of the same deployment, this one included.
pub fn client_config(settings: &Settings) -> io::Result<Arc<ClientConfig>> {
    let provider = provider(settings)?;
    let identity = files::client_identity(settings)?;
    let verifier =
        KnownServer { authorities: files::authorities(settings)?, own: files::own_certificate(settings)? };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions(settings)?)
        .map_err(io::Error::other)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    Ok(Arc::new(match identity {
        Some(identity) => builder.with_client_cert_resolver(identity),
        None => builder.with_no_client_auth(),
    }))
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is small and needs only a C compiler"
)]
fn ring_provider() -> CryptoProvider {
    ring::default_provider()
}

/// `tls-ciphersuites` chooses and orders the suites of TLS 1.3.
fn provider(settings: &Settings) -> io::Result<Arc<CryptoProvider>> {
    let mut provider = ring_provider();
    if !settings.tls_ciphersuites.is_empty() {
        let (current, older): (Vec<SupportedCipherSuite>, _) =
            provider.cipher_suites.iter().partition(|suite| suite.tls13().is_some());
        let chosen = choose("tls-ciphersuites", settings.tls_ciphersuites.split(':'), |name| {
            let name = name.replacen("TLS_", "TLS13_", 1);
            current.iter().copied().find(|suite| suite.suite().as_str() == Some(&name))
        })?;
        provider.cipher_suites = [chosen, older].concat();
    }
    Ok(provider.into())
}

fn versions(settings: &Settings) -> io::Result<Vec<&'static SupportedProtocolVersion>> {
    if settings.tls_protocols.is_empty() {
        return Ok(rustls::DEFAULT_VERSIONS.to_vec());
    }
    choose("tls-protocols", settings.tls_protocols.split_whitespace(), |name| {
        match &*name.to_ascii_lowercase() {
            "tlsv1.2" => Some(&TLS12),
            "tlsv1.3" => Some(&TLS13),
            _ => None,
        }
    })
}

/// Those of `names` that are available. Leaving one out only makes the server stricter.
fn choose<'a, T>(
    directive: &str,
    names: impl Iterator<Item = &'a str>,
    find: impl Fn(&str) -> Option<T>,
) -> io::Result<Vec<T>> {
    let mut chosen = Vec::new();
    for name in names {
        match find(name) {
            Some(found) => chosen.push(found),
            None => tracing::warn!("Ignoring {name:?} in {directive}: it is not available"),
        }
    }
    if chosen.is_empty() {
        return Err(io::Error::other(format!("{directive} names nothing that is available")));
    }
    Ok(chosen)
}
