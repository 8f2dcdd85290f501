//! The values of the directives for files and streams that other servers write or read.

use super::values::Named;

/// `rdb-format`: whose encoding is written where Redis's and Valkey's differ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RdbFormat {
    #[default]
    Redis,
    Valkey,
}

impl Named for RdbFormat {
    const NAMES: &[(&str, Self)] = &[("redis", Self::Redis), ("valkey", Self::Valkey)];
}

/// `propagation-error-behavior`: whether a replayed command that does not suit the data stops the server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PropagationErrors {
    #[default]
    Ignore,
    Panic,
    /// Only one from a primary, not one from the AOF.
    PanicOnReplicas,
}

impl Named for PropagationErrors {
    const NAMES: &[(&str, Self)] =
        &[("ignore", Self::Ignore), ("panic", Self::Panic), ("panic-on-replicas", Self::PanicOnReplicas)];
}
