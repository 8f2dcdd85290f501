//! Redis's replication protocol, without I/O: feeding replicas, following a primary, and changing roles.

mod backlog;
mod download;
mod full_sync;
mod handover;
mod handshake;
mod history;
mod local_keys;
mod replicas;
mod roles;
mod rules;
mod upstream;
mod waits;

pub use handover::{Failover, FailoverStage};
pub use replicas::{Introduction, Replica, ReplicaStage};
pub use upstream::{Intake, LinkState, Upstream};
pub use waits::Quorum;

use super::{ClientId, Context};
use crate::clock::{Nanos, SECOND};
use crate::config::Settings;

#[derive(Default)]
pub struct Replication {
    pub history: history::History,
    pub replicas: Vec<Replica>,
    /// Present on a replica.
    pub upstream: Option<Upstream>,
    pub failover: Option<Failover>,
    /// What clients have said of themselves before asking for the stream.
    introductions: foldhash::HashMap<ClientId, Introduction>,
    transfer: Option<full_sync::Transfer>,
    waits: Vec<(ClientId, Quorum)>,
    farewell: Option<handover::Farewell>,
    pub local_keys: local_keys::LocalKeys,
    /// The replicas are to be asked for their offsets at the end of the round.
    wants_acks: bool,
    last_ping: Nanos,
    /// When the backlog was last of use to a replica.
    last_needed: Nanos,
    /// There may be work for `finish_replication_round`.
    pub is_engaged: bool,
}

impl Replication {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { upstream: settings.replicaof.clone().map(Upstream::new), ..Self::default() }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
    }

    pub(super) fn refresh(&mut self) {
        self.is_engaged = self.history.backlog.is_some() || self.is_replica() || !self.waits.is_empty();
    }
}

impl Context {
    /// Follows each round, once its writes are in the AOF: no replica hears of a write before the disk does.
    #[inline(never)]
    pub fn finish_replication_round(&mut self) {
        self.advance_transfer();
        self.feed_replicas();
        self.tend_link();
        self.serve_waits();
        // Otherwise a slow script is letting others have a turn.
        if self.depth == 0 {
            self.advance_failover();
            self.advance_shutdown();
        }
    }

    pub fn replication_tick(&mut self) {
        self.watch_replicas();
        self.watch_link();
        self.release_idle_backlog();
    }

    /// Follows the closing of a client, whatever its part was.
    pub(super) fn forget_peer(&mut self, id: ClientId) {
        self.replication.introductions.remove(&id);
        self.replication.replicas.retain(|replica| {
            if replica.id == id {
                tracing::info!("Connection with replica {} lost", replica.address);
            }
            replica.id != id
        });
        self.link_ended(id, "the connection has ended");
    }

    fn has_timed_out(&self, heard_at: Nanos) -> bool {
        self.instant.saturating_sub(heard_at) > self.settings.repl_timeout * SECOND
    }
}
