//! Choosing which key goes when memory is full.

use rand::RngExt;

use super::Keyspace;
use super::journal::Event;
use crate::config::{Rule, Scope};
use crate::table::Slot;
use crate::value::Item;

const POOL_SIZE: usize = 16;
/// The samples of several evictions are drawn at once, so that more of their cache misses overlap.
const EVICTIONS_PER_DRAW: usize = 4;

struct Candidate {
    database: usize,
    key: Vec<u8>,
    /// The key's access word when it was sampled. If that has changed, the key has been used since.
    access: u32,
}

/// The coldest keys that recent samples have found, coldest last.
#[derive(Default)]
pub(super) struct Pool {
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
        let (access, score) = (item.access(), coldness(item.access()));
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
    /// Takes a step towards freeing memory: dead keys if there are any, or else the policy's next victim.
    /// False if there is neither.
    pub fn evict(&mut self) -> bool {
        if self.sweep() {
            return true;
        }
        let victim = match self.options.policy.rule {
            Rule::Lru | Rule::Lfu => self.coldest_sampled(),
            Rule::Random => self.random_victim(),
            Rule::Ttl => self.soonest_to_expire(),
            Rule::S3Fifo => match self.random_database().map(|index| (index, self.next_out_of_queues(index)))
            {
                Some((_, None)) => return true,
                found => found.and_then(|(index, slot)| Some((index, slot?))),
            },
        };
        let Some((database, slot)) = victim else { return false };
        let entry = self.databases[database].dict.remove_at(slot);
        self.stats.evicted += 1;
        self.stats.evicted_with_ttl += u64::from(entry.view().deadline().is_some());
        self.in_database(database, |this| this.reap(entry, Event::EVICTED, this.options.lazy_eviction));
        true
    }

    /// A database, chosen in proportion to the keys that the policy may evict from it.
    fn random_database(&mut self) -> Option<usize> {
        let counts = self.databases.iter().map(|database| database.evictable(self.options.policy.scope));
        let total = Some(counts.clone().sum::<usize>()).filter(|&total| total > 0)?;
        let mut skip = self.rng.random_range(0..total);
        counts.into_iter().position(|count| skip.checked_sub(count).map(|rest| skip = rest).is_none())
    }

    fn random_victim(&mut self) -> Option<(usize, Slot)> {
        let database = self.random_database()?;
        let dict = &self.databases[database].dict;
        let item = match self.options.policy.scope {
            Scope::Volatile => dict.random_expiring(&mut self.rng),
            _ => dict.random(&mut self.rng),
        };
        Some((database, dict.find(item?.key())?))
    }

    fn soonest_to_expire(&self) -> Option<(usize, Slot)> {
        let soonest = self
            .databases
            .iter()
            .enumerate()
            .filter_map(|(index, database)| Some((index, database.dict.soonest()?)));
        let (database, item) = soonest.min_by_key(|(_, item)| item.deadline())?;
        Some((database, self.databases[database].dict.find(item.key())?))
    }

    fn coldest_sampled(&mut self) -> Option<(usize, Slot)> {
        loop {
            if self.pool.prepaid == 0 || self.pool.candidates.is_empty() {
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
                let victim = found.map(|(slot, _)| (candidate.database, slot));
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
        for item in sample {
            self.pool.offer(database, item, |access| self.recency.coldness(access));
        }
    }
}
