//! Streams: a listpack for each node, the log's counters, then each group with its pending entries and consumers.

use super::Chunk;
use crate::persist::rdb::format::{ACTIVE_TIMES, NONE, Version, entry_flag};
use crate::persist::rdb::listpack::ListpackWriter;
use crate::value::Element;
use crate::value::stream::{ConsumerGroup, Log, Stream, StreamEntry, StreamId};

/// How many of each part are complete.
#[derive(Clone, Copy, Default)]
pub(super) struct StreamCursor {
    /// The counters count as one more node.
    nodes: usize,
    groups: usize,
    /// None until the group's own list of pending entries is complete.
    consumers: Option<usize>,
    /// The next id in a list of pending entries that has been begun.
    resume: Option<StreamId>,
}

impl Chunk {
    pub(super) fn stream_step(
        &mut self,
        stream: &Stream,
        mut at: StreamCursor,
        limit: usize,
    ) -> Option<StreamCursor> {
        let log = stream.log();
        while at.nodes <= log.node_count() {
            if self.len() >= limit {
                return Some(at);
            }
            match &log.node_entries(at.nodes).collect::<Vec<_>>()[..] {
                [] => self.counters(log, stream.groups().len()),
                entries => self.node(entries),
            }
            at.nodes += 1;
        }
        for (name, group) in stream.groups().skip(at.groups) {
            if self.len() >= limit || !self.group_step(name, group, &mut at, limit) {
                return Some(at);
            }
            (at.groups, at.consumers) = (at.groups + 1, None);
        }
        if self.version == Version::Common {
            self.active_times(stream);
        }
        None
    }

    fn node(&mut self, entries: &[StreamEntry]) {
        let base = entries[0].id;
        let names: Vec<Element> = entries[0].fields.clone().map(|(name, _)| name).collect();
        let mut pack = ListpackWriter::new();
        [entries.len(), 0, names.len()].into_iter().for_each(|count| pack.integer(count as i64));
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
        self.string(&raw_id(base));
        self.string(&pack.finish());
    }

    fn counters(&mut self, log: &Log, groups: usize) {
        self.count(log.len());
        [log.last_id, log.first_id(), log.max_deleted_id].into_iter().for_each(|id| self.id(id));
        self.number(log.entries_added as u64);
        self.count(groups);
    }

    /// True once the group is complete.
    fn group_step(
        &mut self,
        name: &[u8],
        group: &ConsumerGroup,
        at: &mut StreamCursor,
        limit: usize,
    ) -> bool {
        if at.consumers.is_none() {
            if at.resume.is_none() {
                self.string(name);
                self.id(group.last_delivered);
                self.number(group.entries_read.unwrap_or(NONE) as u64);
                self.count(group.pending_len());
            }
            for (id, delivery) in group.pending(at.resume.take().unwrap_or_default(), StreamId::MAX) {
                if !self.pending_id(id, &mut at.resume, limit) {
                    return false;
                }
                self.time(delivery.time);
                self.number(delivery.count as u64);
            }
            self.count(group.consumers().len());
        }
        let done = at.consumers.get_or_insert(0);
        for (owner, consumer) in group.consumers().skip(*done) {
            if self.len() >= limit {
                return false;
            }
            if at.resume.is_none() {
                self.string(consumer.name());
                self.time(consumer.seen_at);
                if self.version != Version::Common {
                    self.time(consumer.active_at.unwrap_or(NONE));
                }
                self.count(group.pending_len_of(owner));
            }
            let mut owned = group.pending_of(owner, at.resume.take().unwrap_or_default(), StreamId::MAX);
            if !owned.all(|(id, _)| self.pending_id(id, &mut at.resume, limit)) {
                return false;
            }
            *done += 1;
        }
        true
    }

    /// False if the step is over, and the id has been left for the next.
    fn pending_id(&mut self, id: StreamId, resume: &mut Option<StreamId>, limit: usize) -> bool {
        let has_room = self.len() < limit;
        if has_room {
            self.raw(&raw_id(id))
        } else {
            *resume = Some(id)
        }
        has_room
    }

    /// Without these, a reader takes each consumer to have been active when it was last seen.
    fn active_times(&mut self, stream: &Stream) {
        let consumers =
            || stream.groups().flat_map(|(_, group)| group.consumers()).map(|(_, consumer)| consumer);
        if consumers().any(|consumer| consumer.active_at != Some(consumer.seen_at)) {
            let times = consumers().flat_map(|consumer| consumer.active_at.unwrap_or(NONE).to_le_bytes());
            self.aux(ACTIVE_TIMES, &times.collect::<Vec<u8>>());
        }
    }

    fn id(&mut self, id: StreamId) {
        self.number(id.millis);
        self.number(id.sequence);
    }
}

fn raw_id(id: StreamId) -> [u8; 16] {
    (u128::from(id.millis) << 64 | u128::from(id.sequence)).to_be_bytes()
}
