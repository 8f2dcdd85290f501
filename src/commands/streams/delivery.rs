//! Hands entries to a consumer. What a read or a claim does depends on the clock, so each change to the
//! group is repeated to the AOF and to replicas as a command that states its result.

use super::event;
use crate::commands::prelude::*;
use crate::context::Effects;
use crate::resp::Reply;
use crate::value::stream::{ConsumerGroup, ConsumerId, Delivery, Log, Stream, StreamId};

pub const CONSUMER_CREATED: Event = event("xgroup-createconsumer");

/// The names that lead to a consumer.
#[derive(Clone, Copy)]
pub struct Recipient<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

/// One command's work for one consumer.
pub struct Courier<'a> {
    pub log: &'a Log,
    pub group: &'a mut ConsumerGroup,
    pub consumer: ConsumerId,
    pub reply: &'a mut Reply,
    pub now: i64,
    effects: &'a mut Effects,
    names: Recipient<'a>,
    /// The consumer is new, and no effect has named it yet.
    is_unannounced: bool,
    /// The group has moved, and no effect has said so yet.
    has_moved: bool,
    has_changed: bool,
}

/// Runs `work` for a consumer, which is created if need be. None if the key or the group is missing.
pub fn serve<R>(
    cx: &mut Context,
    names: Recipient,
    work: impl FnOnce(&mut Courier) -> R,
) -> Outcome<Option<R>> {
    let now = cx.db.now();
    let Some(mut stream) = cx.db.write::<Stream>(names.key)? else { return Ok(None) };
    let Some((log, mut group)) = stream.group_mut(names.group) else { return Ok(None) };
    let (consumer, is_new) = group.find_or_add_consumer(names.consumer, now);
    group.consumer_mut(consumer).seen_at = now;
    let reply = &mut cx.reply;
    let effects = &mut cx.effects;
    let mut courier = Courier {
        log,
        group: &mut group,
        consumer,
        reply,
        now,
        effects,
        names,
        is_unannounced: is_new,
        has_moved: false,
        has_changed: is_new,
    };
    let result = work(&mut courier);
    let has_changed = courier.finish();
    drop(group);
    if has_changed {
        stream.key().count_hidden_change();
    }
    if is_new {
        stream.key().notify(CONSUMER_CREATED);
    }
    Ok(Some(result))
}

impl Courier<'_> {
    /// Makes `id` pending for this consumer.
    pub fn assign(&mut self, id: StreamId, time: i64, count: i64) {
        let delivery = Delivery { consumer: Some(self.consumer), time, count };
        self.group.assign(id, delivery);
        self.emit_claim(id, delivery);
        self.is_unannounced = false;
    }

    /// Drops a pending entry that is no longer in the log.
    pub fn forget(&mut self, id: StreamId) {
        self.group.acknowledge(id);
        self.has_changed = true;
        self.effects.emit(&[b"XACK", self.names.key, self.names.group, &id.text()]);
    }

    pub fn note_activity(&mut self) {
        self.group.consumer_mut(self.consumer).active_at = Some(self.now);
    }

    /// Moves the group past `id`, its next entry.
    pub fn advance(&mut self, id: StreamId) {
        self.group.advance(self.log, id);
        self.has_moved = true;
    }

    /// Moves the group to `id`, unless it is there or further already.
    pub fn skip_to(&mut self, id: StreamId) {
        if id > self.group.last_delivered {
            self.group.last_delivered = id;
            self.has_moved = true;
        }
    }

    fn emit_claim(&mut self, id: StreamId, delivery: Delivery) {
        self.has_changed = true;
        if self.effects.is_enabled() {
            let Recipient { key, group, consumer } = self.names;
            let time = number::format_integer(delivery.time);
            let count = number::format_integer(delivery.count);
            let id = id.text();
            let last = self.group.last_delivered.text();
            let target: [&[u8]; _] = [b"XCLAIM", key, group, consumer, b"0", &id];
            let state: [&[u8]; _] =
                [b"TIME", &time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID", b"LASTID", &last];
            self.effects.emit(&[&target[..], &state].concat());
        }
    }

    /// Emits what no claim has conveyed. True if the group has changed.
    fn finish(self) -> bool {
        let Recipient { key, group, consumer } = self.names;
        if self.is_unannounced {
            self.effects.emit(&[b"XGROUP", b"CREATECONSUMER", key, group, consumer]);
        }
        if self.has_moved && self.effects.is_enabled() {
            let id = self.group.last_delivered.text();
            let read = self.group.entries_read.unwrap_or(-1);
            self.effects.emit(&[
                b"XGROUP",
                b"SETID",
                key,
                group,
                &id,
                b"ENTRIESREAD",
                &number::format_integer(read),
            ]);
        }
        self.has_changed || self.has_moved
    }
}
