//! LRU, LRM and LFU, approximated as in Redis: the victim is the coldest key that recent samples have found.

use super::{MOST_DRAWS, Policy, Recency, Victim};
use crate::config::Scope;
use crate::keyspace::Keyspace;
use crate::table::EntryPosition;
use crate::value::Item;

const POOL_SIZE: usize = 16;
/// The samples of several evictions are drawn at once, so that more of their cache misses overlap.
const EVICTIONS_PER_DRAW: usize = 4;

pub struct Lru;

impl Policy for Lru {
    fn victim(keyspace: &mut Keyspace) -> Victim {
        keyspace.coldest_sampled().into()
    }
}

/// Reads leave no trace, so the access word holds the time of the last change.
pub struct Lrm;

impl Policy for Lrm {
    #[inline]
    fn on_access(_: &mut Recency, word: u32) -> u32 {
        word
    }

    fn victim(keyspace: &mut Keyspace) -> Victim {
        keyspace.coldest_sampled().into()
    }
}

pub struct Lfu;

impl Policy for Lfu {
    #[inline]
    fn on_access(recency: &mut Recency, word: u32) -> u32 {
        recency.counted(word)
    }

    fn victim(keyspace: &mut Keyspace) -> Victim {
        keyspace.coldest_sampled().into()
    }
}

struct Candidate {
    database: usize,
    key: Vec<u8>,
    /// The key's access word when it was sampled. If that has changed, the key has been used since.
    access: u32,
}

/// The coldest keys that recent samples have found, coldest last.
#[derive(Default)]
pub struct Pool {
    candidates: Vec<Candidate>,
    /// Key buffers to reuse.
    spare: Vec<Vec<u8>>,
    /// How many more evictions the last draw was for.
    prepaid: usize,
}

impl Pool {
    /// A larger key buffer is not kept.
    const KEPT_BYTES: usize = 256;

    fn offer(&mut self, database: usize, item: Item, coldness: impl Fn(u32) -> u64) {
        let access = item.access();
        let score = coldness(item.access());
        if self.candidates.len() == POOL_SIZE {
            if score <= coldness(self.candidates[0].access) {
                return;
            }
            let warmest = self.candidates.remove(0);
            self.recycle(warmest);
        }
        let mut key = self.spare.pop().unwrap_or_default();
        key.extend_from_slice(item.key());
        let index = self.candidates.partition_point(|candidate| coldness(candidate.access) < score);
        self.candidates.insert(index, Candidate { database, key, access });
    }

    fn recycle(&mut self, Candidate { mut key, .. }: Candidate) {
        if key.capacity() <= Self::KEPT_BYTES {
            key.clear();
            self.spare.push(key);
        }
    }
}

impl Keyspace {
    fn coldest_sampled(&mut self) -> Option<(usize, EntryPosition)> {
        let mut draws = 0;
        loop {
            if self.pool.prepaid == 0 || self.pool.candidates.is_empty() {
                draws += self.options.samples;
                if self.options.has_protected_keys
                    && self.pool.candidates.is_empty()
                    && draws > MOST_DRAWS + self.options.samples
                {
                    return None;
                }
                let database = self.random_database()?;
                self.fill_pool(database);
                self.pool.prepaid = EVICTIONS_PER_DRAW;
            }
            self.pool.prepaid -= 1;
            while let Some(candidate) = self.pool.candidates.pop() {
                let dict = &self.databases[candidate.database].dict;
                let found =
                    dict.find_hashed(dict.hash(&candidate.key), &candidate.key).filter(|(_, item)| {
                        item.access() == candidate.access
                            && (self.options.policy.scope == Scope::AllKeys || item.deadline().is_some())
                    });
                let victim = found.map(|(position, _)| (candidate.database, position));
                self.pool.recycle(candidate);
                if victim.is_some() {
                    return victim;
                }
            }
        }
    }

    fn fill_pool(&mut self, database: usize) {
        let dict = &self.databases[database].dict;
        let count = self.options.samples * EVICTIONS_PER_DRAW;
        // All are drawn before any is read, so that their cache misses overlap.
        let mut sample = Vec::with_capacity(count + 8);
        match self.options.policy.scope {
            Scope::Volatile => sample.extend((0..count).filter_map(|_| dict.random_expiring(&mut self.rng))),
            _ => dict.sample(&mut self.rng, count, |item| sample.push(item)),
        }
        for item in sample.into_iter().filter(|item| !self.options.protects(item.key())) {
            self.pool.offer(database, item, |access| self.recency.coldness(access));
        }
    }
}
