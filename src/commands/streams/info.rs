//! XINFO: the state of a stream, its groups and their consumers.

use super::{no_group, reply_each, reply_entry};
use crate::commands::help::subcommand_syntax_error;
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::value::stream::{ConsumerGroup, ConsumerId, Idempotence, Log, Stream, StreamId};

/// How many items of each list FULL shows unless told.
const DEFAULT_COUNT: usize = 10;

/// Thirteen fields.
fn describe_basics(reply: &mut Reply, stream: &Stream) {
    let log = stream.log();
    reply.field("length").integer(log.len());
    reply.field("radix-tree-keys").integer(log.node_count());
    // There is no radix tree; this is the size of the smallest that would index the nodes.
    reply.field("radix-tree-nodes").integer(log.node_count() + 1);
    reply.field("last-generated-id").bulk(log.last_id.text());
    reply.field("max-deleted-entry-id").bulk(log.max_deleted_id.text());
    reply.field("entries-added").integer(log.entries_added);
    reply.field("recorded-first-entry-id").bulk(log.first_id().text());
    reply.field("idmp-duration").integer(stream.window().seconds);
    reply.field("idmp-maxsize").integer(stream.window().size);
    let idempotence = stream.idempotence();
    reply.field("pids-tracked").integer(idempotence.map_or(0, Idempotence::producer_count));
    reply.field("iids-tracked").integer(idempotence.map_or(0, Idempotence::iid_count));
    reply.field("iids-added").integer(idempotence.map_or(0, |idempotence| idempotence.added));
    reply.field("iids-duplicates").integer(idempotence.map_or(0, |idempotence| idempotence.duplicates));
}

/// Three fields.
fn describe_progress(reply: &mut Reply, log: &Log, group: &ConsumerGroup) {
    reply.field("last-delivered-id").bulk(group.last_delivered.text());
    for (name, count) in [("entries-read", group.entries_read), ("lag", group.lag(log))] {
        match count {
            Some(count) => reply.field(name).integer(count),
            None => reply.field(name).null(),
        }
    }
}

fn describe_briefly(reply: &mut Reply, stream: &Stream) {
    reply.map(16);
    describe_basics(reply, stream);
    reply.field("groups").integer(stream.groups().len());
    for (name, entry) in [("first-entry", stream.log().first()), ("last-entry", stream.log().last())] {
        match entry {
            Some(entry) => reply_entry(reply.field(name), entry),
            None => reply.field(name).null(),
        }
    }
}

fn describe_fully(reply: &mut Reply, stream: &Stream, count: usize) {
    reply.map(15);
    describe_basics(reply, stream);
    reply_each(
        reply.field("entries"),
        stream.log().range(StreamId::MIN, StreamId::MAX).take(count),
        reply_entry,
    );
    reply_each(reply.field("groups"), stream.groups(), |reply, (name, group)| {
        reply.map(8);
        reply.field("name").bulk(name);
        describe_progress(reply, stream.log(), group);
        reply.field("pel-count").integer(group.pending_len());
        reply.field("nacked-count").integer(group.released_len());
        let pending = group.pending(StreamId::MIN, StreamId::MAX).take(count);
        reply_each(reply.field("pending"), pending, |reply, (id, delivery)| {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(group.holder_name(delivery));
            reply.integer(delivery.time);
            reply.integer(delivery.count);
        });
        reply_each(reply.field("consumers"), group.consumers(), |reply, (id, _)| {
            describe_consumer_fully(reply, group, id, count);
        });
    });
}

fn describe_consumer_fully(reply: &mut Reply, group: &ConsumerGroup, id: ConsumerId, count: usize) {
    let consumer = group.consumer(id);
    let pending = group.pending_of(id, StreamId::MIN, StreamId::MAX);
    reply.map(5);
    reply.field("name").bulk(consumer.name());
    reply.field("seen-time").integer(consumer.seen_at);
    reply.field("active-time").integer(consumer.active_at.unwrap_or(-1));
    reply.field("pel-count").integer(pending.len());
    reply_each(reply.field("pending"), pending.take(count), |reply, (id, delivery)| {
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
        reply.field("name").bulk(name);
        reply.field("consumers").integer(group.consumers().len());
        reply.field("pending").integer(group.pending_len());
        describe_progress(reply, stream.log(), group);
    });
    Ok(())
}

fn consumers(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let now = cx.db.now();
    let stream = cx.db.read::<Stream>(key)?.ok_or(CommandError::NoSuchKey)?;
    let group = stream.group(name).ok_or_else(|| no_group(key, name))?;
    let since = |time| now.saturating_sub(time).max(0);
    reply_each(&mut cx.reply, group.consumers(), |reply, (id, consumer)| {
        reply.map(4);
        reply.field("name").bulk(consumer.name());
        reply.field("pending").integer(group.pending_len_of(id));
        reply.field("idle").integer(since(consumer.seen_at));
        reply.field("inactive").integer(consumer.active_at.map_or(-1, since));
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
