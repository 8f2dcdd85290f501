//! Databases that are being loaded. Nobody sees them until they replace the old ones, all at once.

use super::{Database, Garbage, Keyspace};
use crate::table::{Entry, KeyHash};
use crate::value::rdb::Usage;
use crate::value::{Item, Value};

/// How many entries' cache misses are overlapped.
const GROUP: usize = 32;

/// No snapshot may begin while one exists, because its entries carry the present mark.
pub struct Staging {
    databases: Vec<Database>,
    /// Entries whose buckets are on their way into the cache.
    waiting: Vec<(usize, KeyHash, Entry<Value>)>,
}

/// A key that a database was given twice.
pub struct Duplicate(pub Vec<u8>);

impl Staging {
    pub fn new(keyspace: &Keyspace) -> Self {
        let databases = keyspace.databases.iter().map(|_| Database::default()).collect();
        Self { databases, waiting: Vec::with_capacity(GROUP) }
    }

    /// `database` must exist. The error may concern an earlier entry.
    #[inline]
    pub fn add(&mut self, database: usize, entry: Entry<Value>) -> Result<(), Duplicate> {
        let dict = &self.databases[database].dict;
        let hash = dict.hash(entry.view().key());
        dict.prefetch_bucket(hash);
        self.waiting.push((database, hash, entry));
        if self.waiting.len() == GROUP { self.file_waiting() } else { Ok(()) }
    }

    /// Files the entries that still wait. It must follow the last `add`.
    pub fn file_waiting(&mut self) -> Result<(), Duplicate> {
        for (index, hash, entry) in self.waiting.drain(..) {
            let database = &mut self.databases[index];
            let key = entry.view().key();
            if database.dict.find_hashed(hash, key).is_some() {
                return Err(Duplicate(key.to_vec()));
            }
            database.insert(hash, entry);
        }
        Ok(())
    }
}

impl Keyspace {
    /// Gives an entry its saved history, or that of a new key, before it is staged.
    #[inline]
    pub fn prepare_loaded(&self, item: Item, usage: Usage) {
        self.barrier.admit(item);
        item.set_access(self.recency.initial());
        self.recency.set_usage(item, usage);
    }

    /// Puts loaded databases in place of the present ones, which have been flushed.
    pub fn install(&mut self, staging: Staging) {
        debug_assert!(staging.waiting.is_empty() && self.key_count() == 0);
        self.databases = staging.databases;
        self.databases.iter_mut().for_each(Database::reset_policy);
        let bounds = self.databases.iter().flat_map(|database| {
            [database.dict.earliest_deadline(), database.keys_with_member_ttl.earliest_deadline()]
        });
        self.note_deadline(bounds.flatten().min());
    }

    /// Frees what a failed load has left, without a pause.
    pub fn discard(&mut self, staging: Staging) {
        for database in staging.databases {
            Garbage::new(database, self).free_lazily(&mut self.lazy_free);
        }
    }
}
