//! Loading in steps, while clients are told to come back later.

use std::io::{self, Read};
use std::path::PathBuf;

use super::Persistence;
use super::dump::dump_path;
use super::loader::{Contents, Loader};
use super::replay::Replay;
use crate::clock::{Nanos, SECOND};
use crate::context::Context;
use crate::memory;
use crate::rdb::Aux;
use crate::storage::{Worker, about};
use crate::value::compression::Compressor;

const REPORT_PERIOD: Nanos = 2 * SECOND;

/// How many bytes of pages another thread faults in ahead of a big load.
const WARM_BYTES: usize = 4 << 20;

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

/// Why data is being loaded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LoadGoal {
    Start,
    /// A start with the file of `warm-restart`, which the server can do without.
    WarmStart,
    /// DEBUG RELOAD and DEBUG LOADAOF.
    Reload,
    FullSync,
}

pub(super) enum Source {
    /// The dump file at this path, or without one, a primary's snapshot.
    Rdb(Option<Box<Loader>>, Option<PathBuf>),
    Aof(Box<Replay>),
}

pub(super) struct Load {
    pub source: Source,
    goal: LoadGoal,
    progress: LoadProgress,
}

/// What the engine has to do after a step.
pub enum LoadStep {
    Continue,
    /// An RDB file has been read whole, and is to replace all data and functions.
    Install(Box<Contents>),
    /// Commands are to be fetched with `next_logged_command`. At the start of a file, database 0 is selected.
    Replay {
        starts_file: bool,
    },
    /// `end_load` must follow, as it must an error.
    Finished,
}

/// Steps a loader, and takes it away when the file has ended or proved unsound.
pub(super) fn step_loader(slot: &mut Option<Box<Loader>>, cx: &mut Context) -> io::Result<LoadStep> {
    let Some(mut loader) = slot.take() else { return Ok(LoadStep::Finished) };
    match loader.step(&mut cx.db, &cx.settings) {
        Ok(false) => {
            *slot = Some(loader);
            Ok(LoadStep::Continue)
        }
        Ok(true) => Ok(LoadStep::Install(loader.contents.into())),
        Err(error) => {
            cx.db.discard(loader.contents.staging);
            Err(error)
        }
    }
}

impl Persistence {
    #[inline]
    pub fn loading(&self) -> Option<&LoadProgress> {
        self.load.as_ref().map(|load| &load.progress)
    }

    pub fn load_goal(&self) -> Option<LoadGoal> {
        self.load.as_ref().map(|load| load.goal)
    }

    /// Whether a load is running that leaves no data to serve.
    #[inline]
    pub fn is_unavailable(&self) -> bool {
        self.loading().is_some_and(|progress| !progress.is_in_background)
    }

    /// Begins to load the dump file. No other load may be running.
    pub fn begin_dump_load(&mut self, cx: &Context, goal: LoadGoal, keeps_dead: bool) -> io::Result<()> {
        let path = dump_path(&cx.settings);
        let (file, len) = self.storage.disk().read(&path, 0).map_err(about(&path))?;
        let loader = Loader::start(file, &cx.db, &cx.settings, keeps_dead, &*self.storage)?;
        self.begin_load(cx, Source::Rdb(Some(loader.into()), Some(path)), goal, len);
        Ok(())
    }

    /// Begins to load a primary's snapshot, of `len` bytes if that is not zero, while the old data is served.
    /// `source` is read on another thread.
    pub fn begin_sync_load(
        &mut self,
        cx: &Context,
        source: Box<dyn Read + Send>,
        len: u64,
    ) -> io::Result<()> {
        let loader = Loader::start(source, &cx.db, &cx.settings, true, &*self.storage)?;
        self.begin_load(cx, Source::Rdb(Some(loader.into()), None), LoadGoal::FullSync, len);
        self.set_load_in_background(true);
        Ok(())
    }

    /// Decides whether clients may use the old data until the running load replaces it.
    pub fn set_load_in_background(&mut self, is_in_background: bool) {
        if let Some(load) = &mut self.load {
            load.progress.is_in_background = is_in_background;
        }
    }

    pub(super) fn begin_load(&mut self, cx: &Context, source: Source, goal: LoadGoal, total_bytes: u64) {
        tracing::info!("Loading {total_bytes} bytes");
        let started = cx.instant();
        let progress = LoadProgress {
            started,
            total_bytes,
            loaded_bytes: 0,
            is_in_background: false,
            next_report: started + REPORT_PERIOD,
        };
        self.load = Some(Load { source, goal, progress });
    }

