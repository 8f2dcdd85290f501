//! The values of the `cluster-*` directives.

use bitflags::bitflags;

use super::Settings;
use super::syntax::{Outcome, Syntax, Word};
use super::values::Named;

/// How far above the clients' port the bus is, unless `cluster-port` says otherwise.
pub const BUS_PORT_OFFSET: u16 = 10_000;

impl Settings {
    #[inline]
    pub fn is_clustered(&self) -> bool {
        self.cluster_enabled || self.cluster_single_node
    }

    /// As INFO and HELLO give it.
    pub fn mode_name(&self) -> &'static str {
        if self.is_clustered() { "cluster" } else { "standalone" }
    }

    pub fn has_bus(&self) -> bool {
        self.cluster_enabled && !self.cluster_single_node
    }

    /// None if the clients' port is too high to have one above it, or there is no such port.
    pub fn bus_port(&self) -> Option<u16> {
        match (self.cluster_port, if self.tls_cluster { self.tls_port } else { self.port }) {
            (0, 0) => None,
            (0, port) => port.checked_add(BUS_PORT_OFFSET),
            (port, _) => Some(port),
        }
    }
}

/// `cluster-preferred-endpoint-type`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EndpointType {
    #[default]
    Ip,
    Hostname,
    Unknown,
}

impl Named for EndpointType {
    const NAMES: &[(&str, Self)] =
        &[("ip", Self::Ip), ("hostname", Self::Hostname), ("unknown-endpoint", Self::Unknown)];
}

/// A name by which a node is known to the others. It has to stand in a line of `nodes.conf` without quotes.
#[derive(Clone, Copy)]
pub enum NodeName {
    /// An address, or a short host name in its place.
    Ip,
    Hostname,
    Label,
}

impl NodeName {
    pub fn check(self, text: &[u8]) -> Result<&str, &'static str> {
        let (longest, punctuation, too_long, invalid): (_, &[u8], _, _) = match self {
            Self::Ip => (
                45,
                b".:-_%",
                "Hostnames for cluster-announce-ip must be less than 46 characters",
                "Hostnames may only contain alphanumeric characters, hyphens or dots",
            ),
            Self::Hostname => (
                255,
                b".-",
                "Hostnames must be less than 256 characters",
                "Hostnames may only contain alphanumeric characters, hyphens or dots",
            ),
            Self::Label => (
                255,
                b".-_",
                "Announced human node name must be less than 256 characters",
                "Announced human node name contained invalid character",
            ),
        };
        if text.len() > longest {
            return Err(too_long);
        }
        let is_valid = text.iter().all(|byte| byte.is_ascii_alphanumeric() || punctuation.contains(byte));
        str::from_utf8(text).ok().filter(|_| is_valid).ok_or(invalid)
    }
}

pub struct Announced(pub NodeName);

impl Syntax<String> for Announced {
    fn parse(&self, words: &[Word], value: &mut String) -> Outcome {
        *value = self.0.check(&words[0])?.into();
        Ok(())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}

bitflags! {
    /// `cluster-slot-stats-enabled`: what CLUSTER SLOT-STATS gives beside the number of keys.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct SlotMetrics: u8 {
        const CPU = 1;
        const NET = 1 << 1;
        const MEM = 1 << 2;
    }
}

pub struct Metrics;

impl Syntax<SlotMetrics> for Metrics {
    const TAKES_LIST: bool = true;

    fn parse(&self, words: &[Word], value: &mut SlotMetrics) -> Outcome {
        let metric = |word: &Word| match str::from_utf8(word).ok()?.to_ascii_uppercase().as_str() {
            "NO" => Some(SlotMetrics::empty()),
            "YES" => Some(SlotMetrics::all()),
            name => SlotMetrics::from_name(name),
        };
        let metrics = words.iter().map(metric).collect::<Option<SlotMetrics>>();
        *value = metrics.ok_or("argument(s) must be one of the following: no, yes, cpu, net, mem")?;
        Ok(())
    }

    fn show(&self, value: &SlotMetrics) -> Vec<u8> {
        let names: Vec<_> = value.iter_names().map(|(name, _)| name.to_ascii_lowercase()).collect();
        match *value {
            metrics if metrics.is_all() => "yes".into(),
            metrics if metrics.is_empty() => "no".into(),
            _ => names.join(" ").into(),
        }
    }
}
