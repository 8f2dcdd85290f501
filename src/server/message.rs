//! What connection tasks and the executor say to each other.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::bus::BusMessage;
use super::channel::{Receiver, Sender, channel};
use crate::admin::{Overview, Reader, Report};
use crate::clients::{ConnectionStats, Notice, Peer};
use crate::config::{Settings, ShutdownOptions};
use crate::context::ClientId;
use crate::engine::Batch;
use crate::resp::Limits;

/// Unbounded in type only: a connection has at most one batch under way.
pub type Inbox = Sender<ToExecutor>;
/// What waits here counts against the client's output limit.
pub type Mailbox = Sender<ToConnection>;

pub fn new_inbox() -> (Inbox, Receiver<ToExecutor>) {
    channel(4096)
}

pub fn new_mailbox() -> (Mailbox, Receiver<ToConnection>) {
    channel(4)
}

pub struct Arrival {
    pub id: ClientId,
    pub peer: Peer,
    pub connection: Arc<ConnectionStats>,
    pub mailbox: Mailbox,
}

/// A signal that stops the server.
pub struct Signal {
    pub number: libc::c_int,
    pub name: &'static str,
    pub options: fn(&Settings) -> ShutdownOptions,
}

pub enum ToExecutor {
    Connect(Box<Arrival>),
    /// The link to a primary is open.
    Linked(Box<Arrival>),
    /// It has failed or ended.
    Unlinked(ClientId, Option<Box<std::io::Error>>),
    Bus(Box<BusMessage>),
    Run(Box<Batch>),
    /// A connection has read this much more without having a batch to run.
    Buffered(usize),
    Disconnect(ClientId),
    Stop(&'static Signal),
    /// Stops even if saving fails, and reports that.
    Quit,
    /// Asks for these sections of INFO.
    Report(Box<(&'static [&'static str], oneshot::Sender<Report>)>),
    Overview(Reader, oneshot::Sender<Overview>),
    /// Another thread has finished some work, or a job is due.
    Wake,
}

pub enum ToConnection {
    /// The client is registered, and may send this much.
    Welcome(Box<Limits>),
    Done(Box<Batch>),
    Notice(Box<Notice>),
}
