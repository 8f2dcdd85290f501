//! Frees big values on another thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Sender};
use std::thread::JoinHandle;

use crate::table::Entry;
use crate::value::{Object, Value};

/// Freeing up to this many blocks costs less than handing them over.
const BLOCK_THRESHOLD: usize = 64;

struct Job {
    garbage: Box<dyn Send>,
    objects: usize,
    bytes: usize,
}

#[derive(Default)]
struct Counts {
    pending_objects: AtomicUsize,
    pending_bytes: AtomicUsize,
    freed_objects: AtomicUsize,
}

#[derive(Default)]
pub struct LazyFree {
    /// Started on first use.
    worker: Option<(Sender<Job>, JoinHandle<()>)>,
    counts: Arc<Counts>,
    /// Values that were not inline, wherever they were freed.
    pub(super) disposed: u64,
}

impl LazyFree {
    #[inline]
    pub(super) fn dispose_entry(&mut self, entry: Entry<Value>, lazily: bool) {
        if let Some(value) = entry.into_object() {
            self.dispose(value, lazily);
        }
    }

    pub(super) fn dispose(&mut self, value: Value, lazily: bool) {
        self.disposed += 1;
        if lazily && value.block_count() > BLOCK_THRESHOLD {
            let bytes = value.allocated(16);
            self.send(value, 1, bytes);
        }
    }

    /// Drops `garbage`, which holds about `bytes` of data, on the other thread; or here, if none can start.
    pub fn send(&mut self, garbage: impl Send + 'static, objects: usize, bytes: usize) {
        if self.worker.is_none() {
            let ((sender, jobs), counts) = (mpsc::channel::<Job>(), Arc::clone(&self.counts));
            let thread = std::thread::Builder::new().name("lazy-free".into());
            let thread = thread.spawn(move || jobs.into_iter().for_each(|job| counts.run(job)));
            self.worker = thread.ok().map(|thread| (sender, thread));
        }
        self.counts.pending_objects.fetch_add(objects, Ordering::Relaxed);
        self.counts.pending_bytes.fetch_add(bytes, Ordering::Relaxed);
        let job = Job { garbage: Box::new(garbage), objects, bytes };
        let unsent = match &self.worker {
            Some((sender, _)) => sender.send(job).err().map(|error| error.0),
            None => Some(job),
        };
        unsent.into_iter().for_each(|job| self.counts.run(job));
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

impl Counts {
    fn run(&self, job: Job) {
        drop(job.garbage);
        self.freed_objects.fetch_add(job.objects, Ordering::Relaxed);
        self.pending_bytes.fetch_sub(job.bytes, Ordering::Release);
        self.pending_objects.fetch_sub(job.objects, Ordering::Release);
    }
}

impl Drop for LazyFree {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.worker.take() {
            drop(sender);
            // A panic there has been reported already.
            drop(thread.join());
        }
    }
}
