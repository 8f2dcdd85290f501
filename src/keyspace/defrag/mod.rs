//! Active defragmentation: when a pass is worth making, and how much of the processor it gets.
//!
//! A pass has the heap pick the pages that it can do without, then walks the data and moves their blocks.
//! What it will gain is known beforehand, so none is started in vain.

mod walk;

pub use walk::DefragWalk;

use super::Keyspace;
use crate::clock::Nanos;
use crate::config::Settings;
use crate::memory;

struct Pass {
    walk: DefragWalk,
    started: Nanos,
    promised: usize,
}

#[derive(Default)]
pub struct Defragmenter {
    pass: Option<Pass>,
    /// What the last pass could not free. Only a gain beyond this justifies another.
    stuck_bytes: usize,
    /// The share of each tick that the pass may use.
    effort_percent: u64,
    /// How much of this tick is left for it.
    pub budget: Nanos,
    pub stats: DefragStats,
}

#[derive(Default)]
pub struct DefragStats {
    /// Blocks that have been moved, and have been left in place.
    pub moved: u64,
    pub left: u64,
    /// Visits to a key that moved a block, and that moved none.
    pub keys_moved: u64,
    pub keys_left: u64,
    /// How long finished passes lasted.
    pub nanos: Nanos,
}

impl Defragmenter {
    /// The percentage of the processor that a running pass may use; 0 if there is none.
    pub fn effort_percent(&self) -> u64 {
        if self.pass.is_some() { self.effort_percent } else { 0 }
    }

    pub fn running_since(&self) -> Option<Nanos> {
        self.pass.as_ref().map(|pass| pass.started)
    }

    #[inline]
    pub fn wants_slice(&self) -> bool {
        self.budget > 0 && self.pass.is_some()
    }

    /// Starts a pass if fragmentation is over both thresholds, and grants the tick's time for it.
    pub fn plan(&mut self, settings: &Settings, tick: Nanos, now: Nanos) {
        if !settings.activedefrag {
            return self.end_pass(now);
        }
        memory::measure_slabs();
        let usage = memory::usage();
        let percent = ((usage.pages - usage.small) * 100 / (usage.small + usage.large).max(1)) as u64;
        let lower = settings.active_defrag_threshold_lower;
        let least = settings.active_defrag_cycle_min;
        let most = settings.active_defrag_cycle_max;
        let above_least = most.saturating_sub(least).saturating_mul(percent.saturating_sub(lower))
            / settings.active_defrag_threshold_upper.saturating_sub(lower).max(1);
        // Fragmentation falls as a pass goes on, which must not slow the pass down.
        self.effort_percent = (least + above_least).max(self.effort_percent()).min(most);
        self.budget = tick * self.effort_percent / 100;
        if percent >= lower {
            self.start_pass(settings.active_defrag_ignore_bytes, now);
        }
    }

    /// Makes sure that a pass is running, if one would free `least_gain` bytes. False if none is.
    pub fn start_pass(&mut self, least_gain: usize, now: Nanos) -> bool {
        if self.pass.is_none() {
            let spare = memory::spare_page_bytes();
            self.stuck_bytes = self.stuck_bytes.min(spare);
            if spare - self.stuck_bytes >= least_gain.max(1) {
                let promised = memory::begin_compaction();
                self.pass = Some(Pass { walk: DefragWalk::default(), started: now, promised });
            }
        }
        self.pass.is_some()
    }

    /// From 0 to 1.
    pub fn progress(&self, keyspace: &Keyspace) -> f64 {
        self.pass.as_ref().map_or(1.0, |pass| pass.walk.progress(keyspace))
    }

    /// Moves a few blocks. False if there is no pass, or it has just ended.
    pub fn step(&mut self, keyspace: &mut Keyspace, now: Nanos) -> bool {
        let Some(Pass { walk, .. }) = &mut self.pass else { return false };
        let before = memory::moves();
        let is_unfinished = walk.step(keyspace);
        let after = memory::moves();
        self.stats.moved += after.made - before.made;
        self.stats.left += after.declined - before.declined;
        self.stats.keys_moved += std::mem::take(&mut walk.keys_moved);
        self.stats.keys_left += std::mem::take(&mut walk.keys_left);
        if !is_unfinished {
            self.end_pass(now);
        }
        is_unfinished
    }

    fn end_pass(&mut self, now: Nanos) {
        if let Some(pass) = self.pass.take() {
            self.stuck_bytes = memory::end_compaction();
            self.stats.nanos += now - pass.started;
            tracing::debug!("Defragmenting freed {} bytes", pass.promised.saturating_sub(self.stuck_bytes));
        }
    }
}
