//! A snapshot as pieces that connections share. It goes at the pace at which the last of them drops each.

use std::io::{self, Read, Write};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::rdb::{Chunk, Writer};
use super::recorder::CHUNK_BYTES;
use super::sink::{Sink, Spares, WALK_BACKLOG, lock};
use super::storage::{Lane, Storage, Waker};
use crate::config::Settings;

type SharedFile = Arc<Mutex<Box<dyn Read + Send>>>;

pub enum Parcel {
    Piece(Bytes),
    End(io::Result<()>),
}

pub struct Outlet {
    storage: Rc<dyn Storage>,
    shared: Arc<Shared>,
    parcels: Receiver<Parcel>,
    /// A saved snapshot, and how much of it is still to be read.
    file: Option<(SharedFile, u64)>,
}

struct Shared {
    parcels: Sender<Parcel>,
    /// The bytes that the other thread has yet to make pieces of, and those in pieces that are still held.
    queued: AtomicUsize,
    unsent: AtomicUsize,
    largest_chunk: AtomicUsize,
    spares: Spares,
    has_ended: AtomicBool,
    wake: Mutex<Waker>,
}

struct Piece(Vec<u8>, Arc<Shared>);

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.1.unsent.fetch_sub(self.0.len(), SeqCst);
        lock(&self.1.wake)();
    }
}

impl Shared {
    fn send(self: &Arc<Self>, bytes: Vec<u8>) {
        self.unsent.fetch_add(bytes.len(), SeqCst);
        // Nobody waits for the rest of an abandoned snapshot.
        drop(self.parcels.send(Parcel::Piece(Bytes::from_owner(Piece(bytes, Arc::clone(self))))));
    }

    fn end(&self, outcome: io::Result<()>) {
        drop(self.parcels.send(Parcel::End(outcome)));
        self.has_ended.store(true, SeqCst);
    }

    fn backlog(&self) -> usize {
        self.queued.load(SeqCst) + self.unsent.load(SeqCst)
    }
}

impl Outlet {
    pub fn new(storage: Rc<dyn Storage>) -> Self {
        let (sender, parcels) = mpsc::channel();
        let shared = Shared {
            parcels: sender,
            queued: 0.into(),
            unsent: 0.into(),
            largest_chunk: 0.into(),
            spares: Spares::default(),
            has_ended: false.into(),
            wake: storage.waker().into(),
        };
        Self { storage, shared: shared.into(), parcels, file: None }
    }

    /// Takes the pieces from a running snapshot...
    pub fn sink(&self, settings: &Settings) -> impl Sink + use<> {
        let output = Output(Arc::clone(&self.shared));
        let writer =
            Arc::new(Some(Writer::new(output, settings.rdbcompression, settings.rdbchecksum)).into());
        OutletSink { storage: Rc::clone(&self.storage), shared: Arc::clone(&self.shared), writer }
    }

    /// ...or from a file.
    pub fn send_file(&mut self, file: Box<dyn Read + Send>, len: u64) {
        self.file = Some((Arc::new(file.into()), len));
    }

    /// What even a reader that keeps up may be holding.
    pub fn usual_backlog(&self) -> usize {
        2 * WALK_BACKLOG + self.shared.largest_chunk.load(SeqCst)
    }

    pub fn next(&mut self) -> Option<Parcel> {
        self.read_ahead();
        self.parcels.try_recv().ok()
    }

    fn read_ahead(&mut self) {
        while let Some((file, left @ 1..)) =
            self.file.as_mut().filter(|_| self.shared.backlog() < WALK_BACKLOG)
        {
            let len = (*left).min(CHUNK_BYTES as u64) as usize;
            *left -= len as u64;
            self.shared.queued.fetch_add(len, SeqCst);
            let (file, shared, is_last) = (Arc::clone(file), Arc::clone(&self.shared), *left == 0);
            let job = move || {
                let mut bytes = vec![0; len];
                let outcome = lock(&file).read_exact(&mut bytes).map(|()| shared.send(bytes));
                shared.queued.fetch_sub(len, SeqCst);
                if is_last || outcome.is_err() {
                    shared.end(outcome);
                }
            };
            self.storage.submit(Lane::Snapshots, Box::new(job));
        }
    }
}

struct Output(Arc<Shared>);

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send(bytes.to_vec());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct OutletSink {
    storage: Rc<dyn Storage>,
    shared: Arc<Shared>,
    writer: Arc<Mutex<Option<Writer<Output>>>>,
}

impl Sink for OutletSink {
    fn write(&mut self, chunk: Chunk) {
        let (shared, writer, len) = (Arc::clone(&self.shared), Arc::clone(&self.writer), chunk.len());
        shared.queued.fetch_add(len, SeqCst);
        shared.largest_chunk.fetch_max(len, SeqCst);
        let job = move || {
            if let Some(Err(error)) = lock(&writer).as_mut().map(|writer| writer.write(&chunk)) {
                shared.end(Err(error));
            }
            shared.spares.give_back(chunk);
            shared.queued.fetch_sub(len, SeqCst);
        };
        self.storage.submit(Lane::Snapshots, Box::new(job));
    }

    fn spare(&mut self) -> Option<Chunk> {
        self.shared.spares.take()
    }

    fn finish(&mut self) {
        let (shared, writer) = (Arc::clone(&self.shared), Arc::clone(&self.writer));
        let job = move || shared.end(lock(&writer).take().map_or(Ok(()), |writer| writer.finish().map(drop)));
        self.storage.submit(Lane::Snapshots, Box::new(job));
    }

    fn backlog(&self) -> usize {
        self.shared.backlog()
    }

    fn own_backlog(&self) -> usize {
        self.shared.queued.load(SeqCst)
    }

    fn has_ended(&self) -> bool {
        self.shared.has_ended.load(SeqCst)
    }

    /// The outlet's last parcel tells how it went.
    fn outcome(&mut self) -> io::Result<u64> {
        Ok(0)
    }
}
