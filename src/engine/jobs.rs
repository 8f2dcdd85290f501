//! Background work: one table of jobs, which share one slice of time between rounds.

use super::Engine;
use super::compression::COMPRESSION;
use crate::clock::{MILLISECOND, Nanos, SECOND, SLICE};
use crate::keyspace::{DeadKeys, ExpireCycle};
use crate::memory;

/// The share of a tick that expiry may use, sweep and sampled cycle together.
const EXPIRE_BUDGET_PERCENT: u64 = 25;

const NOW: Nanos = 0;
const NEVER: Nanos = Nanos::MAX;

pub(super) struct Job {
    /// When it next needs the executor to wake. Any batch may bring that forward.
    pub due: fn(&Engine) -> Nanos,
    /// Does a little work, if there is any. False if no more is left for now.
    pub step: fn(&mut Engine) -> bool,
    /// The most of a slice that it may use.
    pub allowance: fn(&Engine) -> Nanos,
    /// Follows its steps, with the time that they took.
    pub finish: fn(&mut Engine, Nanos),
}

pub(super) const BASIC: Job =
    Job { due: |_| NEVER, step: |_| false, allowance: |_| SLICE, finish: |_, _| {} };

/// The most urgent comes first. Each gets one step even when those before it have used up the slice.
const JOBS: [Job; 13] = [
    TIMEOUTS,
    RETRIES,
    TICK,
    CLUSTER,
    CLIENT_MEMORY,
    EXPIRY,
    LOCAL_EXPIRY,
    EVICTION,
    SNAPSHOT,
    LOAD,
    COMPRESSION,
    DEFRAGMENTING,
    RECLAIMING,
];

/// Ends a pause, and the waits of blocked clients.
const TIMEOUTS: Job = Job {
    due: |engine| {
        engine
            .clients
            .pause
            .until()
            .unwrap_or(NEVER)
            .min(engine.clients.blocking.next_deadline().unwrap_or(NEVER))
    },
    step: |engine| {
        if engine.clients.pause.until().is_some_and(|until| until <= engine.cx.instant()) {
            engine.clients.pause.end();
        }
        engine.time_out_blocked_clients();
        false
    },
    ..BASIC
};

/// Runs blocked commands that wait for time to pass, such as XREADGROUP with CLAIM. They write, so a pause stops it.
const RETRIES: Job = Job {
    due: |engine| match engine.clients.pause.until() {
        None => engine.clients.blocking.next_retry().unwrap_or(NEVER),
        Some(_) => NEVER,
    },
    step: |engine| engine.clients.pause.until().is_none() && engine.retry_blocked_client(),
    ..BASIC
};

const TICK: Job = Job {
    due: |engine| engine.jobs.last_tick + engine.tick_length(),
    step: |engine| {
        if engine.cx.instant() >= engine.jobs.last_tick + engine.tick_length() {
            engine.tick();
        }
        false
    },
    ..BASIC
};

/// The bus's ticks, and deleting the keys of slots that another node has taken.
const CLUSTER: Job = Job { due: Engine::cluster_due, step: Engine::cluster_step, ..BASIC };

/// Catches a burst of output before the next tick does.
const CLIENT_MEMORY: Job = Job {
    due: |engine| now_if(engine.clients.registry.is_memory_check_due()),
    step: |engine| {
        if engine.clients.registry.is_memory_check_due() {
            engine.enforce_client_memory_limit();
        }
        false
    },
    ..BASIC
};

const EXPIRY: Job = Job {
    due: Engine::expiry_due,
    step: Engine::expiry_step,
    allowance: Engine::expire_budget,
    finish: Engine::count_expiry,
};

/// The keys that clients have written to a writable replica.
const LOCAL_EXPIRY: Job = Job {
    due: |engine| now_if(engine.jobs.has_local_expiry),
    step: |engine| {
        let may_expire = engine.checks.let_data_change() && !engine.jobs.is_expiry_stopped;
        engine.jobs.has_local_expiry =
            may_expire && engine.replication.local_keys.expire_some(&mut engine.cx.db);
        engine.jobs.has_local_expiry
    },
    ..BASIC
};

pub(super) const EVICTION: Job = Job {
    due: |engine| now_if(engine.cx.db.limit.is_evicting()),
    step: Engine::eviction_step,
    finish: |engine, spent| engine.latency.record(&engine.cx, "eviction-cycle", spent),
    ..BASIC
};

const SNAPSHOT: Job = Job {
    due: |Engine { persistence, cx, .. }| {
        if persistence.has_snapshot_work(cx) { persistence.snapshot_resumes_at(cx) } else { NEVER }
    },
    step: |engine| {
        (SNAPSHOT.due)(engine) <= engine.cx.instant() && engine.persistence.snapshot_step(&mut engine.cx)
    },
    // A snapshot runs flat out, and a request that arrives during a slice may wait for two.
    allowance: |_| SLICE / 2,
    finish: |engine, _| engine.review_snapshot(),
};

const LOAD: Job = Job {
    due: |Engine { persistence, cx, .. }| {
        if persistence.is_load_ready() { persistence.load_resumes_at(cx) } else { NEVER }
    },
    step: |engine| (LOAD.due)(engine) <= engine.cx.instant() && !engine.stopping && engine.load_step(),
    ..BASIC
};

