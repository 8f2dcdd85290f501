//! The task of a replica's link to its primary. It only moves bytes, and reads only when the engine asks.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsRawFd;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::channel::Receiver;
use super::message::{Arrival, Inbox, ToConnection, ToExecutor, new_mailbox};
use super::outgoing::Outgoing;
use super::timers::Sleep;
use crate::clients::{ConnectionStats, Peer};
use crate::config::Address;
use crate::context::ClientId;
use crate::engine::{Batch, Progress};

const MIN_READ: usize = 128 << 10;
/// A buffer that one big command has grown past this is not kept.
const KEPT_BYTES: usize = 1 << 20;

/// Connects to the primary, and serves the link until either side closes it.
pub async fn run(
    id: ClientId,
    address: Address,
    tls: Option<Arc<ClientConfig>>,
    timeout: Sleep,
    inbox: Inbox,
) {
    let outcome = async {
        let (stream, descriptor, peer) = timeout.limit(open(&address, tls)).await?;
        let connection = Arc::new(ConnectionStats { descriptor, ..ConnectionStats::default() });
        let (sender, mailbox) = new_mailbox();
        // If the executor has stopped, the mailbox ends at once.
        drop(inbox.send(ToExecutor::Linked(Box::new(Arrival { id, peer, connection, mailbox: sender }))));
        let mut batch = Box::<Batch>::default();
        batch.client = id;
        batch.progress = Progress::NeedsInput;
        let mut relay =
            Relay { stream, inbox: &inbox, mailbox, batch: Some(batch), outgoing: Outgoing::default() };
        poll_fn(|cx| relay.poll(cx)).await
    };
    let error = outcome.await.err();
    drop(inbox.send(ToExecutor::Unlinked(id, error.map(Box::new))));
}

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

pub async fn open(
    address: &Address,
    tls: Option<Arc<ClientConfig>>,
) -> io::Result<(Box<dyn Stream>, i32, Peer)> {
    let socket = TcpStream::connect((&*address.host, address.port)).await?;
    socket.set_nodelay(true)?;
    let descriptor = socket.as_raw_fd();
    let peer = Peer::Tcp { remote: socket.peer_addr()?, local: socket.local_addr()? };
    let Some(config) = tls else { return Ok((Box::new(socket), descriptor, peer)) };
    // A proxy in front of the primary may route by this name.
    let name = ServerName::try_from(address.host.to_string()).unwrap_or(socket.peer_addr()?.ip().into());
    Ok((Box::new(TlsConnector::from(config).connect(name, socket).await?), descriptor, peer))
}

struct Relay<'a> {
    stream: Box<dyn Stream>,
    inbox: &'a Inbox,
    mailbox: Receiver<ToConnection>,
    /// Missing while the executor has it.
    batch: Option<Box<Batch>>,
    outgoing: Outgoing,
}

impl Relay<'_> {
    fn poll(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while let Poll::Ready(message) = self.mailbox.poll_recv(cx) {
            match message {
                Some(ToConnection::Done(batch)) => self.batch = Some(batch),
                Some(ToConnection::Notice(mut notice)) if notice.close.is_none() => {
                    self.outgoing.send(&mut notice.output, Pin::new(&mut self.stream), cx)?;
                    if let Some(batch) = self.batch.as_mut().filter(|_| notice.resume) {
                        batch.progress = Progress::Ready;
                    }
                }
                _ => return Poll::Ready(Ok(())),
            }
        }
        // What is left goes out when the socket wakes this task.
        _ = self.outgoing.poll_flush(Pin::new(&mut self.stream), cx)?;
        let Some(batch) = &mut self.batch else { return Poll::Pending };
        match batch.progress {
            Progress::Waiting | Progress::HeldUp | Progress::Closed => return Poll::Pending,
            Progress::Ready | Progress::NeedsLongTurn => {}
            Progress::NeedsInput => {
                let buffer = batch.input.buffer();
                if buffer.len() < MIN_READ {
                    buffer.shrink_to(KEPT_BYTES);
                }
                buffer.reserve(MIN_READ);
                batch.bytes_read = ready!(pin!(self.stream.read_buf(buffer)).poll(cx))?;
                if batch.bytes_read == 0 {
                    return Poll::Ready(Ok(()));
                }
            }
        }
        match self.batch.take().map(|batch| self.inbox.send(ToExecutor::Run(batch))) {
            Some(Ok(())) => Poll::Pending,
            _ => Poll::Ready(Ok(())),
        }
    }
}
