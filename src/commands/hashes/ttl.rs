//! The commands that take `FIELDS numfields ...`: those for field TTLs, and HGETDEL.

use std::collections::BTreeMap;

use super::{HDEL, HSET, reply_value};
use crate::commands::deadline::DeadlineCondition;
use crate::commands::deadline::TimeForm::{self, Millis, Seconds, UnixMillis, UnixSeconds};
use crate::commands::prelude::*;
use crate::keyspace::Writer;
use crate::resp::Reply;
use crate::value::{self, Field, Hash, Type};

const HEXPIRE: Event = Event::new(EventClasses::HASH, "hexpire");
const HPERSIST: Event = Event::new(EventClasses::HASH, "hpersist");

const NO_FIELD: i64 = -2;
const NO_TTL: i64 = -1;

const FIELDS_MISSING: CommandError =
    CommandError::Message("Mandatory argument FIELDS is missing or not at the right position");
const NOT_POSITIVE: &str = "Number of fields must be a positive integer";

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
        hash.changed_by(changed.len(), change.event());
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

/// Reads `FIELDS numfields field [field ...]` to the end of the command.
fn field_names<'a>(args: &mut Args<'a>, bad_count: &'static str) -> Outcome<Argv<'a>> {
    if !args.flag("FIELDS") {
        return Err(FIELDS_MISSING);
    }
    if args.integer_or(1..=i64::MAX, bad_count)? != args.remaining() as i64 {
        return Err(CommandError::Message("The `numfields` parameter must match the number of arguments"));
    }
    Ok(args.rest())
}

fn read_deadline(cx: &mut Context, args: &mut Args, form: TimeForm, command: &'static str) -> Outcome<i64> {
    let amount = args.integer()?;
    if amount < 0 {
        return Err(CommandError::Message("invalid expire time, must be >= 0"));
    }
    let deadline = form.deadline(cx, amount).filter(|&deadline| deadline <= Hash::MAX_DEADLINE);
    deadline.ok_or(CommandError::InvalidExpireTime(command))
}

fn hexpire(cx: &mut Context, args: &mut Args, form: TimeForm, command: &'static str) -> Outcome {
    let key = hash_key(cx, args)?;
    let deadline = read_deadline(cx, args, form, command)?;
    let mut condition = DeadlineCondition::default();
    condition.accept(args);
    let names = field_names(args, "Parameter `numFields` should be greater than 0")?;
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
    let names = field_names(args, NOT_POSITIVE)?;
    change_fields(cx, key, names, Change::Persist, |field, reply| {
        let code = field.map_or(NO_FIELD, |field| field.deadline.map_or(NO_TTL, |_| 1));
        reply.integer(code);
        code > 0
    })
}

fn httl(cx: &mut Context, args: &mut Args, form: TimeForm) -> Outcome {
    let origin = if form.is_relative() { cx.db.now() } else { 0 };
    let hash = cx.db.fields(args.bytes()?)?;
    let names = field_names(args, NOT_POSITIVE)?;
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
    let names = field_names(args, NOT_POSITIVE)?;
    get_and_change(cx, key, names, Some(Change::Delete))
}

fn hgetex(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = hash_key(cx, args)?;
    let change = match args.clone().keyword().and_then(|option| TimeForm::of_keyword(&option)) {
        Some(form) => {
            args.optional();
            let deadline = read_deadline(cx, args, form, "hgetex")?;
            Some(Change::expiring_at(cx, deadline))
        }
        None => args.flag("PERSIST").then_some(Change::Persist),
    };
    get_and_change(cx, key, field_names(args, NOT_POSITIVE)?, change)
}

#[derive(Default)]
struct SetOptions {
    /// Whether all the fields must exist, or none may.
    must_exist: Option<bool>,
    keeps_ttl: bool,
    deadline: Option<i64>,
}

impl SetOptions {
    /// Reads up to and including FIELDS.
    fn read(cx: &mut Context, args: &mut Args) -> Outcome<Self> {
        let mut options = Self::default();
        loop {
            let option = args.keyword().ok_or(FIELDS_MISSING)?;
            match (&*option, TimeForm::of_keyword(&option)) {
                (b"FIELDS", _) => return Ok(options),
                (b"FXX" | b"FNX", _) if options.must_exist.is_some() => {
                    return Err(CommandError::Message("Only one of FXX or FNX arguments can be specified"));
                }
                (b"FXX" | b"FNX", _) => options.must_exist = Some(&*option == b"FXX"),
                (b"KEEPTTL", _) | (_, Some(_)) if options.keeps_ttl || options.deadline.is_some() => {
                    return Err(CommandError::Message(
                        "Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified",
                    ));
                }
                (b"KEEPTTL", _) => options.keeps_ttl = true,
                (_, Some(form)) => options.deadline = Some(read_deadline(cx, args, form, "hsetex")?),
                _ => return Err(CommandError::quoting("ERR unknown argument: ", option.raw, "")),
            }
        }
    }

    fn allow(&self, hash: &Writer<Hash>, names: &[&[u8]]) -> bool {
        self.must_exist.is_none_or(|wanted| names.iter().all(|name| hash.get(name).is_some() == wanted))
    }
}

fn hsetex(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let options = SetOptions::read(cx, args)?;
    if args.integer_or(1..=i32::MAX.into(), "invalid number of fields")? * 2 != args.remaining() as i64 {
        return Err(CommandError::Arity("hsetex"));
    }
    let pairs = args.rest();
    let names: Vec<_> = pairs.pairs().map(|(name, _)| name).collect();
    let change = options.deadline.map(|deadline| Change::expiring_at(cx, deadline));
    let mut allowance = cx.allowance();
    let has_effects = cx.effects.is_enabled();
    let mut hash = cx.db.write_or_create_fields(key, names.iter().copied())?;
    let goes_ahead = options.allow(&hash, &names);
    cx.reply.flag(goes_ahead);
    if !goes_ahead {
        return Ok(());
    }
    let deadline_of = |hash: &Hash, name| hash.get(name).filter(|_| options.keeps_ttl)?.deadline;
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
    hash.changed_by(names.len(), HSET);
    change.inspect(|change| hash.key().notify(change.event()));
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
    Command::new(name, run, -6, flags!(WRITE | DENYOOM | FAST)).key(1, Access::MODIFY).member(5)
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
        setter("hsetex", hsetex).doc("8.0.0", "key [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL] FIELDS numfields field value [field value ...]", "Sets fields together with their TTL."),
    ],
};
