//! `warm-restart`: a file that carries the cache from a clean stop to the next start, and no further.

use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::dump::dump_path;
use super::file_sink::FileSink;
use super::loader::Loader;
use super::loading::Source;
use super::{LoadGoal, Persistence, Preamble};
use crate::config::Settings;
use crate::context::Context;

/// Named after the dump file, so that it is never that file, and servers that share a folder each have their own.
pub fn warm_path(settings: &Settings) -> PathBuf {
    dump_path(settings).with_added_extension("warm")
}

/// Always the same, so that the next start can remove what a save that was killed has left.
fn unfinished_path(settings: &Settings) -> PathBuf {
    warm_path(settings).with_added_extension("part")
}

/// Only the checksum tells a damaged file from a sound one.
fn with_checksum(settings: &Settings) -> Settings {
    Settings { rdbchecksum: true, ..settings.clone() }
}

/// The file of the last stop. It is open, and has no name any more.
pub struct WarmFile {
    content: Box<dyn Read + Send>,
    len: u64,
}

impl Persistence {
    /// Writes the file while everyone waits. Nothing may change the data afterwards.
    pub fn save_warm(&mut self, cx: &mut Context, preamble: &Preamble) -> io::Result<()> {
        let settings = with_checksum(&cx.settings);
        let storage = Rc::clone(&self.storage);
        let sink = FileSink::new(storage, &settings, unfinished_path(&settings), warm_path(&settings), true);
        self.write_now(cx, preamble, sink)
    }

    /// Comes at every start, also without `warm-restart`: once the server has run, the file is stale.
    pub fn take_warm_file(&self, settings: &Settings) -> Option<WarmFile> {
        let disk = self.storage.disk();
        let path = warm_path(settings);
        let unfinished = unfinished_path(settings);
        if disk.read(&unfinished, 0).is_ok() && disk.remove(&unfinished).is_ok() {
            tracing::warn!("The last stop was cut short before the cache was saved");
        }
        let opened = disk.read(&path, 0);
        if opened
            .as_ref()
            .is_err_and(|error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidFilename))
        {
            return None;
        }
        let removed = disk.remove(&path).and_then(|()| disk.sync_folder(Path::new(&settings.dir)));
        match removed.and(opened) {
            Ok((content, len)) => Some(WarmFile { content, len }),
            Err(error) => {
                tracing::warn!("No warm restart, since {path:?} cannot be read and removed: {error}");
                None
            }
        }
    }

    /// No other load may be running.
    pub fn begin_warm_load(&mut self, cx: &Context, file: WarmFile, keeps_dead: bool) -> io::Result<()> {
        let settings = with_checksum(&cx.settings);
        let loader = Loader::start(file.content, &cx.db, &settings, keeps_dead, &*self.storage)?;
        let source = Source::Rdb(Some(loader.into()), Some(warm_path(&settings)));
        self.begin_load(cx, source, LoadGoal::WarmStart, file.len);
        Ok(())
    }
}
