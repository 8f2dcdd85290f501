//! Streams: a listpack for each node, the log's counters, then each group with its pending entries and consumers.

use crate::value::Element;
use crate::value::rdb::Encoder;
use crate::value::rdb::format::{ACTIVE_TIMES, NONE, Version, entry_flag};
use crate::value::rdb::listpack::ListpackWriter;
use crate::value::stream::{ConsumerGroup, Log, Stream, StreamEntry, StreamId};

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
}

pub(super) fn step(
    out: &mut Encoder,
    stream: &Stream,
    mut at: StreamCursor,
    limit: usize,
) -> Option<StreamCursor> {
    let log = stream.log();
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
    for (name, group) in stream.groups().skip(at.groups) {
        if out.len() >= limit || !group_step(out, name, group, &mut at, limit) {
            return Some(at);
        }
        at.groups = at.groups + 1;
        at.consumers = None;
    }
    if out.version == Version::Common {
        write_active_times(out, stream);
    }
    None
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
    for (owner, consumer) in group.consumers().skip(*done) {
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
fn write_active_times(out: &mut Encoder, stream: &Stream) {
    let consumers = || stream.groups().flat_map(|(_, group)| group.consumers()).map(|(_, consumer)| consumer);
    if consumers().any(|consumer| consumer.active_at != Some(consumer.seen_at)) {
        let times = consumers().flat_map(|consumer| consumer.active_at.unwrap_or(NONE).to_le_bytes());
        out.aux(ACTIVE_TIMES, &times.collect::<Vec<u8>>());
    }
}

fn write_id(out: &mut Encoder, id: StreamId) {
    out.number(id.millis);
    out.number(id.sequence);
}

fn raw_id(id: StreamId) -> [u8; 16] {
    (u128::from(id.millis) << 64 | u128::from(id.sequence)).to_be_bytes()
}
