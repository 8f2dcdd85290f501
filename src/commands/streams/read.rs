//! XREAD and XREADGROUP: following streams, and waiting for them to grow.

use super::delivery::{self, Courier, Recipient};
use super::{clamped_count, no_key_or_group, parse_id, reply_each, reply_entry, reply_id_and_fields};
use crate::commands::prelude::*;
use crate::context::{Timeout, Wait};
use crate::resp::{Reply, Request};
use crate::value::stream::{ConsumerGroup, Delivery, Log, Stream, StreamEntry, StreamId};
use crate::value::{Type, Variant};

/// Where XREADGROUP reads after, given `>`.
const UNDELIVERED: StreamId = StreamId::MAX;
/// A consumer that waits with CLAIM while nothing is pending looks again no more often than this.
const MIN_IDLE_POLL_MILLIS: i64 = 100;

struct Read<'a> {
    /// The group and the consumer.
    member: Option<(&'a [u8], &'a [u8])>,
    count: usize,
    timeout: Option<Timeout>,
    needs_ack: bool,
    /// Pending entries that have been idle this long are claimed before new ones are read.
    min_idle: Option<i64>,
    keys: Argv<'a>,
    ids: Argv<'a>,
}

impl<'a> Read<'a> {
    fn parse(args: &mut Args<'a>, for_group: bool, now: i64) -> Outcome<Self> {
        let mut member = None;
        let mut count = usize::MAX;
        let mut timeout = None;
        let mut needs_ack = true;
        let mut min_idle = None;
        let group_only = |option| {
            let line =
                format!("ERR The {option} option is only supported by XREADGROUP. You called XREAD instead.");
            Err(CommandError::line(line))
        };
        loop {
            match &*args.keyword().ok_or(CommandError::Syntax)? {
                b"BLOCK" => timeout = Some(Timeout::from_millis(args.bytes()?, now)?),
                b"CLAIM" if for_group && args.remaining() > 0 => {
                    let millis = args
                        .integer_or(i64::MIN..=i64::MAX, "min-idle-time is not an integer or out of range")?;
                    if millis < 0 {
                        return Err(CommandError::Message("min-idle-time must be a positive integer"));
                    }
                    min_idle = Some(millis);
                }
                b"CLAIM" if args.remaining() > 0 => return group_only("CLAIM"),
                b"COUNT" => count = unlimited_if_zero(clamped_count(args)?),
                b"GROUP" if for_group => member = Some((args.bytes()?, args.bytes()?)),
                b"GROUP" if args.remaining() >= 2 => return group_only("GROUP"),
                b"NOACK" if for_group => needs_ack = false,
                b"NOACK" => return group_only("NOACK"),
                b"STREAMS" if args.remaining() > 0 => break,
                _ => return Err(CommandError::Syntax),
            }
        }
        if !args.remaining().is_multiple_of(2) {
            let (name, choices) =
                if for_group { ("xreadgroup", "ID or '>'") } else { ("xread", "ID, '+', or '$'") };
            return Err(CommandError::line(format!(
                "ERR Unbalanced '{name}' list of streams: for each stream key an {choices} must be specified."
            )));
        }
        if for_group && member.is_none() {
            return Err(CommandError::Message("Missing GROUP option for XREADGROUP"));
        }
        Ok(Self {
            member,
            count,
            timeout,
            needs_ack,
            min_idle,
            keys: args.take(args.remaining() / 2)?,
            ids: args.rest(),
        })
    }

    /// For each key, the id to read after. Checks every key, so that nothing is delivered before an error.
    fn positions(&self, cx: &mut Context) -> Outcome<Vec<StreamId>> {
        let position = |(key, id)| {
            let stream = cx.db.read::<Stream>(key)?;
            let Some((group, _)) = self.member else { return plain_position(stream.map(Stream::log), id) };
            if stream.and_then(|stream| stream.group(group)).is_none() {
                return Err(no_key_or_group(key, group, " in XREADGROUP with GROUP option"));
            }
            group_position(id)
        };
        self.keys.iter().zip(self.ids.iter()).map(position).collect()
    }

