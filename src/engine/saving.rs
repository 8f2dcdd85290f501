//! Starts saves and rewrites, with what the other parts add to a snapshot.

use std::io;

use super::Engine;
use crate::clients::ClientFlags;
use crate::persistence::{Preamble, Purpose};

impl Engine {
    pub(super) fn preamble(&self) -> Preamble {
        Preamble {
            version: self.cx.db.least_version().in_format(self.cx.settings.rdb_format),
            aux: self.replication.history_fields(&self.cx, self.client().is(ClientFlags::PRIMARY)),
            libraries: self.scripts.libraries.iter().map(|library| library.source.to_vec()).collect(),
        }
    }

    /// Writes the dump file while everyone waits.
    pub fn save(&mut self) -> io::Result<()> {
        let preamble = self.preamble();
        self.persistence.save(&mut self.cx, &preamble)
    }

    /// Saves the cache for `warm-restart`. A failure costs only a cold start, so it does not hold up the stop.
    pub(super) fn save_warm(&mut self) {
        // Only Mayfly reads it, so `rdb-format` does not apply.
        let preamble = Preamble { version: self.cx.db.least_version(), ..self.preamble() };
        match self.persistence.save_warm(&mut self.cx, &preamble) {
            Ok(()) => tracing::info!("Saved {} keys for a warm restart", self.cx.db.key_count()),
            Err(error) => tracing::warn!("Cannot save the cache, so the next start will be cold: {error}"),
        }
    }

    /// No snapshot may be running.
    pub fn begin_background_save(&mut self) {
        let preamble = self.preamble();
        self.persistence.begin_background_save(&mut self.cx, &preamble);
    }

    /// No snapshot, transaction or script may be running.
    pub fn begin_rewrite(&mut self) -> io::Result<()> {
        let preamble = self.preamble();
        self.persistence.begin_rewrite(&mut self.cx, &preamble)
    }

    fn rewrite_if_due(&mut self) {
        if self.persistence.poll_rewrite(&self.cx) {
            // A failure has been logged and counted.
            drop(self.begin_rewrite());
        }
    }

    /// Writes a base for an AOF that has none, while everyone waits.
    pub(super) fn rewrite_now(&mut self) -> io::Result<()> {
        if self.persistence.snapshot_for(Purpose::AofBase).is_none() {
            self.replicate(|replication, _| replication.cancel_full_sync());
            self.persistence.take_snapshot(&mut self.cx);
            self.begin_rewrite()?;
        }
        self.persistence.finish_rewrite_now(&mut self.cx)
    }

    /// Starts the AOF afresh, or switches it off, as `appendonly` says.
    pub(super) fn restart_aof(&mut self) {
        self.persistence.restart_aof(&mut self.cx);
        self.unconfirmed.clear();
        if !self.cx.is_nested() {
            self.rewrite_if_due();
        }
    }

    /// Starts whatever has become due.
    pub(super) fn persistence_tick(&mut self) {
        if self.persistence.loading().is_some() || self.stopping {
            return;
        }
        self.rewrite_if_due();
        if self.persistence.is_save_due(&self.cx) {
            self.begin_background_save();
        }
        self.persistence.tend_aof(&mut self.cx);
    }

    pub(super) fn review_snapshot(&mut self) {
        if let Some(outcome) = self.persistence.review_snapshot(&mut self.cx) {
            self.replicate(|replication, _| replication.snapshot_ended(outcome));
        }
    }
}
