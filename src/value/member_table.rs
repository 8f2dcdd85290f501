//! The table of a big hash or set: a `Dict` that can be frozen for a snapshot.

use std::ops::Deref;

use super::rdb::{Encoder, Freezer, STEP_MEMBERS, Unsaved};
use crate::table::{Dict, Entry, EntryPosition, EntryRef, KeyHash, Payload};

/// It is read as a `Dict`, and changed only through its own methods, which keep what a snapshot needs.
pub struct MemberTable<V> {
    dict: Dict<V>,
    frozen: Option<Box<Frozen<V>>>,
}

struct Frozen<V> {
    unsaved: Unsaved<V>,
    cursor: u32,
}

impl<V> Default for MemberTable<V> {
    fn default() -> Self {
        Self { dict: Dict::default(), frozen: None }
    }
}

impl<V: Clone> Clone for MemberTable<V> {
    fn clone(&self) -> Self {
        Self { dict: self.dict.clone(), frozen: None }
    }
}

impl<V> Deref for MemberTable<V> {
    type Target = Dict<V>;

    #[inline]
    fn deref(&self) -> &Dict<V> {
        &self.dict
    }
}

impl<V> MemberTable<V> {
    /// Adds a member that is not there yet.
    #[inline]
    pub fn insert_hashed(&mut self, hash: KeyHash, entry: Entry<V>) {
        if let Some(frozen) = &self.frozen {
            frozen.unsaved.admit(entry.view());
        }
        self.dict.insert_hashed(hash, entry);
    }

    #[inline]
    pub fn replace(&mut self, position: EntryPosition, payload: Payload<V>, deadline: Option<i64>) {
        self.before_change(position);
        self.dict.replace(position, payload, deadline);
    }

    pub fn set_deadline(&mut self, position: EntryPosition, deadline: Option<i64>) {
        self.before_change(position);
        self.dict.set_deadline(position, deadline);
    }

    /// False if it was not a member.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(position) = self.dict.find(name) else { return false };
        self.before_change(position);
        self.dict.remove_at(position);
        true
    }

    /// As `Dict::remove_due`.
    pub fn remove_due(&mut self, now: i64) -> Vec<Entry<V>> {
        let due = self.dict.remove_due(now);
        if let Some(frozen) = &mut self.frozen {
            for entry in &due {
                frozen.unsaved.keep(entry.view());
            }
        }
        due
    }

    /// The dict, for moving its blocks. No member may be changed through it.
    pub fn for_defragmenting(&mut self) -> &mut Dict<V> {
        &mut self.dict
    }

    /// The dict, for compressing and expanding values. They must stay the same bytes.
    pub fn for_recoding(&mut self) -> &mut Dict<V> {
        &mut self.dict
    }

    /// From here on `save_frozen` gives the members of this instant, each as `write` encodes it.
    pub fn freeze(&mut self, freezer: &Freezer, write: impl Fn(&mut Encoder, EntryRef<V>) + Send + 'static) {
        self.frozen = Some(Box::new(Frozen { unsaved: Unsaved::new(self.len(), freezer, write), cursor: 0 }));
    }

    /// Appends members until `out` is `limit` bytes long. True once all are there.
    pub fn save_frozen(&mut self, out: &mut Encoder, limit: usize) -> bool {
        let Some(Frozen { unsaved, cursor }) = self.frozen.as_deref_mut() else { return true };
        unsaved.save_kept(out, limit);
        let mut seen = 0;
        while unsaved.has_members_in_table() && out.len() < limit && seen < STEP_MEMBERS {
            seen += 1;
            *cursor = self.dict.scan(*cursor, |member| {
                seen += 1;
                unsaved.save(out, member);
            });
        }
        unsaved.is_empty()
    }

    pub fn thaw(&mut self) {
        self.frozen = None;
    }

    #[inline]
    fn before_change(&mut self, position: EntryPosition) {
        if let Some(frozen) = &mut self.frozen {
            frozen.unsaved.keep(self.dict.at(position));
        }
    }
}