    /// Writes the entries of one stream. False if the stream is to be left out of the reply.
    fn read_stream(&self, cx: &mut Context, key: &[u8], after: StreamId) -> Outcome<bool> {
        let Some((group, consumer)) = self.member else {
            let (Some(stream), Some(first)) = (cx.db.read::<Stream>(key)?, after.successor()) else {
                return Ok(false);
            };
            let entries = stream.log().range(first, StreamId::MAX).take(self.count);
            return Ok(reply_each(&mut cx.reply, entries, reply_entry) > 0);
        };
        let served = delivery::serve(cx, Recipient { key, group, consumer }, |courier| {
            let Some(first) = after.successor() else { return self.deliver_new(courier) > 0 };
            self.deliver_again(courier, first);
            true
        })?;
        Ok(served == Some(true))
    }

    /// Claims the entries that have been idle longest. Returns how many.
    fn claim(&self, courier: &mut Courier, min_idle: i64) -> usize {
        let log = courier.log;
        let now = courier.now;
        let idle = courier.group.claimable_from(0).take_while(|(_, old)| old.idle_millis(now) >= min_idle);
        let present = idle.filter_map(|(id, old)| Some((log.get(id)?, old)));
        let claimed: Vec<_> = present.take(self.count).collect();
        let count = claimed.len();
        for (entry, old) in claimed {
            courier.assign(entry.id, now, old.count.saturating_add(1));
            reply_with_history(courier.reply, entry, old.idle_millis(now), old.count);
        }
        if count > 0 {
            courier.note_activity();
        }
        count
    }

    /// Returns how many entries it delivered, with those that it claimed.
    fn deliver_new(&self, courier: &mut Courier) -> usize {
        let log = courier.log;
        let start = courier.reply.mark();
        let mut delivered = self.min_idle.map_or(0, |min_idle| self.claim(courier, min_idle));
        let entries = courier.group.last_delivered.successor().map(|first| log.range(first, StreamId::MAX));
        for entry in entries.into_iter().flatten().take(self.count - delivered) {
            courier.advance(entry.id);
            if self.needs_ack {
                courier.assign(entry.id, courier.now, 1);
            }
            match self.min_idle {
                Some(_) => reply_with_history(courier.reply, entry, 0, 0),
                None => reply_entry(courier.reply, entry),
            }
            delivered += 1;
        }
        if self.needs_ack && delivered > 0 {
            courier.note_activity();
        }
        courier.reply.insert(start, |reply| reply.array(delivered));
        delivered
    }

    /// Delivers the consumer's pending entries from `first` on.
    fn deliver_again(&self, courier: &mut Courier, first: StreamId) {
        let pending: Vec<_> =
            courier.group.pending_of(courier.consumer, first, StreamId::MAX).take(self.count).collect();
        courier.reply.array(pending.len());
        for (id, delivery) in pending {
            if let Some(entry) = courier.log.get(id) {
                reply_entry(courier.reply, entry);
                courier.assign(id, courier.now, delivery.count.saturating_add(1));
            } else {
                courier.reply.array(2);
                courier.reply.bulk(id.text());
                courier.reply.null_array();
            }
        }
    }

    /// The Unix millisecond at which there may be an entry to claim.
    fn next_claim(&self, cx: &mut Context) -> Option<i64> {
        let min_idle = self.min_idle?;
        let (name, _) = self.member?;
        let now = cx.db.now();
        let due = |key| {
            let stream = cx.db.inspect(key)?.object().and_then(Stream::of)?;
            Some(match oldest_delivery(stream.log(), stream.group(name)?) {
                Some(delivery) => delivery.time.saturating_add(min_idle).max(now + 1),
                None => now.saturating_add(min_idle.max(MIN_IDLE_POLL_MILLIS)),
            })
        };
        self.keys.iter().filter_map(due).min()
    }

    fn block(&self, cx: &mut Context, argv: Argv, positions: &[StreamId], timeout: Timeout) {
        // `$` means the last id as of now, not as of the retry.
        let mut retry: Request = argv.iter().take(argv.len() - self.ids.len()).collect();
        for (id, position) in self.ids.iter().zip(positions) {
            if id == b"$" { retry.push(&position.text()) } else { retry.push(id) }
        }
        let wait = Wait {
            wakes_when_gone: self.member.is_some(),
            retry_at: self.next_claim(cx).map(|millis| cx.instant_of(millis)),
            ..Wait::for_keys(self.keys, Type::Stream, timeout)
        };
        cx.block(wait, retry.argv());
    }
}

