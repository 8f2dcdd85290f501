//! The server without its I/O: given connections, batches of requests and the time, it gives back replies.
//!
//! This is the only code that joins clients, the ACL, persistence, replication and the cluster to each other and to
//! the data.

mod access;
mod account;
mod admission;
mod batch;
mod blocking;
mod call;
mod checks;
mod cluster;
mod commit;
mod compression;
mod connections;
mod databases;
mod dispatch;
mod expiry;
mod host;
mod jobs;
mod link;
mod load_limit;
mod loading;
mod memory_limit;
mod observe;
mod plan;
mod propagate;
mod replay_faults;
mod replicating;
mod routing;
mod saving;
mod scripts;
mod shutdown;
mod slot_usage;
mod tick;
mod waits;

pub use admission::Origin;
pub use batch::{Batch, Progress, Refusal};
pub use cluster::{BusEvent, check_cluster_settings};
pub use dispatch::Turn;
pub use host::{Host, Process, Remote};
pub use scripts::{Busy, Permissions};
pub use shutdown::Shutdown;
pub use slot_usage::SlotUse;
pub use waits::NO_AOF;

use std::rc::Rc;

use crate::acl::Acl;
use crate::clients::{Client, Clients};
use crate::clock::Clock;
use crate::cluster::Cluster;
use crate::commands;
use crate::config::Settings;
use crate::context::{CommandTable, Context, Family};
use crate::keyspace::{Defragmenter, Keyspace};
use crate::persistence::Persistence;
use crate::replication::Replication;
use crate::stats::{CommandLogs, HotKeys, LatencyMonitor, Notable, Stats};
use call::Handler;
use checks::Checks;

pub struct Engine {
    pub cx: Context,
    pub commands: CommandTable,
    /// By command id.
    handlers: Box<[Handler]>,
    pub clients: Clients,
    pub acl: Acl,
    pub persistence: Persistence,
    pub replication: Replication,
    /// Present in cluster mode.
    pub membership: Option<Box<cluster::Membership>>,
    pub scripts: scripts::Scripts,
    pub defragmenter: Defragmenter,
    pub stats: Stats,
    pub command_logs: CommandLogs,
    pub hot_keys: Option<Box<HotKeys>>,
    pub dated_peak: tick::DatedPeak,
    pub latency: LatencyMonitor,
    pub jobs: jobs::Jobs,
    pub account: account::Account,
    pub host: Rc<dyn Host>,
    pub run_id: String,
    /// The server should stop once this round is over.
    pub stopping: bool,
    checks: Checks,
    notable: Notable,
    /// Shows whether a command has called others. Unlike the statistics, no command resets it.
    calls: u64,
    /// The replies of this round that promise a durable write.
    unconfirmed: Vec<commit::Unconfirmed>,
    /// The worst error of the running command, if that is from the primary or the AOF.
    replay_fault: Option<replay_faults::ReplayFault>,
    pending_shutdown: Option<shutdown::PendingShutdown>,
    /// During a full sync, the old data has to go once both take this many bytes.
    sync_room: usize,
    load_evictions: load_limit::LoadEvictions,
}

impl Engine {
    /// `admin` are the commands that need more than the data. `set_up_access` must follow.
    pub fn new(
        mut settings: Settings,
        admin: &[&Family<Self>],
        host: Rc<dyn Host>,
        clock: Clock,
        seed: u64,
    ) -> Self {
        let supply = host.memory_supply();
        settings.resolve_limits(supply);
        if settings.is_clustered() {
            settings.databases = 1;
        }
        let data = commands::FAMILIES;
        let commands = CommandTable::new(
            data.iter()
                .flat_map(|family| family.specs())
                .chain(admin.iter().flat_map(|family| family.specs())),
        );
        let data_handlers = data.iter().flat_map(|family| family.commands).map(Handler::of_data);
        let admin_handlers =
            admin.iter().flat_map(|family| family.commands).map(|row| Handler::Admin(row.run));
        let handlers = data_handlers.chain(admin_handlers).collect();
        let stats = Stats::new(commands.len(), settings.io_threads);
        let acl = Acl::new(&settings, &commands);
        let storage = host.storage();
        let db = Keyspace::new(&settings, seed, Rc::clone(&storage), clock.clone(), host.resident_memory());
        let mut cx = Context::new(db, settings, clock);
        cx.sync_clocks();
        let run_id = cx.random_id();
        let mut engine = Self {
            commands,
            handlers,
            clients: Clients::new(&cx.settings),
            acl,
            persistence: Persistence::new(&cx, Rc::clone(&storage), &run_id),
            replication: Replication::new(&mut cx, storage),
            membership: None,
            scripts: scripts::Scripts::default(),
            defragmenter: Defragmenter::default(),
            stats,
            command_logs: CommandLogs::default(),
            hot_keys: None,
            dated_peak: tick::DatedPeak::default(),
            latency: LatencyMonitor::default(),
            jobs: jobs::Jobs::default(),
            account: account::Account::new(supply),
            host,
            run_id,
            stopping: false,
            checks: Checks::empty(),
            notable: Notable::new(&cx.settings),
            calls: 0,
            unconfirmed: Vec::new(),
            replay_fault: None,
            pending_shutdown: None,
            sync_room: usize::MAX,
            load_evictions: Default::default(),
            cx,
        };
        engine.share_out_memory();
        engine.refresh_checks();
        engine
    }

    /// The client whose command is running.
    #[inline]
    pub fn client(&self) -> &Client {
        self.clients.registry.current()
    }

    #[inline]
    pub fn client_mut(&mut self) -> &mut Client {
        self.clients.registry.current_mut()
    }

    /// Switches to new settings.
    pub fn configure(&mut self, mut settings: Settings) {
        settings.resolve_limits(self.account.supply);
        let old = std::mem::replace(&mut self.cx.settings, settings);
        let new = &self.cx.settings;
        self.cx.db.configure(new);
        self.clients.registry.configure(new);
        if new.requirepass != old.requirepass {
            self.acl.require_password(&new.requirepass);
            self.update_logins();
        }
        self.share_out_memory();
        self.refresh_notable();
        if self.cx.settings.appendonly != old.appendonly {
            self.restart_aof();
        }
        self.tell_cluster(Cluster::configure);
    }

    /// CONFIG RESETSTAT.
    pub fn reset_stats(&mut self) {
        self.stats = Stats::new(self.commands.len(), self.cx.settings.io_threads);
        self.cx.db.reset_stats();
        self.cx.db.compression.reset_stats();
        self.acl.log.counts = Default::default();
        self.replication.stats = Default::default();
        self.defragmenter.stats = Default::default();
        if let Some(membership) = &mut self.membership {
            membership.cluster.stats = Default::default();
            membership.usage = Default::default();
        }
        self.host.reset_stats();
    }
}
