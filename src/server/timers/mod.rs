//! Waiting for time to pass on the executor's runtime, where `tokio::time` is not enabled.

mod alarm;
mod system;

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

pub use alarm::Alarm;
use parking_lot::Mutex;
use system::Timer;
pub use system::runtime;

/// Keeps a deadline within what the system's clock can hold.
const LONGEST_SLEEP: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// A deadline, and a number that tells sleeps with the same one apart.
type Key = (Instant, u64);

struct Sleepers {
    timer: Timer,
    /// The timer is set for the first of them, or earlier.
    waiting: BTreeMap<Key, Waker>,
    sleeps_made: u64,
}

/// Serves any number of sleeps, on any thread, with one of the system's timers.
#[derive(Clone)]
pub struct Timers(Arc<Mutex<Sleepers>>);

pub struct Sleep {
    timers: Timers,
    key: Key,
}

impl Timers {
    /// Must be called within the runtime that will run them.
    pub fn new() -> io::Result<Self> {
        let sleepers = Sleepers { timer: Timer::new()?, waiting: BTreeMap::new(), sleeps_made: 0 };
        Ok(Self(Arc::new(Mutex::new(sleepers))))
    }

    /// The task that ends the sleeps.
    pub async fn run(self) {
        loop {
            poll_fn(|cx| self.0.lock().timer.poll(cx)).await;
            let due = self.0.lock().take_due(Instant::now());
            for waker in due.into_values() {
                waker.wake();
            }
        }
    }

    pub fn sleep(&self, duration: Duration) -> Sleep {
        let mut sleepers = self.0.lock();
        sleepers.sleeps_made += 1;
        Sleep {
            timers: self.clone(),
            key: (Instant::now() + duration.min(LONGEST_SLEEP), sleepers.sleeps_made),
        }
    }
}

impl Sleepers {
    fn take_due(&mut self, now: Instant) -> BTreeMap<Key, Waker> {
        let later = self.waiting.split_off(&(now, u64::MAX));
        if let Some(&(next, _)) = later.keys().next() {
            self.timer.set(next - now);
        }
        std::mem::replace(&mut self.waiting, later)
    }
}

impl Sleep {
    /// Gives the result of `work`, or `TimedOut` if the sleep ends first.
    pub async fn limit<T>(mut self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let mut work = pin!(work);
        poll_fn(|cx| {
            if let Poll::Ready(result) = work.as_mut().poll(cx) {
                return Poll::Ready(result);
            }
            ready!(Pin::new(&mut self).poll(cx));
            Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
        })
        .await
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context) -> Poll<()> {
        let mut sleepers = self.timers.0.lock();
        let left = self.key.0.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Poll::Ready(());
        }
        if sleepers.waiting.keys().next().is_none_or(|first| self.key < *first) {
            sleepers.timer.set(left);
        }
        sleepers.waiting.insert(self.key, cx.waker().clone());
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.timers.0.lock().waiting.remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use tokio::runtime::LocalRuntime;

    use super::*;

    fn start() -> (LocalRuntime, Timers) {
        let runtime = runtime().unwrap();
        let timers = runtime.block_on(async { Timers::new().unwrap() });
        runtime.spawn_local(timers.clone().run());
        (runtime, timers)
    }

    #[test]
    fn every_sleep_ends_and_none_early_whatever_waits_beside_it() {
        let (runtime, timers) = start();
        runtime.spawn_local(timers.sleep(Duration::MAX));
        let started = Instant::now();
        let tasks = [9, 0, 3, 3, 20, 1].map(Duration::from_millis).map(|duration| {
            let sleep = timers.sleep(duration);
            runtime.spawn_local(async move {
                sleep.await;
                started.elapsed() >= duration
            })
        });
        // The timer is set for a sleep that is then given up.
        let abandoned = runtime.spawn_local(timers.sleep(Duration::from_micros(500)));
        runtime.block_on(tokio::task::yield_now());
        abandoned.abort();
        for task in tasks {
            assert!(runtime.block_on(task).unwrap());
        }
        assert_eq!(timers.0.lock().waiting.len(), 1);
    }

    #[test]
    fn work_on_another_thread_gives_its_result_or_times_out() {
        let (runtime, timers) = start();
        let quick = timers.sleep(Duration::ZERO).limit(ready(Ok(7)));
        let endless = timers.sleep(Duration::from_millis(5)).limit(pending::<io::Result<u8>>());
        let elsewhere = runtime.spawn_blocking(|| {
            let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
            [runtime.block_on(quick), runtime.block_on(endless)]
                .map(|result| result.map_err(|error| error.kind()))
        });
        assert_eq!(runtime.block_on(elsewhere).unwrap(), [Ok(7), Err(io::ErrorKind::TimedOut)]);
        assert!(timers.0.lock().waiting.is_empty());
    }
}
