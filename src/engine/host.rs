//! The few things for which a command needs the world outside the engine.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

use super::Engine;
use crate::cluster::LinkId;
use crate::config::{Address, MemorySupply, SetError, Settings};
use crate::context::ClientId;
use crate::storage::Storage;

#[derive(Default)]
pub struct Process {
    pub id: u32,
    pub executable: PathBuf,
    /// systemd waits to be told of its state.
    pub has_supervisor: bool,
    pub user_time: Duration,
    pub system_time: Duration,
    /// The part of those that the executor's thread has used, where the system tells.
    pub thread_user_time: Duration,
    pub thread_system_time: Duration,
}

/// A connection to another server. Each call blocks, for up to the timeout that it was opened with.
pub trait Remote {
    fn send(&mut self, bytes: &[u8]) -> std::io::Result<()>;

    /// A line, without its end.
    fn read_line(&mut self) -> std::io::Result<Vec<u8>>;

    /// Offers it for reuse, once every reply has been read. Dropping it closes it.
    fn keep(self: Box<Self>);
}

pub trait Host {
    /// Makes new settings take effect on listeners and the log. After an error the old ones still hold.
    fn apply_settings(&self, old: &Settings, new: &Settings) -> Result<(), SetError>;

    fn rewrite_config(&self, settings: &Settings) -> std::io::Result<()>;

    /// Asked once, at the start.
    fn storage(&self) -> Rc<dyn Storage>;

    /// Reads a small file whole.
    fn read_file(&self, _path: &Path) -> std::io::Result<Vec<u8>> {
        Err(std::io::ErrorKind::Unsupported.into())
    }

    /// Writes a small file in one step, so that a crash leaves the old one or the new one.
    fn replace_file(&self, _path: &Path, _contents: &[u8]) -> std::io::Result<()> {
        Err(std::io::ErrorKind::Unsupported.into())
    }

    /// Makes sure that no other server uses this file for as long as this one runs.
    fn lock_beside(&self, _path: &Path) -> std::io::Result<()> {
        Ok(())
    }

    /// The absolute path of a folder that exists.
    fn resolve_folder(&self, path: &Path) -> std::io::Result<PathBuf> {
        Ok(path.into())
    }

    fn process(&self) -> Process;

    fn memory_supply(&self) -> MemorySupply;

    /// The process's resident bytes.
    fn resident_memory(&self) -> usize;

    /// Opens a connection to another server, or reuses one.
    fn connect(&self, _host: &str, _port: u16, _timeout: Duration) -> std::io::Result<Box<dyn Remote>> {
        Err(std::io::ErrorKind::Unsupported.into())
    }

    /// Begins to connect to a primary, as a client with the id returned. `Engine::link_opened` follows on success.
    fn open_link(&self, _primary: &Address, _settings: &Settings) -> Option<ClientId> {
        None
    }

    /// Begins to connect to another node's bus. `BusEvent::Opened` or `Closed` follows.
    fn open_bus_link(&self, _link: LinkId, _address: &Address) {}

    fn send_on_bus(&self, _link: LinkId, _packet: Bytes) {}

    /// How many of the bytes sent on a link have yet to reach its socket.
    fn bus_backlog(&self, _link: LinkId) -> usize {
        0
    }

    fn close_bus_link(&self, _link: LinkId) {}

    /// How many connections are being kept for reuse.
    fn kept_links(&self) -> usize {
        0
    }

    /// How often the executor has paused to gather requests.
    fn gather_pauses(&self) -> u64 {
        0
    }

    /// CONFIG RESETSTAT.
    fn reset_stats(&self) {}

    /// Lets other clients be answered in the middle of a command flagged `MAY_RUN_LONG`.
    fn serve_others(&self, engine: &mut Engine);
}
