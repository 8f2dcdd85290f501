//! The real disk, and the threads that wait for it.

use std::cell::RefCell;
use std::fs;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, Builder, JoinHandle};
use std::time::{Duration, Instant};

use super::config_files;
use super::message::{Inbox, ToExecutor};
use crate::clock::SLICE;
use crate::storage::{Disk, File, Job, Storage, Waker, Worker};

struct SystemDisk;

impl Disk for SystemDisk {
    fn read(&self, path: &Path, offset: u64) -> io::Result<(Box<dyn Read + Send>, u64)> {
        let mut file = fs::File::open(path)?;
        file.seek(SeekFrom::Start(offset))?;
        let len = file.metadata()?.len();
        Ok((Box::new(file), len))
    }

    fn append(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(fs::File::options().append(true).create(true).open(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(folder)? {
            names.extend(entry?.file_name().into_string());
        }
        Ok(names)
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        match fs::create_dir(path) {
            Err(_) if path.is_dir() => Ok(()),
            created => created.and_then(|()| self.sync_folder(path.parent().unwrap_or(path))),
        }
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        config_files::sync_folder(path)
    }

    #[cfg(target_os = "linux")]
    fn uncache(&self, path: &Path, len: u64) {
        use nix::fcntl::{OFlag, PosixFadviseAdvice::POSIX_FADV_DONTNEED, open, posix_fadvise};

        // Opening must not wait, whatever has the name.
        let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
        if let (Ok(file), Ok(len)) = (open(path, flags, nix::sys::stat::Mode::empty()), len.try_into()) {
            posix_fadvise(file, 0, len, POSIX_FADV_DONTNEED).ok();
        }
    }
}

impl File for fs::File {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        (&mut &*self).write_all(bytes)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

struct WorkerThread {
    worker: Worker,
    jobs: Sender<Job>,
    thread: JoinHandle<()>,
}

pub struct SystemStorage {
    inbox: Inbox,
    /// Each is started on first use.
    workers: RefCell<Vec<WorkerThread>>,
}

impl SystemStorage {
    pub fn new(inbox: Inbox) -> Self {
        Self { inbox, workers: RefCell::default() }
    }

    fn start(&self, worker: Worker) -> io::Result<WorkerThread> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let wake = self.waker();
        let thread = Builder::new().name(format!("{worker:?}").to_lowercase()).spawn(move || {
            let mut gave_way = Instant::now();
            for job in queue {
                job();
                if worker != Worker::LazyFree {
                    wake();
                }
                // The executor or a client may be queued behind this thread, until the scheduler's next tick.
                if worker == Worker::Snapshots && gave_way.elapsed() >= Duration::from_nanos(SLICE) {
                    thread::yield_now();
                    gave_way = Instant::now();
                }
            }
        })?;
        Ok(WorkerThread { worker, jobs, thread })
    }
}

impl Storage for SystemStorage {
    fn disk(&self) -> Arc<dyn Disk> {
        Arc::new(SystemDisk)
    }

    fn waker(&self) -> Waker {
        let inbox = self.inbox.clone();
        // An executor that has stopped needs no waking.
        Box::new(move || drop(inbox.send(ToExecutor::Wake)))
    }

    /// Runs the job here if no thread can be had.
    fn submit(&self, worker: Worker, job: Job) {
        let mut workers = self.workers.borrow_mut();
        if !workers.iter().any(|running| running.worker == worker) {
            workers.extend(self.start(worker));
        }
        match workers.iter().find(|running| running.worker == worker) {
            Some(running) => running.jobs.send(job).unwrap_or_else(|unsent| unsent.0()),
            None => job(),
        }
    }

    fn spawn(&self, name: &str, job: Job) -> io::Result<()> {
        Builder::new().name(name.into()).spawn(job).map(drop)
    }

    fn wait(&self, worker: Worker) {
        let (done, waiting) = mpsc::channel::<()>();
        self.submit(worker, Box::new(move || drop(done)));
        waiting.into_iter().for_each(drop);
    }
}

impl Drop for SystemStorage {
    fn drop(&mut self) {
        for WorkerThread { jobs, thread, .. } in self.workers.take() {
            drop(jobs);
            // A panic there has been reported already.
            drop(thread.join());
        }
    }
}
