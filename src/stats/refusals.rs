//! Writes that were refused for lack of memory.

use crate::clock::{Nanos, SECOND};

const LOG_PERIOD: Nanos = 60 * SECOND;

#[derive(Default)]
pub struct RefusedWrites {
    pub count: u64,
    next_log: Nanos,
}

impl RefusedWrites {
    /// Counts one, and logs the count at most once a minute.
    pub fn add(&mut self, now: Nanos) {
        self.count += 1;
        if now >= self.next_log {
            self.next_log = now + LOG_PERIOD;
            tracing::warn!(
                "Refusing writes with -OOM ({} so far): memory is full and no key may be evicted. See MEMORY DOCTOR",
                self.count
            );
        }
    }
}
