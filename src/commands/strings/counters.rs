//! Strings as numbers.

use crate::commands::prelude::*;
use crate::resp::LongDouble;

fn add(cx: &mut Context, key: &[u8], increment: i64) -> Outcome {
    let mut guard = cx.db.edit(key);
    let old = guard
        .string()?
        .map_or(Some(0), |text| number::parse_integer(&text))
        .ok_or(CommandError::NotAnInteger)?;
    let new = old.checked_add(increment).ok_or(CommandError::Overflow)?;
    let mut digits = itoa::Buffer::new();
    let new = digits.format(new);
    guard.set_string(new.as_bytes(), guard.deadline());
    guard.changed(Event::new(EventClasses::STRING, "incrby"));
    cx.reply.integer_text(new);
    Ok(())
}

fn decrby(cx: &mut Context, args: &mut Args) -> Outcome {
    add(
        cx,
        args.bytes()?,
        args.integer()?.checked_neg().ok_or(CommandError::Message("decrement would overflow"))?,
    )
}

fn incrbyfloat(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let mut guard = cx.db.edit(key);
    let old = guard.string()?.map_or(Some(LongDouble::ZERO), |text| LongDouble::parse(&text));
    let (old, increment) = old.zip(LongDouble::parse(args.bytes()?)).ok_or(CommandError::NotAFloat)?;
    let new = old.checked_add(increment).ok_or(CommandError::NotFinite)?.to_text();
    guard.set_string(new.as_bytes(), guard.deadline());
    guard.changed(Event::new(EventClasses::STRING, "incrbyfloat"));
    // Another machine might round differently.
    cx.effects.emit(&[b"SET", key, new.as_bytes(), b"KEEPTTL"]);
    cx.reply.bulk(new);
    Ok(())
}

const fn counter(name: &'static str, run: Handler, arity: i32) -> Command {
    Command::new(name, run, arity, flags!(WRITE | DENYOOM | FAST | BATCHABLE)).key(1, Access::READ_MODIFY)
}

pub const FAMILY: Family = Family {
    group: Group::STRING,
    commands: &[
        counter("incr", |cx, args| add(cx, args.bytes()?, 1), 2).doc(
            "1.0.0",
            "key",
            "Adds one to an integer.",
        ),
        counter("decr", |cx, args| add(cx, args.bytes()?, -1), 2).doc(
            "1.0.0",
            "key",
            "Takes one from an integer.",
        ),
        counter("incrby", |cx, args| add(cx, args.bytes()?, args.integer()?), 3).doc(
            "1.0.0",
            "key increment",
            "Adds to an integer.",
        ),
        counter("decrby", decrby, 3).doc("1.0.0", "key decrement", "Subtracts from an integer."),
        counter("incrbyfloat", incrbyfloat, 3).doc("2.6.0", "key increment", "Adds to a decimal number."),
    ],
};
