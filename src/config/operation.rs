//! The values of the directives for TLS, logs and supervision.

use super::values::Named;

/// `tls-auth-clients`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientCertificates {
    Ignored,
    #[default]
    Required,
    /// Checked if there is one.
    Optional,
}

impl Named for ClientCertificates {
    const NAMES: &[(&str, Self)] =
        &[("no", Self::Ignored), ("yes", Self::Required), ("optional", Self::Optional)];
}

/// `tls-auth-clients-user`: the field of a client's certificate that names its user.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CertificateUser {
    CommonName,
    Uri,
    #[default]
    Off,
}

impl Named for CertificateUser {
    const NAMES: &[(&str, Self)] = &[("CN", Self::CommonName), ("URI", Self::Uri), ("off", Self::Off)];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogFormat {
    #[default]
    Text,
    Logfmt,
    Json,
}

impl Named for LogFormat {
    const NAMES: &[(&str, Self)] = &[("legacy", Self::Text), ("logfmt", Self::Logfmt), ("json", Self::Json)];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Supervisor {
    Upstart,
    Systemd,
    Auto,
    #[default]
    None,
}

impl Named for Supervisor {
    const NAMES: &[(&str, Self)] =
        &[("upstart", Self::Upstart), ("systemd", Self::Systemd), ("auto", Self::Auto), ("no", Self::None)];
}
