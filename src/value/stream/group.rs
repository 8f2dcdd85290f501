//! A consumer group: how far it has read, its consumers, and the entries that they have yet to acknowledge.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::num::NonZeroU64;
use std::ops::{Deref, DerefMut, Range};

use super::id::StreamId;
use super::log::Log;
use super::ordered_map::{OrderedMap, Stored};
use crate::memory::{Buffer, Relocate};

/// The name of a group or a consumer.
#[derive(Clone)]
pub(super) struct Name(pub Buffer);

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0[..].cmp(&other.0)
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        *self.0 == *other.0
    }
}

impl Eq for Name {}

impl Stored for Name {
    fn held_bytes(&self, _samples: usize) -> usize {
        self.0.allocated()
    }

    fn relocate_blocks(&mut self) {
        self.0.relocate();
    }
}

/// Stands for a consumer of one group until that consumer is removed. Unlike a pointer, it survives defragmenting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConsumerId(NonZeroU64);

impl Stored for ConsumerId {}
impl Stored for (ConsumerId, StreamId) {}

#[derive(Clone)]
pub struct Consumer {
    name: Name,
    /// When it last tried to read or claim, in Unix milliseconds.
    pub seen_at: i64,
    /// When it last got an entry to acknowledge.
    pub active_at: Option<i64>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name.0
    }
}

impl Stored for Consumer {
    fn held_bytes(&self, samples: usize) -> usize {
        self.name.held_bytes(samples)
    }

    fn relocate_blocks(&mut self) {
        self.name.relocate_blocks();
    }
}

/// The latest delivery of a pending entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    /// None if it has been released for anyone to claim.
    pub consumer: Option<ConsumerId>,
    /// Unix milliseconds; zero if it has been released.
    pub time: i64,
    /// How often the entry has been delivered.
    pub count: i64,
}

impl Delivery {
    pub fn idle_millis(self, now: i64) -> i64 {
        now.saturating_sub(self.time).max(0)
    }

    /// Whether it may be claimed by someone who asks for entries that have been idle this long.
    pub fn is_idle_for(self, millis: i64, now: i64) -> bool {
        self.consumer.is_none() || self.idle_millis(now) >= millis
    }
}

#[derive(Clone, Copy)]
struct Pending {
    delivery: Delivery,
    /// Orders deliveries that have the same time.
    serial: u64,
}

/// A place in the order of claiming: released entries come first, then the others by their time.
type Turn = (i64, u64);

const RELEASED: i64 = -1;

impl Pending {
    fn turn(self) -> Turn {
        (if self.delivery.consumer.is_some() { self.delivery.time.max(0) } else { RELEASED }, self.serial)
    }
}

impl Stored for Pending {}
impl Stored for Turn {}

#[derive(Clone)]
pub struct ConsumerGroup {
    pub last_delivered: StreamId,
    /// How many entries were ever added up to `last_delivered`, if that is known; not negative.
    pub entries_read: Option<i64>,
    pending: OrderedMap<StreamId, Pending>,
    by_turn: OrderedMap<Turn, StreamId>,
    deliveries: u64,
    released: usize,
    /// The ids of `pending` again, in a run for each consumer.
    owned: OrderedMap<(ConsumerId, StreamId), ()>,
    consumers: OrderedMap<ConsumerId, Consumer>,
    by_name: OrderedMap<Name, ConsumerId>,
    consumers_created: u64,
}

impl ConsumerGroup {
    pub(super) const MAP_COUNT: usize = 5;

    pub fn new(last_delivered: StreamId, entries_read: Option<i64>) -> Self {
        let (pending, by_turn, owned, consumers, by_name) = Default::default();
        Self {
            last_delivered,
            entries_read,
            pending,
            by_turn,
            deliveries: 0,
            released: 0,
            owned,
            consumers,
            by_name,
            consumers_created: 0,
        }
    }

    /// Moves past `id`, the next entry of `log`.
    pub fn advance(&mut self, log: &Log, id: StreamId) {
        // Entries that were trimmed or deleted before the group got to them count as read.
        let misses_none = self.last_delivered >= log.first_id() && !log.has_gap_from(self.last_delivered);
        self.entries_read = match self.entries_read {
            Some(read) if misses_none => Some(read.saturating_add(1)),
            _ => log.added_up_to(id),
        };
        self.last_delivered = id;
    }

