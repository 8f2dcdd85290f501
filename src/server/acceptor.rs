//! Turns an accepted socket into a task: on which thread, with which options, and how many at once.

use std::cell::RefCell;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsAcceptor;

use super::bus::{Bus, LinkTerms};
use super::connection::serve;
use super::io_threads::IoThreads;
use super::message::Inbox;
use super::timers::Timers;
use super::{metrics, tls};
use crate::clients::Peer;
use crate::cluster::LinkId;
use crate::config::{Address, CertificateUser, Settings};

/// The longest that Linux accepts.
const MAX_KEEPALIVE_SECONDS: u64 = 32_767;

/// Room for two links from each node of a cluster of 2,000, one of them on its way out.
const MAX_INBOUND_BUS_LINKS: usize = 4000;

/// What new connections get. Those that are open keep what they had.
pub struct Terms {
    keepalive_seconds: u64,
    pub tls: tls::Configs,
    user_field: CertificateUser,
    handshake_timeout: Duration,
    max_handshakes: usize,
    max_bus_message: usize,
}

impl Terms {
    pub fn new(settings: &Settings) -> io::Result<Self> {
        Ok(Self::with_tls(settings, tls::Configs::load(settings)?))
    }

    fn with_tls(settings: &Settings, tls: tls::Configs) -> Self {
        Self {
            keepalive_seconds: settings.tcp_keepalive.min(MAX_KEEPALIVE_SECONDS),
            tls,
            user_field: settings.tls_auth_clients_user,
            handshake_timeout: Duration::from_secs(settings.tls_handshake_timeout),
            max_handshakes: settings.maxclients,
            // What a client can publish here, it could publish on another node.
            max_bus_message: settings.client_query_buffer_limit,
        }
    }

    fn for_bus(&self) -> LinkTerms {
        LinkTerms { max_message: self.max_bus_message }
    }

    /// Reads the certificates again only if a `tls-*` directive was set.
    pub fn changed(&self, old: &Settings, new: &Settings) -> io::Result<Self> {
        if old.tls_revision == new.tls_revision {
            Ok(Self::with_tls(new, self.tls.clone()))
        } else {
            Self::new(new)
        }
    }
}

/// Counts the tasks that hold a place.
#[derive(Default)]
struct Places(Arc<()>);

impl Places {
    fn take(&self, limit: usize, what: &str) -> io::Result<Arc<()>> {
        if Arc::strong_count(&self.0) > limit {
            return Err(io::Error::other(format!("{limit} {what} are under way")));
        }
        Ok(Arc::clone(&self.0))
    }
}

pub struct Acceptor {
    pub terms: RefCell<Terms>,
    pub threads: IoThreads,
    pub bus: Bus,
    pub timers: Timers,
    inbox: Inbox,
    handshakes: Places,
    scrapes: Places,
    bus_links: Places,
}

impl Acceptor {
    pub fn new(settings: &Settings, inbox: Inbox, timers: Timers) -> io::Result<Self> {
        Ok(Self {
            terms: Terms::new(settings)?.into(),
            threads: IoThreads::start(settings.io_threads)?,
            bus: Bus::new(inbox.clone()),
            timers,
            inbox,
            handshakes: Places::default(),
            scrapes: Places::default(),
            bus_links: Places::default(),
        })
    }

    pub fn admit_unix(&self, socket: UnixStream, peer: Peer) -> io::Result<()> {
        let thread = self.threads.enter_next();
        let socket = if thread.is_some() { UnixStream::from_std(socket.into_std()?)? } else { socket };
        let descriptor = socket.as_raw_fd();
        tokio::spawn(serve(socket, descriptor, peer, Vec::new(), self.inbox.clone()));
        Ok(())
    }

    pub fn admit_tcp(&self, socket: TcpStream, peer: Peer, is_tls: bool) -> io::Result<()> {
        let terms = self.terms.borrow();
        set_options(&socket, terms.keepalive_seconds)?;
        let thread = self.threads.enter_next();
        let socket = if thread.is_some() { TcpStream::from_std(socket.into_std()?)? } else { socket };
        let descriptor = socket.as_raw_fd();
        let inbox = self.inbox.clone();
        if !is_tls {
            tokio::spawn(serve(socket, descriptor, peer, Vec::new(), inbox));
            return Ok(());
        }
        // The engine does not know of a client until its handshake is over, so these have a limit of their own.
        let place = self.handshakes.take(terms.max_handshakes, "TLS handshakes")?;
        let acceptor = TlsAcceptor::from(terms.tls.server.clone().ok_or(io::ErrorKind::Unsupported)?);
        let user_field = terms.user_field;
        let handshake = Box::pin(self.timers.sleep(terms.handshake_timeout).limit(acceptor.accept(socket)));
        tokio::spawn(async move {
            let outcome = handshake.await;
            drop(place);
            match outcome {
                Ok(stream) => {
                    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
                    let names = certificate.map(|certificate| tls::user_names(certificate, user_field));
                    serve(stream, descriptor, peer, names.unwrap_or_default(), inbox).await;
                }
                Err(error) => {
                    tracing::debug!("The TLS handshake with {} failed: {error}", peer.addresses().0)
                }
            }
        });
        Ok(())
    }

    pub fn admit_bus_link(&self, socket: TcpStream) -> io::Result<()> {
        let terms = self.terms.borrow();
        set_options(&socket, terms.keepalive_seconds)?;
        let place = self.bus_links.take(MAX_INBOUND_BUS_LINKS, "links of the cluster bus")?;
        let handshake_timeout = self.timers.sleep(terms.handshake_timeout);
        self.bus.accept(socket, terms.tls.bus_server.clone(), handshake_timeout, terms.for_bus(), place);
        Ok(())
    }

    pub fn open_bus_link(&self, link: LinkId, address: Address) {
        let terms = self.terms.borrow();
        self.bus.connect(link, address, terms.tls.bus_client.clone(), terms.for_bus());
    }

    pub fn admit_http(&self, socket: TcpStream) -> io::Result<()> {
        let place = self.scrapes.take(metrics::MAX_CONNECTIONS, "HTTP requests")?;
        let inbox = self.inbox.clone();
        let timers = self.timers.clone();
        tokio::spawn(async move {
            metrics::serve(socket, inbox, timers).await;
            drop(place);
        });
        Ok(())
    }
}

fn set_options(socket: &TcpStream, keepalive_seconds: u64) -> io::Result<()> {
    socket.set_nodelay(true)?;
    if keepalive_seconds == 0 {
        return Ok(());
    }
    let [idle, interval] = [keepalive_seconds, (keepalive_seconds / 3).max(1)].map(Duration::from_secs);
    SockRef::from(socket)
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3))
}
