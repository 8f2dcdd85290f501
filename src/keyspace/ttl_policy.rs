//! `default-ttl` and `ttl-jitter`. Neither applies to replayed writes, which bring their own deadlines.

use rand::RngExt;

use super::{DeadKeys, Keyspace};

impl Keyspace {
    /// A relative TTL, shortened by up to `ttl-jitter` percent. No key outlives the TTL that it was given.
    #[inline]
    pub fn jittered(&mut self, millis: i64) -> i64 {
        if self.options.jitter_percent == 0 || millis <= 0 || self.dead_keys == DeadKeys::Keep {
            return millis;
        }
        let most = (millis as u128 * u128::from(self.options.jitter_percent) / 100) as i64;
        millis - self.rng.random_range(0..=most)
    }

    /// The deadline for a key that is given none.
    #[inline]
    pub(super) fn default_deadline(&mut self) -> Option<i64> {
        let applies = self.options.default_ttl_millis != 0 && self.dead_keys != DeadKeys::Keep;
        applies.then(|| self.now + self.jittered(self.options.default_ttl_millis))
    }
}
