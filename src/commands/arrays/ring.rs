//! The commands that go by an array's insert cursor, and so use it as a log or a ring buffer.

use super::{SINCE, Walk, event, parse_position, reader, reply_position, writer};
use crate::commands::prelude::*;
use crate::value::{Array, Element};

fn arinsert(cx: &mut Context, args: &mut Args) -> Outcome {
    let mut array = cx.db.write_or_create::<Array>(args.bytes()?)?;
    let values = args.rest();
    let first = array.cursor();
    let end = first.checked_add(values.len() as u64).ok_or(CommandError::Message("insert index overflow"))?;
    for (index, value) in (first..end).zip(values.iter()) {
        array.set(index, Element::new(value));
    }
    array.seek(end);
    array.changed_by(values.len(), event("arinsert"));
    reply_position(&mut cx.reply, end - 1);
    Ok(())
}

/// The index of the last insert, or the highest if there has been none.
fn newest(array: &Array) -> u64 {
    array.cursor().checked_sub(1).unwrap_or(array.len() - 1)
}

/// The way back from `newest` over `count` indexes, going on at the array's end after index 0.
fn back_from(array: &Array, newest: u64, count: u64) -> Vec<Walk> {
    let mut walks = vec![Walk { from: newest, to: newest.saturating_sub(count - 1) }];
    if count - 1 > newest {
        walks.push(Walk { from: array.len() - 1, to: array.len() - (count - 1 - newest) });
    }
    walks
}

/// The newest elements that fit a ring of `size`, back to the first hole, renumbered from 0 in order of age.
fn unwound(array: &Array, size: u64) -> Array {
    let mut newest_first = Vec::new();
    for walk in back_from(array, newest(array) % array.len(), size.min(array.len())) {
        let before = newest_first.len();
        let steps = walk.elements(Some(array)).zip(0..);
        let unbroken = steps.take_while(|((index, _), step)| *index == walk.from - step);
        newest_first.extend(unbroken.map(|((_, element), _)| element));
        if ((newest_first.len() - before) as u64) < walk.len() {
            break;
        }
    }
    let mut ring = Array::default();
    for (index, element) in (0..).zip(newest_first.into_iter().rev()) {
        ring.set(index, element);
    }
    ring.seek(ring.count() as u64);
    ring
}

fn arring(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let size = match args.integer_or(i64::MIN..=i64::MAX, "invalid size")? {
        ..=0 => return Err(CommandError::Message("size must be positive")),
        size => size as u64,
    };
    let mut array = cx.db.write_or_create::<Array>(key)?;
    // A ring does not record its size, so its length stands for the size that it had.
    let len = array.len();
    let has_wrapped = (1..len).contains(&array.cursor());
    if size < len || (size > len && has_wrapped) {
        *array = unwound(&array, size);
    }
    let values = args.rest();
    for value in values.iter() {
        let index = array.cursor() % size;
        array.set(index, Element::new(value));
        array.seek(index + 1);
    }
    array.changed_by(values.len(), event("arring"));
    reply_position(&mut cx.reply, array.cursor() - 1);
    Ok(())
}

fn arnext(cx: &mut Context, args: &mut Args) -> Outcome {
    match cx.db.read::<Array>(args.bytes()?)?.map_or(0, Array::cursor) {
        cursor @ ..=Array::MAX_INDEX => reply_position(&mut cx.reply, cursor),
        _ => cx.reply.null(),
    }
    Ok(())
}

fn arseek(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let cursor = parse_position(args.bytes()?)?;
    let array = cx.db.write::<Array>(key)?;
    cx.reply.flag(array.is_some());
    if let Some(mut array) = array {
        array.seek(cursor);
        array.changed(event("arseek"));
    }
    Ok(())
}

fn arlastitems(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let count = args.integer_or(i64::MIN..=i64::MAX, "invalid COUNT")?;
    if count <= 0 {
        cx.reply.array(0);
        return Ok(());
    }
    if args.remaining() > 1 {
        return Err(CommandError::Arity("arlastitems"));
    }
    let is_newest_first = args.flag("REV");
    args.finish()?;
    let Some(array) = cx.db.read::<Array>(key)? else {
        cx.reply.array(0);
        return Ok(());
    };
    let count = array.count().min(count as usize);
    let mut walks = back_from(array, newest(array), count as u64);
    if !is_newest_first {
        walks = walks.into_iter().rev().map(Walk::reversed).collect();
    }
    cx.reply.array(count);
    for walk in walks {
        walk.reply(Some(array), &mut cx.reply);
    }
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::ARRAY,
    commands: &[
        writer("arinsert", arinsert, -3, Access::MODIFY).flagged(flags!(DENYOOM | FAST)).doc(
            SINCE,
            "key value [value ...]",
            "Sets elements at the insert cursor, and moves it on.",
        ),
        writer("arring", arring, -4, Access::MODIFY).flagged(flags!(DENYOOM)).doc(
            SINCE,
            "key size value [value ...]",
            "Inserts into a ring buffer, overwriting its oldest elements.",
        ),
        writer("arseek", arseek, 3, Access::MODIFY).flagged(flags!(FAST)).doc(
            SINCE,
            "key index",
            "Moves the insert cursor.",
        ),
        reader("arnext", arnext, 2).flagged(flags!(FAST)).doc(
            SINCE,
            "key",
            "Gives the index of the next insert.",
        ),
        reader("arlastitems", arlastitems, -3).doc(
            SINCE,
            "key count [REV]",
            "Reads the elements before the insert cursor.",
        ),
    ],
};
