//! The listening sockets, and the task that accepts from them.

use std::cell::{Cell, RefCell};
use std::fs::Permissions;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use socket2::{Domain, SockAddr, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpStream, UnixListener};

use super::connection::serve;
use super::message::Inbox;
use crate::config::{SetError, Settings};
use crate::context::Peer;

/// How long accepting rests after an error such as running out of file descriptors.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Listeners {
    tcp: RefCell<Vec<TcpListener>>,
    unix: RefCell<Option<(UnixListener, Arc<str>)>>,
    keepalive_seconds: Cell<u64>,
    /// Wakes the accepting task when the sockets change.
    waker: Cell<Option<Waker>>,
}

impl Listeners {
    pub fn open(&self, settings: &Settings) -> io::Result<()> {
        self.keepalive_seconds.set(settings.tcp_keepalive);
        self.open_tcp(settings)?;
        if !settings.unixsocket.is_empty() {
            let path = Path::new(&settings.dir).join(&settings.unixsocket);
            let listener =
                bind_unix(&path, settings).map_err(|error| cannot_listen(path.display(), &error))?;
            tracing::info!("Listening on {}", path.display());
            self.unix.replace(Some((listener, path.to_string_lossy().into())));
        } else if self.tcp.borrow().is_empty() {
            return Err(io::Error::other("nowhere to listen: set port, bind or unixsocket"));
        }
        Ok(())
    }

    pub fn reconfigure(&self, old: &Settings, new: &Settings) -> Result<(), SetError> {
        if (old.port, &old.bind) != (new.port, &new.bind)
            && let Err(error) = self.open_tcp(new)
        {
            tracing::warn!("{error}");
            self.open_tcp(old).unwrap_or_else(|error| tracing::error!("{error}"));
            return Err(if old.port == new.port {
                SetError::failed("bind", "Failed to bind to specified addresses.")
            } else {
                SetError::failed("port", "Unable to listen on this port. Check server logs.")
            });
        }
        self.keepalive_seconds.set(new.tcp_keepalive);
        Ok(())
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.tcp.borrow().iter().filter_map(|listener| listener.local_addr().ok()).collect()
    }

    pub fn close(&self) {
        self.tcp.take();
        if let Some((_, path)) = self.unix.take()
            && let Err(error) = std::fs::remove_file(&*path)
        {
            tracing::warn!("Cannot remove {path}: {error}");
        }
    }

    fn open_tcp(&self, settings: &Settings) -> io::Result<()> {
        // The old sockets close first, since a new one may overlap them.
        self.tcp.take();
        self.waker.take().into_iter().for_each(Waker::wake);
        for address in settings.bind.iter().filter(|_| settings.port != 0) {
            let (host, is_optional) =
                address.strip_prefix('-').map_or((&**address, false), |host| (host, true));
            match resolve(host, settings.port).and_then(|address| bind_tcp(address, settings)) {
                Ok(listener) => {
                    tracing::info!("Listening on {}", listener.local_addr()?);
                    self.tcp.borrow_mut().push(listener);
                }
                Err(error) if is_optional && error.kind() != io::ErrorKind::AddrInUse => {
                    tracing::debug!("Skipping the optional address {host:?}: {error}");
                }
                Err(error) => {
                    return Err(cannot_listen(
                        format_args!("{}:{}", host.escape_debug(), settings.port),
                        &error,
                    ));
                }
            }
        }
        Ok(())
    }

    pub async fn accept_all(self: Rc<Self>, inbox: Inbox) {
        let mut is_failing = false;
        loop {
            match poll_fn(|cx| self.poll_accept(cx, &inbox)).await {
                Ok(()) => is_failing = false,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!("Cannot accept connections: {error}");
                    }
                    tokio::time::sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
    }

    /// Accepts at most one connection from each socket, so that none can starve the others.
    fn poll_accept(&self, cx: &mut Context, inbox: &Inbox) -> Poll<io::Result<()>> {
        self.waker.set(Some(cx.waker().clone()));
        let mut polled = Poll::Pending;
        for listener in &*self.tcp.borrow() {
            if let Poll::Ready((socket, remote)) = listener.poll_accept(cx)? {
                polled = Poll::Ready(Ok(()));
                // This fails only for a client that has gone again.
                if let Ok(local) = self.prepare(&socket) {
                    let descriptor = socket.as_raw_fd();
                    tokio::spawn(serve(socket, descriptor, Peer::Tcp { remote, local }, inbox.clone()));
                }
            }
        }
        if let Some((listener, path)) = &*self.unix.borrow()
            && let Poll::Ready((socket, _)) = listener.poll_accept(cx)?
        {
            polled = Poll::Ready(Ok(()));
            let descriptor = socket.as_raw_fd();
            tokio::spawn(serve(socket, descriptor, Peer::Unix { path: Arc::clone(path) }, inbox.clone()));
        }
        polled
    }

    /// Sets the socket's options and returns its local address.
    fn prepare(&self, socket: &TcpStream) -> io::Result<SocketAddr> {
        // The longest that Linux accepts.
        const MAX_KEEPALIVE_SECONDS: u64 = 32_767;
        socket.set_nodelay(true)?;
        if let seconds @ 1.. = self.keepalive_seconds.get().min(MAX_KEEPALIVE_SECONDS) {
            let (idle, interval) = (Duration::from_secs(seconds), Duration::from_secs((seconds / 3).max(1)));
            SockRef::from(socket).set_tcp_keepalive(
                &TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3),
            )?;
        }
        socket.local_addr()
    }
}

fn cannot_listen(place: impl std::fmt::Display, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot listen on {place}: {error}"))
}

fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    let ip: IpAddr = match host {
        "*" => Ipv4Addr::UNSPECIFIED.into(),
        "::*" => Ipv6Addr::UNSPECIFIED.into(),
        _ => {
            return (host, port)
                .to_socket_addrs()?
                .min_by_key(SocketAddr::is_ipv6)
                .ok_or(io::ErrorKind::AddrNotAvailable.into());
        }
    };
    Ok(SocketAddr::new(ip, port))
}

fn bind_tcp(address: SocketAddr, settings: &Settings) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    TcpListener::from_std(listen(socket, settings)?.into())
}

fn bind_unix(path: &Path, settings: &Settings) -> io::Result<UnixListener> {
    // A crash leaves its socket behind; one that still answers, or any other file, is not ours to remove.
    let is_socket = path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if settings.unixsocketperm != 0 {
        std::fs::set_permissions(path, Permissions::from_mode(settings.unixsocketperm))?;
    }
    UnixListener::from_std(listen(socket, settings)?.into())
}

fn listen(socket: Socket, settings: &Settings) -> io::Result<Socket> {
    socket.set_nonblocking(true)?;
    socket.listen(settings.tcp_backlog.try_into().unwrap_or(i32::MAX))?;
    Ok(socket)
}
