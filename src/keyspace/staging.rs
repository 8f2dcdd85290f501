//! Databases that are being loaded. Nobody sees them until they replace the old ones, all at once.
//!
//! A load that has to evict goes on in place instead, since eviction and the defragmenter work on the keyspace.
//! The old data has gone by then, and clients are told to come back later.

use super::eviction::Queues;
use super::{Database, Garbage, Keyspace};
use crate::config::{Policy, Rule};
use crate::table::{Entry, KeyHash};
use crate::value::rdb::Usage;
use crate::value::{Item, Value};

/// How many entries' cache misses are overlapped.
const GROUP: usize = 32;

/// No snapshot may begin while one exists, because its entries carry the present mark.
pub struct Staging {
    /// Empty once the load goes on in place.
    databases: Vec<Database>,
    queues: Queues,
    /// The policy under which all keys so far have come, if it has not changed.
    policy: Option<Policy>,
    /// Entries whose buckets are on their way into the cache.
    waiting: Vec<(usize, KeyHash, Entry<Value>)>,
}

/// A key that a database was given twice.
pub struct Duplicate(pub Vec<u8>);

impl Staging {
    pub fn new(keyspace: &Keyspace) -> Self {
        let databases = keyspace.databases.iter().map(Database::successor).collect();
        Self {
            databases,
            queues: Queues::default(),
            policy: Some(keyspace.options.policy),
            waiting: Vec::with_capacity(GROUP),
        }
    }

    pub fn is_in_place(&self) -> bool {
        self.databases.is_empty()
    }

    /// Comes before each series of `add`s, since the keyspace may have been told something in between.
    pub fn follow(&mut self, keyspace: &mut Keyspace) {
        self.policy.take_if(|policy| *policy != keyspace.options.policy);
        if keyspace.loads_in_place && !self.is_in_place() && keyspace.key_count() == 0 {
            self.move_into(keyspace);
        }
    }

    fn move_into(&mut self, keyspace: &mut Keyspace) {
        keyspace.databases = std::mem::take(&mut self.databases);
        keyspace.forget_victim_search();
        keyspace.compression.start_over();
        if self.policy == Some(keyspace.options.policy) {
            keyspace.queues = std::mem::take(&mut self.queues);
        } else {
            keyspace.reset_policy();
        }
        for (index, database) in keyspace.databases.iter().enumerate() {
            keyspace.deadlines.note(index, database.earliest_deadline().0);
        }
    }

    /// `database` must exist. The error may concern an earlier entry.
    #[inline]
    pub fn add(
        &mut self,
        keyspace: &mut Keyspace,
        database: usize,
        entry: Entry<Value>,
    ) -> Result<(), Duplicate> {
        let dict = &self.databases.get(database).unwrap_or(&keyspace.databases[database]).dict;
        let hash = dict.hash(entry.view().key());
        dict.prefetch_bucket(hash);
        self.waiting.push((database, hash, entry));
        if self.waiting.len() == GROUP { self.file_waiting(keyspace) } else { Ok(()) }
    }

    /// Files the entries that still wait. It must follow the last `add`.
    pub fn file_waiting(&mut self, keyspace: &mut Keyspace) -> Result<(), Duplicate> {
        let has_queues = self.policy.is_some_and(|policy| policy.rule == Rule::S3Fifo);
        for (index, hash, entry) in self.waiting.drain(..) {
            let key = entry.view().key();
            let dict = &self.databases.get(index).unwrap_or(&keyspace.databases[index]).dict;
            if dict.find_hashed(hash, key).is_some() {
                return Err(Duplicate(key.to_vec()));
            }
            let Some(database) = self.databases.get_mut(index) else {
                keyspace.in_database(index, |keyspace| {
                    let position = keyspace.insert(hash, entry);
                    keyspace.note_written(Some(position), hash);
                });
                continue;
            };
            let position = database.insert(hash, entry);
            if has_queues {
                self.queues.admit_loaded((index, database), position, hash, &keyspace.recency);
            }
        }
        Ok(())
    }
}

impl Keyspace {
    /// Gives an entry its saved history, or that of a new key, before it is staged.
    #[inline]
    pub fn prepare_loaded(&self, item: Item, usage: Usage) {
        self.barrier.admit(item);
        self.recency.restore(item, usage);
    }

    /// Puts loaded databases in place of the present ones, which have been flushed, unless they are in place.
    pub fn install(&mut self, mut staging: Staging) {
        debug_assert!(staging.waiting.is_empty());
        if !staging.is_in_place() {
            debug_assert!(self.key_count() == 0);
            staging.move_into(self);
        }
    }

    /// Frees what a failed load has left, without a pause.
    pub fn discard(&mut self, staging: Staging) {
        if staging.is_in_place() {
            for index in 0..self.databases.len() {
                self.flush(index, true);
            }
        }
        for database in staging.databases {
            Garbage::new(database, self).free_lazily(&mut self.lazy_free);
        }
    }
}
