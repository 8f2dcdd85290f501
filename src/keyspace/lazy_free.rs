//! Frees big values on another thread.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::storage::{Storage, Worker};
use crate::value::{Object, Value};

/// Freeing up to this many blocks costs less than handing them over.
const BLOCK_THRESHOLD: usize = 64;

#[derive(Default)]
struct Counts {
    pending_objects: AtomicUsize,
    pending_bytes: AtomicUsize,
    freed_objects: AtomicUsize,
}

pub struct LazyFree {
    storage: Rc<dyn Storage>,
    counts: Arc<Counts>,
    /// Values that were not inline, wherever they were freed.
    pub(super) disposed: u64,
}

impl LazyFree {
    pub(super) fn new(storage: Rc<dyn Storage>) -> Self {
        Self { storage, counts: Arc::default(), disposed: 0 }
    }

    pub(super) fn dispose(&mut self, value: Value, lazily: bool) {
        self.disposed += 1;
        if lazily && value.block_count() > BLOCK_THRESHOLD {
            let bytes = value.allocated(16);
            self.send(value, 1, bytes);
        }
    }

    /// Drops `garbage`, which holds about `bytes` of data, on the other thread.
    pub fn send(&mut self, garbage: impl Send + 'static, objects: usize, bytes: usize) {
        let counts = Arc::clone(&self.counts);
        counts.pending_objects.fetch_add(objects, Ordering::Relaxed);
        counts.pending_bytes.fetch_add(bytes, Ordering::Relaxed);
        let job = move || {
            drop(garbage);
            counts.freed_objects.fetch_add(objects, Ordering::Relaxed);
            counts.pending_bytes.fetch_sub(bytes, Ordering::Release);
            counts.pending_objects.fetch_sub(objects, Ordering::Release);
        };
        self.storage.submit(Worker::LazyFree, Box::new(job));
    }

    /// Counts bytes as on their way out, until `release`.
    pub(super) fn expect(&self, bytes: usize) {
        self.counts.pending_bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    pub(super) fn release(&self, bytes: usize) {
        self.counts.pending_bytes.fetch_sub(bytes, Ordering::Relaxed);
    }

    pub fn pending_objects(&self) -> usize {
        self.counts.pending_objects.load(Ordering::Acquire)
    }

    /// An estimate of the data that is on its way out.
    #[inline]
    pub fn pending_bytes(&self) -> usize {
        self.counts.pending_bytes.load(Ordering::Acquire)
    }

    pub fn freed_objects(&self) -> usize {
        self.counts.freed_objects.load(Ordering::Relaxed)
    }

    pub fn reset_stats(&self) {
        self.counts.freed_objects.store(0, Ordering::Relaxed);
    }
}
