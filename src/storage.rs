//! Files and the threads that work on them, as traits, so that tests can fail, fill and crash a disk.

use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

pub trait Disk: Send + Sync {
    /// A file's content from `offset` on, and its whole length.
    fn read(&self, path: &Path, offset: u64) -> io::Result<(Box<dyn Read + Send>, u64)>;

    /// Opens a file for appending, creating it if need be.
    fn append(&self, path: &Path) -> io::Result<Arc<dyn File>>;

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn remove(&self, path: &Path) -> io::Result<()>;

    /// The names in a folder, as far as they are UTF-8.
    fn list(&self, folder: &Path) -> io::Result<Vec<String>>;

    /// Durably creates a folder, unless it exists.
    fn create_folder(&self, path: &Path) -> io::Result<()>;

    /// Makes the names in a folder durable.
    fn sync_folder(&self, path: &Path) -> io::Result<()>;

    /// Lets the system reuse the memory that caches a file's first `len` bytes. Only a hint, so it cannot fail.
    fn uncache(&self, _path: &Path, _len: u64) {}

    /// Opens an empty file, in place of any that has the name.
    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let file = self.append(path)?;
        file.truncate(0).map(|()| file)
    }

    /// Gives a complete file its final name, in such a way that a crash leaves the old file or the new one.
    fn commit(&self, file: &dyn File, temporary: &Path, path: &Path) -> io::Result<()> {
        file.sync()?;
        self.rename(temporary, path)?;
        self.sync_folder(path.parent().unwrap_or(path))
    }
}

pub trait File: Send + Sync {
    /// After an error, any part of `bytes` may have been written.
    fn append(&self, bytes: &[u8]) -> io::Result<()>;

    fn truncate(&self, len: u64) -> io::Result<()>;

    fn sync(&self) -> io::Result<()>;
}

/// A thread that runs its jobs in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Worker {
    Snapshots,
    SnapshotSyncs,
    /// For the AOF, which must not queue behind a snapshot.
    Syncs,
    PageFaults,
    /// Frees big values.
    LazyFree,
    /// Trains dictionaries for compression.
    Training,
}

pub type Job = Box<dyn FnOnce() + Send>;
/// Makes the executor look for background work.
pub type Waker = Box<dyn Fn() + Send>;

pub trait Storage {
    fn disk(&self) -> Arc<dyn Disk>;

    fn waker(&self) -> Waker;

    /// Queues a job. The executor is woken after each, unless it only frees memory.
    fn submit(&self, worker: Worker, job: Job);

    /// Runs a job that may wait for a long time on a thread of its own.
    fn spawn(&self, name: &str, job: Job) -> io::Result<()>;

    /// Returns once the worker has run all its jobs.
    fn wait(&self, worker: Worker);
}

/// Names the file that an error is about.
pub fn about(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
