//! How long the calls of one command took: 4 KiB of counters, and a shift and an increment to add a call.

use crate::clock::Nanos;

/// Each doubling is cut into `1 << PRECISION` buckets, so a reading is at most 6.25% too high.
const PRECISION: u32 = 4;
/// Reaches 34 seconds; the last bucket takes anything longer.
const BUCKETS: usize = 512;

#[derive(Clone)]
pub struct Histogram([u64; BUCKETS]);

#[inline]
fn bucket_of(duration: Nanos) -> usize {
    let shift = (duration | 1 << PRECISION).ilog2() - PRECISION;
    ((shift << PRECISION) as usize + (duration >> shift) as usize).min(BUCKETS - 1)
}

fn longest_in(bucket: usize) -> Nanos {
    let shift = (bucket >> PRECISION).saturating_sub(1);
    (((bucket - (shift << PRECISION)) as Nanos + 1) << shift) - 1
}

impl Histogram {
    #[cold]
    pub(super) fn boxed() -> Box<Self> {
        Box::new(Self([0; BUCKETS]))
    }

    #[inline]
    pub(super) fn add(&mut self, duration: Nanos, calls: u32) {
        self.0[bucket_of(duration)] += u64::from(calls);
    }

    pub fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    /// Rising durations, each with the number of calls that took no longer.
    pub fn cumulative(&self) -> impl Iterator<Item = (Nanos, u64)> {
        self.0.iter().enumerate().filter(|&(_, &calls)| calls > 0).scan(0, |total, (bucket, calls)| {
            *total += calls;
            Some((longest_in(bucket), *total))
        })
    }

    pub fn percentile(&self, percent: f64) -> Nanos {
        let rank = (self.count() as f64 * percent / 100.0).round() as u64;
        self.cumulative().find(|&(_, calls)| calls >= rank).map_or(0, |(duration, _)| duration)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_is_never_low_and_at_most_a_sixteenth_high() {
        for duration in (0..5000).chain((12..35).flat_map(|power| [(1 << power) - 1, 1 << power])) {
            let reading = longest_in(bucket_of(duration));
            assert!(
                (duration..=duration + duration / 16).contains(&reading),
                "{duration} reads as {reading}"
            );
        }
        assert_eq!(bucket_of(Nanos::MAX), BUCKETS - 1);
    }

    #[test]
    fn percentiles_follow_rank() {
        let mut histogram = Histogram::boxed();
        (1..=20).for_each(|duration| histogram.add(duration, 1));
        assert_eq!([0.0, 50.0, 95.0, 100.0].map(|percent| histogram.percentile(percent)), [1, 10, 19, 20]);
    }
}
