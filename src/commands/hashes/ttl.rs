//! The commands that take `FIELDS numfields ...`: those for field TTLs, and HGETDEL.

use std::collections::BTreeMap;

use super::options::{Options, Verb, read_condition_and_fields, read_deadline, read_only_fields};
use super::{HDEL, HSET, reply_value};
use crate::commands::deadline::TimeForm::{self, Millis, Seconds, UnixMillis, UnixSeconds};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::value::{self, Field, Hash, Object, Type};

const HEXPIRE: Event = Event::new(EventClasses::HASH, "hexpire");
const HPERSIST: Event = Event::new(EventClasses::HASH, "hpersist");

const NO_FIELD: i64 = -2;
const NO_TTL: i64 = -1;

/// What a command does to each field that it picks.
#[derive(Clone, Copy)]
enum Change {
    Expire(i64),
    Persist,
    Delete,
}

impl Change {
    fn expiring_at(cx: &Context, deadline: i64) -> Self {
        if cx.db.is_past(deadline) { Self::Delete } else { Self::Expire(deadline) }
    }

    fn apply(self, hash: &mut Hash, name: &[u8]) {
        match self {
            Self::Expire(deadline) => hash.set_deadline(name, Some(deadline)),
            Self::Persist => hash.set_deadline(name, None),
            Self::Delete => _ = hash.remove(name),
        }
    }

    fn event(self) -> Event {
        match self {
            Self::Expire(_) => HEXPIRE,
            Self::Persist => HPERSIST,
            Self::Delete => HDEL,
        }
    }

    fn emit(self, cx: &mut Context, key: &[u8], names: &[&[u8]]) {
        if names.is_empty() || !cx.effects.is_enabled() {
            return;
        }
        let count = number::format_integer(names.len());
        let mut emit = |head: &[&[u8]]| cx.effects.emit(&[head, names].concat());
        match self {
            Self::Expire(at) => emit(&[b"HPEXPIREAT", key, &number::format_integer(at), b"FIELDS", &count]),
            Self::Persist => emit(&[b"HPERSIST", key, b"FIELDS", &count]),
            Self::Delete => emit(&[b"HDEL", key]),
        }
    }
}

/// Repeats the deadline of fields whose effect, an HSET, has taken it away.
pub fn emit_deadline(cx: &mut Context, key: &[u8], deadline: i64, names: &[&[u8]]) {
    Change::Expire(deadline).emit(cx, key, names);
}

/// Replies with an array, in which `answer` writes about each field and says whether to change it.
fn change_fields(
    cx: &mut Context,
    key: &[u8],
    names: Argv,
    change: Change,
    answer: impl Fn(Option<Field>, &mut Reply) -> bool,
) -> Outcome {
    let mut hash = cx.db.write_fields(key, names.iter())?;
    let mut changed = Vec::new();
    cx.reply.array(names.len());
    for name in names.iter() {
        if answer(hash.as_ref().and_then(|hash| hash.get(name)), &mut cx.reply)
            && let Some(hash) = &mut hash
        {
            change.apply(hash, name);
            changed.push(name);
        }
    }
    if let Some(hash) = &mut hash {
        hash.changed_members(changed.iter().copied(), change.event());
    }
    drop(hash);
    change.emit(cx, key, &changed);
    Ok(())
}

/// Reads the key. These commands complain of its type before they do of any other argument.
fn hash_key<'a>(cx: &mut Context, args: &mut Args<'a>) -> Outcome<&'a [u8]> {
    let key = args.bytes()?;
    match cx.db.inspect(key).map(value::type_of) {
        None | Some(Type::Hash) => Ok(key),
        Some(_) => Err(CommandError::WrongType),
    }
}

fn hexpire(cx: &mut Context, args: &mut Args, form: TimeForm, command: &'static str) -> Outcome {
    let key = hash_key(cx, args)?;
    let deadline = read_deadline(cx, args, form, command)?;
    let (condition, names) = read_condition_and_fields(args)?;
    let change = Change::expiring_at(cx, deadline);
    change_fields(cx, key, names, change, |field, reply| {
        let code = match (field, change) {
            (None, _) => NO_FIELD,
            (Some(field), _) if !condition.allows(field.deadline, deadline) => 0,
            (_, Change::Delete) => 2,
            _ => 1,
        };
        reply.integer(code);
        code > 0
    })
}

fn hpersist(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = hash_key(cx, args)?;
    let names = read_only_fields(args)?;
    change_fields(cx, key, names, Change::Persist, |field, reply| {
        let code = field.map_or(NO_FIELD, |field| field.deadline.map_or(NO_TTL, |_| 1));
        reply.integer(code);
        code > 0
    })
}

fn httl(cx: &mut Context, args: &mut Args, form: TimeForm) -> Outcome {
    let origin = if form.is_relative() { cx.db.now() } else { 0 };
    let hash = cx.db.fields(args.bytes()?)?;
    let names = read_only_fields(args)?;
    // Unlike TTL, these round up.
    let amount =
        |deadline: i64| ((deadline - origin).max(0) as u64).div_ceil(form.millis_per_unit() as u64) as i64;
    cx.reply.array(names.len());
    for name in names.iter() {
        let field = hash.and_then(|hash| hash.get(name));
        cx.reply.integer(field.map_or(NO_FIELD, |field| field.deadline.map_or(NO_TTL, amount)));
    }
    Ok(())
}

/// Replies with the fields' values, and then changes them.
fn get_and_change(cx: &mut Context, key: &[u8], names: Argv, change: Option<Change>) -> Outcome {
    change_fields(cx, key, names, change.unwrap_or(Change::Persist), |field, reply| {
        reply_value(field, reply);
        match change {
            Some(Change::Persist) => field.is_some_and(|field| field.deadline.is_some()),
            _ => field.is_some() && change.is_some(),
        }
    })
}

