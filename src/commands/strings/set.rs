//! SET and the other commands that replace whole strings.

use super::condition::Condition;
use crate::commands::deadline::{TimeForm, TtlOption};
use crate::commands::prelude::*;
use crate::keyspace::KeyGuard;
use crate::resp::Keyword;
use crate::value::Type;

const SET: Event = Event::new(EventClasses::STRING, "set");

/// What happens to the key's deadline.
#[derive(Clone, Copy)]
pub(super) enum Lifetime {
    Clear,
    Keep,
    Until(i64),
}

impl Lifetime {
    #[inline]
    fn of(cx: &mut Context, key: &[u8], option: TtlOption, command: &'static str) -> Outcome<Self> {
        let unstated = if matches!(option, TtlOption::Word) { Self::Keep } else { Self::Clear };
        Ok(option.deadline(cx, key, command)?.map_or(unstated, Self::Until))
    }

    #[inline(always)]
    fn replace(self, key: &mut KeyGuard, value: &[u8]) {
        key.before_overwrite(Type::String);
        match self {
            Self::Clear => key.set_string_afresh(value),
            Self::Keep => key.set_string(value, key.deadline()),
            Self::Until(deadline) => key.set_string(value, Some(deadline)),
        }
    }

    #[inline(always)]
    fn store(self, key: &mut KeyGuard, value: &[u8]) {
        self.replace(key, value);
        key.changed(SET);
        if let Self::Until(_) = self {
            key.notify(Event::EXPIRE);
        }
    }

    /// Repeats the write with no condition and no relative time.
    #[inline(always)]
    pub(super) fn emit(self, cx: &mut Context, key: &[u8], value: &[u8]) {
        match self {
            _ if !cx.effects.is_enabled() => {}
            Self::Clear => cx.effects.emit(&[b"SET", key, value]),
            Self::Keep => cx.effects.emit(&[b"SET", key, value, b"KEEPTTL"]),
            Self::Until(deadline) => {
                cx.effects.emit(&[b"SET", key, value, b"PXAT", &number::format_integer(deadline)])
            }
        }
    }
}

#[inline(always)]
fn set(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let value = args.bytes()?;
    if args.remaining() > 0 {
        return set_with_options(cx, key, value, args);
    }
    set_if(cx, key, value, Condition::Always, Lifetime::Clear, false)?;
    cx.reply.ok();
    Ok(())
}

#[inline(never)]
fn set_with_options(cx: &mut Context, key: &[u8], value: &[u8], args: &Args) -> Outcome {
    // A copy stays in registers.
    let mut args = args.clone();
    let mut condition = Condition::Always;
    let mut ttl = TtlOption::Unstated;
    let mut returns_old = false;
    while let Some(option) = args.keyword() {
        match &*option {
            b"NX" => condition.and(Condition::Missing)?,
            b"XX" => condition.and(Condition::Present)?,
            b"GET" => returns_old = true,
            other if let Some(comparison) = Condition::comparison(other) => {
                condition.and(comparison(args.bytes()?))?
            }
            other => ttl.accept(other, b"KEEPTTL", &mut args)?,
        }
    }
    let lifetime = Lifetime::of(cx, key, ttl, "set")?;
    let is_own_effect = || matches!(ttl, TtlOption::Time(TimeForm::UnixMillis, _)) && args.argv().len() == 5;
    let wrote = if matches!(lifetime, Lifetime::Until(deadline) if cx.db.is_past(deadline)) {
        expire_if(cx, key, condition, returns_old)?
    } else {
        let wrote = store_if(cx, key, value, condition, lifetime, returns_old)?;
        if wrote && cx.effects.is_enabled() && !is_own_effect() {
            lifetime.emit(cx, key, value);
        }
        wrote
    };
    match wrote {
        _ if returns_old => {}
        true => cx.reply.ok(),
        false => cx.reply.null(),
    }
    Ok(())
}

