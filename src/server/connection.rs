//! One client's task: reads requests, sends them to the executor in batches, and writes what comes back.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::BufMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use super::channel::Receiver;
use super::message::{Arrival, Inbox, ToConnection, ToExecutor, new_mailbox};
use super::outgoing::{Outgoing, give_way};
use super::pool;
use crate::clients::{Close, ConnectionStats, Peer};
use crate::context::ClientId;
use crate::engine::{Batch, Progress, Refusal};
use crate::resp::Limits;

/// With more of its replies unsent than this, a client's commands wait. Its input is still read, because
/// many clients write a whole pipeline before they read anything.
const UNSENT_REPLY_LIMIT: usize = 64 << 10;
/// A connection lets the others have a turn once it has read this much.
const READ_SHARE: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The executor has the batch, or has yet to welcome the client.
    AtExecutor,
    Ready,
    /// As in `Progress`.
    Waiting,
    HeldUp,
    /// The executor is about to say how to close.
    Closing,
    /// Only the last replies are left to write.
    Draining,
}

struct Connection<S> {
    socket: S,
    id: ClientId,
    stats: Arc<ConnectionStats>,
    inbox: Inbox,
    mailbox: Receiver<ToConnection>,
    state: State,
    /// Present while there is unexecuted input and the executor does not have it.
    batch: Option<Box<Batch>>,
    limits: Limits,
    outgoing: Outgoing,
    /// Where in the outgoing stream the replies to its own commands end.
    replies_end: u64,
    input_ended: bool,
}

pub fn new_client_id() -> ClientId {
    static NEXT_ID: AtomicU64 = AtomicU64::new(1);
    ClientId(NEXT_ID.fetch_add(1, Relaxed))
}

