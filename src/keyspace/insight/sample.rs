//! The keys whose hashes lie under a threshold: whether each was read, why it left, and its place in each miniature.
//!
//! A record takes 88 bytes and holds no part of the key. When the records run out, those of keys long gone are
//! reused, or else the threshold is lowered (Waldspurger et al., "Efficient MRC construction with SHARDS", FAST 2015).
//!
//! The miniatures assume a client that fills the cache after a miss. So one that misses where the real cache hit fills
//! itself, and one that hits where the real cache missed ignores the write that follows.

use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::Cause;
use super::miniature::{Miniature, Model, Node, SCALES, Surroundings};
use crate::table::KeyHash;

pub type Index = u16;
pub const NONE: Index = Index::MAX;

/// More would make the pass that frees records a noticeable pause.
const MOST_RECORDS: usize = 8192;
const RECORDS_PER_GROWTH: usize = 128;
const BUCKETS: usize = 2048;
/// The threshold that takes in every key, and the one that is used unless keys are too many or too big for it.
const EVERY_KEY: u64 = 1 << 32;
const USUAL_THRESHOLD: u64 = EVERY_KEY / 64;
const REVIEWS_PER_USE: usize = 2;
/// A new value is compressed soon, if at all, so it is measured again after each of these numbers of further writes.
const REMEASURED_AFTER: [usize; 2] = [4, 24];
/// After this many sampled reads the counts are halved, so that the curve follows the workload.
const READS_REMEMBERED: u64 = 1 << 20;
/// Stands for no deadline.
const NEVER: u32 = 0;
/// Longer TTLs are cut to this, about 12 days, so that times can wrap.
const LONGEST_TTL: i64 = 1 << 30;

/// Milliseconds, wrapping.
#[derive(Clone, Copy)]
pub struct Moment(u32);

impl Moment {
    fn of(unix_millis: i64) -> Self {
        Self(unix_millis as u32)
    }

    pub fn since(self, earlier: u32) -> u32 {
        self.0.wrapping_sub(earlier)
    }

    pub fn until(self, deadline: u32) -> u32 {
        deadline.wrapping_sub(self.0)
    }

    pub fn is_past(self, deadline: u32) -> bool {
        deadline != NEVER && self.since(deadline) as i32 > 0
    }

    fn after(self, ttl: u32) -> u32 {
        if ttl == NEVER { NEVER } else { self.0.wrapping_add(ttl).max(1) }
    }
}

/// A key's database, above its hash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct KeyId(u64);

impl KeyId {
    const UNUSED: Self = Self(u64::MAX);

    pub fn new(database: usize, hash: KeyHash) -> Self {
        let [a, b, c, d, e] = hash.to_bytes();
        Self((database as u64) << 40 | u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]))
    }

    pub fn database(self) -> usize {
        (self.0 >> 40) as usize
    }

    pub fn hash(self) -> KeyHash {
        let [bytes @ .., _, _, _] = self.0.to_le_bytes();
        KeyHash::from_bytes(bytes)
    }

    fn bucket(self) -> usize {
        (self.hash().mixed() >> 48) as usize % BUCKETS
    }
}

/// A key as the real cache holds it.
#[derive(Clone, Copy, Default)]
pub struct Shape {
    pub bytes: usize,
    pub deadline: Option<i64>,
    pub is_evictable: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Unread,
    Read,
    Gone(Cause),
    /// It has been missed since it left, so the next write is a fill.
    Missed(Cause),
}

pub struct Record {
    id: KeyId,
    pub bytes: u32,
    pub used: u32,
    /// The real key's deadline, and how far off that was when it was set.
    deadline: u32,
    ttl: u32,
    /// The next in its bucket, or the next unused one.
    next: Index,
    state: State,
    pub nodes: [Node; SCALES.len()],
}

impl Record {
    /// Whether it serves only to explain a miss.
    fn is_history(&self) -> bool {
        matches!(self.state, State::Gone(_) | State::Missed(_))
            && !self.nodes.iter().any(|node| node.is_held())
    }
}

pub struct KeySample {
    threshold: u64,
    records: Vec<Record>,
    most_records: usize,
    live_records: usize,
    buckets: Vec<Index>,
    first_unused: Index,
    pub model: Model,
    /// The bytes for data at each scale. None without a limit.
    rooms: Option<[usize; SCALES.len()]>,
    miniatures: [Miniature; SCALES.len()],
    /// Sampled reads, since the miniatures' misses were zero.
    pub reads: u64,
    next_reviewed: usize,
    /// The keys written last, newest first, and whether there is one that `review` has not seen.
    written: [Index; REMEASURED_AFTER[1] + 1],
    has_new_write: bool,
    usual_bytes: usize,
    rng: SmallRng,
}

