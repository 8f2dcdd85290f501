//! Which values are compressed, and when.
//!
//! Nothing is tracked until memory first runs short, or a directive asks for more. From then on a written key waits
//! in a queue, so that one that is used again at once stays plain. Sweeps over the databases find the values that
//! no queue holds. Both make tasks, and a step does a little of one task.
//!
//! Three notes on an entry serve this: `USED` is set by each access and cleared here, `QUEUED` says that a queue or a
//! task has the key, and `SETTLED` that there is nothing to gain until it changes.

mod background;
mod pressure;
mod queue;
mod reads;
mod sweep;
mod task;
mod training;

pub(super) use reads::Reads;

use std::rc::Rc;

use super::Keyspace;
use crate::clock::{Clock, Nanos};
use crate::config::{Settings, ValueCompression};
use crate::memory::compressed::Holdings;
use crate::storage::Storage;
use crate::table::{EntryPosition, KeyHash, Notes, Payload};
use crate::value::compression::{Compressor, MIN_COMPRESSED_LEN};
use crate::value::{Item, Object, Value};
use queue::{Queue, Queues};
use sweep::{Sweep, Walk};
use task::Task;
use training::Trainer;

/// Under a smaller limit, zstd's own tables would take most of what it saves.
const SMALLEST_LIMIT: usize = 2 << 20;
/// A value that has not been used for this long is cold.
const COLD_MILLIS: u64 = 5000;

#[derive(Default)]
pub struct CompressionStats {
    pub compressed: u64,
    /// Values that were tried, or were like others that had been, and did not shrink.
    pub rejected: u64,
    /// Values that were read often enough to be made plain again.
    pub made_plain: u64,
    pub trainings: u64,
    pub compressing_nanos: Nanos,
    pub training_nanos: Nanos,
}

pub struct Compression {
    /// Whether writes have to be noted: for all values, or only for `list-compress-depth`.
    is_tracking: bool,
    is_tracking_all: bool,
    mode: ValueCompression,
    /// The bytes that data may take, or zero for no limit.
    limit: usize,
    /// As of the last tick or sweep.
    key_count: usize,
    compressor: Compressor,
    trainer: Trainer,
    queues: Queues,
    /// The last is under way.
    tasks: Vec<Task>,
    for_room: Sweep,
    in_background: Sweep,
    renewal: Option<Walk>,
    pressure: pressure::Pressure,
    /// Monotonic milliseconds before which the background starts no sweep.
    rests_until: u64,
    has_background_work: bool,
    pub(super) reads: Reads,
    pub stats: CompressionStats,
    clock: Clock,
}

impl Compression {
    /// Whether `note_written` has anything to do.
    #[inline(always)]
    pub(super) fn is_tracking(&self) -> bool {
        self.is_tracking
    }

    pub(super) fn new(storage: Rc<dyn Storage>, clock: Clock) -> Self {
        Self {
            is_tracking: false,
            is_tracking_all: false,
            mode: ValueCompression::No,
            limit: 0,
            key_count: 0,
            compressor: Compressor::default(),
            trainer: Trainer::new(storage),
            queues: Queues::default(),
            tasks: Vec::new(),
            for_room: Sweep::default(),
            in_background: Sweep::default(),
            renewal: None,
            pressure: pressure::Pressure::default(),
            rests_until: 0,
            has_background_work: false,
            reads: Reads::new(clock.clone()),
            stats: CompressionStats::default(),
            clock,
        }
    }

    /// Whether it acts when memory runs short.
    #[inline]
    pub fn makes_room(&self) -> bool {
        self.mode != ValueCompression::No && self.limit >= SMALLEST_LIMIT
    }

    /// Bytes of the dictionaries, tables, queues and samples.
    pub fn allocated(&self) -> usize {
        self.compressor.allocated()
            + self.compressor.samples.allocated()
            + self.queues.allocated()
            + self.reads.allocated()
    }

    /// All that is compressed now.
    pub fn holdings(&self) -> Holdings {
        self.compressor.holdings()
    }

    pub fn dictionary_count(&self) -> usize {
        self.compressor.dictionary_count()
    }

    /// How many reads have found their value compressed, and about how long expanding strings has taken.
    pub fn reads(&self) -> (u64, Nanos) {
        (self.reads.count, self.reads.nanos)
    }

    pub fn reset_stats(&mut self) {
        self.stats = CompressionStats::default();
        self.reads.count = 0;
        self.reads.nanos = 0;
    }

