//! Keeping the data on disk: when snapshots are taken, what is logged, and how both are loaded.

mod aof;
mod commit;
mod dump;
mod gate;
mod loading;
mod replay;
mod rewrite;
mod shutdown;
mod snapshot;

pub use loading::LoadProgress;
pub(super) use replay::may_be_logged;
pub use shutdown::Shutdown;
pub use snapshot::Purpose;

use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::{ClientId, Context};
use crate::clock::{Nanos, SECOND};
use crate::persist::storage::Storage;

/// How long after a failed save or rewrite the next is tried.
const RETRY_DELAY: Nanos = 5 * SECOND;

pub struct Persistence {
    pub storage: Rc<dyn Storage>,
    pub snapshot: Option<snapshot::Snapshot>,
    pub loading: Option<LoadProgress>,
    /// Missing while it is taking a step.
    load: Option<Box<dyn loading::Load>>,
    pub dump: dump::Dump,
    pub aof: aof::Aof,
    /// Commands have to pass `admit_at_gate`.
    pub(super) is_gated: bool,
    /// A snapshot's buffer is full, so the data must not change.
    pub(super) is_throttled: bool,
    /// The replies of this round that promise a durable write.
    unconfirmed: Vec<(ClientId, Range<usize>)>,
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
        (self.is_scheduled, self.attempts, self.last_attempt) = (false, self.attempts + 1, now);
    }

    fn end(&mut self, now: Nanos, has_succeeded: bool) {
        self.last_duration = Some(now - std::mem::replace(&mut self.last_attempt, now));
        self.failures_in_a_row = if has_succeeded { 0 } else { self.failures_in_a_row.saturating_add(1) };
    }

    fn may_retry(&self, now: Nanos, delay: Nanos) -> bool {
        self.failures_in_a_row == 0 || now >= self.last_attempt + delay
    }
}

impl Persistence {
    pub(super) fn new(storage: Rc<dyn Storage>) -> Self {
        Self {
            storage,
            snapshot: None,
            loading: None,
            load: None,
            dump: dump::Dump::default(),
            aof: aof::Aof::default(),
            is_gated: false,
            is_throttled: false,
            unconfirmed: Vec::new(),
            failure: None,
        }
    }

    /// Whether a load is running that leaves no data to serve.
    #[inline]
    pub fn is_unavailable(&self) -> bool {
        self.loading.as_ref().is_some_and(|progress| !progress.is_in_background)
    }
}

impl Context {
    /// Begins to load what the last run has left. If that fails, the server stops with `failure`.
    pub fn load_at_start(&mut self) {
        let outcome = if self.settings.appendonly {
            self.load_aof(|cx, outcome| {
                // No client has sent the commands that were replayed.
                cx.reset_stats();
                cx.stop_on_failure(outcome);
            })
        } else {
            match self.load_dump(Self::stop_on_failure) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                outcome => outcome,
            }
        };
        self.stop_on_failure(outcome);
    }

    fn stop_on_failure(&mut self, outcome: io::Result<()>) {
        if let Err(error) = outcome {
            (self.persistence.failure, self.stopping) = (Some(error), true);
        }
    }

    /// Whether `persistence_slice` has something to do.
    #[inline]
    pub fn persistence_wants_slice(&self) -> bool {
        self.snapshot_wants_slice() || self.load_is_ready()
    }

    pub fn persistence_slice(&mut self) {
        self.snapshot_slice();
        self.load_slice();
    }

    /// Starts whatever has become due.
    pub fn persistence_tick(&mut self) {
        if self.persistence.loading.is_some() || self.stopping {
            return;
        }
        self.rewrite_if_due();
        self.save_if_due();
        self.tend_aof();
    }

    /// Whether a snapshot can begin without a pause.
    pub fn may_begin_snapshot(&self) -> bool {
        self.persistence.snapshot.is_none() && !self.db.is_walking() && self.persistence.loading.is_none()
    }
}