impl KeySample {
    pub fn new(model: Model) -> Self {
        Self {
            threshold: USUAL_THRESHOLD,
            records: Vec::new(),
            most_records: 0,
            live_records: 0,
            buckets: Vec::new(),
            first_unused: NONE,
            model,
            rooms: None,
            miniatures: std::array::from_fn(Miniature::new),
            reads: 0,
            next_reviewed: 0,
            written: [NONE; _],
            has_new_write: false,
            usual_bytes: 0,
            rng: SmallRng::seed_from_u64(0),
        }
    }

    pub fn threshold(&self) -> u64 {
        self.threshold
    }

    #[inline]
    pub fn covers(&self, hash: KeyHash) -> bool {
        u64::from(hash.sample_point()) < self.threshold
    }

    /// How many keys each sampled one stands for.
    pub fn weight(&self) -> f64 {
        EVERY_KEY as f64 / self.threshold as f64
    }

    pub fn has_curve(&self) -> bool {
        self.rooms.is_some()
    }

    pub fn misses(&self) -> [f64; SCALES.len()] {
        self.miniatures.each_ref().map(|miniature| miniature.misses)
    }

    pub fn allocated(&self) -> usize {
        self.records.capacity() * size_of::<Record>() + size_of_val(&self.buckets[..])
    }

    /// Sets how much memory it may take, and the sizes that it simulates.
    pub fn resize(&mut self, bytes: usize, rooms: Option<[usize; SCALES.len()]>) {
        let most_records = ((bytes - BUCKETS * size_of::<Index>()) / size_of::<Record>()).min(MOST_RECORDS);
        if most_records < self.records.capacity() {
            let records = std::mem::take(&mut self.records);
            self.lower_threshold_for(records, most_records);
        }
        self.most_records = most_records;
        self.rooms = rooms;
        self.set_threshold(self.threshold);
    }

    /// Starts again in fewer records, with those of the old ones that a lower threshold still covers.
    fn lower_threshold_for(&mut self, old: Vec<Record>, most_records: usize) {
        let threshold = (self.threshold * most_records as u64 / old.len().max(most_records) as u64).max(1);
        *self = Self { threshold, most_records, ..Self::new(self.model) };
        for record in old {
            if record.id != KeyId::UNUSED
                && self.covers(record.id.hash())
                && let Some(index) = self.add(record.id, Moment(record.used))
            {
                self.records[usize::from(index)].state = record.state;
            }
        }
    }

    fn set_threshold(&mut self, threshold: u64) {
        self.threshold = threshold;
        for (miniature, room) in self.miniatures.iter_mut().zip(self.rooms.unwrap_or_default()) {
            miniature.capacity = (room as u128 * u128::from(threshold) / u128::from(EVERY_KEY)) as usize;
        }
    }

    pub fn reset_counts(&mut self) {
        self.reads = 0;
        for miniature in &mut self.miniatures {
            miniature.misses = 0.0;
        }
    }

    /// Halves the counts if it is time to. True if it did.
    pub fn age_counts(&mut self) -> bool {
        if self.reads < READS_REMEMBERED {
            return false;
        }
        self.reads /= 2;
        for miniature in &mut self.miniatures {
            miniature.misses /= 2.0;
        }
        true
    }

    fn find(&self, id: KeyId) -> Option<Index> {
        let mut index = *self.buckets.get(id.bucket())?;
        while self.records.get(usize::from(index))?.id != id {
            index = self.records[usize::from(index)].next;
        }
        Some(index)
    }

    /// None if making room has left the key outside the sample.
    fn add(&mut self, id: KeyId, now: Moment) -> Option<Index> {
        if self.live_records == self.most_records {
            self.free_records(now);
        }
        if !self.covers(id.hash()) || self.live_records == self.most_records {
            return None;
        }
        if self.buckets.is_empty() {
            self.buckets = vec![NONE; BUCKETS];
        }
        let record = Record {
            id,
            bytes: 0,
            used: now.0,
            deadline: NEVER,
            ttl: NEVER,
            next: self.buckets[id.bucket()],
            state: State::Gone(Cause::Unknown),
            nodes: Default::default(),
        };
        let mut index = self.first_unused;
        if index == NONE {
            index = self.records.len() as Index;
            if self.records.len() == self.records.capacity() {
                self.records.reserve_exact(RECORDS_PER_GROWTH.min(self.most_records - self.records.len()));
            }
            self.records.push(record);
        } else {
            self.first_unused = std::mem::replace(&mut self.records[usize::from(index)], record).next;
        }
        self.buckets[id.bucket()] = index;
        self.live_records += 1;
        Some(index)
    }

