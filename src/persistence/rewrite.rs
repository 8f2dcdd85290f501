//! Replaces the AOF's files with a snapshot and the writes that follow it.
//!
//! A file is complete and durable before the manifest lists it, and is deleted only once it no longer does.

use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use super::aof::Aof;
use super::file_sink::FileSink;
use super::log::Log;
use super::snapshot::Goal;
use super::{Persistence, Preamble, Purpose, RETRY_DELAY};
use crate::aof::{Manifest, Part};
use crate::config::read_limited;
use crate::context::Context;
use crate::storage::{Worker, about};

/// Each failed rewrite leaves one more increment, so the pauses double, up to this many times.
const MAX_DOUBLINGS: u32 = 9;

impl Persistence {
    /// Whether a rewrite should begin now. If the AOF has outgrown its base, this schedules one for a later call.
    pub fn poll_rewrite(&mut self, cx: &Context) -> bool {
        if !self.may_begin_snapshot(cx) {
            return false;
        }
        let aof = &mut self.aof;
        let doublings = if aof.needs_base { 0 } else { aof.history.failures_in_a_row.min(MAX_DOUBLINGS) };
        if !aof.history.may_retry(cx.instant(), RETRY_DELAY << doublings) {
            return false;
        }
        if aof.needs_base || (aof.history.is_scheduled && !aof.log.as_ref().is_some_and(Log::is_syncing)) {
            return true;
        }
        if let Some(log) = &aof.log
            && let percent @ 1.. = u128::from(cx.settings.auto_aof_rewrite_percentage)
            && aof.size() > cx.settings.auto_aof_rewrite_min_size as u64
            && u128::from(aof.size()) * 100 >= u128::from(aof.base_size) * (100 + percent)
        {
            // The rewrite begins with a sync that everyone waits for; this leaves it little to do.
            log.sync_in_background(&*self.storage);
            aof.history.is_scheduled = true;
        }
        false
    }

    /// No snapshot, transaction or script may be running.
    pub fn begin_rewrite(&mut self, cx: &mut Context, preamble: &Preamble) -> io::Result<()> {
        self.aof.history.begin(cx.instant());
        self.prepare_files(cx).inspect_err(|error| self.fail_rewrite(cx, error))?;
        tracing::info!("Background append only file rewriting started");
        let aof = &mut self.aof;
        let name = &cx.settings.appendfilename;
        aof.base_sequence += 1;
        let base =
            Part { name: format!("{name}.{}.base.rdb", aof.base_sequence), sequence: aof.base_sequence };
        let temporary = aof.folder.join(format!("temp-{name}.base"));
        let path = aof.folder.join(&base.name);
        let storage = Rc::clone(&self.storage);
        let sink =
            FileSink::new(storage, &cx.settings, temporary, path, cx.settings.aof_rewrite_incremental_fsync);
        self.begin_snapshot(cx, preamble, Goal::AofBase(base), Box::new(sink));
        Ok(())
    }

    pub(super) fn end_rewrite(&mut self, cx: &mut Context, base: Part, outcome: io::Result<u64>) {
        if let Err(error) = outcome.and_then(|len| self.adopt_base(cx, base, len)) {
            self.fail_rewrite(cx, &error);
        }
    }

    /// Makes everyone wait until the running rewrite has given the AOF a base.
    pub fn finish_rewrite_now(&mut self, cx: &mut Context) -> io::Result<()> {
        self.finish_snapshot_now(cx, Purpose::AofBase);
        if self.aof.lacks_base() {
            return Err(io::Error::other("cannot write the AOF's base; the log says why"));
        }
        self.sync_aof(cx)
    }

    /// Makes sure of the folder, and that the writes from here on go to an increment of their own.
    fn prepare_files(&mut self, cx: &mut Context) -> io::Result<()> {
        if self.aof.log.is_none() {
            self.read_manifest(cx)?;
            self.create_aof_folder()?;
        }
        self.sync_aof(cx)?;
        let aof = &self.aof;
        match &aof.log {
            Some(log) if log.len() > 0 => self.open_increment(cx),
            None if aof.needs_base => self.open_increment(cx),
            _ => Ok(()),
        }
    }

    pub(super) fn create_aof_folder(&self) -> io::Result<()> {
        let folder = &self.aof.folder;
        self.storage.disk().create_folder(folder).map_err(about(folder))
    }

