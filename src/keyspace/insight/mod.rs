//! Why reads miss, learnt from two samples.
//!
//! A sample of the *reads* counts hits and misses by prefix, so that a few hot keys cannot skew them. A sample of the
//! *keys*, chosen by hash, remembers why each left, and feeds small copies of the cache for the miss-ratio curve.
//! A request that is in neither costs two comparisons.

mod miniature;
mod prefixes;
mod report;
mod sample;
mod sketches;

pub use report::{CurvePoint, NoCurve, PrefixReport};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::Keyspace;
use super::lifecycle::Removal;
use crate::config::Settings;
use crate::table::{EntryPosition, KeyHash};
use crate::value::{self, Item};
use miniature::{Model, SCALES};
use prefixes::Prefixes;
use sample::{KeyId, KeySample, Shape};
use sketches::{HotKeys, Tombstones};

/// The memory for all of this is 1% of `maxmemory`, but no less than this.
const LEAST_BYTES: usize = 256 << 10;
/// The most that the prefixes and the sketches take.
const FIXED_BYTES: usize = 88 << 10;
/// A miss costs its client far more than a sample does, so misses are sampled more closely.
const HIT_PACE: Pace = Pace { events_per_gap: 256, longest_gap: 96 };
const MISS_PACE: Pace = Pace { events_per_gap: 8192, longest_gap: 16 };
/// A key's usual share of the table and the policy's books, and of the expires index.
const INDEX_BYTES: usize = 16;
const EXPIRES_BYTES: usize = 9;

/// Why a key is missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Evicted,
    Expired,
    Deleted,
    Unknown,
}

impl Cause {
    pub const ALL: [Self; 4] = [Self::Evicted, Self::Expired, Self::Deleted, Self::Unknown];

    pub fn name(self) -> &'static str {
        ["evicted", "expired", "deleted", "unknown"][self as usize]
    }
}

/// Each event is picked at first. The mean gap then grows by one for each `events_per_gap`.
struct Pace {
    events_per_gap: u64,
    longest_gap: u64,
}

/// Picks some of a series of events, at random gaps so that it cannot fall into step with a client.
struct Countdown {
    /// The count at which the next one is picked.
    next: u64,
    /// How many events that one stands for.
    weight: u64,
}

impl Countdown {
    const NEVER: Self = Self { next: u64::MAX, weight: 0 };

    fn after(count: u64) -> Self {
        Self { next: count + 1, weight: 1 }
    }

    /// The weight of the event that has brought the count to `count`, if it is picked.
    fn pick(&mut self, count: u64, pace: Pace, rng: &mut SmallRng) -> Option<u64> {
        if count < self.next {
            return None;
        }
        let gap = (count / pace.events_per_gap).clamp(1, pace.longest_gap);
        self.next = count + rng.random_range(1..2 * gap);
        Some(std::mem::replace(&mut self.weight, gap))
    }
}

pub struct Insight {
    /// Each use of a key whose sample point is under this is looked into: for the sample, or for a rule.
    attention: u64,
    hits: Countdown,
    misses: Countdown,
    /// None under `cache-insight no`.
    books: Option<Box<Books>>,
}

struct Books {
    prefixes: Prefixes,
    sample: KeySample,
    tombstones: Tombstones,
    hot_keys: HotKeys,
    /// The keyspace's hits and misses when the prefixes' counts began, and when the curve's did.
    prefixes_since: [u64; 2],
    curve_since: [u64; 2],
    maxmemory: usize,
    rng: SmallRng,
}

impl Default for Insight {
    fn default() -> Self {
        Self { attention: 0, hits: Countdown::NEVER, misses: Countdown::NEVER, books: None }
    }
}

impl Insight {
    #[inline(always)]
    pub(super) fn attends(&self, hash: KeyHash) -> bool {
        u64::from(hash.sample_point()) < self.attention
    }

    /// Whether the hit that makes `hits` in all has to go to `observe_read`.
    #[inline(always)]
    pub(super) fn wants_hit(&self, hash: KeyHash, hits: u64) -> bool {
        self.attends(hash) || hits >= self.hits.next
    }

    #[inline(always)]
    pub(super) fn wants_miss(&self, hash: KeyHash, misses: u64) -> bool {
        self.attends(hash) || misses >= self.misses.next
    }

    pub fn allocated(&self) -> usize {
        self.books.as_ref().map_or(0, |books| {
            size_of::<Books>()
                + books.prefixes.allocated()
                + books.sample.allocated()
                + books.tombstones.allocated()
        })
    }

