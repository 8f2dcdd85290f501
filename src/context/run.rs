//! Runs several calls of one `BATCHABLE` command with one admission and one reading of the clock.
//!
//! Those two cost about as much as a GET. The run ends at the first command after which either could matter.

use super::Context;
use crate::resp::{Args, Argv, CommandRun, Mark, Outcome};

/// A batch goes back after this many bytes of replies, so that a client that does not read cannot pile them up.
pub const REPLY_SHARE: usize = 256 << 10;

pub struct RunEnd<'a> {
    pub calls: u32,
    pub last: Argv<'a>,
    /// The last command, if it has failed, has left something in the journal or has used up the replies' share.
    /// The engine finishes it.
    pub unfinished: Option<Unfinished>,
    /// Whether the finished commands have added to the stream of effects.
    pub has_effects: bool,
}

pub struct Unfinished {
    pub outcome: Outcome,
    /// Where its reply begins.
    pub mark: Mark,
    pub changed_data: bool,
}

impl Context {
    /// Calls `handler` for the first command, and for more until something needs the engine's attention.
    #[inline(always)]
    pub fn run_batchable<'a>(
        &mut self,
        commands: CommandRun<'a>,
        is_write: bool,
        handler: impl Fn(&mut Self, &mut Args) -> Outcome,
    ) -> RunEnd<'a> {
        let big_frees = self.db.big_frees();
        let needs_room = is_write && self.settings.maxmemory.bytes != 0;
        let emits = is_write && self.effects.is_enabled();
        let mut calls = 0;
        let mut last = commands.first();
        let mut has_effects = false;
        for argv in commands {
            let dirty = self.db.dirty();
            let mark = self.reply.mark();
            calls += 1;
            last = argv;
            let outcome = handler(self, &mut Args::new(argv, 1));
            if outcome.is_err() || !self.db.journal.is_empty() || self.reply.len() > REPLY_SHARE {
                let unfinished = Some(Unfinished { outcome, mark, changed_data: self.db.dirty() != dirty });
                return RunEnd { calls, last, unfinished, has_effects };
            }
            if emits {
                has_effects |= self.emit_as_step(argv, dirty);
            }
            if self.db.big_frees() != big_frees
                || self.reply.is_cut()
                || (needs_room && !self.db.has_room_at_hand())
            {
                break;
            }
        }
        RunEnd { calls, last, unfinished: None, has_effects }
    }

    #[inline(never)]
    fn emit_as_step(&mut self, argv: Argv, dirty_before: u64) -> bool {
        self.effects.finish_command(self.db.selected(), argv, self.db.dirty() != dirty_before);
        self.effects.finish_step()
    }
}