    /// Forgets the oldest history. If little of the sample is history, takes in fewer keys instead.
    #[cold]
    fn free_records(&mut self, now: Moment) {
        let history = self.records.iter().filter(|record| record.is_history());
        let mut ages: Vec<u32> = history.map(|record| now.since(record.used)).collect();
        if ages.len() < self.records.len() / 4 {
            let threshold = (self.threshold * 7 / 8).max(1);
            self.set_threshold(threshold);
            return self.forget(|record| u64::from(record.id.hash().sample_point()) >= threshold);
        }
        let mut left = ages.len() / 4;
        let (_, &mut least_age, _) = ages.select_nth_unstable_by_key(left, |&age| !age);
        self.forget(|record| {
            let goes = left > 0 && record.is_history() && now.since(record.used) >= least_age;
            left -= usize::from(goes);
            goes
        });
    }

    /// Frees some of the records, and files the others afresh.
    fn forget(&mut self, mut goes: impl FnMut(&Record) -> bool) {
        self.buckets.fill(NONE);
        self.first_unused = NONE;
        for at in 0..self.records.len() {
            if self.records[at].id != KeyId::UNUSED && goes(&self.records[at]) {
                self.remove_everywhere(at as Index);
                self.records[at].id = KeyId::UNUSED;
                self.live_records -= 1;
            }
            let record = &mut self.records[at];
            let first = match record.id {
                KeyId::UNUSED => &mut self.first_unused,
                id => &mut self.buckets[id.bucket()],
            };
            record.next = std::mem::replace(first, at as Index);
        }
    }

    fn remove_everywhere(&mut self, index: Index) {
        for miniature in &mut self.miniatures {
            miniature.remove(&mut self.records, index);
        }
    }

    /// A flush gives the database another hash function, so its records could never be found again.
    pub fn forget_database(&mut self, database: usize) {
        self.forget(|record| record.id.database() == database);
    }

    pub fn follow_swap(&mut self, first: usize, second: usize) {
        for record in &mut self.records {
            if record.id.database() == first {
                record.id = KeyId::new(second, record.id.hash());
            } else if record.id.database() == second {
                record.id = KeyId::new(first, record.id.hash());
            }
        }
    }

    fn set_bytes(&mut self, index: Index, bytes: usize) {
        let record = &mut self.records[usize::from(index)];
        let old = std::mem::replace(&mut record.bytes, bytes.try_into().unwrap_or(u32::MAX));
        if old == record.bytes {
            return;
        }
        for (miniature, node) in self.miniatures.iter_mut().zip(record.nodes) {
            if node.is_held() {
                miniature.bytes = miniature.bytes + record.bytes as usize - old as usize;
            }
        }
    }

    /// Takes over the real key's size and deadline. True if the deadline is a new one.
    fn follow(&mut self, index: Index, shape: Shape, now: i64) -> bool {
        self.set_bytes(index, shape.bytes);
        let record = &mut self.records[usize::from(index)];
        let deadline = shape.deadline.map_or(NEVER, |deadline| (deadline as u32).max(1));
        if std::mem::replace(&mut record.deadline, deadline) == deadline {
            return false;
        }
        record.ttl = shape
            .deadline
            .map_or(NEVER, |deadline| deadline.saturating_sub(now).clamp(1, LONGEST_TTL) as u32);
        true
    }

    /// The real cache has had a hit.
    pub fn hit(&mut self, id: KeyId, shape: Shape, is_use: bool, now: i64) {
        let known = self.find(id);
        let Some(index) = known.or_else(|| self.add(id, Moment::of(now))) else { return };
        let record = &mut self.records[usize::from(index)];
        if is_use || record.state != State::Unread {
            record.state = State::Read;
        }
        if !self.has_curve() {
            return;
        }
        self.reads += 1;
        let is_renewed = self.follow(index, shape, now);
        let weight = self.weight();
        let now = Moment::of(now);
        let deadline = now.after(self.records[usize::from(index)].ttl);
        let around =
            &mut Surroundings { records: &mut self.records, rng: &mut self.rng, model: self.model, now };
        for miniature in &mut self.miniatures {
            if !miniature.holds(around.records, index, now) {
                // A key from before the sample, such as a loaded one, is taken to be in all of them.
                miniature.misses += if known.is_some() { weight } else { 0.0 };
                miniature.insert(around, index, deadline, shape.is_evictable);
            } else if is_use {
                miniature.touch(around, index, false, shape.is_evictable);
                if is_renewed {
                    miniature.set_deadline(around.records, index, deadline);
                }
            }
        }
        self.records[usize::from(index)].used = now.0;
    }

