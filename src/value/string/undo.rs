//! What a snapshot keeps of a string that is changed in place: its length, and the pages that were overwritten.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::value::rdb::{Charge, Encoder, Freezer};

const PAGE_BYTES: usize = 512;
/// A page with its share of the map.
const PAGE_COST: usize = PAGE_BYTES + 48;
/// Each piece is compressed alone, so it is longer than a step of a collection. Copying it is as quick.
const PIECE_BYTES: usize = 128 * PAGE_BYTES;

/// The methods take the string as it is now. A change in place never shortens it.
pub struct StringUndo {
    len: usize,
    /// How much the snapshot has been given.
    saved: usize,
    /// By their offsets.
    pages: BTreeMap<usize, Box<[u8]>>,
    charge: Charge,
}

impl StringUndo {
    pub fn new(string: &[u8], freezer: &Freezer) -> Self {
        Self { len: string.len(), saved: 0, pages: BTreeMap::new(), charge: freezer.charge(0) }
    }

    /// The length that the string had.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Comes before the bytes in `range` change.
    pub fn keep(&mut self, string: &[u8], range: Range<usize>) {
        let range = range.start.max(self.saved)..range.end.min(self.len);
        if range.is_empty() {
            return;
        }
        for start in (range.start - range.start % PAGE_BYTES..range.end).step_by(PAGE_BYTES) {
            self.pages.entry(start).or_insert_with(|| {
                self.charge.add(PAGE_COST);
                string[start..self.len.min(start + PAGE_BYTES)].into()
            });
        }
    }

    /// The string as it was.
    pub fn restore(&mut self, string: &[u8]) -> Vec<u8> {
        let mut old = string[..self.len].to_vec();
        self.patch(&mut old);
        old
    }

    /// Appends the next piece of the string as it was. True once all is there.
    pub fn save_piece(&mut self, string: &[u8], out: &mut Encoder) -> bool {
        let end = self.len.min(self.saved + PIECE_BYTES);
        self.patch(out.string_piece(&string[self.saved..end], self.len - end));
        self.saved == self.len
    }

    /// Puts the old pages back into a copy of the next unsaved bytes.
    fn patch(&mut self, piece: &mut [u8]) {
        while let Some(page) = self.pages.first_entry().filter(|page| *page.key() < self.saved + piece.len())
        {
            let (start, bytes) = page.remove_entry();
            piece[start - self.saved..][..bytes.len()].copy_from_slice(&bytes);
            self.charge.subtract(PAGE_COST);
        }
        self.saved += piece.len();
    }
}
