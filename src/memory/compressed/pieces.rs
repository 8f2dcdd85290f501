//! Compressed bytes of any length. Each piece is compressed alone, so work on them can go in steps, and a part can
//! be read without the rest.

use std::ops::Range;

use super::{CONTINUES, Compressed, PIECE_BYTES};
use crate::memory::{self, Borrowed, Buffer, Relocate, Share, Shared};

struct Piece(Buffer);

impl Piece {
    fn new(compressed: Compressed, index: usize) -> Self {
        let mut piece = Self(Buffer::from(compressed.stored()));
        piece.0[0] = piece.0[0] & !(CONTINUES as u8) | if index > 0 { CONTINUES as u8 } else { 0 };
        piece.view().retain();
        piece
    }

    fn view(&self) -> Compressed<'_> {
        Compressed(&self.0)
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        // SAFETY: `new` has retained it.
        unsafe { self.view().release() }
    }
}

/// Each but the last stands for `PIECE_BYTES`.
pub struct Pieces {
    pieces: memory::Vec<Piece>,
    /// Bytes of the pieces' blocks.
    blocks: usize,
}

impl Default for Pieces {
    fn default() -> Self {
        Self { pieces: memory::vec(), blocks: 0 }
    }
}

impl Pieces {
    /// With room for the pieces of `len` bytes.
    pub fn for_len(len: usize) -> Self {
        let mut empty = Self::default();
        empty.pieces.reserve_exact(len.div_ceil(PIECE_BYTES));
        empty
    }

    /// The length of the plain bytes.
    pub fn len(&self) -> usize {
        self.pieces.last().map_or(0, |last| (self.count() - 1) * PIECE_BYTES + last.view().len())
    }

    pub fn count(&self) -> usize {
        self.pieces.len()
    }

    /// Bytes of the pieces, without their table.
    pub fn block_bytes(&self) -> usize {
        self.blocks
    }

    pub fn allocated(&self) -> usize {
        self.blocks + memory::block_size(self.pieces.capacity() * size_of::<Piece>())
    }

    pub fn get(&self, index: usize) -> Option<Compressed<'_>> {
        self.pieces.get(index).map(Piece::view)
    }

    pub fn iter(&self) -> impl Iterator<Item = Compressed<'_>> {
        self.pieces.iter().map(Piece::view)
    }

    pub fn push(&mut self, compressed: Compressed) {
        assert!(self.len() == self.count() * PIECE_BYTES, "only the last piece may be short");
        let piece = Piece::new(compressed, self.count());
        self.blocks += piece.0.allocated();
        self.pieces.push(piece);
    }

    /// Puts in another form of the same bytes.
    pub fn replace(&mut self, index: usize, compressed: Compressed) {
        assert_eq!(self.pieces[index].view().len(), compressed.len());
        let piece = Piece::new(compressed, index);
        self.blocks = self.blocks + piece.0.allocated() - self.pieces[index].0.allocated();
        self.pieces[index] = piece;
    }

    /// Appends the plain bytes in `range`, which must exist.
    pub fn expand_into(&self, range: Range<usize>, out: &mut Vec<u8>) {
        let start = out.len();
        out.reserve(range.len());
        for index in range.start / PIECE_BYTES..range.end.div_ceil(PIECE_BYTES) {
            self.pieces[index].view().expand_into(out);
            if index == range.start / PIECE_BYTES {
                out.drain(start..start + range.start % PIECE_BYTES);
            }
        }
        out.truncate(start + range.len());
    }

    pub fn expand(&self) -> Vec<u8> {
        let mut plain = Vec::new();
        self.expand_into(0..self.len(), &mut plain);
        plain
    }

    /// Relocates a few of its blocks. Returns the next cursor; start at 0 and stop at 0.
    pub fn defragment(&mut self, cursor: usize) -> usize {
        const STEP: usize = 32;
        if cursor == 0 {
            self.pieces.relocate();
        }
        for piece in self.pieces.iter_mut().skip(cursor).take(STEP) {
            piece.0.relocate();
        }
        if cursor + STEP < self.count() { cursor + STEP } else { 0 }
    }
}

/// Expands a value a piece at a time, on any thread, whatever happens to its key meanwhile.
pub struct PiecesReader {
    pieces: Borrowed<Pieces>,
    next: usize,
}

impl PiecesReader {
    pub fn new(pieces: &Shared<Pieces>) -> Self {
        Self { pieces: Borrowed::new(pieces), next: 0 }
    }

    /// How many plain bytes are left.
    pub fn remaining(&self) -> usize {
        self.pieces.len().saturating_sub(self.next * PIECE_BYTES)
    }
}

impl Iterator for PiecesReader {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let plain = self.pieces.get(self.next)?.expand();
        self.next += 1;
        Some(plain)
    }
}

impl Clone for Pieces {
    fn clone(&self) -> Self {
        let mut copy = Self::for_len(self.len());
        for piece in self.iter() {
            copy.push(piece);
        }
        copy
    }
}

impl Share for Pieces {
    fn share(&self) -> Self {
        self.clone()
    }

    fn copied_bytes(&self) -> usize {
        self.allocated()
    }
}
