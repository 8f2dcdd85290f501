//! Indexes into lists and sorted sets, which count from the end when negative.

use std::ops::Range;

/// The positions from `start` to `stop`, both included, that exist among `len`. `0..0` if there are none.
#[inline]
pub fn clamp(start: i64, stop: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let start = from_start(start, len).max(0);
    let end = from_start(stop, len).min(len - 1) + 1;
    if start < end { start as usize..end as usize } else { 0..0 }
}

/// The position that `index` names, if it exists among `len`.
#[inline]
pub fn position(index: i64, len: usize) -> Option<usize> {
    usize::try_from(from_start(index, len as i64)).ok().filter(|&position| position < len)
}

#[inline]
fn from_start(index: i64, len: i64) -> i64 {
    if index < 0 { index + len } else { index }
}
