//! Finds out whether pauses make clients faster, by now and then doing the opposite and comparing the rates.
//!
//! Pauses help senders that are short of CPU themselves, and are spared waking the server. Where requests come
//! at their own pace, a pause only delays them.

use std::ops::RangeInclusive;

use crate::clock::{MILLISECOND, Nanos};

/// How long each rate is measured.
const PHASE: Nanos = 16 * MILLISECOND;
/// Pauses must raise the rate by this share.
const LEAST_GAIN: f64 = 0.02;
/// A larger difference is more likely a stall or a change of load, and counts as this much.
const LARGEST_GAIN: f64 = 0.12;
/// A load that keeps breaking off cannot be judged, so each break counts a little against pauses.
const BREAK_EVIDENCE: f64 = -0.005;
/// Each such step of evidence, for or against, halves how often the opposite is tried...
const EVIDENCE_STEP: f64 = 0.08;
/// ...down to once in 128 phases without pauses, and once in 16 with them.
const EVIDENCE: RangeInclusive<f64> = -7.0 * EVIDENCE_STEP..=4.0 * EVIDENCE_STEP;

#[derive(Default)]
pub struct Trial {
    /// The sum of the gains beyond `LEAST_GAIN`. Pauses are usual while it is positive.
    evidence: f64,
    /// The batches and the time of this phase so far.
    batches: u64,
    length: Nanos,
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
        (self.batches, self.length) = (self.batches + batches, self.length + length);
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
        self.weigh(gain.clamp(-LARGEST_GAIN, LARGEST_GAIN) - LEAST_GAIN);
    }

    /// The load has dropped, so the rates before and after cannot be compared.
    pub fn interrupt(&mut self) {
        if self.usual_rate.is_some() || (self.length > 0 && self.evidence > 0.0) {
            self.weigh(BREAK_EVIDENCE);
        }
        (self.batches, self.length) = (0, 0);
    }

    /// Goes back to the usual, for longer the surer that is.
    fn weigh(&mut self, evidence: f64) {
        self.evidence = (self.evidence + evidence).clamp(*EVIDENCE.start(), *EVIDENCE.end());
        self.phases_left = (self.evidence.abs() / EVIDENCE_STEP).exp2().round() as u32;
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
        let (mut rng, mut paused) = (SmallRng::seed_from_u64(1), 0);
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
            [(1.06, 0.9..0.95), (1.0, 0.001..0.01), (1.1, 0.9..0.95), (0.9, 0.001..0.01)]
        {
            share_with_pauses(&mut trial, factor, 1000);
            let share = share_with_pauses(&mut trial, factor, 3000);
            assert!(expected.contains(&share), "{share} at {factor}");
        }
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
                trial.interrupt();
                had_pauses
            };
            let with_pauses: Vec<_> = (0..3000).filter(|_| burst()).collect();
            assert!(with_pauses.len() > 20 && with_pauses.iter().filter(|&&nth| nth >= 2000).count() < 30);
        }
    }
}
