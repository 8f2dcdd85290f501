//! Overlaps the cache misses of the next few commands, which are most of a lookup's cost.

use super::Keyspace;
use crate::table::{Dict, PrefetchBatch};
use crate::value::{Object, Value};

/// Collects the keys of the selected database. A lookup checks a guess before it relies on it, so a wrong one does no harm.
pub struct Prefetch<'a> {
    dict: &'a Dict<Value>,
    prefetched: &'a mut PrefetchBatch,
}

impl Keyspace {
    #[inline]
    pub fn prefetch(&mut self) -> Prefetch<'_> {
        self.prefetched.clear();
        Prefetch { dict: &self.databases[self.selected].dict, prefetched: &mut self.prefetched }
    }

    /// The next lookups are likely for the keys that were prefetched from `position` on.
    #[inline]
    pub fn expect_keys(&mut self, position: usize) {
        self.next_prefetched = position;
    }
}

impl Prefetch<'_> {
    /// Where the next key will go.
    #[inline]
    pub fn position(&self) -> usize {
        self.prefetched.len()
    }

    /// How many more keys fit.
    #[inline]
    pub fn room(&self) -> usize {
        self.prefetched.room()
    }

    /// Adds as many keys as fit.
    #[inline(always)]
    pub fn add<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) {
        let hash = self.dict.hasher();
        self.prefetched.extend(keys.map(hash).inspect(|&hash| self.dict.prefetch_segment(hash)));
    }

    /// Adds a key, if it fits.
    #[inline(always)]
    pub fn add_one(&mut self, key: &[u8]) {
        let hash = self.dict.hash(key);
        self.dict.prefetch_segment(hash);
        self.prefetched.push(hash);
    }

    #[inline]
    pub fn load_entries(&mut self) {
        self.dict.prefetch_all(self.prefetched);
    }

    /// Whether a write may have to change the expires index.
    #[inline]
    pub fn has_deadlines(&self) -> bool {
        self.dict.expiring_len() > 0
    }

    /// Goes one `step` past an entry that has been loaded: to its deadline's chunk, and to `member` of its value.
    /// True if there is a further step to take.
    #[inline]
    pub fn load_beyond(&self, position: usize, member: &[u8], step: u8) -> bool {
        let Some((_, item)) = self.dict.prefetched(self.prefetched, position) else { return false };
        if step == 0 {
            self.dict.prefetch_deadline(item);
        }
        item.object().is_some_and(|value| value.prefetch(member, step))
    }
}
