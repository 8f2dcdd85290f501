//! Reading a stream by id.

use super::{clamped_count, parse_end, parse_start, reply_each, reply_entry};
use crate::commands::prelude::*;
use crate::value::stream::Stream;

fn xlen(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.integer(cx.db.read::<Stream>(args.bytes()?)?.map_or(0, |stream| stream.log().len()));
    Ok(())
}

fn range(cx: &mut Context, args: &mut Args, is_reversed: bool) -> Outcome {
    let key = args.bytes()?;
    let from = args.bytes()?;
    let to = args.bytes()?;
    let (start, end) = if is_reversed { (to, from) } else { (from, to) };
    let first = parse_start(start)?;
    let last = parse_end(end)?;
    let mut count = usize::MAX;
    while args.flag("COUNT") {
        count = clamped_count(args)?;
    }
    args.finish()?;
    match cx.db.read::<Stream>(key)?.map(Stream::log) {
        None => cx.reply.array(0),
        Some(_) if count == 0 => cx.reply.null_array(),
        Some(log) if is_reversed => {
            _ = reply_each(&mut cx.reply, log.range_rev(first, last).take(count), reply_entry)
        }
        Some(log) => _ = reply_each(&mut cx.reply, log.range(first, last).take(count), reply_entry),
    }
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::STREAM,
    commands: &[
        Command::new("xlen", xlen, 2, flags!(READONLY | FAST)).key(1, Access::RO).doc(
            "5.0.0",
            "key",
            "Counts a stream's entries.",
        ),
        Command::new("xrange", |cx, args| range(cx, args, false), -4, flags!(READONLY))
            .key(1, Access::READ)
            .doc("5.0.0", "key start end [COUNT count]", "Gives the entries between two ids."),
        Command::new("xrevrange", |cx, args| range(cx, args, true), -4, flags!(READONLY))
            .key(1, Access::READ)
            .doc("5.0.0", "key end start [COUNT count]", "Gives the entries between two ids, newest first."),
    ],
};
