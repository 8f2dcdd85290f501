//! Setting, reading and removing a key's deadline.

use super::deadline::DeadlineCondition;
use super::deadline::TimeForm::{self, Millis, Seconds, UnixMillis, UnixSeconds};
use super::prelude::*;

/// Gives the key a deadline, or deletes it if that is past, provided `allows` its present one. True if it did.
pub fn apply_deadline(
    cx: &mut Context,
    key: &[u8],
    deadline: i64,
    allows: impl FnOnce(Option<i64>) -> bool,
) -> bool {
    let is_past = cx.db.is_past(deadline);
    let mut guard = cx.db.edit(key);
    if !guard.exists() || !allows(guard.deadline()) {
        return false;
    }
    if is_past {
        guard.unlink(cx.settings.lazyfree_lazy_expire);
        guard.changed(Event::DEL);
        cx.effects.emit(&[b"DEL", key]);
    } else {
        guard.set_deadline(Some(deadline));
        guard.changed(Event::EXPIRE);
        cx.effects.emit(&[b"PEXPIREAT", key, &number::format_integer(deadline)]);
    }
    true
}

/// True if the key had a deadline.
pub fn remove_deadline(cx: &mut Context, key: &[u8]) -> bool {
    let mut guard = cx.db.edit(key);
    let had_one = guard.deadline().is_some();
    if had_one {
        guard.set_deadline(None);
        guard.changed(Event::generic("persist"));
    }
    had_one
}

fn expire(cx: &mut Context, args: &mut Args, form: TimeForm, command: &'static str) -> Outcome {
    let key = args.bytes()?;
    let amount = args.bytes()?;
    let mut condition = DeadlineCondition::default();
    while let Some(option) = args.peek() {
        if !condition.accept(args) {
            return Err(CommandError::quoting("ERR Unsupported option ", option, ""));
        }
    }
    let DeadlineCondition { if_none, if_some, if_later, if_sooner } = condition;
    if if_none && (if_some || if_later || if_sooner) {
        return Err(CommandError::Message("NX and XX, GT or LT options at the same time are not compatible"));
    }
    if if_later && if_sooner {
        return Err(CommandError::Message("GT and LT options at the same time are not compatible"));
    }
    let amount = number::parse_integer(amount).ok_or(CommandError::NotAnInteger)?;
    let deadline = form.deadline(cx, key, amount).ok_or(CommandError::InvalidExpireTime(command))?;
    let applied = apply_deadline(cx, key, deadline, |old| condition.allows(old, deadline));
    cx.reply.flag(applied);
    Ok(())
}

fn ttl(cx: &mut Context, args: &mut Args, form: TimeForm) -> Outcome {
    let deadline = cx.db.peek(args.bytes()?).map(|item| item.deadline());
    cx.reply.integer(match deadline {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => form.amount(deadline, cx.db.now()),
    });
    Ok(())
}

fn persist(cx: &mut Context, args: &mut Args) -> Outcome {
    let removed = remove_deadline(cx, args.bytes()?);
    cx.reply.flag(removed);
    Ok(())
}

const fn setter(name: &'static str, run: Handler) -> Command {
    Command::new(name, run, -3, flags!(WRITE | FAST | BATCHABLE)).key(1, Access::MODIFY)
}

const fn getter(name: &'static str, run: Handler) -> Command {
    Command::new(name, run, 2, flags!(READONLY | FAST | BATCHABLE)).key(1, Access::READ)
}

pub const FAMILY: Family = Family {
    group: Group::GENERIC,
    commands: &[
        setter("expire", |cx, args| expire(cx, args, Seconds, "expire")).doc(
            "1.0.0",
            "key seconds [NX | XX | GT | LT]",
            "Gives a key a TTL in seconds.",
        ),
        setter("pexpire", |cx, args| expire(cx, args, Millis, "pexpire")).doc(
            "2.6.0",
            "key milliseconds [NX | XX | GT | LT]",
            "Gives a key a TTL in milliseconds.",
        ),
        setter("expireat", |cx, args| expire(cx, args, UnixSeconds, "expireat")).doc(
            "1.2.0",
            "key unix-time-seconds [NX | XX | GT | LT]",
            "Gives a key a deadline in Unix seconds.",
        ),
        setter("pexpireat", |cx, args| expire(cx, args, UnixMillis, "pexpireat")).doc(
            "2.6.0",
            "key unix-time-milliseconds [NX | XX | GT | LT]",
            "Gives a key a deadline in Unix milliseconds.",
        ),
        getter("ttl", |cx, args| ttl(cx, args, Seconds)).doc(
            "1.0.0",
            "key",
            "Gives the seconds that a key has left.",
        ),
        getter("pttl", |cx, args| ttl(cx, args, Millis)).doc(
            "2.6.0",
            "key",
            "Gives the milliseconds that a key has left.",
        ),
        getter("expiretime", |cx, args| ttl(cx, args, UnixSeconds)).doc(
            "7.0.0",
            "key",
            "Gives a key's deadline in Unix seconds.",
        ),
        getter("pexpiretime", |cx, args| ttl(cx, args, UnixMillis)).doc(
            "7.0.0",
            "key",
            "Gives a key's deadline in Unix milliseconds.",
        ),
        Command::new("persist", persist, 2, flags!(WRITE | FAST)).key(1, Access::MODIFY).doc(
            "2.2.0",
            "key",
            "Takes a key's TTL away.",
        ),
    ],
};
