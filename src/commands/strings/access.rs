//! Reading strings, and changing parts of them.

use crate::commands::deadline::TtlOption;
use crate::commands::expire::{apply_deadline, remove_deadline};
use crate::commands::prelude::*;
use crate::value::StoredStr;

#[inline(always)]
fn get(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.db.reply_with_string(args.bytes()?, &mut cx.reply).map(drop)
}

fn mget(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.array(args.remaining());
    for key in args.rest().iter() {
        if cx.db.reply_with_string(key, &mut cx.reply).is_err() {
            cx.reply.null();
        }
    }
    Ok(())
}

fn getdel(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let mut guard = cx.db.edit(key);
    guard.reply_with_string(&mut cx.reply)?;
    if guard.delete() {
        guard.changed(Event::DEL);
        cx.effects.emit(&[b"DEL", key]);
    }
    Ok(())
}

fn getex(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let mut ttl = TtlOption::Unstated;
    while let Some(option) = args.keyword() {
        ttl.accept(&option, b"PERSIST", args)?;
    }
    if !cx.db.reply_with_string(key, &mut cx.reply)? {
        return Ok(());
    }
    if let Some(deadline) = ttl.deadline(cx, key, "getex")? {
        apply_deadline(cx, key, deadline, |_| true);
    } else if matches!(ttl, TtlOption::Word) && remove_deadline(cx, key) {
        cx.effects.emit(&[b"PERSIST", key]);
    }
    Ok(())
}

fn strlen(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.integer(cx.db.item(args.bytes()?).map(StoredStr::of).transpose()?.map_or(0, StoredStr::len));
    Ok(())
}

fn getrange(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let start = args.integer()?;
    let end = args.integer()?;
    let string = cx.db.string_in_parts(key)?.unwrap_or(StoredStr::EMPTY);
    // Unlike a list's range, an end before the string's start still takes in the first byte.
    let offset = |index: i64| if index < 0 { (index + string.len() as i64).max(0) } else { index } as usize;
    let is_reversed = start < 0 && end < 0 && start > end;
    cx.reply.bulk(string.part(if is_reversed { 0..0 } else { offset(start)..offset(end) + 1 }));
    Ok(())
}

/// Writes `patch` at `offset`, or at the end, and replies with the new length.
fn patch(cx: &mut Context, key: &[u8], offset: Option<usize>, patch: &[u8], event: &'static str) -> Outcome {
    let allowance = cx.allowance();
    let max_len = cx.max_string_len();
    let mut guard = cx.db.edit(key);
    let old_len = guard.string()?.map(|string| string.len());
    if patch.is_empty() && offset.is_some() {
        cx.reply.integer(old_len.unwrap_or(0));
        return Ok(());
    }
    let start = offset.or(old_len).unwrap_or(0);
    let end = start + patch.len();
    if end > max_len {
        return Err(CommandError::StringTooLong);
    }
    // The patch itself came with the request.
    allowance.lengthen(old_len.unwrap_or(0) + patch.len(), end)?;
    match (offset, old_len) {
        (None, None) => guard.set_string(patch, None),
        _ => guard.edit_string(end, Some(start..end))?[start..end].copy_from_slice(patch),
    }
    guard.changed(Event::new(EventClasses::STRING, event));
    cx.reply.integer(end.max(old_len.unwrap_or(0)));
    Ok(())
}

fn append(cx: &mut Context, args: &mut Args) -> Outcome {
    patch(cx, args.bytes()?, None, args.bytes()?, "append")
}

fn setrange(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let offset = args.integer()?;
    let offset = usize::try_from(offset).map_err(|_| CommandError::Message("offset is out of range"))?;
    patch(cx, key, Some(offset), args.bytes()?, "setrange")
}

pub const FAMILY: Family = Family {
    group: Group::STRING,
    commands: &[
        Command::new("get", get, 2, flags!(READONLY | FAST | BATCHABLE))
            .key(1, Access::READ)
            .inline_runs(|cx, commands, is_write| cx.run_batchable(commands, is_write, get))
            .doc("1.0.0", "key", "Reads a string."),
        Command::new("mget", mget, -2, flags!(READONLY | FAST | BATCHABLE))
            .key_range(1, -1, 1, Access::READ)
            .doc("1.0.0", "key [key ...]", "Reads several strings in one step."),
        Command::new("getdel", getdel, 2, flags!(WRITE | FAST))
            .key(1, Access::POP)
            .doc("6.2.0", "key", "Reads a string and deletes its key."),
        Command::new("getex", getex, -2, flags!(WRITE | FAST)).key(1, Access::READ_MODIFY).doc(
            "6.2.0",
            "key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST]",
            "Reads a string and changes its TTL.",
        ),
        Command::new("strlen", strlen, 2, flags!(READONLY | FAST))
            .key(1, Access::RO)
            .doc("2.2.0", "key", "Gives a string's length in bytes."),
        Command::new("getrange", getrange, 4, flags!(READONLY))
            .key(1, Access::READ)
            .doc("2.4.0", "key start end", "Reads part of a string."),
        Command::new("substr", getrange, 4, flags!(READONLY))
            .key(1, Access::READ)
            .doc("1.0.0", "key start end", "The old name of GETRANGE."),
        Command::new("append", append, 3, flags!(WRITE | DENYOOM | FAST))
            .key(1, Access::ADD)
            .doc("2.0.0", "key value", "Adds bytes to the end of a string."),
        Command::new("setrange", setrange, 4, flags!(WRITE | DENYOOM))
            .key(1, Access::MODIFY)
            .doc("2.2.0", "key offset value", "Overwrites part of a string, padding it with zeros if need be."),
    ],
};
