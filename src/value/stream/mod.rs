//! Streams: a log of entries in packed nodes, and the consumer groups that read it.
//!
//! To walk one, take `Log::range` and the log's public fields, then each of `groups` with its `consumers` and
//! `pending` entries. To rebuild one, `Log::append` the entries and then set those fields; for each group,
//! `find_or_add_consumer`, `assign` its pending entries, and `add_group`.

mod group;
mod id;
mod log;
mod node;
mod rdb;

pub use group::{ConsumerGroup, ConsumerId, Delivery};
pub use id::StreamId;
pub use log::{AppendError, Keep, Log, NodeLimits};
pub use node::StreamEntry;

use self::group::Name;

use super::Object;
use super::ordered_map::{self, OrderedMap};
use crate::memory::{self, Box, Relocate};
use crate::value::Digest;

/// A defragmenting cursor has the number of a map above these bits, and a rank in that map within them.
const RANK_BITS: u32 = 34;
/// The nodes and the groups come before the maps of each group.
const OWN_MAPS: usize = 2;
/// With more groups than this, freeing is a big job whatever they hold.
const COUNTED_GROUPS: usize = 64;

#[derive(Clone)]
pub struct Stream(Box<Parts>);

#[derive(Clone, Default)]
struct Parts {
    log: Log,
    groups: OrderedMap<Name, ConsumerGroup>,
}

impl Default for Stream {
    fn default() -> Self {
        Self(memory::boxed(Parts::default()))
    }
}

impl Stream {
    #[inline]
    pub fn log(&self) -> &Log {
        &self.0.log
    }

    #[inline]
    pub fn log_mut(&mut self) -> &mut Log {
        &mut self.0.log
    }

    /// In order of name.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &ConsumerGroup)> {
        self.0.groups.iter().map(|(name, group)| (&*name.0, group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&ConsumerGroup> {
        self.0.groups.get(name)
    }

    /// A group, with the log that it reads.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<(&Log, &mut ConsumerGroup)> {
        let Parts { log, groups } = &mut *self.0;
        Some((log, groups.get_mut(name)?))
    }

    /// False if the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: ConsumerGroup) -> bool {
        let is_free = self.group(name).is_none();
        if is_free {
            self.0.groups.insert(Name(name.into()), group);
        }
        is_free
    }

    /// False if there is no such group.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        self.0.groups.remove(name).is_some()
    }

    /// `OrderedMap::defragment` on one of all the stream's maps.
    fn defragment_map(&mut self, map: usize, end: usize) -> usize {
        let Parts { log, groups } = &mut *self.0;
        match map.checked_sub(OWN_MAPS) {
            None if map == 0 => log.nodes.defragment(end),
            None => groups.defragment(end),
            Some(map) => groups
                .value_at_mut(map / ConsumerGroup::MAP_COUNT)
                .map_or(0, |group| group.defragment(map % ConsumerGroup::MAP_COUNT, end)),
        }
    }
}

impl Object for Stream {
    fn encoding(&self) -> &'static str {
        "stream"
    }

    fn allocated(&self, samples: usize) -> usize {
        memory::block_size(size_of::<Parts>())
            + self.0.log.nodes.allocated(samples)
            + self.0.groups.allocated(samples)
    }

    fn block_count(&self) -> usize {
        let in_groups: usize = self.groups().take(COUNTED_GROUPS).map(|(_, group)| group.block_count()).sum();
        1 + self.0.log.node_count() + self.0.groups.len() + in_groups
    }

    /// A stream without entries still has its last id and its groups.
    fn is_exhausted(&self) -> bool {
        false
    }

    fn defragment(&mut self, cursor: u64) -> u64 {
        self.0.relocate();
        let map = (cursor >> RANK_BITS) as usize;
        let end = (cursor % (1 << RANK_BITS)) as usize;
        match self.defragment_map(map, if end == 0 { usize::MAX } else { end }) {
            0 if map + 1 >= OWN_MAPS + self.0.groups.len() * ConsumerGroup::MAP_COUNT => 0,
            0 => (map as u64 + 1) << RANK_BITS,
            end => (map as u64) << RANK_BITS | end as u64,
        }
    }

    fn prefetch(&self, _member: &[u8], step: u8) {
        if step == 0 {
            memory::prefetch::<Parts>(&*self.0);
        }
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append_number(6);
        for entry in (0..self.log().node_count()).flat_map(|rank| self.log().node_entries(rank)) {
            digest.append(format!("{}.{}", entry.id.millis, entry.id.sequence).as_bytes());
            for (name, value) in entry.fields {
                digest.append(&name.text());
                digest.append(&value.text());
            }
        }
    }
}

#[cfg(test)]
mod tests;
