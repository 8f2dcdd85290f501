//! The keys that clients have written to a writable replica. No primary will delete them, so the replica does.

use crate::clock::SLICE;
use crate::context::{ClientFlags, Context};
use crate::keyspace::DeadKeys;
use crate::table::{Dict, Entry, Payload};
use crate::value::{Hash, Variant};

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
        self.0.get_mut(database).into_iter().for_each(|keys| *keys = Dict::default());
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        if !self.is_unused() {
            self.0.swap(first, second);
        }
    }
}

impl Context {
    #[inline]
    pub(in crate::context) fn tracks_writers(&self) -> bool {
        self.replication.is_replica()
            && !(self.settings.replica_read_only && self.replication.local_keys.is_unused())
    }

    /// Follows a change to a key on a replica. The key belongs to whoever changed it last.
    pub(in crate::context) fn note_writer(&mut self, database: usize, key: &[u8]) {
        self.replication.local_keys.0.get_mut(database).map(|keys| keys.remove(key));
        if !self.client().is(ClientFlags::PRIMARY) && !self.persistence.is_unavailable() {
            self.file_local_key(database, key);
        }
    }

    fn file_local_key(&mut self, database: usize, key: &[u8]) {
        let Some(item) = self.db.databases()[database].dict().get(key) else { return };
        let of_fields = item.object().and_then(Hash::of).and_then(Hash::earliest_deadline);
        if let Some(deadline) = item.deadline().into_iter().chain(of_fields).min() {
            let keys = &mut self.replication.local_keys.0;
            keys.resize_with(self.db.databases().len(), Dict::default);
            keys[database].insert(Entry::new(key, Payload::Inline(b""), Some(deadline)));
        }
    }

    /// Deletes those that are dead, for a slice at most. True if there may be more.
    pub fn expire_local_keys(&mut self) -> bool {
        if self.replication.local_keys.is_unused() || !self.may_change_data() || !self.active_expire {
            return false;
        }
        let end = self.instant + SLICE;
        for database in 0..self.db.databases().len() {
            while let due = self.replication.local_keys.0[database].remove_due(self.db.now())
                && !due.is_empty()
            {
                self.db.dead_keys = DeadKeys::Delete;
                for entry in due {
                    self.db.in_database(database, |db| db.inspect(entry.view().key()).is_some());
                    self.file_local_key(database, entry.view().key());
                }
                self.refresh_modes();
                self.settle();
                if self.read_clock() >= end {
                    return true;
                }
            }
        }
        false
    }
}
