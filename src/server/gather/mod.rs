//! Decides how the executor waits when it runs out of requests.
//!
//! Waking the thread for each request costs both the server and the sender. Under heavy load it is cheaper to
//! sleep for a moment and take several at once, as network cards do with interrupts. Anywhere else that would
//! only add latency, so the load is reviewed every few milliseconds. Where a heavy load gains nothing from
//! pauses, the next request is often so close that looking out for it takes less time than being woken.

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
/// A heavy load that drops for less than this has only been held up. On a crowded host that is most of the time,
/// and wake-ups are then dearest.
const LONGEST_STALL: Nanos = 40 * MILLISECOND;
/// A shorter pause does not repay its timer.
const SHORTEST_PAUSE: Nanos = 20 * MICROSECOND;
/// A client that waits for each reply before it asks again loses at most this part of its time to a pause.
const TURNAROUND_PARTS: Nanos = 3;

/// About a fifth of what a sleep and a wake-up cost on a virtual machine. Longer would trade CPU for latency.
const LOOKOUT: Nanos = 2 * MICROSECOND;

/// What the executor does before it waits for the next request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// Sleeps for this long, whatever arrives.
    Pause(Nanos),
    /// Polls the sockets for up to this long.
    Lookout(Nanos),
}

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
    /// None if the executor should just sleep until the next request.
    #[inline]
    pub fn wait(&self) -> Option<Wait> {
        match self.allowed {
            0 => None,
            pause if self.trial.wants_pauses() => Some(Wait::Pause(pause)),
            _ => self.trial.is_against_pauses().then_some(Wait::Lookout(LOOKOUT)),
        }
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

pub fn thread_cpu_time() -> Option<Nanos> {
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
            let is_pausing = gathering.wait() == Some(Wait::Pause(LONGEST));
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
    fn the_lookout_is_kept_only_under_a_heavy_load_that_pauses_do_not_speed_up() {
        for (busy, count_with_pauses, usual) in
            [(80, 400, Some(Wait::Lookout(LOOKOUT))), (80, 440, Some(Wait::Pause(LONGEST))), (30, 400, None)]
        {
            let (mut gathering, mut waits) = (Gathering::default(), Vec::new());
            for window in 1..=1000 {
                waits.push(gathering.wait());
                let count =
                    if matches!(gathering.wait(), Some(Wait::Pause(_))) { count_with_pauses } else { 400 };
                let traffic = Traffic { count, shortest_turnaround: MILLISECOND };
                gathering.review(window * WINDOW, traffic, LONGEST, || Some(window * WINDOW * busy / 100));
            }
            assert!(waits.iter().filter(|&&wait| wait == usual).count() > 900, "{usual:?}");
            assert_eq!(
                waits.contains(&Some(Wait::Lookout(LOOKOUT))),
                matches!(usual, Some(Wait::Lookout(_)))
            );
        }
    }

    #[test]
    fn a_light_load_costs_no_system_call() {
        let traffic = Traffic { count: 1000, shortest_turnaround: WINDOW };
        Gathering::default().review(25 * WINDOW, traffic, LONGEST, || panic!("asked for the CPU time"));
    }
}
