//! Reads the AOF: the base, and then each command, for the engine to run.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::path::PathBuf;

use super::dump::dump_path;
use super::loader::Loader;
use super::loading::{Load, Source, step_loader};
use super::log::Log;
use super::{LoadGoal, LoadStep, Persistence};
use crate::aof::{Fault, Manifest, Part, Reader};
use crate::context::{CommandTable, Context, Flags, Resolved};
use crate::resp::{Argv, Request};
use crate::storage::{Storage, about};
use crate::words;

const BUFFER_BYTES: usize = 128 << 10;

enum Stage {
    /// The first unfinished file is to be opened, at this offset.
    Opening(u64),
    Rdb(Option<Box<Loader>>),
    Commands(Reader<BufReader<Box<dyn Read + Send>>>),
}

/// A command with its offset.
type Queued = (u64, Resolved, Request);

pub(super) struct Replay {
    /// Those that are not finished, each with its length.
    files: VecDeque<(PathBuf, u64)>,
    stage: Stage,
    finished_bytes: u64,
    last_len: u64,
    /// Where the open transaction begins, and its commands.
    transaction: Option<(u64, VecDeque<Queued>)>,
    /// What is left of a transaction whose EXEC has been read.
    committed: VecDeque<Queued>,
}

fn damage(what: impl std::fmt::Display, offset: u64) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("{what} at offset {offset}"))
}

fn name_of(argv: Argv) -> String {
    let name = argv.get(0).unwrap_or_default();
    format!("{} with {} arguments", words::quote(&name[..name.len().min(64)]), argv.len() - 1)
}

impl Replay {
    pub fn is_ready(&self) -> bool {
        !matches!(&self.stage, Stage::Rdb(Some(loader)) if !loader.is_ready())
    }

    /// The loader of the part that is being read, if that is an RDB file.
    pub(super) fn base_loader(&mut self) -> Option<&mut Loader> {
        if let Stage::Rdb(loader) = &mut self.stage { loader.as_deref_mut() } else { None }
    }

    pub fn loaded_bytes(&self) -> u64 {
        self.finished_bytes
            + match &self.stage {
                Stage::Opening(offset) => *offset,
                Stage::Rdb(loader) => loader.as_ref().map_or(0, |loader| loader.contents.len),
                Stage::Commands(reader) => reader.offset(),
            }
    }

    pub fn step(&mut self, cx: &mut Context, storage: &dyn Storage) -> io::Result<LoadStep> {
        match &mut self.stage {
            _ if self.files.is_empty() => Ok(LoadStep::Finished),
            &mut Stage::Opening(offset) => self.open(cx, storage, offset),
            Stage::Rdb(loader) => {
                let step = step_loader(loader, cx)?;
                // Commands may follow the RDB part of the file.
                if let LoadStep::Install(contents) = &step {
                    self.stage = Stage::Opening(contents.len);
                }
                Ok(step)
            }
            Stage::Commands(_) => Ok(LoadStep::Replay { starts_file: false }),
        }
    }

    fn open(&mut self, cx: &Context, storage: &dyn Storage, offset: u64) -> io::Result<LoadStep> {
        let (file, _) = storage.disk().read(&self.files[0].0, offset)?;
        let mut source = BufReader::with_capacity(BUFFER_BYTES, file);
        let start = source.fill_buf()?;
        let is_rdb = start.starts_with(b"REDIS") || start.starts_with(b"VALKEY");
        if is_rdb && offset == 0 && self.finished_bytes == 0 {
            let loader = Loader::start(Box::new(source), &cx.db, &cx.settings, true, storage)?;
            self.stage = Stage::Rdb(Some(loader.into()));
            return Ok(LoadStep::Continue);
        }
        self.stage = Stage::Commands(Reader::new(source, offset));
        Ok(LoadStep::Replay { starts_file: true })
    }

