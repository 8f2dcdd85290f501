//! A scaled-down cache that runs the eviction policy on the sampled keys, after Waldspurger et al., "Cache modeling
//! and optimization using miniature simulations", ATC 2017.
//!
//! Its queues are lists threaded through the sample's records, so it has no memory of its own.

use rand::RngExt;
use rand::rngs::SmallRng;

use super::sample::{Index, Moment, NONE, Record};
use crate::config::{Rule, Settings};
use crate::keyspace::eviction::{INITIAL_COUNTER, PROBATION_PERCENT, READS_TO_PROMOTE};

/// The multiples of `maxmemory` that are simulated.
pub const SCALES: [f64; 6] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0];
/// The one that is the real cache's size.
pub const ACTUAL: usize = 2;
const MOST_READS: u8 = 3;
/// How many keys are compared, under the policies that have no queue.
const CANDIDATES: usize = 12;

/// The directives that the policy goes by.
#[derive(Clone, Copy, PartialEq)]
pub struct Model {
    rule: Rule,
    log_factor: u64,
    decay_minutes: u64,
}

impl Model {
    pub fn of(settings: &Settings) -> Self {
        Self {
            rule: settings.maxmemory_policy.rule,
            log_factor: settings.lfu_log_factor,
            decay_minutes: settings.lfu_decay_time,
        }
    }

    fn decayed(self, counter: u8, idle_millis: u32) -> u8 {
        let periods = (u64::from(idle_millis) / 60_000).checked_div(self.decay_minutes).unwrap_or(0);
        counter.saturating_sub(periods.min(255) as u8)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Place {
    /// The only queue, under policies other than S3-FIFO.
    Probation,
    Main,
    /// Held, but not to be evicted.
    Pinned,
    /// Evicted from probation.
    Ghost,
    #[default]
    Absent,
}

/// A key's state in one miniature.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(2))]
pub struct Node {
    /// It may differ from the real key's, which was filled at other times. A ghost has its number here.
    deadline: u32,
    previous: Index,
    next: Index,
    place: Place,
    /// S3-FIFO's reads, or the LFU counter.
    counter: u8,
}

impl Node {
    pub fn is_held(self) -> bool {
        !matches!(self.place, Place::Ghost | Place::Absent)
    }

    pub fn is_queued(self) -> bool {
        matches!(self.place, Place::Probation | Place::Main)
    }
}

#[derive(Clone, Copy)]
struct List {
    first: Index,
    last: Index,
    len: usize,
}

/// What a miniature borrows from the sample.
pub struct Surroundings<'a> {
    pub records: &'a mut [Record],
    pub rng: &'a mut SmallRng,
    pub model: Model,
    pub now: Moment,
}

pub struct Miniature {
    /// Which of each record's nodes is its own.
    scale: usize,
    /// By `Place`.
    lists: [List; 2],
    pub capacity: usize,
    pub bytes: usize,
    ghosts_made: u32,
    /// Scaled up to all keys.
    pub misses: f64,
}

impl Miniature {
    pub fn new(scale: usize) -> Self {
        let lists = [List { first: NONE, last: NONE, len: 0 }; 2];
        Self { scale, lists, capacity: 0, bytes: 0, ghosts_made: 0, misses: 0.0 }
    }

