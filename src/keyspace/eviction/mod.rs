//! Eviction policies. The rest of the keyspace knows them only by the hooks of [`Policy`].

mod ghosts;
mod protected;
mod queue;
mod random;
mod recency;
mod s3fifo;
mod sampled;
mod ttl;

use rand::RngExt;

pub(super) use protected::VictimSearch;
pub(super) use recency::INITIAL_COUNTER;
pub use recency::Recency;
pub(super) use s3fifo::{PROBATION_PERCENT, Queues, READS_TO_PROMOTE};
pub(super) use sampled::Pool;

use super::lifecycle::Removal;
use super::{Database, Keyspace};
use crate::config::{Rule, Scope};
use crate::table::{EntryPosition, KeyHash};
use crate::value::Item;

/// How many keys a policy draws in search of one that no rule protects.
const MOST_DRAWS: usize = 32;

/// A way of choosing which key goes when memory is full.
trait Policy {
    /// A key has entered the selected database.
    #[inline]
    fn on_insert(_: &mut Keyspace, _: EntryPosition, _: KeyHash) {}

    /// A key is being used. Returns its new access word.
    #[inline]
    fn on_access(recency: &mut Recency, _word: u32) -> u32 {
        recency.ticks()
    }

    /// A key's value has been replaced, or its deadline has changed.
    #[inline]
    fn on_resize(_: &mut Keyspace, _: EntryPosition, _: KeyHash) {}

    /// A key has left the selected database.
    #[inline]
    fn on_remove(_: &mut Keyspace, _: Item, _: Removal) {}

    /// It never names a key under `no-evict`. Where it meets too many of those, it may give up with `Nothing`.
    fn victim(keyspace: &mut Keyspace) -> Victim;

    /// Drops a little of what it still keeps about keys that have gone. False if there is too little to matter.
    fn tidy(_: &mut Keyspace) -> bool {
        false
    }
}

/// Calls a hook of the policy in force. Each policy has one row here.
macro_rules! hook {
    ($rule:expr, $hook:ident $arguments:tt) => {
        match $rule {
            Rule::Lru => sampled::Lru::$hook $arguments,
            Rule::Lfu => sampled::Lfu::$hook $arguments,
            Rule::Lrm => sampled::Lrm::$hook $arguments,
            Rule::Random => random::Random::$hook $arguments,
            Rule::Ttl => ttl::SoonestDeadline::$hook $arguments,
            Rule::S3Fifo => s3fifo::S3Fifo::$hook $arguments,
        }
    };
}

enum Victim {
    Key {
        database: usize,
        position: EntryPosition,
    },
    /// The search has made progress, and has to be called again.
    NotYet,
    Nothing,
}

impl From<Option<(usize, EntryPosition)>> for Victim {
    fn from(found: Option<(usize, EntryPosition)>) -> Self {
        found.map_or(Self::Nothing, |(database, position)| Self::Key { database, position })
    }
}

impl Database {
    /// How many keys a policy of this scope may evict.
    fn evictable(&self, scope: Scope) -> usize {
        match scope {
            Scope::None => 0,
            Scope::AllKeys => self.dict.len(),
            Scope::Volatile => self.dict.expiring_len(),
        }
    }
}

impl Recency {
    /// Whether the policy has to be told of changes, with `note_change`.
    #[inline]
    pub(super) fn tracks_changes(&self) -> bool {
        self.policy.rule == Rule::Lrm
    }

    /// Notes that a command has changed the key.
    pub(super) fn note_change(&self, item: Item) {
        item.set_access(self.ticks());
    }

    /// Notes a use of the key, unless the client has asked for NO-TOUCH.
    #[inline]
    pub(super) fn touch(&mut self, item: Item) {
        if !self.no_touch {
            item.note_use();
            item.set_access(hook!(self.policy.rule, on_access(self, item.access())));
        }
    }
}

impl Keyspace {
    /// Starts the policy afresh, on keys that it has not seen enter.
    pub(super) fn reset_policy(&mut self) {
        let policy = self.options.policy;
        let scope = if policy.rule == Rule::S3Fifo { policy.scope } else { Scope::None };
        self.pool = Pool::default();
        self.queues = Queues::adopting(&mut self.databases, scope);
    }

    #[inline]
    pub(super) fn policy_on_insert(&mut self, position: EntryPosition, hash: KeyHash) {
        hook!(self.options.policy.rule, on_insert(self, position, hash));
    }

    #[inline]
    pub(super) fn policy_on_resize(&mut self, position: EntryPosition, hash: KeyHash) {
        hook!(self.options.policy.rule, on_resize(self, position, hash));
    }

    #[inline]
    pub(super) fn policy_on_remove(&mut self, item: Item, cause: Removal) {
        hook!(self.options.policy.rule, on_remove(self, item, cause));
    }

    /// Lets the policy drop some of what it keeps about keys that have gone. False if there was nothing to do.
    pub fn tidy_policy(&mut self) -> bool {
        hook!(self.options.policy.rule, tidy(self))
    }

    /// Takes a step towards freeing memory: deleting dead keys, compressing, or evicting the policy's next victim.
    /// False if none of them can.
    pub fn evict(&mut self) -> bool {
        self.sweep() || self.compress_or(Self::evict_by_policy)
    }

    fn evict_by_policy(&mut self) -> bool {
        let of_policy = |this: &mut Self| hook!(this.options.policy.rule, victim(this));
        let victim = if self.options.has_protected_keys {
            self.unprotected_victim(of_policy)
        } else {
            of_policy(self)
        };
        match victim {
            Victim::Key { database, position } => {
                self.in_database(database, |this| this.delete(position, Removal::Evicted));
                true
            }
            Victim::NotYet => true,
            Victim::Nothing => false,
        }
    }

    /// A database, chosen in proportion to the keys that the policy may evict from it.
    fn random_database(&mut self) -> Option<usize> {
        let counts = self.databases.iter().map(|database| database.evictable(self.options.policy.scope));
        let total = Some(counts.clone().sum::<usize>()).filter(|&total| total > 0)?;
        let mut skip = self.rng.random_range(0..total);
        for (index, count) in counts.enumerate() {
            if skip < count {
                return Some(index);
            }
            skip -= count;
        }
        None
    }
}