fn hgetdel(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = hash_key(cx, args)?;
    let names = read_only_fields(args)?;
    get_and_change(cx, key, names, Some(Change::Delete))
}

fn hgetex(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = hash_key(cx, args)?;
    let (options, names) = Options::read(cx, args, Verb::Get)?;
    let change = match options.deadline {
        Some(deadline) => Some(Change::expiring_at(cx, deadline)),
        None => options.has_ttl_word.then_some(Change::Persist),
    };
    get_and_change(cx, key, names, change)
}

fn hsetex(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let (options, pairs) = Options::read(cx, args, Verb::Set)?;
    let names: Vec<_> = pairs.pairs().map(|(name, _)| name).collect();
    let change = options.deadline.map(|deadline| Change::expiring_at(cx, deadline));
    let mut allowance = cx.allowance();
    let has_effects = cx.effects.is_enabled();
    let mut hash = cx.db.write_or_create_fields(key, names.iter().copied())?;
    let goes_ahead = options.key_exists.is_none_or(|wanted| hash.is_exhausted() != wanted)
        && options
            .fields_exist
            .is_none_or(|wanted| names.iter().all(|name| hash.get(name).is_some() == wanted));
    cx.reply.flag(goes_ahead);
    if !goes_ahead {
        return Ok(());
    }
    let deadline_of = |hash: &Hash, name| hash.get(name).filter(|_| options.has_ttl_word)?.deadline;
    let mut kept = BTreeMap::<_, Vec<_>>::new();
    for &name in names.iter().filter(|_| has_effects) {
        deadline_of(&hash, name).inspect(|&deadline| kept.entry(deadline).or_default().push(name));
    }
    // Each deadline's effect repeats the key.
    allowance.spend(key.len() * kept.len().saturating_sub(1))?;
    for (name, value) in pairs.pairs() {
        let old = deadline_of(&hash, name);
        match change {
            Some(Change::Delete) => _ = hash.remove(name),
            _ => _ = hash.set(name, value, old.or(options.deadline), &cx.settings),
        }
    }
    hash.changed_members(names.iter().copied(), HSET);
    if let Some(change) = change {
        hash.key().notify(change.event());
        hash.key().notify_subkeys(change.event(), names.iter().copied());
    }
    drop(hash);
    // As an HSET and its deadlines, which servers older than HSETEX can follow.
    if cx.effects.is_enabled() && !matches!(change, Some(Change::Delete)) {
        let command: Vec<_> = [b"HSET", key].into_iter().chain(pairs.iter()).collect();
        cx.effects.emit(&command);
    }
    change.inspect(|change| change.emit(cx, key, &names));
    for (deadline, names) in kept {
        emit_deadline(cx, key, deadline, &names);
    }
    Ok(())
}

const fn setter(name: &'static str, run: Handler) -> Command {
    Command::new(name, run, -6, flags!(WRITE | FAST)).key(1, Access::MODIFY).member(5)
}

const fn getter(name: &'static str, run: Handler, summary: &'static str) -> Command {
    Command::new(name, run, -5, flags!(READONLY | FAST)).key(1, Access::READ).member(4).doc(
        "7.4.0",
        KEY_AND_FIELDS,
        summary,
    )
}

const fn changer(name: &'static str, run: Handler, access: Access) -> Command {
    Command::new(name, run, -5, flags!(WRITE | FAST)).key(1, access).member(4)
}

const KEY_AND_FIELDS: &str = "key FIELDS numfields field [field ...]";

pub const FAMILY: Family = Family {
    group: Group::HASH,
    commands: &[
        setter("hexpire", |cx, args| hexpire(cx, args, Seconds, "hexpire")).doc("7.4.0", "key seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Gives fields a TTL in seconds."),
        setter("hpexpire", |cx, args| hexpire(cx, args, Millis, "hpexpire")).doc("7.4.0", "key milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Gives fields a TTL in milliseconds."),
        setter("hexpireat", |cx, args| hexpire(cx, args, UnixSeconds, "hexpireat")).doc("7.4.0", "key unix-time-seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Gives fields a deadline in Unix seconds."),
        setter("hpexpireat", |cx, args| hexpire(cx, args, UnixMillis, "hpexpireat")).doc("7.4.0", "key unix-time-milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Gives fields a deadline in Unix milliseconds."),
        getter("httl", |cx, args| httl(cx, args, Seconds), "Gives the seconds that fields have left."),
        getter("hpttl", |cx, args| httl(cx, args, Millis), "Gives the milliseconds that fields have left."),
        getter("hexpiretime", |cx, args| httl(cx, args, UnixSeconds), "Gives fields' deadlines in Unix seconds."),
        getter("hpexpiretime", |cx, args| httl(cx, args, UnixMillis), "Gives fields' deadlines in Unix milliseconds."),
        changer("hpersist", hpersist, Access::MODIFY).doc("7.4.0", KEY_AND_FIELDS, "Takes fields' TTLs away."),
        changer("hgetdel", hgetdel, Access::POP).doc("8.0.0", KEY_AND_FIELDS, "Reads fields and deletes them."),
        changer("hgetex", hgetex, Access::READ_MODIFY).doc("8.0.0", "key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST] FIELDS numfields field [field ...]", "Reads fields and changes their TTLs."),
        setter("hsetex", hsetex).flagged(flags!(DENYOOM)).doc("8.0.0", "key [NX | XX] [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL] FIELDS numfields field value [field value ...]", "Sets fields together with their TTL."),
    ],
};