    fn node<'a>(&self, records: &'a mut [Record], index: Index) -> &'a mut Node {
        &mut records[usize::from(index)].nodes[self.scale]
    }

    fn queued(&self) -> usize {
        self.lists[0].len + self.lists[1].len
    }

    fn unlink(&mut self, records: &mut [Record], index: Index) {
        let Node { previous, next, place, .. } = *self.node(records, index);
        if !matches!(place, Place::Probation | Place::Main) {
            return;
        }
        match previous {
            NONE => self.lists[place as usize].first = next,
            _ => self.node(records, previous).next = next,
        }
        match next {
            NONE => self.lists[place as usize].last = previous,
            _ => self.node(records, next).previous = previous,
        }
        self.lists[place as usize].len -= 1;
    }

    /// Takes the key out of any queue, and puts it at the back of `place`.
    fn move_to(&mut self, records: &mut [Record], index: Index, place: Place) {
        self.unlink(records, index);
        self.node(records, index).place = place;
        let Some(list) = self.lists.get_mut(place as usize) else { return };
        let previous = std::mem::replace(&mut list.last, index);
        list.len += 1;
        match previous {
            NONE => list.first = index,
            _ => self.node(records, previous).next = index,
        }
        let node = self.node(records, index);
        node.previous = previous;
        node.next = NONE;
    }

    pub fn remove(&mut self, records: &mut [Record], index: Index) {
        if self.node(records, index).is_held() {
            self.bytes -= records[usize::from(index)].bytes as usize;
            self.move_to(records, index, Place::Absent);
        }
    }

    /// Whether it holds the key, once that has had its chance to expire.
    pub fn holds(&mut self, records: &mut [Record], index: Index, now: Moment) -> bool {
        let node = *self.node(records, index);
        if node.is_held() && now.is_past(node.deadline) {
            self.remove(records, index);
            return false;
        }
        node.is_held()
    }

    pub fn set_deadline(&mut self, records: &mut [Record], index: Index, deadline: u32) {
        self.node(records, index).deadline = deadline;
    }

    /// Adds a key that it does not hold. As with `-OOM`, it is refused if there is no room to be made.
    pub fn insert(&mut self, around: &mut Surroundings, index: Index, deadline: u32, is_evictable: bool) {
        let node = *self.node(around.records, index);
        let is_remembered = node.place == Place::Ghost
            && (self.ghosts_made.wrapping_sub(node.deadline) as usize) < self.queued();
        if !self.make_room(around) {
            return;
        }
        let place = match (is_evictable, is_remembered) {
            (false, _) => Place::Pinned,
            (true, true) => Place::Main,
            (true, false) => Place::Probation,
        };
        self.move_to(around.records, index, place);
        let node = self.node(around.records, index);
        node.deadline = deadline;
        node.counter = if around.model.rule == Rule::Lfu { INITIAL_COUNTER } else { 0 };
        self.bytes += around.records[usize::from(index)].bytes as usize;
        self.make_room(around);
    }

    /// Notes a use of a key that it holds.
    pub fn touch(&mut self, around: &mut Surroundings, index: Index, is_write: bool, is_evictable: bool) {
        let Node { place, counter, .. } = *self.node(around.records, index);
        if !is_evictable || place == Place::Pinned {
            return self.move_to(
                around.records,
                index,
                if is_evictable { Place::Probation } else { Place::Pinned },
            );
        }
        match around.model.rule {
            Rule::Lru => self.move_to(around.records, index, Place::Probation),
            Rule::Lrm if is_write => self.move_to(around.records, index, Place::Probation),
            Rule::S3Fifo => self.node(around.records, index).counter = counter.min(MOST_READS - 1) + 1,
            Rule::Lfu => {
                let idle = around.now.since(around.records[usize::from(index)].used);
                let counter = around.model.decayed(counter, idle);
                let odds = u64::from(counter.saturating_sub(INITIAL_COUNTER)) * around.model.log_factor + 1;
                let is_raised = around.rng.random_range(0..odds) == 0;
                self.node(around.records, index).counter = counter.saturating_add(is_raised.into());
            }
            Rule::Lrm | Rule::Random | Rule::Ttl => {}
        }
    }

    /// Evicts until it is within its capacity. False if it cannot.
    pub fn make_room(&mut self, around: &mut Surroundings) -> bool {
        while self.bytes > self.capacity {
            if self.queued() == 0 {
                return false;
            }
            match around.model.rule {
                Rule::S3Fifo => self.advance_queues(around),
                Rule::Lru | Rule::Lrm => self.evict_coldest(around, 1),
                Rule::Lfu | Rule::Random | Rule::Ttl => self.evict_coldest(around, CANDIDATES),
            }
        }
        true
    }

    fn advance_queues(&mut self, around: &mut Surroundings) {
        let in_main = self.lists[0].len * 100 < self.queued() * PROBATION_PERCENT;
        let index = self.lists[usize::from(in_main)].first;
        if !self.holds(around.records, index, around.now) {
            return;
        }
        let node = self.node(around.records, index);
        match (in_main, node.counter) {
            (true, 1..) => node.counter -= 1,
            (false, READS_TO_PROMOTE..) => node.counter = 0,
            _ => {
                self.remove(around.records, index);
                if !in_main {
                    self.ghosts_made = self.ghosts_made.wrapping_add(1);
                    let node = self.node(around.records, index);
                    node.place = Place::Ghost;
                    node.deadline = self.ghosts_made;
                }
                return;
            }
        }
        self.move_to(around.records, index, Place::Main);
    }

    /// Compares the keys at the front, which then go to the back.
    fn evict_coldest(&mut self, around: &mut Surroundings, candidates: usize) {
        let mut coldest = (0, NONE);
        for _ in 0..candidates.min(self.queued()) {
            // The main queue has keys only after a change of policy.
            let index = self.lists[usize::from(self.lists[1].len > 0)].first;
            if !self.holds(around.records, index, around.now) {
                return;
            }
            let node = *self.node(around.records, index);
            let idle = around.now.since(around.records[usize::from(index)].used);
            let coldness = match around.model.rule {
                Rule::Lfu => u64::from(!around.model.decayed(node.counter, idle)) << 32 | u64::from(idle),
                Rule::Ttl => u64::from(!around.now.until(node.deadline)),
                _ => around.rng.random(),
            };
            if coldness > coldest.0 || coldest.1 == NONE {
                coldest = (coldness, index);
            }
            self.move_to(around.records, index, Place::Probation);
        }
        self.remove(around.records, coldest.1);
    }
}
