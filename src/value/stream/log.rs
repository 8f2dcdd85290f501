//! A stream's entries, and what it remembers of those that are gone.

use std::ops::Range;

use super::id::StreamId;
use super::node::{NewFields, Node, StreamEntry};
use super::ordered_map::{OrderedMap, Stored};
use crate::memory::Shared;

/// The most bytes of names and values in an entry, and the size at which any node is full.
const MAX_BYTES: usize = 1 << 30;

impl Stored for StreamId {}

/// When a node is full; zero is no limit.
#[derive(Clone, Copy)]
pub struct NodeLimits {
    pub bytes: usize,
    pub entries: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AppendError {
    IdTooSmall,
    TooLarge,
}

/// Which entries a trim keeps.
#[derive(Clone, Copy)]
pub enum Keep {
    Newest(usize),
    From(StreamId),
}

#[derive(Clone, Default)]
pub struct Log {
    /// By base id, which is at most the node's first id and above every id in earlier nodes. None is empty.
    pub(super) nodes: OrderedMap<StreamId, Shared<Node>>,
    len: usize,
    /// Must not be set below the id of any entry.
    pub last_id: StreamId,
    /// The greatest id that `remove` took out. Trimming leaves it alone.
    pub max_deleted_id: StreamId,
    /// How many entries were ever added; not negative.
    pub entries_added: i64,
}

impl Log {
    pub fn len(&self) -> usize {
        self.len
    }

    /// A copy that shares its nodes until they change.
    pub(super) fn snapshot(&self) -> Self {
        Self { nodes: self.nodes.snapshot(), ..*self }
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// The entries of the node at `rank`; none only if there is no such node.
    pub fn node_entries(&self, rank: usize) -> impl Iterator<Item = StreamEntry<'_>> {
        self.nodes.at(rank).into_iter().flat_map(|(base, node)| node.entries(*base))
    }

    pub fn first(&self) -> Option<StreamEntry<'_>> {
        self.nodes.at(0).and_then(|(base, node)| node.entries(*base).next())
    }

