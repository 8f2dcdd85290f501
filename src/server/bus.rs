//! The cluster bus's connections. Each has a task, which frames and parses what arrives, and writes what is queued.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use bytes::{Bytes, BytesMut};
use foldhash::HashMap;
use rustls::{ClientConfig, ServerConfig};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufWriter};
use tokio::net::TcpStream;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::AbortHandle;
use tokio_rustls::TlsAcceptor;

use super::message::{Inbox, ToExecutor};
use super::timers::Sleep;
use super::upstream::{self, Stream};
use crate::cluster::LinkId;
use crate::cluster::packet::{Packet, packet_len};
use crate::config::Address;
use crate::engine::BusEvent;

/// Room for a heartbeat of a cluster of 200 nodes. A buffer grows only as a longer packet's bytes arrive.
const IDLE_READ: usize = 5 << 10;
const LONGEST_READ: usize = 256 << 10;

pub struct BusMessage {
    pub link: LinkId,
    pub event: BusEvent,
    /// While it lives, the link hands over no more packets, so a busy peer cannot fill the executor's inbox.
    _turn: Option<OwnedSemaphorePermit>,
}

/// What a new link gets from the settings.
#[derive(Clone, Copy)]
pub struct LinkTerms {
    /// The most that a published channel and message may take together.
    pub max_message: usize,
}

/// The executor's end of a link. Dropping it closes the connection.
struct Handle {
    queue: UnboundedSender<Bytes>,
    backlog: Arc<AtomicUsize>,
    task: AbortHandle,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub struct Bus {
    links: RefCell<HashMap<LinkId, Handle>>,
    accepted: Cell<u64>,
    inbox: Inbox,
}

impl Bus {
    pub fn new(inbox: Inbox) -> Self {
        Self { links: RefCell::default(), accepted: Cell::new(0), inbox }
    }

    /// `place` is held for as long as the connection is open.
    pub fn accept(
        &self,
        socket: TcpStream,
        tls: Option<Arc<ServerConfig>>,
        handshake_timeout: Sleep,
        terms: LinkTerms,
        place: Arc<()>,
    ) {
        self.accepted.update(|count| count + 1);
        self.spawn(LinkId::Inbound(self.accepted.get()), terms, Some(place), async move {
            let event =
                BusEvent::Accepted { remote: socket.peer_addr()?.ip(), local: socket.local_addr()?.ip() };
            let stream: Box<dyn Stream> = match tls {
                Some(tls) => Box::new(handshake_timeout.limit(TlsAcceptor::from(tls).accept(socket)).await?),
                None => Box::new(socket),
            };
            Ok((stream, event))
        });
    }

    /// The cluster closes a link that takes too long to open.
    pub fn connect(&self, link: LinkId, address: Address, tls: Option<Arc<ClientConfig>>, terms: LinkTerms) {
        self.spawn(link, terms, None, async move {
            let (stream, ..) = upstream::open(&address, tls).await?;
            Ok((stream, BusEvent::Opened))
        });
    }

    fn spawn(
        &self,
        link: LinkId,
        terms: LinkTerms,
        place: Option<Arc<()>>,
        opening: impl Future<Output = io::Result<(Box<dyn Stream>, BusEvent)>> + Send + 'static,
    ) {
        let (queue, outgoing) = mpsc::unbounded_channel();
        let backlog = Arc::new(AtomicUsize::new(0));
        let task = LinkTask { link, inbox: self.inbox.clone(), backlog: Arc::clone(&backlog), terms };
        let task = tokio::spawn(async move {
            if let Err(error) = task.run(opening, outgoing).await {
                tracing::debug!("A link of the cluster bus has failed: {error}");
            }
            task.report(BusEvent::Closed, None);
            drop(place);
        });
        self.links.borrow_mut().insert(link, Handle { queue, backlog, task: task.abort_handle() });
    }

