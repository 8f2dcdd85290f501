//! The elements at 64 neighbouring indexes. Bitmaps say which offsets are in use, so a hole takes no room.

use std::ops::{Range, RangeInclusive};

use crate::memory::{self, Box, Buffer, Relocate, Share, Shared, Vec};
use crate::value::ordered_map::Stored;
use crate::value::{Element, Elements, Pack};

/// How many indexes a block covers.
pub const SPAN: u64 = u64::BITS as u64;

/// Longer elements get a buffer each, so that a write never moves more than about 8 kB.
const MAX_PACKED: usize = 127;

#[derive(Clone, Default)]
pub struct Block {
    /// The offsets whose elements are in `pack`, in order.
    packed: u64,
    pack: Pack<true>,
    long: Option<Box<LongElements>>,
}

#[derive(Clone)]
struct LongElements {
    offsets: u64,
    buffers: Vec<Shared<Buffer>>,
}

/// A bitmap of these offsets.
pub fn mask(offsets: RangeInclusive<u64>) -> u64 {
    u64::MAX << offsets.start() & u64::MAX >> (SPAN - 1 - offsets.end())
}

/// The places of `wanted`, a run of bits, in a sequence that has an item for each bit of `present`.
fn ranks(present: u64, wanted: u64) -> Range<usize> {
    let below = !wanted & wanted.wrapping_sub(1);
    let start = (present & below).count_ones() as usize;
    start..start + (present & wanted).count_ones() as usize
}

impl Block {
    fn long_offsets(&self) -> u64 {
        self.long.as_ref().map_or(0, |long| long.offsets)
    }

    /// A bitmap of the offsets that have an element.
    pub fn offsets(&self) -> u64 {
        self.packed | self.long_offsets()
    }

    pub fn long_count(&self) -> usize {
        self.long_offsets().count_ones() as usize
    }

    /// The packed elements at a run of offsets.
    fn packed_in(&self, wanted: u64) -> Elements<'_, true> {
        let ranks = ranks(self.packed, wanted);
        let mut elements = self.pack.iter();
        // Neither case walks the longer side of a short run.
        if ranks.start <= self.pack.len() - ranks.end {
            elements.by_ref().take(ranks.start).for_each(drop);
            let start = elements.span().start;
            elements.by_ref().take(ranks.len()).for_each(drop);
            self.pack.range(start..elements.span().start)
        } else {
            elements.by_ref().rev().take(self.pack.len() - ranks.end).for_each(drop);
            let end = elements.span().end;
            elements.by_ref().rev().take(ranks.len()).for_each(drop);
            self.pack.range(elements.span().end..end)
        }
    }

    /// The elements at a run of offsets, each with its offset.
    pub fn iter(&self, wanted: u64) -> Iter<'_> {
        let long = self.long.as_ref().map_or(&[][..], |long| &long.buffers[ranks(long.offsets, wanted)]);
        Iter {
            offsets: self.offsets() & wanted,
            packed: self.packed,
            pack: self.packed_in(wanted),
            long: long.iter(),
        }
    }

    /// True if the offset had no element.
    pub fn set(&mut self, offset: u64, element: Element) -> bool {
        let bit = 1 << offset;
        let is_new = self.offsets() & bit == 0;
        match element {
            Element::Bytes(bytes) if bytes.len() > MAX_PACKED => {
                self.remove_packed(bit);
                let long = self.long.get_or_insert_with(|| {
                    memory::boxed(LongElements { offsets: 0, buffers: memory::vec() })
                });
                let replaced = ranks(long.offsets, bit);
                long.buffers.splice(replaced, [Shared::new(Buffer::from(bytes))]);
                long.offsets |= bit;
            }
            _ => {
                self.remove_long(bit);
                let span = self.packed_in(bit).span();
                self.pack.splice(span, usize::from(self.packed & bit != 0), [element]);
                self.packed |= bit;
            }
        }
        is_new
    }

    /// Removes the elements at a run of offsets, and returns how many there were.
    pub fn remove(&mut self, unwanted: u64) -> usize {
        let count = (self.offsets() & unwanted).count_ones();
        self.remove_packed(unwanted);
        self.remove_long(unwanted);
        count as usize
    }

    fn remove_packed(&mut self, unwanted: u64) {
        let count = (self.packed & unwanted).count_ones() as usize;
        if count > 0 {
            let span = self.packed_in(unwanted).span();
            self.pack.remove(span, count);
            self.packed &= !unwanted;
        }
    }

    fn remove_long(&mut self, unwanted: u64) {
        let Some(long) = &mut self.long else { return };
        let removed = ranks(long.offsets, unwanted);
        long.buffers.drain(removed);
        long.offsets &= !unwanted;
        if long.offsets == 0 {
            self.long = None;
        }
    }
}

impl Stored for u64 {}

impl Stored for Block {
    /// The pack is copied with its leaf of the map. Sharing it would add half to the size of a sparse array.
    fn snapshot(&self) -> Self {
        let share =
            |long: &LongElements| LongElements { offsets: long.offsets, buffers: long.buffers.share() };
        Self {
            packed: self.packed,
            pack: self.pack.clone(),
            long: self.long.as_deref().map(share).map(memory::boxed),
        }
    }

    fn snapshot_bytes(&self) -> usize {
        let size = |long: &LongElements| memory::block_size(size_of_val(long)) + long.buffers.copied_bytes();
        self.pack.allocated() + self.long.as_deref().map_or(0, size)
    }

    fn held_bytes(&self, _samples: usize) -> usize {
        let mut bytes = self.pack.allocated();
        if let Some(long) = &self.long {
            bytes += memory::block_size(size_of::<LongElements>());
            bytes += long.buffers.total_bytes();
        }
        bytes
    }

    fn relocate_blocks(&mut self) {
        self.pack.relocate();
        if let Some(long) = &mut self.long {
            long.relocate();
            long.buffers.relocate();
            for buffer in &mut long.buffers {
                buffer.relocate();
                if let Some(buffer) = Shared::unshared(buffer) {
                    buffer.relocate();
                }
            }
        }
    }
}

pub struct Iter<'a> {
    /// The offsets that are still to come.
    offsets: u64,
    packed: u64,
    pack: Elements<'a, true>,
    long: std::slice::Iter<'a, Shared<Buffer>>,
}

impl<'a> Iterator for Iter<'a> {
    type Item = (u64, Element<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        if self.offsets == 0 {
            return None;
        }
        let offset = u64::from(self.offsets.trailing_zeros());
        self.offsets ^= 1 << offset;
        let is_packed = self.packed >> offset & 1 != 0;
        Some((offset, if is_packed { self.pack.next()? } else { Element::Bytes(self.long.next()?) }))
    }
}

impl DoubleEndedIterator for Iter<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let offset = u64::from(self.offsets.checked_ilog2()?);
        self.offsets ^= 1 << offset;
        let is_packed = self.packed >> offset & 1 != 0;
        Some((
            offset,
            if is_packed { self.pack.next_back()? } else { Element::Bytes(self.long.next_back()?) },
        ))
    }
}
