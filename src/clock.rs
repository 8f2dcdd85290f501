//! Time, as the engine is given it.

use std::time::{Duration, Instant, SystemTime};
#[cfg(test)]
use std::{cell::Cell, rc::Rc};

/// Monotonic nanoseconds since the clock was made.
pub type Nanos = u64;

pub const MICROSECOND: Nanos = 1_000;
pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000_000_000;

#[derive(Clone)]
pub enum Clock {
    System(Instant),
    #[cfg(test)]
    Fake(Rc<FakeTime>),
}

impl Clock {
    pub fn system() -> Self {
        Self::System(Instant::now())
    }

    #[inline]
    pub fn monotonic(&self) -> Nanos {
        match self {
            Self::System(origin) => {
                let elapsed = origin.elapsed();
                elapsed.as_secs() * SECOND + Nanos::from(elapsed.subsec_nanos())
            }
            #[cfg(test)]
            Self::Fake(time) => time.pass(time.cost_of_reading.get()),
        }
    }

    /// Unix time in microseconds.
    pub fn wall_micros(&self) -> i64 {
        match self {
            Self::System(_) => SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as i64),
            #[cfg(test)]
            Self::Fake(time) => time.wall_at_start.get() + (time.elapsed.get() / MICROSECOND) as i64,
        }
    }

    /// Stops the thread.
    pub fn sleep(&self, duration: Duration) {
        match self {
            Self::System(_) => std::thread::sleep(duration),
            #[cfg(test)]
            Self::Fake(time) => _ = time.pass(duration.as_nanos() as Nanos),
        }
    }
}

/// Time that moves only when a test says so.
#[cfg(test)]
#[derive(Default)]
pub struct FakeTime {
    pub elapsed: Cell<Nanos>,
    /// Unix microseconds; changing it steps the wall clock alone.
    pub wall_at_start: Cell<i64>,
    /// Passes at each monotonic reading, so that work uses up its budget.
    pub cost_of_reading: Cell<Nanos>,
}

#[cfg(test)]
impl FakeTime {
    pub fn pass(&self, nanos: Nanos) -> Nanos {
        self.elapsed.set(self.elapsed.get() + nanos);
        self.elapsed.get()
    }
}