    /// How many entries are still to be delivered, unless deletions hide that.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        if log.len() == 0 || self.last_delivered.max(log.max_deleted_id) < log.first_id() {
            return Some(log.len() as i64);
        }
        let counted = self.entries_read.filter(|_| !log.has_gap_from(self.last_delivered));
        counted.or_else(|| log.added_up_to(self.last_delivered)).map(|read| log.entries_added - read)
    }

    /// In order of name.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = (ConsumerId, &Consumer)> {
        self.consumers_from(0)
    }

    pub fn consumers_from(&self, rank: usize) -> impl ExactSizeIterator<Item = (ConsumerId, &Consumer)> {
        self.by_name.range(rank..self.by_name.len()).map(|&(_, id)| (id, self.consumer(id)))
    }

    pub fn find_consumer(&self, name: &[u8]) -> Option<ConsumerId> {
        self.by_name.get(name).copied()
    }

    pub fn consumer(&self, id: ConsumerId) -> &Consumer {
        self.consumers.get(&id).expect("the consumer is in the group")
    }

    pub fn consumer_mut(&mut self, id: ConsumerId) -> &mut Consumer {
        self.consumers.get_mut(&id).expect("the consumer is in the group")
    }

    /// The consumer of this name, and whether it had to be created, as seen at `now`.
    pub fn find_or_add_consumer(&mut self, name: &[u8], now: i64) -> (ConsumerId, bool) {
        if let Some(id) = self.find_consumer(name) {
            return (id, false);
        }
        let id = ConsumerId(NonZeroU64::MIN.saturating_add(self.consumers_created));
        let name = Name(name.into());
        self.consumers_created += 1;
        self.by_name.insert(name.clone(), id);
        self.consumers.insert(id, Consumer { name, seen_at: now, active_at: None });
        (id, true)
    }

    /// Returns how many pending entries went with it.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.by_name.remove(name)?;
        self.consumers.remove(&consumer);
        let ranks = self.owned_ranks(consumer, StreamId::MIN, StreamId::MAX);
        for _ in ranks.clone() {
            let ((_, id), ()) = *self.owned.at(ranks.start).expect("the consumer has entries left");
            self.acknowledge(id);
        }
        Some(ranks.len())
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn delivery(&self, id: StreamId) -> Option<Delivery> {
        self.pending.get(&id).map(|pending| pending.delivery)
    }

    /// The least and the greatest pending id.
    pub fn pending_bounds(&self) -> Option<(StreamId, StreamId)> {
        Some((self.pending.at(0)?.0, self.pending.at(self.pending.len() - 1)?.0))
    }

    /// The pending entries from `first` to `last`, both included.
    pub fn pending(
        &self,
        first: StreamId,
        last: StreamId,
    ) -> impl ExactSizeIterator<Item = (StreamId, Delivery)> {
        self.pending
            .range(self.pending.ranks_between(&first, &last))
            .map(|&(id, pending)| (id, pending.delivery))
    }

    /// The pending entries from `rank` on in the order of claiming: those released, then those idle longest.
    pub fn claimable_from(&self, rank: usize) -> impl Iterator<Item = (StreamId, Delivery)> {
        let ids = self.by_turn.range(rank..self.by_turn.len());
        ids.map(|&(_, id)| (id, self.delivery(id).expect("an entry with a turn is pending")))
    }

    /// How many pending entries have no consumer.
    pub fn released_len(&self) -> usize {
        self.released
    }

    /// Those of `pending` that one consumer holds.
    pub fn pending_of(
        &self,
        consumer: ConsumerId,
        first: StreamId,
        last: StreamId,
    ) -> impl ExactSizeIterator<Item = (StreamId, Delivery)> {
        let owned = self.owned.range(self.owned_ranks(consumer, first, last));
        owned.map(|&((_, id), ())| (id, self.delivery(id).expect("an owned entry is pending")))
    }

    pub fn pending_len_of(&self, consumer: ConsumerId) -> usize {
        self.owned_ranks(consumer, StreamId::MIN, StreamId::MAX).len()
    }

    fn owned_ranks(&self, consumer: ConsumerId, first: StreamId, last: StreamId) -> Range<usize> {
        self.owned.ranks_between(&(consumer, first), &(consumer, last))
    }

    /// Makes `id` pending for `delivery.consumer`, whoever held it before.
    pub fn assign(&mut self, id: StreamId, delivery: Delivery) {
        self.deliveries += 1;
        let pending = Pending { delivery, serial: self.deliveries };
        match self.pending.get_mut(&id).map(|old| std::mem::replace(old, pending)) {
            Some(old) => self.unindex(id, old),
            None => self.pending.insert(id, pending),
        }
        self.by_turn.insert(pending.turn(), id);
        match delivery.consumer {
            Some(consumer) => self.owned.insert((consumer, id), ()),
            None => self.released += 1,
        }
    }

    /// Makes `id` pending for nobody, and next to be claimed after those released before.
    pub fn release(&mut self, id: StreamId, count: i64) {
        self.assign(id, Delivery { consumer: None, time: 0, count });
    }

    /// False if `id` was not pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).map(|old| self.unindex(id, old)).is_some()
    }

    fn unindex(&mut self, id: StreamId, old: Pending) {
        self.by_turn.remove(&old.turn());
        match old.delivery.consumer {
            Some(consumer) => _ = self.owned.remove(&(consumer, id)),
            None => self.released -= 1,
        }
    }

    /// The name that replies give for the holder of a pending entry.
    pub fn holder_name(&self, delivery: Delivery) -> &[u8] {
        delivery.consumer.map_or(b"", |id| self.consumer(id).name())
    }

    pub(super) fn block_count(&self) -> usize {
        3 * self.pending.block_count() + 2 * (self.consumers.block_count() + self.consumers.len())
    }

    /// `OrderedMap::defragment` on one of its `MAP_COUNT` maps.
    pub(super) fn defragment(&mut self, map: usize, end: usize) -> usize {
        match map {
            0 => self.pending.defragment(end),
            1 => self.owned.defragment(end),
            2 => self.consumers.defragment(end),
            3 => self.by_turn.defragment(end),
            _ => self.by_name.defragment(end),
        }
    }
}

