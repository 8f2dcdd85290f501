//! Publishing and subscribing.

use super::help::subcommand_syntax_error;
use super::prelude::*;
use crate::context::{Flags, Targets, Topic};
use crate::glob;

/// Writes the push that confirms a change of subscriptions.
fn confirm(cx: &mut Context, topic: Topic, verb: &str, name: Option<&[u8]>) {
    let count = |topic| cx.client().subscriptions.of(topic).len();
    let (prefix, count) = match topic {
        Topic::Channel => ("", count(Topic::Channel) + count(Topic::Pattern)),
        Topic::Pattern => ("p", count(Topic::Channel) + count(Topic::Pattern)),
        Topic::ShardChannel => ("s", count(Topic::ShardChannel)),
    };
    cx.reply.push(3);
    cx.reply.bulk([prefix, verb].concat());
    cx.reply.optional_bulk(name);
    cx.reply.integer(count);
}

fn subscribe(cx: &mut Context, args: &mut Args, topic: Topic) -> Outcome {
    if topic == Topic::ShardChannel && cx.is_nested() {
        return Err(CommandError::Message("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    for name in args.rest().iter() {
        cx.subscribe(topic, name);
        confirm(cx, topic, "subscribe", Some(name));
    }
    Ok(())
}

fn unsubscribe(cx: &mut Context, args: &mut Args, topic: Topic) -> Outcome {
    let all =
        if args.remaining() == 0 { cx.client().subscriptions.of(topic).clone() } else { Default::default() };
    if args.remaining() == 0 && all.is_empty() {
        confirm(cx, topic, "unsubscribe", None);
    }
    for name in args.rest().iter().chain(all.iter().map(|name| &**name)) {
        cx.unsubscribe(cx.client().id, topic, name);
        confirm(cx, topic, "unsubscribe", Some(name));
    }
    Ok(())
}

fn publish(cx: &mut Context, args: &mut Args, topic: Topic) -> Outcome {
    let receivers = cx.publish(topic, args.bytes()?, args.bytes()?);
    cx.effects.emit_to(Targets::REPLICAS, args.argv().iter());
    cx.reply.integer(receivers);
    Ok(())
}

fn channels(cx: &mut Context, args: &mut Args, topic: Topic) -> Outcome {
    let pattern = args.optional().unwrap_or(b"*");
    args.finish().map_err(|_| subcommand_syntax_error(args.argv()))?;
    let mut names: Vec<_> =
        cx.pubsub.subscribers(topic).keys().filter(|name| glob::matches(pattern, name)).collect();
    names.sort_unstable();
    cx.reply.bulks(names);
    Ok(())
}

fn numsub(cx: &mut Context, args: &mut Args, topic: Topic) -> Outcome {
    cx.reply.array(args.remaining() * 2);
    for name in args.rest().iter() {
        cx.reply.field(name).integer(cx.pubsub.subscribers(topic).get(name).map_or(0, |ids| ids.len()));
    }
    Ok(())
}

fn numpat(cx: &mut Context, _: &mut Args) -> Outcome {
    cx.reply.integer(cx.pubsub.subscribers(Topic::Pattern).len());
    Ok(())
}

const QUERY: Flags = flags!(PUBSUB | LOADING | STALE);
const SUBSCRIPTION: Flags = QUERY.union(flags!(NOSCRIPT | WHILE_SUBSCRIBED));
const PUBLICATION: Flags = QUERY.union(flags!(FAST | MAY_REPLICATE));

pub const FAMILY: Family = Family {
    group: Group::PUBSUB,
    commands: &[
        Command::new("subscribe", |cx, args| subscribe(cx, args, Topic::Channel), -2, SUBSCRIPTION).doc(
            "2.0.0",
            "channel [channel ...]",
            "Starts receiving the messages of channels.",
        ),
        Command::new("psubscribe", |cx, args| subscribe(cx, args, Topic::Pattern), -2, SUBSCRIPTION).doc(
            "2.0.0",
            "pattern [pattern ...]",
            "Starts receiving the messages of every channel that fits a pattern.",
        ),
        Command::new("ssubscribe", |cx, args| subscribe(cx, args, Topic::ShardChannel), -2, SUBSCRIPTION)
            .key_range(1, -1, 1, Access::NOT_KEY)
            .doc(
                "7.0.0",
                "shardchannel [shardchannel ...]",
                "Starts receiving the messages of shard channels.",
            ),
        Command::new("unsubscribe", |cx, args| unsubscribe(cx, args, Topic::Channel), -1, SUBSCRIPTION).doc(
            "2.0.0",
            "[channel [channel ...]]",
            "Leaves the given channels, or all.",
        ),
        Command::new("punsubscribe", |cx, args| unsubscribe(cx, args, Topic::Pattern), -1, SUBSCRIPTION).doc(
            "2.0.0",
            "[pattern [pattern ...]]",
            "Leaves the given patterns, or all.",
        ),
        Command::new("sunsubscribe", |cx, args| unsubscribe(cx, args, Topic::ShardChannel), -1, SUBSCRIPTION)
            .key_range(1, -1, 1, Access::NOT_KEY)
            .doc("7.0.0", "[shardchannel [shardchannel ...]]", "Leaves the given shard channels, or all."),
        Command::new("publish", |cx, args| publish(cx, args, Topic::Channel), 3, PUBLICATION).doc(
            "2.0.0",
            "channel message",
            "Sends a message to a channel's subscribers.",
        ),
        Command::new("spublish", |cx, args| publish(cx, args, Topic::ShardChannel), 3, PUBLICATION)
            .key(1, Access::NOT_KEY)
            .doc("7.0.0", "shardchannel message", "Sends a message to a shard channel's subscribers."),
        Command::container("pubsub").doc("2.8.0", "", "Shows who is subscribed to what."),
        Command::new("pubsub|channels", |cx, args| channels(cx, args, Topic::Channel), -2, QUERY).doc(
            "2.8.0",
            "[pattern]",
            "Lists the channels that have subscribers.",
        ),
        Command::new("pubsub|shardchannels", |cx, args| channels(cx, args, Topic::ShardChannel), -2, QUERY)
            .doc("7.0.0", "[pattern]", "Lists the shard channels that have subscribers."),
        Command::new("pubsub|numsub", |cx, args| numsub(cx, args, Topic::Channel), -2, QUERY).doc(
            "2.8.0",
            "[channel [channel ...]]",
            "Counts each channel's subscribers.",
        ),
        Command::new("pubsub|shardnumsub", |cx, args| numsub(cx, args, Topic::ShardChannel), -2, QUERY).doc(
            "7.0.0",
            "[shardchannel [shardchannel ...]]",
            "Counts each shard channel's subscribers.",
        ),
        Command::new("pubsub|numpat", numpat, 2, QUERY).doc(
            "2.8.0",
            "",
            "Counts the patterns that have subscribers.",
        ),
        help_row("pubsub|help", "6.2.0"),
    ],
};
