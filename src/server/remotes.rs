//! Blocking connections to other servers, kept for a while so that moving many keys needs only one.

use std::cell::RefCell;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use tokio::sync::Notify;

use super::timers::Timers;
use crate::engine::Remote;

const MAX_IDLE: Duration = Duration::from_secs(10);
const MAX_KEPT: usize = 64;
const MAX_LINE: u64 = 64 * 1024;

trait Stream: Read + Write {}

impl<S: Read + Write> Stream for S {}

struct Connection {
    host: String,
    port: u16,
    stream: BufReader<Box<dyn Stream>>,
    /// The socket under the stream.
    socket: TcpStream,
    uses_tls: bool,
}

impl Connection {
    fn open(host: &str, port: u16, tls: Option<Arc<ClientConfig>>, timeout: Duration) -> io::Result<Self> {
        let mut addresses = (host, port).to_socket_addrs()?;
        let socket = addresses.find_map(|address| TcpStream::connect_timeout(&address, timeout).ok());
        let socket = socket.ok_or(ErrorKind::NotConnected)?;
        socket.set_nodelay(true)?;
        let uses_tls = tls.is_some();
        let stream: Box<dyn Stream> = match tls {
            Some(config) => {
                let name = ServerName::try_from(host.to_owned()).unwrap_or(socket.peer_addr()?.ip().into());
                let session = ClientConnection::new(config, name).map_err(io::Error::other)?;
                Box::new(StreamOwned::new(session, socket.try_clone()?))
            }
            None => Box::new(socket.try_clone()?),
        };
        Ok(Self { host: host.into(), port, stream: BufReader::new(stream), socket, uses_tls })
    }

    /// False if the other end has closed it, or sent something that was not asked for.
    fn is_quiet(&self) -> bool {
        let socket = &self.socket;
        self.stream.buffer().is_empty()
            && socket.set_nonblocking(true).is_ok()
            && socket.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
            && socket.set_nonblocking(false).is_ok()
    }
}

#[derive(Default)]
pub struct Remotes {
    /// Each with the time at which it is to be closed, earliest first.
    kept: RefCell<Vec<(Instant, Connection)>>,
    was_added: Notify,
}

impl Remotes {
    pub fn kept_count(&self) -> usize {
        self.kept.borrow().len()
    }

    pub fn connect(
        self: &Rc<Self>,
        host: &str,
        port: u16,
        tls: Option<Arc<ClientConfig>>,
        timeout: Duration,
    ) -> io::Result<Box<dyn Remote>> {
        let mut kept = self.kept.borrow_mut();
        let index =
            kept.iter().position(|(_, connection)| connection.host == host && connection.port == port);
        let reused = index
            .map(|index| kept.remove(index).1)
            .filter(|connection| connection.uses_tls == tls.is_some() && connection.is_quiet());
        let connection = reused.map_or_else(|| Connection::open(host, port, tls, timeout), Ok)?;
        connection.socket.set_read_timeout(Some(timeout))?;
        connection.socket.set_write_timeout(Some(timeout))?;
        Ok(Box::new(Lent { connection, remotes: Rc::clone(self) }))
    }

    pub async fn close_idle(self: Rc<Self>, timers: Timers) {
        loop {
            let earliest = self.kept.borrow().first().map(|&(time, _)| time);
            match earliest {
                Some(time) => timers.sleep(time.saturating_duration_since(Instant::now())).await,
                None => self.was_added.notified().await,
            }
            self.kept.borrow_mut().retain(|&(time, _)| time > Instant::now());
        }
    }
}

struct Lent {
    connection: Connection,
    remotes: Rc<Remotes>,
}

impl Remote for Lent {
    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let stream = self.connection.stream.get_mut();
        stream.write_all(bytes)?;
        stream.flush()
    }

    fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        self.connection.stream.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)?;
        Ok(line.strip_suffix(b"\r\n").ok_or(ErrorKind::InvalidData)?.to_vec())
    }

    fn keep(self: Box<Self>) {
        let mut kept = self.remotes.kept.borrow_mut();
        if kept.len() == MAX_KEPT {
            kept.remove(0);
        }
        kept.push((Instant::now() + MAX_IDLE, self.connection));
        self.remotes.was_added.notify_one();
    }
}
