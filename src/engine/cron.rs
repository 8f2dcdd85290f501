//! Background work: the tick, `hz` times a second, and the slices of work that run between batches.

use std::sync::atomic::Ordering::Relaxed;

use crate::clock::{MILLISECOND, Nanos, SECOND, SLICE};
use crate::context::{ClientFlags, Context};
use crate::keyspace::{DeadKeys, ExpireCycle};
use crate::memory::{self, process};

/// The share of a tick that expiry may use, sweep and sampled cycle together.
const EXPIRE_BUDGET_PERCENT: u64 = 25;
/// Empty pages kept at hand, so that a busy server does not return and fault them in by turns.
const SPARE_PAGE_BYTES: usize = 64 << 10;
/// Longer than jemalloc keeps an unused page, even at `hz 1`.
const DECAY_TIME: Nanos = 5 * SECOND;
/// How long a client that only waits for its last replies may go without taking any.
const LINGER: Nanos = 30 * SECOND;

#[derive(Default)]
pub struct Cron {
    last_tick: Nanos,
    cycle: ExpireCycle,
    /// How much of this tick expiry has used.
    expire_spent: Nanos,
    /// Counts the clients that have been checked, to go on with the next.
    clients_checked: usize,
    /// Empty pages, blocks freed elsewhere or stale eviction tickets may be waiting.
    is_reclaiming: bool,
    /// A writable replica has more dead keys of its own.
    has_local_expiry: bool,
    /// How many bytes of empty pages this tick has yet to return.
    to_release: usize,
    /// How much had gone back to jemalloc when it was last given time to decay, and when that time ends.
    freed: usize,
    decay_until: Nanos,
    /// The count of activity at the last tick.
    activity: u64,
    /// Nothing has happened for a whole tick, and there may be huge pages to make.
    is_making_huge_pages: bool,
}

impl Cron {
    /// When `run` next has something to do. Any batch may bring that forward.
    #[inline]
    pub fn next_due(&self, context: &Context) -> Nanos {
        if self.is_reclaiming
            || self.is_making_huge_pages
            || self.has_local_expiry
            || context.memory.is_evicting
            || context.persistence_wants_slice()
            || context.is_client_memory_check_due()
            || context.defragmenter.wants_slice()
            || (self.cycle.is_running() && self.may_expire(context))
        {
            return 0;
        }
        let sweep = (self.may_expire(context) && context.settings.active_expire_sweep)
            .then(|| context.instant_of(context.db.earliest_deadline().saturating_add(1)));
        let lazy_free = (context.db.lazy_free.pending_objects() > 0).then(|| context.instant + MILLISECOND);
        let timers = [sweep, lazy_free, context.blocking.next_deadline(), context.pause.until()];
        timers.into_iter().flatten().fold(self.last_tick + tick_length(context), Nanos::min)
    }

    /// Does what is due, for a slice at most of each kind of work.
    pub fn run(&mut self, context: &mut Context) {
        context.sync_clocks();
        if context.pause.until().is_some_and(|until| until <= context.instant) {
            context.unpause_clients();
        }
        context.time_out_blocked_clients();
        if context.instant >= self.last_tick + tick_length(context) {
            self.tick(context);
        }
        if context.is_client_memory_check_due() {
            context.enforce_client_memory_limit();
        }
        let slice_end = context.instant + SLICE;
        self.expire(context);
        self.has_local_expiry = context.expire_local_keys();
        context.make_room();
        // These two can wait for a run of their own: expiry and defragmenting leave most of each tick free.
        if context.defragmenter.wants_slice() && context.instant < slice_end {
            context.defragment_slice();
        }
        self.is_reclaiming = context.instant >= slice_end;
        if !self.is_reclaiming {
            self.reclaim(context);
        }
        if context.persistence_wants_slice() {
            context.persistence_slice();
        }
        // Each is a pause that no client should meet, so the first sign of life ends them.
        self.is_making_huge_pages =
            self.is_making_huge_pages && self.activity == activity(context) && memory::make_huge_page();
    }