pub(super) const DEFRAGMENTING: Job = Job {
    due: |engine| now_if(engine.defragmenter.wants_slice()),
    step: |engine| engine.defragmenter.wants_slice() && engine.defragment_step(),
    finish: |engine, spent| {
        engine.defragmenter.budget = engine.defragmenter.budget.saturating_sub(spent);
        engine.latency.record(&engine.cx, "active-defrag-cycle", spent);
    },
    ..BASIC
};

/// Takes back what other threads have freed, and returns empty pages to the system.
const RECLAIMING: Job = Job {
    due: |engine| match engine.cx.db.lazy_free.pending_objects() {
        // Each round trims the table for client-side caching.
        _ if engine.jobs.is_reclaiming || engine.clients.tracking.has_work() => NOW,
        0 => NEVER,
        _ => engine.cx.instant() + MILLISECOND,
    },
    step: |engine| {
        let jobs = &mut engine.jobs;
        let bytes = jobs.to_release.min(memory::RELEASE_STEP);
        memory::release_empty_pages(bytes);
        jobs.to_release -= bytes;
        jobs.is_reclaiming =
            memory::collect_remote_frees() || jobs.to_release > 0 || engine.cx.db.tidy_policy();
        jobs.is_reclaiming
    },
    ..BASIC
};

#[inline]
fn now_if(has_work: bool) -> Nanos {
    if has_work { NOW } else { NEVER }
}

/// What the jobs remember between slices.
#[derive(Default)]
pub struct Jobs {
    /// Set by DEBUG SET-ACTIVE-EXPIRE 0.
    pub is_expiry_stopped: bool,
    pub(super) last_tick: Nanos,
    pub(super) cycle: ExpireCycle,
    /// How much of this tick expiry has used.
    pub(super) expire_spent: Nanos,
    /// Its last slice has left keys that are long dead.
    pub(super) is_expiry_behind: bool,
    /// When background compression has rested enough.
    pub(super) compression_resumes: Nanos,
    /// A replica has more to compress before there is room.
    pub(super) is_compression_behind: bool,
    /// Counts the clients that have been checked, to go on with the next.
    pub(super) clients_checked: usize,
    /// Empty pages, blocks freed elsewhere or stale eviction tickets may be waiting.
    is_reclaiming: bool,
    /// A writable replica has more dead keys of its own.
    has_local_expiry: bool,
    /// How many bytes of empty pages this tick has yet to return.
    pub(super) to_release: usize,
    /// How much had gone back to jemalloc when it was last given time to decay, and when that time ends.
    pub(super) freed: usize,
    pub(super) decay_until: Nanos,
}

impl Engine {
    /// When `run_jobs` next has something to do.
    #[inline]
    pub fn next_due(&self) -> Nanos {
        let mut due = (TICK.due)(self);
        for job in JOBS {
            let own = (job.due)(self);
            // Most jobs are idle, and for them this branch folds into their own test.
            if own < due {
                std::hint::cold_path();
                due = own;
            }
        }
        due
    }

    /// Gives the jobs one slice.
    pub fn run_jobs(&mut self) {
        self.cx.sync_clocks();
        let slice_end = self.cx.instant() + SLICE;
        for job in &JOBS {
            self.refresh_checks();
            self.run_job(job, slice_end);
        }
        self.refresh_checks();
    }

    /// Gives one job a slice of its own, for a client that has to wait for it.
    #[inline(never)]
    pub(super) fn run_slice(&mut self, job: &Job) {
        self.run_job(job, self.cx.instant() + SLICE);
    }

    /// The one loop in which background work watches the clock.
    fn run_job(&mut self, job: &Job, slice_end: Nanos) {
        let started = self.cx.instant();
        let end = slice_end.min(started + (job.allowance)(self));
        loop {
            let has_more = (job.step)(self);
            self.after_command();
            if !has_more || self.cx.read_clock() >= end {
                break;
            }
        }
        (job.finish)(self, self.cx.instant() - started);
    }

    #[inline]
    pub(super) fn tick_length(&self) -> Nanos {
        SECOND / self.cx.settings.hz
    }

    #[inline]
    pub(super) fn expire_budget(&self) -> Nanos {
        (self.tick_length() * EXPIRE_BUDGET_PERCENT / 100).saturating_sub(self.jobs.expire_spent)
    }

    #[inline]
    fn may_expire(&self) -> bool {
        self.expire_budget() > 0 && !self.jobs.is_expiry_stopped && self.cx.db.dead_keys == DeadKeys::Delete
    }

    #[inline]
    fn expiry_due(&self) -> Nanos {
        if !self.may_expire() {
            NEVER
        } else if self.jobs.cycle.is_running() {
            NOW
        } else if self.cx.settings.active_expire_sweep {
            self.cx.instant_of(self.cx.db.earliest_deadline().saturating_add(1))
        } else {
            NEVER
        }
    }

    /// The sweep goes first: it wastes no time on live keys.
    fn expiry_step(&mut self) -> bool {
        if !self.may_expire() {
            return false;
        }
        if self.cx.settings.active_expire_sweep && self.cx.db.sweep() {
            return true;
        }
        let is_sampling = self.jobs.cycle.is_running();
        self.jobs.cycle.step(&mut self.cx.db);
        is_sampling
    }

    fn count_expiry(&mut self, spent: Nanos) {
        self.jobs.expire_spent += spent;
        self.jobs.is_expiry_behind = self.has_expiry_backlog();
        self.latency.record(&self.cx, "expire-cycle", spent);
        self.stats.expire_nanos += spent;
        self.stats.expire_budget_spent += u64::from(spent > 0 && self.expire_budget() == 0);
    }
}
