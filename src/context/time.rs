//! The time as commands see it. It stands still during a command, a transaction or a script.

use super::Context;
use crate::clock::{Clock, MICROSECOND, MILLISECOND, Nanos};

pub struct Time {
    pub clock: Clock,
    /// The latest reading of the monotonic clock.
    instant: Nanos,
    /// Unix microseconds when the monotonic clock read zero.
    wall_origin: i64,
    /// The reading at which commands' time stands.
    standing: Nanos,
    /// Until this reading, both clocks show the milliseconds that the keyspace has been told.
    next_millisecond: Nanos,
}

impl Time {
    pub(super) fn new(clock: Clock) -> Self {
        Self { clock, instant: 0, wall_origin: 0, standing: 0, next_millisecond: 0 }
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
        let origin = wall - (self.time.instant / MICROSECOND) as i64;
        // Inside a slow script, others get a turn, and its time must go on standing still.
        if !self.is_in_command() {
            self.time.wall_origin = origin;
        }
        if wall / 1000 != self.db.now() {
            self.time.next_millisecond = 0;
        }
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
            self.time.standing = self.time.instant;
            if self.time.instant >= self.time.next_millisecond {
                self.tell_keyspace();
            }
        }
    }

    #[inline(never)]
    fn tell_keyspace(&mut self) {
        let unix_millis = self.wall_micros() / 1000;
        let monotonic_millis = self.time.standing / MILLISECOND;
        self.db.set_time(unix_millis, monotonic_millis);
        self.time.next_millisecond =
            self.instant_of(unix_millis + 1).min((monotonic_millis + 1) * MILLISECOND);
    }

    /// Unix microseconds.
    pub fn wall_micros(&self) -> i64 {
        self.time.wall_origin + (self.time.standing / MICROSECOND) as i64
    }

    /// The monotonic time at which the wall clock will read `unix_millis`.
    pub fn instant_of(&self, unix_millis: i64) -> Nanos {
        let micros = unix_millis.saturating_mul(1000).saturating_sub(self.time.wall_origin);
        Nanos::try_from(micros).unwrap_or(0).saturating_mul(MICROSECOND)
    }
}
