//! The engine on tokio: listeners, one task for each connection, and the executor between them.

mod cgroup;
mod connection;
mod executor;
mod host;
mod intake;
mod io_threads;
mod links;
mod listeners;
pub mod logging;
mod message;
mod metrics;
mod outgoing;
mod pidfile;
mod pool;
mod storage;
mod switchboard;
pub mod tls;
mod upstream;

use std::io;
use std::net::SocketAddr;
use std::sync::mpsc;
use std::thread::JoinHandle;

use crate::config::{Config, Settings};
use executor::Executor;
pub use listeners::resolve;
use message::{Inbox, ToExecutor};

/// Room for Lua's C stack and for nested replies.
const EXECUTOR_STACK: usize = 16 << 20;

/// A running server. Dropping it stops the server.
///
/// It leaves the process alone: it logs through `tracing`, handles no signals, reads no `MAYFLY_*` variables,
/// and ignores the directives for the log, `daemonize`, `supervised` and `pidfile`.
///
/// ```
/// use std::io::{Read, Write};
/// use mayfly::{Config, Server};
///
/// // With no save points, nothing is written to disk.
/// let server = Server::start(Config::default().on_free_port().set("save", "")?)?;
///
/// let mut client = std::net::TcpStream::connect(server.addresses()[0])?;
/// client.write_all(b"SET greeting hello\r\nGET greeting\r\nQUIT\r\n")?;
/// let mut replies = String::new();
/// client.read_to_string(&mut replies)?;
/// assert_eq!(replies, "+OK\r\n$5\r\nhello\r\n+OK\r\n");
///
/// server.stop()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Server {
    addresses: Vec<SocketAddr>,
    inbox: Inbox,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Server {
    /// Starts a server on a thread of its own, and returns once it listens and has loaded its data.
    pub fn start(config: Config) -> io::Result<Self> {
        Self::launch(config, false)
    }

    fn launch(config: Config, owns_process: bool) -> io::Result<Self> {
        let settings = log_warnings(config);
        let (report, started) = mpsc::channel();
        let thread = std::thread::Builder::new().name("mayfly".into()).stack_size(EXECUTOR_STACK).spawn(
            move || {
                let mut executor = Executor::new(settings, owns_process)?;
                executor.listen()?;
                let started = (executor.addresses(), executor.inbox());
                // The receiver waits below until this arrives.
                executor.run(Box::new(move || drop(report.send(started))))
            },
        )?;
        match started.recv() {
            Ok((addresses, inbox)) => Ok(Self { addresses, inbox, thread: Some(thread) }),
            Err(_) => Err(join(thread).err().unwrap_or_else(|| {
                io::Error::new(io::ErrorKind::Interrupted, "the server was stopped while loading")
            })),
        }
    }

    /// The TCP addresses on which the server took clients when it started; those for TLS come last.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// Saves as on SIGTERM, stops the server, and waits for that. If saving fails it stops all the same,
    /// and returns the error.
    pub fn stop(mut self) -> io::Result<()> {
        self.stop_and_join()
    }

    /// Serves as the process's one job: until SIGTERM, SIGINT or SHUTDOWN.
    pub(crate) fn run_process(config: Config, on_ready: impl FnOnce()) -> io::Result<()> {
        match Self::launch(config, true) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
            launched => launched.inspect(|_| on_ready())?.thread.take().map_or(Ok(()), join),
        }
    }

    /// Goes through the start as far as possible without listening or touching the data.
    pub(crate) fn check(config: Config) -> io::Result<()> {
        Executor::new(log_warnings(config), false).map(drop)
    }

    fn stop_and_join(&mut self) -> io::Result<()> {
        // If nobody receives this, the server has stopped already.
        drop(self.inbox.send(ToExecutor::Quit));
        self.thread.take().map_or(Ok(()), join)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Err(error) = self.stop_and_join() {
            tracing::error!("{error}");
        }
    }
}

fn log_warnings(config: Config) -> Settings {
    let (settings, warnings) = config.into_parts();
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    settings
}

fn join(thread: JoinHandle<io::Result<()>>) -> io::Result<()> {
    thread.join().unwrap_or_else(|_| Err(io::Error::other("the server stopped on an internal error")))
}
