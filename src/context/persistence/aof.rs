//! Logging writes to the AOF, and coping with a disk that fails.

use std::io;
use std::path::{Path, PathBuf};

use super::{History, Purpose};
use crate::clock::{Nanos, SECOND};
use crate::config::{Fsync, Settings};
use crate::context::{Context, Targets};
use crate::persist::aof::{Log, Manifest, Part};
use crate::persist::storage::Lane;

/// A larger buffer is not kept for the next round.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Aof {
    /// It stays where it is while the log is open, even if `dir` changes.
    pub(super) folder: PathBuf,
    /// As it is on disk.
    pub(super) manifest: Manifest,
    pub log: Option<Log>,
    /// The log's file, while the manifest cannot list it because no base leads up to it.
    pub(super) unlisted: Option<Part>,
    /// The AOF is on, but the listed files do not hold the data. Only a rewrite mends that.
    pub(super) needs_base: bool,
    /// The highest sequence numbers so far. None is used twice, since a failed step may have listed it.
    pub(super) base_sequence: u64,
    pub(super) increment_sequence: u64,
    /// Where the stream of logged bytes stood when the last log was closed.
    pub(super) position: u64,
    /// The bytes of the listed files before the log's.
    pub(super) earlier_size: u64,
    /// The size after the last load or rewrite.
    pub base_size: u64,
    last_sync: Nanos,
    /// Why the commands in the buffer could not be written.
    write_error: Option<String>,
    /// Why what has been written may be lost.
    pub(super) sync_error: Option<String>,
    pub history: History,
}

impl Aof {
    pub fn error(&self) -> Option<&str> {
        self.write_error.as_deref().or(self.sync_error.as_deref())
    }

    pub fn lacks_base(&self) -> bool {
        self.needs_base
    }

    pub fn size(&self) -> u64 {
        self.earlier_size + self.log.as_ref().map_or(0, Log::len)
    }

    /// How far the stream of logged bytes has been written. With the buffer, that is the end of the stream.
    pub fn written(&self) -> u64 {
        self.log.as_ref().map_or(self.position, Log::written)
    }

    /// How far it would survive a power cut. None while there is no complete AOF.
    pub fn synced(&self) -> Option<u64> {
        self.log.as_ref().filter(|_| !self.needs_base).map(Log::synced)
    }

    pub(super) fn folder_in(settings: &Settings) -> PathBuf {
        Path::new(&settings.dir).join(&settings.appenddirname)
    }
}

impl Context {
    /// Switches the AOF on or off, as `appendonly` now says.
    pub(in crate::context) fn switch_aof(&mut self) {
        let is_on = self.settings.appendonly;
        self.abandon_snapshot(Purpose::AofBase);
        // A failure is logged, and nothing more can be done for a log that is being closed.
        drop(self.sync_aof());
        self.close_log();
        let aof = &mut self.persistence.aof;
        (aof.needs_base, aof.history.is_scheduled, aof.history.failures_in_a_row) = (is_on, false, 0);
        aof.sync_error = None;
        self.persistence.unconfirmed.clear();
        if !self.is_nested() {
            self.rewrite_if_due();
        }
    }

    /// The end of the stream of logged bytes.
    #[inline]
    pub(in crate::context) fn aof_position(&self) -> u64 {
        self.persistence.aof.written() + self.effects.buffered(Targets::AOF).len() as u64
    }

    /// Logs to `log` from here on. The buffer must be empty.
    pub(super) fn open_log(&mut self, log: Log) {
        if let Some(old) = self.persistence.aof.log.replace(log) {
            // Closing a file can wait for the disk.
            self.persistence.storage.submit(Lane::Syncs, Box::new(|| drop(old)));
        }
        self.effects.enable(Targets::AOF, true);
        self.refresh_modes();
    }

    /// Stops logging, and drops what has not been written.
    pub(super) fn close_log(&mut self) {
        self.persistence.aof.position = self.aof_position();
        let aof = &mut self.persistence.aof;
        (aof.log, aof.write_error) = (None, None);
        let unlisted = aof.unlisted.take();
        self.delete_parts(unlisted);
        self.effects.enable(Targets::AOF, false);
        self.refresh_modes();
    }

    /// Writes the buffer, and under `always` syncs it. After an error it is kept, and writes are refused.
    pub(super) fn flush_aof(&mut self) {
        let (durably, aof) = (self.syncs_each_write(), &mut self.persistence.aof);
        let buffer = self.effects.output(Targets::AOF);
        let Some(log) = aof.log.as_mut().filter(|_| !buffer.is_empty()) else { return };
        let error = log.append(buffer, durably).err().map(|error| error.to_string());
        if error.is_none() {
            buffer.clear();
            buffer.shrink_to(KEPT_BYTES);
        }
        if error != aof.write_error {
            match &error {
                Some(error) => tracing::warn!("Refusing writes, because the AOF cannot be written: {error}"),
                None => tracing::warn!("The AOF can be written again"),
            }
            aof.write_error = error;
            self.refresh_modes();
        }
        self.notice_sync_error();
    }

    /// Makes all that has been logged durable.
    pub(super) fn sync_aof(&mut self) -> io::Result<()> {
        self.flush_aof();
        let Some(log) = &self.persistence.aof.log else { return Ok(()) };
        if log.is_syncing() {
            self.persistence.storage.wait(Lane::Syncs);
        }
        let synced = log.sync();
        self.notice_sync_error();
        let error = self.persistence.aof.error().map(|reason| format!("cannot write the AOF: {reason}"));
        error.map_or(synced, |error| Err(io::Error::other(error)))
    }

    fn notice_sync_error(&mut self) {
        let aof = &mut self.persistence.aof;
        if let Some(error) = aof.log.as_ref().and_then(Log::sync_error) {
            tracing::warn!("Refusing writes until a rewrite, because the AOF cannot be synced: {error}");
            (aof.sync_error, aof.needs_base) = (Some(error.into()), true);
            self.abandon_snapshot(Purpose::AofBase);
            self.close_log();
        }
    }

    /// Tries a failed write again, and syncs once a second.
    pub(super) fn tend_aof(&mut self) {
        self.flush_aof();
        self.notice_sync_error();
        let aof = &mut self.persistence.aof;
        let Some(log) = &aof.log else { return };
        // The next tick would be too late.
        let is_due = self.instant + SECOND / self.settings.hz > aof.last_sync + SECOND;
        if is_due
            && self.settings.appendfsync != Fsync::No
            && log.sync_in_background(&*self.persistence.storage)
        {
            aof.last_sync = self.instant;
        }
    }
}