/// Like `store_if` for a value that would be dead at once: it only deletes the old one.
#[cold]
fn expire_if(cx: &mut Context, key: &[u8], condition: Condition, returns_old: bool) -> Outcome<bool> {
    let mut guard = cx.db.edit(key);
    if returns_old {
        guard.reply_with_string(&mut cx.reply)?;
    }
    let holds = condition.holds(&mut guard)?;
    if holds && guard.unlink(cx.settings.lazyfree_lazy_expire) {
        guard.changed(Event::DEL);
        cx.effects.emit(&[b"DEL", key]);
    }
    Ok(holds)
}

/// Like `store_if`, with the usual effect.
#[inline(always)]
fn set_if(
    cx: &mut Context,
    key: &[u8],
    value: &[u8],
    condition: Condition,
    lifetime: Lifetime,
    returns_old: bool,
) -> Outcome<bool> {
    let wrote = store_if(cx, key, value, condition, lifetime, returns_old)?;
    if wrote {
        lifetime.emit(cx, key, value);
    }
    Ok(wrote)
}

/// True if it wrote. With `returns_old`, it replies with the old value.
#[inline(always)]
fn store_if(
    cx: &mut Context,
    key: &[u8],
    value: &[u8],
    condition: Condition,
    lifetime: Lifetime,
    returns_old: bool,
) -> Outcome<bool> {
    let mut guard = cx.db.edit(key);
    if returns_old {
        guard.reply_with_string(&mut cx.reply)?;
    }
    if !condition.holds(&mut guard)? {
        return Ok(false);
    }
    lifetime.store(&mut guard, value);
    Ok(true)
}

fn setnx(cx: &mut Context, args: &mut Args) -> Outcome {
    let wrote = set_if(cx, args.bytes()?, args.bytes()?, Condition::Missing, Lifetime::Clear, false)?;
    cx.reply.flag(wrote);
    Ok(())
}

fn getset(cx: &mut Context, args: &mut Args) -> Outcome {
    set_if(cx, args.bytes()?, args.bytes()?, Condition::Always, Lifetime::Clear, true).map(drop)
}

fn set_expiring(cx: &mut Context, args: &mut Args, form: TimeForm, command: &'static str) -> Outcome {
    let key = args.bytes()?;
    let deadline = form.parse_deadline(cx, key, args.bytes()?, command)?;
    set_if(cx, key, args.bytes()?, Condition::Always, Lifetime::Until(deadline), false)?;
    cx.reply.ok();
    Ok(())
}

fn pairs<'a>(args: &mut Args<'a>, command: &'static str) -> Outcome<Argv<'a>> {
    if args.remaining().is_multiple_of(2) { Ok(args.rest()) } else { Err(CommandError::Arity(command)) }
}

/// Sets every key or none. True if it wrote.
fn set_all(cx: &mut Context, pairs: Argv, condition: Condition, lifetime: Lifetime) -> bool {
    let mut exists = pairs.pairs().map(|(key, _)| cx.db.inspect(key).is_some());
    let goes_ahead = match condition {
        Condition::Missing => !exists.any(|exists| exists),
        Condition::Present => exists.all(|exists| exists),
        _ => true,
    };
    if goes_ahead {
        for (key, value) in pairs.pairs() {
            let mut guard = cx.db.edit(key);
            lifetime.replace(&mut guard, value);
            // Unlike SET, MSETEX announces the deadline first.
            if let Lifetime::Until(_) = lifetime {
                guard.notify(Event::EXPIRE);
            }
            guard.changed(SET);
        }
    }
    goes_ahead
}

fn mset(cx: &mut Context, args: &mut Args) -> Outcome {
    set_all(cx, pairs(args, "mset")?, Condition::Always, Lifetime::Clear);
    cx.reply.ok();
    Ok(())
}

fn msetnx(cx: &mut Context, args: &mut Args) -> Outcome {
    let wrote = set_all(cx, pairs(args, "msetnx")?, Condition::Missing, Lifetime::Clear);
    cx.reply.flag(wrote);
    Ok(())
}

