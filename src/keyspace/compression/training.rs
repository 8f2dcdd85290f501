//! When dictionaries are trained, and retired.
//!
//! The first comes from a walk over the data, and compressing waits for it. Later ones come from values as they are
//! compressed: when the ratio has moved, and otherwise at growing intervals, since new data may shrink just as much as
//! the old and yet could shrink far more. A new dictionary has to beat the current one to replace it.

use std::rc::Rc;
use std::sync::mpsc::{self, Receiver, TryRecvError};

use super::queue::Called;
use super::sweep::Walk;
use super::task::Action;
use super::{Compression, is_candidate};
use crate::clock::{self, Nanos};
use crate::config::ValueCompression;
use crate::keyspace::Keyspace;
use crate::memory::compressed;
use crate::storage::{Storage, Worker};
use crate::table::Notes;
use crate::value::Item;
use crate::value::compression::{Compressor, Goal, Samples, Series};

/// Twice the size gains 2% on records of a kilobyte.
const DICTIONARY_BYTES: usize = 64 << 10;
const SAMPLES_PER_DICTIONARY_BYTE: usize = 11;
/// Less than this is too little to learn from.
const LEAST_SAMPLE_BYTES: usize = 16 << 10;
/// There may be one dictionary for each so many bytes of the limit, within these bounds.
const LIMIT_PER_DICTIONARY: usize = 8 << 20;
const DICTIONARY_COUNTS: (usize, usize) = (3, 16);
/// The ratio has moved if it differs by this factor from what it was after the last training.
const DRIFT: f64 = 1.2;
/// The interval between trainings, in sets of samples, grows from the first to the second.
const INTERVALS: (usize, usize) = (32, 256);
/// After a training that led to nothing the pause doubles, from the first to the second.
const PAUSE_MILLIS: (u64, u64) = (1000, 64_000);

#[derive(Default)]
enum Stage {
    #[default]
    Unprepared,
    FirstSampling(Walk),
    FirstTraining,
    Ready,
}

struct Training {
    outcome: Receiver<(Option<Vec<u8>>, Nanos)>,
    test: Series,
    had_all_samples: bool,
}

#[derive(Default)]
struct Progress {
    stage: Stage,
    training: Option<Training>,
    /// The samples' bytes at the last tick, and whether no more have come since the one before.
    sampled_bytes: usize,
    is_sampling_stalled: bool,
    /// The share of its size that data kept just after the last training.
    usual_ratio: Option<f64>,
    has_drifted: bool,
    /// Plain bytes since the last training, and how many call for the next.
    bytes_since: usize,
    interval: usize,
    pause: u64,
    /// Monotonic milliseconds.
    pauses_until: u64,
}

pub(super) struct Trainer {
    storage: Rc<dyn Storage>,
    progress: Progress,
}

impl Trainer {
    pub fn new(storage: Rc<dyn Storage>) -> Self {
        Self { storage, progress: Progress::default() }
    }

    pub fn forget(&mut self) {
        self.progress = Progress::default();
    }

    /// Has the data walked for a first dictionary again, if the last walk found too little.
    pub fn start_over(&mut self, compressor: &Compressor) {
        if compressor.dictionary_count() == 0 && !self.is_training() {
            self.forget();
        }
    }

    /// Whether the first dictionary is on its way.
    pub fn is_preparing(&self) -> bool {
        matches!(self.progress.stage, Stage::FirstSampling(_) | Stage::FirstTraining)
    }

    pub fn is_training(&self) -> bool {
        self.progress.training.is_some()
    }

    pub fn tick(&mut self, compressor: &Compressor) {
        let bytes = compressor.samples.training.bytes.len();
        self.progress.is_sampling_stalled =
            bytes == std::mem::replace(&mut self.progress.sampled_bytes, bytes);
    }

    /// Hands the samples to the other thread.
    fn train(&mut self, samples: Samples) {
        let (sender, outcome) = mpsc::channel();
        let had_all_samples = samples.are_complete();
        let Samples { training, test, .. } = samples;
        let size = (training.bytes.len() / SAMPLES_PER_DICTIONARY_BYTE).clamp(4096, DICTIONARY_BYTES);
        self.progress.bytes_since = 0;
        self.progress.interval = self.progress.interval.max(training.bytes.len());
        self.progress.training = Some(Training { outcome, test, had_all_samples });
        let job = move || {
            // Nobody waits for a dictionary of data that has been flushed.
            drop(sender.send(clock::timed(|| compressed::train(&training.bytes, &training.lengths, size))));
        };
        self.storage.submit(Worker::Training, Box::new(job));
    }
}

impl Compression {
    /// A small cache cannot spare the memory for many samples, nor for a large dictionary.
    fn sample_bytes(&self) -> usize {
        let most = DICTIONARY_BYTES * SAMPLES_PER_DICTIONARY_BYTE;
        if self.limit == 0 { most } else { (self.limit / 24).clamp(LEAST_SAMPLE_BYTES, most) }
    }

    fn most_dictionaries(&self) -> usize {
        let (least, most) = DICTIONARY_COUNTS;
        if self.limit == 0 { most } else { (self.limit / LIMIT_PER_DICTIONARY).clamp(least, most) }
    }

