//! Loads the AOF: the base, and then each command, with nothing expiring on the way.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::path::PathBuf;

use super::loading::{Load, OnLoaded};
use super::{History, Purpose};
use crate::clock::{Nanos, SECOND};
use crate::context::{Context, Flags, Resolved, Targets};
use crate::persist::aof::{Fault, Log, Manifest, Part, Reader};
use crate::persist::loader::Loader;
use crate::persist::storage::about;
use crate::resp::{Argv, Request};
use crate::words;

const BUFFER_BYTES: usize = 128 << 10;
const COMMANDS_PER_STEP: usize = 32;
/// Errors that no command can give that once succeeded, whatever a script has kept from the log.
const SIGNS_OF_DAMAGE: [&[u8]; 4] =
    [b"-ERR syntax error", b"-ERR wrong number", b"-ERR DB index", b"-ERR invalid expire time"];

enum Stage {
    /// The next file is to be opened.
    Between,
    Rdb(Box<Loader>),
    Commands(Reader<BufReader<Box<dyn Read + Send>>>),
}

/// A command with its offset.
type Queued = (u64, Resolved, Request);

struct Replay {
    /// Those that are not finished, each with its length.
    files: VecDeque<(PathBuf, u64)>,
    stage: Stage,
    finished_bytes: u64,
    last_len: u64,
    request: Request,
    /// Where the open transaction begins, and its commands.
    transaction: Option<(u64, Vec<Queued>)>,
    started: Nanos,
    on_loaded: OnLoaded,
}

fn damage(what: impl std::fmt::Display, offset: u64) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("{what} at offset {offset}"))
}

impl Replay {
    /// Turns to the first unfinished file, from `offset` on.
    fn open(&mut self, cx: &mut Context, offset: u64) -> io::Result<()> {
        let (file, _) = cx.persistence.storage.disk().read(&self.files[0].0, offset)?;
        let mut source = BufReader::with_capacity(BUFFER_BYTES, file);
        let start = source.fill_buf()?;
        let is_rdb = start.starts_with(b"REDIS") || start.starts_with(b"VALKEY");
        self.stage = if is_rdb && offset == 0 && self.finished_bytes == 0 {
            Stage::Rdb(cx.start_loader(Box::new(source), true)?.into())
        } else {
            Stage::Commands(Reader::new(source, offset))
        };
        cx.select(0);
        Ok(())
    }

    fn advance(&mut self, cx: &mut Context) -> io::Result<()> {
        match &mut self.stage {
            Stage::Between => self.open(cx, 0),
            Stage::Rdb(loader) => {
                let outcome = loader.step(&cx.db, &cx.settings);
                if !matches!(outcome, Ok(false))
                    && let Stage::Rdb(loader) = std::mem::replace(&mut self.stage, Stage::Between)
                {
                    let len = loader.contents.len;
                    cx.install(loader.contents, outcome.map(drop))?;
                    self.open(cx, len)?;
                }
                Ok(())
            }
            Stage::Commands(_) => (0..COMMANDS_PER_STEP).try_for_each(|_| self.next_command(cx)),
        }
    }

    fn next_command(&mut self, cx: &mut Context) -> io::Result<()> {
        let Stage::Commands(reader) = &mut self.stage else { return Ok(()) };
        let outcome = (reader.offset(), reader.next(&mut self.request));
        match outcome {
            (offset, Ok(true)) => self.take_command(cx, offset),
            (_, Ok(false) | Err(Fault::Torn)) => {
                let whole = self.transaction.take().map_or(reader.offset(), |(start, _)| start);
                self.finish_file(cx, whole)
            }
            (_, Err(Fault::Damaged(what))) => Err(damage(what, reader.offset())),
            (offset, Err(Fault::Io(error))) => Err(damage(error, offset)),
        }
    }

