//! The databases, and everything that happens to a key besides what a command asks for.
//!
//! There is one way to read a key (`lookup`), which expires it lazily and notes the access, and one way
//! to change it (`guard`), which counts the change, lets a snapshot save it first and tells the journal.
//! Keys enter and leave through `lifecycle`.

mod announce;
mod compression;
mod deadlines;
mod defrag;
mod eviction;
mod expiry;
mod fields;
mod footprint;
mod format;
mod guard;
mod insight;
mod journal;
mod lazy_free;
mod lifecycle;
mod limit;
mod lookup;
mod members;
mod prefetch;
mod sizes;
mod slots;
mod snapshot;
mod staging;
mod ttl_policy;

pub use compression::Compression;
#[cfg(any(test, fuzzing))]
pub use defrag::DefragWalk;
pub use defrag::Defragmenter;
pub use eviction::Recency;
pub use expiry::ExpireCycle;
pub use footprint::Compaction;
pub use guard::{KeyGuard, Writer};
pub use insight::{Cause, CurvePoint, NoCurve, PrefixReport};
pub use journal::{Event, Journal, Record, Subkeys};
pub use lazy_free::LazyFree;
pub use lifecycle::ExpiredBy;
pub use limit::{MemoryLimit, Room};
pub use members::earliest_deadline as earliest_member_deadline;
pub use prefetch::Prefetch;
pub use snapshot::Saver;
pub use staging::{Duplicate, Staging};

use std::rc::Rc;

use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::clock::Clock;
use crate::config::{Policy, PrefixRules, Settings};
use crate::memory::{self, Loan};
use crate::storage::Storage;
use crate::table::{Dict, PrefetchBatch};
use crate::value::{self, Value};

#[derive(Default)]
pub struct Database {
    pub(super) dict: Dict<Value>,
    sizes: sizes::SizeCounts,
    /// The keys whose members have deadlines, each due no later than its first member.
    keys_with_member_ttl: Dict<()>,
    /// How many values only Redis 8.8's version of RDB holds. A file states its version before any of them.
    values_needing_redis_8: usize,
    /// How many of the keys S3-FIFO counts as its own.
    queued_keys: usize,
    /// Present in cluster mode.
    slots: Option<slots::SlotIndex>,
    /// Milliseconds, as the expire cycle's samples suggest.
    pub average_ttl: i64,
}

impl Database {
    fn new(is_clustered: bool) -> Self {
        Self { slots: is_clustered.then(slots::SlotIndex::new), ..Self::default() }
    }

    /// An empty one that can take its place.
    fn successor(&self) -> Self {
        Self::new(self.slots.is_some())
    }

    /// The keys, dead ones included.
    pub fn dict(&self) -> &Dict<Value> {
        &self.dict
    }

    /// How many keys have a member with a deadline. Only hashes can.
    pub fn hashes_with_field_ttl(&self) -> usize {
        self.keys_with_member_ttl.len()
    }
}

/// A database on its way out. Its bytes no longer count against `maxmemory`.
struct Garbage {
    database: Database,
    bytes: usize,
}

impl Garbage {
    fn new(database: Database, keyspace: &mut Keyspace) -> Self {
        let dict = &database.dict;
        let mut sampled = 0;
        let mut bytes = 0;
        if !dict.is_empty() {
            dict.sample(&mut keyspace.rng, 64, |item| {
                (sampled, bytes) = (sampled + 1, bytes + value::allocated_by(item, 5))
            });
            bytes = bytes / sampled * dict.len() + dict.table_bytes() + dict.expires_bytes();
        }
        // One big value in the sample can overstate it, and would hide what is written next from the limit.
        let bytes = bytes.min(memory::allocated().saturating_sub(keyspace.lazy_free.pending_bytes()));
        keyspace.lazy_free.expect(bytes);
        Self { database, bytes }
    }

    fn free_lazily(self, lazy_free: &mut LazyFree) {
        if let keys @ 1.. = self.database.dict.len() {
            lazy_free.release(self.bytes);
            lazy_free.send(self.database, keys, self.bytes);
        }
    }
}

/// What a lookup does with a key that is past its deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeadKeys {
    Delete,
    /// Treat it as missing but keep it: while writes are paused, and for a replica's readers.
    Hide,
    /// Treat it as alive: while replaying writes, whose own deletes will follow.
    Keep,
}

