//! Reading and writing a hash's fields.

use std::iter::once;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::ttl::emit_deadline;
use super::{HDEL, HSET, reply_value};
use crate::commands::prelude::*;
use crate::commands::random_pick::RandomPick;
use crate::commands::scan::Scan;
use crate::resp::{LongDouble, Reply};
use crate::value::Field;

/// Returns how many of the fields are new.
#[inline]
fn set_pairs(cx: &mut Context, args: &mut Args, command: &'static str) -> Outcome<usize> {
    let key = args.bytes()?;
    let rest = args.rest();
    if !rest.len().is_multiple_of(2) {
        return Err(CommandError::Arity(command));
    }
    let mut writer = cx.db.write_or_create_fields(key, rest.pairs().map(|(name, _)| name))?;
    let hash = &mut *writer;
    let added = rest.pairs().filter(|(name, value)| hash.set(name, value, None, &cx.settings)).count();
    writer.changed_members(rest.pairs().map(|(name, _)| name), HSET);
    Ok(added)
}

fn hset(cx: &mut Context, args: &mut Args) -> Outcome {
    set_pairs(cx, args, "hset").map(|added| cx.reply.integer(added))
}

fn hmset(cx: &mut Context, args: &mut Args) -> Outcome {
    set_pairs(cx, args, "hmset").map(|_| cx.reply.ok())
}

fn hsetnx(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let value = args.bytes()?;
    let mut hash = cx.db.write_or_create_fields(key, [name])?;
    let is_new = hash.get(name).is_none();
    if is_new {
        hash.set(name, value, None, &cx.settings);
        hash.changed_members(once(name), HSET);
    }
    cx.reply.flag(is_new);
    Ok(())
}

fn hincrby(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let increment = args.integer()?;
    let mut hash = cx.db.write_or_create_fields(key, [name])?;
    let field = hash.get(name);
    let old = field.map_or(Some(0), |field| number::parse_integer(&field.value.text()));
    let old = old.ok_or(CommandError::Message("hash value is not an integer"))?;
    let new = old.checked_add(increment).ok_or(CommandError::Overflow)?;
    let deadline = field.and_then(|field| field.deadline);
    hash.set(name, &number::format_integer(new), deadline, &cx.settings);
    hash.changed_members(once(name), Event::new(EventClasses::HASH, "hincrby"));
    cx.reply.integer(new);
    Ok(())
}

fn hincrbyfloat(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let increment = LongDouble::parse(args.bytes()?).ok_or(CommandError::NotAFloat)?;
    if !increment.is_finite() {
        return Err(CommandError::Message("value is NaN or Infinity"));
    }
    let mut hash = cx.db.write_or_create_fields(key, [name])?;
    let field = hash.get(name);
    let old = field.map_or(Some(LongDouble::ZERO), |field| LongDouble::parse(&field.value.text()));
    let old = old.ok_or(CommandError::Message("hash value is not a float"))?;
    let new = old.checked_add(increment).ok_or(CommandError::NotFinite)?.to_text();
    let deadline = field.and_then(|field| field.deadline);
    hash.set(name, new.as_bytes(), deadline, &cx.settings);
    hash.changed_members(once(name), Event::new(EventClasses::HASH, "hincrbyfloat"));
    drop(hash);
    // Another machine might round differently.
    cx.effects.emit(&[b"HSET", key, name, new.as_bytes()]);
    deadline.inspect(|&deadline| emit_deadline(cx, key, deadline, &[name]));
    cx.reply.bulk(new);
    Ok(())
}

fn hdel(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let names = args.rest();
    let wants_subkeys = cx.db.journal.wants_subkeys(HDEL);
    let mut removed = 0;
    if let Some(mut hash) = cx.db.write_fields(key, names.iter())? {
        let mut subkeys = Vec::new();
        for name in names.iter().filter(|name| hash.remove(name)) {
            removed += 1;
            if wants_subkeys {
                subkeys.push(name);
            }
        }
        hash.changed_by(removed, HDEL);
        hash.key().notify_subkeys(HDEL, subkeys.into_iter());
    }
    cx.reply.integer(removed);
    Ok(())
}