    fn take_command(&mut self, cx: &mut Context, offset: u64) -> io::Result<()> {
        let argv = self.request.argv();
        let command = cx.commands.resolve(argv).filter(|&command| may_be_logged(command, argv));
        let command = command.ok_or_else(|| damage(format!("unknown command {}", name_of(argv)), offset))?;
        match (command.spec.name, &mut self.transaction) {
            ("multi", None) => self.transaction = Some((offset, Vec::new())),
            ("multi", Some(_)) | ("exec", None) => return Err(damage("a broken transaction", offset)),
            ("exec", open) => {
                for (offset, command, request) in open.take().into_iter().flat_map(|(_, queue)| queue) {
                    run(cx, command, request.argv(), offset)?;
                }
            }
            (_, Some((_, queue))) => queue.push((offset, command, self.request.clone())),
            (_, None) => run(cx, command, argv, offset)?,
        }
        Ok(())
    }

    /// The file's first `whole` bytes are all that could be used.
    fn finish_file(&mut self, cx: &Context, whole: u64) -> io::Result<()> {
        let (path, len) = &self.files[0];
        if whole < *len {
            if self.files.iter().skip(1).any(|(_, len)| *len > 0) {
                return Err(damage("a torn end, though other files follow,", whole));
            }
            if !cx.settings.aof_load_truncated {
                return Err(damage("a torn end, which 'aof-load-truncated yes' would cut off,", whole));
            }
            let file = cx.persistence.storage.disk().append(path)?;
            file.truncate(whole).and_then(|()| file.sync())?;
            tracing::warn!(
                "AOF loaded anyway because aof-load-truncated is enabled: {} was truncated from {len} to {whole} bytes",
                path.display()
            );
        }
        self.files.pop_front();
        (self.stage, self.finished_bytes, self.last_len) =
            (Stage::Between, self.finished_bytes + whole, whole);
        Ok(())
    }
}

pub fn may_be_logged(command: Resolved, argv: Argv) -> bool {
    let (spec, on_data) =
        (command.spec, Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE | Flags::MAY_RUN_LONG);
    let is_other = ["select", "multi", "exec", "ping", "script|load", "script|flush"].contains(&spec.name);
    spec.accepts(argv.len()) && (spec.flags.intersects(on_data) || is_other)
}

fn name_of(argv: Argv) -> String {
    let name = argv.get(0).unwrap_or_default();
    format!("{} with {} arguments", words::quote(&name[..name.len().min(64)]), argv.len() - 1)
}

fn run(cx: &mut Context, command: Resolved, argv: Argv, offset: u64) -> io::Result<()> {
    cx.effects.muted = Targets::all();
    let has_succeeded = cx.call(command, argv);
    cx.effects.muted = Targets::empty();
    cx.end_step();
    if !has_succeeded {
        let error = cx.reply.take_bytes();
        let text = format!("{} fails with {}", name_of(argv), words::quote(error.trim_ascii_end()));
        if command.spec.name == "select" || SIGNS_OF_DAMAGE.iter().any(|sign| error.starts_with(sign)) {
            return Err(damage(text, offset));
        }
        tracing::warn!("In the AOF, {text} at offset {offset}");
    }
    cx.reply.clear();
    Ok(())
}

impl Load for Replay {
    fn is_ready(&self) -> bool {
        !matches!(&self.stage, Stage::Rdb(loader) if !loader.is_ready())
    }

    fn step(&mut self, cx: &mut Context) -> io::Result<bool> {
        cx.as_server(|cx| self.advance(cx)).map_err(|error| about(&self.files[0].0)(error))?;
        Ok(self.files.is_empty())
    }

    fn loaded_bytes(&self) -> u64 {
        self.finished_bytes
            + match &self.stage {
                Stage::Between => 0,
                Stage::Rdb(loader) => loader.contents.len,
                Stage::Commands(reader) => reader.offset(),
            }
    }

    fn end(self: Box<Self>, cx: &mut Context, outcome: io::Result<()>) {
        cx.as_server(|cx| cx.select(0));
        let outcome = outcome.and_then(|()| cx.continue_aof(self.finished_bytes, self.last_len));
        if outcome.is_ok() {
            cx.persistence.dump.saved_changes = cx.db.dirty;
            let seconds = (cx.instant - self.started) as f64 / SECOND as f64;
            tracing::info!("DB loaded from append only file: {seconds:.3} seconds");
        }
        (self.on_loaded)(cx, outcome);
    }
}

