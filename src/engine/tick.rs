//! What is done `hz` times a second.

use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use crate::clients::ClientFlags;
use crate::clock::{Nanos, SECOND};
use crate::memory::{self, process};

/// Empty pages kept at hand, so that a busy server does not return and fault them in by turns.
const SPARE_PAGE_BYTES: usize = 64 << 10;

/// Longer than jemalloc keeps an unused page, even at `hz 1`.
const DECAY_TIME: Nanos = 5 * SECOND;

/// How long a client that only waits for its last replies may go without taking any.
const LINGER: Nanos = 30 * SECOND;

/// Such clients are not idle when they send nothing.
const MAY_BE_QUIET: ClientFlags = ClientFlags::SUBSCRIBED
    .union(ClientFlags::MONITOR)
    .union(ClientFlags::REPLICA)
    .union(ClientFlags::PRIMARY)
    .union(ClientFlags::BLOCKED)
    .union(ClientFlags::POSTPONED);

#[derive(Default)]
pub struct DatedPeak {
    bytes: usize,
    pub unix_seconds: i64,
}

impl Engine {
    pub(super) fn tick(&mut self) {
        let now = self.cx.instant();
        self.clients.registry.note_progress(self.jobs.last_tick, self.tick_length());
        // Keeping to the grid makes the rate `hz` even though each wake-up comes a little late.
        self.jobs.last_tick = now - (now - self.jobs.last_tick) % self.tick_length();
        self.jobs.expire_spent = 0;
        self.jobs.cycle.start_tick(&self.cx.db);
        let stats = &mut self.stats;
        stats.expired_stale_share = self.jobs.cycle.stale_share;
        stats.sample(now, self.cx.db.is_over_memory_limit());
        stats.replication_input_rate.sample(now, self.replication.stats.input_bytes);
        stats.replication_output_rate.sample(now, self.replication.stats.output_bytes);
        self.cx.db.limit.note_peak();
        self.date_memory_peak();
        if self.active_hot_keys().is_some_and(|session| now >= session.deadline) {
            self.stop_hot_keys();
        }
        self.check_clients();
        self.persistence_tick();
        self.replication_tick();
        self.follow_supply();
        self.cx.db.compression_tick();
        self.enforce_client_memory_limit();
        self.plan_defragmenting(self.tick_length());
        // Half at a time, since writes may be about to use them. Returning them more slowly would not spare a
        // virtual machine the pauses in which its host reclaims them.
        self.jobs.to_release = memory::usage().empty_pages.saturating_sub(SPARE_PAGE_BYTES).div_ceil(2);
        self.decay();
    }

    /// Notes the time, if the peak of memory has risen since the last call.
    pub fn date_memory_peak(&mut self) {
        if self.cx.db.limit.peak > self.dated_peak.bytes {
            self.dated_peak =
                DatedPeak { bytes: self.cx.db.limit.peak, unix_seconds: self.cx.db.now() / 1000 };
        }
    }

    pub fn plan_defragmenting(&mut self, tick: Nanos) {
        self.defragmenter.plan(&self.cx.settings, tick, self.cx.instant());
    }

    /// Calls on jemalloc to return pages only while it may have some worth returning.
    fn decay(&mut self) {
        let freed = process::freed().wrapping_add(memory::usage().large_freed);
        if freed.wrapping_sub(self.jobs.freed) > memory::RELEASE_STEP {
            self.jobs.freed = freed;
            self.jobs.decay_until = self.cx.instant() + DECAY_TIME;
            self.cx.db.limit.return_unused();
        }
        if self.cx.instant() < self.jobs.decay_until {
            process::decay();
        }
    }

    /// Looks at enough clients to see each about once a second.
    fn check_clients(&mut self) {
        let now = self.cx.instant();
        let timeout = self.cx.settings.timeout.saturating_mul(SECOND);
        for _ in 0..self.clients.registry.connection_count().div_ceil(self.cx.settings.hz as usize) {
            self.jobs.clients_checked += 1;
            let Some(client) = self.clients.registry.nth_in_turn(self.jobs.clients_checked) else { return };
            let id = client.id;
            let idle = now - client.last_active;
            // One that is postponed waits for the server, not the other way round.
            let is_done =
                client.connection.is_half_closed.load(Relaxed) && !client.is(ClientFlags::POSTPONED);
            let is_leaving = client.is(ClientFlags::CLOSING) || is_done;
            let has_timed_out = timeout != 0 && idle > timeout && (is_leaving || !client.is(MAY_BE_QUIET));
            // Bytes that move without completing a command are activity too.
            if client.connection.has_traffic.swap(false, Relaxed) {
                client.last_active = now;
            } else if has_timed_out || (is_leaving && idle > LINGER) {
                tracing::debug!("Closing idle client {}", id.0);
                self.cut_off(id);
            }
            self.enforce_output_limit(id, 0);
        }
    }
}
