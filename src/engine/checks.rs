//! Which checks are in force: one word that tells a command whether it has anything unusual to look into.

use bitflags::bitflags;

use super::Engine;
use crate::clients::ClientFlags;
use crate::clock::{MICROSECOND, Nanos};
use crate::context::Caller;
use crate::keyspace::DeadKeys;
use crate::replication::Replication;

/// A run's time goes to its last command in the slow log, so its own time must be small beside the threshold.
const LEAST_NOTABLE_DURATION: Nanos = 500 * MICROSECOND;

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Checks: u32 {
        const MEMORY_LIMIT = 1;
        const BUSY_SCRIPT = 1 << 1;
        /// CLIENT PAUSE.
        const WRITES_PAUSED = 1 << 2;
        const READS_PAUSED = 1 << 3;
        /// A failover or a shutdown waits for replicas to catch up.
        const HANDOVER = 1 << 4;
        const LOADING = 1 << 5;
        /// The load leaves no data to serve.
        const UNAVAILABLE = 1 << 6;
        const SNAPSHOT = 1 << 7;
        /// What a snapshot keeps has reached its bound.
        const THROTTLED = 1 << 8;
        /// A write's reply stands only once the AOF has taken it.
        const DURABLE_WRITES = 1 << 9;
        const DISK_TROUBLE = 1 << 10;
        const REPLICA = 1 << 11;
        /// Clients may write to this replica, or have.
        const LOCAL_WRITES = 1 << 12;
        const MIN_REPLICAS = 1 << 13;
        const MONITORS = 1 << 14;
        /// A command log, the latency monitor or HOTKEYS wants even quick commands.
        const EACH_DURATION = 1 << 15;
        /// Clients watch, track or wait for keys.
        const KEY_LISTENERS = 1 << 16;
        /// There is an AOF or a replica to feed.
        const EFFECTS = 1 << 17;
        /// A command's keys must be in one slot, which this node serves.
        const CLUSTER = 1 << 28;
        /// `cluster-slot-stats-enabled` wants each command's time or bytes.
        const SLOT_USAGE = 1 << 29;
        /// What a snapshot keeps is near its bound, and heavy writers wait.
        const CROWDED = 1 << 24;
    }
}

impl Checks {
    /// While one of these holds, writes are postponed, and so are expiry and eviction.
    pub const WRITES_HELD: Self = Self::WRITES_PAUSED.union(Self::HANDOVER);

    /// Those that `check_state` looks into.
    pub const STATE: Self = Self::LOADING
        .union(Self::SNAPSHOT)
        .union(Self::DURABLE_WRITES)
        .union(Self::DISK_TROUBLE)
        .union(Self::REPLICA)
        .union(Self::MIN_REPLICAS);

    /// A run of like commands is admitted once, so it is allowed only under the checks listed here, which are
    /// known to say the same of every command in it. A new check rules runs out until it is added.
    /// `CLUSTER` is the exception: `execute_run` ends a run before a command that it might turn away.
    pub const ALLOW_WRITE_RUNS: Self = Self::MEMORY_LIMIT
        .union(Self::CLUSTER)
        .union(Self::KEY_LISTENERS)
        .union(Self::EFFECTS)
        .union(Self::DURABLE_WRITES);
    pub const ALLOW_READ_RUNS: Self = Self::ALLOW_WRITE_RUNS
        .union(Self::STATE)
        .union(Self::WRITES_HELD)
        .union(Self::THROTTLED)
        .union(Self::CROWDED)
        .union(Self::LOCAL_WRITES);

    /// Whether expiry and eviction are free to act.
    #[inline]
    pub fn let_data_change(self) -> bool {
        !self.intersects(Self::WRITES_HELD | Self::THROTTLED | Self::LOADING)
    }
}