/// Its maps can be big, so they are relocated in slices by `defragment`.
impl Stored for ConsumerGroup {
    fn snapshot(&self) -> Self {
        Self {
            pending: self.pending.snapshot(),
            by_turn: self.by_turn.snapshot(),
            owned: self.owned.snapshot(),
            consumers: self.consumers.snapshot(),
            by_name: self.by_name.snapshot(),
            ..*self
        }
    }

    fn snapshot_bytes(&self) -> usize {
        self.pending.snapshot_bytes()
            + self.by_turn.snapshot_bytes()
            + self.owned.snapshot_bytes()
            + self.consumers.snapshot_bytes()
            + self.by_name.snapshot_bytes()
    }

    fn held_bytes(&self, samples: usize) -> usize {
        self.pending.allocated(samples)
            + self.by_turn.allocated(samples)
            + self.owned.allocated(samples)
            + self.consumers.allocated(samples)
            + self.by_name.allocated(samples)
    }
}

/// A group that is open for changing. It keeps its stream's count of released entries right.
pub struct GroupMut<'a> {
    group: &'a mut ConsumerGroup,
    /// Leaves out this group's until the guard drops.
    released_in_stream: &'a mut usize,
}

impl<'a> GroupMut<'a> {
    pub(super) fn new(group: &'a mut ConsumerGroup, released_in_stream: &'a mut usize) -> Self {
        *released_in_stream -= group.released;
        Self { group, released_in_stream }
    }
}

impl Deref for GroupMut<'_> {
    type Target = ConsumerGroup;

    fn deref(&self) -> &ConsumerGroup {
        self.group
    }
}

impl DerefMut for GroupMut<'_> {
    fn deref_mut(&mut self) -> &mut ConsumerGroup {
        self.group
    }
}

impl Drop for GroupMut<'_> {
    fn drop(&mut self) {
        *self.released_in_stream += self.group.released;
    }
}
