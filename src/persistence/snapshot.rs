//! Drives the one running snapshot, at the pace of its consumer.

use std::cell::RefCell;
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::Persistence;
use super::file_sink::FileSink;
use super::recorder::Recorder;
use crate::aof::Part;
use crate::clock::Nanos;
use crate::context::{Context, REDIS_VERSION};
use crate::memory;
use crate::rdb::Version;
use crate::rdb::sink::{Sink, WALK_BACKLOG};
use crate::storage::Worker;

/// Writers wait while a snapshot holds this much, until half of it has gone.
const WRITE_BACKLOG: usize = 8 << 20;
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
    /// The bytes of the walk's last step, which a few long strings can make far more than the bounds.
    last_step: usize,
    /// The sink has been given everything.
    is_complete: bool,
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
        cx.db.begin_snapshot(recorder.clone());
        self.snapshot = Some(Snapshot {
            goal,
            started: cx.instant(),
            key_count: cx.db.key_count(),
            recorder,
            sink,
            last_step: 0,
            is_complete: false,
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
        self.is_throttled = false;
        Some(snapshot)
    }

    /// Stops all changes if the snapshot's buffer is full. True while they are stopped.
    pub fn throttle_if_congested(&mut self) -> bool {
        self.is_throttled |=
            self.snapshot.as_ref().is_some_and(|running| running.congestion() >= WRITE_BACKLOG);
        self.is_throttled
    }

    fn may_unthrottle(&self, snapshot: &Snapshot) -> bool {
        self.is_throttled && snapshot.congestion() < WRITE_BACKLOG / 2
    }

    /// Whether `snapshot_step` or `review_snapshot` has something to do.
    #[inline]
    pub fn has_snapshot_work(&self, cx: &Context) -> bool {
        self.snapshot.as_ref().map_or(cx.db.is_walking(), |snapshot| {
            snapshot.may_walk()
                || snapshot.sink.has_ended()
                || snapshot.recorder.borrow().has_chunk()
                || self.may_unthrottle(snapshot)
        })
    }

    /// Saves a few keys. False if there is nothing more to do for now.
    pub fn snapshot_step(&mut self, cx: &mut Context) -> bool {
        let mut walk = || (0..WALKS_PER_STEP).all(|_| cx.db.walk());
        let Some(snapshot) = &mut self.snapshot else { return walk() };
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

    /// Follows some steps: ends the snapshot if its sink has, or else stops or frees writers.
    /// When a full sync's snapshot ends, this gives its length.
    pub fn review_snapshot(&mut self, cx: &mut Context) -> Option<io::Result<u64>> {
        let snapshot = self.snapshot.as_ref()?;
        if !snapshot.sink.has_ended() {
            if self.may_unthrottle(snapshot) {
                self.is_throttled = false;
            } else {
                self.throttle_if_congested();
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
