//! Decides how long the executor lets requests gather when it runs out of them.
//!
//! Waking the thread for each request costs both the server and the sender. Under heavy load it is cheaper to
//! sleep for a moment and take several at once, as network cards do with interrupts. Anywhere else that would
//! only add latency, so the load is reviewed every few milliseconds.

mod trial;

use std::time::Duration;

use nix::time::ClockId;

use crate::clock::{MICROSECOND, MILLISECOND, Nanos};
use crate::context::Traffic;
use trial::Trial;

const WINDOW: Nanos = 4 * MILLISECOND;
/// With fewer batches in a window, a pause would gather next to nothing.
const LEAST_BATCHES: u64 = 100;
/// How busy the thread must be for pauses to start, and to go on: they make it less so.
const START_PERCENT: Nanos = 50;
const HOLD_PERCENT: Nanos = 35;
/// A shorter pause does not repay its timer.
const SHORTEST_PAUSE: Nanos = 20 * MICROSECOND;
/// A client that waits for each reply before it asks again loses at most this part of its time to a pause.
const TURNAROUND_PARTS: Nanos = 3;

#[derive(Default)]
pub struct Gathering {
    window_start: Nanos,
    /// The thread's CPU time then, unless the load was too light to ask.
    cpu_at_start: Option<Nanos>,
    is_busy: bool,
    /// The longest pause that the load allows.
    allowed: Nanos,
    trial: Trial,
}

impl Gathering {
    /// Zero if the executor should wake at the next request.
    pub fn pause(&self) -> Nanos {
        if self.trial.wants_pauses() { self.allowed } else { 0 }
    }

    pub fn is_review_due(&self, now: Nanos) -> bool {
        now >= self.window_start + WINDOW
    }

    /// Sets the next window's pause from what the last one brought.
    pub fn review(
        &mut self,
        now: Nanos,
        traffic: Traffic,
        longest: Nanos,
        cpu_time: impl FnOnce() -> Option<Nanos>,
    ) {
        let length = now - std::mem::replace(&mut self.window_start, now);
        let is_frequent = longest > 0 && traffic.count.saturating_mul(WINDOW) / LEAST_BATCHES >= length;
        let cpu = is_frequent.then(cpu_time).flatten();
        let used = cpu.zip(std::mem::replace(&mut self.cpu_at_start, cpu)).map(|(end, start)| end - start);
        let pause = (traffic.shortest_turnaround / TURNAROUND_PARTS).min(longest);
        let percent = if self.is_busy { HOLD_PERCENT } else { START_PERCENT };
        self.is_busy = used.is_some_and(|used| used >= length / 100 * percent);
        if !self.is_busy {
            self.trial.interrupt(length);
        } else if self.allowed > 0 {
            self.trial.add(traffic.count, length);
        }
        self.allowed = if self.is_busy && pause >= SHORTEST_PAUSE.min(longest) { pause } else { 0 };
    }
}

pub fn thread_cpu_time() -> Option<Nanos> {
    Some(Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now().ok()?).as_nanos() as Nanos)
}

/// Otherwise Linux makes each of this thread's sleeps up to 50 µs longer.
pub fn make_sleeps_exact() {
    #[cfg(target_os = "linux")]
    let _ = nix::sys::prctl::set_timerslack(1);
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONGEST: Nanos = 100 * MICROSECOND;

    /// The pause, in microseconds, after each of some windows of (batches, turnaround in µs, percent busy).
    fn pauses<const N: usize>(longest: Nanos, windows: [(u64, Nanos, Nanos); N]) -> [Nanos; N] {
        let (mut gathering, mut now, mut cpu) = (Gathering::default(), 0, 0);
        windows.map(|(count, turnaround, busy)| {
            assert!(!gathering.is_review_due(now + WINDOW - 1));
            (now, cpu) = (now + WINDOW, cpu + WINDOW * busy / 100);
            assert!(gathering.is_review_due(now));
            let traffic = Traffic { count, shortest_turnaround: turnaround * MICROSECOND };
            gathering.review(now, traffic, longest, || Some(cpu));
            gathering.allowed / MICROSECOND
        })
    }

    #[test]
    fn pauses_only_while_many_batches_keep_the_thread_busy() {
        let [heavy, medium, light] = [50, 35, 34].map(|busy| (400, 500, busy));
        assert_eq!(pauses(LONGEST, [heavy, medium, heavy, medium, light, medium]), [0, 0, 100, 100, 0, 0]);
        assert_eq!(pauses(LONGEST, [heavy, heavy, (99, 500, 90), heavy, heavy]), [0, 100, 0, 0, 100]);
        assert_eq!(pauses(0, [heavy, heavy]), [0, 0]);
    }

    #[test]
    fn one_client_in_a_hurry_shortens_or_ends_the_pauses() {
        let windows = [500, 300, 150, 60, 59, 500].map(|turnaround| (400, turnaround, 80));
        assert_eq!(pauses(LONGEST, windows), [0, 100, 50, 20, 0, 100]);
    }

    #[test]
    fn a_light_load_costs_no_system_call() {
        let traffic = Traffic { count: 1000, shortest_turnaround: WINDOW };
        Gathering::default().review(25 * WINDOW, traffic, LONGEST, || panic!("asked for the CPU time"));
    }
}
