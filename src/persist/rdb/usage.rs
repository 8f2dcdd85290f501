//! What is saved of a key's access history.

use crate::config::{Policy, Rule, Scope};
use crate::keyspace::Recency;
use crate::value::Item;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Usage {
    #[default]
    Unknown,
    IdleSeconds(u64),
    Frequency(u8),
}

impl Usage {
    /// Only what the eviction policy goes by is worth saving.
    #[inline]
    pub fn of(item: Item, recency: &Recency, policy: Policy) -> Self {
        match policy.rule {
            _ if policy.scope == Scope::None => Self::Unknown,
            Rule::Lru => Self::IdleSeconds(recency.idle_millis(item.access()) / 1000),
            Rule::Lfu => Self::Frequency(recency.frequency(item.access())),
            _ => Self::Unknown,
        }
    }

    /// Gives a stored key this history, if it is of the kind that the policy keeps.
    #[inline]
    pub fn apply(self, item: Item, recency: &Recency) {
        match (self, recency.counts_frequency()) {
            (Self::IdleSeconds(seconds), false) => recency.set_idle(item, seconds.saturating_mul(1000)),
            (Self::Frequency(counter), true) => recency.set_frequency(item, counter),
            _ => {}
        }
    }
}
