//! The replicas of this server: admitting them, feeding them, and noticing when they fall silent.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use crate::clock::{Nanos, SECOND};
use crate::config::Address;
use crate::context::{ClientFlags, ClientId, Close, Context, Peer};
use crate::resp::{CommandError, Outcome};

const PING: &[u8] = b"*1\r\n$4\r\nping\r\n";
const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

/// What REPLCONF has said.
#[derive(Default)]
pub struct Introduction {
    pub host: Option<String>,
    pub port: u16,
    /// It takes a snapshot whose length is not known in advance.
    pub takes_end_mark: bool,
    pub takes_new_id: bool,
    pub wants_only_snapshot: bool,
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
    pub(super) introduction: Introduction,
    /// False after SYNC, which knows neither offsets nor acknowledgements.
    pub(super) uses_offsets: bool,
    /// How much of the stream its connection has been given, or its snapshot stands for.
    pub(super) sent: u64,
}

impl Replica {
    pub fn is_online(&self) -> bool {
        self.stage == ReplicaStage::Online
    }
}

impl Context {
    /// What the current client has said of itself.
    pub fn introduction(&mut self) -> &mut Introduction {
        self.replication.introductions.entry(self.client().id).or_default()
    }

    /// Makes the current client a replica. PSYNC gives an id, and the position of the first byte that it lacks.
    pub fn attach_replica(&mut self, position: Option<(&[u8], i64)>) -> Outcome {
        if self.replication.failover.is_some() {
            return Err(CommandError::line("NOMASTERLINK Can't SYNC while failing over"));
        }
        if self.is_cut_off() {
            return Err(CommandError::line("NOMASTERLINK Can't SYNC while not connected with my master"));
        }
        if self.replication.history.backlog.is_none() {
            let id = self.random_id();
            self.restart_history(id, self.replication_offset(), true);
        }
        self.absorb_effects();
        let (mut replica, history) = (self.new_replica(position.is_some()), &self.replication.history);
        let offset = position.and_then(|(id, next)| {
            u64::try_from(next).ok()?.checked_sub(1).filter(|&offset| history.continues(id, offset))
        });
        if let Some(offset) = offset {
            tracing::info!("Partial resynchronization request from {} accepted", replica.address);
            let id = if replica.introduction.takes_new_id { &history.id } else { "" };
            self.reply.simple(format!("CONTINUE {id}").trim_end());
            (replica.stage, replica.sent) = (ReplicaStage::Online, offset);
            self.stats.partial_syncs += 1;
        } else {
            tracing::info!("Replica {} needs a full resynchronization", replica.address);
            self.stats.full_syncs += 1;
            self.stats.refused_partial_syncs += u64::from(position.is_some_and(|(id, _)| id != b"?"));
        }
        self.release_client(replica.id);
        // A reply would land in the middle of its stream.
        self.client_mut().flags |= ClientFlags::REPLICA | ClientFlags::REPLY_OFF;
        self.replication.replicas.push(replica);
        Ok(())
    }

    fn new_replica(&mut self, uses_offsets: bool) -> Replica {
        let id = self.client().id;
        let mut introduction = self.replication.introductions.remove(&id).unwrap_or_default();
        let host = introduction.host.take().unwrap_or_else(|| match &self.client().peer {
            Peer::Tcp { remote, .. } => remote.ip().to_canonical().to_string(),
            Peer::Unix { .. } | Peer::Internal => "?".into(),
        });
        Replica {
            id,
            address: Address { host, port: introduction.port },
            stage: ReplicaStage::Waiting,
            acked: 0,
            durable: None,
            heard_at: self.instant,
            introduction,
            uses_offsets,
            sent: 0,
        }
    }

    /// REPLCONF ACK from the current client.
    pub fn note_ack(&mut self, offset: u64, durable: Option<u64>) {
        let id = self.client().id;
        let Some(replica) = self.replication.replicas.iter_mut().find(|replica| replica.id == id) else {
            return;
        };
        if replica.stage == ReplicaStage::Loading {
            tracing::info!("Synchronization with replica {} succeeded", replica.address);
            replica.stage = ReplicaStage::Online;
        }
        if replica.is_online() {
            (replica.acked, replica.durable) = (replica.acked.max(offset), durable);
            replica.heard_at = self.instant;
            self.client_mut().unmetered_output = 0;
        }
    }