    fn next_command(
        &mut self,
        cx: &Context,
        storage: &dyn Storage,
        table: &CommandTable,
        request: &mut Request,
    ) -> io::Result<Option<(u64, Resolved)>> {
        while self.committed.is_empty() {
            let Stage::Commands(reader) = &mut self.stage else { return Ok(None) };
            let offset = reader.offset();
            match reader.next(request) {
                Ok(true) => {}
                Ok(false) | Err(Fault::Torn) => {
                    let whole = self.transaction.take().map_or(reader.offset(), |(start, _)| start);
                    return self.finish_file(cx, storage, whole).map(|()| None);
                }
                Err(Fault::Damaged(what)) => {
                    let at = reader.offset();
                    let whole = self.transaction.take().map_or(at, |(start, _)| start);
                    return self.cut_corrupt_tail(cx, storage, whole, damage(what, at)).map(|()| None);
                }
                Err(Fault::Io(error)) => return Err(damage(error, offset)),
            }
            let argv = request.argv();
            let command = table
                .resolve(argv)
                .filter(|command| command.spec.may_be_logged() && command.spec.accepts(argv.len()));
            let command =
                command.ok_or_else(|| damage(format!("unknown command {}", name_of(argv)), offset))?;
            if !self.queue(offset, command, request)? {
                return Ok(Some((offset, command)));
            }
        }
        Ok(self.committed.pop_front().map(|(offset, command, queued)| {
            *request = queued;
            (offset, command)
        }))
    }

    /// Holds a transaction's commands back until its end has been read. False for a command outside of one.
    fn queue(&mut self, offset: u64, command: Resolved, request: &Request) -> io::Result<bool> {
        let opens = command.spec.flags.contains(Flags::OPENS_QUEUE);
        let ends = command.spec.flags.contains(Flags::RUNS_QUEUE);
        match &mut self.transaction {
            None if opens => self.transaction = Some((offset, VecDeque::new())),
            Some((_, queue)) if ends => {
                self.committed = std::mem::take(queue);
                self.transaction = None;
            }
            _ if opens || ends => return Err(damage("a broken transaction", offset)),
            Some((_, queue)) => queue.push_back((offset, command, request.clone())),
            None => return Ok(false),
        }
        Ok(true)
    }

    /// The file's first `whole` bytes are all that could be used.
    fn finish_file(&mut self, cx: &Context, storage: &dyn Storage, whole: u64) -> io::Result<()> {
        if whole < self.files[0].1 {
            if !self.is_in_last_file() {
                return Err(damage("a torn end, though other files follow,", whole));
            }
            if !cx.settings.aof_load_truncated {
                return Err(damage("a torn end, which 'aof-load-truncated yes' would cut off,", whole));
            }
            self.truncate(storage, whole, "aof-load-truncated")?;
        }
        self.next_file(whole);
        Ok(())
    }

    /// What follows the file's first `whole` bytes is malformed.
    fn cut_corrupt_tail(
        &mut self,
        cx: &Context,
        storage: &dyn Storage,
        whole: u64,
        fault: io::Error,
    ) -> io::Result<()> {
        let tail = self.files[0].1.saturating_sub(whole);
        if !self.is_in_last_file() {
            return Err(fault);
        }
        if tail >= cx.settings.aof_load_corrupt_tail_max_size {
            let remedy = format!("'aof-load-corrupt-tail-max-size {}' would drop them", tail + 1);
            let text = format!("the last {tail} bytes cannot be read ({remedy}): {fault}");
            return Err(io::Error::new(fault.kind(), text));
        }
        self.truncate(storage, whole, "aof-load-corrupt-tail-max-size")?;
        self.next_file(whole);
        Ok(())
    }

    fn is_in_last_file(&self) -> bool {
        self.files.iter().skip(1).all(|(_, len)| *len == 0)
    }

    fn truncate(&self, storage: &dyn Storage, whole: u64, directive: &str) -> io::Result<()> {
        let (path, len) = &self.files[0];
        let file = storage.disk().append(path)?;
        file.truncate(whole).and_then(|()| file.sync())?;
        tracing::warn!(
            "AOF loaded anyway because {directive} is enabled: {} was truncated from {len} to {whole} bytes",
            path.display()
        );
        Ok(())
    }

    fn next_file(&mut self, whole: u64) {
        self.files.pop_front();
        self.stage = Stage::Opening(0);
        self.finished_bytes += whole;
        self.last_len = whole;
    }
}

