//! What the sample of keys cannot know: the few keys that are read very often.

use super::Cause;
use crate::table::KeyHash;

const TOMBSTONES: usize = 8192;
const CAUSE_MASK: u16 = 3;
const HOT_KEYS: usize = 512;
const HALF_LIFE_MILLIS: u64 = 60_000;

/// Why the last few thousand keys left: a fingerprint and the cause in 16 bits. A hot key is missed soon after.
#[derive(Default)]
pub struct Tombstones(Vec<u16>);

impl Tombstones {
    /// The slot and the fingerprint, which is never zero.
    #[inline]
    fn locate(hash: KeyHash) -> (usize, u16) {
        let mixed = hash.mixed();
        ((mixed >> 48) as usize % TOMBSTONES, ((mixed >> 30) as u16 & !CAUSE_MASK).max(CAUSE_MASK + 1))
    }

    #[inline]
    pub fn add(&mut self, hash: KeyHash, cause: Cause) {
        if self.0.is_empty() {
            self.0 = vec![0; TOMBSTONES];
        }
        let (slot, fingerprint) = Self::locate(hash);
        self.0[slot] = fingerprint | cause as u16;
    }

    /// Changes the cause, if the key has a tombstone.
    pub fn amend(&mut self, hash: KeyHash, cause: Cause) {
        if self.cause_of(hash).is_some() {
            self.add(hash, cause);
        }
    }

    pub fn cause_of(&self, hash: KeyHash) -> Option<Cause> {
        let (slot, fingerprint) = Self::locate(hash);
        let word = *self.0.get(slot)?;
        (word & !CAUSE_MASK == fingerprint).then(|| Cause::ALL[usize::from(word & CAUSE_MASK)])
    }

    pub fn allocated(&self) -> usize {
        size_of_val(&self.0[..])
    }
}

/// The most read keys, by a majority vote in each slot: a read of another key takes from the holder's count.
pub struct HotKeys {
    /// A fingerprint and its reads.
    slots: [(u32, u32); HOT_KEYS],
    halved_at: i64,
}

impl Default for HotKeys {
    fn default() -> Self {
        Self { slots: [(0, 0); HOT_KEYS], halved_at: 0 }
    }
}

impl HotKeys {
    fn locate(hash: KeyHash) -> (usize, u32) {
        let mixed = hash.mixed();
        ((mixed >> 55) as usize % HOT_KEYS, (mixed >> 23) as u32)
    }

    pub fn add(&mut self, hash: KeyHash, weight: u64, now: i64) {
        if let halvings @ 1.. = now.abs_diff(self.halved_at) / HALF_LIFE_MILLIS {
            self.halved_at = now;
            for (_, reads) in &mut self.slots {
                *reads >>= halvings.min(31);
            }
        }
        let (slot, fingerprint) = Self::locate(hash);
        let (holder, reads) = &mut self.slots[slot];
        let weight = weight as u32;
        if *holder == fingerprint {
            *reads = reads.saturating_add(weight);
        } else if *reads > weight {
            *reads -= weight;
        } else {
            *holder = fingerprint;
            *reads = weight - *reads;
        }
    }

    pub fn reads(&self, hash: KeyHash) -> u32 {
        let (slot, fingerprint) = Self::locate(hash);
        let (holder, reads) = self.slots[slot];
        if holder == fingerprint { reads } else { 0 }
    }
}
