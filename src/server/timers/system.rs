//! The one timer that a task can wait for, and a runtime in which it works.
//!
//! On Linux it is a timer descriptor, and the runtime has no timers of its own. Those cost about 300 instructions at each
//! wait for a request, and make the kernel set and cancel a timeout around it.

use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

#[cfg(target_os = "linux")]
pub use descriptor::Timer;
#[cfg(not(target_os = "linux"))]
pub use portable::Timer;
use tokio::runtime::{Builder, LocalOptions, LocalRuntime};

pub fn runtime() -> io::Result<LocalRuntime> {
    let mut builder = Builder::new_current_thread();
    if cfg!(not(target_os = "linux")) {
        builder.enable_time();
    }
    builder.enable_io().build_local(LocalOptions::default())
}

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
        /// Must be called within the runtime that will poll it.
        pub fn new() -> io::Result<Self> {
            let descriptor = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
            let number = descriptor.as_fd().as_raw_fd();
            #[allow(unsafe_code)]
            // SAFETY: `descriptor` keeps the number open, and is dropped after `watch`.
            let watch = unsafe { AsyncFd::register_with_interest(number, Interest::READABLE) }?;
            Ok(Self { watch, descriptor })
        }

        /// `wait` must not be zero, which would stop the timer.
        pub fn set(&mut self, wait: Duration) {
            self.descriptor
                .set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())
                .expect("the descriptor is a timer, and the wait is bounded");
        }

        /// Ready once for each ring. The descriptor is never read: each expiry is an edge of its own.
        pub fn poll(&mut self, cx: &mut Context) -> Poll<()> {
            self.watch.poll_read_ready(cx).map(|rung| {
                if let Ok(mut rung) = rung {
                    rung.clear_ready();
                }
            })
        }
    }
}

#[cfg(any(test, not(target_os = "linux")))]
mod portable {
    use std::pin::Pin;
    use std::task::ready;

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
            ready!(self.0.as_mut().poll(cx));
            self.0.set(sleep(Duration::MAX));
            Poll::Ready(())
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Instant;

    use super::*;

    #[test]
    fn the_portable_timer_rings_once_each_time_it_is_set() {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let _runtime = runtime.enter();
        let (mut timer, wait) = (portable::Timer::new().unwrap(), Duration::from_millis(2));
        for _ in 0..2 {
            assert!(runtime.block_on(tokio::time::timeout(wait, poll_fn(|cx| timer.poll(cx)))).is_err());
            let started = Instant::now();
            timer.set(wait);
            runtime.block_on(poll_fn(|cx| timer.poll(cx)));
            assert!(started.elapsed() >= wait);
        }
    }
}
