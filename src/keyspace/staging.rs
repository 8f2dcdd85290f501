//! Databases that are being loaded. Nobody sees them until they replace the old ones, all at once.

use super::fields::hash_of;
use super::s3fifo::Queues;
use super::{Database, Garbage, Keyspace};
use crate::table::{Entry, Payload};
use crate::value::{Hash, Item, Value};

/// How many entries' cache misses are overlapped.
const GROUP: usize = 32;

/// No snapshot may begin while one exists, because its entries carry the present mark.
pub struct Staging {
    databases: Vec<Database>,
    /// Entries whose buckets are on their way into the cache.
    waiting: Vec<(usize, crate::table::Hash, Entry<Value>)>,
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
        if self.waiting.len() == GROUP { self.settle() } else { Ok(()) }
    }

    /// Files the entries that still wait. It must follow the last `add`.
    pub fn settle(&mut self) -> Result<(), Duplicate> {
        for (index, hash, entry) in self.waiting.drain(..) {
            let (Database { dict, dated_hashes, .. }, key) = (&mut self.databases[index], entry.view().key());
            if dict.find_hashed(hash, key).is_some() {
                return Err(Duplicate(key.to_vec()));
            }
            if let Some(deadline) = hash_of(entry.view()).and_then(Hash::earliest_deadline) {
                dated_hashes.insert(Entry::new(key, Payload::Inline(b""), Some(deadline)));
            }
            dict.insert_hashed(hash, entry);
        }
        Ok(())
    }
}

impl Keyspace {
    /// Makes an entry look newly created, before it is staged.
    #[inline]
    pub fn prepare_loaded(&self, item: Item) {
        self.barrier.admit(item);
        item.set_access(self.recency.initial());
    }

    /// Puts loaded databases in place of the present ones, which have been flushed.
    pub fn install(&mut self, staging: Staging) {
        debug_assert!(staging.waiting.is_empty() && self.key_count() == 0);
        self.databases = staging.databases;
        for database in self.databases.iter_mut().filter(|database| !database.dict.is_empty()) {
            database.queues = Queues::adopting();
        }
        let bounds = self.databases.iter().flat_map(|database| {
            [database.dict.earliest_deadline(), database.dated_hashes.earliest_deadline()]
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