    /// Forgets which keys it has dealt with, so that the next sweeps look at all of them.
    pub(super) fn start_over(&mut self) {
        self.is_tracking = self.is_tracking_all || self.compressor.list_depth > 0;
        self.queues = Queues::new(self.limit);
        self.tasks.clear();
        self.trainer.start_over(&self.compressor);
        self.for_room = Sweep::of_everything();
        self.in_background = Sweep::of_everything();
    }

    /// Drops all that was learnt from the data, once that has gone.
    fn forget_data(&mut self) {
        let list_depth = self.compressor.list_depth;
        self.compressor = Compressor::default();
        self.compressor.list_depth = list_depth;
        self.trainer.forget();
        self.reads.forget();
        self.renewal = None;
        self.is_tracking_all = self.mode == ValueCompression::Always;
        self.start_over();
    }

    /// Whether `list-compress-depth` applies to it.
    fn has_depth(&self, item: Item) -> bool {
        self.compressor.list_depth > 0 && matches!(item.object(), Some(Value::List(_)))
    }

    /// Records that a value may be worth compressing, though no queue has its key.
    fn note_untracked(&mut self, item: Item) {
        self.for_room.backlog += 1;
        if self.mode == ValueCompression::Always || self.has_depth(item) {
            self.in_background.backlog += 1;
        }
    }
}

/// Whether the value is of a kind and a size that could be compressed further.
#[inline]
fn is_candidate(item: Item) -> bool {
    match item.payload() {
        Payload::Inline(bytes) => bytes.len() >= MIN_COMPRESSED_LEN,
        Payload::Compressed(_) => false,
        Payload::Object(value) => value.may_compress(),
    }
}

/// Whether it has so many members that the use of its key says little about each.
fn is_big_collection(item: Item) -> bool {
    const FEW_BLOCKS: usize = 64;
    item.object().is_some_and(|value| !matches!(value, Value::String(_)) && value.block_count() > FEW_BLOCKS)
}

impl Keyspace {
    /// Comes after the limit has been configured.
    pub(super) fn configure_compression(&mut self, settings: &Settings) {
        let limit = self.limit.data_limit();
        let this = &mut self.compression;
        let is_same = this.mode == settings.value_compression
            && this.compressor.list_depth == settings.list_compress_depth
            && (this.limit == 0) == (limit == 0);
        this.limit = limit;
        this.queues.resize(limit);
        if !is_same {
            this.mode = settings.value_compression;
            this.compressor.list_depth = settings.list_compress_depth;
            this.is_tracking_all = this.mode == ValueCompression::Always;
            if this.mode == ValueCompression::No {
                this.trainer.forget();
                this.compressor.stop_using_dictionary();
            }
            this.start_over();
        }
    }

    /// Follows a flush. A dictionary holds pieces of values, and must not outlast them all.
    pub(super) fn forget_dictionaries_if_empty(&mut self, flushed: usize) {
        // FLUSHALL goes through the databases in order, so the later ones settle it at once.
        let (earlier, later) = self.databases.split_at(flushed);
        if later.iter().chain(earlier).all(|database| database.dict.is_empty()) {
            self.compression.forget_data();
        }
    }

    /// Follows a change to a key of the selected database.
    #[inline(always)]
    pub(super) fn note_written(&mut self, position: Option<EntryPosition>, hash: KeyHash) {
        if self.compression.is_tracking
            && let Some(position) = position
        {
            self.track_written(position, hash);
        }
    }

    #[inline(never)]
    fn track_written(&mut self, position: EntryPosition, hash: KeyHash) {
        let item = self.databases[self.selected].dict.at(position);
        if !is_candidate(item) {
            return;
        }
        item.set_notes(Notes::SETTLED, false);
        let has_depth = self.compression.has_depth(item);
        if !item.notes().contains(Notes::QUEUED) && (has_depth || self.compression.is_tracking_all) {
            self.enqueue(
                if has_depth { Queue::Lists } else { Queue::Written },
                self.selected,
                position,
                hash,
            );
        }
    }

    /// Runs some work, and adds it to the statistics.
    fn measured<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        let started = self.compression.clock.monotonic();
        let result = work(self);
        let Compression { stats, compressor, clock, .. } = &mut self.compression;
        stats.compressing_nanos += clock.monotonic() - started;
        stats.compressed += std::mem::take(&mut compressor.successes);
        stats.rejected += std::mem::take(&mut compressor.failures);
        result
    }
}
