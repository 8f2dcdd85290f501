//! XINFO: the state of a stream, its groups and their consumers.

use super::{no_group, reply_each, reply_entry, unlimited_if_zero};
use crate::commands::help::subcommand_syntax_error;
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::value::stream::{ConsumerGroup, ConsumerId, Log, Stream, StreamId};

/// How many items of each list FULL shows unless told.
const DEFAULT_COUNT: usize = 10;

/// Writes the name of a map's field, for its value to follow.
fn field<'a>(reply: &'a mut Reply, name: &str) -> &'a mut Reply {
    reply.bulk(name);
    reply
}

/// Seven fields.
fn describe_log(reply: &mut Reply, log: &Log) {
    field(reply, "length").integer(log.len());
    field(reply, "radix-tree-keys").integer(log.node_count());
    // There is no radix tree; this is the size of the smallest that would index the nodes.
    field(reply, "radix-tree-nodes").integer(log.node_count() + 1);
    field(reply, "last-generated-id").bulk(log.last_id.text());
    field(reply, "max-deleted-entry-id").bulk(log.max_deleted_id.text());
    field(reply, "entries-added").integer(log.entries_added);
    field(reply, "recorded-first-entry-id").bulk(log.first_id().text());
}

/// Three fields.
fn describe_progress(reply: &mut Reply, log: &Log, group: &ConsumerGroup) {
    field(reply, "last-delivered-id").bulk(group.last_delivered.text());
    for (name, count) in [("entries-read", group.entries_read), ("lag", group.lag(log))] {
        match count {
            Some(count) => field(reply, name).integer(count),
            None => field(reply, name).null(),
        }
    }
}

fn describe_briefly(reply: &mut Reply, stream: &Stream) {
    reply.map(10);
    describe_log(reply, stream.log());
    field(reply, "groups").integer(stream.groups().len());
    for (name, entry) in [("first-entry", stream.log().first()), ("last-entry", stream.log().last())] {
        match entry {
            Some(entry) => reply_entry(field(reply, name), entry),
            None => field(reply, name).null(),
        }
    }
}

fn describe_fully(reply: &mut Reply, stream: &Stream, count: usize) {
    reply.map(9);
    describe_log(reply, stream.log());
    reply_each(
        field(reply, "entries"),
        stream.log().range(StreamId::MIN, StreamId::MAX).take(count),
        reply_entry,
    );
    reply_each(field(reply, "groups"), stream.groups(), |reply, (name, group)| {
        reply.map(7);
        field(reply, "name").bulk(name);
        describe_progress(reply, stream.log(), group);
        field(reply, "pel-count").integer(group.pending_len());
        let pending = group.pending(StreamId::MIN, StreamId::MAX).take(count);
        reply_each(field(reply, "pending"), pending, |reply, (id, delivery)| {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(group.consumer(delivery.consumer).name());
            reply.integer(delivery.time);
            reply.integer(delivery.count);
        });
        reply_each(field(reply, "consumers"), group.consumers(), |reply, (id, _)| {
            describe_consumer_fully(reply, group, id, count);
        });
    });
}

fn describe_consumer_fully(reply: &mut Reply, group: &ConsumerGroup, id: ConsumerId, count: usize) {
    let (consumer, pending) = (group.consumer(id), group.pending_of(id, StreamId::MIN, StreamId::MAX));
    reply.map(5);
    field(reply, "name").bulk(consumer.name());
    field(reply, "seen-time").integer(consumer.seen_at);
    field(reply, "active-time").integer(consumer.active_at.unwrap_or(-1));
    field(reply, "pel-count").integer(pending.len());
    reply_each(field(reply, "pending"), pending.take(count), |reply, (id, delivery)| {
        reply.array(3);
        reply.bulk(id.text());
        reply.integer(delivery.time);
        reply.integer(delivery.count);
    });
}

fn stream(cx: &mut Context, args: &mut Args) -> Outcome {
    let stream = cx.db.read::<Stream>(args.bytes()?)?.ok_or(CommandError::NoSuchKey)?;
    match args.remaining() {
        0 => describe_briefly(&mut cx.reply, stream),
        1 if args.flag("FULL") => describe_fully(&mut cx.reply, stream, DEFAULT_COUNT),
        3 if args.flag("FULL") && args.flag("COUNT") => {
            let count = args.integer()?.try_into().map_or(DEFAULT_COUNT, unlimited_if_zero);
            describe_fully(&mut cx.reply, stream, count);
        }
        _ => return Err(subcommand_syntax_error(args.argv())),
    }
    Ok(())
}

fn groups(cx: &mut Context, args: &mut Args) -> Outcome {
    let stream = cx.db.read::<Stream>(args.bytes()?)?.ok_or(CommandError::NoSuchKey)?;
    reply_each(&mut cx.reply, stream.groups(), |reply, (name, group)| {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").integer(group.consumers().len());
        field(reply, "pending").integer(group.pending_len());
        describe_progress(reply, stream.log(), group);
    });
    Ok(())
}

fn consumers(cx: &mut Context, args: &mut Args) -> Outcome {
    let (key, name, now) = (args.bytes()?, args.bytes()?, cx.db.now());
    let stream = cx.db.read::<Stream>(key)?.ok_or(CommandError::NoSuchKey)?;
    let group = stream.group(name).ok_or_else(|| no_group(key, name))?;
    let since = |time| now.saturating_sub(time).max(0);
    reply_each(&mut cx.reply, group.consumers(), |reply, (id, consumer)| {
        reply.map(4);
        field(reply, "name").bulk(consumer.name());
        field(reply, "pending").integer(group.pending_len_of(id));
        field(reply, "idle").integer(since(consumer.seen_at));
        field(reply, "inactive").integer(consumer.active_at.map_or(-1, since));
    });
    Ok(())
}

const fn subcommand(name: &'static str, run: Handler, arity: i32) -> Command {
    Command::new(name, run, arity, flags!(READONLY)).key(2, Access::READ)
}

pub const FAMILY: Family = Family {
    group: Group::STREAM,
    commands: &[
        Command::container("xinfo").doc("5.0.0", "", "Shows the state of a stream."),
        subcommand("xinfo|consumers", consumers, 4).doc("5.0.0", "key group", "Lists a group's consumers."),
        subcommand("xinfo|groups", groups, 3).doc("5.0.0", "key", "Lists a stream's groups."),
        subcommand("xinfo|stream", stream, -3).doc(
            "5.0.0",
            "key [FULL [COUNT count]]",
            "Describes a stream.",
        ),
        help_row("xinfo|help", "5.0.0"),
    ],
};
