//! Keeps resident memory near `maxmemory`, by compacting and returning pages, and never by evicting.

use super::MemoryLimit;
use crate::memory::{self, Usage, process};

/// What resident memory may reach, the program itself included.
const RESIDENT_PERCENT: usize = 115;
/// Room for holes in pages, so that one pass of the defragmenter pays for many writes.
const LEAST_SLACK_PERCENT: usize = 4;
const MOST_SLACK_PERCENT: usize = 8;
/// Data gets at least this share of the limit.
const LEAST_DATA_PERCENT: usize = 87;
/// Code that has not run yet, other threads' stacks, and the buffers of ordinary traffic.
const WORKING_BYTES: usize = 3584 << 10;
/// Under this limit the program's own size puts the bound out of reach, so no data is given up for it.
const SMALLEST_BOUNDED_LIMIT: usize = 24 << 20;

/// How `maxmemory` is shared out.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Budget {
    /// Eviction keeps the counted bytes under this.
    pub data: usize,
    /// What the heap may hold beyond that.
    slack: usize,
}

impl Budget {
    pub fn new(maxmemory: usize, startup_resident: usize) -> Self {
        let share =
            |percent: usize| (maxmemory as u128 * percent as u128 / 100).try_into().unwrap_or(usize::MAX);
        let for_heap = share(RESIDENT_PERCENT).saturating_sub(startup_resident + WORKING_BYTES);
        if maxmemory < SMALLEST_BOUNDED_LIMIT {
            return Self { data: maxmemory, slack: share(MOST_SLACK_PERCENT).max(1 << 20) };
        }
        let data =
            for_heap.saturating_sub(share(LEAST_SLACK_PERCENT)).clamp(share(LEAST_DATA_PERCENT), maxmemory);
        Self {
            data,
            slack: for_heap.saturating_sub(data).clamp(share(LEAST_SLACK_PERCENT), share(MOST_SLACK_PERCENT)),
        }
    }
}

/// How urgently the defragmenter is needed to keep resident memory in bounds.
pub struct Compaction {
    /// A pass is worth starting if it frees this many bytes.
    pub least_gain: usize,
    /// How far the pass should have come. From 1 on, writes have to wait for it.
    pub due_progress: f64,
}

impl MemoryLimit {
    /// Comes before a write. Returns unused pages, and tells whether the rest need compacting.
    #[inline]
    pub fn contain_footprint(&mut self) -> Option<Compaction> {
        let usage = memory::usage();
        // Asking jemalloc takes microseconds, so it is asked only once enough has been freed to matter.
        if usage.large_freed.wrapping_sub(self.large_freed_at_check) > self.budget.slack / 8 {
            self.return_unused();
        }
        if self.is_footprint_small() { None } else { self.shrink_footprint() }
    }

    /// Has jemalloc return its unused pages now, if there is a limit and they take up too much of the slack.
    #[inline(never)]
    pub fn return_unused(&mut self) {
        self.large_freed_at_check = memory::usage().large_freed;
        memory::measure_slabs();
        if self.budget.data != 0 && process::unused_resident() > self.budget.slack / 4 {
            process::purge();
        }
    }

    #[inline]
    pub(super) fn is_footprint_small(&self) -> bool {
        let usage = memory::usage();
        self.excess(&usage) + usage.empty_pages <= self.budget.slack / 3
    }

    /// The unused part of the pages. While a lowered limit is being reached, only what exceeds the data counts.
    #[inline]
    fn excess(&self, usage: &Usage) -> usize {
        (usage.pages + usage.large).saturating_sub(self.budget.data.max(usage.small + usage.large))
    }

    /// A pass starts at a third of the slack, and writes pace it so that it is over by three quarters.
    fn shrink_footprint(&self) -> Option<Compaction> {
        let usage = memory::usage();
        let Budget { data, slack } = self.budget;
        let start = slack / 3;
        let end = slack / 4 * 3;
        let surplus =
            (usage.pages + usage.large + usage.empty_pages).saturating_sub(data.saturating_add(end));
        if surplus > 0 && usage.empty_pages > 0 {
            memory::release_empty_pages(surplus.max(slack / 8).min(memory::RELEASE_STEP));
        }
        let excess = self.excess(&usage);
        (excess > start).then(|| Compaction {
            least_gain: slack / 4,
            due_progress: (excess - start) as f64 / (end - start) as f64,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_budget_leaves_room_for_the_program_only_where_that_is_needed_and_enough() {
        const MB: usize = 1 << 20;
        for (limit, data_percent) in [(2, 100), (32, 87), (64, 99), (128, 100), (20_000, 100)] {
            let plan = Budget::new(limit * MB, 4 * MB);
            assert_eq!(plan.data * 100 / (limit * MB), data_percent, "{limit} MB");
            assert!(limit < 24 || 4 * MB + WORKING_BYTES + plan.data + plan.slack <= limit * MB * 115 / 100);
        }
        assert!(Budget::new(usize::MAX, 4 * MB).data > usize::MAX / 10 * 9);
    }
}