impl Context {
    /// Begins to load the AOF, or creates one if there is none. The log must be closed.
    pub(super) fn load_aof(&mut self, on_loaded: OnLoaded) -> io::Result<()> {
        self.read_manifest()?;
        let (aof, disk) = (&self.persistence.aof, self.persistence.storage.disk());
        let listed = || aof.manifest.parts().map(|part| aof.folder.join(&part.name)).collect();
        let measure = |path: PathBuf| disk.read(&path, 0).map_err(about(&path)).map(|(_, len)| (path, len));
        let files = self.single_file().map_or_else(listed, |path| vec![path]).into_iter().map(measure);
        let files: VecDeque<_> = files.collect::<io::Result<_>>()?;
        if files.is_empty() && !self.settings.appendonly {
            return Err(io::Error::new(ErrorKind::NotFound, "there is no AOF"));
        }
        if files.is_empty() {
            if self.exists(&self.dump_path()) {
                tracing::warn!(
                    "Starting empty: with appendonly on, {} is not loaded",
                    self.dump_path().display()
                );
            }
            self.persistence.aof.needs_base = true;
            // Creating the files does not count as a rewrite.
            return self.rewrite_now().map(|()| self.persistence.aof.history = History::default());
        }
        let total = files.iter().map(|(_, len)| len).sum();
        let (stage, request) = (Stage::Between, Request::default());
        let replay = Replay {
            files,
            stage,
            finished_bytes: 0,
            last_len: 0,
            request,
            transaction: None,
            started: self.instant,
            on_loaded,
        };
        self.flush(0..self.db.databases().len(), true);
        self.scripts.libraries = Default::default();
        self.begin_load(Box::new(replay), total);
        Ok(())
    }

    /// Loads the AOF again while everyone waits. If it is on, it must have a base.
    pub fn reload_aof(&mut self) -> io::Result<()> {
        self.sync_aof()?;
        self.abandon_snapshot(Purpose::AofBase);
        self.close_log();
        // Going on without a log would lose writes, and rewriting it from half the data would lose more.
        self.load_now(Self::load_aof).inspect_err(|error| {
            if self.settings.appendonly || error.kind() != ErrorKind::NotFound {
                self.stop_on_failure(Err(io::Error::new(error.kind(), error.to_string())));
            }
        })
    }

    fn exists(&self, path: &std::path::Path) -> bool {
        !self.persistence.storage.disk().read(path, 0).is_err_and(|error| error.kind() == ErrorKind::NotFound)
    }

    /// An AOF from before Redis 7 that has yet to move into the folder, even if the manifest lists it already.
    fn single_file(&self) -> Option<PathBuf> {
        let (aof, name) = (&self.persistence.aof, &self.settings.appendfilename);
        let is_awaited = |part: &Part| part.name == *name && !self.exists(&aof.folder.join(name));
        let path = aof.folder.with_file_name(name);
        (aof.manifest.parts().all(is_awaited) && self.exists(&path)).then_some(path)
    }

    /// Goes on logging where the loaded files, of `size` bytes in all and `last_len` in the last, end.
    fn continue_aof(&mut self, size: u64, last_len: u64) -> io::Result<()> {
        if !self.settings.appendonly {
            return Ok(());
        }
        let disk = self.persistence.storage.disk();
        if let Some(old) = self.single_file() {
            let (name, folder) = (self.settings.appendfilename.clone(), self.persistence.aof.folder.clone());
            let new = folder.join(&name);
            self.create_aof_folder()?;
            self.write_manifest(Manifest { base: Some(Part { name, sequence: 1 }), ..Manifest::default() })?;
            self.persistence.aof.base_sequence = 1;
            disk.rename(&old, &new).and_then(|()| disk.sync_folder(&folder)).map_err(about(&new))?;
        }
        let aof = &mut self.persistence.aof;
        (aof.earlier_size, aof.base_size) = (size, size);
        let Some(last) = aof.manifest.increments.last() else { return self.open_increment() };
        let path = aof.folder.join(&last.name);
        let file = disk.append(&path).and_then(|file| file.sync().map(|()| file)).map_err(about(&path))?;
        aof.earlier_size -= last_len;
        let log = Log::new(file, last_len, aof.position);
        self.open_log(log);
        Ok(())
    }
}
