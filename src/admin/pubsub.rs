//! Publishing and subscribing.

use super::prelude::*;
use crate::context::{Targets, Topic};
use crate::glob;

/// Writes the push that confirms a change of subscriptions.
fn confirm(engine: &mut Engine, topic: Topic, verb: &str, name: Option<&[u8]>) {
    let count = |topic| engine.client().subscriptions.of(topic).len();
    let (prefix, count) = match topic {
        Topic::Channel => ("", count(Topic::Channel) + count(Topic::Pattern)),
        Topic::Pattern => ("p", count(Topic::Channel) + count(Topic::Pattern)),
        Topic::ShardChannel => ("s", count(Topic::ShardChannel)),
    };
    engine.cx.reply.push(3);
    engine.cx.reply.bulk([prefix, verb].concat());
    engine.cx.reply.optional_bulk(name);
    engine.cx.reply.integer(count);
}

fn subscribe(engine: &mut Engine, args: &mut Args, topic: Topic) -> Outcome {
    if topic == Topic::ShardChannel && engine.cx.is_nested() {
        return Err(CommandError::Message("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    for name in args.rest().iter() {
        engine.clients.pubsub.subscribe(engine.clients.registry.current_mut(), topic, name);
        confirm(engine, topic, "subscribe", Some(name));
    }
    Ok(())
}

fn unsubscribe(engine: &mut Engine, args: &mut Args, topic: Topic) -> Outcome {
    let all = if args.remaining() == 0 {
        engine.client().subscriptions.of(topic).clone()
    } else {
        Default::default()
    };
    if args.remaining() == 0 && all.is_empty() {
        confirm(engine, topic, "unsubscribe", None);
    }
    for name in args.rest().iter().chain(all.iter().map(|name| &**name)) {
        engine.clients.pubsub.unsubscribe(engine.clients.registry.current_mut(), topic, name);
        confirm(engine, topic, "unsubscribe", Some(name));
    }
    Ok(())
}

fn publish(engine: &mut Engine, args: &mut Args, topic: Topic) -> Outcome {
    let channel = args.bytes()?;
    let message = args.bytes()?;
    let receivers = engine.clients.pubsub.publish(&mut engine.clients.registry, topic, channel, message);
    if engine.membership.is_some() {
        // Replicas get it from the bus, like all other nodes.
        engine.publish_on_bus(topic, channel, message);
    } else {
        engine.cx.effects.emit_to(Targets::REPLICAS, args.argv().iter());
    }
    engine.cx.reply.integer(receivers);
    Ok(())
}

fn channels(engine: &mut Engine, args: &mut Args, topic: Topic) -> Outcome {
    let pattern = args.optional().unwrap_or(b"*");
    args.finish().map_err(|_| subcommand_syntax_error(args.argv()))?;
    let mut names: Vec<_> =
        engine.clients.pubsub.subscribers(topic).keys().filter(|name| glob::matches(pattern, name)).collect();
    names.sort_unstable();
    engine.cx.reply.bulks(names);
    Ok(())
}

fn numsub(engine: &mut Engine, args: &mut Args, topic: Topic) -> Outcome {
    engine.cx.reply.array(args.remaining() * 2);
    for name in args.rest().iter() {
        engine
            .cx
            .reply
            .field(name)
            .integer(engine.clients.pubsub.subscribers(topic).get(name).map_or(0, |ids| ids.len()));
    }
    Ok(())
}

fn numpat(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.integer(engine.clients.pubsub.subscribers(Topic::Pattern).len());
    Ok(())
}

const QUERY: Flags = flags!(PUBSUB | LOADING | STALE);
const SUBSCRIPTION: Flags = QUERY.union(flags!(NOSCRIPT | WHILE_SUBSCRIBED));
const PUBLICATION: Flags = QUERY.union(flags!(FAST | MAY_REPLICATE | TAKES_CHANNEL));

pub const FAMILY: Family = Family {
    group: Group::PUBSUB,
    commands: &[
        Command::new(
            "subscribe",
            |engine, args| subscribe(engine, args, Topic::Channel),
            -2,
            SUBSCRIPTION.union(Flags::TAKES_CHANNELS),
        )
        .doc("2.0.0", "channel [channel ...]", "Starts receiving the messages of channels."),
        Command::new(
            "psubscribe",
            |engine, args| subscribe(engine, args, Topic::Pattern),
            -2,
            SUBSCRIPTION.union(Flags::TAKES_PATTERNS),
        )
        .doc(
            "2.0.0",
            "pattern [pattern ...]",
            "Starts receiving the messages of every channel that fits a pattern.",
        ),
        Command::new(
            "ssubscribe",
            |engine, args| subscribe(engine, args, Topic::ShardChannel),
            -2,
            SUBSCRIPTION.union(Flags::TAKES_CHANNELS),
        )
        .key_range(1, -1, 1, Access::NOT_KEY)
        .doc(
            "7.0.0",
            "shardchannel [shardchannel ...]",
            "Starts receiving the messages of shard channels.",
        ),
        Command::new(
            "unsubscribe",
            |engine, args| unsubscribe(engine, args, Topic::Channel),
            -1,
            SUBSCRIPTION,
        )
        .doc("2.0.0", "[channel [channel ...]]", "Leaves the given channels, or all."),
        Command::new(
            "punsubscribe",
            |engine, args| unsubscribe(engine, args, Topic::Pattern),
            -1,
            SUBSCRIPTION,
        )
        .doc("2.0.0", "[pattern [pattern ...]]", "Leaves the given patterns, or all."),
        Command::new(
            "sunsubscribe",
            |engine, args| unsubscribe(engine, args, Topic::ShardChannel),
            -1,
            SUBSCRIPTION,
        )
        .key_range(1, -1, 1, Access::NOT_KEY)
        .doc(
            "7.0.0",
            "[shardchannel [shardchannel ...]]",
            "Leaves the given shard channels, or all.",
        ),
        Command::new("publish", |engine, args| publish(engine, args, Topic::Channel), 3, PUBLICATION).doc(
            "2.0.0",
            "channel message",
            "Sends a message to a channel's subscribers.",
        ),
        Command::new("spublish", |engine, args| publish(engine, args, Topic::ShardChannel), 3, PUBLICATION)
            .key(1, Access::NOT_KEY)
            .doc("7.0.0", "shardchannel message", "Sends a message to a shard channel's subscribers."),
        Command::container("pubsub").doc("2.8.0", "", "Shows who is subscribed to what."),
        Command::new("pubsub|channels", |engine, args| channels(engine, args, Topic::Channel), -2, QUERY)
            .doc("2.8.0", "[pattern]", "Lists the channels that have subscribers."),
        Command::new(
            "pubsub|shardchannels",
            |engine, args| channels(engine, args, Topic::ShardChannel),
            -2,
            QUERY,
        )
        .doc("7.0.0", "[pattern]", "Lists the shard channels that have subscribers."),
        Command::new("pubsub|numsub", |engine, args| numsub(engine, args, Topic::Channel), -2, QUERY).doc(
            "2.8.0",
            "[channel [channel ...]]",
            "Counts each channel's subscribers.",
        ),
        Command::new(
            "pubsub|shardnumsub",
            |engine, args| numsub(engine, args, Topic::ShardChannel),
            -2,
            QUERY,
        )
        .doc(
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