    /// Hands the online replicas what they lack, and drops what neither the backlog nor the others need.
    pub(super) fn feed_replicas(&mut self) {
        if self.replication.history.backlog.is_none() {
            return;
        }
        self.absorb_effects();
        let replication = &mut self.replication;
        if std::mem::take(&mut replication.wants_acks) && !replication.replicas.is_empty() {
            replication.history.append(GETACK);
        }
        let (end, Some(backlog)) = (replication.history.offset, &mut replication.history.backlog) else {
            return;
        };
        let mut needed_from = end.saturating_sub(self.settings.repl_backlog_size as u64);
        let mut latest: (u64, Vec<Bytes>) = (end, Vec::new());
        for replica in replication.replicas.iter_mut().filter(|replica| replica.sent < end) {
            match replica.stage {
                ReplicaStage::Waiting => {}
                ReplicaStage::Receiving | ReplicaStage::Loading => {
                    needed_from = needed_from.min(replica.sent)
                }
                ReplicaStage::Online => {
                    if latest.0 != replica.sent {
                        latest = (replica.sent, backlog.since(replica.sent));
                    }
                    let pieces = latest.1.iter().cloned();
                    self.clients.send(replica.id, |output| pieces.for_each(|piece| output.raw_shared(piece)));
                    self.stats.replication_output_bytes += end - std::mem::replace(&mut replica.sent, end);
                }
            }
        }
        backlog.drop_before(needed_from);
        self.limit_held_streams();
    }

    /// What the backlog holds for a replica that is still syncing counts as its output.
    fn limit_held_streams(&mut self) {
        let (replicas, end) = (&self.replication.replicas, self.replication.history.offset);
        let syncing = replicas
            .iter()
            .filter(|replica| matches!(replica.stage, ReplicaStage::Receiving | ReplicaStage::Loading));
        for (id, held) in syncing.map(|replica| (replica.id, end - replica.sent)).collect::<Vec<_>>() {
            self.clients.get_mut(id).into_iter().for_each(|client| client.held_output = held as usize);
            self.enforce_output_limit(id, 0);
        }
        for replica in self.replication.replicas.iter().filter(|replica| replica.is_online()) {
            self.clients.get_mut(replica.id).into_iter().for_each(|client| client.held_output = 0);
        }
    }

    /// Shows the replicas that this server is alive, and drops those that do not show it.
    pub(super) fn watch_replicas(&mut self) {
        let (now, replication) = (self.instant, &mut self.replication);
        for replica in &mut replication.replicas {
            let Some(client) = self.clients.get(replica.id) else { continue };
            // A replica that is busy loading sends only line breaks.
            let has_sent_blanks = client.link.has_blank_input.swap(false, Relaxed);
            let is_idle = client.output_len() == 0;
            match replica.stage {
                ReplicaStage::Waiting => {}
                ReplicaStage::Receiving if is_idle => replica.heard_at = now,
                _ if has_sent_blanks || !replica.uses_offsets && replica.is_online() => {
                    replica.heard_at = now
                }
                ReplicaStage::Online => {}
                _ => replica.heard_at = replica.heard_at.max(client.last_active),
            }
        }
        // A handover waits for the replicas to reach the offset, so it must stand still.
        if replication.replicas.is_empty() || replication.is_replica() || self.pause.is_held {
            replication.last_ping = now;
        } else if now - replication.last_ping >= self.settings.repl_ping_replica_period * SECOND {
            replication.last_ping = now;
            self.absorb_effects();
            self.replication.history.append(PING);
        }
        self.reassure_waiting_replicas();
        self.close_replicas_if(|cx, replica| {
            let is_silent = replica.stage != ReplicaStage::Waiting && cx.has_timed_out(replica.heard_at);
            if is_silent {
                tracing::warn!("Disconnecting replica {}: it is over repl-timeout", replica.address);
            }
            is_silent
        });
    }

    pub(super) fn close_replicas_if(&mut self, is_doomed: impl Fn(&Self, &Replica) -> bool) {
        let doomed = self.replication.replicas.iter().filter(|replica| is_doomed(self, replica));
        for id in doomed.map(|replica| replica.id).collect::<Vec<_>>() {
            self.close_client(id, Close::Now);
        }
    }

    /// Makes the replicas ask again, and so learn of a new id.
    pub(super) fn close_replicas(&mut self) {
        self.close_replicas_if(|_, _| true);
        self.abandon_transfer();
    }
}
