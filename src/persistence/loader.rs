//! Loads an RDB file: a thread of its own reads and checks it, and the executor builds the values.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, Sender};

use crate::config::Settings;
use crate::keyspace::{Duplicate, Keyspace, Staging};
use crate::rdb::{self, Aux, Batch, Builder, Loaded, LoadedKey, Problem};
use crate::storage::Storage;
use crate::table::Entry;
use crate::value::compression::Compressor;
use crate::words;

/// How many batches the reading may be ahead.
const BATCHES_AHEAD: usize = 4;

enum Message {
    Batch(Batch),
    End(Result<u64, rdb::Error>),
}

/// What a file has held so far.
pub struct Contents {
    pub staging: Staging,
    pub libraries: Vec<Vec<u8>>,
    pub aux: Aux,
    pub keys: u64,
    pub dead_keys: u64,
    /// How many bytes of the file it took.
    pub len: u64,
}

/// Dropping it ends the thread, once its `read` has returned.
pub struct Loader {
    messages: Receiver<Message>,
    /// Messages that have been sent, or are about to be.
    waiting: Arc<AtomicUsize>,
    spares: Sender<Batch>,
    builder: Builder,
    pub contents: Contents,
}

impl Loader {
    pub fn start(
        source: Box<dyn Read + Send>,
        keyspace: &Keyspace,
        settings: &Settings,
        keeps_dead: bool,
        storage: &dyn Storage,
    ) -> io::Result<Self> {
        let (sender, messages) = mpsc::sync_channel(BATCHES_AHEAD);
        let (spares, used) = mpsc::channel();
        let waiting = Arc::new(AtomicUsize::new(0));
        let verifies = settings.rdbchecksum;
        let sent = Arc::clone(&waiting);
        let wake = storage.waker();
        let read_file = move || {
            let send = |message| {
                if sent.fetch_add(1, SeqCst) == 0 {
                    wake();
                }
                sender.send(message).map_err(|_| io::Error::other("the load was abandoned"))
            };
            let outcome = rdb::read(source, verifies, |batch| {
                send(Message::Batch(std::mem::replace(batch, used.try_recv().unwrap_or_default())))
            });
            // Nobody waits for the end of an abandoned load.
            drop(send(Message::End(outcome)));
        };
        storage.spawn("loader", Box::new(read_file))?;
        let builder = Builder::new((!keeps_dead).then(|| keyspace.now()));
        let staging = Staging::new(keyspace);
        let contents =
            Contents { staging, libraries: Vec::new(), aux: Vec::new(), keys: 0, dead_keys: 0, len: 0 };
        Ok(Self { messages, waiting, spares, builder, contents })
    }

    /// Whether `step` would not have to wait.
    pub fn is_ready(&self) -> bool {
        self.waiting.load(SeqCst) > 0
    }

    /// As `Builder::compress`.
    pub fn compress_unfinished(&mut self, compressor: &mut Compressor) -> bool {
        self.builder.compress(compressor)
    }

    /// Builds one batch. True once the whole file has proved sound.
    pub fn step(&mut self, keyspace: &mut Keyspace, settings: &Settings) -> io::Result<bool> {
        let message = self.messages.recv().map_err(io::Error::other)?;
        self.waiting.fetch_sub(1, SeqCst);
        let contents = &mut self.contents;
        contents.staging.follow(keyspace);
        let outcome = match message {
            Message::Batch(batch) => {
                let built = self.builder.build(&batch, settings, |loaded| contents.accept(loaded, keyspace));
                contents.len = batch.offset;
                contents.dead_keys = self.builder.dead_keys;
                // The thread may have read everything already.
                drop(self.spares.send(batch));
                built.map(|()| false)
            }
            Message::End(outcome) => outcome.and_then(|offset| {
                contents.len = offset;
                let settled = contents.staging.file_waiting(keyspace);
                settled.map(|()| true).map_err(|key| rdb::Error { offset, problem: duplicate(key) })
            }),
        };
        outcome.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
    }
}

impl Contents {
    #[inline]
    fn accept(&mut self, loaded: Loaded, keyspace: &mut Keyspace) -> Result<(), Problem> {
        match loaded {
            Loaded::Aux { name, value } => self.aux.push((name.into(), value.into())),
            Loaded::Function(source) => self.libraries.push(source.into()),
            Loaded::Key(LoadedKey { database, key, payload, deadline, usage }) => {
                let count = keyspace.databases().len();
                if database >= count {
                    return Err(Problem::Unsupported(format!(
                        "database {database} with 'databases {count}'"
                    )));
                }
                let entry = Entry::new(key, payload, deadline);
                keyspace.prepare_loaded(entry.view(), usage);
                self.staging.add(keyspace, database, entry).map_err(duplicate)?;
                self.keys += 1;
            }
        }
        Ok(())
    }
}

fn duplicate(Duplicate(key): Duplicate) -> Problem {
    Problem::Unsupported(format!("the key {} twice", words::quote(&key[..key.len().min(100)])))
}
