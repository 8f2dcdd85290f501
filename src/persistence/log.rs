//! The increment that is being appended to, and how much of it is safe.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use crate::storage::{File, Storage, Worker};

pub struct Log {
    shared: Arc<Shared>,
    /// The length of the whole commands in the file.
    len: u64,
    /// The position of the file's start in the stream of all logged bytes.
    start: u64,
    /// A failed write may have left bytes past `len`.
    is_torn: bool,
}

struct Shared {
    file: Arc<dyn File>,
    synced_len: AtomicU64,
    is_syncing: AtomicBool,
    sync_error: OnceLock<String>,
}

impl Shared {
    fn sync(&self, len: u64) -> io::Result<()> {
        // After a failed sync the system may drop the pages, and report the next one as a success.
        self.file.sync().inspect_err(|error| _ = self.sync_error.set(error.to_string()))?;
        if self.sync_error.get().is_none() {
            self.synced_len.fetch_max(len, SeqCst);
        }
        Ok(())
    }
}

impl Log {
    /// `file` holds `len` bytes, which are taken to be durable. The stream of logged bytes is at `position`.
    pub fn new(file: Arc<dyn File>, len: u64, position: u64) -> Self {
        let shared =
            Shared { file, synced_len: len.into(), is_syncing: false.into(), sync_error: OnceLock::new() };
        Self { shared: shared.into(), len, start: position.wrapping_sub(len), is_torn: false }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// How far the stream of logged bytes has been handed to the system.
    pub fn written(&self) -> u64 {
        self.start.wrapping_add(self.len)
    }

    /// How far it is on disk.
    pub fn synced(&self) -> u64 {
        self.start.wrapping_add(self.shared.synced_len.load(SeqCst))
    }

    pub fn is_syncing(&self) -> bool {
        self.shared.is_syncing.load(SeqCst)
    }

    /// Why bytes that count as written may never reach the disk. Only a rewrite mends that.
    pub fn sync_error(&self) -> Option<&str> {
        self.shared.sync_error.get().map(String::as_str)
    }

    /// Appends all of `bytes`, durably if asked, or none: after an error the same bytes can be offered again.
    pub fn append(&mut self, bytes: &[u8], durably: bool) -> io::Result<()> {
        if durably {
            self.sync()?;
        }
        let file = &self.shared.file;
        if self.is_torn {
            file.truncate(self.len)?;
        }
        let outcome = file.append(bytes).and_then(|()| if durably { file.sync() } else { Ok(()) });
        self.is_torn = outcome.is_err() && file.truncate(self.len).is_err();
        outcome?;
        self.len += bytes.len() as u64;
        if durably && self.sync_error().is_none() {
            self.shared.synced_len.store(self.len, SeqCst);
        }
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        if self.synced() == self.written() { Ok(()) } else { self.shared.sync(self.len) }
    }

    /// Starts a sync on another thread, unless one is under way or none is needed. True if it did.
    pub fn sync_in_background(&self, storage: &dyn Storage) -> bool {
        let starts = self.synced() != self.written() && !self.shared.is_syncing.swap(true, SeqCst);
        if starts {
            let shared = Arc::clone(&self.shared);
            let len = self.len;
            let job = move || {
                // `sync_error` keeps a failure.
                drop(shared.sync(len));
                shared.is_syncing.store(false, SeqCst);
            };
            storage.submit(Worker::Syncs, Box::new(job));
        }
        starts
    }
}
