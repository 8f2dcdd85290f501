//! Arrays: strings at indexes below 2^64 - 1, with holes wherever nothing has been set.
//!
//! An ordered map holds a block for each run of 64 indexes that has any element. So memory and time follow the
//! number of elements, not the indexes, and an index stays in the same block whatever else is written. A block
//! costs 32 bytes in the map and 8 in its pack; a short element costs 2 bytes beyond its own.

mod block;
mod decimal;
mod rdb;

use std::ops::RangeInclusive;

pub use decimal::exact_decimal;

use self::block::{Block, SPAN};
use super::ordered_map::OrderedMap;
use super::{Digest, Element, Object};
use crate::memory::{self, Box, Relocate};

/// Redis's digest takes in each hole, which for a sparse array would never end. Past this many, ours differs.
const MAX_DIGESTED_HOLES: u64 = 1 << 21;

#[derive(Clone)]
pub struct Array(Box<Parts>);

#[derive(Clone, Default)]
struct Parts {
    /// By `index / SPAN`. None is empty.
    blocks: OrderedMap<u64, Block>,
    count: usize,
    cursor: u64,
}

impl Default for Array {
    fn default() -> Self {
        Self(memory::boxed(Parts::default()))
    }
}

/// The offsets in block `number` that lie among `indexes`, which must reach into it.
fn mask_in(number: u64, indexes: &RangeInclusive<u64>) -> u64 {
    let first = number * SPAN;
    block::mask(indexes.start().saturating_sub(first)..=(indexes.end() - first).min(SPAN - 1))
}

impl Array {
    /// One less than the largest number, so that the length and the cursor fit.
    pub const MAX_INDEX: u64 = u64::MAX - 1;
    pub const BLOCK_SPAN: u64 = SPAN;

    /// How many indexes have an element.
    pub fn count(&self) -> usize {
        self.0.count
    }

    /// One past the highest index that has an element.
    pub fn len(&self) -> u64 {
        let last = self.0.blocks.at(self.blocks().saturating_sub(1));
        last.map_or(0, |(number, block)| number * SPAN + u64::from(block.offsets().ilog2()) + 1)
    }

    pub fn blocks(&self) -> usize {
        self.0.blocks.len()
    }

    /// A copy that shares its blocks until they change.
    fn snapshot(&self) -> Self {
        Self(memory::boxed(Parts { blocks: self.0.blocks.snapshot(), ..*self.0 }))
    }

    /// Where ARINSERT writes next.
    pub fn cursor(&self) -> u64 {
        self.0.cursor
    }

    pub fn seek(&mut self, cursor: u64) {
        self.0.cursor = cursor;
    }

    pub fn get(&self, index: u64) -> Option<Element<'_>> {
        let (_, element) = self.0.blocks.get(&(index / SPAN))?.iter(1 << (index % SPAN)).next()?;
        Some(element)
    }

    /// The elements among `indexes`, which must not be empty, each with its index.
    pub fn range(&self, indexes: RangeInclusive<u64>) -> impl DoubleEndedIterator<Item = (u64, Element<'_>)> {
        let blocks = &self.0.blocks;
        let ranks = blocks.ranks_between(&(indexes.start() / SPAN), &(indexes.end() / SPAN));
        ranks.filter_map(|rank| blocks.at(rank)).flat_map(move |(number, block)| {
            block
                .iter(mask_in(*number, &indexes))
                .map(move |(offset, element)| (number * SPAN + offset, element))
        })
    }

    /// True if the index had no element.
    pub fn set(&mut self, index: u64, element: Element) -> bool {
        debug_assert!(index <= Self::MAX_INDEX);
        let is_new = match self.0.blocks.get_mut(&(index / SPAN)) {
            Some(block) => block.set(index % SPAN, element),
            None => {
                let mut block = Block::default();
                block.set(index % SPAN, element);
                self.0.blocks.insert(index / SPAN, block);
                true
            }
        };
        self.0.count += usize::from(is_new);
        is_new
    }

    /// Removes the elements among `indexes`, which must not be empty, and returns how many there were.
    pub fn remove(&mut self, indexes: RangeInclusive<u64>) -> usize {
        let blocks = &mut self.0.blocks;
        let mut removed = 0;
        for rank in blocks.ranks_between(&(indexes.start() / SPAN), &(indexes.end() / SPAN)).rev() {
            let &(number, _) = blocks.at(rank).expect("only later blocks have gone");
            let block = blocks.get_mut(&number).expect("it was just seen");
            removed += block.remove(mask_in(number, &indexes));
            if block.offsets() == 0 {
                blocks.remove(&number);
            }
        }
        self.0.count -= removed;
        removed
    }
}

impl Object for Array {
    fn encoding(&self) -> &'static str {
        "sliced-array"
    }

    fn allocated(&self, samples: usize) -> usize {
        memory::block_size(size_of::<Parts>()) + self.0.blocks.allocated(samples)
    }

    fn block_count(&self) -> usize {
        let long_in_each = self.0.blocks.at(0).map_or(0, |(_, block)| block.long_count());
        1 + self.0.blocks.block_count() + self.blocks() * (1 + long_in_each)
    }

    fn is_exhausted(&self) -> bool {
        self.count() == 0
    }

    fn defragment(&mut self, cursor: u64) -> u64 {
        self.0.relocate();
        self.0.blocks.defragment(if cursor == 0 { usize::MAX } else { cursor as usize }) as u64
    }

    fn prefetch(&self, _member: &[u8], _step: u8) -> bool {
        memory::prefetch::<Parts>(&*self.0);
        false
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append_number(7);
        let takes_holes = self.len() - self.count() as u64 <= MAX_DIGESTED_HOLES;
        let mut next = 0;
        for (index, element) in self.range(0..=Self::MAX_INDEX) {
            if takes_holes {
                for _ in next..index {
                    digest.append(b"(null)");
                }
            } else {
                digest.append(&index.to_be_bytes());
            }
            digest.append(&element.text());
            next = index + 1;
        }
    }
}

#[cfg(test)]
mod tests;