    pub fn send(&self, link: LinkId, bytes: Bytes) {
        if let Some(handle) = self.links.borrow().get(&link) {
            handle.backlog.fetch_add(bytes.len(), Relaxed);
            // If the task has ended, its report is on the way.
            drop(handle.queue.send(bytes));
        }
    }

    /// The bytes that have been sent on a link, and that its socket has yet to take.
    pub fn backlog(&self, link: LinkId) -> usize {
        self.links.borrow().get(&link).map_or(0, |handle| handle.backlog.load(Relaxed))
    }

    pub fn close(&self, link: LinkId) {
        self.links.borrow_mut().remove(&link);
    }
}

struct LinkTask {
    link: LinkId,
    inbox: Inbox,
    backlog: Arc<AtomicUsize>,
    terms: LinkTerms,
}

impl LinkTask {
    fn report(&self, event: BusEvent, turn: Option<OwnedSemaphorePermit>) {
        // If the executor has stopped, this task is about to be dropped.
        drop(self.inbox.send(ToExecutor::Bus(Box::new(BusMessage { link: self.link, event, _turn: turn }))));
    }

    async fn run(
        &self,
        opening: impl Future<Output = io::Result<(Box<dyn Stream>, BusEvent)>>,
        outgoing: UnboundedReceiver<Bytes>,
    ) -> io::Result<()> {
        let (stream, event) = Box::pin(opening).await?;
        self.report(event, None);
        let (input, output) = tokio::io::split(stream);
        let mut reading = pin!(self.read(input));
        let mut writing = pin!(self.write(output, outgoing));
        poll_fn(|cx| match writing.as_mut().poll(cx) {
            Poll::Pending => reading.as_mut().poll(cx),
            ended => ended,
        })
        .await
    }

    async fn read(&self, mut input: impl AsyncRead + Unpin) -> io::Result<()> {
        let turns = Arc::new(Semaphore::new(1));
        let mut buffer = BytesMut::new();
        let mut room = IDLE_READ;
        loop {
            buffer.reserve(room);
            let count = input.read_buf(&mut buffer).await?;
            if count == 0 {
                return Ok(());
            }
            room = (2 * count).clamp(IDLE_READ, LONGEST_READ);
            let mut packets = Vec::new();
            let outcome = self.take_packets(&mut buffer, &mut packets);
            if !packets.is_empty() {
                self.report(BusEvent::Packets(packets), Arc::clone(&turns).acquire_owned().await.ok());
            }
            outcome.inspect_err(|error| tracing::warn!("Closing a link of the cluster bus: {error}"))?;
            if buffer.is_empty() {
                // A buffer that a long packet has grown is not kept.
                buffer = BytesMut::new();
            }
        }
    }

    fn take_packets(&self, buffer: &mut BytesMut, packets: &mut Vec<Packet>) -> io::Result<()> {
        while let Some(prefix) = buffer.first_chunk() {
            let len = packet_len(prefix, self.terms.max_message).map_err(io::Error::other)?;
            if buffer.len() < len {
                break;
            }
            packets.push(Packet::decode(&buffer.split_to(len).freeze()).map_err(io::Error::other)?);
        }
        Ok(())
    }

    async fn write(
        &self,
        mut output: impl AsyncWrite + Unpin,
        mut queue: UnboundedReceiver<Bytes>,
    ) -> io::Result<()> {
        while let Some(first) = queue.recv().await {
            // A burst of published messages goes out in few system calls; a lone heartbeat needs no buffer.
            let mut burst =
                BufWriter::with_capacity(if queue.is_empty() { 0 } else { 64 << 10 }, &mut output);
            let mut next = Some(first);
            while let Some(bytes) = next {
                burst.write_all(&bytes).await?;
                self.backlog.fetch_sub(bytes.len(), Relaxed);
                next = queue.try_recv().ok();
            }
            burst.flush().await?;
        }
        Ok(())
    }
}
