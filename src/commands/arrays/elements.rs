//! Reading, writing and deleting an array's elements by index.

use std::ops::RangeInclusive;

use super::{SINCE, Walk, event, parse_index, reader, reply_position, writer};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::value::{Array, Element};

/// ARGETRANGE replies for holes too, so a short request could otherwise ask for any number of nulls.
const MAX_RANGE: u64 = 1_000_000;

fn parse_indexes<'a>(texts: impl Iterator<Item = &'a [u8]>) -> Outcome<Vec<u64>> {
    texts.map(parse_index).collect()
}

fn reply_element(array: Option<&Array>, index: u64, reply: &mut Reply) {
    match array.and_then(|array| array.get(index)) {
        Some(element) => element.reply(reply),
        None => reply.null(),
    }
}

fn arget(cx: &mut Context, args: &mut Args) -> Outcome {
    let array = cx.db.read::<Array>(args.bytes()?)?;
    reply_element(array, parse_index(args.bytes()?)?, &mut cx.reply);
    Ok(())
}

fn armget(cx: &mut Context, args: &mut Args) -> Outcome {
    let array = cx.db.read::<Array>(args.bytes()?)?;
    cx.reply.array(args.remaining());
    for index in args.rest().iter() {
        reply_element(array, parse_index(index)?, &mut cx.reply);
    }
    Ok(())
}

fn argetrange(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let walk = Walk::read(args)?;
    let array = cx.db.read::<Array>(key)?;
    if walk.len() > MAX_RANGE {
        return Err(CommandError::line(format!("ERR range exceeds maximum of {MAX_RANGE} items")));
    }
    cx.reply.array(walk.len() as usize);
    walk.reply(array, &mut cx.reply);
    Ok(())
}

/// Replies with the number of holes that were filled.
fn store<'a>(
    cx: &mut Context,
    key: &[u8],
    elements: impl Iterator<Item = (u64, &'a [u8])>,
    name: &'static str,
) -> Outcome {
    let mut array = cx.db.write_or_create::<Array>(key)?;
    let before = array.count();
    let mut written = 0;
    for (index, value) in elements {
        array.set(index, Element::new(value));
        written += 1;
    }
    array.changed_by(written, event(name));
    cx.reply.integer(array.count() - before);
    Ok(())
}

fn arset(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let first = parse_index(args.bytes()?)?;
    let end =
        first.checked_add(args.remaining() as u64).ok_or(CommandError::Message("array index overflow"))?;
    store(cx, key, (first..end).zip(args.rest().iter()), "arset")
}

fn pairs<'a>(args: &mut Args<'a>, command: &'static str) -> Outcome<Argv<'a>> {
    if args.remaining().is_multiple_of(2) { Ok(args.rest()) } else { Err(CommandError::Arity(command)) }
}

fn armset(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let pairs = pairs(args, "armset")?.pairs();
    let indexes = parse_indexes(pairs.clone().map(|(index, _)| index))?;
    store(cx, key, indexes.into_iter().zip(pairs.map(|(_, value)| value)), "armset")
}

fn delete(
    cx: &mut Context,
    key: &[u8],
    ranges: impl Iterator<Item = RangeInclusive<u64>>,
    name: &'static str,
) -> Outcome {
    let mut removed = 0;
    if let Some(mut array) = cx.db.write::<Array>(key)? {
        for indexes in ranges {
            removed += array.remove(indexes);
        }
        array.changed_by(removed, event(name));
    }
    cx.reply.integer(removed);
    Ok(())
}

fn ardel(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let indexes = parse_indexes(args.rest().iter())?;
    delete(cx, key, indexes.into_iter().map(|index| index..=index), "ardel")
}

fn ardelrange(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let ends = parse_indexes(pairs(args, "ardelrange")?.iter())?;
    delete(cx, key, ends.as_chunks().0.iter().map(|&[from, to]| Walk { from, to }.indexes()), "ardelrange")
}

fn arlen(cx: &mut Context, args: &mut Args) -> Outcome {
    reply_position(&mut cx.reply, cx.db.read::<Array>(args.bytes()?)?.map_or(0, Array::len));
    Ok(())
}

fn arcount(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.integer(cx.db.read::<Array>(args.bytes()?)?.map_or(0, Array::count));
    Ok(())
}

/// Redis's slices are our blocks. All of them are sparse in its sense, and they have one flat directory.
fn arinfo(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let is_full = args.flag("FULL");
    args.finish()?;
    let array = cx.db.read::<Array>(key)?.ok_or(CommandError::NoSuchKey)?;
    let reply = &mut cx.reply;
    reply.map(if is_full { 12 } else { 7 });
    reply.field("count").integer(array.count());
    reply_position(reply.field("len"), array.len());
    reply_position(
        reply.field("next-insert-index"),
        if array.cursor() > Array::MAX_INDEX { 0 } else { array.cursor() },
    );
    reply.field("slices").integer(array.blocks());
    reply.field("directory-size").integer(array.blocks());
    reply.field("super-dir-entries").integer(0);
    reply.field("slice-size").integer(Array::BLOCK_SPAN);
    if is_full {
        reply.field("dense-slices").integer(0);
        reply.field("sparse-slices").integer(array.blocks());
        reply.field("avg-dense-size").double(0.0);
        reply.field("avg-dense-fill").double(0.0);
        reply.field("avg-sparse-size").double(array.count() as f64 / array.blocks() as f64);
    }
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::ARRAY,
    commands: &[
        writer("arset", arset, -4, Access::MODIFY).flagged(flags!(DENYOOM | FAST)).doc(
            SINCE,
            "key index value [value ...]",
            "Sets elements from an index on.",
        ),
        writer("armset", armset, -4, Access::MODIFY).flagged(flags!(DENYOOM | FAST)).doc(
            SINCE,
            "key index value [index value ...]",
            "Sets elements at several indexes.",
        ),
        writer("ardel", ardel, -3, Access::TRIM).flagged(flags!(FAST)).doc(
            SINCE,
            "key index [index ...]",
            "Deletes elements, leaving holes.",
        ),
        writer("ardelrange", ardelrange, -4, Access::TRIM).doc(
            SINCE,
            "key start end [start end ...]",
            "Deletes the elements in ranges of indexes.",
        ),
        reader("arget", arget, 3).flagged(flags!(FAST | BATCHABLE)).doc(
            SINCE,
            "key index",
            "Reads an element.",
        ),
        reader("armget", armget, -3).flagged(flags!(FAST)).doc(
            SINCE,
            "key index [index ...]",
            "Reads several elements.",
        ),
        reader("argetrange", argetrange, 4).doc(
            SINCE,
            "key start end",
            "Reads a range of indexes, with a null for each hole.",
        ),
        reader("arlen", arlen, 2).flagged(flags!(FAST)).doc(
            SINCE,
            "key",
            "Gives the highest index in use, plus one.",
        ),
        reader("arcount", arcount, 2).flagged(flags!(FAST)).doc(SINCE, "key", "Counts an array's elements."),
        reader("arinfo", arinfo, -2).doc(SINCE, "key [FULL]", "Describes an array and how it is stored."),
    ],
};
