//! A FIFO of keys from any database, in small blocks so that it never grows by much at once.

use std::collections::VecDeque;
use std::ops::Range;

use crate::memory::{self, Relocate};
use crate::table::KeyHash;

pub const CHUNK_LEN: usize = 128;

/// Stands for a database's keys. It is the database's index until SWAPDB moves them, and goes with them.
pub type Label = u32;

struct Chunk {
    hashes: memory::Box<[[u8; KeyHash::BYTES]; CHUNK_LEN]>,
    first_label: Label,
    /// Only a chunk with keys from several databases pays for these.
    labels: Option<memory::Box<[Label; CHUNK_LEN]>>,
}

#[derive(Default)]
pub struct Queue {
    chunks: VecDeque<Chunk>,
    popped: usize,
    pushed: usize,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.pushed - self.popped
    }

    pub fn get(&self, index: usize) -> Option<(Label, KeyHash)> {
        if index >= self.len() {
            return None;
        }
        let at = self.popped % CHUNK_LEN + index;
        let chunk = &self.chunks[at / CHUNK_LEN];
        let label = chunk.labels.as_ref().map_or(chunk.first_label, |labels| labels[at % CHUNK_LEN]);
        Some((label, KeyHash::from_bytes(chunk.hashes[at % CHUNK_LEN])))
    }

    /// Returns the ticket's number.
    pub fn push(&mut self, label: Label, hash: KeyHash) -> usize {
        let at = self.pushed % CHUNK_LEN;
        if at == 0 {
            let hashes = memory::boxed([[0; KeyHash::BYTES]; CHUNK_LEN]);
            self.chunks.push_back(Chunk { hashes, first_label: label, labels: None });
        }
        let Chunk { hashes, first_label, labels } = self.chunks.back_mut().expect("a chunk has room");
        hashes[at] = hash.to_bytes();
        if label != *first_label {
            labels.get_or_insert_with(|| memory::boxed([*first_label; CHUNK_LEN]))[at] = label;
        }
        self.pushed += 1;
        self.pushed - 1
    }

    /// The first ticket, with its number.
    pub fn pop(&mut self) -> Option<(Label, KeyHash, usize)> {
        let (label, hash) = self.get(0)?;
        self.popped += 1;
        if self.popped.is_multiple_of(CHUNK_LEN) {
            self.chunks.pop_front();
            if self.chunks.len() < self.chunks.capacity() / 4 {
                self.chunks.shrink_to(2 * self.chunks.len());
            }
        }
        Some((label, hash, self.popped - 1))
    }

    /// Relocates these chunks. Returns how many there are in all.
    pub fn relocate(&mut self, chunks: Range<usize>) -> usize {
        for chunk in self.chunks.iter_mut().skip(chunks.start).take(chunks.len()) {
            chunk.hashes.relocate();
            if let Some(labels) = &mut chunk.labels {
                labels.relocate();
            }
        }
        self.chunks.len()
    }
}
