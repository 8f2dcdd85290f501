//! The keys that clients have written to a writable replica. No primary will delete them, so the replica does.

use crate::keyspace::{DeadKeys, Keyspace, earliest_member_deadline};
use crate::table::{Dict, Entry, Payload};

/// For each database, those with a deadline of their own or on a field, each filed under the earliest.
#[derive(Default)]
pub struct LocalKeys(Vec<Dict<()>>);

impl LocalKeys {
    #[inline]
    pub fn is_unused(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(Dict::len).sum()
    }

    pub fn flush(&mut self, database: usize) {
        if let Some(keys) = self.0.get_mut(database) {
            *keys = Dict::default();
        }
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        if !self.is_unused() {
            self.0.swap(first, second);
        }
    }

    /// Follows a change to a key. The key belongs to whoever changed it last: a client, or the primary.
    pub fn note_change(&mut self, db: &Keyspace, database: usize, key: &[u8], is_local: bool) {
        if let Some(keys) = self.0.get_mut(database) {
            keys.remove(key);
        }
        if is_local {
            self.file(db, database, key);
        }
    }

    fn file(&mut self, db: &Keyspace, database: usize, key: &[u8]) {
        let Some(item) = db.databases()[database].dict().get(key) else { return };
        if let Some(deadline) = item.deadline().into_iter().chain(earliest_member_deadline(item)).min() {
            self.0.resize_with(db.databases().len(), Dict::default);
            self.0[database].insert(Entry::new(key, Payload::Inline(b""), Some(deadline)));
        }
    }

    /// Deletes a few of those that are dead. False if there were none.
    pub fn expire_some(&mut self, db: &mut Keyspace) -> bool {
        for database in 0..self.0.len() {
            let due = self.0[database].remove_due(db.now());
            if due.is_empty() {
                continue;
            }
            let usual = std::mem::replace(&mut db.dead_keys, DeadKeys::Delete);
            for entry in due {
                // The lookup deletes what is dead.
                db.in_database(database, |db| db.inspect(entry.view().key()).is_some());
                self.file(db, database, entry.view().key());
            }
            db.dead_keys = usual;
            return true;
        }
        false
    }
}
