//! Wakes the executor when background work is due.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use super::system::Timer;
use crate::clock::{MICROSECOND, Nanos};

/// Deadlines closer together than this share a wake-up.
const SHORTEST_WAIT: Nanos = 250 * MICROSECOND;

pub struct Alarm {
    timer: RefCell<Timer>,
    /// When it rings, or `Nanos::MAX` if it is not set.
    due: Cell<Nanos>,
}

impl Alarm {
    /// Must be called within the runtime that will run it.
    pub fn new() -> io::Result<Rc<Self>> {
        Ok(Rc::new(Self { timer: Timer::new()?.into(), due: Nanos::MAX.into() }))
    }

    /// An alarm that is set earlier stays: a spare wake-up is cheaper than moving it.
    #[inline]
    pub fn ring_by(&self, due: Nanos, now: Nanos) {
        if due < self.due.get() {
            self.timer.borrow_mut().set(Duration::from_nanos(due.saturating_sub(now).max(SHORTEST_WAIT)));
            self.due.set(due);
        }
    }

    /// Calls `ring` each time. As a task of its own, it spares the executor a poll of the timer in every round.
    pub async fn run(self: Rc<Self>, ring: impl Fn()) {
        loop {
            poll_fn(|cx| self.timer.borrow_mut().poll(cx)).await;
            self.due.set(Nanos::MAX);
            ring();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use tokio::runtime::{Builder, LocalOptions};
    use tokio::sync::mpsc;

    use super::*;
    use crate::clock::{MILLISECOND, SECOND};

    #[test]
    fn rings_once_at_the_earliest_time_asked_for_and_can_be_set_again() {
        let runtime =
            Builder::new_current_thread().enable_all().build_local(LocalOptions::default()).unwrap();
        let _runtime = runtime.enter();
        let alarm = Alarm::new().unwrap();
        let (ring, mut rings) = mpsc::unbounded_channel();
        runtime.spawn_local(Rc::clone(&alarm).run(move || ring.send(()).unwrap()));
        let mut rings_within = |limit| runtime.block_on(tokio::time::timeout(limit, rings.recv())).is_ok();
        for wait in [2 * MILLISECOND, 0, MILLISECOND] {
            let started = Instant::now();
            [3600 * SECOND, wait, 1800 * SECOND].into_iter().for_each(|due| alarm.ring_by(due, 0));
            assert!(rings_within(Duration::from_secs(60)));
            assert!(started.elapsed() >= Duration::from_nanos(wait.max(SHORTEST_WAIT)));
            alarm.ring_by(7200 * SECOND, 0);
            assert!(!rings_within(Duration::from_millis(1)));
        }
    }
}
