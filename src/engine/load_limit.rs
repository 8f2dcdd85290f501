//! Keeps a load within `maxmemory`, by compressing and evicting as it goes.

use std::hash::BuildHasher;
use std::io;

use foldhash::quality::FixedState;

use super::Engine;
use crate::config::Scope;
use crate::context::{Access, Flags, Resolved};
use crate::persistence::LoadGoal;
use crate::rdb::Aux;
use crate::resp::Argv;

/// Data that was saved at the limit may take a little more when loaded. Up to this fraction of the limit is left to
/// ordinary eviction afterwards, which the AOF and replicas can follow.
const TOLERANCE: usize = 64;

/// What a load has had to evict.
#[derive(Default)]
pub(super) struct LoadEvictions {
    count: u64,
    /// Only for an AOF, whose later commands may name them.
    names: Option<NameFilter>,
}

/// A Bloom filter. A name that it holds by mistake costs no more than an eviction.
struct NameFilter(Vec<u64>);

impl NameFilter {
    fn new(bytes: usize) -> Self {
        Self(vec![0; (bytes / size_of::<u64>()).max(1024)])
    }

    /// The word for a name, and its bits there.
    fn locate(&self, name: &[u8]) -> (usize, u64) {
        let hash = FixedState::default().hash_one(name);
        let bits = (0..4).fold(0, |bits, nth| bits | 1 << (hash >> (6 * nth) & 63));
        ((hash >> 24) as usize % self.0.len(), bits)
    }

    fn add(&mut self, name: &[u8]) {
        let (word, bits) = self.locate(name);
        self.0[word] |= bits;
    }

    fn may_hold(&self, name: &[u8]) -> bool {
        let (word, bits) = self.locate(name);
        self.0[word] & bits == bits
    }
}

impl Engine {
    fn may_evict_while_loading(&self) -> bool {
        let settings = &self.cx.settings;
        let is_allowed = match settings.maxmemory_policy.scope {
            Scope::None => false,
            // A later command in an AOF may make a key permanent, or copy it into one that is.
            Scope::Volatile => self.persistence.loads_only_rdb(),
            Scope::AllKeys => true,
        };
        is_allowed && !(self.replication.is_replica() && settings.replica_ignore_maxmemory)
    }

    /// Comes before each step of a load. False if the load has to wait for more room, or for compaction.
    pub(super) fn make_room_for_load(&mut self) -> bool {
        if self.cx.settings.maxmemory.bytes == 0
            || self.persistence.load_goal().is_none_or(|goal| goal == LoadGoal::Reload)
        {
            return true;
        }
        let may_evict = self.may_evict_while_loading();
        if !may_evict && !self.cx.db.compression.makes_room() {
            return true;
        }
        if !self.cx.db.loads_in_place {
            let limit = self.cx.db.limit.data_limit();
            if self.cx.db.counted_memory() <= limit.saturating_add(limit / TOLERANCE) {
                return true;
            }
            if self.persistence.loading().is_some_and(|progress| progress.is_in_background) {
                if !may_evict && self.is_old_data_worth_keeping() {
                    return true;
                }
                self.drop_old_data();
                return false;
            }
            self.cx.db.loads_in_place = true;
            if may_evict && !self.persistence.loads_only_rdb() {
                self.load_evictions.names = Some(NameFilter::new(limit / TOLERANCE));
            }
            // The next step puts the keys in place.
            return true;
        }
        if self.compress_unfinished_value() {
            return false;
        }
        if !may_evict {
            return !self.cx.db.compress_for_room() && self.keep_footprint();
        }
        let LoadEvictions { count, names } = &mut self.load_evictions;
        let has_evicted = self.cx.db.evict_unseen(|key| {
            *count += 1;
            if let Some(names) = names {
                names.add(key);
            }
        });
        !has_evicted && self.keep_footprint()
    }

    /// A replica that ignores the limit serves its old data during a sync. But the new data can be compressed only
    /// once that has gone, so it goes when either has shown that it does not fit plain.
    fn is_old_data_worth_keeping(&self) -> bool {
        let db = &self.cx.db;
        db.key_count() > 0
            && db.compression.holdings().values == 0
            && db.counted_memory() / 2 <= db.limit.data_limit()
    }

    /// Whether a command in the AOF builds on a key that the load has evicted. It would leave a value that never
    /// existed, such as a list with only its last elements, so the keys that it writes are evicted instead.
    pub(super) fn drop_if_built_on_evicted(&mut self, command: Resolved, argv: Argv) -> bool {
        let Some(names) = &mut self.load_evictions.names else { return false };
        if !command.spec.accepts(argv.len()) {
            return false;
        }
        let rules = &self.cx.settings.prefix_rule;
        let db = &mut self.cx.db;
        let found = command.spec.keys.find(argv).unwrap_or_default();
        let keys = found.iter().filter_map(|&(index, access)| Some((argv.get(index)?, access)));
        let keeps_ttl = argv.iter().any(|argument| argument.eq_ignore_ascii_case(b"keepttl"));
        let needs_evicted = |(key, access): (&[u8], Access)| {
            let needs_old = keeps_ttl || !access.intersects(Access::OW | Access::RM);
            // A protected key has not been evicted, whatever the filter holds by mistake.
            needs_old && names.may_hold(key) && db.dict().get(key).is_none() && !rules.protects(key)
        };
        if !command.spec.flags.contains(Flags::READS_UNNAMED_KEYS) && !keys.clone().any(needs_evicted) {
            return false;
        }
        for (key, _) in keys.filter(|(key, access)| !access.contains(Access::RO) && !rules.protects(key)) {
            names.add(key);
            // A second key may be in another database, as with COPY. A single one is known to be missing.
            for database in (0..db.databases().len()).filter(|_| found.len() > 1) {
                db.evict_unseen_key(database, key);
            }
        }
        true
    }

    /// Follows a load, and sees to it that nobody takes what is in memory for all that the file held.
    pub(super) fn account_for_load(&mut self, was_aof: bool, outcome: io::Result<Aux>) -> io::Result<Aux> {
        self.cx.db.loads_in_place = false;
        let LoadEvictions { count, names } = std::mem::take(&mut self.load_evictions);
        let mut aux = outcome?;
        let limit = self.cx.db.limit.data_limit();
        let used = self.cx.db.counted_memory();
        if self.cx.db.is_over_memory_limit() && used - limit > limit / TOLERANCE {
            let settings = &self.cx.settings;
            tracing::warn!(
                "The loaded data takes {used} bytes, which is over the maxmemory of {}; the policy is {}",
                settings.maxmemory.bytes,
                settings.maxmemory_policy
            );
        }
        if count > 0 {
            tracing::warn!("Evicted {count} keys while loading, to keep within maxmemory");
            if !self.replication.is_replica() {
                // Replicas still have those keys, so they must not resume.
                aux.retain(|(name, _)| name != b"repl-id");
            }
        }
        if was_aof && count > 0 && names.is_some() && self.cx.settings.appendonly {
            // The old log would bring the evicted keys back, underneath the writes that come now.
            self.rewrite_now()?;
        }
        Ok(aux)
    }
}
