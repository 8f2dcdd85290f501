//! Wakes the executor when background work is due.
//!
//! On Linux this is a timer descriptor. A tokio timer wakes the thread twice for a deadline a tick away, and
//! makes the kernel set and cancel a timeout around every wait for a request.

use std::io;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use crate::clock::{MICROSECOND, Nanos};

/// Deadlines closer together than this share a wake-up.
const SHORTEST_WAIT: Nanos = 250 * MICROSECOND;

pub struct Alarm {
    timer: Timer,
    /// When it rings, or `Nanos::MAX` if it is not set.
    due: Nanos,
}

impl Alarm {
    /// Must be called within the runtime that will poll it.
    pub fn new() -> io::Result<Self> {
        Ok(Self { timer: Timer::new()?, due: Nanos::MAX })
    }

    /// An alarm that is set earlier stays: a spare wake-up is cheaper than moving it.
    #[inline]
    pub fn ring_by(&mut self, due: Nanos, now: Nanos) {
        if due < self.due {
            self.timer.set(Duration::from_nanos(due.saturating_sub(now).max(SHORTEST_WAIT)));
            self.due = due;
        }
    }

    #[inline]
    pub fn poll(&mut self, cx: &mut Context) -> Poll<()> {
        ready!(self.timer.poll(cx));
        self.due = Nanos::MAX;
        Poll::Ready(())
    }
}

#[cfg(target_os = "linux")]
use descriptor::Timer;
#[cfg(not(target_os = "linux"))]
use portable::Timer;

#[cfg(target_os = "linux")]
mod descriptor {
    use std::os::fd::{AsFd, AsRawFd, RawFd};

    use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
    use tokio::io::Interest;
    use tokio::io::unix::AsyncFd;

    use super::*;

    pub struct Timer {
        watch: AsyncFd<RawFd>,
        descriptor: TimerFd,
    }

    impl Timer {
        pub fn new() -> io::Result<Self> {
            let descriptor = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
            let number = descriptor.as_fd().as_raw_fd();
            #[allow(unsafe_code)]
            // SAFETY: `descriptor` keeps the number open, and is dropped after `watch`.
            let watch = unsafe { AsyncFd::register_with_interest(number, Interest::READABLE) }?;
            Ok(Self { watch, descriptor })
        }

        pub fn set(&mut self, wait: Duration) {
            self.descriptor
                .set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())
                .expect("the descriptor is a timer, and the wait is at most a tick");
        }

        /// The descriptor is never read: each expiry is an edge of its own.
        pub fn poll(&mut self, cx: &mut Context) -> Poll<()> {
            self.watch
                .poll_read_ready(cx)
                .map(|rung| rung.into_iter().for_each(|mut rung| rung.clear_ready()))
        }
    }
}

#[cfg(any(test, not(target_os = "linux")))]
mod portable {
    use std::pin::Pin;

    use tokio::time::{Instant, Sleep, sleep};

    use super::*;

    pub struct Timer(Pin<Box<Sleep>>);

    impl Timer {
        pub fn new() -> io::Result<Self> {
            Ok(Self(Box::pin(sleep(Duration::MAX))))
        }

        pub fn set(&mut self, wait: Duration) {
            self.0.as_mut().reset(Instant::now() + wait);
        }

        pub fn poll(&mut self, cx: &mut Context) -> Poll<()> {
            self.0.as_mut().poll(cx)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Instant;

    use super::*;
    use crate::clock::{MILLISECOND, SECOND};

    #[test]
    fn the_portable_timer_rings_only_once_it_is_set() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let _runtime = runtime.enter();
        let (mut timer, wait) = (portable::Timer::new().unwrap(), Duration::from_millis(2));
        assert!(runtime.block_on(tokio::time::timeout(wait, poll_fn(|cx| timer.poll(cx)))).is_err());
        for _ in 0..2 {
            let started = Instant::now();
            timer.set(wait);
            runtime.block_on(poll_fn(|cx| timer.poll(cx)));
            assert!(started.elapsed() >= wait);
        }
    }

    #[test]
    fn rings_once_at_the_earliest_time_asked_for_and_can_be_set_again() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let _runtime = runtime.enter();
        let mut alarm = Alarm::new().unwrap();
        let rings_within = |alarm: &mut Alarm, limit| {
            runtime.block_on(tokio::time::timeout(limit, poll_fn(|cx| alarm.poll(cx)))).is_ok()
        };
        for wait in [2 * MILLISECOND, 0, MILLISECOND] {
            let started = Instant::now();
            [3600 * SECOND, wait, 1800 * SECOND].into_iter().for_each(|due| alarm.ring_by(due, 0));
            assert!(rings_within(&mut alarm, Duration::from_secs(60)));
            assert!(started.elapsed() >= Duration::from_nanos(wait.max(SHORTEST_WAIT)));
            alarm.ring_by(7200 * SECOND, 0);
            assert!(!rings_within(&mut alarm, Duration::from_millis(1)));
        }
    }
}
