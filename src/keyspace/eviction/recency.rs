//! The 32-bit access word of an entry, as each eviction policy keeps it.
//!
//! ```text
//! LRU      00          | last access, 30 bits of 4 ms
//! LFU      01          | last access, 22 bits of 1,024 ms | counter, 8 bits
//! S3-FIFO  1, in main? | last access, 22 bits of 1,024 ms | ticket number, 6 bits | reads, 2 bits
//! ```
//! The clock is monotonic and wraps after 49 days. Any policy can read the others' words, so a switch
//! takes effect at once.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::config::{Policy, Rule, Scope, Settings};
use crate::value::Item;
use crate::value::rdb::Usage;

const LFU_TAG: u32 = 1 << 30;
const TICKET_TAG: u32 = 1 << 31;
const TIME_MASK: u32 = LFU_TAG - 1;
const COUNTER_MASK: u32 = 0xff;
const TICK_MILLIS: u64 = 4;
/// A new key starts above zero, so that it gets a chance to be read before it is evicted.
pub const INITIAL_COUNTER: u8 = 5;
const MINUTE_MILLIS: u64 = 60_000;

/// An entry's place in the S3-FIFO queues.
#[derive(Clone, Copy)]
pub(super) struct Ticket {
    pub in_main: bool,
    /// Only its low bits are kept.
    pub number: usize,
    pub reads: u8,
}

impl Ticket {
    const NUMBERS: usize = 64;
    const MOST_READS: u32 = 3;

    #[inline]
    pub fn of(word: u32) -> Option<Self> {
        let number = (word & COUNTER_MASK) as usize >> 2;
        let reads = (word & Self::MOST_READS) as u8;
        (word & TICKET_TAG != 0).then_some(Self { in_main: word & LFU_TAG != 0, number, reads })
    }

    /// The standing as an LFU counter, which a dump file has a place for. Warmer is higher, and a new key's is
    /// the same, so it also makes sense to a server that goes by LFU.
    fn to_counter(self) -> u8 {
        INITIAL_COUNTER + u8::from(self.in_main) * (Self::MOST_READS as u8 + 1) + self.reads
    }

    /// It has no place in a queue yet.
    fn from_counter(counter: u8) -> Self {
        let most = Self::MOST_READS as u8;
        let rank = counter.saturating_sub(INITIAL_COUNTER).min(2 * most + 1);
        Self { in_main: rank > most, number: 0, reads: rank % (most + 1) }
    }

    pub fn is(self, in_main: bool, number: usize) -> bool {
        self.in_main == in_main && self.number == number % Self::NUMBERS
    }

    /// The word with this ticket in it.
    pub fn stamp(self, word: u32) -> u32 {
        let tag = TICKET_TAG | if self.in_main { LFU_TAG } else { 0 };
        tag | word & TIME_MASK & !COUNTER_MASK
            | ((self.number % Self::NUMBERS) as u32) << 2
            | u32::from(self.reads)
    }

    /// The word without a ticket.
    pub fn remove(word: u32) -> u32 {
        if word & TICKET_TAG == 0 { word } else { word & TIME_MASK & !COUNTER_MASK }
    }
}

pub struct Recency {
    millis: u64,
    pub(super) policy: Policy,
    log_factor: u64,
    decay_minutes: u64,
    rng: SmallRng,
    /// Accesses leave no trace: for a client with NO-TOUCH.
    pub(in crate::keyspace) no_touch: bool,
}

impl Recency {
    pub(in crate::keyspace) fn new(settings: &Settings, seed: u64) -> Self {
        let rng = SmallRng::seed_from_u64(seed);
        Self {
            millis: 0,
            policy: settings.maxmemory_policy,
            log_factor: 0,
            decay_minutes: 0,
            rng,
            no_touch: false,
        }
    }

    pub(in crate::keyspace) fn configure(&mut self, settings: &Settings) {
        self.policy = settings.maxmemory_policy;
        self.log_factor = settings.lfu_log_factor;
        self.decay_minutes = settings.lfu_decay_time;
    }

    #[inline]
    pub(in crate::keyspace) fn set_time(&mut self, monotonic_millis: u64) {
        self.millis = monotonic_millis;
    }

    /// The monotonic time.
    #[inline]
    pub(in crate::keyspace) fn millis(&self) -> u64 {
        self.millis
    }

    #[inline]
    pub fn counts_frequency(&self) -> bool {
        self.policy.rule == Rule::Lfu
    }

    #[inline]
    pub(super) fn ticks(&self) -> u32 {
        (self.millis / TICK_MILLIS) as u32 & TIME_MASK
    }

    #[inline]
    fn frequency_word(&self, counter: u8) -> u32 {
        LFU_TAG | self.ticks() & !COUNTER_MASK | u32::from(counter)
    }

    /// The word for a new key.
    #[inline]
    pub(in crate::keyspace) fn initial(&self) -> u32 {
        if self.counts_frequency() { self.frequency_word(INITIAL_COUNTER) } else { self.ticks() }
    }

