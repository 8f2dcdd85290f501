//! Carries bytes that arrive on the executor to a thread that reads them.

use std::io::{self, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, Sender};

use crate::storage::Waker;

/// A load that compresses or evicts is slower than the link, and keeps the pipe full beside all its data.
const CAPACITY: usize = 512 << 10;

/// Dropping it ends the reader's input.
pub struct Pipe {
    pieces: Sender<Vec<u8>>,
    unread: Arc<AtomicUsize>,
}

pub struct PipeReader {
    pieces: Receiver<Vec<u8>>,
    current: Cursor<Vec<u8>>,
    unread: Arc<AtomicUsize>,
    wake: Waker,
}

impl Pipe {
    /// `wake` is called when `has_room` becomes true.
    pub fn new(wake: Waker) -> (Self, PipeReader) {
        let (sender, pieces) = mpsc::channel();
        let unread = Arc::default();
        let pipe = Self { pieces: sender, unread: Arc::clone(&unread) };
        (pipe, PipeReader { pieces, current: Cursor::default(), unread, wake })
    }

    pub fn send(&self, piece: Vec<u8>) {
        if !piece.is_empty() {
            self.unread.fetch_add(piece.capacity(), SeqCst);
            // A reader that has given up reports why by itself.
            drop(self.pieces.send(piece));
        }
    }

    pub fn is_full(&self) -> bool {
        self.unread.load(SeqCst) >= CAPACITY
    }

    pub fn has_room(&self) -> bool {
        self.unread.load(SeqCst) < CAPACITY / 2
    }
}

impl Read for PipeReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64
            && let Ok(piece) = self.pieces.recv()
        {
            let before = self.unread.fetch_sub(piece.capacity(), SeqCst);
            if before >= CAPACITY / 2 && before - piece.capacity() < CAPACITY / 2 {
                (self.wake)();
            }
            self.current = Cursor::new(piece);
        }
        self.current.read(buffer)
    }
}
