//! A snapshot as pieces that connections share. It goes at the pace at which the last of them drops each.

use std::io::{self, Read, Write};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use crate::config::Settings;
use crate::rdb::sink::{CHUNK_BYTES, Sink, Spares, WALK_BACKLOG, lock};
use crate::rdb::{Chunk, Writer};
use crate::storage::{Storage, Waker, Worker};

type SharedFile = Arc<Mutex<Box<dyn Read + Send>>>;

pub enum RdbChunk {
    Piece(Bytes),
    End(io::Result<()>),
}

pub struct ReplicaRdbStream {
    storage: Rc<dyn Storage>,
    shared: Arc<Shared>,
    chunks: Receiver<RdbChunk>,
    /// A saved snapshot, and how much of it is still to be read.
    file: Option<(SharedFile, u64)>,
}

struct Shared {
    chunks: Sender<RdbChunk>,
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
        self.largest_chunk.fetch_max(bytes.len(), SeqCst);
        // Nobody waits for the rest of an abandoned snapshot.
        drop(self.chunks.send(RdbChunk::Piece(Bytes::from_owner(Piece(bytes, Arc::clone(self))))));
    }

    fn end(&self, outcome: io::Result<()>) {
        drop(self.chunks.send(RdbChunk::End(outcome)));
        self.has_ended.store(true, SeqCst);
    }

    fn backlog(&self) -> usize {
        self.queued.load(SeqCst) + self.unsent.load(SeqCst)
    }
}

impl ReplicaRdbStream {
    pub fn new(storage: Rc<dyn Storage>) -> Self {
        let (sender, chunks) = mpsc::channel();
        let shared = Shared {
            chunks: sender,
            queued: 0.into(),
            unsent: 0.into(),
            largest_chunk: 0.into(),
            spares: Spares::default(),
            has_ended: false.into(),
            wake: storage.waker().into(),
        };
        Self { storage, shared: shared.into(), chunks, file: None }
    }

    /// Takes the pieces from a running snapshot...
    pub fn sink(&self, settings: &Settings) -> impl Sink + use<> {
        let output = Output(Arc::clone(&self.shared));
        let writer =
            Arc::new(Some(Writer::new(output, settings.rdbcompression, settings.rdbchecksum)).into());
        StreamSink { storage: Rc::clone(&self.storage), shared: Arc::clone(&self.shared), writer }
    }

    /// ...or from a file.
    pub fn send_file(&mut self, file: Box<dyn Read + Send>, len: u64) {
        self.file = Some((Arc::new(file.into()), len));
    }

    /// What even a reader that keeps up may be holding.
    pub fn usual_backlog(&self) -> usize {
        2 * WALK_BACKLOG + self.shared.largest_chunk.load(SeqCst)
    }

    pub fn next(&mut self) -> Option<RdbChunk> {
        self.read_ahead();
        self.chunks.try_recv().ok()
    }

    fn read_ahead(&mut self) {
        while let Some((file, left @ 1..)) =
            self.file.as_mut().filter(|_| self.shared.backlog() < WALK_BACKLOG)
        {
            let len = (*left).min(CHUNK_BYTES as u64) as usize;
            *left -= len as u64;
            self.shared.queued.fetch_add(len, SeqCst);
            let file = Arc::clone(file);
            let shared = Arc::clone(&self.shared);
            let is_last = *left == 0;
            let job = move || {
                let mut bytes = vec![0; len];
                let outcome = lock(&file).read_exact(&mut bytes).map(|()| shared.send(bytes));
                shared.queued.fetch_sub(len, SeqCst);
                if is_last || outcome.is_err() {
                    shared.end(outcome);
                }
            };
            self.storage.submit(Worker::Snapshots, Box::new(job));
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

struct StreamSink {
    storage: Rc<dyn Storage>,
    shared: Arc<Shared>,
    writer: Arc<Mutex<Option<Writer<Output>>>>,
}

impl Sink for StreamSink {
    fn write(&mut self, chunk: Chunk) {
        let shared = Arc::clone(&self.shared);
        let writer = Arc::clone(&self.writer);
        let len = chunk.len();
        shared.queued.fetch_add(len, SeqCst);
        shared.largest_chunk.fetch_max(len, SeqCst);
        let job = move || {
            if let Some(Err(error)) = lock(&writer).as_mut().map(|writer| writer.write(&chunk)) {
                shared.end(Err(error));
            }
            shared.spares.give_back(chunk);
            shared.queued.fetch_sub(len, SeqCst);
        };
        self.storage.submit(Worker::Snapshots, Box::new(job));
    }

    fn spare(&mut self) -> Option<Chunk> {
        self.shared.spares.take()
    }

    fn finish(&mut self) {
        let shared = Arc::clone(&self.shared);
        let writer = Arc::clone(&self.writer);
        let job = move || shared.end(lock(&writer).take().map_or(Ok(()), |writer| writer.finish().map(drop)));
        self.storage.submit(Worker::Snapshots, Box::new(job));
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

    /// The stream's last chunk tells how it went.
    fn outcome(&mut self) -> io::Result<u64> {
        Ok(0)
    }
}
