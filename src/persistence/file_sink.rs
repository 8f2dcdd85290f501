//! A snapshot on its way into a file.

use std::io::{self, Write};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, mpsc};

use crate::config::Settings;
use crate::rdb::sink::{Sink, Spares, lock};
use crate::rdb::{Chunk, Writer};
use crate::storage::{Disk, File, Storage, Worker, about};

/// Syncing this often keeps the last sync short, and other users of the disk moving.
const SYNC_STEP: usize = 16 << 20;
/// Small, so that the new file reuses the pages soon after they are freed.
const UNCACHE_STEP: u64 = 2 << 20;

/// Writes a temporary file on another thread, and renames it once it is complete and durable.
pub struct FileSink {
    storage: Rc<dyn Storage>,
    shared: Arc<Shared>,
    /// Bytes since the last sync, if it syncs in steps.
    unsynced: Option<usize>,
}

struct Shared {
    target: Arc<Target>,
    /// Missing once the file is complete or has failed.
    writer: Mutex<Option<Writer<Output>>>,
    spares: Spares,
    backlog: AtomicUsize,
    has_ended: AtomicBool,
    outcome: Mutex<Option<io::Result<u64>>>,
    is_syncing: AtomicBool,
    /// Held during a sync in steps. The system reports a failure only once, so it is kept for the end.
    step_sync: Mutex<io::Result<()>>,
}

struct Target {
    disk: Arc<dyn Disk>,
    temporary: PathBuf,
    path: PathBuf,
    file: OnceLock<Arc<dyn File>>,
}

struct Output {
    target: Arc<Target>,
    len: u64,
}

impl Target {
    /// The temporary file, created on first use.
    fn file(&self) -> io::Result<&dyn File> {
        if let Some(file) = self.file.get() {
            return Ok(&**file);
        }
        let file = self.disk.create(&self.temporary)?;
        Ok(&**self.file.get_or_init(|| file))
    }

    fn clean_up(&self) {
        if self.file.get().is_some() {
            // Nothing depends on a leftover.
            drop(self.disk.remove(&self.temporary));
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let steps_before = self.len / UNCACHE_STEP;
        self.len += bytes.len() as u64;
        // The new file takes over the old one's page cache, instead of doubling it until the rename.
        if self.len / UNCACHE_STEP > steps_before {
            self.target.disk.uncache(&self.target.path, self.len);
        }
        self.target.file()?.append(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Shared {
    fn write(&self, chunk: Chunk) {
        if !self.has_ended.load(SeqCst)
            && let Some(Err(error)) = lock(&self.writer).as_mut().map(|writer| writer.write(&chunk))
        {
            self.end(Err(error));
        }
        let len = chunk.len();
        self.spares.give_back(chunk);
        self.backlog.fetch_sub(len, SeqCst);
    }

    fn commit(&self, writer: Writer<Output>) -> io::Result<u64> {
        let Output { target, len } = writer.finish()?;
        let mut step_sync = lock(&self.step_sync);
        std::mem::replace(&mut *step_sync, Ok(()))?;
        target.disk.commit(target.file()?, &target.temporary, &target.path).map(|()| len)
    }

    fn end(&self, outcome: io::Result<u64>) {
        if outcome.is_err() {
            self.target.clean_up();
        }
        *lock(&self.outcome) = Some(outcome.map_err(about(&self.target.path)));
        self.has_ended.store(true, SeqCst);
    }

    fn sync_step(&self) {
        let mut outcome = lock(&self.step_sync);
        if let Some(file) = self.target.file.get().filter(|_| outcome.is_ok()) {
            *outcome = file.sync();
        }
        self.is_syncing.store(false, SeqCst);
    }
}

impl FileSink {
    pub fn new(
        storage: Rc<dyn Storage>,
        settings: &Settings,
        temporary: PathBuf,
        path: PathBuf,
        syncs_in_steps: bool,
    ) -> Self {
        let target = Arc::new(Target { disk: storage.disk(), temporary, path, file: OnceLock::new() });
        let output = Output { target: Arc::clone(&target), len: 0 };
        let shared = Shared {
            target,
            writer: Some(Writer::new(output, settings.rdbcompression, settings.rdbchecksum)).into(),
            spares: Spares::default(),
            backlog: 0.into(),
            has_ended: false.into(),
            outcome: None.into(),
            is_syncing: false.into(),
            step_sync: Ok(()).into(),
        };
        Self { storage, shared: shared.into(), unsynced: syncs_in_steps.then_some(0) }
    }

    fn submit(&self, worker: Worker, job: impl FnOnce(&Shared) + Send + 'static) {
        let shared = Arc::clone(&self.shared);
        self.storage.submit(worker, Box::new(move || job(&shared)));
    }
}

impl Sink for FileSink {
    fn write(&mut self, chunk: Chunk) {
        self.shared.backlog.fetch_add(chunk.len(), SeqCst);
        self.unsynced = self.unsynced.map(|unsynced| unsynced + chunk.len());
        self.submit(Worker::Snapshots, move |shared| shared.write(chunk));
        if self.unsynced >= Some(SYNC_STEP) && !self.shared.is_syncing.swap(true, SeqCst) {
            self.unsynced = Some(0);
            // The sync starts once the step is written, so that it takes all of it.
            let (written, wait) = mpsc::channel::<()>();
            self.submit(Worker::Snapshots, move |_| drop(written));
            self.submit(Worker::SnapshotSyncs, move |shared| {
                wait.into_iter().for_each(drop);
                shared.sync_step();
            });
        }
    }

    fn spare(&mut self) -> Option<Chunk> {
        self.shared.spares.take()
    }

    fn finish(&mut self) {
        self.submit(Worker::Snapshots, |shared| {
            if let Some(writer) = lock(&shared.writer).take().filter(|_| !shared.has_ended.load(SeqCst)) {
                shared.end(shared.commit(writer));
            }
        });
    }

    fn backlog(&self) -> usize {
        self.shared.backlog.load(SeqCst)
    }

    fn is_syncing(&self) -> bool {
        self.shared.is_syncing.load(SeqCst)
    }

    fn has_ended(&self) -> bool {
        self.shared.has_ended.load(SeqCst)
    }

    fn outcome(&mut self) -> io::Result<u64> {
        lock(&self.shared.outcome).take().unwrap_or_else(|| Err(io::Error::other("the file is unfinished")))
    }
}

impl Drop for FileSink {
    fn drop(&mut self) {
        if !self.shared.has_ended.swap(true, SeqCst) {
            self.submit(Worker::Snapshots, |shared| shared.target.clean_up());
        }
    }
}
