//! Under `maxmemory`, bounds the stream that waits for a replica more tightly than the default output limit does.

use super::{Replica, ReplicaStage};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::config::Sizing;
use crate::context::Context;

/// The default hard limit for a replica. Any other is a choice, and applies alone.
const DEFAULT_HARD_LIMIT: usize = 256 << 20;
/// The share of `maxmemory` that a replica may hold on top of the data.
const LIMIT_SHARE: usize = 8;
const LEAST_ALLOWANCE: usize = 8 << 20;
/// For how long a replica may take nothing once it holds its allowance, and once it holds twice that.
const PATIENCE: Nanos = 2 * SECOND;
const LAST_PATIENCE: Nanos = 100 * MILLISECOND;

/// When a replica last took something, or had nothing to take.
#[derive(Default)]
pub(super) struct Lag {
    /// Rises as its connection writes.
    position: i64,
    stalled_since: Option<Nanos>,
}

impl Replica {
    /// Whether it holds too much memory. `output` is what its connection has yet to write, and `held` the stream
    /// that waits for its sync to end. It must be asked after each round.
    pub fn is_too_far_behind(&mut self, cx: &Context, output: usize, held: usize) -> bool {
        let now = cx.instant();
        let position = self.sent as i64 - output as i64;
        let has_nothing_to_take = output == 0 && self.stage != ReplicaStage::Loading;
        if has_nothing_to_take || position > self.lag.position {
            self.lag.stalled_since = None;
        } else {
            self.lag.stalled_since.get_or_insert(now);
        }
        self.lag.position = position;

        let maxmemory = cx.settings.maxmemory;
        if maxmemory.bytes == 0 || cx.settings.client_output_buffer_limit.replica.hard != DEFAULT_HARD_LIMIT {
            return false;
        }
        let mut stalled_for = self.lag.stalled_since.map_or(0, |since| now - since);
        if self.stage == ReplicaStage::Loading {
            // It shows with a line break each second that it is at work.
            stalled_for = stalled_for.min(now - self.heard_at);
        }
        let unused = cx.db.limit.data_limit().saturating_sub(cx.db.counted_memory());
        let excess = (output.saturating_sub(self.unmetered_output) + held).saturating_sub(unused);
        match excess / (maxmemory.bytes / LIMIT_SHARE).max(LEAST_ALLOWANCE) {
            0 => false,
            // The limit comes from a container, which has no more to spare.
            _ if maxmemory.sizing == Sizing::Automatic => true,
            1 => stalled_for >= PATIENCE,
            _ => stalled_for >= LAST_PATIENCE,
        }
    }
}
