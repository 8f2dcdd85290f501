//! Overlaps the cache misses of the next few commands, which are most of a lookup's cost.

use super::Keyspace;
use crate::table::Hash;
use crate::value::{Item, Object};

/// Keys in flight at once: enough to keep the memory system busy, few enough to stay in the L1 cache.
const CAPACITY: usize = 64;

#[derive(Clone, Copy, Default)]
struct Target<'a> {
    database: u32,
    hash: Hash,
    /// The command will reach past the entry: to this member of its value, or to its deadline's chunk.
    beyond: Option<&'a [u8]>,
}

pub struct Prefetch<'a> {
    keyspace: &'a Keyspace,
    targets: [Target<'a>; CAPACITY],
    len: usize,
    goes_beyond: bool,
}

impl<'a> Prefetch<'a> {
    pub const CAPACITY: usize = CAPACITY;

    #[inline]
    pub fn new(keyspace: &'a Keyspace) -> Self {
        Self { keyspace, targets: [Target::default(); CAPACITY], len: 0, goes_beyond: false }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len == CAPACITY
    }

    /// Starts loading a key's bucket, if there is room. `member` is what the command will look for in the value.
    #[inline]
    pub fn add(&mut self, database: usize, key: &[u8], member: Option<&'a [u8]>, is_write: bool) {
        if let Some(target) = self.targets.get_mut(self.len) {
            let dict = &self.keyspace.databases[database].dict;
            let beyond = member.or((is_write && dict.expiring_len() > 0).then_some(&[]));
            *target = Target { database: database as u32, hash: dict.hash(key), beyond };
            dict.prefetch_bucket(target.hash);
            self.goes_beyond |= beyond.is_some();
            self.len += 1;
        }
    }

    /// Follows each key's pointers, one level at a time across all keys.
    #[inline]
    pub fn finish(&self) {
        // A lone lookup has nothing to overlap with.
        if self.len < 2 {
            return;
        }
        let targets = &self.targets[..self.len];
        let dict = |target: &Target| &self.keyspace.databases[target.database as usize].dict;
        if !self.goes_beyond {
            return targets.iter().for_each(|target| _ = dict(target).prefetch_entry(target.hash));
        }
        let mut items: [Option<Item>; CAPACITY] = [None; CAPACITY];
        targets
            .iter()
            .zip(&mut items)
            .for_each(|(target, item)| *item = dict(target).prefetch_entry(target.hash));
        for step in 0..2 {
            for (target, item) in targets.iter().zip(&items) {
                let (Some(member), Some(item)) = (target.beyond, *item) else { continue };
                if step == 0 {
                    dict(target).prefetch_deadline(item);
                }
                item.object().inspect(|value| value.prefetch(member, step));
            }
        }
    }
}
