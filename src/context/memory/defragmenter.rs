//! Active defragmentation: when a pass is worth making, and how much of the processor it gets.
//!
//! A pass has the heap pick the pages that it can do without, then walks the data and moves their blocks.
//! What it will gain is known beforehand, so none is started in vain.

use crate::clock::{Nanos, SLICE};
use crate::context::Context;
use crate::keyspace::DefragWalk;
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
    budget: Nanos,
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
}

impl Context {
    /// Starts a pass if fragmentation is over both thresholds, and grants the tick's time for it.
    pub fn plan_defragmenting(&mut self, tick: Nanos) {
        let settings = &self.settings;
        if !settings.activedefrag {
            return self.end_pass();
        }
        let usage = memory::usage();
        let percent = ((usage.pages - usage.small) * 100 / (usage.small + usage.large).max(1)) as u64;
        let (lower, upper) = (settings.active_defrag_threshold_lower, settings.active_defrag_threshold_upper);
        let (least, most) = (settings.active_defrag_cycle_min, settings.active_defrag_cycle_max);
        let above_least = most.saturating_sub(least).saturating_mul(percent.saturating_sub(lower))
            / upper.saturating_sub(lower).max(1);
        let effort = (least + above_least).min(most);
        // Fragmentation falls as a pass goes on, which must not slow the pass down.
        self.defragmenter.effort_percent = effort.max(self.defragmenter.effort_percent()).min(most);
        self.defragmenter.budget = tick * self.defragmenter.effort_percent / 100;
        if percent >= lower {
            self.start_pass(settings.active_defrag_ignore_bytes);
        }
    }

    /// Makes sure that a pass is running, if one would free `least_gain` bytes. False if none is.
    pub(super) fn start_pass(&mut self, least_gain: usize) -> bool {
        let defragmenter = &mut self.defragmenter;
        if defragmenter.pass.is_none() && self.settings.activedefrag {
            let spare = memory::spare_page_bytes();
            defragmenter.stuck_bytes = defragmenter.stuck_bytes.min(spare);
            if spare - defragmenter.stuck_bytes >= least_gain.max(1) {
                let promised = memory::begin_compaction();
                defragmenter.pass =
                    Some(Pass { walk: DefragWalk::default(), started: self.instant, promised });
            }
        }
        defragmenter.pass.is_some()
    }

    pub(super) fn pass_progress(&self) -> f64 {
        self.defragmenter.pass.as_ref().map_or(1.0, |pass| pass.walk.progress(&self.db))
    }

    /// Goes on with the pass, if there is one, for a slice.
    pub fn defragment_slice(&mut self) {
        let Some(mut pass) = self.defragmenter.pass.take() else { return };
        let (started, before) = (self.read_clock(), memory::moves());
        let mut is_unfinished = true;
        while is_unfinished && self.instant - started < SLICE {
            is_unfinished = pass.walk.step(&mut self.db);
            self.read_clock();
        }
        let (elapsed, after) = (self.instant - started, memory::moves());
        self.defragmenter.budget = self.defragmenter.budget.saturating_sub(elapsed);
        self.stats.defrag_keys_moved += std::mem::take(&mut pass.walk.keys_moved);
        self.stats.defrag_keys_left += std::mem::take(&mut pass.walk.keys_left);
        self.defragmenter.pass = Some(pass);
        self.stats.defrag_moved += after.made - before.made;
        self.stats.defrag_left += after.declined - before.declined;
        self.note_latency("active-defrag-cycle", elapsed);
        if !is_unfinished {
            self.end_pass();
        }
    }

    fn end_pass(&mut self) {
        if let Some(pass) = self.defragmenter.pass.take() {
            self.defragmenter.stuck_bytes = memory::end_compaction();
            self.stats.defrag_nanos += self.instant - pass.started;
            tracing::debug!("Defragmenting freed {} bytes", pass.promised - self.defragmenter.stuck_bytes);
        }
    }
}
