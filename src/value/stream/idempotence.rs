//! What a stream remembers of its producers' recent messages, so that one sent twice is added once.
//!
//! A producer names each message with an idempotent id (iid). Its records are forgotten in the order of their
//! making: when it has too many, or when the first one's entry id is older than the window.

use std::ops::Range;

use super::group::Name;
use super::id::StreamId;
use super::ordered_map::{OrderedMap, Stored};
use crate::config::Settings;

/// How long, and how many of each producer's iids, a stream remembers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub seconds: i64,
    pub size: i64,
}

impl Window {
    pub const DEFAULT: Self = Self { seconds: 100, size: 100 };
    pub const MAX: Self = Self { seconds: 86_400, size: 10_000 };

    /// What a new stream gets.
    pub fn configured(settings: &Settings) -> Self {
        Self { seconds: settings.stream_idmp_duration, size: settings.stream_idmp_maxsize }
    }
}

/// Numbers the producers and the records in the order of their making.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Serial(u64);

impl Stored for Serial {}
impl Stored for (Serial, Serial) {}
impl Stored for (StreamId, Serial) {}

#[derive(Clone)]
struct Record {
    /// Its key in `by_iid`.
    key: Name,
    id: StreamId,
}

impl Stored for Record {
    fn held_bytes(&self, samples: usize) -> usize {
        self.key.held_bytes(samples)
    }

    fn relocate_blocks(&mut self) {
        self.key.relocate_blocks();
    }
}

#[derive(Clone)]
pub struct Idempotence {
    window: Window,
    /// How many iids were ever recorded.
    pub added: i64,
    /// How many messages were ever turned away.
    pub duplicates: i64,
    /// Each has at least one record.
    producers: OrderedMap<Name, Serial>,
    /// A run for each producer, oldest first.
    records: OrderedMap<(Serial, Serial), Record>,
    /// The serial of each record, under its producer's serial followed by its iid.
    by_iid: OrderedMap<Name, Serial>,
    /// The producers' names, in the order in which their first records fall due.
    by_age: OrderedMap<(StreamId, Serial), Name>,
    serials: u64,
}

fn iid_key(producer: Serial, iid: &[u8]) -> Vec<u8> {
    [&producer.0.to_be_bytes(), iid].concat()
}

impl Idempotence {
    pub(super) const MAP_COUNT: usize = 4;

    pub(super) fn new(window: Window) -> Self {
        let (producers, records, by_iid, by_age) = Default::default();
        Self { window, added: 0, duplicates: 0, producers, records, by_iid, by_age, serials: 0 }
    }

    /// A copy that shares its maps until they change.
    pub(super) fn snapshot(&self) -> Self {
        Self {
            producers: self.producers.snapshot(),
            records: self.records.snapshot(),
            by_iid: self.by_iid.snapshot(),
            by_age: self.by_age.snapshot(),
            ..*self
        }
    }

    pub fn window(&self) -> Window {
        self.window
    }

    /// Also forgets every iid.
    pub fn set_window(&mut self, window: Window) {
        *self = Self { added: self.added, duplicates: self.duplicates, ..Self::new(window) };
    }

    pub fn producer_count(&self) -> usize {
        self.producers.len()
    }

    pub fn iid_count(&self) -> usize {
        self.records.len()
    }

    /// The producers from `rank` on, in order of name, each with the ranks that `records` takes.
    pub(super) fn producers_from(&self, rank: usize) -> impl Iterator<Item = (&[u8], Range<usize>)> {
        let producers = self.producers.range(rank..self.producers.len());
        producers.map(|(name, producer)| (&*name.0, self.ranks_of(*producer)))
    }

    /// Iids with the ids of their entries.
    pub(super) fn records(&self, ranks: Range<usize>) -> impl Iterator<Item = (&[u8], StreamId)> {
        self.records.range(ranks).map(|(_, record)| (&record.key.0[size_of::<Serial>()..], record.id))
    }

    fn ranks_of(&self, producer: Serial) -> Range<usize> {
        self.records.ranks_between(&(producer, Serial(0)), &(producer, Serial(u64::MAX)))
    }