fn msetex(cx: &mut Context, args: &mut Args) -> Outcome {
    let count = args.integer_or(1..=i32::MAX.into(), "invalid numkeys value")?;
    let pairs = args
        .take(count as usize * 2)
        .map_err(|_| CommandError::Message("wrong number of key-value pairs"))?;
    let mut condition = Condition::Always;
    let mut ttl = TtlOption::Unstated;
    while let Some(option) = args.keyword() {
        match &*option {
            b"NX" => condition.and(Condition::Missing)?,
            b"XX" => condition.and(Condition::Present)?,
            other => ttl.accept(other, b"KEEPTTL", args)?,
        }
    }
    // The keys share one deadline, so the one that may have the least jitter decides.
    let strictest = pairs.pairs().map(|(key, _)| key).min_by_key(|key| cx.db.jitter_percent(key));
    let lifetime = Lifetime::of(cx, strictest.unwrap_or_default(), ttl, "msetex")?;
    let wrote = set_all(cx, pairs, condition, lifetime);
    // As SETs, which servers without MSETEX understand.
    pairs.pairs().filter(|_| wrote).for_each(|(key, value)| lifetime.emit(cx, key, value));
    cx.reply.flag(wrote);
    Ok(())
}

/// With GET, SET also reads its key.
fn set_keys(argv: Argv) -> Vec<(usize, Access)> {
    let reads = argv
        .iter()
        .skip(3)
        .any(|option| matches!(&*Keyword::new(option), b"GET" | b"IFEQ" | b"IFNE" | b"IFDEQ" | b"IFDNE"));
    vec![(1, if reads { Access::READ_MODIFY } else { Access::OVERWRITE })]
}

pub const FAMILY: Family = Family {
    group: Group::STRING,
    commands: &[
        Command::new("set", set, -3, flags!(WRITE | DENYOOM | BATCHABLE))
            .key(1, Access::READ_MODIFY.union(Access::VARIABLE_FLAGS))
            .key_finder(set_keys)
            .inline_runs(|cx, commands, is_write| cx.run_batchable(commands, is_write, set))
            .doc(
                "1.0.0",
                "key value [NX | XX | IFEQ expected | IFNE unexpected | IFDEQ expected-digest | \
                 IFDNE unexpected-digest] [GET] \
                 [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]",
                "Stores a string under a key, whatever the key held.",
            ),
        Command::new("setnx", setnx, 3, flags!(WRITE | DENYOOM | FAST | BATCHABLE))
            .key(1, Access::CREATE)
            .doc("1.0.0", "key value", "Stores a string unless the key exists."),
        Command::new("getset", getset, 3, flags!(WRITE | DENYOOM | FAST | BATCHABLE))
            .key(1, Access::READ_MODIFY)
            .doc("1.0.0", "key value", "Stores a string and returns the one it replaces."),
        Command::new("setex", |cx, args| set_expiring(cx, args, TimeForm::Seconds, "setex"), 4, flags!(WRITE | DENYOOM | BATCHABLE))
            .key(1, Access::OVERWRITE)
            .doc("2.0.0", "key seconds value", "Stores a string with a TTL in seconds."),
        Command::new("psetex", |cx, args| set_expiring(cx, args, TimeForm::Millis, "psetex"), 4, flags!(WRITE | DENYOOM | BATCHABLE))
            .key(1, Access::OVERWRITE)
            .doc("2.6.0", "key milliseconds value", "Stores a string with a TTL in milliseconds."),
        Command::new("mset", mset, -3, flags!(WRITE | DENYOOM | BATCHABLE))
            .key_range(1, -1, 2, Access::OVERWRITE)
            .doc("1.0.1", "key value [key value ...]", "Stores several strings in one step."),
        Command::new("msetnx", msetnx, -3, flags!(WRITE | DENYOOM))
            .key_range(1, -1, 2, Access::CREATE)
            .doc("1.0.1", "key value [key value ...]", "Stores several strings, or none if any of the keys exists."),
        Command::new("msetex", msetex, -4, flags!(WRITE | DENYOOM)).key_count(1, 2, Access::OVERWRITE).doc(
            "8.4.0",
            "numkeys key value [key value ...] [NX | XX] \
             [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]",
            "Stores several strings with one TTL.",
        ),
    ],
};
