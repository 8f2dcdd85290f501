//! Streams: a listpack for each node, the log's counters, then each group with its pending entries and consumers,
//! and last what the encoding has after the groups.

use crate::value::Element;
use crate::value::rdb::format::{ACTIVE_TIMES, NONE, Version, entry_flag, opcode, tag};
use crate::value::rdb::listpack::ListpackWriter;
use crate::value::rdb::{Codec, Encoder};
use crate::value::stream::{ConsumerGroup, Idempotence, Log, Stream, StreamEntry, StreamId};

/// How many of each part are complete.
#[derive(Clone, Copy, Default)]
pub struct StreamCursor {
    /// The counters count as one more node.
    nodes: usize,
    groups: usize,
    /// None until the group's own list of pending entries is complete.
    consumers: Option<usize>,
    /// The next id in a list of pending entries that has been begun.
    resume: Option<StreamId>,
    /// None until the group's consumers are complete.
    released: Option<usize>,
    /// The consumers of all groups so far, and whether any was last active at another time than it was seen.
    consumer_total: usize,
    needs_active_times: bool,
    /// After the groups: the rank of a group or a producer, and of the next consumer or record in it.
    appendix: Option<(usize, usize)>,
}

pub(super) fn step(
    out: &mut Encoder,
    stream: &Stream,
    mut at: StreamCursor,
    limit: usize,
) -> Option<StreamCursor> {
    let log = stream.log();
    let tag = stream.tag(out.version);
    while at.nodes <= log.node_count() {
        if out.len() >= limit {
            return Some(at);
        }
        match &log.node_entries(at.nodes).collect::<Vec<_>>()[..] {
            [] => write_counters(out, log, stream.groups().len()),
            entries => write_node(out, entries),
        }
        at.nodes += 1;
    }
    for (name, group) in stream.groups_from(at.groups) {
        if out.len() >= limit || !group_step(out, name, group, &mut at, limit) {
            return Some(at);
        }
        if tag == tag::STREAM_5 && !released_step(out, group, &mut at, limit) {
            return Some(at);
        }
        at.released = None;
        at.groups += 1;
        at.consumers = None;
    }
    let is_complete = match tag {
        tag::STREAM_2 if at.needs_active_times => active_times_step(out, stream, &mut at, limit),
        tag::STREAM_4 | tag::STREAM_5 => idempotence_step(out, stream, &mut at, limit),
        _ => true,
    };
    (!is_complete).then_some(at)
}

fn write_node(out: &mut Encoder, entries: &[StreamEntry]) {
    let base = entries[0].id;
    let names: Vec<Element> = entries[0].fields.clone().map(|(name, _)| name).collect();
    let mut pack = ListpackWriter::new();
    for count in [entries.len(), 0, names.len()] {
        pack.integer(count as i64);
    }
    names.iter().for_each(|&name| pack.push(name));
    pack.integer(0);
    for StreamEntry { id, fields } in entries {
        let shares_names = fields.clone().map(|(name, _)| name).eq(names.iter().copied());
        let len = fields.len() as i64;
        pack.integer(if shares_names { entry_flag::SHARED_NAMES } else { 0 });
        pack.integer(id.millis.wrapping_sub(base.millis) as i64);
        pack.integer(id.sequence.wrapping_sub(base.sequence) as i64);
        if !shares_names {
            pack.integer(len);
        }
        for (name, value) in fields.clone() {
            if !shares_names {
                pack.push(name);
            }
            pack.push(value);
        }
        // How many elements the entry took, for walking backwards.
        pack.integer(if shares_names { len + 3 } else { 2 * len + 4 });
    }
    out.string(&raw_id(base));
    out.string(&pack.finish());
}

fn write_counters(out: &mut Encoder, log: &Log, groups: usize) {
    out.count(log.len());
    for id in [log.last_id, log.first_id(), log.max_deleted_id] {
        write_id(out, id);
    }
    out.number(log.entries_added as u64);
    out.count(groups);
}

