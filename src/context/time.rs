//! The time as commands see it. It stands still during a command, a transaction or a script.

use super::Context;
use crate::clock::{Clock, MICROSECOND, MILLISECOND, Nanos};

pub struct Time {
    pub clock: Clock,
    /// The latest reading of the monotonic clock.
    instant: Nanos,
    /// Unix microseconds when the monotonic clock read zero.
    wall_origin: i64,
    /// Unix microseconds; stands still like `db.now()`.
    wall_micros: i64,
}

impl Time {
    pub(super) fn new(clock: Clock) -> Self {
        Self { clock, instant: 0, wall_origin: 0, wall_micros: 0 }
    }
}

impl Context {
    /// The latest reading of the monotonic clock.
    #[inline]
    pub fn instant(&self) -> Nanos {
        self.time.instant
    }

    /// Reads both clocks, so that a step of the wall clock is noticed.
    pub fn sync_clocks(&mut self) {
        // Wall time first: the later reading then errs towards the past, and no key dies early.
        let wall = self.time.clock.wall_micros();
        self.time.instant = self.time.clock.monotonic_exact();
        self.time.wall_origin = wall - (self.time.instant / MICROSECOND) as i64;
        self.advance_time();
    }

    /// Reads the monotonic clock. Wall time stays where it is.
    #[inline]
    pub fn read_clock(&mut self) -> Nanos {
        self.time.instant = self.time.clock.monotonic();
        self.time.instant
    }

    /// Moves wall time up to the latest reading, unless a command is running.
    #[inline]
    pub fn advance_time(&mut self) {
        if self.call.depth == 0 {
            self.time.wall_micros = self.time.wall_origin + (self.time.instant / MICROSECOND) as i64;
            self.db.set_time(self.time.wall_micros / 1000, self.time.instant / MILLISECOND);
        }
    }

    /// Unix microseconds.
    pub fn wall_micros(&self) -> i64 {
        self.time.wall_micros
    }

    /// The monotonic time at which the wall clock will read `unix_millis`.
    pub fn instant_of(&self, unix_millis: i64) -> Nanos {
        let micros = unix_millis.saturating_mul(1000).saturating_sub(self.time.wall_origin);
        Nanos::try_from(micros).unwrap_or(0).saturating_mul(MICROSECOND)
    }
}
