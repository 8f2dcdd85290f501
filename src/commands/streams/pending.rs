//! XACK, XNACK and XPENDING: the entries that a group has delivered and not seen acknowledged.

use super::{clamped_count, no_key_or_group, parse_end, parse_ids, parse_start, reply_each};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::value::stream::{ConsumerGroup, Delivery, Stream, StreamId};

fn xack(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let mut acknowledged = 0;
    if let Some(mut stream) = cx.db.write::<Stream>(key)? {
        if let Some((_, mut group)) = stream.group_mut(name) {
            acknowledged = parse_ids(args.rest())?.into_iter().filter(|&id| group.acknowledge(id)).count();
        }
        (0..acknowledged).for_each(|_| stream.key().count_hidden_change());
    }
    cx.reply.integer(acknowledged);
    Ok(())
}

/// What XNACK does to an entry's count of deliveries.
#[derive(Clone, Copy)]
enum Recount {
    Undo,
    Keep,
    Set(i64),
}

struct Release {
    recount: Recount,
    /// Also releases an entry that is not pending.
    force: bool,
    ids: Vec<StreamId>,
}

impl Release {
    fn parse(args: &mut Args) -> Outcome<Self> {
        let mut recount = match args.keyword().as_deref() {
            Some(b"SILENT") => Recount::Undo,
            Some(b"FAIL") => Recount::Keep,
            Some(b"FATAL") => Recount::Set(i64::MAX),
            _ => return Err(CommandError::Message("mode must be SILENT, FAIL, or FATAL")),
        };
        let mut force = false;
        let mut ids = None;
        while let Some(option) = args.keyword() {
            match (&*option, args.remaining()) {
                (b"FORCE", _) => force = true,
                (b"IDS", 1..) => {
                    let count = args.integer_or(1..=i32::MAX.into(), "numids must be a positive integer")?;
                    let mismatch = CommandError::Message("number of IDs doesn't match numids");
                    ids = Some(args.take(count as usize).map_err(|_| mismatch)?);
                }
                (b"RETRYCOUNT", 1..) => match args.integer()? {
                    count @ 0.. => recount = Recount::Set(count),
                    _ => return Err(CommandError::Message("Invalid RETRYCOUNT value, must be >= 0")),
                },
                _ => return Err(CommandError::quoting("ERR Unrecognized XNACK option '", option.raw, "'")),
            }
        }
        let ids = parse_ids(ids.ok_or(CommandError::Message("syntax error, expected IDS keyword"))?)?;
        Ok(Self { recount, force, ids })
    }
}

fn xnack(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let missing = || no_key_or_group(key, name, "");
    let mut stream = cx.db.write::<Stream>(key)?.ok_or_else(missing)?;
    let (log, mut group) = stream.group_mut(name).ok_or_else(missing)?;
    let Release { recount, force, ids } = Release::parse(args)?;
    let mut released = 0;
    for id in ids {
        let old_count = match group.delivery(id) {
            Some(delivery) => delivery.count,
            None if force && log.get(id).is_some() => 0,
            None => continue,
        };
        let count = match recount {
            Recount::Undo => (old_count - 1).max(0),
            Recount::Keep => old_count,
            Recount::Set(count) => count,
        };
        group.release(id, count);
        released += 1;
    }
    drop(group);
    if released > 0 {
        stream.key().count_hidden_change();
        // Consumers that wait with CLAIM can have these at once.
        stream.key().wake_blocked_clients();
    }
    cx.reply.integer(released);
    Ok(())
}

/// The long form of XPENDING.
struct Query<'a> {
    min_idle: i64,
    first: StreamId,
    last: StreamId,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        if !(3..=6).contains(&args.remaining()) {
            return Err(CommandError::Syntax);
        }
        let min_idle = if args.flag("IDLE") { args.integer()? } else { 0 };
        let start = args.bytes()?;
        let end = args.bytes()?;
        let count = clamped_count(args)?;
        Ok(Self {
            min_idle,
            first: parse_start(start)?,
            last: parse_end(end)?,
            count,
            consumer: args.optional(),
        })
    }

    fn answer(&self, reply: &mut Reply, group: &ConsumerGroup, now: i64) {
        match self.consumer.map(|name| group.find_consumer(name)) {
            None => self.list(reply, group, now, group.pending(self.first, self.last)),
            Some(Some(consumer)) => {
                self.list(reply, group, now, group.pending_of(consumer, self.first, self.last))
            }
            Some(None) => reply.array(0),
        }
    }

    fn list(
        &self,
        reply: &mut Reply,
        group: &ConsumerGroup,
        now: i64,
        pending: impl Iterator<Item = (StreamId, Delivery)>,
    ) {
        let idle = pending.filter(|(_, delivery)| delivery.is_idle_for(self.min_idle, now));
        reply_each(reply, idle.take(self.count), |reply, (id, delivery)| {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(group.holder_name(delivery));
            reply.integer(if delivery.consumer.is_some() { delivery.idle_millis(now) } else { -1 });
            reply.integer(delivery.count);
        });
    }
}

fn summarize(reply: &mut Reply, group: &ConsumerGroup) {
    reply.array(4);
    reply.integer(group.pending_len());
    let Some((least, greatest)) = group.pending_bounds() else {
        reply.null();
        reply.null();
        return reply.null_array();
    };
    reply.bulk(least.text());
    reply.bulk(greatest.text());
    let counts = group.consumers().map(|(id, consumer)| (consumer.name(), group.pending_len_of(id)));
    reply_each(reply, counts.filter(|&(_, count)| count > 0), |reply, (name, count)| {
        reply.array(2);
        reply.bulk(name);
        reply.bulk_integer(count);
    });
}

fn xpending(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let now = cx.db.now();
    let query = (args.remaining() > 0).then(|| Query::parse(args)).transpose()?;
    let group = cx.db.read::<Stream>(key)?.and_then(|stream| stream.group(name));
    let group = group.ok_or_else(|| no_key_or_group(key, name, ""))?;
    match query {
        Some(query) => query.answer(&mut cx.reply, group, now),
        None => summarize(&mut cx.reply, group),
    }
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::STREAM,
    commands: &[
        Command::new("xack", xack, -4, flags!(WRITE | FAST)).key(1, Access::MODIFY).doc(
            "5.0.0",
            "key group id [id ...]",
            "Marks pending entries as dealt with.",
        ),
        Command::new("xnack", xnack, -7, flags!(WRITE | FAST)).key(1, Access::MODIFY).doc(
            "8.8.0",
            "key group <SILENT | FAIL | FATAL> IDS numids id [id ...] [RETRYCOUNT count] [FORCE]",
            "Releases pending entries for any consumer to claim at once.",
        ),
        Command::new("xpending", xpending, -3, flags!(READONLY)).key(1, Access::READ).doc(
            "5.0.0",
            "key group [[IDLE min-idle-time] start end count [consumer]]",
            "Sums up or lists a group's pending entries.",
        ),
    ],
};
