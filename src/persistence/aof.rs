//! Logging writes to the AOF, and coping with a disk that fails.

use std::io;
use std::path::{Path, PathBuf};

use super::log::Log;
use super::{History, Persistence, Purpose};
use crate::aof::{Manifest, Part};
use crate::clock::{Nanos, SECOND};
use crate::config::{Fsync, Settings};
use crate::context::{Context, Targets};
use crate::storage::Worker;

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

impl Persistence {
    /// Starts the AOF afresh, or switches it off, as `appendonly` now says. If it is on, a rewrite is then due.
    pub fn restart_aof(&mut self, cx: &mut Context) {
        self.abandon_snapshot(cx, Purpose::AofBase);
        // A failure is logged, and nothing more can be done for a log that is being closed.
        drop(self.sync_aof(cx));
        self.close_log(cx);
        self.aof.needs_base = cx.settings.appendonly;
        self.aof.history.is_scheduled = false;
        self.aof.history.failures_in_a_row = 0;
        self.aof.sync_error = None;
    }

    /// The end of the stream of logged bytes.
    #[inline]
    pub fn aof_position(&self, cx: &Context) -> u64 {
        self.aof.written() + cx.effects.buffered(Targets::AOF).len() as u64
    }

    /// Logs to `log` from here on. The buffer must be empty.
    pub(super) fn open_log(&mut self, cx: &mut Context, log: Log) {
        if let Some(old) = self.aof.log.replace(log) {
            // Closing a file can wait for the disk.
            self.storage.submit(Worker::Syncs, Box::new(|| drop(old)));
        }
        cx.effects.enable(Targets::AOF, true);
    }

    /// Stops logging, and drops what has not been written.
    pub fn close_log(&mut self, cx: &mut Context) {
        self.aof.position = self.aof_position(cx);
        self.aof.log = None;
        self.aof.write_error = None;
        let unlisted = self.aof.unlisted.take();
        self.delete_parts(unlisted);
        cx.effects.enable(Targets::AOF, false);
    }

    /// Writes the buffer, and under `always` syncs it. After an error it is kept, and writes are refused.
    pub fn flush_aof(&mut self, cx: &mut Context) {
        let durably = self.syncs_each_write(&cx.settings);
        let aof = &mut self.aof;
        let buffer = cx.effects.output(Targets::AOF);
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
        }
        self.notice_sync_error(cx);
    }

    /// Makes all that has been logged durable.
    pub fn sync_aof(&mut self, cx: &mut Context) -> io::Result<()> {
        self.flush_aof(cx);
        let Some(log) = &self.aof.log else { return Ok(()) };
        if log.is_syncing() {
            self.storage.wait(Worker::Syncs);
        }
        let synced = log.sync();
        self.notice_sync_error(cx);
        let error = self.aof.error().map(|reason| format!("cannot write the AOF: {reason}"));
        error.map_or(synced, |error| Err(io::Error::other(error)))
    }

    fn notice_sync_error(&mut self, cx: &mut Context) {
        let aof = &mut self.aof;
        if let Some(error) = aof.log.as_ref().and_then(Log::sync_error) {
            tracing::warn!("Refusing writes until a rewrite, because the AOF cannot be synced: {error}");
            aof.sync_error = Some(error.into());
            aof.needs_base = true;
            self.abandon_snapshot(cx, Purpose::AofBase);
            self.close_log(cx);
        }
    }

    /// Tries a failed write again, and syncs once a second.
    pub fn tend_aof(&mut self, cx: &mut Context) {
        self.flush_aof(cx);
        self.notice_sync_error(cx);
        let aof = &mut self.aof;
        let Some(log) = &aof.log else { return };
        // The next tick would be too late.
        let is_due = cx.instant() + SECOND / cx.settings.hz > aof.last_sync + SECOND;
        if is_due && cx.settings.appendfsync != Fsync::No && log.sync_in_background(&*self.storage) {
            aof.last_sync = cx.instant();
        }
    }
}
