//! The latency monitor: the times at which something kept clients waiting for `latency-monitor-threshold`.

use std::collections::{BTreeMap, VecDeque};

use crate::clock::{MILLISECOND, Nanos};
use crate::context::Context;

const KEPT_SPIKES: usize = 160;

/// The worst delay within one second.
#[derive(Clone, Copy, Default)]
pub struct Spike {
    pub unix_seconds: i64,
    pub millis: u64,
}

#[derive(Default)]
pub struct Spikes {
    /// Oldest first.
    pub recent: VecDeque<Spike>,
    pub worst_millis: u64,
}

#[derive(Default)]
pub struct LatencyMonitor {
    /// By the name of the event.
    pub events: BTreeMap<&'static str, Spikes>,
}

impl LatencyMonitor {
    /// Reports that `event` held the executor for `elapsed` at a stretch.
    pub fn record(&mut self, cx: &Context, event: &'static str, elapsed: Nanos) {
        let millis = elapsed / MILLISECOND;
        let threshold = cx.settings.latency_monitor_threshold;
        if threshold == 0 || millis < threshold {
            return;
        }
        let spikes = self.events.entry(event).or_default();
        let unix_seconds = cx.wall_micros() / 1_000_000;
        spikes.worst_millis = spikes.worst_millis.max(millis);
        let earlier = spikes.recent.pop_back_if(|last| last.unix_seconds == unix_seconds).unwrap_or_default();
        if spikes.recent.len() == KEPT_SPIKES {
            spikes.recent.pop_front();
        }
        spikes.recent.push_back(Spike { unix_seconds, millis: millis.max(earlier.millis) });
    }
}