    pub fn last(&self) -> Option<StreamEntry<'_>> {
        self.nodes.at(self.nodes.len().checked_sub(1)?).and_then(|(base, node)| node.entries(*base).last())
    }

    /// The first entry's id, or 0-0 if there is none.
    pub fn first_id(&self) -> StreamId {
        self.first().map_or(StreamId::MIN, |entry| entry.id)
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id, id).next()
    }

    /// The entries from `first` to `last`, both included.
    pub fn range(&self, first: StreamId, last: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        self.nodes
            .range(self.node_ranks(first, last))
            .filter(move |(_, node)| node.last_added >= first)
            .flat_map(|(base, node)| node.entries(*base))
            .skip_while(move |entry| entry.id < first)
            .take_while(move |entry| entry.id <= last)
    }

    /// The entries of `range`, newest first.
    pub fn range_rev(&self, first: StreamId, last: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        let nodes = self.node_ranks(first, last).rev().filter_map(|rank| self.nodes.at(rank));
        nodes.flat_map(move |(base, node)| {
            let mut entries = Vec::with_capacity(node.len());
            entries.extend(node.entries(*base).filter(|entry| (first..=last).contains(&entry.id)));
            entries.into_iter().rev()
        })
    }

    /// The nodes that may hold ids from `first` to `last`.
    fn node_ranks(&self, first: StreamId, last: StreamId) -> Range<usize> {
        self.nodes.rank(|&base| base <= first).saturating_sub(1)..self.nodes.rank(|&base| base <= last)
    }

    /// Adds an entry after all others, and counts it in `last_id` and `entries_added`.
    #[inline]
    pub fn append<'a>(
        &mut self,
        id: StreamId,
        fields: impl NewFields<'a>,
        limits: NodeLimits,
    ) -> Result<(), AppendError> {
        if id <= self.last_id {
            return Err(AppendError::IdTooSmall);
        }
        let size: usize = fields.clone().map(|(name, value)| name.len() + value.len()).sum();
        if size > MAX_BYTES {
            return Err(AppendError::TooLarge);
        }
        let max_bytes = if limits.bytes == 0 { MAX_BYTES } else { limits.bytes.min(MAX_BYTES) };
        let has_room = |node: &Node| {
            node.size() + size < max_bytes && (limits.entries == 0 || node.added() < limits.entries)
        };
        match self.nodes.last_mut() {
            Some((&base, node)) if has_room(node) => node.push(base, id, fields),
            _ => self.nodes.insert(id, Shared::new(Node::new(id, fields))),
        }
        self.len += 1;
        self.last_id = id;
        self.entries_added = self.entries_added.saturating_add(1);
        Ok(())
    }

    /// False if there is no such entry.
    pub fn remove(&mut self, id: StreamId) -> bool {
        let is_removed = self.remove_run(self.node_ranks(id, id).start, id, |candidate| candidate == id) > 0;
        if is_removed {
            self.max_deleted_id = self.max_deleted_id.max(id);
        }
        is_removed
    }

    /// `Node::remove_run` on the node at `rank`.
    fn remove_run(&mut self, rank: usize, first: StreamId, is_doomed: impl FnMut(StreamId) -> bool) -> usize {
        let Some(&(base, _)) = self.nodes.at(rank) else { return 0 };
        let node = self.nodes.get_mut(&base).expect("the node was just seen");
        let count = node.remove_run(base, first, is_doomed);
        if node.len() == 0 {
            self.nodes.remove(&base);
        }
        self.len -= count;
        count
    }

    /// Removes the oldest nodes that hold nothing to keep, up to `limit` entries. Returns how many entries.
    pub fn trim_nodes(&mut self, keep: Keep, limit: usize) -> usize {
        let mut removed = 0;
        while let Some(&(base, ref node)) = self.nodes.at(0) {
            if !self.is_spare(node, keep) || removed + node.len() > limit {
                break;
            }
            removed += node.len();
            self.len -= node.len();
            self.nodes.remove(&base);
        }
        removed
    }

    /// Removes every entry that is not to be kept. Returns how many.
    pub fn trim(&mut self, keep: Keep) -> usize {
        let in_whole_nodes = self.trim_nodes(keep, usize::MAX);
        let mut left = self.len;
        let is_doomed = |id| match keep {
            Keep::Newest(count) => {
                left -= 1;
                left >= count
            }
            Keep::From(first) => id < first,
        };
        in_whole_nodes + self.remove_run(0, StreamId::MIN, is_doomed)
    }

    /// Trims entry by entry, sparing those after `last` and those that fail `may_go`. Returns the ids removed.
    ///
    /// As in Redis, it begins no node that could take it past `limit` entries, and ends with the first node
    /// that `trim_nodes` would keep, even if spared entries leave the log too long.
    pub fn trim_each(
        &mut self,
        keep: Keep,
        limit: usize,
        last: StreamId,
        may_go: impl Fn(StreamId) -> bool,
    ) -> Vec<StreamId> {
        let mut removed = Vec::new();
        let mut rank = 0;
        while let Some(&(base, ref node)) = self.nodes.at(rank)
            && base <= last
            && removed.len() + node.len() <= limit
        {
            let ids = node.entries(base).map(|entry| entry.id).filter(|&id| id <= last && may_go(id));
            let doomed: Vec<_> = match keep {
                Keep::Newest(count) => ids.take(self.len.saturating_sub(count)).collect(),
                Keep::From(first) => ids.take_while(|&id| id < first).collect(),
            };
            let is_last_node = !self.is_spare(node, keep);
            let node_stays = doomed.len() < node.len();
            let mut done = 0;
            while let Some(&first) = doomed.get(done) {
                done += self.remove_run(rank, first, |id| doomed.binary_search(&id).is_ok());
            }
            removed.extend(doomed);
            if is_last_node {
                break;
            }
            rank += usize::from(node_stays);
        }
        removed
    }

    /// Whether a trim can do without the whole node.
    fn is_spare(&self, node: &Node, keep: Keep) -> bool {
        match keep {
            Keep::Newest(count) => self.len - node.len() >= count,
            Keep::From(id) => node.last_added < id,
        }
    }

    /// Whether an entry may have been deleted at `id` or after it.
    pub(super) fn has_gap_from(&self, id: StreamId) -> bool {
        self.max_deleted_id != StreamId::MIN && self.max_deleted_id >= id
    }

    /// How many entries were ever added up to `id`, where that can be told without counting.
    pub(super) fn added_up_to(&self, id: StreamId) -> Option<i64> {
        if self.entries_added == 0 || (self.len == 0 && id <= self.last_id) {
            return Some(self.entries_added);
        }
        if id != StreamId::MIN && id < self.max_deleted_id {
            return None;
        }
        if id == self.last_id {
            return Some(self.entries_added);
        }
        let first = self.first()?.id;
        let trimmed = (self.entries_added - self.len as i64).max(0);
        (id <= first && !self.has_gap_from(first)).then(|| trimmed + i64::from(id == first))
    }
}
