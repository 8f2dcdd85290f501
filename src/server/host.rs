//! The world outside the engine, as commands reach it.

use std::cell::{Cell, RefCell};
use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use tokio::runtime::LocalRuntime;

use super::cgroup;
use super::config_files;
use super::connection::new_client_id;
use super::listeners::Listeners;
use super::logging;
use super::message::{Inbox, ToExecutor, new_inbox};
use super::remotes::Remotes;
use super::router::ConnectionRouter;
use super::storage::SystemStorage;
use super::timers::{self, Alarm, Timers};
use super::upstream;
use crate::cluster::LinkId;
use crate::config::{self, Address, MemorySupply, SetError, Settings};
use crate::context::ClientId;
use crate::engine::{Engine, Host, Process, Remote, Turn, check_cluster_settings};
use crate::memory;
#[cfg(target_os = "macos")]
use crate::memory::process::resident;
use crate::storage::Storage;

pub struct ServerHost {
    pub router: RefCell<ConnectionRouter>,
    pub listeners: Rc<Listeners>,
    remotes: Rc<Remotes>,
    /// Open for as long as the lock on `nodes.conf` is held.
    lock: Cell<Option<File>>,
    pub inbox: Inbox,
    pub alarm: Rc<Alarm>,
    timers: Timers,
    /// The server is all that this process does.
    pub owns_process: bool,
    pub gather_pauses: Cell<u64>,
    /// The container's memory limit, when it could last be read.
    container: Cell<Option<usize>>,
    /// The executor has left the runtime, so a command may turn it.
    is_outside_runtime: Cell<bool>,
    pub runtime: LocalRuntime,
}

impl ServerHost {
    pub fn new(settings: &Settings, owns_process: bool) -> io::Result<Self> {
        let runtime = timers::runtime()?;
        let (inbox, received) = new_inbox();
        let (timers, alarm) = {
            let _runtime = runtime.enter();
            (Timers::new()?, Alarm::new()?)
        };
        runtime.spawn_local(timers.clone().run());
        let executor = inbox.clone();
        runtime.spawn_local(Rc::clone(&alarm).run(move || drop(executor.send(ToExecutor::Wake))));
        let listeners = Rc::new(Listeners::new(settings, inbox.clone(), timers.clone())?);
        runtime.spawn_local(Rc::clone(&listeners).accept_all());
        let remotes = Rc::new(Remotes::default());
        runtime.spawn_local(Rc::clone(&remotes).close_idle(timers.clone()));
        let router = RefCell::new(ConnectionRouter::new(received));
        Ok(Self {
            router,
            listeners,
            remotes,
            lock: Cell::new(None),
            inbox,
            alarm,
            timers,
            owns_process,
            gather_pauses: Cell::new(0),
            container: Cell::new(None),
            is_outside_runtime: Cell::new(false),
            runtime,
        })
    }

    pub fn outside_runtime(&self, action: impl FnOnce()) {
        self.is_outside_runtime.set(true);
        action();
        self.is_outside_runtime.set(false);
    }
}

/// User time and system time.
fn cpu_times(who: UsageWho) -> [Duration; 2] {
    let Ok(usage) = getrusage(who) else { return Default::default() };
    [usage.user_time(), usage.system_time()].map(|time| Duration::from_micros(time.num_microseconds() as u64))
}

impl Host for ServerHost {
    fn apply_settings(&self, old: &Settings, new: &Settings) -> Result<(), SetError> {
        let _runtime = self.runtime.enter();
        check_cluster_settings(new).map_err(|error| SetError::failed("cluster-enabled", error))?;
        self.listeners.reconfigure(old, new)?;
        if self.owns_process {
            logging::set_level(new.loglevel);
        }
        Ok(())
    }

    fn rewrite_config(&self, settings: &Settings) -> io::Result<()> {
        config_files::rewrite_file(settings)
    }

    fn storage(&self) -> Rc<dyn Storage> {
        Rc::new(SystemStorage::new(self.inbox.clone()))
    }

