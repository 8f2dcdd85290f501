//! Performs what replication asks for, and tells it what clients and persistence know.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::checks::Checks;
use crate::clients::{ClientFlags, Close, ConnectionStats, Peer};
use crate::context::{ClientId, Context};
use crate::persistence::{Preamble, Purpose};
use crate::rdb;
use crate::rdb::sink::WALK_BACKLOG;
use crate::replication::{Action, AofProgress, Contact, RdbFilter, ReplicaStage, Replication};
use crate::resp::{CommandError, Outcome};

const ROLE_CHANGED: &str =
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

/// The share of the machine's or the container's memory that the old and the new data may fill together.
const BOTH_PERCENT: usize = 75;

impl Engine {
    /// The way to change replication's state: runs `change`, and then performs the actions that it has asked for.
    pub fn replicate<R>(&mut self, change: impl FnOnce(&mut Replication, &mut Context) -> R) -> R {
        let result = change(&mut self.replication, &mut self.cx);
        self.perform_actions();
        self.refresh_checks();
        result
    }

    fn perform_actions(&mut self) {
        while let Some(action) = self.replication.next_action() {
            self.perform(action);
        }
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::Send(id, mut bytes) => self.clients.registry.send(id, |output| output.append(&mut bytes)),
            Action::Close(id) => self.close_client(id, Close::Now),
            Action::CloseAfterReplies(id) => self.close_client(id, Close::AfterReplies),
            Action::Resume(id) => self.clients.registry.resume(id, self.cx.instant()),
            Action::SelectDatabase(id, index) if id == self.client().id => self.select(index),
            Action::SelectDatabase(id, index) => {
                if let Some(client) = self.clients.registry.get_mut(id) {
                    client.database = index;
                }
            }
            Action::OpenLink => {
                let id = self
                    .replication
                    .upstream
                    .as_ref()
                    .and_then(|upstream| self.host.open_link(&upstream.address, &self.cx.settings));
                self.replication.link_begun(id);
            }
            Action::BeginSnapshot(sink) => {
                let preamble =
                    Preamble { version: self.replication.transfer_version(&self.cx), ..self.preamble() };
                self.persistence.begin_full_sync(&mut self.cx, &preamble, sink);
            }
            Action::BeginSnapshotFile => {
                let (path, sink) = self.persistence.full_sync_file(&self.cx);
                self.replication.snapshot_file_begun(path);
                self.perform(Action::BeginSnapshot(sink));
            }
            Action::AbandonSnapshot => self.persistence.abandon_snapshot(&mut self.cx, Purpose::FullSync),
            Action::BeginLoad { source, len } => {
                let supply = self.host.memory_supply();
                self.sync_room = supply.container.unwrap_or(usize::MAX).min(supply.ram) / 100 * BOTH_PERCENT;
                if let Err(error) = self.persistence.begin_sync_load(&self.cx, source, len) {
                    self.replication.finish_download(&mut self.cx, Err(error));
                }
            }
            Action::AbandonLoad => self.end_load(Err(io::ErrorKind::Interrupted.into())),
            Action::RestartAof if self.cx.settings.appendonly => self.restart_aof(),
            Action::RestartAof => {}
            Action::DismissBlockedClients => {
                for id in self.clients.blocking.waiting_clients() {
                    self.unblock(id, Some(CommandError::line(ROLE_CHANGED)));
                    self.close_client(id, Close::AfterReplies);
                }
            }
        }
    }

    /// Follows each round, once its writes are in the AOF: no replica hears of a write before the disk does.
    #[inline(never)]
    pub(super) fn finish_replication_round(&mut self) {
        // A command is running if a slow script is letting others have a turn.
        let is_between_commands = !self.cx.is_in_command();
        if is_between_commands && self.persistence.may_begin_snapshot(&self.cx) {
            self.replication.begin_transfer_if_due(&mut self.cx);
            self.perform_actions();
        }
        self.replication.advance_transfer(&self.cx);
        self.replication.feed_replicas(&mut self.cx);
        if self.persistence.loading().is_none() {
            self.replication.connect_if_due(&self.cx);
        } else if is_between_commands {
            self.drop_old_data_if_cramped();
        }
        let aof = AofProgress {
            logged: self.persistence.aof_position(&self.cx),
            synced: self.persistence.aof.synced(),
        };
        self.replication.tend_link(&self.cx, aof);
        self.perform_actions();
        self.limit_replicas_output();
        self.serve_waits();
        if is_between_commands {
            self.replicate(Replication::advance_failover);
            self.advance_shutdown();
        }
    }

    /// What the backlog holds for a replica that is still syncing counts as its output.
    /// So does what a snapshot keeps, for a replica that has stopped taking it.
    fn limit_replicas_output(&mut self) {
        let snapshot = self.persistence.snapshot_for(Purpose::FullSync);
        let stalled = snapshot.filter(|snapshot| snapshot.is_stalled_by_peer(self.cx.instant()));
        let mut syncing = Vec::new();
        let mut too_far_behind = Vec::new();
        for index in 0..self.replication.replicas.len() {
            let held = self.replication.held_output(&self.replication.replicas[index]);
            let replica = &mut self.replication.replicas[index];
            let Some(client) = self.clients.registry.get_mut(replica.id) else { continue };
            let output = client.output_len();
            let is_receiving = replica.stage == ReplicaStage::Receiving;
            let held_up = stalled.filter(|_| is_receiving && output >= WALK_BACKLOG / 2);
            client.held_output = held + held_up.map_or(0, |snapshot| snapshot.kept(&self.cx));
            client.unmetered_output = replica.unmetered_output;
            let holds_up_writers = held_up.is_some() && self.persistence.is_crowded();
            if replica.is_too_far_behind(&self.cx, output, held) || holds_up_writers {
                tracing::warn!(
                    "Disconnecting replica {}: maxmemory leaves no room for its lag",
                    replica.address
                );
                too_far_behind.push(replica.id);
            } else if !replica.is_online() {
                syncing.push(replica.id);
            }
        }
        for id in too_far_behind {
            self.stats.output_limit_disconnections += 1;
            self.close_client(id, Close::Now);
        }
        for id in syncing {
            self.enforce_output_limit(id, 0);
        }
    }

    /// Being killed for lack of memory would lose the old data too, and again after each restart.
    fn drop_old_data_if_cramped(&mut self) {
        let serves_old_data = self.persistence.loading().is_some_and(|progress| progress.is_in_background);
        if serves_old_data && self.cx.db.counted_memory() > self.sync_room && self.cx.db.key_count() > 0 {
            self.drop_old_data();
        }
    }

    pub(super) fn drop_old_data(&mut self) {
        if self.cx.db.key_count() > 0 {
            tracing::warn!("Dropping the old data before the sync has ended: there is no memory for both");
        }
        self.flush_all_lazily();
        self.persistence.set_load_in_background(false);
        self.replicate(Replication::note_data_dropped);
    }

    pub(super) fn replication_tick(&mut self) {
        let registry = &self.clients.registry;
        let contact = |id| {
            registry.get(id).map(|client| Contact {
                has_sent_blanks: client.connection.has_blank_input.swap(false, Relaxed),
                is_idle: client.output_len() == 0,
                last_active: client.last_active,
            })
        };
        self.replication.watch_replicas(&mut self.cx, self.checks.contains(Checks::HANDOVER), contact);
        let link = self.replication.link().and_then(|id| registry.get(id));
        let is_postponed = link.is_some_and(|link| link.is(ClientFlags::POSTPONED));
        self.replicate(|replication, cx| {
            replication.watch_link(cx, is_postponed);
            replication.release_idle_backlog(cx);
        });
    }

    /// Makes the current client a replica. PSYNC gives an id, and the position of the first byte that it lacks.
    pub fn attach_replica(&mut self, position: Option<(&[u8], i64)>) -> Outcome {
        let id = self.client().id;
        if let Some(filter) = self.replication.replconf(id).filter {
            self.send_keyless_snapshot(filter, position.is_some());
            return Ok(());
        }
        let host = match &self.client().peer {
            Peer::Tcp { remote, .. } => remote.ip().to_canonical().to_string(),
            Peer::Unix { .. } | Peer::Internal => "?".into(),
        };
        self.replicate(|replication, cx| replication.attach_replica(cx, id, host, position))?;
        self.clients.release(id);
        // A reply would land in the middle of its stream.
        self.client_mut().flags |= ClientFlags::REPLICA | ClientFlags::REPLY_OFF;
        Ok(())
    }

    /// For `redis-cli --functions-rdb`. No stream could continue such a snapshot, so the connection then closes.
    fn send_keyless_snapshot(&mut self, filter: RdbFilter, is_psync: bool) {
        if is_psync {
            let offset = self.replication.offset(&self.cx);
            self.cx.reply.simple(format!("FULLRESYNC {} {offset}", self.replication.history.id));
        }
        let libraries = self.scripts.libraries.iter().filter(|_| filter == RdbFilter::Functions);
        let file = rdb::file_of_functions(libraries.map(|library| &*library.source));
        self.cx.reply.raw(format!("${}\r\n", file.len()).as_bytes());
        self.cx.reply.raw(&file);
        self.close_client(self.client().id, Close::AfterReplies);
    }

    /// The connection that `Host::open_link` began is open. False if it is no longer wanted.
    pub fn link_opened(&mut self, id: ClientId, peer: Peer, connection: Arc<ConnectionStats>) -> bool {
        if self.replication.link() != Some(id) {
            return false;
        }
        let client = self.clients.registry.add(id, peer, connection, self.cx.instant());
        client.flags = ClientFlags::PRIMARY
            | ClientFlags::INTERNAL
            | ClientFlags::AUTHENTICATED
            | ClientFlags::UNRESTRICTED;
        self.replicate(|replication, cx| replication.begin_handshake(cx));
        true
    }

    /// The connection that `Host::open_link` began has failed or ended.
    pub fn link_ended(&mut self, id: ClientId, reason: impl std::fmt::Display) {
        self.replicate(|replication, cx| replication.link_ended(cx, id, reason));
    }
}
