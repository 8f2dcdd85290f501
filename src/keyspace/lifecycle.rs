//! The one place where a key enters a database, the one where it leaves, and the one that counts a read.
//!
//! Whatever has to know of every key hooks in here. Only a flush passes it by, by dropping a whole `Database`.

use super::journal::Event;
use super::sizes::Size;
use super::{Database, Keyspace};
use crate::table::{Entry, EntryPosition, KeyHash};
use crate::value::Value;

/// Why a key leaves.
#[derive(Clone, Copy)]
pub(super) enum Removal {
    /// A command deletes or moves it, and reports that through its guard.
    Command,
    Expired(ExpiredBy),
    /// All its members are dead. `left` of them have not been deleted singly.
    MembersExpired {
        left: usize,
    },
    Evicted,
}

/// What found a key dead.
#[derive(Clone, Copy)]
pub enum ExpiredBy {
    Access,
    Sampling,
    Sweep,
}

impl Database {
    /// Adds a key that is not there, whether a command or a load brings it.
    #[inline]
    pub(super) fn insert(&mut self, hash: KeyHash, entry: Entry<Value>) -> EntryPosition {
        if let Some(deadline) = super::members::earliest_deadline(entry.view()) {
            self.index_members(entry.view().key(), Some(deadline));
        }
        self.count_format(entry.view().object());
        self.sizes.add(Size::of(entry.view()));
        if let Some(slots) = &mut self.slots {
            slots.insert(entry.view().key(), hash);
        }
        self.dict.insert_hashed(hash, entry)
    }
}

impl Keyspace {
    /// Adds a key to the selected database.
    #[inline]
    pub(super) fn insert(&mut self, hash: KeyHash, entry: Entry<Value>) -> EntryPosition {
        self.barrier.admit(entry.view());
        self.note_deadline(entry.view().deadline());
        self.note_deadline(super::members::earliest_deadline(entry.view()));
        let position = self.databases[self.selected].insert(hash, entry);
        self.policy_on_insert(position, hash);
        position
    }

    /// Takes a key out of the selected database. A snapshot may still need it, so it must go to `dispose_entry`.
    #[inline]
    pub(super) fn remove(&mut self, position: EntryPosition, cause: Removal) -> Entry<Value> {
        let entry = self.dict_mut().remove_at(position);
        self.on_removal(&entry, cause);
        entry
    }

    /// Takes a key out of the selected database, and frees it.
    pub(super) fn delete(&mut self, position: EntryPosition, cause: Removal) {
        let entry = self.remove(position, cause);
        self.free(entry, cause);
    }

    /// Deletes some of the selected database's dead keys, oldest first. False if there are none.
    pub(super) fn delete_due(&mut self) -> bool {
        let due = self.databases[self.selected].dict.remove_due(self.now);
        let any_due = !due.is_empty();
        for entry in due {
            self.on_removal(&entry, Removal::Expired(ExpiredBy::Sweep));
            self.free(entry, Removal::Expired(ExpiredBy::Sweep));
        }
        any_due
    }

    /// Sees to all that follows from a key's leaving: the indexes, the counts and the journal.
    #[inline]
    fn on_removal(&mut self, entry: &Entry<Value>, cause: Removal) {
        let item = entry.view();
        self.unindex_members(item.key(), item.object());
        self.databases[self.selected].uncount_format(item.object());
        self.databases[self.selected].sizes.remove(Size::of(item));
        if let Database { slots: Some(slots), dict, .. } = &mut self.databases[self.selected] {
            slots.remove(item.key(), dict.hash(item.key()));
        }
        self.policy_on_remove(item, cause);
        self.observe_removal(item, cause);
        let event = match cause {
            Removal::Command => return,
            // The command that repeats the expiry of the last members deletes the key too.
            Removal::MembersExpired { left: 0 } => {
                return self.journal.event(self.selected, item.key(), Event::DEL);
            }
            Removal::MembersExpired { left } => {
                self.stats.expired_members += left as u64;
                Event::DEL
            }
            Removal::Expired(by) => {
                let lag = item.deadline().map_or(0, |deadline| self.now.abs_diff(deadline).saturating_sub(1));
                self.stats.expired[by as usize] += 1;
                self.stats.expiry_lag_total = self.stats.expiry_lag_total.saturating_add(lag);
                self.stats.expiry_lag_max = self.stats.expiry_lag_max.max(lag);
                Event::EXPIRED
            }
            Removal::Evicted => {
                self.stats.evicted += 1;
                self.stats.evicted_with_ttl += u64::from(item.deadline().is_some());
                Event::EVICTED
            }
        };
        self.journal.reaped(self.selected, item.key(), event, &[b"DEL", item.key()]);
    }

    #[inline]
    fn free(&mut self, entry: Entry<Value>, cause: Removal) {
        let lazily = match cause {
            Removal::Command => self.options.lazy_server_del,
            Removal::Expired(_) => self.options.lazy_expire,
            Removal::MembersExpired { .. } => true,
            Removal::Evicted => self.options.lazy_eviction,
        };
        self.dispose_entry(entry, lazily);
    }

    /// Counts a read, and shows it to insight and the rules if they ask for it.
    #[inline(always)]
    pub(super) fn note_read(
        &mut self,
        key: &[u8],
        hash: KeyHash,
        found: Option<EntryPosition>,
        is_use: bool,
    ) {
        self.count_read(key, found.is_some());
        let is_wanted = match found {
            Some(_) => self.insight.wants_hit(hash, self.stats.hits),
            None => self.insight.wants_miss(hash, self.stats.misses),
        };
        if is_wanted {
            self.observe_read(key, hash, found, is_use);
        }
    }

    /// Counts a read of a key as a hit or a miss.
    #[inline(always)]
    pub(super) fn count_read(&mut self, key: &[u8], is_hit: bool) {
        if is_hit {
            self.stats.hits += 1;
        } else {
            self.stats.misses += 1;
            self.journal.event(self.selected, key, Event::KEY_MISS);
        }
    }
}