impl Engine {
    /// The one place where the checks are worked out.
    pub(super) fn checks_in_force(&self) -> Checks {
        let Self { clients, persistence, replication, .. } = self;
        let settings = &self.cx.settings;
        let mut checks = Checks::empty();
        // Nearly all are nearly always off, and a branch not taken is cheaper than working out a bit.
        let mut add = |holds: bool, check: Checks| {
            if holds {
                std::hint::cold_path();
                checks |= check;
            }
        };
        add(settings.maxmemory.bytes != 0, Checks::MEMORY_LIMIT);
        add(self.scripts.busy.is_some(), Checks::BUSY_SCRIPT);
        add(clients.pause.until().is_some(), Checks::WRITES_PAUSED);
        add(clients.pause.stops_reads(), Checks::READS_PAUSED);
        add(replication.failover.is_some() || self.pending_shutdown.is_some(), Checks::HANDOVER);
        if persistence.loading().is_some() {
            add(true, Checks::LOADING);
            add(persistence.is_unavailable(), Checks::UNAVAILABLE);
        }
        if persistence.snapshot.is_some() {
            add(true, Checks::SNAPSHOT);
            add(persistence.is_throttled(), Checks::THROTTLED);
            add(persistence.is_crowded(), Checks::CROWDED);
        }
        add(persistence.aof.log.is_some(), Checks::DURABLE_WRITES);
        add(persistence.has_disk_trouble(), Checks::DISK_TROUBLE);
        if replication.is_replica() {
            add(true, Checks::REPLICA);
            add(!settings.replica_read_only || !replication.local_keys.is_unused(), Checks::LOCAL_WRITES);
        }
        add(Replication::needs_good_replicas(settings), Checks::MIN_REPLICAS);
        add(!clients.monitors.is_empty(), Checks::MONITORS);
        add(self.notable.duration < LEAST_NOTABLE_DURATION, Checks::EACH_DURATION);
        add(clients.listen_to_keys(), Checks::KEY_LISTENERS);
        add(self.cx.effects.is_enabled(), Checks::EFFECTS);
        checks | self.membership.as_ref().map_or(Checks::empty(), |membership| membership.checks(settings))
    }

    /// Brings the checks up to date. The engine does so before each batch and each job, and after each command that
    /// is not a data command, so only code that admits a command after other changes has to call this.
    #[inline(never)]
    pub fn refresh_checks(&mut self) {
        let checks = self.checks_in_force();
        if checks != self.checks {
            self.switch_checks(checks);
        }
    }

    #[cold]
    fn switch_checks(&mut self, checks: Checks) {
        let lifted = self.checks - checks;
        self.checks = checks;
        self.cx.db.journal.wants_changes = checks.intersects(Checks::KEY_LISTENERS | Checks::LOCAL_WRITES);
        self.cx.db.journal.wants_effects = checks.contains(Checks::EFFECTS);
        self.cx.db.dead_keys = self.dead_keys();
        if lifted.intersects(Checks::WRITES_HELD | Checks::THROTTLED | Checks::CROWDED) {
            self.clients.pause.resume_postponed(&mut self.clients.registry, self.cx.instant());
        }
    }

    fn dead_keys(&self) -> DeadKeys {
        if self.checks.contains(Checks::UNAVAILABLE) || self.client().is(ClientFlags::PRIMARY) {
            DeadKeys::Keep
        } else if self.checks.contains(Checks::REPLICA) || !self.checks.let_data_change() {
            DeadKeys::Hide
        } else {
            DeadKeys::Delete
        }
    }

    /// Tells the data commands about the current client.
    #[inline]
    pub(super) fn refresh_caller(&mut self) {
        let client = self.clients.registry.current();
        self.cx.call.caller = Caller {
            is_replaying: client.is(ClientFlags::INTERNAL),
            may_block: !client.is(ClientFlags::INTERNAL | ClientFlags::CLOSING),
            hard_output_limit: client.output_limit(&self.cx.settings.client_output_buffer_limit).hard,
            may_read_any_key: client.is(ClientFlags::UNRESTRICTED),
        };
        self.cx.db.set_no_touch(client.is(ClientFlags::NO_TOUCH));
        if self.checks.contains(Checks::REPLICA) {
            self.cx.db.dead_keys = self.dead_keys();
        }
    }
}