/// True once the group is complete.
fn group_step(
    out: &mut Encoder,
    name: &[u8],
    group: &ConsumerGroup,
    at: &mut StreamCursor,
    limit: usize,
) -> bool {
    if at.consumers.is_none() {
        if at.resume.is_none() {
            out.string(name);
            write_id(out, group.last_delivered);
            out.number(group.entries_read.unwrap_or(NONE) as u64);
            out.count(group.pending_len());
        }
        for (id, delivery) in group.pending(at.resume.take().unwrap_or_default(), StreamId::MAX) {
            if !write_pending_id(out, id, &mut at.resume, limit) {
                return false;
            }
            out.time(delivery.time);
            out.number(delivery.count as u64);
        }
        out.count(group.consumers().len());
    }
    let done = at.consumers.get_or_insert(0);
    for (owner, consumer) in group.consumers_from(*done) {
        if out.len() >= limit {
            return false;
        }
        if at.resume.is_none() {
            out.string(consumer.name());
            out.time(consumer.seen_at);
            if out.version != Version::Common {
                out.time(consumer.active_at.unwrap_or(NONE));
            }
            out.count(group.pending_len_of(owner));
        }
        let mut owned = group.pending_of(owner, at.resume.take().unwrap_or_default(), StreamId::MAX);
        if !owned.all(|(id, _)| write_pending_id(out, id, &mut at.resume, limit)) {
            return false;
        }
        *done += 1;
        at.consumer_total += 1;
        at.needs_active_times |= consumer.active_at != Some(consumer.seen_at);
    }
    true
}

/// The entries that have no consumer, in the order of their release. True once all are there.
fn released_step(out: &mut Encoder, group: &ConsumerGroup, at: &mut StreamCursor, limit: usize) -> bool {
    if at.released.is_none() {
        out.count(group.released_len());
    }
    let done = at.released.get_or_insert(0);
    for (id, _) in group.claimable_from(*done).take(group.released_len() - *done) {
        if out.len() >= limit {
            return false;
        }
        out.raw(&raw_id(id));
        *done += 1;
    }
    true
}

/// False if the step is over, and the id has been left for the next.
fn write_pending_id(out: &mut Encoder, id: StreamId, resume: &mut Option<StreamId>, limit: usize) -> bool {
    let has_room = out.len() < limit;
    if has_room {
        out.raw(&raw_id(id))
    } else {
        *resume = Some(id)
    }
    has_room
}

/// Without these, a reader takes each consumer to have been active when it was last seen.
fn active_times_step(out: &mut Encoder, stream: &Stream, at: &mut StreamCursor, limit: usize) -> bool {
    if at.appendix.is_none() {
        out.raw(&[opcode::AUX]);
        out.string(ACTIVE_TIMES);
        out.count(at.consumer_total * size_of::<i64>());
    }
    let (groups, consumers) = at.appendix.get_or_insert((0, 0));
    for (_, group) in stream.groups_from(*groups) {
        for (_, consumer) in group.consumers_from(*consumers) {
            if out.len() >= limit {
                return false;
            }
            out.time(consumer.active_at.unwrap_or(NONE));
            *consumers += 1;
        }
        *groups += 1;
        *consumers = 0;
    }
    true
}

/// The window, each producer with its records, and two counters. True once all are there.
fn idempotence_step(out: &mut Encoder, stream: &Stream, at: &mut StreamCursor, limit: usize) -> bool {
    let unused = Idempotence::new(stream.window());
    let idempotence = stream.idempotence().unwrap_or(&unused);
    if at.appendix.is_none() {
        out.number(idempotence.window().seconds as u64);
        out.number(idempotence.window().size as u64);
        out.count(idempotence.producer_count());
    }
    let (producers, records) = at.appendix.get_or_insert((0, 0));
    for (name, ranks) in idempotence.producers_from(*producers) {
        for (iid, id) in idempotence.records(ranks.start + *records..ranks.end) {
            if out.len() >= limit {
                return false;
            }
            if *records == 0 {
                out.string(name);
                out.count(ranks.len());
            }
            out.string(iid);
            write_id(out, id);
            *records += 1;
        }
        *producers += 1;
        *records = 0;
    }
    out.number(idempotence.added as u64);
    out.number(idempotence.duplicates as u64);
    true
}

fn write_id(out: &mut Encoder, id: StreamId) {
    out.number(id.millis);
    out.number(id.sequence);
}

fn raw_id(id: StreamId) -> [u8; 16] {
    (u128::from(id.millis) << 64 | u128::from(id.sequence)).to_be_bytes()
}
