//! Everything that a command may touch, and the path by which every command is called.

pub mod acl;
mod admission;
mod blocking;
mod call;
mod client;
mod client_info;
mod clients;
mod command;
mod command_table;
mod databases;
mod effects;
mod histogram;
mod host;
mod key_map;
mod keys;
mod latency;
mod memory;
mod monitor;
mod pause;
mod persistence;
mod pubsub;
mod replication;
mod reply_limit;
mod scripts;
mod slow_log;
mod stats;
mod streak;
mod tracking;
mod traffic;
mod transactions;

pub use admission::Admission;
pub use blocking::{Timeout, Wait};
pub use client::{Client, ClientFlags, ClientId, Link, Peer};
pub use clients::{Close, Notice};
pub(crate) use command::flags;
pub use command::{Categories, Command, Family, Flags, Group, Handler};
pub use command_table::{CommandTable, Resolved};
pub use effects::{Effects, Targets};
pub use histogram::Histogram;
pub use host::{Host, Process, Remote};
pub use keys::{Access, KeySpec};
pub use latency::Spikes;
pub use persistence::{LoadProgress, Purpose, Shutdown};
pub use pubsub::Topic;
pub use replication::{Failover, FailoverStage, Intake, LinkState, Quorum, ReplicaStage, Upstream};
pub use reply_limit::Allowance;
pub use scripts::{Busy, Permissions};
pub use streak::REPLY_SHARE;
pub use tracking::{Tracker, TrackingMode};
pub use traffic::Traffic;

use std::rc::Rc;

use rand::RngExt;

use crate::clock::{Clock, MICROSECOND, MILLISECOND, Nanos};
use crate::config::Settings;
use crate::keyspace::{DeadKeys, Keyspace};
use crate::resp::Reply;
use crate::words::hex;

/// The Redis version whose commands and replies this server matches. Clients gate features on it.
pub const REDIS_VERSION: &str = "7.4.0";
pub const MAYFLY_VERSION: &str = env!("CARGO_PKG_VERSION");

pub struct Context {
    pub db: Keyspace,
    /// Where the current command's reply goes.
    pub reply: Reply,
    /// Changed only through `configure`.
    pub settings: Settings,
    pub commands: CommandTable,
    pub clients: clients::Clients,
    pub acl: acl::Acl,
    pub pubsub: pubsub::PubSub,
    pub watches: transactions::Watches,
    pub blocking: blocking::Blocking,
    pub pause: pause::Pause,
    pub scripts: scripts::Scripts,
    pub tracking: tracking::Tracking,
    monitors: monitor::Monitors,
    pub slow_log: slow_log::SlowLog,
    pub latency: latency::LatencyEvents,
    /// Quicker commands concern neither the slow log nor the latency monitor.
    notable_duration: Nanos,
    pub effects: effects::Effects,
    pub memory: memory::MemoryLimit,
    pub defragmenter: memory::Defragmenter,
    pub persistence: persistence::Persistence,
    pub replication: replication::Replication,
    pub stats: stats::Stats,
    pub traffic: Traffic,
    pub host: Rc<dyn Host>,
    pub clock: Clock,
    /// The latest reading of the monotonic clock.
    pub instant: Nanos,
    /// Unix microseconds when the monotonic clock read zero.
    wall_origin: i64,
    /// Unix microseconds; stands still like `db.now()`.
    wall_micros: i64,
    /// How many commands are running inside one another, as under EXEC or a script.
    depth: usize,
    /// Shows whether a command has called others. Unlike the statistics, no command resets it.
    calls: u64,
    pub run_id: String,
    /// Cleared by DEBUG SET-ACTIVE-EXPIRE.
    pub active_expire: bool,
    /// The server should stop once this round is over.
    pub stopping: bool,
}

