//! Adding entries to a stream, and trimming it.

use super::delete::emit_acknowledgements;
use super::idempotence::{IdempotenceOption, open_or_create};
use super::trim::TrimOptions;
use super::{INVALID_ID, event, parse_id};
use crate::commands::prelude::*;
use crate::resp::Keyword;
use crate::value::stream::{AppendError, NodeLimits, Stream, StreamId, Window};

const XTRIM: Event = event("xtrim");
const ID_TOO_SMALL: CommandError =
    CommandError::Message("The ID specified in XADD is equal or smaller than the target stream top item");

/// The id that XADD is asked to use.
#[derive(Clone, Copy, PartialEq)]
enum NewId {
    Automatic,
    /// `millis-*`
    NextIn(u64),
    Exact(StreamId),
}

impl NewId {
    fn parse(text: &[u8]) -> Outcome<Self> {
        match text.strip_suffix(b"-*") {
            Some(millis) if millis.contains(&b'-') => Err(INVALID_ID),
            Some(millis) => Ok(Self::NextIn(parse_id(millis)?.millis)),
            None => parse_id(text).map(Self::Exact),
        }
    }

    fn resolve(self, last: StreamId, now: i64) -> Outcome<StreamId> {
        let next = last.successor().ok_or(CommandError::Message(
            "The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        match self {
            Self::Automatic => Ok(next.max(StreamId::new(now.try_into().unwrap_or(0), 0))),
            Self::NextIn(millis) if millis == next.millis => Ok(next),
            Self::NextIn(millis) => Ok(StreamId::new(millis, 0)),
            Self::Exact(id) => Ok(id),
        }
    }
}

fn xadd(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let mut options = TrimOptions::default();
    let mut may_create = true;
    let mut idempotence = IdempotenceOption::default();
    let new_id = loop {
        match args.optional() {
            // Without an id there are no fields either, which is reported below.
            Some(b"*") | None => break NewId::Automatic,
            Some(word) => match &*Keyword::new(word) {
                b"NOMKSTREAM" => may_create = false,
                option if options.read(option, args)? => {}
                option if idempotence.read(option, args)? => {}
                _ => break NewId::parse(word)?,
            },
        }
    };
    // Redis passes the option on to its replicas, with the id that it chose.
    if idempotence.is_given() && new_id != NewId::Automatic && !cx.is_replaying() {
        return Err(CommandError::Message(
            "syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs",
        ));
    }
    let trim = options.finish(cx, false)?;
    let fields = args.rest();
    if fields.is_empty() || !fields.len().is_multiple_of(2) {
        return Err(CommandError::Arity("xadd"));
    }
    if new_id == NewId::Exact(StreamId::MIN) {
        return Err(CommandError::Message("The ID specified in XADD must be greater than 0-0"));
    }
    if !may_create && cx.db.inspect(key).is_none() {
        cx.reply.null();
        return Ok(());
    }
    let limits =
        NodeLimits { bytes: cx.settings.stream_node_max_bytes, entries: cx.settings.stream_node_max_entries };
    let now = cx.db.now();
    let mut stream = open_or_create(&mut cx.db, key, Window::configured(&cx.settings))?;
    let name = idempotence.name(fields);
    // A replayed command that has its id was no duplicate, whatever this server remembers.
    if let Some(name) = &name
        && new_id == NewId::Automatic
        && let Some(original) = name.find(&mut stream, now)
    {
        let duplicates = &mut stream.idempotence_mut().duplicates;
        *duplicates = duplicates.saturating_add(1);
        cx.reply.bulk(original.text());
        return Ok(());
    }
    let log = stream.log_mut();
    let id = new_id.resolve(log.last_id, now)?;
    log.append(id, fields.pairs(), limits).map_err(|error| match error {
        AppendError::IdTooSmall => ID_TOO_SMALL,
        AppendError::TooLarge => CommandError::Message("Elements are too large to be stored"),
    })?;
    if let Some(name) = &name {
        name.record(&mut stream, id, now);
    }
    let trimmed = trim.map(|trim| trim.apply(&mut stream)).filter(|trimmed| trimmed.count > 0);
    let id = id.text();
    if cx.effects.is_enabled() {
        let mut emit_add = |options: &[&[u8]]| {
            let head = [b"XADD", key].into_iter().chain(options.iter().copied());
            cx.effects.emit(&head.chain([&*id]).chain(fields.iter()).collect::<Vec<_>>());
        };
        match (&trimmed, &name) {
            (Some(trimmed), None) => trimmed.with_exact_options(emit_add),
            _ => emit_add(&[]),
        }
        // Given IDMP, a Redis replica that has yet to forget an old use of the iid would drop the entry.
        if let Some(name) = &name {
            cx.effects.emit(&[b"XIDMPRECORD", key, name.producer, &name.iid, &id]);
        }
        match &trimmed {
            Some(trimmed) if name.is_some() => trimmed.emit(&mut cx.effects, key),
            Some(trimmed) => emit_acknowledgements(&mut cx.effects, key, &trimmed.acknowledged),
            None => {}
        }
    }
    stream.changed(event("xadd"));
    if trimmed.is_some() {
        stream.key().notify(XTRIM);
    }
    cx.reply.bulk(id);
    Ok(())
}

fn xtrim(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let mut options = TrimOptions::default();
    while let Some(option) = args.keyword() {
        if !options.read(&option, args)? {
            return Err(CommandError::Syntax);
        }
    }
    let mut count = 0;
    if let Some(trim) = options.finish(cx, true)?
        && let Some(mut stream) = cx.db.write::<Stream>(key)?
    {
        let trimmed = trim.apply(&mut stream);
        count = trimmed.count;
        stream.changed_by(count, XTRIM);
        if count > 0 {
            trimmed.emit(&mut cx.effects, key);
        }
    }
    cx.reply.integer(count);
    Ok(())
}

fn xsetid(cx: &mut Context, args: &mut Args) -> Outcome {
    let require = |holds: bool, message| if holds { Ok(()) } else { Err(CommandError::Message(message)) };
    let key = args.bytes()?;
    let id = parse_id(args.bytes()?)?;
    let mut entries_added = None;
    let mut max_deleted = StreamId::MIN;
    while let Some(option) = args.keyword() {
        match &*option {
            b"ENTRIESADDED" => {
                require(*entries_added.insert(args.integer()?) >= 0, "entries_added must be positive")?
            }
            b"MAXDELETEDID" => {
                max_deleted = parse_id(args.bytes()?)?;
                require(
                    id >= max_deleted,
                    "The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
                )?;
            }
            _ => return Err(CommandError::Syntax),
        }
    }
    // Redis 7.0 lacks the first of these checks.
    let is_replayed = cx.is_replaying();
    let mut stream = cx.db.write::<Stream>(key)?.ok_or(CommandError::NoSuchKey)?;
    let log = stream.log_mut();
    require(
        id >= log.max_deleted_id || is_replayed,
        "The ID specified in XSETID is smaller than current max_deleted_entry_id",
    )?;
    require(
        log.last().is_none_or(|top| id >= top.id),
        "The ID specified in XSETID is smaller than the target stream top item",
    )?;
    require(
        entries_added.is_none_or(|added| added >= log.len() as i64),
        "The entries_added specified in XSETID is smaller than the target stream length",
    )?;
    log.last_id = id;
    log.entries_added = entries_added.unwrap_or(log.entries_added);
    if max_deleted != StreamId::MIN {
        log.max_deleted_id = max_deleted;
    }
    stream.key().count_hidden_change();
    stream.key().notify(event("xsetid"));
    cx.reply.ok();
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::STREAM,
    commands: &[
        Command::new("xadd", xadd, -5, flags!(WRITE | DENYOOM | FAST)).key(1, Access::MODIFY).member(1).doc(
            "5.0.0",
            "key [NOMKSTREAM] [KEEPREF | DELREF | ACKED] [IDMPAUTO pid | IDMP pid iid] [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] <* | id> field value [field value ...]",
            "Adds an entry to the end of a stream.",
        ),
        Command::new("xsetid", xsetid, -3, flags!(WRITE | DENYOOM | FAST)).key(1, Access::MODIFY).doc(
            "5.0.0",
            "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
            "Sets a stream's last id and its counters.",
        ),
        Command::new("xtrim", xtrim, -4, flags!(WRITE)).key(1, Access::TRIM).doc(
            "5.0.0", "key <MAXLEN | MINID> [= | ~] threshold [LIMIT count] [KEEPREF | DELREF | ACKED]", "Removes a stream's oldest entries."),
    ],
};
