//! The engine on tokio: listeners, one task for each connection, and the executor between them.

mod acceptor;
mod bus;
mod cgroup;
mod channel;
pub mod config_files;
mod connection;
mod executor;
mod gather;
mod host;
mod io_threads;
mod listeners;
pub mod logging;
mod message;
mod metrics;
mod outgoing;
mod pidfile;
mod pool;
mod remotes;
mod router;
mod secrets;
mod storage;
mod summary;
mod timers;
pub mod tls;
mod upstream;

use std::io;
use std::net::SocketAddr;
use std::sync::mpsc;
use std::thread::JoinHandle;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::config::Settings;
pub use config_files::Config;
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
        let settings = log_warnings(config);
        let (report, started) = mpsc::channel();
        let thread = executor_thread().spawn(move || {
            let mut executor = Executor::new(settings, false)?;
            executor.listen()?;
            let started = (executor.addresses(), executor.inbox());
            // The receiver waits below until this arrives.
            executor.run(Box::new(move || drop(report.send(started))))
        })?;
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
    pub(crate) fn run_process(config: Config, on_ready: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let serve = move || {
            let mut executor = Executor::new(log_warnings(config), true)?;
            executor.listen()?;
            executor.run(Box::new(on_ready))
        };
        // System calls are cheaper in a process with one thread, so the main one serves if it has the stack.
        if has_executor_stack() { serve() } else { join(executor_thread().spawn(serve)?) }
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

fn executor_thread() -> std::thread::Builder {
    std::thread::Builder::new().name("mayfly".into()).stack_size(EXECUTOR_STACK)
}

/// Lets the main thread's stack grow as large as an executor needs, which only Linux allows once running.
fn has_executor_stack() -> bool {
    cfg!(target_os = "linux")
        && getrlimit(Resource::RLIMIT_STACK)
            .and_then(|(soft, hard)| setrlimit(Resource::RLIMIT_STACK, soft.max(EXECUTOR_STACK as u64), hard))
            .is_ok()
}

fn log_warnings(config: Config) -> Settings {
    let (settings, warnings) = config.into_parts();
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    settings
}

fn join(thread: JoinHandle<io::Result<()>>) -> io::Result<()> {
    thread.join().unwrap_or_else(|_| Err(io::Error::other("the server stopped on an internal error")))
}