    /// Whether a load is running whose next step would not have to wait.
    #[inline]
    pub fn is_load_ready(&self) -> bool {
        self.load.as_ref().is_some_and(|load| match &load.source {
            Source::Rdb(loader, _) => loader.as_ref().is_none_or(|loader| loader.is_ready()),
            Source::Aof(replay) => replay.is_ready(),
        })
    }

    /// When `key-load-delay` lets the load go on.
    pub fn load_resumes_at(&self, cx: &Context) -> Nanos {
        match &self.load {
            Some(Load { source: Source::Rdb(Some(loader), _), progress, .. }) => {
                super::delayed(progress.started, loader.contents.keys, cx.settings.key_load_delay)
            }
            _ => 0,
        }
    }

    /// Loads a little.
    pub fn load_step(&mut self, cx: &mut Context) -> io::Result<LoadStep> {
        let Some(Load { source, progress, .. }) = &mut self.load else { return Ok(LoadStep::Finished) };
        let step = match source {
            Source::Rdb(loader, _) => {
                let step = step_loader(loader, cx)?;
                if let Some(loader) = loader {
                    progress.loaded_bytes = loader.contents.len;
                }
                step
            }
            Source::Aof(replay) => {
                let step = replay.step(cx, &*self.storage)?;
                progress.loaded_bytes = replay.loaded_bytes();
                step
            }
        };
        if cx.instant() >= progress.next_report {
            progress.next_report = cx.instant() + REPORT_PERIOD;
            tracing::info!("Loaded {} bytes ({:.0}%)", progress.loaded_bytes, progress.percent());
        }
        // Pages that wait to be used are resident too.
        let has_room = cx.db.counted_memory() + 2 * WARM_BYTES < cx.db.limit.largest_value();
        if has_room
            && progress.loaded_bytes > WARM_BYTES as u64
            && memory::usage().empty_pages < WARM_BYTES / 4 * 3
        {
            let pages = memory::warm_pages(WARM_BYTES);
            self.storage.submit(Worker::PageFaults, Box::new(|| pages.fault_in()));
        }
        if let LoadStep::Install(contents) = &step {
            self.dump.keys_loaded = contents.keys;
            self.dump.keys_expired = contents.dead_keys;
        }
        Ok(step)
    }

    /// Compresses a little of the collection that the running load is in the middle of. False if there is no need.
    pub fn compress_unfinished(&mut self, compressor: &mut Compressor) -> bool {
        let loader = match self.load.as_mut().map(|load| &mut load.source) {
            Some(Source::Rdb(loader, _)) => loader.as_deref_mut(),
            Some(Source::Aof(replay)) => replay.base_loader(),
            None => None,
        };
        loader.is_some_and(|loader| loader.compress_unfinished(compressor))
    }

    /// Whether the running load is over once an RDB file is installed. In an AOF, commands follow.
    pub fn loads_only_rdb(&self) -> bool {
        matches!(self.load, Some(Load { source: Source::Rdb(..), .. }))
    }

    /// Ends the running load, given how it went and the auxiliary fields of its RDB file.
    pub fn end_load(
        &mut self,
        cx: &mut Context,
        outcome: io::Result<Aux>,
    ) -> Option<(LoadGoal, io::Result<Aux>)> {
        let Load { source, goal, progress } = self.load.take()?;
        let seconds = (cx.instant() - progress.started) as f64 / SECOND as f64;
        let outcome = match source {
            Source::Rdb(loader, path) => {
                if let Some(loader) = loader {
                    cx.db.discard(loader.contents.staging);
                }
                match path {
                    Some(path) => {
                        outcome.inspect(|aux| self.log_dump_loaded(aux, seconds)).map_err(about(&path))
                    }
                    None => outcome,
                }
            }
            Source::Aof(replay) => self.end_replay(cx, *replay, outcome.map(drop)).map(|()| {
                tracing::info!("DB loaded from append only file: {seconds:.3} seconds");
                Aux::new()
            }),
        };
        if outcome.is_ok() && goal != LoadGoal::FullSync {
            self.dump.saved_changes = cx.db.dirty();
        }
        Some((goal, outcome))
    }

    fn log_dump_loaded(&self, aux: &Aux, seconds: f64) {
        let version = aux.iter().find(|(name, _)| name.ends_with(b"-ver")).map(|(_, value)| &value[..]);
        tracing::info!(
            "DB loaded from disk: {seconds:.3} seconds, {} keys, {} expired, written by version {}",
            self.dump.keys_loaded,
            self.dump.keys_expired,
            version.unwrap_or(b"unknown").escape_ascii()
        );
    }
}
