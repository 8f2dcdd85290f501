//! Hash fields with deadlines.
//!
//! Each database indexes the hashes that have any, under a time no later than their earliest. A lookup and
//! the sweep both delete dead fields a slice at a time, so some may be left: reads hide them, and a write
//! first deletes those that it names, so that it does the same wherever it is replayed.

use super::journal::Event;
use super::lookup::Found;
use super::{DeadKeys, Keyspace, Writer};
use crate::resp::Outcome;
use crate::table::{Entry, Payload, Slot};
use crate::value::{Hash, Item, LiveFields, Value, Variant};

/// One step of the sweep takes on no further hash once it has deleted this many fields.
const FIELDS_PER_STEP: usize = 256;

#[inline(always)]
pub(super) fn hash_of(item: Item<'_>) -> Option<&Hash> {
    item.object().and_then(Hash::of)
}

impl Keyspace {
    /// Reads a hash.
    #[inline]
    pub fn fields(&mut self, key: &[u8]) -> Outcome<Option<LiveFields<'_>>> {
        let now = self.field_time();
        Ok(self.read::<Hash>(key)?.map(|hash| LiveFields::new(hash, now)))
    }

    /// Opens a hash, if the key exists, in which none of `names` is dead.
    #[inline]
    pub fn write_fields<'a, 'n>(
        &'a mut self,
        key: &'a [u8],
        names: impl IntoIterator<Item = &'n [u8]>,
    ) -> Outcome<Option<Writer<'a, Hash>>> {
        let now = self.field_time();
        Ok(self.write(key)?.map(|hash| without_dead(hash, names, now)))
    }

    /// The same, creating an empty hash if need be.
    #[inline]
    pub fn write_or_create_fields<'a, 'n>(
        &'a mut self,
        key: &'a [u8],
        names: impl IntoIterator<Item = &'n [u8]>,
    ) -> Outcome<Writer<'a, Hash>> {
        let now = self.field_time();
        Ok(without_dead(self.write_or_create(key)?, names, now))
    }

    /// The time by which a field counts as dead.
    #[inline]
    fn field_time(&self) -> i64 {
        if self.dead_keys == DeadKeys::Keep { i64::MIN } else { self.now }
    }

    /// Brings the index up to date for a hash whose earliest deadline may have changed.
    pub(super) fn file_hash(&mut self, key: &[u8], deadline: Option<i64>) {
        self.note_deadline(deadline);
        let index = &mut self.databases[self.selected].dated_hashes;
        if deadline.is_none() && index.is_empty() {
            return;
        }
        match (index.find(key), deadline) {
            (Some(slot), None) => _ = index.remove_at(slot),
            (Some(slot), Some(_)) => index.set_deadline(slot, deadline),
            (None, Some(_)) => _ = index.insert(Entry::new(key, Payload::Inline(b""), deadline)),
            (None, None) => {}
        }
    }

    /// `value` is about to be stored under `key`.
    #[inline(always)]
    pub(super) fn index_fields(&mut self, key: &[u8], value: Option<&Value>) {
        if let Some(deadline) = value.and_then(Hash::of).and_then(Hash::earliest_deadline) {
            self.file_hash(key, Some(deadline));
        }
    }

    /// `value` is no longer stored under `key`.
    #[inline(always)]
    pub(super) fn unindex_fields(&mut self, key: &[u8], value: Option<&Value>) {
        if value.and_then(Hash::of).is_some_and(Hash::may_have_had_deadlines) {
            self.file_hash(key, None);
        }
    }

    /// A lookup has come upon a hash that may have dead fields.
    #[cold]
    pub(super) fn expire_fields_on_access(&mut self, key: &[u8], slot: Slot, touch: bool) -> Found {
        let is_dead = hash_of(self.dict().at(slot)).is_some_and(|hash| hash.is_dead(self.now));
        if self.dead_keys == DeadKeys::Delete {
            self.expire_due_fields(key, slot);
        }
        match (is_dead, self.dead_keys) {
            (true, DeadKeys::Delete) => Found::Missing,
            (true, DeadKeys::Hide) => Found::Hidden(slot),
            _ => {
                if touch {
                    self.recency.touch(self.databases[self.selected].dict.at(slot));
                }
                Found::Live(slot)
            }
        }
    }

    /// Deletes some of the selected database's dead fields, oldest first. False if there are none.
    pub(super) fn sweep_fields(&mut self) -> bool {
        let due = self.databases[self.selected].dated_hashes.remove_due(self.now);
        let (any_due, mut deleted) = (!due.is_empty(), 0);
        for entry in due {
            if deleted < FIELDS_PER_STEP {
                let key = entry.view().key();
                let slot = self.dict().find(key).expect("indexed hashes are in the keyspace");
                deleted += self.expire_due_fields(key, slot);
            } else {
                self.databases[self.selected].dated_hashes.insert(entry);
            }
        }
        any_due
    }

    /// Deletes a slice of a hash's dead fields, or the key if no field is alive. Returns the size of the slice.
    pub(super) fn expire_due_fields(&mut self, key: &[u8], slot: Slot) -> usize {
        let dict = &mut self.databases[self.selected].dict;
        self.barrier.before_change(self.selected, dict.at(slot), &self.recency);
        let hash = dict.object_mut(slot).and_then(Hash::of_mut).expect("only a hash has fields");
        let is_dead = hash.is_dead(self.now);
        let names = hash.remove_due(self.now);
        let (left, deadline) = (hash.len(), hash.earliest_deadline());
        self.file_hash(key, deadline.filter(|_| !is_dead));
        self.record_expired_fields(key, names.iter().map(Vec::as_slice));
        if is_dead {
            self.stats.expired_fields += left as u64;
            match left {
                0 => self.journal.event(self.selected, key, Event::DEL),
                _ => self.journal.reaped(self.selected, key, Event::DEL, &[b"DEL", key]),
            }
            let entry = self.dict_mut().remove_at(slot);
            self.lazy_free.dispose_entry(entry, true);
        }
        names.len()
    }

    fn record_expired_fields<'a>(&mut self, key: &'a [u8], names: impl ExactSizeIterator<Item = &'a [u8]>) {
        if names.len() > 0 {
            self.stats.expired_fields += names.len() as u64;
            let effect: Vec<_> = [b"HDEL", key].into_iter().chain(names).collect();
            self.journal.reaped(self.selected, key, Event::FIELDS_EXPIRED, &effect);
        }
    }
}

/// Deletes those of `names` that are dead. The lookup has made sure that some other field is alive.
#[inline]
fn without_dead<'a, 'n>(
    mut hash: Writer<'a, Hash>,
    names: impl IntoIterator<Item = &'n [u8]>,
    now: i64,
) -> Writer<'a, Hash> {
    if hash.may_have_dead(now) {
        let mut dead: Vec<&[u8]> = names.into_iter().collect();
        dead.retain(|name| hash.get(name).is_some_and(|field| field.is_dead(now)) && hash.remove(name));
        let guard = hash.key();
        guard.keyspace.record_expired_fields(guard.key, dead.into_iter());
    }
    hash
}
