//! Drives the one running snapshot, at the pace of its consumer.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use crate::clock::{Nanos, SLICE};
use crate::context::Context;
use crate::persist::recorder::Recorder;
use crate::persist::sink::{Sink, WALK_BACKLOG};
use crate::persist::storage::Lane;

/// Writers wait while a snapshot holds this much, until half of it has gone.
const WRITE_BACKLOG: usize = 8 << 20;
const STEPS_PER_CLOCK_READING: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Dump,
    AofBase,
    FullSync,
}

/// Told how a snapshot has ended, and of how many bytes. An abandoned snapshot tells nobody.
pub type OnEnd = Box<dyn FnOnce(&mut Context, io::Result<u64>)>;

pub struct Snapshot {
    pub purpose: Purpose,
    pub started: Nanos,
    /// How many keys it will hold.
    pub key_count: usize,
    recorder: Rc<RefCell<Recorder>>,
    sink: Box<dyn Sink>,
    /// The bytes of the walk's last step, which a few long strings can make far more than the bounds.
    last_step: usize,
    /// The sink has been given everything.
    is_complete: bool,
    on_end: OnEnd,
}

impl Snapshot {
    pub fn saved_keys(&self) -> usize {
        self.recorder.borrow().saved_keys()
    }

    /// Bytes that are on their way out.
    pub fn backlog(&self) -> usize {
        self.recorder.borrow().buffered() + self.sink.backlog()
    }

    /// The part of the backlog that writers have to answer for.
    fn congestion(&self) -> usize {
        (self.recorder.borrow().buffered() + self.sink.own_backlog()).saturating_sub(self.last_step)
    }

    fn may_walk(&self) -> bool {
        // What piles up behind an unfinished entry can leave only once the walk has finished that.
        let must_go_on =
            || self.sink.own_backlog() < WALK_BACKLOG && self.recorder.borrow().buffered() >= WALK_BACKLOG;
        // Taking turns with the disk bounds the unsynced pages, and spares a CPU quota both loads at once.
        let has_room = self.sink.backlog() < WALK_BACKLOG && !self.sink.is_syncing();
        !self.is_complete && (has_room || must_go_on()) && !self.sink.has_ended()
    }
}

impl Context {
    /// The start of an RDB file of this instant, with further auxiliary fields.
    pub(super) fn new_recorder(&self, aux: &[(&str, &[u8])]) -> Recorder {
        let (created, used) = ((self.db.now() / 1000).to_string(), self.used_memory().to_string());
        let usual: [(&str, &[u8]); _] = [
            ("redis-ver", crate::context::REDIS_VERSION.as_bytes()),
            ("redis-bits", b"64"),
            ("ctime", created.as_bytes()),
            ("used-mem", used.as_bytes()),
        ];
        let libraries = self.scripts.libraries.iter().map(|library| &*library.source);
        let history = self.history_fields();
        let history: Vec<_> = history.iter().map(|(name, value)| (*name, value.as_bytes())).collect();
        Recorder::new(&self.db, &self.settings, &[&usual, &history[..], aux].concat(), libraries)
    }

    /// Begins to send this instant to `sink` as an RDB file. No snapshot or load may be running,
    /// nor a transaction or script, if the effects from here on are to continue the snapshot.
    pub fn begin_snapshot(
        &mut self,
        purpose: Purpose,
        aux: &[(&str, &[u8])],
        sink: Box<dyn Sink>,
        on_end: OnEnd,
    ) {
        let recorder = Rc::new(RefCell::new(self.new_recorder(aux)));
        self.db.begin_snapshot(recorder.clone());
        let (started, key_count) = (self.instant, self.db.key_count());
        self.persistence.snapshot = Some(Snapshot {
            purpose,
            started,
            key_count,
            recorder,
            sink,
            last_step: 0,
            is_complete: false,
            on_end,
        });
        self.refresh_modes();
    }

    /// The running snapshot, if it has this purpose.
    pub fn snapshot_for(&self, purpose: Purpose) -> Option<&Snapshot> {
        self.persistence.snapshot.as_ref().filter(|snapshot| snapshot.purpose == purpose)
    }

    /// Drops the running snapshot and its sink, if it has this purpose.
    pub fn abandon_snapshot(&mut self, purpose: Purpose) {
        if self.snapshot_for(purpose).is_some() {
            self.take_snapshot();
        }
    }

    pub(super) fn take_snapshot(&mut self) -> Option<Snapshot> {
        let snapshot = self.persistence.snapshot.take()?;
        self.db.abandon_snapshot();
        self.set_throttled(false);
        Some(snapshot)
    }

    /// Stops all changes if the snapshot's buffer is full. True while they are stopped.
    pub(in crate::context) fn throttle_if_congested(&mut self) -> bool {
        let is_full =
            self.persistence.snapshot.as_ref().is_some_and(|running| running.congestion() >= WRITE_BACKLOG);
        if is_full && !self.persistence.is_throttled {
            self.set_throttled(true);
        }
        self.persistence.is_throttled
    }

    fn set_throttled(&mut self, is_throttled: bool) {
        if std::mem::replace(&mut self.persistence.is_throttled, is_throttled) && !is_throttled {
            self.resume_postponed();
        }
        self.refresh_modes();
    }

    fn may_unthrottle(&self, snapshot: &Snapshot) -> bool {
        self.persistence.is_throttled && snapshot.congestion() < WRITE_BACKLOG / 2
    }

    #[inline]
    pub(super) fn snapshot_wants_slice(&self) -> bool {
        self.persistence.snapshot.as_ref().map_or(self.db.is_walking(), |snapshot| {
            snapshot.may_walk()
                || snapshot.sink.has_ended()
                || snapshot.recorder.borrow().has_chunk()
                || self.may_unthrottle(snapshot)
        })
    }

    pub(super) fn snapshot_slice(&mut self) {
        // A request that arrives during a slice may wait for two.
        let deadline = self.read_clock() + SLICE / 2;
        while self.snapshot_step() && self.read_clock() < deadline {}
        let Some(snapshot) = &self.persistence.snapshot else { return };
        if snapshot.sink.has_ended() {
            let Some(Snapshot { mut sink, on_end, .. }) = self.take_snapshot() else { return };
            on_end(self, sink.outcome());
            self.refresh_modes();
        } else if self.may_unthrottle(snapshot) {
            self.set_throttled(false);
        } else {
            self.throttle_if_congested();
        }
    }

    /// False if there is nothing to do for now.
    fn snapshot_step(&mut self) -> bool {
        let mut walk = || (0..STEPS_PER_CLOCK_READING).all(|_| self.db.walk());
        let Some(snapshot) = &mut self.persistence.snapshot else { return walk() };
        if snapshot.may_walk() {
            let before = snapshot.recorder.borrow().buffered();
            snapshot.is_complete = !walk();
            snapshot.last_step = snapshot.recorder.borrow().buffered() - before;
            if snapshot.is_complete {
                snapshot.recorder.borrow_mut().finish(&mut *snapshot.sink);
            }
        }
        snapshot.recorder.borrow_mut().send_chunks(&mut *snapshot.sink);
        snapshot.may_walk()
    }

    /// Makes everyone wait until the snapshot, which must be going to a file, has ended.
    pub(super) fn finish_snapshot_now(&mut self, purpose: Purpose) {
        while self.snapshot_for(purpose).is_some() {
            if !self.snapshot_wants_slice() {
                self.persistence.storage.wait(Lane::Snapshots);
                self.persistence.storage.wait(Lane::SnapshotSyncs);
            }
            self.snapshot_slice();
        }
    }
}