    /// The real cache has had a miss. Returns why.
    pub fn miss(&mut self, id: KeyId, now: i64) -> Cause {
        self.reads += 1;
        // No miniature holds a key without a record, so it makes no difference between them.
        let Some(index) = self.find(id) else { return Cause::Unknown };
        let weight = self.weight();
        let now = Moment::of(now);
        let around =
            &mut Surroundings { records: &mut self.records, rng: &mut self.rng, model: self.model, now };
        for (scale, miniature) in self.miniatures.iter_mut().enumerate() {
            if miniature.holds(around.records, index, now) {
                let is_evictable = around.records[usize::from(index)].nodes[scale].is_queued();
                miniature.touch(around, index, false, is_evictable);
            } else {
                miniature.misses += weight;
            }
        }
        let record = &mut self.records[usize::from(index)];
        record.used = now.0;
        let (State::Gone(cause) | State::Missed(cause)) = record.state else { return Cause::Unknown };
        record.state = State::Missed(cause);
        cause
    }

    pub fn write(&mut self, id: KeyId, shape: Shape, now: i64) {
        let Some(index) = self.find(id).or_else(|| self.add(id, Moment::of(now))) else { return };
        let record = &mut self.records[usize::from(index)];
        let is_fill = matches!(record.state, State::Missed(_));
        let is_new = is_fill || matches!(record.state, State::Gone(_));
        if is_new {
            record.state = State::Unread;
        }
        let Some(rooms) = self.rooms else { return };
        let is_renewed = self.follow(index, shape, now);
        let now = Moment::of(now);
        let deadline = now.after(self.records[usize::from(index)].ttl);
        let around =
            &mut Surroundings { records: &mut self.records, rng: &mut self.rng, model: self.model, now };
        for miniature in &mut self.miniatures {
            if !miniature.holds(around.records, index, now) {
                miniature.insert(around, index, deadline, shape.is_evictable);
            } else if !is_fill {
                miniature.touch(around, index, true, shape.is_evictable);
                if is_renewed {
                    miniature.set_deadline(around.records, index, deadline);
                }
                miniature.make_room(around);
            }
        }
        self.records[usize::from(index)].used = now.0;
        self.written.rotate_right(1);
        self.written[0] = index;
        self.has_new_write = true;
        if is_new {
            self.widen(shape.bytes, rooms[rooms.len() - 1]);
        }
    }

    /// Takes in more keys if there are records to spare: up to the usual share, or more where keys are so big that
    /// the miniatures would hold too few.
    fn widen(&mut self, new_bytes: usize, largest_room: usize) {
        self.usual_bytes =
            if self.usual_bytes == 0 { new_bytes } else { (self.usual_bytes * 7 + new_bytes) / 8 };
        let share = (self.most_records * self.usual_bytes) as f64 / largest_room.max(1) as f64;
        let wanted = ((share * EVERY_KEY as f64) as u64).clamp(USUAL_THRESHOLD, EVERY_KEY);
        if wanted >= 2 * self.threshold && self.live_records < self.most_records / 4 {
            self.set_threshold(wanted.min(4 * self.threshold));
        }
    }

    /// The key has left the real cache. True if it is known never to have been read there.
    pub fn leave(&mut self, id: KeyId, bytes: usize, cause: Cause, now: i64) -> bool {
        let now = Moment::of(now);
        let Some(index) = self.find(id).or_else(|| self.add(id, now)) else { return false };
        self.set_bytes(index, bytes);
        if cause == Cause::Deleted {
            self.remove_everywhere(index);
        }
        self.expire(index, now);
        let record = &mut self.records[usize::from(index)];
        if record.is_history() || cause != Cause::Evicted {
            record.used = now.0;
        }
        std::mem::replace(&mut record.state, State::Gone(cause)) == State::Unread
    }

    /// The key would have been deleted, had it been there.
    pub fn invalidate(&mut self, id: KeyId) {
        if let Some(index) = self.find(id) {
            self.remove_everywhere(index);
            self.records[usize::from(index)].state = State::Gone(Cause::Deleted);
        }
    }

    fn expire(&mut self, index: Index, now: Moment) {
        for miniature in &mut self.miniatures {
            miniature.holds(&mut self.records, index, now);
        }
    }

    /// Has the next few keys expire in the miniatures, and measures those that the real cache holds.
    pub fn review(&mut self, now: i64, measure: impl Fn(KeyId) -> Option<usize>) {
        if std::mem::take(&mut self.has_new_write) {
            for age in REMEASURED_AFTER {
                self.remeasure(self.written[age], &measure);
            }
        }
        for _ in 0..REVIEWS_PER_USE.min(self.records.len()) {
            self.next_reviewed = (self.next_reviewed + 1) % self.records.len();
            if self.records[self.next_reviewed].ttl != NEVER {
                self.expire(self.next_reviewed as Index, Moment::of(now));
            }
            self.remeasure(self.next_reviewed as Index, &measure);
        }
    }

    fn remeasure(&mut self, index: Index, measure: impl Fn(KeyId) -> Option<usize>) {
        if let Some(&Record { id, state: State::Unread | State::Read, .. }) =
            self.records.get(usize::from(index))
            && id != KeyId::UNUSED
            && let Some(bytes) = measure(id)
        {
            self.set_bytes(index, bytes);
        }
    }
}
