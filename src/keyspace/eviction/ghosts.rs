//! S3-FIFO's memory of the keys that it has evicted.

use std::ops::Range;

use crate::memory::{self, Relocate};
use crate::table::KeyHash;

const WAYS: usize = 8;
const SETS_PER_BLOCK: usize = 32;

/// Fingerprints of keys that failed probation lately: about as many as there are keys, at two bytes each.
/// Each set forgets its oldest.
#[derive(Default)]
pub struct Ghosts(Vec<Option<memory::Box<[[u16; WAYS]; SETS_PER_BLOCK]>>>);

impl Ghosts {
    /// The block, the set in it, and the fingerprint.
    fn locate(&self, hash: KeyHash) -> (usize, usize, u16) {
        let mixed = hash.mixed();
        let set = ((mixed >> 32) * (self.0.len() * SETS_PER_BLOCK) as u64) >> 32;
        (set as usize / SETS_PER_BLOCK, set as usize % SETS_PER_BLOCK, ((mixed >> 16) as u16).max(1))
    }

    pub fn add(&mut self, hash: KeyHash, keys: usize) {
        let wanted = keys.div_ceil(WAYS * SETS_PER_BLOCK);
        if wanted > self.0.len() * 3 / 2 || wanted * 2 < self.0.len() {
            self.0 = vec![None; wanted];
        }
        let (block, set, fingerprint) = self.locate(hash);
        let set = &mut self.0[block].get_or_insert_with(|| memory::boxed(Default::default()))[set];
        set.rotate_right(1);
        set[0] = fingerprint;
    }

    pub fn take(&mut self, hash: KeyHash) -> bool {
        let (block, set, fingerprint) = self.locate(hash);
        let Some(Some(block)) = self.0.get_mut(block) else { return false };
        block[set].iter_mut().find(|ghost| **ghost == fingerprint).map(std::mem::take).is_some()
    }

    /// Relocates these blocks. Returns how many there are in all.
    pub fn relocate(&mut self, blocks: Range<usize>) -> usize {
        self.0.iter_mut().skip(blocks.start).take(blocks.len()).flatten().for_each(Relocate::relocate);
        self.0.len()
    }
}