/// Serves a client until either side closes.
pub async fn serve(
    socket: impl AsyncRead + AsyncWrite + Unpin,
    descriptor: i32,
    peer: Peer,
    certified_names: Vec<String>,
    inbox: Inbox,
) {
    let id = new_client_id();
    let thread = super::io_threads::current_number();
    let stats =
        Arc::new(ConnectionStats { descriptor, certified_names, thread, ..ConnectionStats::default() });
    let (sender, mailbox) = new_mailbox();
    if inbox
        .send(ToExecutor::Connect(Box::new(Arrival {
            id,
            peer,
            connection: Arc::clone(&stats),
            mailbox: sender,
        })))
        .is_err()
    {
        return;
    }
    let mut connection = Connection {
        socket,
        id,
        stats,
        inbox,
        mailbox,
        state: State::AtExecutor,
        batch: None,
        limits: Limits::default(),
        outgoing: Outgoing::default(),
        replies_end: 0,
        input_ended: false,
    };
    // A new socket has an event queued, which would put its first request ahead of others' earlier ones.
    tokio::task::yield_now().await;
    if let Err(error) = poll_fn(|cx| connection.poll(cx)).await {
        tracing::debug!("Client {} is gone: {error}", id.0);
    }
    // The executor is the only one to tell, and may have stopped.
    drop(connection.inbox.send(ToExecutor::Disconnect(id)));
    // TLS says goodbye, if the socket has room for that.
    poll_fn(|cx| Poll::Ready(_ = Pin::new(&mut connection.socket).poll_shutdown(cx))).await;
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    fn poll(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while let Poll::Ready(message) = self.mailbox.poll_recv(cx) {
            if !self.receive(message, cx)? {
                return Poll::Ready(Ok(()));
            }
        }
        let unsent = self.outgoing.len();
        let is_flushed = self.outgoing.poll_flush(Pin::new(&mut self.socket), cx)?.is_ready();
        if unsent > 0 {
            self.report_unsent(unsent);
        }
        match self.state {
            State::Draining if is_flushed => Poll::Ready(Ok(())),
            State::AtExecutor | State::Closing | State::Draining => Poll::Pending,
            State::Ready | State::Waiting | State::HeldUp => {
                let polled = self.poll_input(cx);
                self.put_buffers_away();
                ready!(polled)?;
                // Half a connection still gets its replies; a blocked client that has left must not be served.
                let is_over = self.state == State::Waiting || (self.state == State::Ready && is_flushed);
                if is_over { Poll::Ready(Ok(())) } else { Poll::Pending }
            }
        }
    }

    /// Tells the engine what is left of the `before` bytes that were queued.
    fn report_unsent(&self, before: usize) {
        self.stats.unsent.store(self.outgoing.len(), Relaxed);
        self.stats.unsent_shared.store(self.outgoing.shared_len(), Relaxed);
        self.stats.unsent_buffers.store(self.outgoing.allocated(), Relaxed);
        if self.outgoing.len() < before {
            self.stats.note_traffic();
        }
    }

    /// False if the connection must close at once.
    #[inline]
    fn receive(&mut self, message: Option<ToConnection>, cx: &mut Context) -> io::Result<bool> {
        match message {
            None => {
                _ = self.outgoing.poll_flush(Pin::new(&mut self.socket), cx)?;
                return Ok(false);
            }
            Some(ToConnection::Welcome(limits)) => (self.limits, self.state) = (*limits, State::Ready),
            Some(ToConnection::Done(mut batch)) => {
                if !batch.reply.is_empty() {
                    self.outgoing.send(&mut batch.reply, Pin::new(&mut self.socket), cx)?;
                    self.replies_end = self.outgoing.end();
                }
                self.state = match batch.progress {
                    _ if self.state == State::Draining => State::Draining,
                    Progress::Ready | Progress::NeedsLongTurn | Progress::NeedsInput => State::Ready,
                    Progress::Waiting => State::Waiting,
                    Progress::HeldUp => State::HeldUp,
                    Progress::Closed => State::Closing,
                };
                self.limits = batch.limits;
                self.batch = Some(batch);
            }
            Some(ToConnection::Notice(mut notice)) => {
                self.outgoing.send(&mut notice.output, Pin::new(&mut self.socket), cx)?;
                match notice.close {
                    Some(Close::Now) => return Ok(false),
                    Some(Close::AfterReplies) => self.state = State::Draining,
                    None if notice.resume && matches!(self.state, State::Waiting | State::HeldUp) => {
                        self.state = State::Ready
                    }
                    None => {}
                }
            }
        }
        Ok(true)
    }

    /// Reads until there is a batch to send. Ready once the input has ended and nothing more can be sent.
    #[inline]
    fn poll_input(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        let may_run =
            self.state == State::Ready && self.outgoing.unsent_before(self.replies_end) <= UNSENT_REPLY_LIMIT;
        let batch = match &mut self.batch {
            Some(batch) => batch,
            none => none.insert(pool::take()),
        };
        batch.client = self.id;
        batch.limits = self.limits;
        let mut share = READ_SHARE;
        while !(may_run && batch.prepare()) {
            if batch.input.exceeds(self.limits) {
                batch.refusal = Some(Refusal::QueryBufferLimit);
                break;
            }
            if self.input_ended {
                self.stats.is_half_closed.store(true, Relaxed);
                return Poll::Ready(Ok(()));
            }
            if share == 0 {
                // If the executor has stopped, the mailbox says so.
                drop(self.inbox.send(ToExecutor::Buffered(READ_SHARE)));
                return give_way(cx);
            }
            let mut buffer = batch.input.buffer_with_room().limit(share);
            let count = ready!(pin!(self.socket.read_buf(&mut buffer)).poll(cx))?;
            share -= count;
            batch.bytes_read += count;
            self.input_ended = count == 0;
        }
        self.state = State::AtExecutor;
        match self.batch.take().map(|batch| self.inbox.send(ToExecutor::Run(batch))) {
            Some(Ok(())) => Poll::Pending,
            _ => Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into())),
        }
    }

    #[inline]
    fn put_buffers_away(&mut self) {
        if let Some(mut batch) = self.batch.take_if(|batch| batch.is_spent()) {
            if std::mem::take(&mut batch.bytes_read) != 0 {
                self.stats.has_blank_input.store(true, Relaxed);
            }
            pool::give_back(batch);
        }
        let (unread, buffers) =
            self.batch.as_ref().map_or((0, 0), |batch| (batch.input.buffered(), batch.allocated()));
        if unread > self.stats.unread.load(Relaxed) {
            self.stats.note_traffic();
        }
        self.stats.unread.store(unread, Relaxed);
        self.stats.buffers.store(buffers, Relaxed);
    }
}
