//! The dump file: saving it at once, in the background, and at `save` points.

use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::{History, Purpose, RETRY_DELAY};
use crate::clock::{Nanos, SECOND};
use crate::context::Context;
use crate::keyspace::Saver;
use crate::persist::file_sink::FileSink;
use crate::persist::sink::{Sink, WALK_BACKLOG};
use crate::persist::storage::Lane;

const AUX: &[(&str, &[u8])] = &[("aof-base", b"0")];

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

impl Context {
    pub(super) fn dump_path(&self) -> PathBuf {
        Path::new(&self.settings.dir).join(&self.settings.dbfilename)
    }

    pub fn unsaved_changes(&self) -> u64 {
        self.db.dirty - self.persistence.dump.saved_changes
    }

    fn dump_sink(&self) -> FileSink {
        // Servers may share a folder, and in containers a process id too.
        let temporary = Path::new(&self.settings.dir).join(format!("temp-{}.rdb", &self.run_id[..12]));
        let storage = Rc::clone(&self.persistence.storage);
        FileSink::new(
            storage,
            &self.settings,
            temporary,
            self.dump_path(),
            self.settings.rdb_save_incremental_fsync,
        )
    }

    /// Saves while everyone waits, in place of a background save. Since nothing can change meanwhile it needs
    /// no marks, and so may run beside a snapshot for another purpose.
    pub fn save(&mut self) -> io::Result<()> {
        self.abandon_snapshot(Purpose::Dump);
        let (mut recorder, mut sink) = (self.new_recorder(AUX), self.dump_sink());
        for (index, database) in self.db.databases().iter().enumerate() {
            for item in database.dict().iter() {
                recorder.save(index, item, &self.db.recency);
                recorder.send_chunks(&mut sink);
                if sink.backlog() >= WALK_BACKLOG {
                    self.persistence.storage.wait(Lane::Snapshots);
                }
                if sink.has_ended() {
                    break;
                }
            }
        }
        recorder.finish(&mut sink);
        self.persistence.storage.wait(Lane::Snapshots);
        sink.outcome().inspect_err(|error| tracing::warn!("Cannot save the data: {error}"))?;
        tracing::info!("DB saved on disk");
        self.persistence.dump.history.attempts += 1;
        self.note_saved(self.db.dirty);
        Ok(())
    }

    /// No snapshot may be running.
    pub fn begin_background_save(&mut self) {
        tracing::info!("Background saving started");
        self.persistence.dump.history.begin(self.instant);
        let changes = self.db.dirty;
        let on_end = move |cx: &mut Self, outcome: io::Result<u64>| {
            cx.persistence.dump.history.end(cx.instant, outcome.is_ok());
            match outcome {
                Ok(_) => {
                    tracing::info!("Background saving terminated with success");
                    cx.note_saved(changes);
                }
                Err(error) => tracing::warn!("Background saving error: {error}"),
            }
        };
        self.begin_snapshot(Purpose::Dump, AUX, Box::new(self.dump_sink()), Box::new(on_end));
    }

    fn note_saved(&mut self, changes: u64) {
        let dump = &mut self.persistence.dump;
        (dump.last_save, dump.last_save_instant) = (self.db.now() / 1000, self.instant);
        (dump.saved_changes, dump.history.failures_in_a_row) = (changes, 0);
        self.refresh_modes();
    }

    pub(super) fn save_if_due(&mut self) {
        let (dump, now) = (&self.persistence.dump, self.instant);
        let (seconds, changes) = ((now - dump.last_save_instant) / SECOND, self.unsaved_changes());
        // After a failure writes may be refused, and then no save point would ever be reached.
        let is_due = self.settings.save.iter().any(|point| {
            (seconds >= point.seconds.max(1) && changes >= point.changes)
                || dump.history.failures_in_a_row > 0
        });
        if (is_due || dump.history.is_scheduled)
            && dump.history.may_retry(now, RETRY_DELAY)
            && self.may_begin_snapshot()
        {
            self.begin_background_save();
        }
    }
}
