//! The counters behind INFO, the command logs, the latency monitor and HOTKEYS.

mod command_log;
mod histogram;
mod hot_keys;
mod latency;
mod notable;
mod refusals;

pub use command_log::{CommandLogs, LogKind};
pub use histogram::Histogram;
pub use hot_keys::{HeavyKeys, HotKeys, Reading};
pub use latency::{LatencyMonitor, Spikes};
pub use notable::Notable;

use std::collections::BTreeMap;

use crate::clock::{Nanos, SECOND};
use crate::context::Resolved;

/// Scripts can make up error codes; past this many, new ones are not listed.
const MAX_ERROR_CODES: usize = 128;
const MAX_ERROR_CODE_LEN: usize = 32;
const RATE_SAMPLES: usize = 16;

#[derive(Clone, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub nanos: Nanos,
    pub rejected: u64,
    pub failed: u64,
    pub slow: SlowCalls,
    /// Made at the first call under `latency-tracking`.
    pub durations: Option<Box<Histogram>>,
}

/// The calls that the slow log has taken.
#[derive(Clone, Copy, Default)]
pub struct SlowCalls {
    pub count: u64,
    pub nanos: Nanos,
    pub longest: Nanos,
}

impl SlowCalls {
    fn add(&mut self, elapsed: Nanos) {
        self.count += 1;
        self.nanos += elapsed;
        self.longest = self.longest.max(elapsed);
    }
}

/// How often a thread's connections have brought input, and have been given output.
#[derive(Clone, Copy, Default)]
pub struct ThreadStats {
    pub reads: u64,
    pub writes: u64,
}

/// How fast a counter has been rising over the last few ticks.
#[derive(Default)]
pub struct Rate {
    samples: [(Nanos, u64); RATE_SAMPLES],
    taken: usize,
}

impl Rate {
    pub fn sample(&mut self, now: Nanos, total: u64) {
        self.samples[self.taken % RATE_SAMPLES] = (now, total);
        self.taken += 1;
    }

    pub fn per_second(&self) -> f64 {
        let oldest = self.samples[self.taken.saturating_sub(RATE_SAMPLES) % RATE_SAMPLES];
        let newest = self.samples[self.taken.saturating_sub(1) % RATE_SAMPLES];
        (newest.1 - oldest.1) as f64 * SECOND as f64 / (newest.0 - oldest.0).max(1) as f64
    }
}

/// CONFIG RESETSTAT replaces it with a new one.
#[derive(Default)]
pub struct Stats {
    /// By command id.
    pub commands: Vec<CommandStats>,
    pub commands_processed: u64,
    pub errors: BTreeMap<String, u64>,
    pub error_replies: u64,
    pub refused_writes: refusals::RefusedWrites,
    pub evicted_scripts: u64,
    pub connections_received: u64,
    pub connections_rejected: u64,
    pub evicted_clients: u64,
    pub query_limit_disconnections: u64,
    pub output_limit_disconnections: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub failed_primary_commands: u64,
    pub command_rate: Rate,
    pub input_rate: Rate,
    pub output_rate: Rate,
    pub replication_input_rate: Rate,
    pub replication_output_rate: Rate,
    /// By `ConnectionStats::thread`.
    pub threads: Vec<ThreadStats>,
    /// The commands that the reads have brought.
    pub commands_read: u64,
    pub slow: SlowCalls,
    pub rounds: u64,
    pub rounds_with_requests: u64,
    pub round_nanos: Nanos,
    pub round_rate: Rate,
    pub round_nanos_rate: Rate,
    /// Since which tick the data has been over its limit, and for how long it was before.
    pub over_limit_since: Option<Nanos>,
    pub over_limit_nanos: Nanos,
    pub expire_nanos: Nanos,
    /// Ticks in which expiry used up its budget.
    pub expire_budget_spent: u64,
    pub expired_stale_share: f64,
}

impl Stats {
    pub fn new(command_count: usize, thread_count: usize) -> Self {
        Self {
            commands: vec![CommandStats::default(); command_count],
            threads: vec![ThreadStats::default(); thread_count],
            ..Self::default()
        }
    }

    /// Counts `calls` that took `elapsed` in all.
    #[inline(always)]
    pub fn count_calls(&mut self, command: Resolved, calls: u32, elapsed: Nanos, keeps_duration: bool) {
        let stats = &mut self.commands[usize::from(command.id)];
        stats.calls += u64::from(calls);
        stats.nanos += elapsed;
        if keeps_duration {
            stats.durations.get_or_insert_with(Histogram::boxed).add(elapsed / Nanos::from(calls), calls);
        }
        self.commands_processed += u64::from(calls);
    }

    pub fn count_slow_call(&mut self, command: Resolved, elapsed: Nanos) {
        self.commands[usize::from(command.id)].slow.add(elapsed);
        self.slow.add(elapsed);
    }

    #[inline]
    pub fn count_round(&mut self, elapsed: Nanos, had_requests: bool) {
        self.rounds += 1;
        self.rounds_with_requests += u64::from(had_requests);
        self.round_nanos += elapsed;
    }

    /// Follows each tick.
    pub fn sample(&mut self, now: Nanos, is_over_limit: bool) {
        self.command_rate.sample(now, self.commands_processed);
        self.input_rate.sample(now, self.input_bytes);
        self.output_rate.sample(now, self.output_bytes);
        self.round_rate.sample(now, self.rounds);
        self.round_nanos_rate.sample(now, self.round_nanos);
        if is_over_limit {
            self.over_limit_since.get_or_insert(now);
        } else if let Some(since) = self.over_limit_since.take() {
            self.over_limit_nanos += now - since;
        }
    }

    #[cold]
    pub fn count_failure(&mut self, command: Resolved) {
        self.commands[usize::from(command.id)].failed += 1;
    }

    pub fn count_error(&mut self, line: &[u8]) {
        let code = line
            .iter()
            .take(MAX_ERROR_CODE_LEN)
            .position(|&byte| byte == b' ')
            .map_or(&b"ERR"[..], |end| &line[..end]);
        // The code becomes part of an INFO field's name.
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"#:".contains(&byte);
        let code: String =
            code.iter().map(|&byte| if is_plain(byte) { char::from(byte) } else { '_' }).collect();
        self.error_replies += 1;
        if self.errors.len() < MAX_ERROR_CODES || self.errors.contains_key(&code) {
            *self.errors.entry(code).or_default() += 1;
        }
    }
}
