//! A replica's link to its primary: opening it, keeping it alive, and counting what has been applied.

use std::collections::VecDeque;
use std::fmt::Display;

use super::download::Download;
use super::handshake::Question;
use super::{Action, Replication, has_timed_out};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::config::Address;
use crate::context::{ClientId, Context};
use crate::resp::number;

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
pub enum SyncProgress {
    NeedsMore,
    /// Nothing more is read until the link's client is resumed.
    Paused,
    Commands,
}

/// Positions in the stream of bytes that the AOF has been given.
#[derive(Clone, Copy)]
pub struct AofProgress {
    pub logged: u64,
    /// None while there is no complete AOF.
    pub synced: Option<u64>,
}

pub struct Upstream {
    pub address: Address,
    pub(super) link: Option<ClientId>,
    pub(super) stage: Stage,
    pub heard_at: Nanos,
    /// None if the link has never been up.
    pub down_since: Option<Nanos>,
    retry_delay: Nanos,
    pub(super) next_attempt: Nanos,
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

impl Replication {
    /// Whether this is a replica whose link is not up.
    pub(super) fn is_cut_off(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.state() != LinkState::Up)
    }

    /// The client that stands for the primary.
    pub fn link(&self) -> Option<ClientId> {
        self.upstream.as_ref()?.link
    }

    pub(super) fn set_stage(&mut self, stage: Stage) {
        if let Some(upstream) = &mut self.upstream {
            upstream.stage = stage;
        }
    }

    /// No load may be running.
    pub fn connect_if_due(&mut self, cx: &Context) {
        if let Some(upstream) = &mut self.upstream
            && matches!(upstream.stage, Stage::Resting)
            && cx.instant() >= upstream.next_attempt
        {
            tracing::debug!("Connecting to MASTER {}", upstream.address);
            upstream.stage = Stage::Connecting;
            upstream.heard_at = cx.instant();
            self.actions.push_back(Action::OpenLink);
        }
    }

    /// The connection that `Action::OpenLink` asked for will have this id.
    pub fn link_begun(&mut self, id: Option<ClientId>) {
        if let Some(upstream) = &mut self.upstream {
            upstream.link = id;
        }
    }

    /// That connection has failed or ended.
    pub fn link_ended(&mut self, cx: &mut Context, id: ClientId, reason: impl Display) {
        if self.link() == Some(id) {
            self.fail_link(cx, reason);
        }
    }

    /// Does what the round has made possible.
    pub fn tend_link(&mut self, cx: &Context, aof: AofProgress) {
        match self.upstream.as_ref().map(|upstream| &upstream.stage) {
            Some(Stage::Downloading(_)) => self.resume_download(),
            Some(Stage::Streaming) => self.acknowledge(cx, aof),
            _ => {}
        }
    }

    pub(super) fn send_to_primary(&mut self, command: &[&[u8]]) {
        if let Some(link) = self.link() {
            self.send(link, |output| output.bulks(command));
        }
    }

    /// Takes from `input` what comes before the stream of commands.
    pub fn receive_from_primary(
        &mut self,
        cx: &mut Context,
        input: &mut Vec<u8>,
        new_bytes: usize,
    ) -> SyncProgress {
        self.stats.input_bytes += new_bytes as u64;
        while let Some(upstream) = self.upstream.as_mut().filter(|upstream| upstream.link.is_some()) {
            upstream.heard_at = cx.instant();
            match upstream.stage {
                Stage::Streaming => return SyncProgress::Commands,
                Stage::Downloading(_) => return self.download(input),
                _ => match self.take_line(cx, input) {
                    Ok(true) => {}
                    Ok(false) => break,
                    Err(reason) => self.fail_link(cx, reason),
                },
            }
        }
        SyncProgress::NeedsMore
    }

    pub(super) fn begin_streaming(&mut self, cx: &Context) {
        let Some(upstream) = &mut self.upstream else { return };
        self.halt = None;
        upstream.stage = Stage::Streaming;
        upstream.heard_at = cx.instant();
        upstream.retry_delay = 0;
        upstream.next_ack = 0;
        upstream.durable = None;
        upstream.unsynced = None;
        if let Some(link) = upstream.link {
            self.actions.push_back(Action::SelectDatabase(link, self.history.database));
        }
    }

