//! The replicas of this server: admitting them, feeding them, and noticing when they fall silent.

use bytes::Bytes;

use super::lag::Lag;
use super::{Action, Replication, has_timed_out};
use crate::clock::{Nanos, SECOND};
use crate::config::Address;
use crate::context::{ClientId, Context};
use crate::rdb::Version;
use crate::resp::{CommandError, Outcome, Reply};

const PING: &[u8] = b"*1\r\n$4\r\nping\r\n";
const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

/// What REPLCONF has said.
#[derive(Default)]
pub struct ReplConf {
    pub host: Option<String>,
    pub port: u16,
    /// It takes a snapshot whose length is not known in advance.
    pub takes_end_mark: bool,
    pub takes_new_id: bool,
    pub wants_only_snapshot: bool,
    /// It is Valkey 9 or later, or has said so because it reads that format too.
    pub reads_valkey_format: bool,
    pub filter: Option<RdbFilter>,
}

/// What a snapshot without keys is to hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RdbFilter {
    Nothing,
    Functions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplicaStage {
    /// For a snapshot to begin.
    Waiting,
    Receiving,
    /// It finds the snapshot's end by looking at the last bytes, so nothing may follow until it answers.
    Loading,
    Online,
}

pub struct Replica {
    pub id: ClientId,
    /// Where it listens.
    pub address: Address,
    pub stage: ReplicaStage,
    /// How much of the stream it has applied, and how much of that is synced to its AOF.
    pub acked: u64,
    pub(super) durable: Option<u64>,
    pub heard_at: Nanos,
    pub(super) replconf: ReplConf,
    /// False after SYNC, which knows neither offsets nor acknowledgements.
    pub(super) uses_offsets: bool,
    /// How much of the stream its connection has been given, or its snapshot stands for.
    pub(super) sent: u64,
    /// How much of its connection's output is snapshot that even a fast reader may hold. No limit counts that.
    pub unmetered_output: usize,
    pub(super) lag: Lag,
}

/// What a replica's connection has shown since the last tick.
pub struct Contact {
    /// A replica that is busy loading sends only line breaks.
    pub has_sent_blanks: bool,
    /// It has taken all its output.
    pub is_idle: bool,
    pub last_active: Nanos,
}

impl Replica {
    pub fn is_online(&self) -> bool {
        self.stage == ReplicaStage::Online
    }

    /// The version of RDB in which it is sent data that needs `least`.
    pub(super) fn version_for(&self, least: Version) -> Version {
        if self.replconf.reads_valkey_format { least.for_valkey() } else { least }
    }
}

impl Replication {
    /// What a client has said of itself.
    pub fn replconf(&mut self, id: ClientId) -> &mut ReplConf {
        self.replconfs.entry(id).or_default()
    }

    /// Makes a client at `host` a replica. PSYNC gives an id, and the position of the first byte that it lacks.
    pub fn attach_replica(
        &mut self,
        cx: &mut Context,
        client: ClientId,
        host: String,
        position: Option<(&[u8], i64)>,
    ) -> Outcome {
        if self.failover.is_some() {
            return Err(CommandError::line("NOMASTERLINK Can't SYNC while failing over"));
        }
        if self.is_cut_off() {
            return Err(CommandError::line("NOMASTERLINK Can't SYNC while not connected with my master"));
        }
        if self.history.backlog.is_none() {
            let id = cx.random_id();
            let offset = self.offset(cx);
            self.restart_history(cx, id, offset, true);
        }
        self.absorb_effects(cx);
        let mut replconf = self.replconfs.remove(&client).unwrap_or_default();
        let mut replica = Replica {
            id: client,
            address: Address { host: replconf.host.take().unwrap_or(host), port: replconf.port },
            stage: ReplicaStage::Waiting,
            acked: 0,
            durable: None,
            heard_at: cx.instant(),
            replconf,
            uses_offsets: position.is_some(),
            sent: 0,
            unmetered_output: 0,
            lag: Lag::default(),
        };
        let offset = position.and_then(|(id, next)| {
            u64::try_from(next).ok()?.checked_sub(1).filter(|&offset| self.history.continues(id, offset))
        });
        if let Some(offset) = offset {
            tracing::info!("Partial resynchronization request from {} accepted", replica.address);
            let id = if replica.replconf.takes_new_id { &self.history.id } else { "" };
            cx.reply.simple(format!("CONTINUE {id}").trim_end());
            replica.stage = ReplicaStage::Online;
            replica.sent = offset;
            self.stats.partial_syncs += 1;
        } else {
            tracing::info!("Replica {} needs a full resynchronization", replica.address);
            self.stats.full_syncs += 1;
            self.stats.refused_partial_syncs += u64::from(position.is_some_and(|(id, _)| id != b"?"));
        }
        self.replicas.push(replica);
        Ok(())
    }