#[derive(Default)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    /// Expired keys, by `ExpiredBy`.
    pub expired: [u64; 3],
    pub expired_members: u64,
    /// The part of those that the sweep has found.
    pub swept_members: u64,
    /// Milliseconds between the first at which a key was dead and its deletion.
    pub expiry_lag_total: u64,
    pub expiry_lag_max: u64,
    pub evicted: u64,
    pub evicted_with_ttl: u64,
    /// How often the sweep has looked into a database.
    #[cfg(test)]
    pub databases_swept: u64,
}

impl Stats {
    /// Expired keys and members.
    pub fn expired_in_all(&self) -> u64 {
        self.expired.iter().sum::<u64>() + self.expired_members
    }
}

/// The directives that the keyspace acts on.
struct Options {
    policy: Policy,
    samples: usize,
    default_ttl_millis: i64,
    jitter_percent: u64,
    rules: PrefixRules,
    /// Whether each of these applies to any key, by a directive or a rule.
    has_default_ttl: bool,
    has_jitter: bool,
    has_sliding_ttl: bool,
    has_protected_keys: bool,
    lazy_eviction: bool,
    lazy_expire: bool,
    lazy_server_del: bool,
}

pub struct Keyspace {
    databases: Vec<Database>,
    selected: usize,
    /// Unix milliseconds. Stands still during a command, a transaction or a script.
    now: i64,
    deadlines: deadlines::Deadlines,
    /// A deadline has been set since the engine last cleared this.
    pub has_new_deadlines: bool,
    /// The running load puts its keys straight into the databases, so that they can be evicted.
    pub loads_in_place: bool,
    options: Options,
    pool: eviction::Pool,
    queues: eviction::Queues,
    victim_search: Option<eviction::VictimSearch>,
    pub insight: insight::Insight,
    barrier: snapshot::Barrier,
    pub dead_keys: DeadKeys,
    prefetched: PrefetchBatch,
    /// Which of them the next lookup tries.
    next_prefetched: usize,
    /// The running command's buffer, if it holds a long argument.
    pub loan: Option<Loan>,
    pub recency: Recency,
    pub journal: Journal,
    pub lazy_free: LazyFree,
    pub stats: Stats,
    dirty: u64,
    pub limit: MemoryLimit,
    pub compression: Compression,
    pub rng: SmallRng,
}

impl Options {
    #[inline]
    fn protects(&self, key: &[u8]) -> bool {
        self.has_protected_keys && self.rules.protects(key)
    }

    fn of(settings: &Settings) -> Self {
        let rules = &settings.prefix_rule;
        let has_sliding_ttl = rules.any(|rule| rule.sliding_ttl.is_some());
        Self {
            policy: settings.maxmemory_policy,
            samples: settings.maxmemory_samples,
            default_ttl_millis: settings.default_ttl as i64 * 1000,
            jitter_percent: settings.ttl_jitter,
            rules: rules.clone(),
            has_default_ttl: settings.default_ttl != 0
                || has_sliding_ttl
                || rules.any(|rule| rule.default_ttl.is_some()),
            has_jitter: settings.ttl_jitter != 0 || rules.any(|rule| rule.ttl_jitter.is_some()),
            has_sliding_ttl,
            has_protected_keys: rules.any(|rule| rule.no_evict),
            lazy_eviction: settings.lazyfree_lazy_eviction,
            lazy_expire: settings.lazyfree_lazy_expire,
            lazy_server_del: settings.lazyfree_lazy_server_del,
        }
    }
}

impl Keyspace {
    /// `resident` is the size of the process before it holds any data.
    pub fn new(
        settings: &Settings,
        seed: u64,
        storage: Rc<dyn Storage>,
        clock: Clock,
        resident: usize,
    ) -> Self {
        let mut keyspace = Self {
            databases: (0..settings.databases).map(|_| Database::new(settings.is_clustered())).collect(),
            selected: 0,
            now: 0,
            deadlines: deadlines::Deadlines::new(settings.databases),
            has_new_deadlines: false,
            loads_in_place: false,
            options: Options::of(settings),
            pool: eviction::Pool::default(),
            queues: eviction::Queues::default(),
            victim_search: None,
            insight: insight::Insight::default(),
            barrier: snapshot::Barrier::default(),
            dead_keys: DeadKeys::Delete,
            prefetched: PrefetchBatch::default(),
            next_prefetched: 0,
            loan: None,
            recency: Recency::new(settings, seed),
            journal: Journal::default(),
            compression: Compression::new(Rc::clone(&storage), clock),
            lazy_free: LazyFree::new(storage),
            stats: Stats::default(),
            dirty: 0,
            limit: MemoryLimit::new(resident),
            rng: SmallRng::seed_from_u64(!seed),
        };
        keyspace.configure(settings);
        keyspace
    }

