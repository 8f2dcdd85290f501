//! Loading in slices, while clients are told to come back later.

use std::io::{self, Read};

use crate::clock::{Nanos, SECOND, SLICE};
use crate::context::Context;
use crate::memory;
use crate::persist::loader::{Aux, Contents, Loader};
use crate::persist::storage::{Lane, about};
use crate::script::Collision;

const REPORT_PERIOD: Nanos = 2 * SECOND;
/// How many bytes of pages another thread faults in ahead of a big load.
const WARM_BYTES: usize = 4 << 20;

/// Told how a load has ended.
pub(super) type OnLoaded = fn(&mut Context, io::Result<()>);

pub struct LoadProgress {
    pub started: Nanos,
    /// Zero if it is not known.
    pub total_bytes: u64,
    pub loaded_bytes: u64,
    /// The old data is served meanwhile.
    pub is_in_background: bool,
    next_report: Nanos,
}

impl LoadProgress {
    pub fn percent(&self) -> f64 {
        if self.total_bytes == 0 { 0.0 } else { self.loaded_bytes as f64 * 100.0 / self.total_bytes as f64 }
    }
}

pub(super) trait Load {
    /// Whether `step` would not have to wait.
    fn is_ready(&self) -> bool;

    /// Loads a little. True at the end.
    fn step(&mut self, cx: &mut Context) -> io::Result<bool>;

    fn loaded_bytes(&self) -> u64;

    fn end(self: Box<Self>, cx: &mut Context, outcome: io::Result<()>);
}

struct RdbLoad<F> {
    loader: Loader,
    on_end: F,
}

impl<F: FnOnce(&mut Context, io::Result<Aux>)> Load for RdbLoad<F> {
    fn is_ready(&self) -> bool {
        self.loader.is_ready()
    }

    fn step(&mut self, cx: &mut Context) -> io::Result<bool> {
        self.loader.step(&cx.db, &cx.settings)
    }

    fn loaded_bytes(&self) -> u64 {
        self.loader.contents.len
    }

    fn end(self: Box<Self>, cx: &mut Context, outcome: io::Result<()>) {
        let outcome = cx.install(self.loader.contents, outcome);
        (self.on_end)(cx, outcome);
    }
}

impl Context {
    /// Begins to replace all data and functions with those of an RDB file, of `len` bytes if that is not zero.
    /// The old ones stay if it fails. `source` is read on another thread, perhaps past the file's end.
    /// No other load may be running.
    pub fn load_rdb(
        &mut self,
        source: Box<dyn Read + Send>,
        len: u64,
        keeps_dead: bool,
        on_end: impl FnOnce(&mut Self, io::Result<Aux>) + 'static,
    ) -> io::Result<()> {
        let loader = self.start_loader(source, keeps_dead)?;
        self.begin_load(Box::new(RdbLoad { loader, on_end }), len);
        Ok(())
    }

    /// Decides whether clients may use the old data until the running load replaces it.
    pub fn set_load_in_background(&mut self, is_in_background: bool) {
        self.persistence.loading.iter_mut().for_each(|progress| progress.is_in_background = is_in_background);
        self.refresh_modes();
    }

    /// Ends the running load as a failure.
    pub fn abandon_load(&mut self) {
        if let Some(load) = self.persistence.load.take() {
            self.persistence.loading = None;
            load.end(self, Err(io::ErrorKind::Interrupted.into()));
            self.refresh_modes();
        }
    }

    pub(super) fn start_loader(&self, source: Box<dyn Read + Send>, keeps_dead: bool) -> io::Result<Loader> {
        Loader::start(source, &self.db, &self.settings, keeps_dead, self.persistence.storage.waker())
    }

