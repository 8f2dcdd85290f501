//! The world outside the engine, as commands reach it.

use std::cell::{Cell, RefCell};
use std::io;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio::sync::mpsc;

use super::cgroup;
use super::connection::new_client_id;
use super::listeners::Listeners;
use super::logging;
use super::message::Inbox;
use super::remotes::Remotes;
use super::storage::SystemStorage;
use super::switchboard::Switchboard;
use super::upstream;
use crate::config::{self, Address, MemorySupply, SetError, Settings};
use crate::context::{ClientId, Context, Host, Process, Remote};
use crate::engine::Turn;
use crate::memory;
use crate::persist::storage::Storage;

pub struct ServerHost {
    pub switchboard: RefCell<Switchboard>,
    pub listeners: Rc<Listeners>,
    remotes: Rc<Remotes>,
    pub inbox: Inbox,
    /// The server is all that this process does.
    pub owns_process: bool,
    /// The executor has left the runtime, so a command may turn it.
    is_outside_runtime: Cell<bool>,
    pub runtime: LocalRuntime,
}

impl ServerHost {
    pub fn new(settings: &Settings, owns_process: bool) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build_local(LocalOptions::default())?;
        let (inbox, received) = mpsc::unbounded_channel();
        let listeners = Rc::new(Listeners::new(settings, inbox.clone())?);
        runtime.spawn_local(Rc::clone(&listeners).accept_all());
        let remotes = Rc::new(Remotes::default());
        runtime.spawn_local(Rc::clone(&remotes).close_idle());
        let switchboard = RefCell::new(Switchboard::new(received));
        Ok(Self {
            switchboard,
            listeners,
            remotes,
            inbox,
            owns_process,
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

impl Host for ServerHost {
    fn apply_settings(&self, old: &Settings, new: &Settings) -> Result<(), SetError> {
        let _runtime = self.runtime.enter();
        self.listeners.reconfigure(old, new)?;
        if self.owns_process {
            logging::set_level(new.loglevel);
        }
        Ok(())
    }

    fn rewrite_config(&self, settings: &Settings) -> io::Result<()> {
        config::rewrite_file(settings)
    }

    fn storage(&self) -> Rc<dyn Storage> {
        Rc::new(SystemStorage::new(self.inbox.clone()))
    }

    fn read_file(&self, path: &Path) -> io::Result<Vec<u8>> {
        config::read_limited(std::fs::File::open(path)?)
    }

    fn replace_file(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        config::replace_file(path, |_| contents.to_vec())
    }

    fn process(&self) -> Process {
        let usage = getrusage(UsageWho::RUSAGE_SELF).map(|usage| [usage.user_time(), usage.system_time()]);
        let times =
            usage.map(|times| times.map(|time| Duration::from_micros(time.num_microseconds() as u64)));
        let [user_time, system_time] = times.unwrap_or_default();
        Process {
            id: std::process::id(),
            executable: std::env::current_exe().unwrap_or_default(),
            user_time,
            system_time,
        }
    }

    fn memory_supply(&self) -> MemorySupply {
        MemorySupply {
            ram: memory::process::physical_memory(),
            container: cgroup::memory_limit(Path::new("/")),
        }
    }

    fn resident_memory(&self) -> usize {
        memory::process::resident().unwrap_or(0)
    }

    fn connect(&self, host: &str, port: u16, timeout: Duration) -> io::Result<Box<dyn Remote>> {
        self.remotes.connect(host, port, timeout)
    }

    fn open_link(&self, primary: &Address, settings: &Settings) -> Option<ClientId> {
        let (id, timeout) = (new_client_id(), Duration::from_secs(settings.repl_timeout));
        let tls = self.listeners.tls().replica;
        self.runtime.spawn_local(upstream::run(id, primary.clone(), tls, timeout, self.inbox.clone()));
        Some(id)
    }

    fn kept_links(&self) -> usize {
        self.remotes.kept_count()
    }

    fn serve_others(&self, context: &mut Context) {
        if !self.is_outside_runtime.replace(false) {
            return;
        }
        // The first turn polls the sockets; in the second, their tasks run.
        self.runtime.block_on(async {
            tokio::task::yield_now().await;
            tokio::task::yield_now().await;
        });
        let mut switchboard = self.switchboard.borrow_mut();
        switchboard.take_messages();
        switchboard.run_round(context, Turn::Long);
        switchboard.deliver(context);
        self.is_outside_runtime.set(true);
    }
}