/// That of the first claimable entry that is still in the log.
fn oldest_delivery(log: &Log, group: &ConsumerGroup) -> Option<Delivery> {
    group.claimable_from(0).find(|&(id, _)| log.get(id).is_some()).map(|(_, delivery)| delivery)
}

/// An entry as CLAIM gives it: with how long it was idle, and how often it was delivered before.
fn reply_with_history(reply: &mut Reply, entry: StreamEntry, idle_millis: i64, deliveries: i64) {
    reply.array(4);
    reply_id_and_fields(reply, entry);
    reply.integer(idle_millis);
    reply.integer(deliveries);
}

fn plain_position(log: Option<&Log>, id: &[u8]) -> Outcome<StreamId> {
    match id {
        b"$" => Ok(log.map(|log| log.last_id).unwrap_or_default()),
        b"+" => Ok(log.and_then(|log| log.last()?.id.predecessor()).unwrap_or_default()),
        b">" => Err(CommandError::Message(
            "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
        )),
        _ => parse_id(id),
    }
}

fn group_position(id: &[u8]) -> Outcome<StreamId> {
    match *id {
        [b'>'] => Ok(UNDELIVERED),
        [symbol @ (b'$' | b'+')] => Err(CommandError::line(format!(
            "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this \
             consumer by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just \
             return an empty result set.",
            char::from(symbol)
        ))),
        _ => parse_id(id),
    }
}

fn read(cx: &mut Context, args: &mut Args, for_group: bool) -> Outcome {
    let mut read = Read::parse(args, for_group, cx.db.now())?;
    let positions = read.positions(cx)?;
    let start = cx.reply.mark();
    let mut streams = 0;
    for (key, &after) in read.keys.iter().zip(&positions) {
        if cx.reply.is_cut() {
            return Ok(());
        }
        // As in Redis, reading a consumer's history turns CLAIM off for the streams that follow too.
        if after != UNDELIVERED {
            read.min_idle = None;
        }
        let before_key = cx.reply.mark();
        if !cx.reply.is_resp3() {
            cx.reply.array(2);
        }
        cx.reply.bulk(key);
        if read.read_stream(cx, key, after)? { streams += 1 } else { cx.reply.rewind(before_key) }
    }
    let header = |reply: &mut Reply| if reply.is_resp3() { reply.map(streams) } else { reply.array(streams) };
    match read.timeout {
        _ if streams > 0 => cx.reply.insert(start, header),
        Some(timeout) => read.block(cx, args.argv(), &positions, timeout),
        None => cx.reply.null_array(),
    }
    Ok(())
}

/// A group or a consumer may be called `streams`, so the keyword alone does not find the keys.
fn find_keys(argv: Argv, for_group: bool) -> Vec<(usize, Access)> {
    let count = Read::parse(&mut Args::new(argv, 1), for_group, 0).map_or(0, |read| read.keys.len());
    (argv.len() - 2 * count..argv.len() - count).map(|index| (index, Access::READ)).collect()
}

pub const FAMILY: Family = Family {
    group: Group::STREAM,
    commands: &[
        Command::new("xread", |cx, args| read(cx, args, false), -4, flags!(READONLY | BLOCKING))
            .key_after("STREAMS", 1, true, Access::READ)
            .key_finder(|argv| find_keys(argv, false))
            .doc(
                "5.0.0",
                "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
                "Gives the entries of streams after the given ids, or waits for some.",
            ),
        Command::new("xreadgroup", |cx, args| read(cx, args, true), -7, flags!(WRITE | BLOCKING))
            .key_after("STREAMS", 4, true, Access::READ)
            .key_finder(|argv| find_keys(argv, true))
            .doc(
                "5.0.0",
                "GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-time] [NOACK] STREAMS key [key ...] id [id ...]",
                "Delivers new or pending entries to a group's consumer, or waits for some.",
            ),
    ],
};
