//! The dump file: saving it at once, in the background, and at `save` points.

use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::file_sink::FileSink;
use super::recorder::Recorder;
use super::snapshot::{Goal, new_recorder};
use super::{History, Persistence, Preamble, Purpose, RETRY_DELAY};
use crate::clock::{Nanos, SECOND};
use crate::config::Settings;
use crate::context::Context;
use crate::keyspace::Saver;
use crate::rdb::sink::{Sink, WALK_BACKLOG};
use crate::storage::Worker;
use crate::value::rdb::STEP_BYTES;

#[derive(Default)]
pub struct Dump {
    pub history: History,
    /// Unix seconds of the last save, or of the start.
    pub last_save: i64,
    last_save_instant: Nanos,
    /// How many of the keyspace's changes the file holds.
    pub(super) saved_changes: u64,
    /// What the last load of an RDB file has kept, and dropped as dead.
    pub keys_loaded: u64,
    pub keys_expired: u64,
}

impl Dump {
    pub(super) fn new(cx: &Context) -> Self {
        Self { last_save: cx.db.now() / 1000, ..Self::default() }
    }
}

pub(super) fn dump_path(settings: &Settings) -> PathBuf {
    Path::new(&settings.dir).join(&settings.dbfilename)
}

impl Persistence {
    pub fn unsaved_changes(&self, cx: &Context) -> u64 {
        cx.db.dirty() - self.dump.saved_changes
    }

    fn dump_sink(&self, cx: &Context) -> FileSink {
        let temporary = Path::new(&cx.settings.dir).join(format!("temp-{}.rdb", self.file_tag));
        let storage = Rc::clone(&self.storage);
        FileSink::new(
            storage,
            &cx.settings,
            temporary,
            dump_path(&cx.settings),
            cx.settings.rdb_save_incremental_fsync,
        )
    }

    /// Saves while everyone waits, in place of a background save. Since nothing can change meanwhile it needs
    /// no marks, and so may run beside a snapshot for another purpose.
    pub fn save(&mut self, cx: &mut Context, preamble: &Preamble) -> io::Result<()> {
        self.abandon_snapshot(cx, Purpose::Dump);
        let outcome = self.write_now(cx, preamble, self.dump_sink(cx));
        outcome.inspect_err(|error| tracing::warn!("Cannot save the data: {error}"))?;
        tracing::info!("DB saved on disk");
        self.dump.history.attempts += 1;
        self.note_saved(cx, cx.db.dirty());
        Ok(())
    }

    /// Writes all data to a file while everyone waits.
    pub(super) fn write_now(
        &self,
        cx: &mut Context,
        preamble: &Preamble,
        mut sink: FileSink,
    ) -> io::Result<()> {
        let mut recorder = new_recorder(cx, preamble, Purpose::Dump);
        for (index, database) in cx.db.databases().iter().enumerate() {
            for item in database.dict().iter() {
                let heading = cx.db.recency.heading(index, item);
                match item.object() {
                    None => recorder.save(heading, item.payload()),
                    Some(value) => {
                        recorder.begin(heading, value.tag(preamble.version));
                        let mut cursor = Some(value.begin_save(recorder.part()));
                        while let Some(next) = cursor.filter(|_| !sink.has_ended()) {
                            let limit = recorder.part().len() + STEP_BYTES;
                            cursor = value.save_step(recorder.part(), next, limit);
                            self.hand_over(&mut recorder, &mut sink);
                        }
                        recorder.end();
                    }
                }
                self.hand_over(&mut recorder, &mut sink);
                if sink.has_ended() {
                    break;
                }
            }
        }
        recorder.finish(&mut sink);
        self.storage.wait(Worker::Snapshots);
        sink.outcome().map(drop)
    }

    /// Gives the sink the chunks that are full, and waits for it if need be.
    #[inline]
    fn hand_over(&self, recorder: &mut Recorder, sink: &mut FileSink) {
        if recorder.send_chunks(sink) > 0 && sink.backlog() >= WALK_BACKLOG {
            self.storage.wait(Worker::Snapshots);
        }
    }

    /// No snapshot may be running.
    pub fn begin_background_save(&mut self, cx: &mut Context, preamble: &Preamble) {
        tracing::info!("Background saving started");
        self.dump.history.begin(cx.instant());
        let sink = Box::new(self.dump_sink(cx));
        self.begin_snapshot(cx, preamble, Goal::Dump { changes: cx.db.dirty() }, sink);
    }

    pub(super) fn end_background_save(&mut self, cx: &Context, changes: u64, outcome: io::Result<u64>) {
        self.dump.history.end(cx.instant(), outcome.is_ok());
        match outcome {
            Ok(_) => {
                tracing::info!("Background saving terminated with success");
                self.note_saved(cx, changes);
            }
            Err(error) => tracing::warn!("Background saving error: {error}"),
        }
    }

    fn note_saved(&mut self, cx: &Context, changes: u64) {
        self.dump.last_save = cx.db.now() / 1000;
        self.dump.last_save_instant = cx.instant();
        self.dump.saved_changes = changes;
        self.dump.history.failures_in_a_row = 0;
    }

    /// Whether a background save should begin now.
    pub fn is_save_due(&self, cx: &Context) -> bool {
        let history = &self.dump.history;
        let seconds = (cx.instant() - self.dump.last_save_instant) / SECOND;
        let changes = self.unsaved_changes(cx);
        // After a failure writes may be refused, and then no save point would ever be reached.
        let is_due = cx.settings.save.iter().any(|point| {
            (seconds >= point.seconds.max(1) && changes >= point.changes) || history.failures_in_a_row > 0
        });
        (is_due || history.is_scheduled)
            && history.may_retry(cx.instant(), RETRY_DELAY)
            && self.may_begin_snapshot(cx)
    }
}
