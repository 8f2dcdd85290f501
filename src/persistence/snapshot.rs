//! Drives the one running snapshot, at the pace of its consumer.

use std::cell::RefCell;
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::Persistence;
use super::file_sink::FileSink;
use super::pressure::{Level, Pressure};
use super::recorder::Recorder;
use crate::aof::Part;
use crate::clock::{Nanos, SECOND};
use crate::context::{ClientId, Context, REDIS_VERSION};
use crate::memory;
use crate::rdb::Version;
use crate::rdb::sink::{Sink, WALK_BACKLOG};
use crate::storage::Worker;

/// A sink has stalled if it has been full for this long without taking `LEAST_PROGRESS` bytes.
const STALL_TIME: Nanos = SECOND;
const LEAST_PROGRESS: usize = 1 << 20;
const WALKS_PER_STEP: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Dump,
    AofBase,
    FullSync,
}

/// A purpose, with what is needed when the snapshot ends.
pub(super) enum Goal {
    Dump {
        /// How many of the keyspace's changes it holds.
        changes: u64,
    },
    AofBase(Part),
    FullSync,
}

impl Goal {
    fn purpose(&self) -> Purpose {
        match self {
            Self::Dump { .. } => Purpose::Dump,
            Self::AofBase(_) => Purpose::AofBase,
            Self::FullSync => Purpose::FullSync,
        }
    }
}

/// What an RDB file of this instant holds besides the keys.
pub struct Preamble {
    pub version: Version,
    /// Auxiliary fields, beyond those that every file has.
    pub aux: Vec<(&'static str, String)>,
    /// The source of each function library.
    pub libraries: Vec<Vec<u8>>,
}

pub struct Snapshot {
    goal: Goal,
    pub started: Nanos,
    /// How many keys it will hold.
    pub key_count: usize,
    recorder: Rc<RefCell<Recorder>>,
    sink: Box<dyn Sink>,
    pressure: Pressure,
    /// When the sink last kept up, and how much it has taken since.
    progress: (Nanos, usize),
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Walking,
    /// The recorder has every key.
    Walked,
    /// The sink has been given everything.
    Complete,
}

impl Snapshot {
    pub fn saved_keys(&self) -> usize {
        self.recorder.borrow().saved_keys()
    }

    /// All the memory that it holds.
    pub fn memory(&self, cx: &Context) -> usize {
        self.kept(cx) + self.sink.backlog()
    }

    /// The memory that waits for the sink to have room. Only writes make it grow.
    #[inline]
    pub fn kept(&self, cx: &Context) -> usize {
        cx.db.kept_for_snapshot() + self.recorder.borrow().allocated()
    }

    /// Whether it is another server that holds the snapshot up, by taking next to nothing.
    pub fn is_stalled_by_peer(&self, now: Nanos) -> bool {
        let waits_for_peer = self.sink.backlog().saturating_sub(self.sink.own_backlog()) >= WALK_BACKLOG / 2;
        waits_for_peer && now - self.progress.0 >= STALL_TIME
    }

    #[inline(never)]
    fn has_work(&self, cx: &Context) -> bool {
        self.may_go_on()
            || self.sink.has_ended()
            || self.pressure.level_at(cx, self.kept(cx)) != self.pressure.level
    }

    fn may_go_on(&self) -> bool {
        // Taking turns with the disk bounds the unsynced pages, and spares a CPU quota both loads at once.
        let rests = self.sink.is_syncing() && self.pressure.level == Level::Low;
        self.stage != Stage::Complete
            && self.sink.backlog() < WALK_BACKLOG
            && !rests
            && !self.sink.has_ended()
    }

    fn measure(&mut self, cx: &mut Context) {
        cx.db.settle_snapshot();
        self.pressure.measure(cx, self.kept(cx));
    }

    fn note_progress(&mut self, now: Nanos, sent: usize) {
        self.progress.1 += sent;
        if self.progress.1 >= LEAST_PROGRESS {
            self.progress = (now, 0);
        }
    }
}

/// The start of an RDB file of this instant.
pub(super) fn new_recorder(cx: &Context, preamble: &Preamble, purpose: Purpose) -> Recorder {
    let created = (cx.db.now() / 1000).to_string();
    let used = memory::used().to_string();
    let mut aux: Vec<(&str, &[u8])> = vec![
        ("redis-ver", REDIS_VERSION.as_bytes()),
        ("redis-bits", b"64"),
        ("ctime", created.as_bytes()),
        ("used-mem", used.as_bytes()),
    ];
    aux.extend(preamble.aux.iter().map(|(name, value)| (*name, value.as_bytes())));
    match purpose {
        Purpose::Dump => aux.push(("aof-base", b"0")),
        Purpose::AofBase => aux.push(("aof-base", b"1")),
        Purpose::FullSync => {}
    }
    Recorder::new(&cx.db, preamble.version, &aux, preamble.libraries.iter().map(Vec::as_slice))
}

impl Persistence {
    /// Begins to send this instant to `sink` as an RDB file. No snapshot or load may be running,
    /// nor a transaction or script, if the effects from here on are to continue the snapshot.
    pub(super) fn begin_snapshot(
        &mut self,
        cx: &mut Context,
        preamble: &Preamble,
        goal: Goal,
        sink: Box<dyn Sink>,
    ) {
        let recorder = Rc::new(RefCell::new(new_recorder(cx, preamble, goal.purpose())));
        cx.db.begin_snapshot(recorder.clone(), preamble.version);
        // Writers wait for another server only to keep within `maxmemory`.
        let pressure = Pressure::new(cx, goal.purpose() != Purpose::FullSync);
        self.snapshot = Some(Snapshot {
            goal,
            started: cx.instant(),
            key_count: cx.db.key_count(),
            recorder,
            sink,
            pressure,
            progress: (cx.instant(), 0),
            stage: Stage::Walking,
        });
    }

