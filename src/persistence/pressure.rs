//! Bounds the memory that a snapshot keeps, by making those wait who add to it.

use foldhash::HashMap;

use crate::context::{ClientId, Context};

/// The share of `maxmemory` by which data and snapshot together may pass it.
const LIMIT_SHARE: usize = 16;
const LEAST_ALLOWANCE: usize = 4 << 20;
/// However far the limit is, they grow by no more than this share of the data for any client's sake.
const GROWTH_SHARE: usize = 16;
const LEAST_GROWTH: usize = 32 << 20;
/// A client that has added this much since memory grew scarce is a heavy writer.
const HEAVY_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    #[default]
    Low,
    /// What each client adds is counted, and the walk does not rest.
    Rising,
    /// Heavy writers wait.
    Crowded,
    /// All writers wait, and so do expiry and eviction.
    Full,
}

#[derive(Default)]
pub(super) struct Pressure {
    pub level: Level,
    /// The size of the data when the snapshot began, if growth is bounded.
    start: Option<usize>,
    added: HashMap<ClientId, usize>,
    /// The client whose write is the last to have run, with the size of data and snapshot before it.
    last_writer: Option<(ClientId, usize)>,
}

impl Pressure {
    /// Without `bounds_growth`, only `maxmemory` makes anyone wait.
    pub fn new(cx: &Context, bounds_growth: bool) -> Self {
        Self { start: bounds_growth.then(|| cx.db.counted_memory()), ..Self::default() }
    }

    /// The level when the snapshot holds `kept` bytes. It falls a little later than it rises.
    pub fn level_at(&self, cx: &Context, kept: usize) -> Level {
        let total = cx.db.counted_memory() + kept;
        // In eighths of `allowance`.
        let excess =
            |ceiling: usize, allowance: usize| kept.min(total.saturating_sub(ceiling)) / (allowance / 8);
        let mut eighths = 0;
        if cx.settings.maxmemory.bytes != 0 {
            let limit = cx.db.limit.data_limit();
            eighths = excess(limit, (limit / LIMIT_SHARE).max(LEAST_ALLOWANCE));
        }
        if let Some(start) = self.start {
            eighths = eighths.max(excess(start, 2 * (start / GROWTH_SHARE).max(LEAST_GROWTH)).min(4));
        }
        match (eighths, self.level) {
            (8.., _) | (7, Level::Full) => Level::Full,
            (4.., _) | (3, Level::Crowded | Level::Full) => Level::Crowded,
            (2.., _) => Level::Rising,
            _ => Level::Low,
        }
    }

    /// Brings the level up to date, and charges the last writer for what has been added since.
    pub fn measure(&mut self, cx: &Context, kept: usize) {
        if let Some((writer, before)) = self.last_writer.take() {
            *self.added.entry(writer).or_default() += (cx.db.counted_memory() + kept).saturating_sub(before);
        }
        self.level = self.level_at(cx, kept);
        if self.level == Level::Low && !self.added.is_empty() {
            self.added = HashMap::default();
        }
    }

    /// Whether a client may write now. It follows `measure`.
    pub fn admits(&mut self, cx: &Context, kept: usize, client: ClientId) -> bool {
        let is_admitted = match self.level {
            Level::Low => return true,
            Level::Rising => true,
            Level::Crowded => self.added.get(&client).is_none_or(|&added| added < HEAVY_BYTES),
            Level::Full => false,
        };
        self.last_writer = is_admitted.then(|| (client, cx.db.counted_memory() + kept));
        is_admitted
    }
}
