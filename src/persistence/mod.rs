//! Keeping the data on disk: when snapshots are taken, what is logged, and how both are loaded.

mod aof;
mod dump;
mod file_sink;
mod loader;
mod loading;
mod log;
mod pressure;
mod recorder;
mod replay;
mod rewrite;
mod snapshot;
mod warm;

pub use loader::Contents;
pub use loading::{LoadGoal, LoadProgress, LoadStep};
pub use snapshot::{Preamble, Purpose};
pub use warm::{WarmFile, warm_path};

use std::io;
use std::rc::Rc;

use crate::clock::{MICROSECOND, Nanos, SECOND};
use crate::config::{Fsync, Settings};
use crate::context::Context;
use crate::resp::{CommandError, Outcome};
use crate::storage::Storage;

/// How long after a failed save or rewrite the next is tried.
const RETRY_DELAY: Nanos = 5 * SECOND;

const SAVE_FAILED: &str = "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
    disk. Commands that may modify the data set are disabled, because this instance is configured to report errors \
    during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). Please check the Redis logs for \
    details about the RDB error.";

pub struct Persistence {
    pub storage: Rc<dyn Storage>,
    pub snapshot: Option<snapshot::Snapshot>,
    load: Option<loading::Load>,
    pub dump: dump::Dump,
    pub aof: aof::Aof,
    /// Makes the names of temporary files unique. Servers may share a folder, and in containers a process id too.
    file_tag: String,
    /// Why the server is stopping, if its data could not be loaded.
    pub failure: Option<io::Error>,
}

/// What INFO tells of one kind of background save.
#[derive(Default)]
pub struct History {
    pub is_scheduled: bool,
    pub attempts: u64,
    pub failures_in_a_row: u32,
    pub last_duration: Option<Nanos>,
    last_attempt: Nanos,
}

impl History {
    fn begin(&mut self, now: Nanos) {
        self.is_scheduled = false;
        self.attempts += 1;
        self.last_attempt = now;
    }

    fn end(&mut self, now: Nanos, has_succeeded: bool) {
        self.last_duration = Some(now - self.last_attempt);
        self.last_attempt = now;
        self.failures_in_a_row = if has_succeeded { 0 } else { self.failures_in_a_row.saturating_add(1) };
    }

    fn may_retry(&self, now: Nanos, delay: Nanos) -> bool {
        self.failures_in_a_row == 0 || now >= self.last_attempt + delay
    }
}

impl Persistence {
    pub fn new(cx: &Context, storage: Rc<dyn Storage>, run_id: &str) -> Self {
        Self {
            storage,
            snapshot: None,
            load: None,
            dump: dump::Dump::new(cx),
            aof: aof::Aof::default(),
            file_tag: run_id[..12].into(),
            failure: None,
        }
    }

    #[inline]
    pub fn syncs_each_write(&self, settings: &Settings) -> bool {
        settings.appendfsync == Fsync::Always && self.aof.log.is_some()
    }

    /// Whether the last write to the AOF or the last save has failed.
    #[inline]
    pub fn has_disk_trouble(&self) -> bool {
        self.aof.error().is_some() || self.dump.history.failures_in_a_row > 0
    }

    /// The error for a write, while writes cannot be kept.
    pub fn check_disk(&self, settings: &Settings) -> Outcome {
        if self.is_unavailable() {
            return Ok(());
        }
        if let Some(reason) = self.aof.error() {
            return Err(CommandError::line(format!("MISCONF Errors writing to the AOF file: {reason}")));
        }
        let has_failed = self.dump.history.failures_in_a_row > 0;
        if has_failed && settings.stop_writes_on_bgsave_error && !settings.save.is_empty() {
            return Err(CommandError::line(SAVE_FAILED));
        }
        Ok(())
    }

    /// Whether a snapshot can begin without a pause.
    pub fn may_begin_snapshot(&self, cx: &Context) -> bool {
        self.snapshot.is_none() && !cx.db.is_walking() && self.load.is_none()
    }
}

/// The earliest time by which `keys` may be done, given a directive's delay for each. Zero if there is none.
fn delayed(started: Nanos, keys: u64, delay: i64) -> Nanos {
    let each = match delay {
        0 => return 0,
        1.. => MICROSECOND * delay.unsigned_abs(),
        _ => MICROSECOND / delay.unsigned_abs(),
    };
    started.saturating_add(keys.saturating_mul(each))
}
