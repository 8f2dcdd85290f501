//! The listening sockets, and the task that accepts from them.

use std::cell::{Cell, RefCell};
use std::fs::Permissions;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{TcpListener, UnixListener};

use super::acceptor::Acceptor;
use super::message::Inbox;
use super::timers::Timers;
use super::tls;
use crate::clients::Peer;
use crate::config::{SetError, Settings};

/// How long accepting rests after an error such as running out of file descriptors.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

/// What a TCP port is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Plain,
    Tls,
    Metrics,
    Bus,
}

impl Role {
    const ALL: [Self; 4] = [Self::Plain, Self::Tls, Self::Metrics, Self::Bus];

    fn directive(self) -> &'static str {
        match self {
            Self::Plain => "port",
            Self::Tls => "tls-port",
            Self::Metrics => "metrics-port",
            Self::Bus => "cluster-port",
        }
    }

    fn port(self, settings: &Settings) -> u16 {
        match self {
            Self::Plain => settings.port,
            Self::Tls => settings.tls_port,
            Self::Metrics => settings.metrics_port,
            Self::Bus => settings.bus_port().filter(|_| settings.has_bus()).unwrap_or(0),
        }
    }
}

pub struct Listeners {
    tcp: RefCell<Vec<(Role, TcpListener)>>,
    unix: RefCell<Option<(UnixListener, Arc<str>)>>,
    pub acceptor: Acceptor,
    /// Wakes the accepting task when the sockets change.
    waker: Cell<Option<Waker>>,
}

impl Listeners {
    pub fn new(settings: &Settings, inbox: Inbox, timers: Timers) -> io::Result<Self> {
        let acceptor = Acceptor::new(settings, inbox, timers)?;
        Ok(Self { tcp: RefCell::default(), unix: RefCell::default(), acceptor, waker: Cell::default() })
    }

    /// Fills in `port` and `cluster-port`, if the system is to pick them.
    pub fn open(&self, settings: &mut Settings) -> io::Result<()> {
        let picks_bus_port = settings.picks_port && settings.has_bus() && settings.bus_port().is_none();
        if picks_bus_port {
            settings.cluster_port = self.open_on_each_address(Role::Bus, settings)?;
        } else {
            self.open_tcp(Role::Bus, settings)?;
        }
        if settings.picks_port && settings.port == 0 {
            settings.port = self.open_on_each_address(Role::Plain, settings)?;
        } else {
            self.open_tcp(Role::Plain, settings)?;
        }
        self.open_tcp(Role::Tls, settings)?;
        self.open_tcp(Role::Metrics, settings)?;
        if !settings.unixsocket.is_empty() {
            let path = Path::new(&settings.dir).join(&settings.unixsocket);
            let listener =
                bind_unix(&path, settings).map_err(|error| cannot_listen(path.display(), &error))?;
            tracing::info!("Listening on {}", path.display());
            self.unix.replace(Some((listener, path.to_string_lossy().into())));
        } else if self.addresses().is_empty() {
            return Err(io::Error::other("nowhere to listen: set port, tls-port, bind or unixsocket"));
        }
        Ok(())
    }

    pub fn reconfigure(&self, old: &Settings, new: &Settings) -> Result<(), SetError> {
        let terms = self.acceptor.terms.borrow().changed(old, new).map_err(|error| {
            tracing::warn!("{error}");
            let directive = if old.tls_port == new.tls_port { "tls-cert-file" } else { "tls-port" };
            SetError::failed(directive, "Unable to update TLS configuration. Check server logs.")
        })?;
        let has_moved = |role: &Role| (role.port(old), &old.bind) != (role.port(new), &new.bind);
        let moved: Vec<Role> = Role::ALL.into_iter().filter(has_moved).collect();
        if let Err(role) = self.reopen(&moved, new) {
            _ = self.reopen(&moved, old);
            return Err(if role.port(old) == role.port(new) {
                SetError::failed("bind", "Failed to bind to specified addresses.")
            } else {
                SetError::failed(role.directive(), "Unable to listen on this port. Check server logs.")
            });
        }
        self.acceptor.terms.replace(terms);
        Ok(())
    }

