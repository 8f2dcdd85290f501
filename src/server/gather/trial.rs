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
const CLEAR_EVIDENCE: f64 = -3.0;
/// The next heavy load may be of another kind, so evidence against pauses fades by half in this time without one.
const HALF_LIFE: Nanos = 500 * MILLISECOND;
/// That time doubles whenever the next load comes at its own pace again, or each burst would meet new trials.
const MOST_DOUBLINGS: u32 = 6;
/// A load that keeps breaking off cannot be judged, so each break counts a little against pauses.
const BREAK_EVIDENCE: f64 = -0.06;

/// What a trial has shown.
#[derive(Clone, Copy)]
enum Finding {
    Faster,
    /// The rate of requests that arrive at random varies about this much.
    Unclear,
    /// Requests that come at their own pace do this most of the time, and others seldom.
    Unchanged,
    /// As likely a stall as harm, and beside stalls a pause is nothing.
    Slower,
}

impl Finding {
    /// From the share by which pauses raised the rate.
    fn of(gain: f64) -> Self {
        match gain {
            0.06.. => Self::Faster,
            0.01.. => Self::Unclear,
            -0.025.. => Self::Unchanged,
            _ => Self::Slower,
        }
    }

    fn evidence(self) -> f64 {
        match self {
            Self::Faster => 2.5,
            Self::Unclear => 0.0,
            Self::Unchanged => -2.5,
            Self::Slower => -0.5,
        }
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
    /// Whether evidence has faded since the last trial.
    has_faded: bool,
    /// Of `HALF_LIFE`.
    doublings: u32,
    /// Usual phases until the opposite is tried.
    phases_left: u32,
    /// While the opposite is tried, the rate just before.
    usual_rate: Option<f64>,
}

impl Trial {
    pub fn wants_pauses(&self) -> bool {
        (self.evidence > 0.0) == self.usual_rate.is_none()
    }

    /// Whether pauses have failed more than once to raise the rate.
    pub fn is_against_pauses(&self) -> bool {
        self.evidence <= CLEAR_EVIDENCE
    }

    /// Adds a stretch of heavy load in which `wants_pauses` was followed.
    pub fn add(&mut self, batches: u64, length: Nanos) {
        (self.batches, self.length, self.lull) = (self.batches + batches, self.length + length, 0);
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
        let finding = Finding::of(gain);
        self.doublings = match (finding, std::mem::take(&mut self.has_faded)) {
            (Finding::Unchanged, true) => (self.doublings + 1).min(MOST_DOUBLINGS),
            (Finding::Faster, _) => self.doublings / 2,
            _ => self.doublings,
        };
        self.weigh(finding.evidence());
    }

    /// Adds a stretch without heavy load. The rates before and after it cannot be compared.
    pub fn interrupt(&mut self, length: Nanos) {
        if self.usual_rate.is_some() || (self.length > 0 && self.evidence > 0.0) {
            self.weigh(BREAK_EVIDENCE);
        }
        self.lull += length;
        if self.evidence < 0.0 && self.lull > HALF_LIFE / 2 {
            self.evidence /= (length as f64 / (HALF_LIFE << self.doublings) as f64).exp2();
            self.has_faded = true;
            self.phases_left = self.phases_left.min(self.usual_phases());
        }
        (self.batches, self.length) = (0, 0);
    }

    /// Goes back to the usual.
    fn weigh(&mut self, evidence: f64) {
        self.evidence = (self.evidence + evidence).clamp(*EVIDENCE.start(), *EVIDENCE.end());
        (self.phases_left, self.usual_rate) = (self.usual_phases(), None);
    }

    fn usual_phases(&self) -> u32 {
        self.evidence.abs().exp2().round() as u32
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
    fn bursts_at_their_own_pace_soon_meet_few_pauses_and_a_load_that_gains_still_gets_them() {
        for (phases, lull) in [(4, HALF_LIFE), (10, 2 * HALF_LIFE), (30, 4 * HALF_LIFE)] {
            let (mut trial, mut rng) = (Trial::default(), SmallRng::seed_from_u64(1));
            let mut bursts = |count, factor| {
                let burst = |_| {
                    trial.interrupt(lull);
                    share_in_noise(&mut trial, factor, phases, &mut rng)
                };
                (0..count).map(burst).sum::<f64>() / f64::from(count)
            };
            bursts(20, 1.0);
            let share = bursts(100, 1.0);
            assert!(share < 0.05, "{share} in bursts of {phases}");
            bursts(200 / phases, 1.1);
            assert!(bursts(10, 1.1) > 0.7, "bursts of {phases}");
        }
    }

    #[test]
    fn neither_stalls_nor_an_earlier_load_keep_helpful_pauses_off() {
        let paused_phases = |seed| {
            let (mut trial, mut rng, mut paused) = (Trial::default(), SmallRng::seed_from_u64(seed), 0);
            share_with_pauses(&mut trial, 1.0, 1000);
            trial.interrupt(4 * HALF_LIFE);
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
