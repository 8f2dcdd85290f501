//! Replaces the AOF's files with a snapshot and the writes that follow it.
//!
//! A file is complete and durable before the manifest lists it, and is deleted only once it no longer does.

use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use super::aof::Aof;
use super::{Purpose, RETRY_DELAY};
use crate::context::Context;
use crate::persist::aof::{Log, Manifest, Part};
use crate::persist::file_sink::FileSink;
use crate::persist::storage::{Lane, about};

/// Each failed rewrite leaves one more increment, so the pauses double, up to this many times.
const MAX_DOUBLINGS: u32 = 9;

impl Context {
    pub(super) fn rewrite_if_due(&mut self) {
        if !self.may_begin_snapshot() {
            return;
        }
        let (aof, settings) = (&mut self.persistence.aof, &self.settings);
        let doublings = if aof.needs_base { 0 } else { aof.history.failures_in_a_row.min(MAX_DOUBLINGS) };
        if !aof.history.may_retry(self.instant, RETRY_DELAY << doublings) {
            return;
        }
        if aof.needs_base || (aof.history.is_scheduled && !aof.log.as_ref().is_some_and(Log::is_syncing)) {
            // The failure has been logged and counted.
            drop(self.begin_rewrite());
        } else if let Some(log) = &aof.log
            && let percent @ 1.. = u128::from(settings.auto_aof_rewrite_percentage)
            && aof.size() > settings.auto_aof_rewrite_min_size as u64
            && u128::from(aof.size()) * 100 >= u128::from(aof.base_size) * (100 + percent)
        {
            // The rewrite begins with a sync that everyone waits for; this leaves it little to do.
            log.sync_in_background(&*self.persistence.storage);
            aof.history.is_scheduled = true;
        }
    }

    /// No snapshot, transaction or script may be running.
    pub fn begin_rewrite(&mut self) -> io::Result<()> {
        self.persistence.aof.history.begin(self.instant);
        self.prepare_files().inspect_err(|error| self.fail_rewrite(error))?;
        tracing::info!("Background append only file rewriting started");
        let (aof, name) = (&mut self.persistence.aof, &self.settings.appendfilename);
        aof.base_sequence += 1;
        let base =
            Part { name: format!("{name}.{}.base.rdb", aof.base_sequence), sequence: aof.base_sequence };
        let (temporary, path) = (aof.folder.join(format!("temp-{name}.base")), aof.folder.join(&base.name));
        let storage = Rc::clone(&self.persistence.storage);
        let sink = FileSink::new(
            storage,
            &self.settings,
            temporary,
            path,
            self.settings.aof_rewrite_incremental_fsync,
        );
        let on_end = |cx: &mut Self, outcome: io::Result<u64>| {
            if let Err(error) = outcome.and_then(|len| cx.adopt_base(base, len)) {
                cx.fail_rewrite(&error);
            }
        };
        self.begin_snapshot(Purpose::AofBase, &[("aof-base", b"1")], Box::new(sink), Box::new(on_end));
        Ok(())
    }

    /// Makes sure of the folder, and that the writes from here on go to an increment of their own.
    fn prepare_files(&mut self) -> io::Result<()> {
        if self.persistence.aof.log.is_none() {
            self.read_manifest()?;
            self.create_aof_folder()?;
        }
        self.sync_aof()?;
        let aof = &self.persistence.aof;
        match &aof.log {
            Some(log) if log.len() > 0 => self.open_increment(),
            None if aof.needs_base => self.open_increment(),
            _ => Ok(()),
        }
    }

    pub(super) fn create_aof_folder(&self) -> io::Result<()> {
        let folder = &self.persistence.aof.folder;
        self.persistence.storage.disk().create_folder(folder).map_err(about(folder))
    }

    pub(super) fn open_increment(&mut self) -> io::Result<()> {
        let (disk, aof) = (self.persistence.storage.disk(), &mut self.persistence.aof);
        aof.increment_sequence += 1;
        let sequence = aof.increment_sequence;
        let part = Part { name: format!("{}.{sequence}.incr.aof", self.settings.appendfilename), sequence };
        let path = aof.folder.join(&part.name);
        let file = disk.create(&path).and_then(|file| disk.sync_folder(&aof.folder).map(|()| file));
        let (log, size) = (Log::new(file.map_err(about(&path))?, 0, aof.written()), aof.size());
        if aof.needs_base {
            aof.unlisted = Some(part);
        } else {
            let mut manifest = aof.manifest.clone();
            manifest.increments.push(part);
            self.write_manifest(manifest)?;
        }
        self.persistence.aof.earlier_size = size;
        self.open_log(log);
        Ok(())
    }

    fn adopt_base(&mut self, base: Part, len: u64) -> io::Result<()> {
        let aof = &mut self.persistence.aof;
        // From here the manifest on disk may list it, so it must not be deleted.
        let increment = aof.unlisted.take().or_else(|| aof.manifest.increments.last().cloned());
        let increments: Vec<_> = increment.into_iter().filter(|_| aof.log.is_some()).collect();
        let listed = aof.manifest.parts().chain(&aof.manifest.history);
        let replaced: Vec<_> =
            listed.filter(|old| **old != base && !increments.contains(old)).cloned().collect();
        self.write_manifest(Manifest { base: Some(base), increments, history: Vec::new() })?;
        self.delete_parts(replaced);
        let aof = &mut self.persistence.aof;
        (aof.earlier_size, aof.needs_base, aof.sync_error) = (len, false, None);
        aof.base_size = aof.size();
        aof.history.end(self.instant, true);
        tracing::info!("Background AOF rewrite finished successfully");
        Ok(())
    }

    fn fail_rewrite(&mut self, error: &io::Error) {
        tracing::warn!("Background AOF rewrite failed: {error}");
        self.persistence.aof.history.end(self.instant, false);
        if self.persistence.aof.needs_base {
            self.close_log();
        }
    }

    fn manifest_path(&self, prefix: &str) -> PathBuf {
        self.persistence.aof.folder.join(format!("{prefix}{}.manifest", self.settings.appendfilename))
    }

    /// Finds the folder and what it holds. The log must be closed.
    pub(super) fn read_manifest(&mut self) -> io::Result<()> {
        self.persistence.aof.folder = Aof::folder_in(&self.settings);
        let manifest = Manifest::read(&*self.persistence.storage.disk(), &self.manifest_path(""))?;
        let (manifest, aof) = (manifest.unwrap_or_default(), &mut self.persistence.aof);
        let sequence = |part: Option<&Part>| part.map_or(0, |part| part.sequence);
        aof.base_sequence = aof.base_sequence.max(sequence(manifest.base.as_ref()));
        aof.increment_sequence = aof.increment_sequence.max(sequence(manifest.increments.last()));
        aof.manifest = manifest;
        Ok(())
    }

    pub(super) fn write_manifest(&mut self, manifest: Manifest) -> io::Result<()> {
        manifest.write(
            &*self.persistence.storage.disk(),
            &self.manifest_path("temp-"),
            &self.manifest_path(""),
        )?;
        self.persistence.aof.manifest = manifest;
        Ok(())
    }

    pub(super) fn delete_parts(&self, parts: impl IntoIterator<Item = Part>) {
        for part in parts {
            let (disk, path) = (self.persistence.storage.disk(), self.persistence.aof.folder.join(part.name));
            let job = move || match disk.remove(&path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    tracing::warn!("Cannot delete {}: {error}", path.display());
                }
                _ => {}
            };
            self.persistence.storage.submit(Lane::Snapshots, Box::new(job));
        }
    }
}