    pub(super) fn follow_flush(&mut self, database: usize) {
        if let Some(books) = &mut self.books {
            books.sample.forget_database(database);
        }
    }

    pub(super) fn follow_swap(&mut self, first: usize, second: usize) {
        if let Some(books) = &mut self.books {
            books.sample.follow_swap(first, second);
        }
    }
}

/// What a key takes of `maxmemory`, as it is stored now.
fn bytes_of(item: Item) -> usize {
    value::allocated_by(item, 4) + INDEX_BYTES + item.deadline().map_or(0, |_| EXPIRES_BYTES)
}

impl Keyspace {
    pub(super) fn configure_insight(&mut self, settings: &Settings) {
        let reads = [self.stats.hits, self.stats.misses];
        if !settings.cache_insight {
            self.insight = Insight::default();
            return self.refresh_attention();
        }
        if self.insight.books.is_none() {
            self.insight.hits = Countdown::after(reads[0]);
            self.insight.misses = Countdown::after(reads[1]);
        }
        let books = self.insight.books.get_or_insert_with(|| {
            Box::new(Books {
                prefixes: Prefixes::default(),
                sample: KeySample::new(Model::of(settings)),
                tombstones: Tombstones::default(),
                hot_keys: HotKeys::default(),
                prefixes_since: reads,
                curve_since: reads,
                maxmemory: 0,
                rng: SmallRng::seed_from_u64(self.rng.clone().random()),
            })
        });
        let maxmemory = settings.maxmemory.bytes;
        if books.maxmemory != maxmemory || books.sample.model != Model::of(settings) {
            books.curve_since = reads;
            books.sample.reset_counts();
        }
        books.maxmemory = maxmemory;
        books.sample.model = Model::of(settings);
        let rooms = SCALES.map(|scale| self.limit.room_under((maxmemory as f64 * scale) as usize));
        books
            .sample
            .resize((maxmemory / 100).max(LEAST_BYTES) - FIXED_BYTES, (maxmemory != 0).then_some(rooms));
        self.refresh_attention();
    }

    /// CONFIG RESETSTAT. What is known about keys stays.
    pub fn reset_stats(&mut self) {
        self.stats = Default::default();
        self.lazy_free.reset_stats();
        if let Some(books) = &mut self.insight.books {
            self.insight.hits = Countdown::after(0);
            self.insight.misses = Countdown::after(0);
            books.prefixes_since = [0; 2];
            books.curve_since = [0; 2];
            books.prefixes.reset_counts();
            books.sample.reset_counts();
        }
    }

    pub(super) fn refresh_attention(&mut self) {
        self.insight.attention = if self.options.has_sliding_ttl || self.victim_search.is_some() {
            u64::MAX
        } else {
            self.insight.books.as_ref().map_or(0, |books| books.sample.threshold())
        };
    }

    /// The key as the sample needs to know it, if it is in the sample.
    fn shape_at(&self, position: EntryPosition, hash: KeyHash) -> Option<Shape> {
        let sample = &self.insight.books.as_ref()?.sample;
        if !sample.covers(hash) {
            return None;
        }
        if !sample.has_curve() {
            return Some(Shape::default());
        }
        let item = self.dict().at(position);
        Some(Shape { bytes: bytes_of(item), deadline: item.deadline(), is_evictable: self.may_evict(item) })
    }

    /// Follows a counted read that `wants_hit` or `wants_miss`. `is_use` is false for such commands as TTL.
    #[inline(never)]
    pub(super) fn observe_read(
        &mut self,
        key: &[u8],
        hash: KeyHash,
        found: Option<EntryPosition>,
        is_use: bool,
    ) {
        let Some(position) = found else { return self.observe_miss(key, hash) };
        if is_use && self.options.has_sliding_ttl {
            self.slide(key, position, hash, false);
        }
        let shape = self.shape_at(position, hash);
        let Some(books) = &mut self.insight.books else { return };
        if let Some(weight) = self.insight.hits.pick(self.stats.hits, HIT_PACE, &mut books.rng) {
            books.prefixes.counts_of(key).hits += weight;
            if is_use {
                books.hot_keys.add(hash, weight, self.now);
            }
        }
        if let Some(shape) = shape {
            books.sample.hit(KeyId::new(self.selected, hash), shape, is_use, self.now);
            self.tend_sample();
        }
    }