impl Context {
    pub fn new(
        mut settings: Settings,
        commands: CommandTable,
        host: Rc<dyn Host>,
        clock: Clock,
        seed: u64,
    ) -> Self {
        settings.resolve_limits(host.memory_supply());
        let mut context = Self {
            db: Keyspace::new(&settings, seed),
            reply: Reply::default(),
            stats: stats::Stats::new(commands.len()),
            clients: clients::Clients::new(&settings),
            acl: acl::Acl::new(&settings, &commands),
            notable_duration: latency::notable_duration(&settings),
            replication: replication::Replication::new(&settings),
            settings,
            commands,
            pubsub: pubsub::PubSub::default(),
            watches: transactions::Watches::default(),
            blocking: blocking::Blocking::default(),
            pause: pause::Pause::default(),
            scripts: scripts::Scripts::default(),
            tracking: tracking::Tracking::default(),
            monitors: monitor::Monitors::default(),
            slow_log: slow_log::SlowLog::default(),
            latency: latency::LatencyEvents::default(),
            effects: effects::Effects::default(),
            memory: memory::MemoryLimit::new(host.resident_memory()),
            defragmenter: memory::Defragmenter::default(),
            persistence: persistence::Persistence::new(host.storage()),
            traffic: Traffic::default(),
            host,
            clock,
            instant: 0,
            wall_origin: 0,
            wall_micros: 0,
            depth: 0,
            calls: 0,
            run_id: String::new(),
            active_expire: true,
            stopping: false,
        };
        context.run_id = context.random_id();
        context.replication.history.id = context.random_id();
        context.refresh_modes();
        context.memory_limit_changed();
        context.sync_clocks();
        context.persistence.dump.last_save = context.db.now() / 1000;
        context
    }

    /// Forty hexadecimal digits.
    pub fn random_id(&mut self) -> String {
        hex(&self.db.rng.random::<[u8; 20]>())
    }

    /// Switches to new settings.
    pub fn configure(&mut self, mut settings: Settings) {
        settings.resolve_limits(self.host.memory_supply());
        let old = std::mem::replace(&mut self.settings, settings);
        self.db.configure(&self.settings);
        self.clients.configure(&self.settings);
        if self.settings.requirepass != old.requirepass {
            self.requirepass_changed();
        }
        self.notable_duration = latency::notable_duration(&self.settings);
        if self.settings.appendonly != old.appendonly {
            self.switch_aof();
        }
        if self.settings.maxmemory != old.maxmemory {
            self.memory_limit_changed();
        }
        self.refresh_modes();
    }

    /// Tells the keyspace who is listening and what to do with dead keys. Call it when either may have changed.
    pub fn refresh_modes(&mut self) {
        self.db.journal.wants_changes = !self.watches.is_empty()
            || self.blocking.waits_for_keys()
            || self.tracking.client_count() > 0
            || self.tracks_writers();
        self.db.journal.wants_effects = self.effects.is_enabled();
        self.persistence.is_gated = self.needs_gate();
        self.replication.refresh();
        self.refresh_dead_keys();
    }

    /// On a replica this depends on the current client.
    fn refresh_dead_keys(&mut self) {
        self.db.dead_keys = if self.persistence.is_unavailable() || self.client().is(ClientFlags::PRIMARY) {
            DeadKeys::Keep
        } else if self.replication.is_replica() || !self.may_change_data() {
            DeadKeys::Hide
        } else {
            DeadKeys::Delete
        };
    }

    /// Whether expiry and eviction are free to act.
    #[inline]
    fn may_change_data(&self) -> bool {
        !self.pause.is_active() && !self.persistence.is_throttled && self.persistence.loading.is_none()
    }

    /// Reads both clocks, so that a step of the wall clock is noticed.
    pub fn sync_clocks(&mut self) {
        // Wall time first: the later reading then errs towards the past, and no key dies early.
        let wall = self.clock.wall_micros();
        self.instant = self.clock.monotonic_exact();
        self.wall_origin = wall - (self.instant / MICROSECOND) as i64;
        self.advance_time();
    }

    /// Reads the monotonic clock. Wall time stays where it is.
    #[inline]
    pub fn read_clock(&mut self) -> Nanos {
        self.instant = self.clock.monotonic();
        self.instant
    }

    /// Moves wall time up to the latest reading, unless a command is running.
    #[inline]
    pub fn advance_time(&mut self) {
        if self.depth == 0 {
            self.wall_micros = self.wall_origin + (self.instant / MICROSECOND) as i64;
            self.db.set_time(self.wall_micros / 1000, self.instant / MILLISECOND);
        }
    }

    /// Unix microseconds.
    pub fn wall_micros(&self) -> i64 {
        self.wall_micros
    }

    /// The monotonic time at which the wall clock will read `unix_millis`.
    pub fn instant_of(&self, unix_millis: i64) -> Nanos {
        let micros = unix_millis.saturating_mul(1000).saturating_sub(self.wall_origin);
        Nanos::try_from(micros).unwrap_or(0).saturating_mul(MICROSECOND)
    }

    /// Whether the current command was called by another, as under EXEC or a script.
    pub fn is_nested(&self) -> bool {
        self.depth > 1
    }
}