    /// Counts bytes that the link's client has run, and passes them on. A transaction counts only as a whole.
    /// `database` is the one that they leave selected.
    #[inline]
    pub fn note_applied(&mut self, bytes: &[u8], database: usize, is_in_transaction: bool) {
        let Some(upstream) = &mut self.upstream else { return };
        if is_in_transaction {
            return upstream.unapplied.extend_from_slice(bytes);
        }
        if !upstream.unapplied.is_empty() {
            self.history.append(&std::mem::take(&mut upstream.unapplied));
        }
        self.history.append(bytes);
        self.history.database = database;
    }

    /// REPLCONF GETACK. The answer waits for the end of the round, so that it covers the AOF's sync.
    pub fn acknowledge_soon(&mut self) {
        if let Some(upstream) = &mut self.upstream {
            upstream.next_ack = 0;
        }
    }

    /// Tells the primary the offset: each second, when asked, and when more of it has reached the disk.
    fn acknowledge(&mut self, cx: &Context, aof: AofProgress) {
        let offset = self.history.offset;
        let Some(upstream) = &mut self.upstream else { return };
        let reached = upstream.unsynced.take_if(|&mut (awaited, _)| aof.synced >= Some(awaited));
        let durable = match aof.synced {
            None => None,
            Some(synced) if synced >= aof.logged => Some(offset),
            Some(_) => reached.map(|(_, offset)| offset).or(upstream.durable),
        };
        if durable != Some(offset) {
            upstream.unsynced.get_or_insert((aof.logged, offset));
        }
        if durable == upstream.durable && cx.instant() < upstream.next_ack {
            return;
        }
        upstream.durable = durable;
        upstream.next_ack = cx.instant() + SECOND;
        let offset = number::format_integer(offset);
        match durable.map(number::format_integer) {
            Some(durable) => self.send_to_primary(&[b"REPLCONF", b"ACK", &offset, b"FACK", &durable]),
            None => self.send_to_primary(&[b"REPLCONF", b"ACK", &offset]),
        }
    }

    /// Keeps the link alive during a download, and fails it if the primary is silent.
    /// That silence means nothing while the link `is_postponed`, since it is not being read.
    pub fn watch_link(&mut self, cx: &mut Context, is_postponed: bool) {
        let Some(upstream) = &mut self.upstream else { return };
        if is_postponed || matches!(upstream.stage, Stage::Resting) {
            upstream.heard_at = cx.instant();
        }
        let heard_at = upstream.heard_at;
        if let (Stage::Downloading(_), Some(link)) = (&upstream.stage, upstream.link)
            && cx.instant() >= upstream.next_ack
        {
            upstream.next_ack = cx.instant() + SECOND;
            self.send(link, |output| output.raw(b"\n"));
        }
        if has_timed_out(cx, heard_at) {
            self.fail_link(cx, "nothing has arrived within repl-timeout");
        }
    }

    /// Closes the link, and tries again after a pause that doubles each time.
    pub fn fail_link(&mut self, cx: &mut Context, reason: impl Display) {
        let Some(upstream) = &mut self.upstream else { return };
        let slowest = if upstream.state() == LinkState::Syncing { SLOWEST_SYNC_RETRY } else { SLOWEST_RETRY };
        // A primary that stays away is not worth a line each second.
        if upstream.state() != LinkState::Connecting || upstream.retry_delay < slowest {
            tracing::warn!("No link with MASTER {}: {reason}", upstream.address);
        }
        upstream.next_attempt = cx.instant() + upstream.retry_delay;
        upstream.retry_delay = (upstream.retry_delay * 2).clamp(FIRST_RETRY, slowest);
        self.close_link(cx);
        self.abort_failover(cx, "the target did not take over");
    }

    /// Closes the link, and drops a snapshot that has not been loaded completely.
    pub fn close_link(&mut self, cx: &Context) {
        let Some(upstream) = &mut self.upstream else { return };
        upstream.unapplied = Vec::new();
        match std::mem::take(&mut upstream.stage) {
            Stage::Streaming => upstream.down_since = Some(cx.instant()),
            Stage::Downloading(_) => self.actions.push_back(Action::AbandonLoad),
            _ => {}
        }
        self.actions.extend(upstream.link.take().map(Action::Close));
    }
}