    fn tick(&mut self, context: &mut Context) {
        // Keeping to the grid makes the rate `hz` even though each wake-up comes a little late.
        self.last_tick = context.instant - (context.instant - self.last_tick) % tick_length(context);
        self.expire_spent = 0;
        self.cycle.start_tick(&context.db);
        let (stats, now) = (&mut context.stats, context.instant);
        stats.expired_stale_share = self.cycle.stale_share;
        stats.command_rate.sample(now, stats.commands_processed);
        stats.input_rate.sample(now, stats.input_bytes);
        stats.output_rate.sample(now, stats.output_bytes);
        context.note_memory_peak();
        self.check_clients(context);
        context.persistence_tick();
        context.replication_tick();
        context.enforce_client_memory_limit();
        context.plan_defragmenting(tick_length(context));
        // Half at a time, since writes may be about to use them.
        self.to_release = memory::usage().empty_pages.saturating_sub(SPARE_PAGE_BYTES).div_ceil(2);
        self.decay(context.instant);
        let was_idle = std::mem::replace(&mut self.activity, activity(context)) == self.activity;
        self.is_making_huge_pages = was_idle
            && context.settings.huge_pages_when_idle
            && !context.db.is_walking()
            && context.persistence.loading.is_none();
    }

    #[inline]
    fn expire_budget(&self, context: &Context) -> Nanos {
        (tick_length(context) * EXPIRE_BUDGET_PERCENT / 100).saturating_sub(self.expire_spent)
    }

    #[inline]
    fn may_expire(&self, context: &Context) -> bool {
        self.expire_budget(context) > 0 && context.active_expire && context.db.dead_keys == DeadKeys::Delete
    }

    /// The sweep goes first: it wastes no time on live keys.
    fn expire(&mut self, context: &mut Context) {
        if !self.may_expire(context) {
            return;
        }
        let (start, allowed) = (context.instant, self.expire_budget(context).min(SLICE));
        while context.instant - start < allowed {
            if !(context.settings.active_expire_sweep && context.db.sweep()) {
                if !self.cycle.is_running() {
                    break;
                }
                self.cycle.step(&mut context.db);
            }
            context.settle();
            context.read_clock();
        }
        let spent = context.instant - start;
        self.expire_spent += spent;
        context.note_latency("expire-cycle", spent);
        context.stats.expire_nanos += spent;
        context.stats.expire_budget_spent += u64::from(self.expire_budget(context) == 0);
    }

    /// Calls on jemalloc to return pages only while it may have some worth returning.
    fn decay(&mut self, now: Nanos) {
        let freed = process::freed().wrapping_add(memory::usage().large_freed);
        if freed.wrapping_sub(self.freed) > memory::RELEASE_STEP {
            (self.freed, self.decay_until) = (freed, now + DECAY_TIME);
        }
        if now < self.decay_until {
            process::decay();
        }
    }

    /// Takes back what other threads have freed, and returns empty pages to the system.
    fn reclaim(&mut self, context: &mut Context) {
        let deadline = context.instant + SLICE;
        loop {
            let step = self.to_release.min(memory::RELEASE_STEP);
            memory::release_empty_pages(step);
            self.to_release -= step;
            self.is_reclaiming =
                memory::collect_remote_frees() || self.to_release > 0 || context.db.tidy_queues();
            if !self.is_reclaiming || context.read_clock() >= deadline {
                return;
            }
        }
    }

    /// Looks at enough clients to see each about once a second.
    fn check_clients(&mut self, context: &mut Context) {
        let timeout = context.settings.timeout.saturating_mul(SECOND);
        for _ in 0..context.clients.connection_count().div_ceil(context.settings.hz as usize) {
            self.clients_checked += 1;
            let Some(client) = context.clients.nth_in_turn(self.clients_checked) else { return };
            // Bytes that move without completing a command are activity too.
            let (id, has_traffic) = (client.id, client.link.has_traffic.swap(false, Relaxed));
            let may_be_quiet = client.is(ClientFlags::SUBSCRIBED
                | ClientFlags::MONITOR
                | ClientFlags::REPLICA
                | ClientFlags::PRIMARY
                | ClientFlags::BLOCKED
                | ClientFlags::POSTPONED);
            let (now, idle) = (context.instant, context.instant - client.last_active);
            // One that is postponed waits for the server, not the other way round.
            let is_done = client.link.is_half_closed.load(Relaxed) && !client.is(ClientFlags::POSTPONED);
            let is_leaving = client.is(ClientFlags::CLOSING) || is_done;
            if has_traffic {
                client.last_active = now;
            } else if is_leaving && idle > LINGER
                || timeout != 0 && idle > timeout && (is_leaving || !may_be_quiet)
            {
                tracing::debug!("Closing idle client {}", id.0);
                context.cut_off(id);
            }
            context.enforce_output_limit(id, 0);
        }
    }
}

#[inline]
fn tick_length(context: &Context) -> Nanos {
    SECOND / context.settings.hz
}

/// Changes whenever a client is served, or keys expire or move.
fn activity(context: &Context) -> u64 {
    let stats = &context.stats;
    stats.input_bytes
        + stats.connections_received
        + stats.defrag_moved
        + context.db.stats.expired.iter().sum::<u64>()
}