    /// Where clients can connect.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        let listeners = self.tcp.borrow();
        let for_clients = listeners.iter().filter(|(role, _)| matches!(role, Role::Plain | Role::Tls));
        for_clients.filter_map(|(_, listener)| listener.local_addr().ok()).collect()
    }

    /// The certificates in use.
    pub fn tls(&self) -> tls::Configs {
        self.acceptor.terms.borrow().tls.clone()
    }

    /// Also stops the I/O threads.
    pub fn close(&self) {
        self.tcp.take();
        if let Some((_, path)) = self.unix.take()
            && let Err(error) = std::fs::remove_file(&*path)
        {
            tracing::warn!("Cannot remove {path}: {error}");
        }
        self.acceptor.threads.stop();
    }

    /// Opens all that it can, and names one that it could not.
    fn reopen(&self, roles: &[Role], settings: &Settings) -> Result<(), Role> {
        // The old sockets close first, since a new one may overlap them.
        self.tcp.borrow_mut().retain(|(role, _)| !roles.contains(role));
        self.waker.take().into_iter().for_each(Waker::wake);
        let mut outcome = Ok(());
        for &role in roles {
            if let Err(error) = self.open_tcp(role, settings) {
                tracing::warn!("{error}");
                outcome = Err(role);
            }
        }
        outcome
    }

    fn open_tcp(&self, role: Role, settings: &Settings) -> io::Result<()> {
        if role.port(settings) == 0 { Ok(()) } else { self.open_on_each_address(role, settings).map(drop) }
    }

    /// Returns the port. If that is 0, the system picks one for the first address and the others follow.
    fn open_on_each_address(&self, role: Role, settings: &Settings) -> io::Result<u16> {
        let mut port = role.port(settings);
        for address in &settings.bind {
            let (host, is_optional) =
                address.strip_prefix('-').map_or((&**address, false), |host| (host, true));
            match resolve(host, port).and_then(|address| bind_tcp(address, settings)) {
                Ok(listener) => {
                    let address = listener.local_addr()?;
                    tracing::info!("Listening on {address} ({})", role.directive());
                    port = address.port();
                    self.tcp.borrow_mut().push((role, listener));
                }
                Err(error) if is_optional && error.kind() != io::ErrorKind::AddrInUse => {
                    tracing::debug!("Skipping the optional address {host:?}: {error}");
                }
                Err(error) => {
                    return Err(cannot_listen(format_args!("{}:{port}", host.escape_debug()), &error));
                }
            }
        }
        Ok(port)
    }

    pub async fn accept_all(self: Rc<Self>) {
        let mut is_failing = false;
        loop {
            match poll_fn(|cx| self.poll_accept(cx)).await {
                Ok(()) => is_failing = false,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!("Cannot accept connections: {error}");
                    }
                    self.acceptor.timers.sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
    }

    /// Accepts at most one connection from each socket, so that none can starve the others.
    fn poll_accept(&self, cx: &mut Context) -> Poll<io::Result<()>> {
        self.waker.set(Some(cx.waker().clone()));
        let mut polled = Poll::Pending;
        let mut note = |admitted: io::Result<()>| {
            admitted.unwrap_or_else(|error| tracing::debug!("Dropping a new connection: {error}"));
            polled = Poll::Ready(Ok(()));
        };
        for (role, listener) in &*self.tcp.borrow() {
            if let Poll::Ready((socket, remote)) = listener.poll_accept(cx)? {
                note(match role {
                    Role::Metrics => self.acceptor.admit_http(socket),
                    Role::Bus => self.acceptor.admit_bus_link(socket),
                    Role::Plain | Role::Tls => socket.local_addr().and_then(|local| {
                        self.acceptor.admit_tcp(socket, Peer::Tcp { remote, local }, *role == Role::Tls)
                    }),
                });
            }
        }
        if let Some((listener, path)) = &*self.unix.borrow()
            && let Poll::Ready((socket, _)) = listener.poll_accept(cx)?
        {
            note(self.acceptor.admit_unix(socket, Peer::Unix { path: Arc::clone(path) }));
        }
        polled
    }
}

fn cannot_listen(place: impl std::fmt::Display, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot listen on {place}: {error}"))
}

/// The address that an entry of `bind` stands for.
pub fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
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
    let group = socket_group(&settings.unixsocketgroup)?;
    // A crash leaves its socket behind; one that still answers, or any other file, is not ours to remove.
    let is_socket = path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if let Some(group) = group {
        std::os::unix::fs::chown(path, None, Some(group))?;
    }
    if settings.unixsocketperm != 0 {
        std::fs::set_permissions(path, Permissions::from_mode(settings.unixsocketperm))?;
    }
    UnixListener::from_std(listen(socket, settings)?.into())
}

fn socket_group(name: &str) -> io::Result<Option<u32>> {
    if name.is_empty() {
        return Ok(None);
    }
    match nix::unistd::Group::from_name(name)? {
        Some(group) => Ok(Some(group.gid.as_raw())),
        None => Err(io::Error::other(format!("unixsocketgroup {name:?} is not a group"))),
    }
}

fn listen(socket: Socket, settings: &Settings) -> io::Result<Socket> {
    socket.set_nonblocking(true)?;
    socket.listen(settings.tcp_backlog.try_into().unwrap_or(i32::MAX))?;
    Ok(socket)
}
