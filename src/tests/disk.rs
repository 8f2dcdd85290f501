//! A disk in memory that can be slow, fill up, fail, and lose what was not synced.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use crate::storage::{Disk, File, Job, Storage, Waker, Worker};

#[derive(Clone, Default)]
struct Content {
    bytes: Vec<u8>,
    synced: usize,
}

#[derive(Default)]
pub struct State {
    contents: Vec<Content>,
    names: BTreeMap<PathBuf, usize>,
    durable_names: BTreeMap<PathBuf, usize>,
    /// How many more bytes fit.
    pub room: Option<usize>,
    /// How many more changes succeed.
    pub steps_left: Option<usize>,
    pub syncs: usize,
    /// How much of each file has been dropped from the page cache.
    pub uncached: BTreeMap<PathBuf, u64>,
}

impl State {
    fn step(&mut self) -> io::Result<&mut Self> {
        if let Some(left) = &mut self.steps_left {
            *left = left.checked_sub(1).ok_or_else(|| io::Error::other("the disk has failed"))?;
        }
        Ok(self)
    }
}

#[derive(Clone, Default)]
pub struct FakeDisk(Arc<Mutex<State>>);

impl FakeDisk {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// What a power cut leaves: the synced names, and of each file what was synced and `extra` bytes more.
    pub fn after_power_cut(&self, extra: usize) -> Self {
        let state = self.state();
        let cut = |content: &Content| {
            let synced = content.bytes.len().min(content.synced.saturating_add(extra));
            Content { bytes: content.bytes[..synced].to_vec(), synced }
        };
        let (contents, names) = (state.contents.iter().map(cut).collect(), state.durable_names.clone());
        Self(Arc::new(State { contents, durable_names: names.clone(), names, ..State::default() }.into()))
    }

    pub fn names(&self) -> Vec<String> {
        self.state().names.keys().map(|path| path.strip_prefix(".").unwrap().display().to_string()).collect()
    }

    pub fn get(&self, name: &str) -> Vec<u8> {
        let state = self.state();
        state.contents[state.names[&Path::new(".").join(name)]].bytes.clone()
    }

    pub fn put(&self, name: &str, bytes: &[u8]) {
        let (path, temporary) = (Path::new(".").join(name), Path::new("./new"));
        let file = self.create(temporary).unwrap();
        file.append(bytes).and_then(|()| self.commit(&*file, temporary, &path)).unwrap();
    }
}

struct FakeFile(FakeDisk, usize);

impl Disk for FakeDisk {
    fn read(&self, path: &Path, offset: u64) -> io::Result<(Box<dyn Read + Send>, u64)> {
        let state = self.state();
        let bytes = &state.contents[*state.names.get(path).ok_or(ErrorKind::NotFound)?].bytes;
        Ok((Box::new(Cursor::new(bytes[offset as usize..].to_vec())), bytes.len() as u64))
    }

    fn append(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let mut state = self.state();
        let State { contents, names, .. } = state.step()?;
        let index = *names.entry(path.into()).or_insert_with(|| {
            contents.push(Content::default());
            contents.len() - 1
        });
        Ok(Arc::new(FakeFile(self.clone(), index)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.state();
        let index = state.step()?.names.remove(from).ok_or(ErrorKind::NotFound)?;
        state.names.insert(to.into(), index);
        Ok(())
    }

    /// It takes effect at once, which is the worst case.
    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.step()?.durable_names.remove(path);
        Ok(state.names.remove(path).map(drop).ok_or(ErrorKind::NotFound)?)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let state = self.state();
        let names = state.names.keys().filter_map(|path| path.strip_prefix(folder).ok()?.to_str());
        Ok(names.map(String::from).collect())
    }

    fn create_folder(&self, _: &Path) -> io::Result<()> {
        self.state().step().map(drop)
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        let mut state = self.state();
        let State { names, durable_names, .. } = state.step()?;
        durable_names.retain(|path, _| path.parent() != Some(folder));
        durable_names.extend(names.clone().into_iter().filter(|(path, _)| path.parent() == Some(folder)));
        Ok(())
    }

    fn uncache(&self, path: &Path, len: u64) {
        self.state().uncached.insert(path.into(), len);
    }
}

impl File for FakeFile {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.0.state();
        let fits = state.step()?.room.map_or(bytes.len(), |room| room.min(bytes.len()));
        state.room = state.room.map(|room| room - fits);
        state.contents[self.1].bytes.extend_from_slice(&bytes[..fits]);
        if fits < bytes.len() { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let mut state = self.0.state();
        let content = &mut state.step()?.contents[self.1];
        content.bytes.truncate(len as usize);
        content.synced = content.synced.min(content.bytes.len());
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.state();
        let content = &mut state.step()?.contents[self.1];
        content.synced = content.bytes.len();
        state.syncs += 1;
        Ok(())
    }
}

/// Runs each job as it is submitted, unless it is stalled.
#[derive(Default)]
pub struct FakeStorage {
    pub disk: FakeDisk,
    pub is_stalled: Cell<bool>,
    /// A snapshot's syncs wait, while its writes go on.
    pub are_step_syncs_stalled: Cell<bool>,
    jobs: RefCell<VecDeque<Job>>,
}

impl FakeStorage {
    pub fn on(disk: FakeDisk) -> Self {
        Self { disk, ..Self::default() }
    }

    pub fn catch_up(&self) {
        self.jobs.take().into_iter().for_each(|job| job());
    }
}

impl Storage for FakeStorage {
    fn disk(&self) -> Arc<dyn Disk> {
        Arc::new(self.disk.clone())
    }

    fn waker(&self) -> Waker {
        Box::new(|| {})
    }

    fn submit(&self, worker: Worker, job: Job) {
        if worker == Worker::LazyFree {
            // Blocks that another thread frees come back to the heap by a way of their own.
            return std::thread::spawn(job).join().unwrap();
        }
        if worker == Worker::Training {
            // It does not use the disk.
            return job();
        }
        let is_held = self.are_step_syncs_stalled.get() && worker == Worker::SnapshotSyncs;
        if is_held || self.is_stalled.get() {
            self.jobs.borrow_mut().push_back(job);
        } else if self.are_step_syncs_stalled.get() {
            job();
        } else {
            self.catch_up();
            job();
        }
    }

    fn spawn(&self, _: &str, job: Job) -> io::Result<()> {
        std::thread::Builder::new().spawn(job).map(drop)
    }

    fn wait(&self, _: Worker) {
        self.catch_up();
    }
}
