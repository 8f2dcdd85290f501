//! HOTKEYS: the keys that take the most time and traffic, found in bounded memory.

use std::time::Duration;

use foldhash::HashMap;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::clock::Nanos;
use crate::context::Resolved;
use crate::resp::Argv;

/// The table is halved when it holds this many keys.
const CAPACITY: usize = 2048;
/// Longer keys are known by their beginning.
const KEPT_KEY_BYTES: usize = 1024;

#[derive(Clone, Copy)]
struct Counter {
    /// Since the key entered the table.
    weight: u64,
    /// The most that it can have had before that.
    unseen: u64,
}

/// Lossy counting with weights. A key with more than 1/1024 of all weight is sure to be in the table.
#[derive(Default)]
pub struct HeavyKeys {
    counters: HashMap<Box<[u8]>, Counter>,
    /// No key outside of the table has had more weight.
    floor: u64,
}

impl HeavyKeys {
    fn add(&mut self, key: &[u8], weight: u64) {
        let key = &key[..key.len().min(KEPT_KEY_BYTES)];
        if let Some(counter) = self.counters.get_mut(key) {
            counter.weight += weight;
            return;
        }
        if self.counters.len() == CAPACITY {
            self.drop_lighter_half();
        }
        self.counters.insert(key.into(), Counter { weight, unseen: self.floor });
    }

    fn drop_lighter_half(&mut self) {
        let bound = |counter: &Counter| counter.weight + counter.unseen;
        let mut bounds: Vec<u64> = self.counters.values().map(bound).collect();
        self.floor = *bounds.select_nth_unstable(CAPACITY / 2).1;
        self.counters.retain(|_, counter| bound(counter) > self.floor);
    }

    /// Heaviest first. A weight is never overstated.
    pub fn top(&self, count: usize) -> Vec<(&[u8], u64)> {
        let mut keys: Vec<_> = self.counters.iter().map(|(key, counter)| (&**key, counter.weight)).collect();
        keys.sort_unstable_by_key(|&(key, weight)| (std::cmp::Reverse(weight), key));
        keys.truncate(count);
        keys
    }
}

/// The server's counters at the start or the end of a session.
#[derive(Clone, Copy)]
pub struct Reading {
    pub instant: Nanos,
    pub user_time: Duration,
    pub system_time: Duration,
}

/// One session of tracking. Its results stay after it has ended.
pub struct HotKeys {
    /// In nanoseconds.
    pub by_time: Option<HeavyKeys>,
    pub by_bytes: Option<HeavyKeys>,
    /// How many keys to report.
    pub count: usize,
    /// One command in so many is counted for its keys.
    pub sample_ratio: u32,
    pub deadline: Nanos,
    pub start_unix_millis: i64,
    pub start: Reading,
    pub end: Option<Reading>,
    /// Of all commands, sampled or not.
    pub total_nanos: Nanos,
    pub total_bytes: u64,
    /// Of the sampled commands that have keys.
    pub sampled_bytes: u64,
    /// The time that the tracking itself has taken.
    pub own_nanos: Nanos,
    rng: SmallRng,
}

impl HotKeys {
    pub fn new(start: Reading, start_unix_millis: i64) -> Self {
        Self {
            by_time: None,
            by_bytes: None,
            count: 10,
            sample_ratio: 1,
            deadline: Nanos::MAX,
            start_unix_millis,
            start,
            end: None,
            total_nanos: 0,
            total_bytes: 0,
            sampled_bytes: 0,
            own_nanos: 0,
            rng: SmallRng::seed_from_u64(start.instant),
        }
    }

    pub fn is_active(&self) -> bool {
        self.end.is_none()
    }

    /// Shares a command's time and traffic evenly among its keys.
    pub fn record(&mut self, command: Resolved, argv: Argv, elapsed: Nanos, bytes: u64) {
        let keys = command.spec.keys.find(argv).unwrap_or_default();
        if keys.is_empty() {
            return;
        }
        self.total_nanos += elapsed;
        self.total_bytes += bytes;
        if !self.rng.random_ratio(1, self.sample_ratio) {
            return;
        }
        self.sampled_bytes += bytes;
        for (table, weight) in [(&mut self.by_time, elapsed), (&mut self.by_bytes, bytes)] {
            let Some(table) = table else { continue };
            for key in keys.iter().filter_map(|&(index, _)| argv.get(index)) {
                table.add(key, weight / keys.len() as u64);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_turns_hot_late_is_found_among_many() {
        let mut table = HeavyKeys::default();
        for number in 0..60_000u32 {
            table.add(&number.to_le_bytes(), 10);
            if number >= 30_000 && number % 100 == 0 {
                table.add(b"hot", 10);
            }
            assert!(table.counters.len() <= CAPACITY);
        }
        let top = table.top(2);
        assert_eq!((top[0].0, top[1].1), (&b"hot"[..], 10));
        assert!((2900..=3000).contains(&top[0].1), "{top:?}");
    }
}