    pub fn configure(&mut self, settings: &Settings) {
        let old = std::mem::replace(&mut self.options, Options::of(settings));
        if old.policy != self.options.policy {
            self.reset_policy();
        }
        if old.policy != self.options.policy || old.rules != self.options.rules {
            self.pool = eviction::Pool::default();
            self.forget_victim_search();
        }
        self.recency.configure(settings);
        self.journal.configure(settings);
        self.configure_limit(settings);
        self.configure_insight(settings);
        self.configure_compression(settings);
    }

    #[inline]
    pub fn set_time(&mut self, unix_millis: i64, monotonic_millis: u64) {
        self.now = unix_millis;
        self.recency.set_time(monotonic_millis);
    }

    /// Unix milliseconds.
    #[inline]
    pub fn now(&self) -> i64 {
        self.now
    }

    /// Whether a key given this deadline should be deleted at once instead.
    #[inline]
    pub fn is_past(&self, deadline: i64) -> bool {
        deadline <= self.now && self.dead_keys == DeadKeys::Delete
    }

    pub fn databases(&self) -> &[Database] {
        &self.databases
    }

    #[inline]
    pub fn selected(&self) -> usize {
        self.selected
    }

    /// Makes `index` the database that keys refer to.
    #[inline]
    pub fn select(&mut self, index: usize) {
        assert!(index < self.databases.len(), "callers check the database index");
        self.selected = index;
    }

    pub fn in_database<R>(&mut self, index: usize, action: impl FnOnce(&mut Self) -> R) -> R {
        let outer = self.selected;
        self.select(index);
        let result = action(self);
        self.selected = outer;
        result
    }

    /// The selected database's keys, dead ones included.
    #[inline]
    pub fn dict(&self) -> &Dict<Value> {
        &self.databases[self.selected].dict
    }

    #[inline]
    fn dict_mut(&mut self) -> &mut Dict<Value> {
        &mut self.databases[self.selected].dict
    }

    /// Rises whenever a lookup or a change has freed a collection, a long string or dead fields.
    #[inline]
    pub fn big_frees(&self) -> u64 {
        self.lazy_free.disposed + self.stats.expired_members
    }

    /// How many changes commands have made since the start.
    #[inline]
    pub fn dirty(&self) -> u64 {
        self.dirty
    }

    /// Counts changes that no guard has seen: to the function libraries, or by a full sync.
    pub fn count_changes(&mut self, count: u64) {
        self.dirty += count;
    }

    /// Decides whether the accesses from here on leave a trace.
    #[inline]
    pub fn set_no_touch(&mut self, no_touch: bool) {
        self.recency.no_touch = no_touch;
    }

    pub fn key_count(&self) -> usize {
        self.databases.iter().map(|database| database.dict.len()).sum()
    }

    /// Empties a database. Commands go through `Engine::flush`, which also tells watchers.
    pub fn flush(&mut self, index: usize, lazily: bool) {
        self.queues.forget(&self.databases[index]);
        if !self.databases[index].dict.is_empty() {
            self.insight.follow_flush(index);
        }
        let empty = self.databases[index].successor();
        let garbage = Garbage::new(std::mem::replace(&mut self.databases[index], empty), self);
        self.dirty += garbage.database.dict.len() as u64;
        if !garbage.database.dict.is_empty() || index == 0 {
            self.forget_dictionaries_if_empty(index);
        }
        match self.barrier.take_over(index, garbage) {
            Some(garbage) if lazily => garbage.free_lazily(&mut self.lazy_free),
            Some(garbage) => self.lazy_free.release(garbage.bytes),
            None => {}
        }
    }

    /// Commands go through `Engine::swap_databases`, which also tells watchers and blocked clients.
    pub fn swap(&mut self, first: usize, second: usize) {
        self.databases.swap(first, second);
        self.deadlines.follow_swap(first, second);
        self.queues.follow_swap(first, second);
        self.insight.follow_swap(first, second);
        self.forget_victim_search();
        self.barrier.follow_swap(first, second);
        self.compression.start_over();
        self.dirty += 1;
    }
}
