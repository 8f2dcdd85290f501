//! XACK and XPENDING: the entries that a group has delivered and not seen acknowledged.

use super::{clamped_count, no_key_or_group, parse_end, parse_ids, parse_start, reply_each};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::value::stream::{ConsumerGroup, Delivery, Stream, StreamId};

fn xack(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let mut acknowledged = 0;
    if let Some(mut stream) = cx.db.write::<Stream>(key)?
        && let Some((_, group)) = stream.group_mut(name)
    {
        acknowledged = parse_ids(args.rest())?.into_iter().filter(|&id| group.acknowledge(id)).count();
        (0..acknowledged).for_each(|_| stream.key().count_hidden_change());
    }
    cx.reply.integer(acknowledged);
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
        let idle = pending.filter(|(_, delivery)| delivery.idle_millis(now) >= self.min_idle);
        reply_each(reply, idle.take(self.count), |reply, (id, delivery)| {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(group.consumer(delivery.consumer).name());
            reply.integer(delivery.idle_millis(now));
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
        Command::new("xpending", xpending, -3, flags!(READONLY)).key(1, Access::READ).doc(
            "5.0.0",
            "key group [[IDLE min-idle-time] start end count [consumer]]",
            "Sums up or lists a group's pending entries.",
        ),
    ],
};
