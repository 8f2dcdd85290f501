//! LZF. The crates for it set up a large table for every string and search incompressible data to its end,
//! which for short values costs more than the rest of a snapshot.
//!
//! ```text
//! 000nnnnn                      n + 1 literal bytes follow
//! nnnddddd dddddddd             repeat n + 2 bytes from d + 1 back
//! 111ddddd nnnnnnnn dddddddd    repeat n + 9 bytes
//! ```

use super::format::take;

pub const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MIN_MATCH: usize = 3;
const LONG_MATCH: usize = 9;
const MAX_MATCH: usize = LONG_MATCH + 255;
/// The longest match takes three bytes.
pub const MAX_EXPANSION: usize = MAX_MATCH.div_ceil(3);
const TABLE_BITS: u32 = 13;
/// The search takes longer strides after each so many misses in a row.
const MISSES_PER_STRIDE: usize = 16;
/// Compressing must save this much to pay for the longer header.
const MIN_SAVING: usize = 4;

#[derive(Default)]
pub struct Compressor {
    /// Where three bytes with each hash were last seen. Never cleared, since every hit is checked.
    seen: Vec<u32>,
    output: Vec<u8>,
}

impl Compressor {
    /// None if it is not worth it.
    pub fn compress(&mut self, input: &[u8]) -> Option<&[u8]> {
        u32::try_from(input.len()).ok()?;
        self.seen.resize(1 << TABLE_BITS, 0);
        self.output.clear();
        let mut position = 0;
        let mut written = 0;
        let mut misses = 0;
        while let Some(&word) = input.get(position..).and_then(<[u8]>::first_chunk::<4>) {
            let hash = (u32::from_le_bytes(word) << 8).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let earlier = std::mem::replace(&mut self.seen[hash as usize], position as u32) as usize;
            let distance = position.wrapping_sub(earlier);
            if (1..=MAX_DISTANCE).contains(&distance) && input[earlier..][..MIN_MATCH] == word[..MIN_MATCH] {
                let pairs = input[position..].iter().zip(&input[earlier..]);
                let len = pairs.take(MAX_MATCH).take_while(|(new, old)| new == old).count();
                quote(&input[written..position], &mut self.output);
                self.repeat(distance, len);
                position += len;
                written = position;
                misses = 0;
            } else {
                position += 1 + misses / MISSES_PER_STRIDE;
                misses += 1;
            }
        }
        let rest = &input[written..];
        let size = self.output.len() + quoted_len(rest.len());
        (size + MIN_SAVING <= input.len()).then(|| {
            quote(rest, &mut self.output);
            &self.output[..]
        })
    }

    fn repeat(&mut self, distance: usize, len: usize) {
        let [high, low] = (distance as u16 - 1).to_be_bytes();
        match len.checked_sub(LONG_MATCH) {
            None => self.output.extend_from_slice(&[(len as u8 - 2) << 5 | high, low]),
            Some(extra) => self.output.extend_from_slice(&[0xe0 | high, extra as u8, low]),
        }
    }
}

/// Appends `bytes` as literals.
#[inline]
pub fn quote(bytes: &[u8], output: &mut Vec<u8>) {
    for run in bytes.chunks(MAX_LITERALS) {
        output.push(run.len() as u8 - 1);
        output.extend_from_slice(run);
    }
}

/// How much `quote` appends for `len` bytes.
pub fn quoted_len(len: usize) -> usize {
    len + len.div_ceil(MAX_LITERALS)
}

/// Appends what `input` stands for, as it is produced. None unless that is exactly `len` bytes.
pub fn decompress(mut input: &[u8], len: usize, output: &mut Vec<u8>) -> Option<()> {
    let start = output.len();
    let byte = |input: &mut &[u8]| input.split_off_first().map(|&byte| usize::from(byte));
    while let Some(control) = byte(&mut input) {
        if control < MAX_LITERALS {
            output.extend_from_slice(take(&mut input, control + 1)?);
        } else {
            let mut left = (control >> 5) + 2;
            if left == LONG_MATCH {
                left += byte(&mut input)?;
            }
            let distance = ((control & 0x1f) << 8 | byte(&mut input)?) + 1;
            let from = start + (output.len() - start).checked_sub(distance)?;
            while left > 0 {
                let count = left.min(output.len() - from);
                output.extend_from_within(from..from + count);
                left -= count;
            }
        }
        if output.len() - start > len {
            return None;
        }
    }
    (output.len() - start == len).then_some(())
}
