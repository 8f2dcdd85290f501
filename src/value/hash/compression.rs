//! Compressing the values of a big hash's fields.

use crate::table::{Dict, EntryPosition, Notes, Payload};
use crate::value::compression::{Compressor, Goal, MIN_COMPRESSED_LEN, expand_inline};
use crate::value::{LongString, Object};

/// A visit's cursor is the table's in its low half. Above that is the cursor of a long value, if one is under way,
/// and above that how many of the fields at the table's cursor are done.
fn split(cursor: u64) -> (u32, u64, usize) {
    (cursor as u32, cursor >> 32 & 0xf_ffff, (cursor >> 52) as usize)
}

fn join(scan: u32, within: u64, done: usize) -> u64 {
    u64::from(scan) | within << 32 | (done as u64) << 52
}

/// Has `visit` take one step on the next field that may need it, and returns the next cursor.
fn step(
    dict: &mut Dict<LongString>,
    cursor: u64,
    shortest: usize,
    visit: impl FnOnce(&mut Dict<LongString>, EntryPosition, u64) -> u64,
) -> u64 {
    let (scan, within, done) = split(cursor);
    let mut number = 0;
    let mut found = None;
    let next = dict.scan(scan, |field| {
        let is_short = matches!(field.payload(), Payload::Inline(bytes) if bytes.len() < shortest);
        if found.is_none() && number >= done && !is_short {
            found = dict.find(field.key()).map(|position| (number, position));
        }
        number += 1;
    });
    let Some((index, position)) = found else { return next.into() };
    match visit(dict, position, if index == done { within } else { 0 }) {
        0 if index + 1 == number => next.into(),
        0 => join(scan, 0, index + 1),
        within => join(scan, within, index),
    }
}

pub(super) fn compress(dict: &mut Dict<LongString>, cursor: u64, compressor: &mut Compressor) -> u64 {
    let shortest = if compressor.goal == Goal::Forced { 0 } else { MIN_COMPRESSED_LEN };
    step(dict, cursor, shortest, |dict, position, within| {
        let field = dict.at(position);
        if within == 0 && compressor.goal == Goal::Unused && field.notes().contains(Notes::USED) {
            field.set_notes(Notes::USED, false);
            compressor.has_skipped = true;
            return 0;
        }
        compressor.visit_inline(dict, position);
        dict.object_mut(position).map_or(0, |string| string.compress(within, compressor))
    })
}

pub(super) fn expand(dict: &mut Dict<LongString>, cursor: u64) -> u64 {
    step(dict, cursor, usize::MAX, |dict, position, _| expand_field(dict, position))
}

/// Takes a step towards making one field's value plain. Zero once it is.
pub(super) fn expand_field(dict: &mut Dict<LongString>, position: EntryPosition) -> u64 {
    expand_inline(dict, position);
    dict.object_mut(position).map_or(0, |string| string.expand(0))
}