    /// The serial and the entry id of a producer's oldest record.
    fn first_of(&self, producer: Serial) -> Option<(Serial, StreamId)> {
        let ((owner, serial), record) = self.records.at(self.records.rank(|key| key.0 < producer))?;
        (*owner == producer).then_some((*serial, record.id))
    }

    /// The id that this message got when it was first sent.
    pub fn find(&self, producer: &[u8], iid: &[u8]) -> Option<StreamId> {
        let producer = *self.producers.get(producer)?;
        let serial = *self.by_iid.get(&iid_key(producer, iid)[..])?;
        self.records.get(&(producer, serial)).map(|record| record.id)
    }

    /// Remembers a message, in place of any record of the same iid.
    pub fn record(&mut self, name: &[u8], iid: &[u8], id: StreamId) {
        if let Some(&producer) = self.producers.get(name)
            && let Some(&old) = self.by_iid.get(&iid_key(producer, iid)[..])
        {
            self.forget(producer, old);
        }
        self.serials += 1;
        let serial = Serial(self.serials);
        let producer = self.producers.get(name).copied().unwrap_or(serial);
        if producer == serial {
            self.producers.insert(Name(name.into()), producer);
            self.by_age.insert((id, producer), Name(name.into()));
        }
        let key = Name(iid_key(producer, iid)[..].into());
        self.by_iid.insert(key.clone(), serial);
        self.records.insert((producer, serial), Record { key, id });
        self.added = self.added.saturating_add(1);
        if self.ranks_of(producer).len() as i64 > self.window.size {
            self.forget_first(producer);
        }
    }

    fn forget_first(&mut self, producer: Serial) {
        let (serial, _) = self.first_of(producer).expect("a producer has a record");
        self.forget(producer, serial);
    }

    fn forget(&mut self, producer: Serial, serial: Serial) {
        let (_, first) = self.first_of(producer).expect("a producer has a record");
        let name =
            self.by_age.remove(&(first, producer)).expect("a producer is filed under its first record");
        let record = self.records.remove(&(producer, serial)).expect("the record exists");
        self.by_iid.remove(&*record.key.0);
        match self.first_of(producer) {
            Some((_, first)) => self.by_age.insert((first, producer), name),
            None => _ = self.producers.remove(&*name.0),
        }
    }

    /// The last millisecond in which a record of this entry counts.
    fn deadline_of(&self, id: StreamId) -> i64 {
        i64::try_from(id.millis).unwrap_or(i64::MAX).saturating_add(self.window.seconds * 1000 - 1)
    }

    pub(super) fn earliest_deadline(&self) -> Option<i64> {
        self.by_age.at(0).map(|&((id, _), _)| self.deadline_of(id))
    }

    /// Forgets up to `limit` records that have left the window.
    pub fn forget_due(&mut self, now: i64, limit: usize) {
        for _ in 0..limit {
            match self.by_age.at(0) {
                Some(&((id, producer), _)) if now > self.deadline_of(id) => self.forget_first(producer),
                _ => break,
            }
        }
    }

    /// Forgets all of one producer's records that have left the window.
    pub fn forget_due_of(&mut self, name: &[u8], now: i64) {
        let Some(&producer) = self.producers.get(name) else { return };
        while let Some((serial, id)) = self.first_of(producer)
            && now > self.deadline_of(id)
        {
            self.forget(producer, serial);
        }
    }

    pub(super) fn allocated(&self, samples: usize) -> usize {
        self.producers.allocated(samples)
            + self.records.allocated(samples)
            + self.by_iid.allocated(samples)
            + self.by_age.allocated(samples)
    }

    pub(super) fn block_count(&self) -> usize {
        2 * (self.producers.len() + self.records.len())
    }

    /// `OrderedMap::defragment` on one of its `MAP_COUNT` maps.
    pub(super) fn defragment(&mut self, map: usize, end: usize) -> usize {
        match map {
            0 => self.producers.defragment(end),
            1 => self.records.defragment(end),
            2 => self.by_iid.defragment(end),
            _ => self.by_age.defragment(end),
        }
    }
}
