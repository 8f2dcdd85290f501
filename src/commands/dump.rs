//! DUMP and RESTORE.

use super::deadline::TimeForm;
use super::prelude::*;
use crate::context::Allowance;
use crate::rdb::payload::{self, Restored, Verified};
use crate::rdb::{Problem, Usage, Version};
use crate::table::Payload;
use crate::value::{Hash, Variant};

pub fn verify(payload: &[u8]) -> Outcome<Verified<'_>> {
    Verified::new(payload).ok_or(CommandError::Message("DUMP payload version or checksum are wrong"))
}

fn dump(cx: &mut Context, args: &mut Args) -> Outcome {
    match cx.db.item(args.bytes()?).map(|item| payload::dump_for_client(item, &cx.settings)) {
        // What is shared does not count against the reply's limit, and a transaction could pile up any number.
        Some(payload) if cx.is_nested() => cx.reply.bulk(payload),
        Some(payload) => cx.reply.bulk_shared(bytes::Bytes::from(payload)),
        None => cx.reply.null(),
    }
    Ok(())
}

struct Options {
    replaces: bool,
    form: TimeForm,
    usage: Usage,
}

impl Options {
    fn read(args: &mut Args) -> Outcome<Self> {
        let mut options = Self { replaces: false, form: TimeForm::Millis, usage: Usage::Unknown };
        while let Some(option) = args.keyword() {
            match (&*option, options.usage) {
                (b"REPLACE", _) => options.replaces = true,
                (b"ABSTTL", _) => options.form = TimeForm::UnixMillis,
                (b"IDLETIME", Usage::Unknown | Usage::IdleSeconds(_)) => {
                    let refusal = CommandError::Message("Invalid IDLETIME value, must be >= 0");
                    options.usage = Usage::IdleSeconds(args.integer()?.try_into().or(Err(refusal))?);
                }
                (b"FREQ", Usage::Unknown | Usage::Frequency(_)) => {
                    let refusal = CommandError::Message("Invalid FREQ value, must be >= 0 and <= 255");
                    options.usage = Usage::Frequency(args.integer()?.try_into().or(Err(refusal))?);
                }
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(options)
    }
}

/// A key that `is_moving` between the nodes of a cluster keeps its TTL, with no jitter and no default.
fn restore(cx: &mut Context, args: &mut Args, is_moving: bool) -> Outcome {
    let key = args.bytes()?;
    let ttl = args.bytes()?;
    let payload = args.bytes()?;
    let options = Options::read(args)?;
    if !options.replaces && cx.db.inspect(key).is_some() {
        return Err(CommandError::line("BUSYKEY Target key name already exists."));
    }
    let deadline = match number::parse_integer(ttl).ok_or(CommandError::NotAnInteger)? {
        ..0 => return Err(CommandError::Message("Invalid TTL value, must be >= 0")),
        0 => None,
        millis if is_moving && options.form.is_relative() => {
            Some(millis.checked_add(cx.db.now()).ok_or(CommandError::InvalidExpireTime("restore"))?)
        }
        _ => Some(options.form.parse_deadline(cx, key, ttl, "restore")?),
    };
    let verified = verify(payload)?;
    let value = verified.value(&cx.settings, cx.allowance().bytes()).map_err(|problem| match problem {
        Problem::TooLarge => Allowance::exceeded(),
        _ => CommandError::Message("Bad data format"),
    })?;
    cx.reply.ok();

    let is_past = deadline.is_some_and(|deadline| cx.db.is_past(deadline));
    let mut guard = cx.db.edit(key);
    let replaced = guard.kind();
    let existed = guard.delete();
    if is_past {
        if existed {
            guard.changed(Event::DEL);
            cx.effects.emit(&[if cx.settings.lazyfree_lazy_server_del { b"UNLINK" } else { b"DEL" }, key]);
        }
        return Ok(());
    }
    match value {
        Restored::Inline(bytes) => guard.set_string(&bytes, deadline),
        Restored::Object(value) => guard.set(Payload::Object(value), deadline),
    }
    if is_moving && guard.deadline() != deadline {
        guard.set_deadline(deadline);
    }
    guard.changed(Event::generic("restore"));
    guard.after_overwrite(replaced);
    if cx.effects.is_enabled() {
        // A payload from a later server is written afresh, so that as many servers as possible can replay it.
        // Redis and Valkey share no payload with deadlines on fields, so those follow as commands.
        let item = guard.item().filter(|_| !verified.is_common());
        let hash = item.and_then(|item| Hash::of(item.object()?));
        let rewritten = item.map(|item| match hash {
            Some(_) => payload::dump_as(item, Version::Common, true),
            None => payload::dump(item, true),
        });
        let time = number::format_integer(deadline.unwrap_or(0));
        let mut effect = vec![b"RESTORE", key, &time, rewritten.as_deref().unwrap_or(payload)];
        effect.extend(args.argv().iter().skip(effect.len()));
        effect.extend((deadline.is_some() && options.form.is_relative()).then_some(&b"ABSTTL"[..]));
        cx.effects.emit(&effect);
        for field in hash.into_iter().flat_map(Hash::iter) {
            if let Some(time) = field.deadline.map(number::format_integer) {
                cx.effects.emit(&[b"HPEXPIREAT", key, &time, b"FIELDS", b"1", &field.name.text()]);
            }
        }
    }
    guard.set_usage(options.usage);
    Ok(())
}

const fn restoring(
    name: &'static str,
    run: crate::context::Handler<Context>,
    since: &'static str,
    summary: &'static str,
) -> Command {
    Command::new(name, run, -4, flags!(WRITE | DENYOOM))
        .key(1, Access::OVERWRITE)
        .acl(Categories::DANGEROUS)
        .doc(
            since,
            "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
            summary,
        )
}

pub const FAMILY: Family = Family {
    group: Group::GENERIC,
    commands: &[
        Command::new("dump", dump, 2, flags!(READONLY)).key(1, Access::READ).doc(
            "2.6.0",
            "key",
            "Gives a key's value in the form that RESTORE takes.",
        ),
        restoring(
            "restore",
            |cx, args| restore(cx, args, false),
            "2.6.0",
            "Creates a key from what DUMP gave.",
        ),
        restoring(
            "restore-asking",
            |cx, args| restore(cx, args, true),
            "3.0.0",
            "RESTORE, as MIGRATE sends it in a cluster.",
        )
        .flagged(flags!(ASKING)),
    ],
};