    /// Begins a snapshot for replicas.
    pub fn begin_full_sync(&mut self, cx: &mut Context, preamble: &Preamble, sink: Box<dyn Sink>) {
        self.begin_snapshot(cx, preamble, Goal::FullSync, sink);
    }

    /// A file for a full sync that has to go through the disk, and a sink that writes it.
    pub fn full_sync_file(&self, cx: &Context) -> (PathBuf, Box<dyn Sink>) {
        let path = Path::new(&cx.settings.dir).join(format!("temp-sync-{}.rdb", self.file_tag));
        let sink = FileSink::new(
            Rc::clone(&self.storage),
            &cx.settings,
            path.with_extension("part"),
            path.clone(),
            true,
        );
        (path, Box::new(sink))
    }

    /// The running snapshot, if it has this purpose.
    pub fn snapshot_for(&self, purpose: Purpose) -> Option<&Snapshot> {
        self.snapshot.as_ref().filter(|snapshot| snapshot.goal.purpose() == purpose)
    }

    /// Drops the running snapshot and its sink, if it has this purpose.
    pub fn abandon_snapshot(&mut self, cx: &mut Context, purpose: Purpose) {
        if self.snapshot_for(purpose).is_some() {
            self.take_snapshot(cx);
        }
    }

    /// Ends the running snapshot, whatever its purpose.
    pub fn take_snapshot(&mut self, cx: &mut Context) -> Option<Snapshot> {
        let snapshot = self.snapshot.take()?;
        cx.db.abandon_snapshot();
        Some(snapshot)
    }

    /// Whether the memory that the snapshot keeps has reached its bound, so that the data must not change.
    #[inline]
    pub fn is_throttled(&self) -> bool {
        self.snapshot.as_ref().is_some_and(|running| running.pressure.level == Level::Full)
    }

    /// Whether that memory is near its bound, so that heavy writers wait.
    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.snapshot.as_ref().is_some_and(|running| running.pressure.level >= Level::Crowded)
    }

    /// Whether a client may write now. It may change what `is_throttled` and `is_crowded` say.
    pub fn admits_write(&mut self, cx: &mut Context, client: ClientId) -> bool {
        let Some(snapshot) = &mut self.snapshot else { return true };
        snapshot.measure(cx);
        snapshot.pressure.admits(cx, snapshot.kept(cx), client)
    }

    /// Whether `snapshot_step` or `review_snapshot` has something to do.
    #[inline(always)]
    pub fn has_snapshot_work(&self, cx: &Context) -> bool {
        self.snapshot.as_ref().map_or(cx.db.is_walking(), |snapshot| snapshot.has_work(cx))
    }

    /// When `rdb-key-save-delay` lets the snapshot go on.
    pub fn snapshot_resumes_at(&self, cx: &Context) -> Nanos {
        self.snapshot.as_ref().map_or(0, |snapshot| {
            super::delayed(snapshot.started, snapshot.saved_keys() as u64, cx.settings.rdb_key_save_delay)
        })
    }

    /// Saves a few keys. False if there is nothing more to do for now.
    pub fn snapshot_step(&mut self, cx: &mut Context) -> bool {
        let Some(snapshot) = &mut self.snapshot else { return (0..WALKS_PER_STEP).all(|_| cx.db.walk()) };
        // What the walk adds is not the last writer's doing.
        snapshot.measure(cx);
        if !snapshot.may_go_on() {
            return false;
        }
        for _ in 0..WALKS_PER_STEP {
            if snapshot.stage == Stage::Walking && !snapshot.recorder.borrow().has_chunk() && !cx.db.walk() {
                snapshot.stage = Stage::Walked;
            }
        }
        let sent = snapshot.recorder.borrow_mut().send_chunks(&mut *snapshot.sink);
        snapshot.note_progress(cx.instant(), sent);
        if snapshot.stage == Stage::Walked && !snapshot.recorder.borrow().has_chunk() {
            snapshot.recorder.borrow_mut().finish(&mut *snapshot.sink);
            snapshot.stage = Stage::Complete;
        }
        snapshot.may_go_on()
    }

    /// Follows some steps: ends the snapshot if its sink has, or else stops or frees writers.
    /// When a full sync's snapshot ends, this gives its length.
    pub fn review_snapshot(&mut self, cx: &mut Context) -> Option<io::Result<u64>> {
        let snapshot = self.snapshot.as_mut()?;
        if !snapshot.sink.has_ended() {
            snapshot.measure(cx);
            if snapshot.sink.backlog() < WALK_BACKLOG / 2 {
                snapshot.progress = (cx.instant(), 0);
            }
            return None;
        }
        let Snapshot { mut sink, goal, .. } = self.take_snapshot(cx)?;
        match goal {
            Goal::Dump { changes } => self.end_background_save(cx, changes, sink.outcome()),
            Goal::AofBase(base) => self.end_rewrite(cx, base, sink.outcome()),
            Goal::FullSync => return Some(sink.outcome()),
        }
        None
    }

    /// Makes everyone wait until the snapshot, which must be going to a file, has ended.
    pub(super) fn finish_snapshot_now(&mut self, cx: &mut Context, purpose: Purpose) {
        while self.snapshot_for(purpose).is_some() {
            if !self.has_snapshot_work(cx) {
                self.storage.wait(Worker::Snapshots);
                self.storage.wait(Worker::SnapshotSyncs);
            }
            self.snapshot_step(cx);
            self.review_snapshot(cx);
        }
    }
}
