//! A replica's link to its primary: opening it, keeping it alive, and counting what has been applied.

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::Arc;

use super::download::Download;
use super::handshake::Question;
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::config::Address;
use crate::context::persistence::may_be_logged;
use crate::context::{Admission, ClientFlags, ClientId, Close, Context, Flags, Link, Peer, Resolved};
use crate::resp::{Argv, CommandError, Outcome, number};

const FIRST_RETRY: Nanos = 50 * MILLISECOND;
const SLOWEST_RETRY: Nanos = SECOND;
/// A snapshot that cannot be loaded costs the primary much more than a refused connection.
const SLOWEST_SYNC_RETRY: Nanos = 10 * SECOND;

#[derive(Default)]
pub(super) enum Stage {
    #[default]
    Resting,
    Connecting,
    /// The first of these has been asked.
    Handshake(VecDeque<Question>),
    /// For the snapshot at this id and offset.
    Awaiting(String, u64),
    Downloading(Download),
    Streaming,
}

/// How far the link has come, as ROLE and INFO tell it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LinkState {
    Resting,
    Connecting,
    Handshake,
    Syncing,
    Up,
}

/// What is to become of the link's input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intake {
    NeedsMore,
    /// Nothing more is read until the link's client is resumed.
    Paused,
    Commands,
}

pub struct Upstream {
    pub address: Address,
    pub(super) link: Option<ClientId>,
    pub(super) stage: Stage,
    pub heard_at: Nanos,
    /// None if the link has never been up.
    pub down_since: Option<Nanos>,
    retry_delay: Nanos,
    next_attempt: Nanos,
    next_ack: Nanos,
    /// The bytes of a transaction that has not been applied yet.
    pub(super) unapplied: Vec<u8>,
    /// The offset that the AOF is known to hold, and the next: a position in the AOF with its offset.
    durable: Option<u64>,
    unsynced: Option<(u64, u64)>,
}

impl Upstream {
    pub(super) fn new(address: Address) -> Self {
        Self {
            address,
            link: None,
            stage: Stage::Resting,
            heard_at: 0,
            down_since: None,
            retry_delay: 0,
            next_attempt: 0,
            next_ack: 0,
            unapplied: Vec::new(),
            durable: None,
            unsynced: None,
        }
    }

    pub fn state(&self) -> LinkState {
        match self.stage {
            Stage::Resting => LinkState::Resting,
            Stage::Connecting => LinkState::Connecting,
            Stage::Handshake(_) => LinkState::Handshake,
            Stage::Awaiting(..) | Stage::Downloading(_) => LinkState::Syncing,
            Stage::Streaming => LinkState::Up,
        }
    }

    /// Bytes that have arrived, but belong to an unfinished transaction.
    pub fn unapplied_len(&self) -> usize {
        self.unapplied.len()
    }
}

impl Context {
    /// Whether this is a replica whose link is not up.
    pub(super) fn is_cut_off(&self) -> bool {
        self.replication.upstream.as_ref().is_some_and(|upstream| upstream.state() != LinkState::Up)
    }

    pub(super) fn set_stage(&mut self, stage: Stage) {
        self.replication
            .upstream
            .iter_mut()
            .zip([stage])
            .for_each(|(upstream, stage)| upstream.stage = stage);
    }

    /// Does what the round has made possible.
    pub(super) fn tend_link(&mut self) {
        let Some(upstream) = &mut self.replication.upstream else { return };
        match &upstream.stage {
            Stage::Resting if self.instant >= upstream.next_attempt && self.persistence.loading.is_none() => {
                tracing::debug!("Connecting to MASTER {}", upstream.address);
                upstream.link = self.host.open_link(&upstream.address, &self.settings);
                (upstream.stage, upstream.heard_at) = (Stage::Connecting, self.instant);
            }
            Stage::Downloading(_) => {
                self.drop_old_data_if_cramped();
                self.resume_download();
            }
            Stage::Streaming => self.acknowledge(),
            _ => {}
        }
    }

    /// The connection that `Host::open_link` began is open. False if it is no longer wanted.
    pub fn link_opened(&mut self, id: ClientId, peer: Peer, link: Arc<Link>) -> bool {
        if self.replication.upstream.as_ref().is_none_or(|upstream| upstream.link != Some(id)) {
            return false;
        }
        self.add_client(id, peer, link);
        if let Some(client) = self.clients.get_mut(id) {
            client.flags = ClientFlags::PRIMARY | ClientFlags::AUTHENTICATED | ClientFlags::UNRESTRICTED;
            client.user = None;
        }
        self.begin_handshake();
        true
    }

    /// The connection that `Host::open_link` began has failed or ended.
    pub fn link_ended(&mut self, id: ClientId, reason: impl Display) {
        if self.replication.upstream.as_ref().is_some_and(|upstream| upstream.link == Some(id)) {
            self.fail_link(reason);
        }
    }

    fn send_to_primary(&mut self, command: &[&[u8]]) {
        if let Some(link) = self.replication.upstream.as_ref().and_then(|upstream| upstream.link) {
            self.clients.send(link, |output| output.bulks(command));
        }
    }

    /// Takes from `input` what comes before the stream of commands.
    pub fn receive_from_primary(&mut self, input: &mut Vec<u8>, new_bytes: usize) -> Intake {
        self.stats.replication_input_bytes += new_bytes as u64;
        while let Some(upstream) =
            self.replication.upstream.as_mut().filter(|upstream| upstream.link.is_some())
        {
            upstream.heard_at = self.instant;
            match upstream.stage {
                Stage::Streaming => return Intake::Commands,
                Stage::Downloading(_) => return self.download(input),
                _ => match self.take_line(input) {
                    Ok(true) => {}
                    Ok(false) => break,
                    Err(reason) => self.fail_link(reason),
                },
            }
        }
        Intake::NeedsMore
    }

