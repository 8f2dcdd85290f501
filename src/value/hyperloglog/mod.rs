//! HyperLogLog sketches, which are strings in Redis's format, so that they can be copied between servers.
//!
//! ```text
//! "HYLL", encoding u8, 3 unused bytes, cached count u64 (its top bit set if stale), registers
//! ```
//! A client can write any bytes to such a string, so nothing here trusts them.

mod dense;
mod estimate;
mod sparse;

pub use estimate::{count_of, observe};
pub use sparse::Run;

use crate::resp::{CommandError, Outcome};

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = MAGIC.len();
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const COUNT_AT: usize = 8;
const HEADER_BYTES: usize = 16;
const STALE: u8 = 0x80;

pub type Registers = [u8; REGISTERS];

/// A register's index, and a value that it should at least have.
pub type Observation = (usize, u8);

fn corrupt() -> CommandError {
    CommandError::line("INVALIDOBJ Corrupted HLL object detected")
}

/// A string with a valid header.
#[derive(Clone, Copy)]
pub struct Sketch<'a>(&'a [u8]);

impl<'a> Sketch<'a> {
    pub const EMPTY: Self = Self(b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0\x7f\xff");

    pub fn new(bytes: &'a [u8]) -> Outcome<Self> {
        match bytes.strip_prefix(MAGIC) {
            Some([DENSE, ..]) if bytes.len() == HEADER_BYTES + dense::BYTES => Ok(Self(bytes)),
            Some([SPARSE, ..]) if bytes.len() >= HEADER_BYTES => Ok(Self(bytes)),
            _ => Err(CommandError::line("WRONGTYPE Key is not a valid HyperLogLog string value.")),
        }
    }

    pub fn is_dense(self) -> bool {
        self.0[ENCODING_AT] == DENSE
    }

    fn body(self) -> &'a [u8] {
        &self.0[HEADER_BYTES..]
    }

    pub fn cached_count(self) -> Option<i64> {
        self.0[COUNT_AT..].first_chunk().map(|count| i64::from_le_bytes(*count)).filter(|&count| count >= 0)
    }

    /// The runs of a sparse sketch.
    pub fn runs(self) -> impl Iterator<Item = Run> {
        sparse::runs(self.body())
    }

    /// Raises each of `registers` to this sketch's.
    pub fn merge_into(self, registers: &mut Registers) -> Outcome {
        if self.is_dense() {
            dense::merge_into(self.body(), registers);
            return Ok(());
        }
        sparse::merge_into(self.body(), registers).ok_or_else(corrupt)
    }

    pub fn registers(self) -> Outcome<Registers> {
        let mut registers = [0; REGISTERS];
        self.merge_into(&mut registers).map(|()| registers)
    }
}

pub fn cache_count(sketch: &mut [u8], count: i64) {
    sketch[COUNT_AT..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
}

pub fn mark_stale(sketch: &mut [u8]) {
    sketch[HEADER_BYTES - 1] |= STALE;
}

/// The bytes of a sketch that `cache_count` and `mark_stale` change.
pub const HEADER: std::ops::Range<usize> = 0..HEADER_BYTES;

/// The bytes of a dense sketch, besides its header, that an observation may change.
pub fn dense_bytes((index, _): Observation) -> std::ops::Range<usize> {
    let start = HEADER_BYTES + index / 4 * 3;
    start..start + 3
}

/// Applies an observation to a dense sketch where it lies. True if that changed it.
pub fn raise_dense(sketch: &mut [u8], (index, value): Observation) -> bool {
    let registers = &mut sketch[HEADER_BYTES..];
    let is_higher = value > dense::get(registers, index);
    if is_higher {
        dense::set(registers, index, value);
        mark_stale(sketch);
    }
    is_higher
}

/// A copy of a sketch, for changes that may alter its length or fail halfway.
pub struct Draft {
    bytes: Vec<u8>,
    cursor: sparse::Cursor,
    max_sparse_bytes: usize,
}

impl Draft {
    pub fn new(sketch: Sketch, max_sparse_bytes: usize) -> Self {
        Self { bytes: sketch.0.to_vec(), cursor: sparse::Cursor::START, max_sparse_bytes }
    }

    pub fn sketch(&self) -> Sketch<'_> {
        Sketch(&self.bytes)
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// True if that changed it.
    pub fn raise(&mut self, observation: Observation) -> Outcome<bool> {
        if !self.sketch().is_dense() {
            match sparse::raise(&mut self.bytes, &mut self.cursor, observation, self.max_sparse_bytes) {
                sparse::Raised::No => return Ok(false),
                sparse::Raised::Yes => {
                    mark_stale(&mut self.bytes);
                    return Ok(true);
                }
                sparse::Raised::Corrupt => return Err(corrupt()),
                sparse::Raised::NeedsDense => self.make_dense()?,
            }
        }
        Ok(raise_dense(&mut self.bytes, observation))
    }

    pub fn make_dense(&mut self) -> Outcome {
        let registers = self.sketch().registers()?;
        self.bytes.truncate(HEADER_BYTES);
        self.bytes.resize(HEADER_BYTES + dense::BYTES, 0);
        self.bytes[ENCODING_AT] = DENSE;
        let body = &mut self.bytes[HEADER_BYTES..];
        registers.into_iter().enumerate().for_each(|(index, value)| dense::set(body, index, value));
        Ok(())
    }
}
