//! Members with deadlines, such as a hash's fields. Any type may have them.
//!
//! Each database indexes the keys that have any, under a time no later than their earliest. A lookup and the
//! sweep both delete dead members a few at a time, so some may be left: reads hide them, and a write first
//! deletes those that it names, so that it does the same wherever it is replayed.

use super::journal::Event;
use super::lifecycle::Removal;
use super::lookup::Found;
use super::sizes::Size;
use super::{Database, DeadKeys, Keyspace};
use crate::table::{Entry, EntryPosition, Payload};
use crate::value::{Expired, Item, MemberExpiry, Object, Value};

/// One step of the sweep takes on no further key once it has deleted this many members.
const MEMBERS_PER_STEP: usize = 256;

/// No member of the key has an earlier deadline.
#[inline(always)]
pub fn earliest_deadline(item: Item) -> Option<i64> {
    item.object()?.earliest_deadline()
}

impl Database {
    /// Files a key under the earliest deadline of its members, or takes it out of the index.
    pub(super) fn index_members(&mut self, key: &[u8], deadline: Option<i64>) {
        let index = &mut self.keys_with_member_ttl;
        if deadline.is_none() && index.is_empty() {
            return;
        }
        match (index.find(key), deadline) {
            (Some(position), None) => _ = index.remove_at(position),
            (Some(position), Some(_)) => index.set_deadline(position, deadline),
            (None, Some(_)) => _ = index.insert(Entry::new(key, Payload::Inline(b""), deadline)),
            (None, None) => {}
        }
    }
}

impl Keyspace {
    /// Brings the index up to date for a key whose members' earliest deadline may have changed.
    pub(super) fn index_members(&mut self, key: &[u8], deadline: Option<i64>) {
        self.note_deadline(deadline);
        self.databases[self.selected].index_members(key, deadline);
    }

    /// `value` is no longer stored under `key`.
    #[inline(always)]
    pub(super) fn unindex_members(&mut self, key: &[u8], value: Option<&Value>) {
        if value.and_then(Value::member_expiry).is_some() {
            self.index_members(key, None);
        }
    }

    /// A lookup has come upon a key that may have dead members.
    #[cold]
    pub(super) fn expire_members_on_access(
        &mut self,
        key: &[u8],
        position: EntryPosition,
        touch: bool,
    ) -> Found {
        let is_dead = self.dict().at(position).object().is_some_and(|value| value.is_dead(self.now));
        if self.dead_keys == DeadKeys::Delete {
            self.expire_due_members(key, position);
        }
        match (is_dead, self.dead_keys) {
            (true, DeadKeys::Delete) => Found::Missing,
            (true, DeadKeys::Hide) => Found::Hidden(position),
            _ => {
                if touch {
                    self.recency.touch(self.databases[self.selected].dict.at(position));
                }
                Found::Live(self.dict().bookmark(position))
            }
        }
    }

    /// Deletes some of the selected database's dead members, oldest first. False if there are none.
    pub(super) fn sweep_members(&mut self) -> bool {
        let due = self.databases[self.selected].keys_with_member_ttl.remove_due(self.now);
        let any_due = !due.is_empty();
        let mut deleted = 0;
        for entry in due {
            if deleted < MEMBERS_PER_STEP {
                let key = entry.view().key();
                let position = self.dict().find(key).expect("indexed keys are in the keyspace");
                let before = self.stats.expired_members;
                deleted += self.expire_due_members(key, position);
                self.stats.swept_members += self.stats.expired_members - before;
            } else {
                self.databases[self.selected].keys_with_member_ttl.insert(entry);
            }
        }
        any_due
    }

    /// Deletes a few of a key's dead members, and the key if none is alive. Returns how many it deleted singly.
    pub(super) fn expire_due_members(&mut self, key: &[u8], position: EntryPosition) -> usize {
        self.before_member_change(position);
        let dict = &mut self.databases[self.selected].dict;
        let Some(value) = dict.object_mut(position) else { return 0 };
        let Some(expiry) = value.member_expiry() else { return 0 };
        let is_dead = value.is_dead(self.now);
        let old_size = Size::of_value(value);
        let Expired { names, left } = value.remove_due(self.now);
        let deadline = value.earliest_deadline();
        let new_size = Size::of_value(value);
        self.databases[self.selected].sizes.change(old_size, new_size);
        self.index_members(key, deadline.filter(|_| !is_dead));
        self.record_expired_members(key, expiry, names.iter().map(Vec::as_slice));
        if is_dead {
            self.delete(position, Removal::MembersExpired { left });
        }
        names.len()
    }

    pub(super) fn record_expired_members<'a>(
        &mut self,
        key: &'a [u8],
        expiry: &MemberExpiry,
        names: impl ExactSizeIterator<Item = &'a [u8]>,
    ) {
        if names.len() > 0 {
            self.stats.expired_members += names.len() as u64;
            let effect: Vec<_> = [expiry.command, key].into_iter().chain(names).collect();
            self.journal.reaped(self.selected, key, Event::new(expiry.event_class, expiry.event), &effect);
        }
    }
}
