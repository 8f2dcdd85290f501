//! Runs a streak of brief commands with one admission and one reading of the clock.
//!
//! Those two cost about as much as a GET. The streak ends at the first command after which either could matter.

use super::Context;
use super::client::ClientFlags;
use super::command::Flags;
use super::command_table::Resolved;
use crate::clock::{MICROSECOND, Nanos};
use crate::resp::{Args, Argv, Outcome, Streak};

/// A batch goes back after this many bytes of replies, so that a client that does not read cannot pile them up.
pub const REPLY_SHARE: usize = 256 << 10;
/// A streak's time goes to its last command in the slow log, so its own time must be small beside the threshold.
const LEAST_NOTABLE_DURATION: Nanos = 500 * MICROSECOND;

impl Context {
    /// Whether the admission of one such command holds for those that follow, and nobody watches them singly.
    #[inline]
    pub fn admits_streak(&self, command: Resolved) -> bool {
        let (flags, client) = (command.spec.flags, self.client());
        flags.contains(Flags::BRIEF)
            && !command.is_renamed
            && client.is(ClientFlags::UNRESTRICTED)
            && !client.is(ClientFlags::TRACKING)
            && !(flags.contains(Flags::WRITE) && self.persistence.is_gated)
            && self.monitors.is_empty()
            && self.notable_duration >= LEAST_NOTABLE_DURATION
    }

    /// Calls `run` for the first command, and for more until something needs attention. Returns how many ran.
    #[inline(always)]
    pub fn execute_streak(
        &mut self,
        command: Resolved,
        streak: Streak,
        run: impl Fn(&mut Self, &mut Args) -> Outcome,
    ) -> usize {
        let (started, big_frees) = (self.instant, self.db.big_frees());
        let is_write = command.spec.flags.contains(Flags::WRITE);
        let needs_room = is_write && self.settings.maxmemory.bytes != 0;
        let has_effects = is_write && self.effects.is_enabled();
        let (mut calls, mut last) = (0, streak.first());
        self.depth += 1;
        for argv in streak {
            let (dirty, mark) = (self.db.dirty, self.reply.mark());
            (calls, last) = (calls + 1, argv);
            if let Err(error) = run(self, &mut Args::new(argv, 1)) {
                self.fail(command, mark, &error);
            }
            let is_eventful = !self.db.journal.is_empty();
            if is_eventful | has_effects {
                self.end_step_in_streak(argv, dirty);
            }
            if is_eventful
                || self.db.big_frees() != big_frees
                || self.reply.len() > REPLY_SHARE
                || self.reply.is_cut()
                || (needs_room && !self.has_room_at_hand())
            {
                break;
            }
        }
        self.depth -= 1;
        let elapsed = self.read_clock() - started;
        self.stats.count_calls(command, calls, elapsed, self.settings.latency_tracking);
        if elapsed >= self.notable_duration {
            self.observe(command, last, elapsed, false);
        }
        self.settle();
        calls as usize
    }

    #[inline(never)]
    fn end_step_in_streak(&mut self, argv: Argv, dirty_before: u64) {
        self.depth -= 1;
        self.pass_on(argv, self.db.dirty != dirty_before);
        self.end_step();
        self.depth += 1;
    }
}
