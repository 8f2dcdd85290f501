//! Gathering: under heavy load the executor sleeps for a moment after a round, and then takes several requests at
//! once, as network cards do with interrupts. That spares the server and its clients a wake-up for each request.
//! Anywhere else it would only add latency, so there are pauses only while many batches keep the thread busy, for
//! a third of the quickest client's turnaround at most, and while a `Trial` finds that they raise the rate.

mod traffic;
mod trial;

pub use traffic::Traffic;

use std::time::Duration;

use nix::time::ClockId;

use crate::clock::{MICROSECOND, MILLISECOND, Nanos};
use trial::Trial;

const WINDOW: Nanos = 4 * MILLISECOND;
/// With fewer batches in a window, a pause would gather next to nothing.
const LEAST_BATCHES: u64 = 100;
/// How busy the thread must be for pauses to start, and to go on: they make it less so.
const START_PERCENT: Nanos = 50;
const HOLD_PERCENT: Nanos = 35;
/// A heavy load that drops for less than this has only been held up. On a crowded host that is most of the time,
/// and wake-ups are then dearest.
const LONGEST_STALL: Nanos = 40 * MILLISECOND;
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
    /// When the last window of heavy load ended.
    last_heavy: Nanos,
    /// The longest pause that the load allows.
    allowed: Nanos,
    trial: Trial,
}

impl Gathering {
    /// Is told of each round, and answers how long to sleep before the next: zero, or up to `longest`.
    #[inline]
    pub fn after_round(&mut self, now: Nanos, traffic: &mut Traffic, longest: Nanos) -> Nanos {
        if self.is_review_due(now) {
            self.review(now, std::mem::take(traffic), longest, thread_cpu_time);
        }
        self.pause()
    }

    fn pause(&self) -> Nanos {
        if self.allowed > 0 && self.trial.wants_pauses() { self.allowed } else { 0 }
    }

    fn is_review_due(&self, now: Nanos) -> bool {
        now >= self.window_start + WINDOW
    }

    /// Sets the next window's pause from what the last one brought.
    fn review(
        &mut self,
        now: Nanos,
        traffic: Traffic,
        longest: Nanos,
        cpu_time: impl FnOnce() -> Option<Nanos>,
    ) {
        let length = now - std::mem::replace(&mut self.window_start, now);
        let is_frequent = longest > 0 && traffic.count.saturating_mul(WINDOW) / LEAST_BATCHES >= length;
        let cpu = (is_frequent || self.is_busy).then(cpu_time).flatten();
        let used = cpu.zip(std::mem::replace(&mut self.cpu_at_start, cpu)).map(|(end, start)| end - start);
        let pause = (traffic.shortest_turnaround / TURNAROUND_PARTS).min(longest);
        let percent = if self.is_busy { HOLD_PERCENT } else { START_PERCENT };
        let is_heavy = is_frequent && used.is_some_and(|used| used >= length / 100 * percent);
        if is_heavy {
            self.last_heavy = now;
        }
        self.is_busy = is_heavy || (self.is_busy && now - self.last_heavy < LONGEST_STALL);
        if !self.is_busy {
            self.trial.interrupt(length);
        } else if is_heavy && self.allowed > 0 {
            self.trial.add(traffic.count, length);
        }
        self.allowed = if self.is_busy && pause >= SHORTEST_PAUSE.min(longest) { pause } else { 0 };
    }
}

/// Otherwise Linux makes each of this thread's sleeps up to 50 µs longer.
pub fn make_sleeps_exact() {
    #[cfg(target_os = "linux")]
    let _ = nix::sys::prctl::set_timerslack(1);
}

fn thread_cpu_time() -> Option<Nanos> {
    Some(Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now().ok()?).as_nanos() as Nanos)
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
        let sparse = (99, 500, 90);
        assert_eq!(pauses(LONGEST, [heavy, medium, sparse, heavy, heavy]), [0, 0, 0, 0, 100]);
        assert_eq!(pauses(0, [heavy, heavy]), [0, 0]);
        for (later, pause) in [(medium, 100), (light, 0), (sparse, 0)] {
            let mut windows = [later; 13];
            (windows[0], windows[1], windows[12]) = (heavy, heavy, medium);
            assert_eq!(pauses(LONGEST, windows)[10..], [100, pause, pause], "{later:?}");
        }
    }

    #[test]
    fn helpful_pauses_go_on_though_most_windows_are_stalled() {
        let (mut gathering, mut cpu, mut paused) = (Gathering::default(), 0, 0);
        for window in 1..=1000 {
            let is_pausing = gathering.pause() == LONGEST;
            let (count, busy) = match window % 5 {
                0 | 1 => (if is_pausing { 440 } else { 400 }, 80),
                _ => (50, 10),
            };
            (cpu, paused) = (cpu + WINDOW * busy / 100, paused + u32::from(is_pausing));
            let traffic = Traffic { count, shortest_turnaround: MILLISECOND };
            gathering.review(window * WINDOW, traffic, LONGEST, || Some(cpu));
        }
        assert!(paused > 850, "{paused}");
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