impl Persistence {
    /// Begins to load the AOF, whose log must be closed. The data must then be flushed.
    /// False if it is on and there is none yet, so that a rewrite has to create it.
    pub fn begin_aof_load(&mut self, cx: &Context, goal: LoadGoal) -> io::Result<bool> {
        self.read_manifest(cx)?;
        let disk = self.storage.disk();
        let listed = || self.aof.manifest.parts().map(|part| self.aof.folder.join(&part.name)).collect();
        let measure = |path: PathBuf| disk.read(&path, 0).map_err(about(&path)).map(|(_, len)| (path, len));
        let files = self.single_file(cx).map_or_else(listed, |path| vec![path]).into_iter().map(measure);
        let files: VecDeque<_> = files.collect::<io::Result<_>>()?;
        if files.is_empty() && !cx.settings.appendonly {
            return Err(io::Error::new(ErrorKind::NotFound, "there is no AOF"));
        }
        if files.is_empty() {
            let dump = dump_path(&cx.settings);
            if self.exists(&dump) {
                tracing::warn!("Starting empty: with appendonly on, {} is not loaded", dump.display());
            }
            self.aof.needs_base = true;
            return Ok(false);
        }
        let total = files.iter().map(|(_, len)| len).sum();
        let replay = Replay {
            files,
            stage: Stage::Opening(0),
            finished_bytes: 0,
            last_len: 0,
            transaction: None,
            committed: VecDeque::new(),
        };
        self.begin_load(cx, Source::Aof(replay.into()), goal, total);
        Ok(true)
    }

    /// Reads the next command to run into `request`, and gives its offset. None at the end of a file.
    pub fn next_logged_command(
        &mut self,
        cx: &Context,
        table: &CommandTable,
        request: &mut Request,
    ) -> io::Result<Option<(u64, Resolved)>> {
        let Some(Load { source: Source::Aof(replay), .. }) = &mut self.load else { return Ok(None) };
        replay.next_command(cx, &*self.storage, table, request)
    }

    pub(super) fn end_replay(
        &mut self,
        cx: &mut Context,
        replay: Replay,
        outcome: io::Result<()>,
    ) -> io::Result<()> {
        if let Stage::Rdb(Some(loader)) = replay.stage {
            cx.db.discard(loader.contents.staging);
        }
        if let Some((path, _)) = replay.files.front() {
            return outcome.map_err(about(path));
        }
        outcome.and_then(|()| self.continue_aof(cx, replay.finished_bytes, replay.last_len))
    }

    fn exists(&self, path: &std::path::Path) -> bool {
        !self.storage.disk().read(path, 0).is_err_and(|error| error.kind() == ErrorKind::NotFound)
    }

    /// An AOF from before Redis 7 that has yet to move into the folder, even if the manifest lists it already.
    fn single_file(&self, cx: &Context) -> Option<PathBuf> {
        let aof = &self.aof;
        let name = &cx.settings.appendfilename;
        let is_awaited = |part: &Part| part.name == *name && !self.exists(&aof.folder.join(name));
        let path = aof.folder.with_file_name(name);
        (aof.manifest.parts().all(is_awaited) && self.exists(&path)).then_some(path)
    }

    /// Goes on logging where the loaded files, of `size` bytes in all and `last_len` in the last, end.
    fn continue_aof(&mut self, cx: &mut Context, size: u64, last_len: u64) -> io::Result<()> {
        if !cx.settings.appendonly {
            return Ok(());
        }
        let disk = self.storage.disk();
        if let Some(old) = self.single_file(cx) {
            let name = cx.settings.appendfilename.clone();
            let folder = self.aof.folder.clone();
            let new = folder.join(&name);
            self.create_aof_folder()?;
            self.write_manifest(
                cx,
                Manifest { base: Some(Part { name, sequence: 1 }), ..Manifest::default() },
            )?;
            self.aof.base_sequence = 1;
            disk.rename(&old, &new).and_then(|()| disk.sync_folder(&folder)).map_err(about(&new))?;
        }
        self.delete_superseded_files(cx);
        let aof = &mut self.aof;
        aof.earlier_size = size;
        aof.base_size = size;
        let Some(last) = aof.manifest.increments.last() else { return self.open_increment(cx) };
        let path = aof.folder.join(&last.name);
        let file = disk.append(&path).and_then(|file| file.sync().map(|()| file)).map_err(about(&path))?;
        aof.earlier_size -= last_len;
        let log = Log::new(file, last_len, aof.position);
        self.open_log(cx, log);
        Ok(())
    }
}
