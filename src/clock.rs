//! Time, as the engine is given it.

use std::time::Duration;
#[cfg(any(test, fuzzing))]
use std::{cell::Cell, rc::Rc};

use nix::time::ClockId;

/// Monotonic nanoseconds since the clock was made.
pub type Nanos = u64;

pub const MICROSECOND: Nanos = 1_000;
pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000_000_000;

/// The longest that background work runs before clients get a turn.
pub const SLICE: Nanos = 500 * MICROSECOND;

#[derive(Clone)]
pub enum Clock {
    System(SystemClock),
    #[cfg(any(test, fuzzing))]
    Fake(Rc<FakeTime>),
}

impl Clock {
    /// `trusts_counter` says that the kernel itself keeps time by the processor's cycle counter.
    pub fn system(trusts_counter: bool) -> Self {
        Self::System(SystemClock::new(trusts_counter))
    }

    #[inline]
    pub fn monotonic(&mut self) -> Nanos {
        match self {
            Self::System(clock) => clock.read(),
            #[cfg(any(test, fuzzing))]
            Self::Fake(time) => time.pass(time.cost_of_reading.get()),
        }
    }

    /// Like `monotonic`, but asks the system. Cheap readings are extrapolated from the last of these.
    pub fn monotonic_exact(&mut self) -> Nanos {
        match self {
            Self::System(clock) => clock.calibrate(),
            #[cfg(any(test, fuzzing))]
            Self::Fake(_) => self.monotonic(),
        }
    }

    /// Unix time in microseconds.
    pub fn wall_micros(&self) -> i64 {
        match self {
            Self::System(_) => (read(ClockId::CLOCK_REALTIME) / MICROSECOND) as i64,
            #[cfg(any(test, fuzzing))]
            Self::Fake(time) => time.wall_at_start.get() + (time.elapsed.get() / MICROSECOND) as i64,
        }
    }

    /// Stops the thread.
    pub fn sleep(&self, duration: Duration) {
        match self {
            Self::System(_) => std::thread::sleep(duration),
            #[cfg(any(test, fuzzing))]
            Self::Fake(time) => _ = time.pass(duration.as_nanos() as Nanos),
        }
    }
}

/// Runs a job of another thread, and tells how long it took. Only for statistics.
pub fn timed<R>(job: impl FnOnce() -> R) -> (R, Nanos) {
    let started = read(ClockId::CLOCK_MONOTONIC);
    (job(), read(ClockId::CLOCK_MONOTONIC) - started)
}

/// The monotonic clock. Every command is timed, and asking the system would take a tenth of a GET, so where
/// the kernel itself trusts the processor's cycle counter, readings in between come from that.
/// The rate is learnt while serving, because calibrating first would lengthen the start.
#[derive(Clone)]
pub struct SystemClock {
    origin: Nanos,
    /// The counter at `origin`, if it can be used.
    origin_cycles: Option<u64>,
    /// The last exact reading, in nanoseconds and in cycles.
    base: (Nanos, u64),
    /// Nanoseconds for each cycle, times 2^32.
    rate: u64,
    /// For how long after an exact reading the estimate is good enough: not at all until the rate is known.
    /// A jump of the counter ends that time too.
    trusted_cycles: u64,
    /// The rate is worked out again whenever the clock's age has doubled.
    rate_due: Nanos,
    latest: Nanos,
}

impl SystemClock {
    fn new(trusts_counter: bool) -> Self {
        let origin_cycles = (cfg!(target_arch = "x86_64") && trusts_counter).then(cycles);
        Self {
            origin: read(ClockId::CLOCK_MONOTONIC),
            origin_cycles,
            base: (0, 0),
            rate: 0,
            trusted_cycles: 0,
            rate_due: 100 * MILLISECOND,
            latest: 0,
        }
    }

    #[inline]
    fn read(&mut self) -> Nanos {
        let elapsed = cycles().wrapping_sub(self.base.1);
        if elapsed >= self.trusted_cycles {
            return self.calibrate();
        }
        self.latest = self.latest.max(self.base.0 + (elapsed.wrapping_mul(self.rate) >> 32));
        self.latest
    }

    fn calibrate(&mut self) -> Nanos {
        self.base = (read(ClockId::CLOCK_MONOTONIC) - self.origin, cycles());
        if let Some(origin_cycles) = self.origin_cycles.filter(|_| self.base.0 >= self.rate_due) {
            let cycles = self.base.1.wrapping_sub(origin_cycles).max(1);
            self.rate = ((u128::from(self.base.0) << 32) / u128::from(cycles)) as u64;
            self.trusted_cycles = if self.rate == 0 { 0 } else { 1 << 24 };
            self.rate_due = self.base.0 * 2;
        }
        self.latest = self.latest.max(self.base.0);
        self.latest
    }
}

/// The standard library's types would take several times as long as the call, which each round makes twice.
#[inline]
fn read(clock: ClockId) -> Nanos {
    clock.now().map_or(0, |time| time.tv_sec().max(0) as Nanos * SECOND + time.tv_nsec() as Nanos)
}

#[inline]
fn cycles() -> u64 {
    #[cfg(target_arch = "x86_64")]
    #[allow(unsafe_code)]
    // SAFETY: every x86-64 processor has the instruction, which only reads a counter.
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(not(target_arch = "x86_64"))]
    0
}

/// Time that moves only when a test says so.
#[cfg(any(test, fuzzing))]
#[derive(Default)]
pub struct FakeTime {
    pub elapsed: Cell<Nanos>,
    /// Unix microseconds; changing it steps the wall clock alone.
    pub wall_at_start: Cell<i64>,
    /// Passes at each monotonic reading, so that work uses up its budget.
    pub cost_of_reading: Cell<Nanos>,
}

#[cfg(any(test, fuzzing))]
impl FakeTime {
    pub fn pass(&self, nanos: Nanos) -> Nanos {
        self.elapsed.set(self.elapsed.get() + nanos);
        self.elapsed.get()
    }
}
