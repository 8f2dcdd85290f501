//! INFO keysizes: how many keys of each type have a length in each power of two.
//!
//! The counts are exact. A key is counted as it enters and leaves, and moved when a change alters its length.

use super::Database;
use crate::table::Payload;
use crate::value::{Item, Value};

/// One for a length of 0, and one for each power of two.
const BINS: usize = 64;

/// The types that Redis reports, in its order and with its words. A last row takes all others.
const ROWS: [&str; 5] = ["strings_sizes", "lists_items", "sets_items", "zsets_items", "hashes_items"];

/// A value's row and length.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Size {
    row: usize,
    len: usize,
}

impl Size {
    #[inline(always)]
    pub fn of_string(len: usize) -> Self {
        Self { row: 0, len }
    }

    #[inline(always)]
    pub fn of_value(value: &Value) -> Self {
        match value {
            Value::String(string) => Self::of_string(string.stored().len()),
            Value::List(list) => Self { row: 1, len: list.len() },
            Value::Set(set) => Self { row: 2, len: set.len() },
            Value::SortedSet(set) => Self { row: 3, len: set.len() },
            Value::Hash(hash) => Self { row: 4, len: hash.len() },
            Value::Stream(_) | Value::Array(_) => Self { row: ROWS.len(), len: 0 },
        }
    }

    /// Keeps the match over types out of the way of short strings.
    #[inline(never)]
    fn of_object(value: &Value) -> Self {
        Self::of_value(value)
    }

    #[inline(always)]
    pub fn of_payload(payload: &Payload<Value>) -> Self {
        match payload {
            Payload::Inline(bytes) => Self::of_string(bytes.len()),
            Payload::Compressed(compressed) => Self::of_string(compressed.len()),
            Payload::Object(value) => Self::of_object(value),
        }
    }

    #[inline(always)]
    pub fn of(item: Item) -> Self {
        match item.payload() {
            Payload::Inline(bytes) => Self::of_string(bytes.len()),
            Payload::Compressed(compressed) => Self::of_string(compressed.len()),
            Payload::Object(value) => Self::of_object(value),
        }
    }

    #[inline(always)]
    fn bin(self) -> usize {
        (2 * self.len + 1).ilog2() as usize
    }
}

/// Made with a database's first key, since most databases never have one.
#[derive(Default)]
pub(super) struct SizeCounts(Option<Box<[[usize; BINS]; ROWS.len() + 1]>>);

impl SizeCounts {
    #[inline(always)]
    fn count_of(&mut self, size: Size) -> &mut usize {
        &mut self.0.get_or_insert_with(empty_table)[size.row][size.bin()]
    }

    #[inline(always)]
    pub fn add(&mut self, size: Size) {
        *self.count_of(size) += 1;
    }

    #[inline(always)]
    pub fn remove(&mut self, size: Size) {
        *self.count_of(size) -= 1;
    }

    #[inline(always)]
    pub fn change(&mut self, old: Size, new: Size) {
        if old != new {
            self.remove(old);
            self.add(new);
        }
    }

    fn rows(&self) -> impl Iterator<Item = (&'static str, Vec<(usize, usize)>)> {
        let bins = |counts: &[usize; BINS]| -> Vec<_> {
            (0..BINS).filter(|&bin| counts[bin] > 0).map(|bin| ((1usize << bin) / 2, counts[bin])).collect()
        };
        let rows = self.0.iter().flat_map(|table| table.iter()).map(bins);
        ROWS.into_iter().zip(rows).filter(|(_, bins)| !bins.is_empty())
    }
}

#[cold]
fn empty_table() -> Box<[[usize; BINS]; ROWS.len() + 1]> {
    Box::new([[0; BINS]; ROWS.len() + 1])
}

impl Database {
    /// For each type that has keys: its name in INFO, and the least length and the count of each bin in use.
    pub fn key_sizes(&self) -> impl Iterator<Item = (&'static str, Vec<(usize, usize)>)> {
        self.sizes.rows()
    }

    /// Counts all keys afresh, to check the running counts.
    pub fn has_exact_sizes(&self) -> bool {
        let mut counted = SizeCounts::default();
        for item in self.dict.iter() {
            counted.add(Size::of(item));
        }
        counted.rows().eq(self.sizes.rows())
    }
}
