//! Redis's replication protocol, without I/O: feeding replicas, following a primary, and changing roles.
//!
//! What it needs from clients or persistence, it asks for with an `Action`, which the engine performs.

mod backlog;
mod download;
mod failover;
mod full_sync;
mod halt;
mod handshake;
mod history;
mod lag;
mod local_keys;
mod pipe;
mod rdb_stream;
mod replicas;
mod roles;
mod rules;
mod upstream;

pub use failover::{Failover, FailoverStage};
pub use replicas::{Contact, RdbFilter, ReplConf, Replica, ReplicaStage};
pub use upstream::{AofProgress, LinkState, SyncProgress, Upstream};

use std::collections::VecDeque;
use std::io::Read;
use std::rc::Rc;

use crate::clock::{Nanos, SECOND};
use crate::context::{ClientId, Context};
use crate::rdb::sink::Sink;
use crate::resp::Reply;
use crate::storage::Storage;

pub enum Action {
    Send(ClientId, Reply),
    Close(ClientId),
    CloseAfterReplies(ClientId),
    /// Lets the link to the primary read again.
    Resume(ClientId),
    SelectDatabase(ClientId, usize),
    /// Connect to the primary, and answer with `link_begun`.
    OpenLink,
    /// Begin a snapshot of this instant into the sink...
    BeginSnapshot(Box<dyn Sink>),
    /// ...or into a file, and answer with `snapshot_file_begun`.
    BeginSnapshotFile,
    AbandonSnapshot,
    /// Load the primary's snapshot, of `len` bytes if that is not zero. `finish_download` follows.
    BeginLoad {
        source: Box<dyn Read + Send>,
        len: u64,
    },
    AbandonLoad,
    /// The data has been replaced, so the AOF must start afresh.
    RestartAof,
    /// This server has become a replica, and cannot serve those who wait for writes.
    DismissBlockedClients,
}

#[derive(Default)]
pub struct Stats {
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
}

pub struct Replication {
    pub history: history::History,
    pub replicas: Vec<Replica>,
    /// Present on a replica.
    pub upstream: Option<Upstream>,
    /// Present on a replica that lacks writes because it could not apply them.
    pub halt: Option<halt::Halt>,
    pub failover: Option<Failover>,
    pub local_keys: local_keys::LocalKeys,
    pub stats: Stats,
    /// What clients have said of themselves before asking for the stream.
    replconfs: foldhash::HashMap<ClientId, ReplConf>,
    transfer: Option<full_sync::Transfer>,
    /// The replicas are to be asked for their offsets at the end of the round.
    wants_acks: bool,
    last_ping: Nanos,
    /// When the backlog was last of use to a replica.
    last_needed: Nanos,
    storage: Rc<dyn Storage>,
    actions: VecDeque<Action>,
}

impl Replication {
    pub fn new(cx: &mut Context, storage: Rc<dyn Storage>) -> Self {
        Self {
            history: history::History::new(cx.random_id()),
            replicas: Vec::new(),
            upstream: cx.settings.replicaof.clone().map(Upstream::new),
            halt: None,
            failover: None,
            local_keys: Default::default(),
            stats: Stats::default(),
            replconfs: Default::default(),
            transfer: None,
            wants_acks: false,
            last_ping: 0,
            last_needed: 0,
            storage,
            actions: VecDeque::new(),
        }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
    }

    /// Whether there may be work at the end of a round.
    #[inline]
    pub fn is_engaged(&self) -> bool {
        self.history.backlog.is_some() || self.is_replica()
    }

    #[inline]
    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    fn send(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) {
        let mut output = Reply::default();
        write(&mut output);
        self.actions.push_back(Action::Send(id, output));
    }

    /// Has the replicas asked for their offsets at the end of the round.
    pub fn request_acks(&mut self) {
        self.wants_acks = !self.is_replica();
    }

    /// Follows the closing of a client, whatever its part was.
    pub fn forget_client(&mut self, cx: &mut Context, id: ClientId) {
        self.replconfs.remove(&id);
        self.remove_replicas(|replica| replica.id == id);
        self.link_ended(cx, id, "the connection has ended");
    }
}

fn has_timed_out(cx: &Context, heard_at: Nanos) -> bool {
    cx.instant().saturating_sub(heard_at) > cx.settings.repl_timeout * SECOND
}