    pub(super) fn begin_streaming(&mut self) {
        let Some(upstream) = &mut self.replication.upstream else { return };
        (upstream.stage, upstream.heard_at) = (Stage::Streaming, self.instant);
        (upstream.retry_delay, upstream.next_ack, upstream.durable, upstream.unsynced) = (0, 0, None, None);
        let (Some(link), database) = (upstream.link, self.replication.history.database) else { return };
        self.clients.get_mut(link).into_iter().for_each(|client| client.database = database);
        if self.client().id == link {
            self.select(database);
        }
    }

    /// Decides on a command from the primary. It is never refused for the state that this server is in.
    #[inline]
    pub fn admit_from_primary(&mut self, command: Resolved, argv: Argv) -> Outcome<Admission> {
        if !may_be_logged(command, argv) && command.spec.name != "replconf" {
            return Err(CommandError::Message("no primary may send this command"));
        }
        Ok(if self.scripts.busy.is_some() {
            Admission::Retry
        } else if self.pause.holds_back(Flags::WRITE) || self.throttle_if_congested() {
            Admission::Postpone
        } else if self.client().transaction.is_some() && !command.spec.flags.contains(Flags::NOT_QUEUED) {
            Admission::Queue
        } else {
            Admission::Run
        })
    }

    /// Counts bytes that the link's client has run, and passes them on. A transaction counts only as a whole.
    #[inline]
    pub fn note_applied(&mut self, bytes: &[u8]) {
        let (database, is_open) = (self.client().database, self.client().transaction.is_some());
        let (history, Some(upstream)) = (&mut self.replication.history, &mut self.replication.upstream)
        else {
            return;
        };
        if is_open {
            return upstream.unapplied.extend_from_slice(bytes);
        }
        if !upstream.unapplied.is_empty() {
            history.append(&std::mem::take(&mut upstream.unapplied));
        }
        history.append(bytes);
        history.database = database;
    }

    /// REPLCONF GETACK. The answer waits for the end of the round, so that it covers the AOF's sync.
    pub fn acknowledge_soon(&mut self) {
        self.replication.upstream.iter_mut().for_each(|upstream| upstream.next_ack = 0);
    }

    /// Tells the primary the offset: each second, when asked, and when more of it has reached the disk.
    fn acknowledge(&mut self) {
        let (offset, position, synced) =
            (self.replication.history.offset, self.aof_position(), self.persistence.aof.synced());
        let Some(upstream) = &mut self.replication.upstream else { return };
        let reached = upstream.unsynced.take_if(|&mut (awaited, _)| synced >= Some(awaited));
        let durable = synced.and_then(|synced| {
            (synced >= position).then_some(offset).or(reached.map(|(_, offset)| offset)).or(upstream.durable)
        });
        if durable != Some(offset) {
            upstream.unsynced.get_or_insert((position, offset));
        }
        if std::mem::replace(&mut upstream.durable, durable) == durable && self.instant < upstream.next_ack {
            return;
        }
        upstream.next_ack = self.instant + SECOND;
        let offset = number::format_integer(offset);
        match durable.map(number::format_integer) {
            Some(durable) => self.send_to_primary(&[b"REPLCONF", b"ACK", &offset, b"FACK", &durable]),
            None => self.send_to_primary(&[b"REPLCONF", b"ACK", &offset]),
        }
    }

    pub(super) fn watch_link(&mut self) {
        let Some(upstream) = &mut self.replication.upstream else { return };
        let client = upstream.link.and_then(|link| self.clients.get(link));
        // The primary's silence means nothing while this server is not listening.
        if matches!(upstream.stage, Stage::Resting)
            || client.is_some_and(|link| link.is(ClientFlags::POSTPONED))
        {
            upstream.heard_at = self.instant;
        }
        if let (Stage::Downloading(_), Some(link)) = (&upstream.stage, upstream.link)
            && self.instant >= upstream.next_ack
        {
            upstream.next_ack = self.instant + SECOND;
            self.clients.send(link, |output| output.raw(b"\n"));
        }
        let heard_at = upstream.heard_at;
        if self.has_timed_out(heard_at) {
            self.fail_link("nothing has arrived within repl-timeout");
        }
    }

    /// Closes the link, and tries again after a pause that doubles each time.
    pub fn fail_link(&mut self, reason: impl Display) {
        let Some(upstream) = &mut self.replication.upstream else { return };
        let slowest = if upstream.state() == LinkState::Syncing { SLOWEST_SYNC_RETRY } else { SLOWEST_RETRY };
        // A primary that stays away is not worth a line each second.
        if upstream.state() != LinkState::Connecting || upstream.retry_delay < slowest {
            tracing::warn!("No link with MASTER {}: {reason}", upstream.address);
        }
        upstream.next_attempt = self.instant + upstream.retry_delay;
        upstream.retry_delay = (upstream.retry_delay * 2).clamp(FIRST_RETRY, slowest);
        self.close_link();
        self.abort_failover("the target did not take over");
    }

    /// Closes the link, and drops a snapshot that has not been loaded completely.
    pub(in crate::context) fn close_link(&mut self) {
        let Some(upstream) = &mut self.replication.upstream else { return };
        let (stage, link) = (std::mem::take(&mut upstream.stage), upstream.link.take());
        upstream.unapplied = Vec::new();
        match stage {
            Stage::Streaming => upstream.down_since = Some(self.instant),
            Stage::Downloading(_) => self.abandon_load(),
            _ => {}
        }
        link.into_iter().for_each(|link| self.close_client(link, Close::Now));
    }
}