    pub(super) fn load_dump(&mut self, on_loaded: OnLoaded) -> io::Result<()> {
        let (path, started) = (self.dump_path(), self.instant);
        let (file, len) = self.persistence.storage.disk().read(&path, 0).map_err(about(&path))?;
        // Whoever follows the effects still has the dead keys, and waits to be told of each.
        let (keeps_dead, is_start) =
            (self.effects.is_enabled() || self.replication.is_replica(), self.depth == 0);
        self.load_rdb(file, len, keeps_dead, move |cx, outcome| {
            if let Ok(aux) = &outcome {
                if is_start {
                    cx.resume_history(aux);
                }
                cx.persistence.dump.saved_changes = cx.db.dirty;
                let version =
                    aux.iter().find(|(name, _)| name.ends_with(b"-ver")).map(|(_, value)| &value[..]);
                let (version, dump) = (version.unwrap_or(b"unknown").escape_ascii(), &cx.persistence.dump);
                tracing::info!(
                    "DB loaded from disk: {:.3} seconds, {} keys, {} expired, written by version {version}",
                    (cx.instant - started) as f64 / SECOND as f64,
                    dump.keys_loaded,
                    dump.keys_expired,
                );
            }
            on_loaded(cx, outcome.map(drop).map_err(about(&path)));
        })
    }

    /// Loads the dump file again while everyone waits.
    pub fn reload_dump(&mut self) -> io::Result<()> {
        self.load_now(Self::load_dump)
    }

    /// Begins a load and finishes it while everyone waits.
    pub(super) fn load_now(&mut self, begin: fn(&mut Self, OnLoaded) -> io::Result<()>) -> io::Result<()> {
        begin(self, |cx, outcome| cx.persistence.failure = outcome.err())?;
        self.finish_load_now();
        self.persistence.failure.take().map_or(Ok(()), Err)
    }

    pub fn finish_load_now(&mut self) {
        while self.persistence.load.is_some() {
            self.load_step();
        }
    }

    pub(super) fn begin_load(&mut self, load: Box<dyn Load>, total_bytes: u64) {
        tracing::info!("Loading {total_bytes} bytes");
        let (started, next_report) = (self.instant, self.instant + REPORT_PERIOD);
        self.persistence.loading = Some(LoadProgress {
            started,
            total_bytes,
            loaded_bytes: 0,
            is_in_background: false,
            next_report,
        });
        self.persistence.load = Some(load);
        self.refresh_modes();
    }

    pub(super) fn load_is_ready(&self) -> bool {
        self.persistence.load.as_ref().is_some_and(|load| load.is_ready())
    }

    pub(super) fn load_slice(&mut self) {
        let deadline = self.instant + SLICE;
        while self.load_is_ready() && self.instant < deadline && !self.stopping {
            self.load_step();
        }
    }

    fn load_step(&mut self) {
        let Some(mut load) = self.persistence.load.take() else { return };
        let (outcome, now) = (load.step(self), self.read_clock());
        if !matches!(outcome, Ok(false)) {
            self.persistence.loading = None;
            load.end(self, outcome.map(drop));
            self.refresh_modes();
            return self.settle();
        }
        if let Some(progress) = &mut self.persistence.loading {
            progress.loaded_bytes = load.loaded_bytes();
            if now >= progress.next_report {
                progress.next_report = now + REPORT_PERIOD;
                tracing::info!("Loaded {} bytes ({:.0}%)", progress.loaded_bytes, progress.percent());
            }
            if progress.loaded_bytes > WARM_BYTES as u64 && memory::usage().empty_pages < WARM_BYTES / 4 * 3 {
                let pages = memory::warm_pages(WARM_BYTES);
                self.persistence.storage.submit(Lane::PageFaults, Box::new(|| pages.fault_in()));
            }
        }
        self.persistence.load = Some(load);
    }

    /// Puts a file's contents in place of all data, if it has been `read` without an error.
    pub(super) fn install(&mut self, contents: Contents, read: io::Result<()>) -> io::Result<Aux> {
        let Contents { staging, libraries, aux, keys, dead_keys, .. } = contents;
        let sources: Vec<_> = libraries.iter().map(Vec::as_slice).collect();
        let compiled = read.and_then(|()| {
            let limit = self.settings.lua_memory_limit;
            self.scripts.libraries.load(&sources, Collision::Flush, limit, None).map_err(|error| {
                io::Error::other(format!("cannot load a function library: {}", error.text().escape_ascii()))
            })
        });
        if let Err(error) = compiled {
            self.db.discard(staging);
            return Err(error);
        }
        let databases = 0..self.db.databases().len();
        self.flush(databases.clone(), true);
        self.db.install(staging);
        databases.for_each(|index| self.touch_watchers_of_database(index, None));
        (self.persistence.dump.keys_loaded, self.persistence.dump.keys_expired) = (keys, dead_keys);
        Ok(aux)
    }
}
