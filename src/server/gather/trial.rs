//! Finds out whether pauses make clients faster, by now and then doing the opposite and comparing the rates.
//!
//! Pauses help senders that are short of CPU themselves, and are spared waking the server. Where requests come
//! at their own pace, a pause only delays them.

use std::ops::RangeInclusive;

use crate::clock::{MILLISECOND, Nanos};

/// How long each rate is measured.
const PHASE: Nanos = 16 * MILLISECOND;
/// Each unit of evidence, for or against, halves how often the opposite is tried: down to once in 256 phases
/// without pauses, and once in 32 with them.
const EVIDENCE: RangeInclusive<f64> = -8.0..=5.0;
/// The next heavy load may be of another kind, so evidence against pauses is dropped after this long without one.
const MEMORY: Nanos = 2000 * MILLISECOND;
/// A load that keeps breaking off cannot be judged, so each break counts a little against pauses.
const BREAK_EVIDENCE: f64 = -0.06;

/// What a trial counts for, from the share by which pauses raised the rate.
fn evidence_of(gain: f64) -> f64 {
    match gain {
        0.06.. => 2.5,
        // The rate of requests that arrive at random varies about this much.
        0.01.. => 0.0,
        // Requests that come at their own pace leave it unchanged most of the time, and others seldom.
        -0.025.. => -2.5,
        // As likely a stall as harm, and beside stalls a pause is nothing.
        _ => -0.5,
    }
}

#[derive(Default)]
pub struct Trial {
    /// Pauses are usual while it is positive.
    evidence: f64,
    /// The batches and the time of this phase so far.
    batches: u64,
    length: Nanos,
    /// The time since the last heavy load.
    lull: Nanos,

    /// Usual phases until the opposite is tried.
    phases_left: u32,
    /// While the opposite is tried, the rate just before.
    usual_rate: Option<f64>,
}

impl Trial {
    pub fn wants_pauses(&self) -> bool {
        (self.evidence > 0.0) == self.usual_rate.is_none()
    }

    /// Adds a stretch of heavy load in which `wants_pauses` was followed.
    pub fn add(&mut self, batches: u64, length: Nanos) {
        self.batches += batches;
        self.length += length;
        self.lull = 0;
        if self.length < PHASE {
            return;
        }
        let rate = std::mem::take(&mut self.batches) as f64 / std::mem::take(&mut self.length) as f64;
        let Some(usual) = self.usual_rate else {
            self.phases_left = self.phases_left.saturating_sub(1);
            self.usual_rate = (self.phases_left == 0).then_some(rate);
            return;
        };
        let gain = if self.wants_pauses() { rate / usual } else { usual / rate } - 1.0;
        self.weigh(evidence_of(gain));
    }

    /// Adds a stretch without heavy load. The rates before and after it cannot be compared.
    pub fn interrupt(&mut self, length: Nanos) {
        if self.usual_rate.is_some() || (self.length > 0 && self.evidence > 0.0) {
            self.weigh(BREAK_EVIDENCE);
        }
        self.lull += length;
        if self.evidence < 0.0 && self.lull >= MEMORY {
            *self = Self::default();
        }
        self.batches = 0;
        self.length = 0;
    }

    /// Goes back to the usual.
    fn weigh(&mut self, evidence: f64) {
        self.evidence = (self.evidence + evidence).clamp(*EVIDENCE.start(), *EVIDENCE.end());
        self.phases_left = self.evidence.abs().exp2().round() as u32;
        self.usual_rate = None;
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// The share of `phases` with pauses, when those multiply a noisy rate by `factor`.
    fn share_with_pauses(trial: &mut Trial, factor: f64, phases: u32) -> f64 {
        share_in_noise(trial, factor, phases, &mut SmallRng::seed_from_u64(1))
    }

    fn share_in_noise(trial: &mut Trial, factor: f64, phases: u32, rng: &mut SmallRng) -> f64 {
        let mut paused = 0;
        for _ in 0..phases {
            let rate = rng.random_range(970.0..1030.0) * if trial.wants_pauses() { factor } else { 1.0 };
            paused += u32::from(trial.wants_pauses());
            trial.add(rate as u64, PHASE);
        }
        f64::from(paused) / f64::from(phases)
    }

    #[test]
    fn pauses_stay_only_while_they_raise_the_rate() {
        let mut trial = Trial::default();
        for (factor, expected) in
            [(1.06, 0.95..0.98), (1.0, 0.001..0.005), (1.1, 0.95..0.98), (0.9, 0.001..0.005)]
        {
            share_with_pauses(&mut trial, factor, 1000);
            let share = share_with_pauses(&mut trial, factor, 3000);
            assert!(expected.contains(&share), "{share} at {factor}");
        }
    }

    #[test]
    fn requests_at_their_own_pace_meet_few_pauses_from_the_start() {
        let share = share_with_pauses(&mut Trial::default(), 1.0, 400);
        assert!(share < 0.04, "{share}");
    }

    #[test]
    fn neither_stalls_nor_an_earlier_load_keep_helpful_pauses_off() {
        let paused_phases = |seed| {
            let (mut trial, mut rng, mut paused) = (Trial::default(), SmallRng::seed_from_u64(seed), 0);
            share_with_pauses(&mut trial, 1.0, 1000);
            trial.interrupt(MEMORY);
            for _ in 0..200 {
                let rate = rng.random_range(750.0..1000.0) * if trial.wants_pauses() { 1.08 } else { 1.0 };
                paused += u32::from(trial.wants_pauses());
                trial.add(rate as u64, PHASE);
            }
            paused
        };
        // A few trials in a row may show no change by chance, and then the next is some way off.
        let unlucky = (0..200).map(paused_phases).filter(|&paused| paused < 130).count();
        assert!(unlucky <= 10, "{unlucky}");
    }

    #[test]
    fn bursts_too_short_to_judge_end_up_without_pauses() {
        for phases in [0, 1] {
            let mut trial = Trial::default();
            assert!(!trial.wants_pauses() && share_with_pauses(&mut trial, 1.1, 100) > 0.8);
            let mut burst = || {
                share_with_pauses(&mut trial, 1.0, phases);
                let had_pauses = trial.wants_pauses();
                trial.add(1, PHASE / 2);
                trial.interrupt(PHASE);
                had_pauses
            };
            let with_pauses: Vec<_> = (0..3000).filter(|_| burst()).collect();
            assert!(with_pauses.len() > 20 && with_pauses.iter().filter(|&&nth| nth >= 2000).count() < 30);
        }
    }
}
