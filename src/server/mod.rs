//! The engine on tokio: listeners, one task for each connection, and the executor between them.

mod cgroup;
mod connection;
mod executor;
mod host;
mod links;
mod listeners;
pub mod logging;
mod message;
mod outgoing;
mod pool;
mod storage;
mod switchboard;

use std::io;
use std::net::SocketAddr;
use std::sync::mpsc;
use std::thread::JoinHandle;

use crate::config::Config;
use executor::Executor;
use message::{Inbox, ToExecutor};

/// Room for Lua's C stack and for nested replies.
const EXECUTOR_STACK: usize = 16 << 20;

/// A running server. Dropping it stops the server.
///
/// ```no_run
/// let server = mayfly::Server::start(mayfly::Config::default().set("port", "7379")?)?;
/// println!("listening on {:?}", server.addresses());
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
        let (settings, warnings) = config.into_parts();
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let (report, started) = mpsc::channel();
        let thread = std::thread::Builder::new().name("mayfly".into()).stack_size(EXECUTOR_STACK).spawn(
            move || {
                let executor = Executor::new(settings, owns_process)?;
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

    /// The TCP addresses that the server listened on when it started.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// Saves as on SIGTERM, stops the server, and waits for that. If saving fails it stops all the same,
    /// and returns the error.
    pub fn stop(mut self) -> io::Result<()> {
        self.stop_and_join()
    }

    /// Serves as the process's one job: until SIGTERM, SIGINT or SHUTDOWN.
    pub(crate) fn run_process(config: Config) -> io::Result<()> {
        match Self::launch(config, true) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
            launched => launched?.thread.take().map_or(Ok(()), join),
        }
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

fn join(thread: JoinHandle<io::Result<()>>) -> io::Result<()> {
    thread.join().unwrap_or_else(|_| Err(io::Error::other("the server stopped on an internal error")))
}