    pub(super) fn open_increment(&mut self, cx: &mut Context) -> io::Result<()> {
        let disk = self.storage.disk();
        let aof = &mut self.aof;
        aof.increment_sequence += 1;
        let sequence = aof.increment_sequence;
        let part = Part { name: format!("{}.{sequence}.incr.aof", cx.settings.appendfilename), sequence };
        let path = aof.folder.join(&part.name);
        let file = disk.create(&path).and_then(|file| disk.sync_folder(&aof.folder).map(|()| file));
        let log = Log::new(file.map_err(about(&path))?, 0, aof.written());
        let size = aof.size();
        if aof.needs_base {
            aof.unlisted = Some(part);
        } else {
            let mut manifest = aof.manifest.clone();
            manifest.increments.push(part);
            self.write_manifest(cx, manifest)?;
        }
        self.aof.earlier_size = size;
        self.open_log(cx, log);
        Ok(())
    }

    fn adopt_base(&mut self, cx: &Context, base: Part, len: u64) -> io::Result<()> {
        let aof = &mut self.aof;
        // From here the manifest on disk may list it, so it must not be deleted.
        let increment = aof.unlisted.take().or_else(|| aof.manifest.increments.last().cloned());
        let increments: Vec<_> = increment.into_iter().filter(|_| aof.log.is_some()).collect();
        let listed = aof.manifest.parts().chain(&aof.manifest.history);
        let replaced: Vec<_> =
            listed.filter(|old| **old != base && !increments.contains(old)).cloned().collect();
        self.write_manifest(cx, Manifest { base: Some(base), increments, history: Vec::new() })?;
        self.delete_parts(replaced);
        self.delete_superseded_files(cx);
        let aof = &mut self.aof;
        aof.earlier_size = len;
        aof.needs_base = false;
        aof.sync_error = None;
        aof.base_size = aof.size();
        aof.history.end(cx.instant(), true);
        tracing::info!("Background AOF rewrite finished successfully");
        Ok(())
    }

    fn fail_rewrite(&mut self, cx: &mut Context, error: &io::Error) {
        tracing::warn!("Background AOF rewrite failed: {error}");
        self.aof.history.end(cx.instant(), false);
        if self.aof.needs_base {
            self.close_log(cx);
        }
    }

    fn manifest_path(&self, cx: &Context, prefix: &str) -> PathBuf {
        self.aof.folder.join(format!("{prefix}{}.manifest", cx.settings.appendfilename))
    }

    /// Finds the folder and what it holds. The log must be closed.
    pub(super) fn read_manifest(&mut self, cx: &Context) -> io::Result<()> {
        self.aof.folder = Aof::folder_in(&cx.settings);
        let path = self.manifest_path(cx, "");
        let manifest = match self.storage.disk().read(&path, 0).and_then(|(file, _)| read_limited(file)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Manifest::default(),
            text => text.and_then(|text| Manifest::parse(&text)).map_err(about(&path))?,
        };
        let aof = &mut self.aof;
        let sequence = |part: Option<&Part>| part.map_or(0, |part| part.sequence);
        aof.base_sequence = aof.base_sequence.max(sequence(manifest.base.as_ref()));
        aof.increment_sequence = aof.increment_sequence.max(sequence(manifest.increments.last()));
        aof.manifest = manifest;
        Ok(())
    }

    /// Replaces the file atomically. After an error, either list may be the one on disk.
    pub(super) fn write_manifest(&mut self, cx: &Context, manifest: Manifest) -> io::Result<()> {
        let disk = self.storage.disk();
        let temporary = self.manifest_path(cx, "temp-");
        let path = self.manifest_path(cx, "");
        let file = disk.create(&temporary).map_err(about(&temporary))?;
        file.append(manifest.text().as_bytes())
            .and_then(|()| disk.commit(&*file, &temporary, &path))
            .map_err(about(&path))?;
        self.aof.manifest = manifest;
        Ok(())
    }

    /// Deletes the files that a rewrite has replaced, in case the server was killed before it could.
    pub(super) fn delete_superseded_files(&self, cx: &Context) {
        let names = self.storage.disk().list(&self.aof.folder).unwrap_or_else(|error| {
            tracing::warn!("Cannot look for old files in {}: {error}", self.aof.folder.display());
            Vec::new()
        });
        let prefix = &cx.settings.appendfilename;
        self.delete_parts(names.iter().filter_map(|name| self.aof.manifest.superseded(prefix, name)));
    }

    pub(super) fn delete_parts(&self, parts: impl IntoIterator<Item = Part>) {
        for part in parts {
            let disk = self.storage.disk();
            let path = self.aof.folder.join(part.name);
            let job = move || match disk.remove(&path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    tracing::warn!("Cannot delete {}: {error}", path.display());
                }
                _ => {}
            };
            self.storage.submit(Worker::Snapshots, Box::new(job));
        }
    }
}