    fn read_file(&self, path: &Path) -> io::Result<Vec<u8>> {
        config::read_limited(std::fs::File::open(path)?)
    }

    fn replace_file(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        config_files::replace_file(path, |_| contents.to_vec())
    }

    fn process(&self) -> Process {
        let [user_time, system_time] = cpu_times(UsageWho::RUSAGE_SELF);
        #[cfg(target_os = "linux")]
        let [thread_user_time, thread_system_time] = cpu_times(UsageWho::RUSAGE_THREAD);
        #[cfg(not(target_os = "linux"))]
        let [thread_user_time, thread_system_time] = [user_time, system_time];
        Process {
            id: std::process::id(),
            has_supervisor: self.owns_process && std::env::var_os("NOTIFY_SOCKET").is_some(),
            executable: std::env::current_exe().unwrap_or_default(),
            user_time,
            system_time,
            thread_user_time,
            thread_system_time,
        }
    }

    fn memory_supply(&self) -> MemorySupply {
        if let Ok(limit) = cgroup::memory_limit(Path::new("/")) {
            self.container.set(limit);
        }
        MemorySupply {
            ram: memory::process::physical_memory(),
            container: self.container.get(),
            is_shared: !self.owns_process,
        }
    }

    fn resident_memory(&self) -> usize {
        resident()
    }

    fn connect(&self, host: &str, port: u16, timeout: Duration) -> io::Result<Box<dyn Remote>> {
        self.remotes.connect(host, port, self.listeners.tls().bus_client, timeout)
    }

    fn open_link(&self, primary: &Address, settings: &Settings) -> Option<ClientId> {
        let id = new_client_id();
        let timeout = self.timers.sleep(Duration::from_secs(settings.repl_timeout));
        let tls = self.listeners.tls().replica;
        self.runtime.spawn_local(upstream::run(id, primary.clone(), tls, timeout, self.inbox.clone()));
        Some(id)
    }

    fn open_bus_link(&self, link: LinkId, address: &Address) {
        let _runtime = self.runtime.enter();
        self.listeners.acceptor.open_bus_link(link, address.clone());
    }

    fn send_on_bus(&self, link: LinkId, packet: Bytes) {
        self.listeners.acceptor.bus.send(link, packet);
    }

    fn bus_backlog(&self, link: LinkId) -> usize {
        self.listeners.acceptor.bus.backlog(link)
    }

    fn close_bus_link(&self, link: LinkId) {
        self.listeners.acceptor.bus.close(link);
    }

    /// The file itself is replaced at each change, so a lock on it would not last.
    fn lock_beside(&self, path: &Path) -> io::Result<()> {
        let file = File::options().append(true).create(true).open(path.with_added_extension("lock"))?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(io::Error::other("another node is using it")),
            Err(TryLockError::Error(error)) => tracing::warn!("Cannot lock {}: {error}", path.display()),
            Ok(()) => self.lock.set(Some(file)),
        }
        Ok(())
    }

    fn kept_links(&self) -> usize {
        self.remotes.kept_count()
    }

    fn serve_others(&self, engine: &mut Engine) {
        if !self.is_outside_runtime.replace(false) {
            return;
        }
        // The first turn polls the sockets; in the second, their tasks run.
        self.runtime.block_on(async {
            tokio::task::yield_now().await;
            tokio::task::yield_now().await;
        });
        let mut router = self.router.borrow_mut();
        router.take_messages();
        router.run_round(engine, Turn::Long);
        router.deliver(engine);
        self.is_outside_runtime.set(true);
    }

    fn resolve_folder(&self, path: &Path) -> io::Result<PathBuf> {
        config_files::resolve_folder(path)
    }

    fn gather_pauses(&self) -> u64 {
        self.gather_pauses.get()
    }

    fn reset_stats(&self) {
        self.gather_pauses.set(0);
    }
}

/// The process's resident bytes, or zero if the system does not tell.
#[cfg(not(target_os = "macos"))]
fn resident() -> usize {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = statm.split(' ').nth(1).and_then(|pages| pages.parse::<usize>().ok());
    pages.unwrap_or(0) * memory::process::page_size()
}