    /// REPLCONF ACK from a client.
    pub fn note_ack(&mut self, id: ClientId, offset: u64, durable: Option<u64>, now: Nanos) {
        let Some(replica) = self.replicas.iter_mut().find(|replica| replica.id == id) else { return };
        if replica.stage == ReplicaStage::Loading {
            tracing::info!("Synchronization with replica {} succeeded", replica.address);
            replica.stage = ReplicaStage::Online;
        }
        if replica.is_online() {
            replica.acked = replica.acked.max(offset);
            replica.durable = durable;
            replica.heard_at = now;
            replica.unmetered_output = 0;
        }
    }

    /// How many replicas have applied the stream up to `offset`, or with `durably`, synced that to their AOF.
    pub fn count_reached(&self, cx: &Context, offset: u64, durably: bool) -> usize {
        // After a spell as a replica, the stream may be shorter than it was.
        let offset = offset.min(self.offset(cx));
        let reached = |replica: &Replica| if durably { replica.durable } else { Some(replica.acked) };
        self.replicas.iter().filter(|replica| replica.is_online() && reached(replica) >= Some(offset)).count()
    }

    /// Hands the online replicas what they lack, and drops what neither the backlog nor the others need.
    pub fn feed_replicas(&mut self, cx: &mut Context) {
        if self.history.backlog.is_none() {
            return;
        }
        self.absorb_effects(cx);
        if std::mem::take(&mut self.wants_acks) && !self.replicas.is_empty() {
            self.history.append(GETACK);
        }
        let end = self.history.offset;
        let Some(backlog) = &mut self.history.backlog else { return };
        let mut needed_from = end.saturating_sub(cx.settings.repl_backlog_size as u64);
        // Replicas at the same offset share the pieces.
        let mut latest: (u64, Vec<Bytes>) = (end, Vec::new());
        for replica in self.replicas.iter_mut().filter(|replica| replica.sent < end) {
            match replica.stage {
                ReplicaStage::Waiting => {}
                ReplicaStage::Receiving | ReplicaStage::Loading => {
                    needed_from = needed_from.min(replica.sent)
                }
                ReplicaStage::Online => {
                    if latest.0 != replica.sent {
                        latest = (replica.sent, backlog.since(replica.sent));
                    }
                    let mut output = Reply::default();
                    for piece in &latest.1 {
                        output.raw_shared(piece.clone());
                    }
                    self.actions.push_back(Action::Send(replica.id, output));
                    self.stats.output_bytes += end - replica.sent;
                    replica.sent = end;
                }
            }
        }
        backlog.drop_before(needed_from);
    }

    /// How much of the stream the backlog holds for a replica that is still syncing. It counts as its output.
    pub fn held_output(&self, replica: &Replica) -> usize {
        match replica.stage {
            ReplicaStage::Receiving | ReplicaStage::Loading => (self.history.offset - replica.sent) as usize,
            ReplicaStage::Waiting | ReplicaStage::Online => 0,
        }
    }

    /// Shows the replicas that this server is alive, and drops those that do not show it.
    /// `is_handing_over` keeps the offset still, for the replicas to reach it.
    pub fn watch_replicas(
        &mut self,
        cx: &mut Context,
        is_handing_over: bool,
        contact: impl Fn(ClientId) -> Option<Contact>,
    ) {
        let now = cx.instant();
        for replica in &mut self.replicas {
            let Some(contact) = contact(replica.id) else { continue };
            match replica.stage {
                ReplicaStage::Waiting => {}
                ReplicaStage::Receiving if contact.is_idle => replica.heard_at = now,
                _ if contact.has_sent_blanks || !replica.uses_offsets && replica.is_online() => {
                    replica.heard_at = now
                }
                ReplicaStage::Online => {}
                _ => replica.heard_at = replica.heard_at.max(contact.last_active),
            }
        }
        if self.replicas.is_empty() || self.is_replica() || is_handing_over {
            self.last_ping = now;
        } else if now - self.last_ping >= cx.settings.repl_ping_replica_period * SECOND {
            self.last_ping = now;
            self.absorb_effects(cx);
            self.history.append(PING);
        }
        self.reassure_waiting_replicas(cx);
        self.close_replicas_if(|replica| {
            let is_silent = replica.stage != ReplicaStage::Waiting && has_timed_out(cx, replica.heard_at);
            if is_silent {
                tracing::warn!("Disconnecting replica {}: it is over repl-timeout", replica.address);
            }
            is_silent
        });
    }

    pub(super) fn remove_replicas(&mut self, is_doomed: impl Fn(&Replica) -> bool) -> Vec<ClientId> {
        let mut removed = Vec::new();
        for replica in self.replicas.extract_if(.., |replica| is_doomed(replica)) {
            tracing::info!("Connection with replica {} lost", replica.address);
            removed.push(replica.id);
        }
        removed
    }

    pub(super) fn close_replicas_if(&mut self, is_doomed: impl Fn(&Replica) -> bool) {
        let removed = self.remove_replicas(is_doomed);
        self.actions.extend(removed.into_iter().map(Action::Close));
    }

    /// Makes the replicas ask again, and so learn of a new id.
    pub(super) fn close_replicas(&mut self) {
        self.close_replicas_if(|_| true);
        self.abandon_transfer();
    }
}
