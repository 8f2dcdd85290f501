//! Streams: a log of entries in packed nodes, and the consumer groups that read it.
//!
//! To walk one, take `Log::range` and the log's public fields, then each of `groups` with its `consumers` and
//! `pending` entries. To rebuild one, `Log::append` the entries and then set those fields; for each group,
//! `find_or_add_consumer`, `assign` its pending entries, and `add_group`.

mod group;
mod id;
mod idempotence;
mod log;
mod node;
mod rdb;
mod references;

pub use group::{ConsumerGroup, ConsumerId, Delivery, GroupMut};
pub use id::StreamId;
pub use idempotence::{Idempotence, Window};
pub use log::{AppendError, Keep, Log, NodeLimits};
pub use node::StreamEntry;
pub use references::Acknowledged;

use self::group::Name;

use super::ordered_map::{self, OrderedMap};
use super::{Expired, MemberExpiry, Object};
use crate::config::EventClasses;
use crate::memory::{self, Box, Relocate};
use crate::value::Digest;

/// A defragmenting cursor has the number of a map above these bits, and a rank in that map within them.
const RANK_BITS: u32 = 34;
/// The nodes, the groups and the maps for idempotence come before the maps of each group.
const OWN_MAPS: usize = 2 + Idempotence::MAP_COUNT;
/// With more groups than this, freeing is a big job whatever they hold.
const COUNTED_GROUPS: usize = 64;
/// How many idempotent ids one step of expiry forgets.
const FORGOTTEN_PER_STEP: usize = 16;

/// Each server forgets idempotent ids by its own clock. `remove_due` names none, so this is never announced.
static UNANNOUNCED: MemberExpiry =
    MemberExpiry { command: b"", event_class: EventClasses::STREAM, event: "" };

#[derive(Clone)]
pub struct Stream(Box<Parts>);

#[derive(Clone, Default)]
struct Parts {
    log: Log,
    groups: OrderedMap<Name, ConsumerGroup>,
    /// How many pending entries, in all groups, have no consumer.
    released: usize,
    /// None while it has the default window and has never recorded a message.
    idempotence: Option<Box<Idempotence>>,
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
        self.groups_from(0)
    }

    pub fn groups_from(&self, rank: usize) -> impl ExactSizeIterator<Item = (&[u8], &ConsumerGroup)> {
        self.0.groups.range(rank..self.0.groups.len()).map(|(name, group)| (&*name.0, group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&ConsumerGroup> {
        self.0.groups.get(name)
    }

    /// A group, with the log that it reads.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<(&Log, GroupMut<'_>)> {
        let Parts { log, groups, released, .. } = &mut *self.0;
        Some((log, GroupMut::new(groups.get_mut(name)?, released)))
    }

    /// False if the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: ConsumerGroup) -> bool {
        let is_free = self.group(name).is_none();
        if is_free {
            self.0.released += group.released_len();
            self.0.groups.insert(Name(name.into()), group);
        }
        is_free
    }

    /// False if there is no such group.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        self.0.groups.remove(name).map(|group| self.0.released -= group.released_len()).is_some()
    }

    #[inline]
    pub fn idempotence(&self) -> Option<&Idempotence> {
        self.0.idempotence.as_deref()
    }

    /// From the first call on, only Redis 8.8's version of RDB holds the stream.
    pub fn idempotence_mut(&mut self) -> &mut Idempotence {
        self.0.idempotence.get_or_insert_with(|| memory::boxed(Idempotence::new(Window::DEFAULT)))
    }

    pub fn window(&self) -> Window {
        self.idempotence().map_or(Window::DEFAULT, Idempotence::window)
    }

    /// A copy that shares its maps until they change.
    fn snapshot(&self) -> Self {
        Self(memory::boxed(Parts {
            log: self.0.log.snapshot(),
            groups: self.0.groups.snapshot(),
            released: self.0.released,
            idempotence: self.idempotence().map(|idempotence| memory::boxed(idempotence.snapshot())),
        }))
    }

    /// `OrderedMap::defragment` on one of all the stream's maps.
    fn defragment_map(&mut self, map: usize, end: usize) -> usize {
        let Parts { log, groups, idempotence, .. } = &mut *self.0;
        match map.checked_sub(OWN_MAPS) {
            None if map == 0 => log.nodes.defragment(end),
            None if map == 1 => groups.defragment(end),
            None => idempotence.as_mut().map_or(0, |idempotence| {
                idempotence.relocate();
                idempotence.defragment(map - 2, end)
            }),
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
            + self.idempotence().map_or(0, |it| memory::block_size(size_of_val(it)) + it.allocated(samples))
    }

    fn block_count(&self) -> usize {
        let in_groups: usize = self.groups().take(COUNTED_GROUPS).map(|(_, group)| group.block_count()).sum();
        1 + self.0.log.node_count()
            + self.0.groups.len()
            + in_groups
            + self.idempotence().map_or(0, Idempotence::block_count)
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

    fn prefetch(&self, _member: &[u8], _step: u8) -> bool {
        memory::prefetch::<Parts>(&*self.0);
        false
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

    #[inline]
    fn member_expiry(&self) -> Option<&'static MemberExpiry> {
        self.idempotence().map(|_| &UNANNOUNCED)
    }

    #[inline]
    fn earliest_deadline(&self) -> Option<i64> {
        self.idempotence()?.earliest_deadline()
    }

    fn remove_due(&mut self, now: i64) -> Expired {
        if let Some(idempotence) = &mut self.0.idempotence {
            idempotence.forget_due(now, FORGOTTEN_PER_STEP);
        }
        Expired { names: Vec::new(), left: self.log().len() }
    }
}

#[cfg(test)]
mod tests;