/// Replies with `answer` about the one field that the command names.
#[inline]
fn with_field(cx: &mut Context, args: &mut Args, answer: impl FnOnce(Option<Field>, &mut Reply)) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let field = cx.db.fields(key)?.and_then(|hash| hash.get(name));
    answer(field, &mut cx.reply);
    if field.is_some_and(|field| field.value.is_compressed()) {
        cx.db.note_compressed_field(key, name);
    }
    Ok(())
}

fn hexists(cx: &mut Context, args: &mut Args) -> Outcome {
    with_field(cx, args, |field, reply| reply.flag(field.is_some()))
}

fn hstrlen(cx: &mut Context, args: &mut Args) -> Outcome {
    with_field(cx, args, |field, reply| reply.integer(field.map_or(0, |field| field.value.len())))
}

fn hmget(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let hash = cx.db.fields(key)?;
    cx.reply.array(args.remaining());
    let mut compressed = Vec::new();
    for name in args.rest().iter() {
        let field = hash.and_then(|hash| hash.get(name));
        reply_value(field, &mut cx.reply);
        if field.is_some_and(|field| field.value.is_compressed()) {
            compressed.push(name);
        }
    }
    for name in compressed {
        cx.db.note_compressed_field(key, name);
    }
    Ok(())
}

fn hlen(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.integer(cx.db.fields(args.bytes()?)?.map_or(0, |hash| hash.len()));
    Ok(())
}

fn list_fields(
    cx: &mut Context,
    args: &mut Args,
    header: fn(&mut Reply, usize),
    write: impl Fn(Field, &mut Reply),
) -> Outcome {
    let hash = cx.db.fields(args.bytes()?)?;
    header(&mut cx.reply, hash.map_or(0, |hash| hash.len()));
    hash.into_iter().flat_map(|hash| hash.iter()).for_each(|field| write(field, &mut cx.reply));
    Ok(())
}

fn hkeys(cx: &mut Context, args: &mut Args) -> Outcome {
    list_fields(cx, args, Reply::array, |field, reply| field.name.reply(reply))
}

fn hvals(cx: &mut Context, args: &mut Args) -> Outcome {
    list_fields(cx, args, Reply::array, |field, reply| field.value.reply(reply))
}

fn hgetall(cx: &mut Context, args: &mut Args) -> Outcome {
    list_fields(cx, args, Reply::map, |field, reply| {
        field.name.reply(reply);
        field.value.reply(reply);
    })
}

fn hscan(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let mut scan = Scan::from_cursor(args.bytes()?)?;
    let mut with_values = true;
    let Some(hash) = cx.db.fields(key)? else {
        Scan::begin_reply(&mut cx.reply, 0, 0);
        return Ok(());
    };
    scan.read_options(args, |option, _| {
        with_values = false;
        if option == b"NOVALUES" { Ok(()) } else { Err(CommandError::Syntax) }
    })?;
    let (cursor, found): (_, Vec<_>) = match hash.table().map(|table| scan.step(table)) {
        Some((cursor, found)) => {
            (cursor, found.into_iter().map(Field::from).filter(|field| hash.shows(field)).collect())
        }
        None => (0, hash.iter().filter(|field| scan.matches(&field.name.text())).collect()),
    };
    Scan::begin_reply(&mut cx.reply, cursor, found.len() * (1 + usize::from(with_values)));
    for field in found {
        field.name.reply(&mut cx.reply);
        if with_values {
            field.value.reply(&mut cx.reply);
        }
    }
    Ok(())
}