    /// Takes the outcome of the training, if that has ended.
    fn finish_training(&mut self, now: u64) {
        let sample_bytes = self.sample_bytes();
        let progress = &mut self.trainer.progress;
        let (content, nanos) = match progress.training.as_ref().map(|training| training.outcome.try_recv()) {
            None | Some(Err(TryRecvError::Empty)) => return,
            Some(outcome) => outcome.unwrap_or_default(),
        };
        let Some(Training { test, had_all_samples, .. }) = progress.training.take() else { return };
        self.stats.trainings += 1;
        self.stats.training_nanos += nanos;
        let had_failures = self.compressor.has_failed();
        let is_adopted = content.is_some_and(|content| self.compressor.adopt(&content, &test));
        if is_adopted && had_failures {
            self.for_room.doubt_settled();
            self.in_background.doubt_settled();
        }
        let least = if had_all_samples { INTERVALS.0 * sample_bytes } else { 0 };
        progress.interval = (progress.interval * 4).clamp(least, INTERVALS.1 * sample_bytes);
        progress.pause =
            if is_adopted { 0 } else { progress.pause * 2 }.clamp(PAUSE_MILLIS.0, PAUSE_MILLIS.1);
        progress.pauses_until = now + progress.pause;
        progress.usual_ratio = None;
        progress.has_drifted = false;
        progress.stage = Stage::Ready;
        self.compressor.shrinkage = Default::default();
    }

    /// Whether it is time for another dictionary.
    fn watch_ratio(&mut self) -> bool {
        let window = self.sample_bytes();
        let progress = &mut self.trainer.progress;
        if self.compressor.shrinkage.plain >= window {
            let shrinkage = std::mem::take(&mut self.compressor.shrinkage);
            let ratio = shrinkage.stored as f64 / shrinkage.plain as f64;
            let usual = *progress.usual_ratio.get_or_insert(ratio);
            progress.has_drifted |= ratio > usual * DRIFT || ratio < usual / DRIFT;
            progress.bytes_since += shrinkage.plain;
        }
        progress.has_drifted || progress.bytes_since + self.compressor.shrinkage.plain >= progress.interval
    }
}

impl Keyspace {
    /// Has the first dictionary made. False once compressing can go ahead, with or without one.
    pub(super) fn prepare_dictionary(&mut self) -> bool {
        let this = &mut self.compression;
        match &mut this.trainer.progress.stage {
            Stage::Ready => return false,
            Stage::Unprepared if this.mode == ValueCompression::No => return false,
            Stage::Unprepared => {
                this.compressor.samples = Samples::wanting(this.sample_bytes());
                this.trainer.progress.stage = Stage::FirstSampling(Walk::default());
            }
            Stage::FirstSampling(walk) => {
                let is_wanted = |item: Item| is_candidate(item) && !item.notes().contains(Notes::SETTLED);
                match walk
                    .step(&self.databases, is_wanted)
                    .filter(|_| !this.compressor.samples.are_complete())
                {
                    Some(found) => {
                        for Called { database, position, .. } in found {
                            self.add_task(database, position, Action::Compress(Goal::Samples));
                        }
                    }
                    None if this.compressor.samples.training.bytes.len() < LEAST_SAMPLE_BYTES => {
                        this.trainer.progress.stage = Stage::Ready;
                    }
                    None => {
                        this.trainer.progress.stage = Stage::FirstTraining;
                        this.trainer.train(std::mem::take(&mut this.compressor.samples));
                    }
                }
            }
            Stage::FirstTraining => this.finish_training(self.recency.millis()),
        }
        true
    }

    /// Whether a dictionary is coming for values that did not shrink without it.
    pub(super) fn await_dictionary(&mut self) -> bool {
        self.compression.trainer.progress.is_sampling_stalled = true;
        let was_training = self.compression.trainer.is_training();
        self.tend_dictionaries();
        let is_coming = was_training || self.compression.trainer.is_training();
        (is_coming && self.compression.compressor.has_failed()) || self.compression.for_room.has_doubts()
    }

    /// Begins or ends the sampling and training of a later dictionary, if it is time.
    pub(super) fn tend_dictionaries(&mut self) {
        let now = self.recency.millis();
        let this = &mut self.compression;
        if this.trainer.is_training() {
            return this.finish_training(now);
        }
        if !matches!(this.trainer.progress.stage, Stage::Ready) {
            return;
        }
        let samples = &this.compressor.samples;
        if samples.are_wanted() {
            let has_enough =
                samples.training.bytes.len() >= LEAST_SAMPLE_BYTES.max(this.trainer.progress.interval / 4);
            let will_have_to_do = has_enough && this.trainer.progress.is_sampling_stalled;
            if samples.are_complete() || will_have_to_do {
                this.trainer.train(std::mem::take(&mut this.compressor.samples));
            }
        } else if this.watch_ratio() && now >= this.trainer.progress.pauses_until {
            if this.compressor.dictionary_count() < this.most_dictionaries() {
                this.compressor.samples = Samples::wanting(this.sample_bytes());
                this.trainer.progress.is_sampling_stalled = false;
            } else {
                this.compressor.retire_one();
            }
        }
    }
}
