//! The latest part of the replication stream, in blocks that replicas' connections share.

use std::collections::VecDeque;

use bytes::Bytes;

const BLOCK_BYTES: usize = 16 << 10;

pub struct Backlog {
    /// How many bytes of the stream came before the first block.
    start: u64,
    /// All of them are full.
    blocks: VecDeque<Bytes>,
    open: Vec<u8>,
}

impl Backlog {
    pub fn new(start: u64) -> Self {
        Self { start, blocks: VecDeque::new(), open: Vec::with_capacity(BLOCK_BYTES) }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn len(&self) -> usize {
        self.blocks.len() * BLOCK_BYTES + self.open.len()
    }

    pub fn allocated(&self) -> usize {
        (self.blocks.len() + 1) * BLOCK_BYTES
    }

    #[inline]
    pub fn append(&mut self, mut bytes: &[u8]) {
        while let Some((last, rest)) = bytes.split_at_checked(BLOCK_BYTES - self.open.len()) {
            self.open.extend_from_slice(last);
            self.blocks.push_back(std::mem::replace(&mut self.open, Vec::with_capacity(BLOCK_BYTES)).into());
            bytes = rest;
        }
        self.open.extend_from_slice(bytes);
    }

    /// All that follows the stream's first `offset` bytes, which must not end before `start`.
    pub fn since(&self, offset: u64) -> Vec<Bytes> {
        let skipped = (offset - self.start) as usize;
        let first = skipped / BLOCK_BYTES;
        let mut within = skipped % BLOCK_BYTES;
        let mut pieces: Vec<_> =
            self.blocks.range(first..).map(|block| block.slice(std::mem::take(&mut within)..)).collect();
        if within < self.open.len() {
            pieces.push(Bytes::copy_from_slice(&self.open[within..]));
        }
        pieces
    }

    /// Drops the blocks that lie wholly within the stream's first `offset` bytes.
    pub fn drop_before(&mut self, offset: u64) {
        while self.start + BLOCK_BYTES as u64 <= offset && self.blocks.pop_front().is_some() {
            self.start += BLOCK_BYTES as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_offset_gives_the_rest_of_the_stream() {
        let stream: Vec<u8> = (0..4 * BLOCK_BYTES).map(|index| (index % 251) as u8).collect();
        for len in [3 * BLOCK_BYTES + 7, 4 * BLOCK_BYTES] {
            let mut backlog = Backlog::new(100);
            stream[..len].chunks(BLOCK_BYTES * 5 / 2).for_each(|piece| backlog.append(piece));
            backlog.drop_before(100 + BLOCK_BYTES as u64 * 3 / 2);
            assert_eq!((backlog.start(), backlog.len()), (100 + BLOCK_BYTES as u64, len - BLOCK_BYTES));
            for offset in [BLOCK_BYTES, BLOCK_BYTES + 1, 3 * BLOCK_BYTES, len - 1, len] {
                assert_eq!(backlog.since(100 + offset as u64).concat(), stream[offset..len]);
            }
        }
    }
}