fn hrandfield(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    if args.remaining() == 0 {
        return random_name(cx, key);
    }
    let pick = RandomPick::parse(cx, args, Some("WITHVALUES"))?;
    let Some(hash) = cx.db.fields(key)? else {
        cx.reply.array(0);
        return Ok(());
    };
    let len = hash.len();
    let pair = Field::into_pair;
    let draw = |rng: &mut SmallRng| hash.draw(rng, len).map(pair);
    pick.reply(&mut cx.reply, len, hash.iter().map(pair), draw, |reply, value| value.reply(reply))
}

fn random_name(cx: &mut Context, key: &[u8]) -> Outcome {
    let mut rng = SmallRng::from_rng(&mut cx.db.rng);
    let field = cx.db.fields(key)?.and_then(|hash| {
        let len = hash.len();
        hash.draw(&mut rng, len).or_else(|| hash.iter().nth(rng.random_range(0..len)))
    });
    cx.reply.optional_bulk(field.map(|field| field.name.text()));
    Ok(())
}

const fn writer(name: &'static str, run: Handler, arity: i32, access: Access) -> Command {
    Command::new(name, run, arity, flags!(WRITE | DENYOOM | FAST | BATCHABLE)).key(1, access).member(2)
}

const fn reader(name: &'static str, run: Handler, arity: i32, access: Access) -> Command {
    Command::new(name, run, arity, flags!(READONLY | FAST | BATCHABLE)).key(1, access).member(2)
}

const fn lister(name: &'static str, run: Handler, arity: i32) -> Command {
    Command::new(name, run, arity, flags!(READONLY)).key(1, Access::READ).member(1)
}

pub const FAMILY: Family = Family {
    group: Group::HASH,
    commands: &[
        writer("hset", hset, -4, Access::MODIFY).doc(
            "2.0.0",
            "key field value [field value ...]",
            "Sets fields, and takes their TTLs away.",
        ),
        writer("hmset", hmset, -4, Access::MODIFY).doc(
            "2.0.0",
            "key field value [field value ...]",
            "The old form of HSET.",
        ),
        writer("hsetnx", hsetnx, 4, Access::ADD).doc(
            "2.0.0",
            "key field value",
            "Sets a field unless it exists.",
        ),
        writer("hincrby", hincrby, 4, Access::READ_MODIFY).doc(
            "2.0.0",
            "key field increment",
            "Adds to the integer in a field.",
        ),
        writer("hincrbyfloat", hincrbyfloat, 4, Access::READ_MODIFY).doc(
            "2.6.0",
            "key field increment",
            "Adds to the decimal number in a field.",
        ),
        Command::new("hdel", hdel, -3, flags!(WRITE | FAST | BATCHABLE)).key(1, Access::TRIM).member(2).doc(
            "2.0.0",
            "key field [field ...]",
            "Deletes fields.",
        ),
        reader("hget", |cx, args| with_field(cx, args, reply_value), 3, Access::READ).doc(
            "2.0.0",
            "key field",
            "Reads a field.",
        ),
        reader("hmget", hmget, -3, Access::READ).doc(
            "2.0.0",
            "key field [field ...]",
            "Reads several fields.",
        ),
        reader("hexists", hexists, 3, Access::RO).doc("2.0.0", "key field", "Tells whether a field exists."),
        reader("hstrlen", hstrlen, 3, Access::RO).doc(
            "3.2.0",
            "key field",
            "Gives the length of a field's value in bytes.",
        ),
        reader("hlen", hlen, 2, Access::RO).doc("2.0.0", "key", "Counts a hash's fields."),
        lister("hkeys", hkeys, 2).doc("2.0.0", "key", "Lists a hash's field names."),
        lister("hvals", hvals, 2).doc("2.0.0", "key", "Lists a hash's values."),
        lister("hgetall", hgetall, 2).doc("2.0.0", "key", "Reads a whole hash."),
        lister("hrandfield", hrandfield, -2).doc(
            "6.2.0",
            "key [count [WITHVALUES]]",
            "Picks fields at random.",
        ),
        lister("hscan", hscan, -3).doc(
            "2.8.0",
            "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
            "Walks a hash's fields a few at a time.",
        ),
    ],
};
