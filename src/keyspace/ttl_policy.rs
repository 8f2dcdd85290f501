//! `default-ttl`, `ttl-jitter` and `sliding-ttl`. None applies to replayed writes, which bring their own deadlines.

use rand::RngExt;

use super::{DeadKeys, Keyspace};
use crate::table::{EntryPosition, KeyHash};

/// Replicas and the AOF hear of a key's renewals by reads at most this often in the course of its TTL.
const RENEWALS_PER_TTL: i64 = 16;

impl Keyspace {
    pub fn jitter_percent(&self, key: &[u8]) -> u64 {
        self.options.rules.of(key).and_then(|rule| rule.ttl_jitter).unwrap_or(self.options.jitter_percent)
    }

    /// A relative TTL, shortened by up to `ttl-jitter` percent. No key outlives the TTL that it was given.
    #[inline]
    pub fn jittered(&mut self, key: &[u8], millis: i64) -> i64 {
        if self.options.has_jitter { self.shortened(key, millis) } else { millis }
    }

    #[inline(never)]
    fn shortened(&mut self, key: &[u8], millis: i64) -> i64 {
        if millis <= 0 || self.dead_keys == DeadKeys::Keep {
            return millis;
        }
        let most = (millis as u128 * u128::from(self.jitter_percent(key)) / 100) as i64;
        millis - self.rng.random_range(0..=most)
    }

    /// The deadline for a key that is given none.
    #[inline]
    pub(super) fn default_deadline(&mut self, key: &[u8]) -> Option<i64> {
        if self.options.has_default_ttl { self.deadline_by_default(key) } else { None }
    }

    #[inline(never)]
    fn deadline_by_default(&mut self, key: &[u8]) -> Option<i64> {
        if self.dead_keys == DeadKeys::Keep {
            return None;
        }
        let rule = self.options.rules.of(key).copied().unwrap_or_default();
        if let Some(seconds) = rule.sliding_ttl {
            return Some(self.now + seconds as i64 * 1000);
        }
        let millis =
            rule.default_ttl.map_or(self.options.default_ttl_millis, |seconds| seconds as i64 * 1000);
        (millis != 0).then(|| self.now + self.jittered(key, millis))
    }

    /// Renews a key that has just been used, if a rule gives it a sliding TTL. False if it did not.
    ///
    /// Replicas and the AOF are given the deadline rounded up to a step. So theirs is never the earlier one, and
    /// reads need not be repeated to them until it passes that step.
    pub(super) fn slide(
        &mut self,
        key: &[u8],
        position: EntryPosition,
        hash: KeyHash,
        has_changed: bool,
    ) -> bool {
        let may_change = if has_changed {
            self.dead_keys != DeadKeys::Keep
        } else {
            self.dead_keys == DeadKeys::Delete && !self.recency.no_touch
        };
        if !self.options.has_sliding_ttl || !may_change {
            return false;
        }
        let Some(seconds) = self.options.rules.of(key).and_then(|rule| rule.sliding_ttl) else {
            return false;
        };
        let millis = seconds as i64 * 1000;
        let step = millis / RENEWALS_PER_TTL;
        let rounded = |deadline: i64| (deadline / step).saturating_add(1).saturating_mul(step);
        let old = self.dict().at(position).deadline();
        let new = self.now + millis;
        if old != Some(new) {
            self.set_deadline(position, hash, Some(new));
        }
        if has_changed {
            self.journal.gave_deadline(self.selected, key, rounded(new));
        } else if old.map(rounded) != Some(rounded(new)) {
            self.journal.renewed(self.selected, key, rounded(new));
        }
        true
    }
}