    /// The word after a read under S3-FIFO: its ticket, if it has one, counts the read.
    #[inline]
    pub(super) fn with_read(&self, word: u32) -> u32 {
        if word & TICKET_TAG == 0 {
            return self.ticks();
        }
        let read = u32::from(word & Ticket::MOST_READS < Ticket::MOST_READS);
        ((word & (!TIME_MASK | COUNTER_MASK)) + read) | self.ticks() & !COUNTER_MASK
    }

    /// What is worth saving of a key's history: only what the policy goes by.
    #[inline]
    pub fn usage(&self, item: Item) -> Usage {
        match self.policy.rule {
            _ if self.policy.scope == Scope::None => Usage::Unknown,
            Rule::Lru | Rule::Lrm => Usage::IdleSeconds(self.idle_millis(item.access()) / 1000),
            Rule::Lfu => Usage::Frequency(self.frequency(item.access())),
            Rule::S3Fifo => match Ticket::of(item.access()) {
                Some(ticket) => Usage::Frequency(ticket.to_counter()),
                None => Usage::Unknown,
            },
            Rule::Random | Rule::Ttl => Usage::Unknown,
        }
    }

    /// Gives its saved history to an entry that is in no database yet.
    #[inline]
    pub(in crate::keyspace) fn restore(&self, item: Item, usage: Usage) {
        item.set_access(self.initial());
        match usage {
            Usage::Frequency(counter) if self.policy.rule == Rule::S3Fifo => {
                item.set_access(Ticket::from_counter(counter).stamp(item.access()));
            }
            _ => self.set_usage(item, usage),
        }
    }

    /// Gives a key this history, if it is of the kind that the policy keeps.
    #[inline]
    pub(in crate::keyspace) fn set_usage(&self, item: Item, usage: Usage) {
        match (usage, self.counts_frequency()) {
            (Usage::IdleSeconds(seconds), false) => self.set_idle(item, seconds.saturating_mul(1000)),
            (Usage::Frequency(counter), true) => replace_word(item, self.frequency_word(counter)),
            _ => {}
        }
    }

    /// Backdates the last access, by at most half the clock's range so that it is not about to wrap.
    fn set_idle(&self, item: Item, millis: u64) {
        let ticks = (millis / TICK_MILLIS).min(u64::from(TIME_MASK / 2)) as u32;
        replace_word(item, self.ticks().wrapping_sub(ticks) & TIME_MASK);
    }

    /// The higher the counter, the less likely an access is to raise it.
    pub(super) fn counted(&mut self, word: u32) -> u32 {
        let counter = self.frequency(word);
        let odds = u64::from(counter.saturating_sub(INITIAL_COUNTER)) * self.log_factor + 1;
        let raised = (u128::from(self.rng.next_u64()) * u128::from(odds)) >> 64 == 0;
        self.frequency_word(counter.saturating_add(raised.into()))
    }

    #[inline]
    pub fn idle_millis(&self, word: u32) -> u64 {
        let last = if word & !TIME_MASK == 0 { word } else { word & !COUNTER_MASK };
        u64::from(self.ticks().wrapping_sub(last) & TIME_MASK) * TICK_MILLIS
    }

    /// A key's standing under S3-FIFO, on the scale of the LFU counter. None under other policies.
    pub fn standing(&self, word: u32) -> Option<u8> {
        (self.policy.rule == Rule::S3Fifo)
            .then(|| Ticket::of(word).map_or(INITIAL_COUNTER, Ticket::to_counter))
    }

    /// The counter, less one for every `lfu-decay-time` minutes that have begun since the last access.
    #[inline]
    pub fn frequency(&self, word: u32) -> u8 {
        let counter = if word & !TIME_MASK == LFU_TAG { word as u8 } else { INITIAL_COUNTER };
        // The stored time is rounded down, so the present must be too, or each access could cross the same minute.
        let step = TICK_MILLIS * u64::from(COUNTER_MASK + 1);
        let idle = self.idle_millis(word) / step * step;
        let now = self.millis / step * step;
        match idle.saturating_sub(now % MINUTE_MILLIS).div_ceil(MINUTE_MILLIS) {
            0 => counter,
            minutes => {
                counter.saturating_sub(minutes.checked_div(self.decay_minutes).unwrap_or(0).min(255) as u8)
            }
        }
    }

    /// The higher, the sooner to evict. Under LFU, idle time decides between equal counters.
    #[inline]
    pub(super) fn coldness(&self, word: u32) -> u64 {
        let rarity = if self.counts_frequency() { u8::MAX - self.frequency(word) } else { 0 };
        u64::from(rarity) << 40 | self.idle_millis(word)
    }
}

/// Keeps the entry's ticket, if it has one.
fn replace_word(item: Item, word: u32) {
    item.set_access(Ticket::of(item.access()).map_or(word, |ticket| ticket.stamp(word)));
}