    fn observe_miss(&mut self, key: &[u8], hash: KeyHash) {
        let Some(books) = &mut self.insight.books else { return };
        // A replica hides a dead key until its primary deletes it.
        let is_hidden = self.databases[self.selected].dict.find_hashed(hash, key).is_some();
        let recent = if is_hidden { Some(Cause::Expired) } else { books.tombstones.cause_of(hash) };
        if let Some(weight) = self.insight.misses.pick(self.stats.misses, MISS_PACE, &mut books.rng) {
            let counts = books.prefixes.counts_of(key);
            match recent {
                Some(cause) => counts.explained[cause as usize] += weight,
                None => counts.unexplained += weight,
            }
        }
        if books.sample.covers(hash) {
            let cause = books.sample.miss(KeyId::new(self.selected, hash), self.now);
            if recent.is_none() {
                books.prefixes.counts_of(key).sampled_causes[cause as usize] += books.sample.weight();
            }
            self.tend_sample();
        }
    }

    /// Follows the closing of a key that insight `attends`. True if that has renewed its sliding TTL.
    #[inline(never)]
    pub(super) fn observe_write(
        &mut self,
        key: &[u8],
        hash: KeyHash,
        position: Option<EntryPosition>,
        has_changed: bool,
    ) -> bool {
        let Some(position) = position else { return false };
        let has_slid = self.options.has_sliding_ttl && self.slide(key, position, hash, has_changed);
        if has_changed
            && let Some(shape) = self.shape_at(position, hash)
            && let Some(books) = &mut self.insight.books
        {
            books.sample.write(KeyId::new(self.selected, hash), shape, self.now);
            self.tend_sample();
        }
        if self.victim_search.is_some() && self.may_evict(self.dict().at(position)) {
            self.offer_victim(hash);
        }
        has_slid
    }

    /// Follows a key's leaving the selected database.
    #[inline]
    pub(super) fn observe_removal(&mut self, item: Item, removal: Removal) {
        let Some(books) = &mut self.insight.books else { return };
        let cause = match removal {
            Removal::Command => Cause::Deleted,
            Removal::Expired(_) | Removal::MembersExpired { .. } => Cause::Expired,
            Removal::Evicted => Cause::Evicted,
        };
        let hash = self.databases[self.selected].dict.hash(item.key());
        books.tombstones.add(hash, cause);
        if books.sample.covers(hash) {
            books.note_departure(KeyId::new(self.selected, hash), item, cause, self.now);
        }
    }

    /// A command has asked to delete a key that is missing. A larger cache might still have held it.
    #[inline(never)]
    pub(super) fn observe_invalidation(&mut self, hash: KeyHash) {
        if let Some(books) = &mut self.insight.books {
            books.tombstones.amend(hash, Cause::Deleted);
            if books.sample.covers(hash) {
                books.sample.invalidate(KeyId::new(self.selected, hash));
            }
        }
    }

    /// Follows each use of the sample: brings a few of its keys up to date, and adopts any new rate.
    fn tend_sample(&mut self) {
        let Some(books) = &mut self.insight.books else { return };
        if books.sample.has_curve() {
            // Compression changes a key's size without any command.
            books.sample.review(self.now, |id| {
                let dict = &self.databases[id.database()].dict;
                let (_, item) = dict.find_by(id.hash(), |item| dict.hash(item.key()) == id.hash())?;
                Some(bytes_of(item))
            });
            if books.sample.age_counts() {
                for (since, count) in books.curve_since.iter_mut().zip([self.stats.hits, self.stats.misses]) {
                    *since += (count - *since) / 2;
                }
            }
        }
        self.refresh_attention();
    }

    /// A key's reads lately, on the scale of an LFU counter with the default factor. Zero unless it is among the hottest.
    pub fn heat(&self, key: &[u8]) -> u8 {
        let reads =
            self.insight.books.as_ref().map_or(0, |books| books.hot_keys.reads(self.dict().hash(key)));
        (reads / 5).isqrt().min(255) as u8
    }
}

impl Books {
    #[inline(never)]
    fn note_departure(&mut self, id: KeyId, item: Item, cause: Cause, now: i64) {
        let was_unread = self.sample.leave(id, bytes_of(item), cause, now);
        let counts = self.prefixes.counts_of(item.key());
        counts.departed += self.sample.weight();
        match cause {
            Cause::Evicted if was_unread => counts.evicted_unread += self.sample.weight(),
            Cause::Expired if was_unread => counts.expired_unread += self.sample.weight(),
            _ => {}
        }
    }
}
