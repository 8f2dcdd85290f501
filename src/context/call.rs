//! Runs a command, and sees to all that follows from it.

use super::Context;
use super::client::ClientFlags;
use super::command::Flags;
use super::command_table::Resolved;
use crate::clock::Nanos;
use crate::keyspace::Record;
use crate::resp::{Args, Argv, CommandError, Mark, Request};

impl Context {
    /// Runs an admitted command as one atomic step, and then serves the clients that it unblocks.
    #[inline(always)]
    pub fn execute(&mut self, command: Resolved, argv: Argv) {
        self.call_inline(command, argv);
        self.settle();
    }

    /// Runs a command of the right arity, possibly from inside another. False if it failed.
    /// It is timed from the latest reading of the clock.
    pub fn call(&mut self, command: Resolved, argv: Argv) -> bool {
        self.call_inline(command, argv)
    }

    #[inline(always)]
    fn call_inline(&mut self, command: Resolved, argv: Argv) -> bool {
        if command.is_renamed {
            return self.call_by_original_name(command, argv);
        }
        let (started, dirty, mark) = (self.instant, self.db.dirty, self.reply.mark());
        self.calls += 1;
        let calls_before = self.calls;
        let is_monitored = !self.monitors.is_empty() && self.begin_monitored(command, argv);
        self.depth += 1;
        let outcome = (command.spec.run)(self, &mut Args::new(argv, command.first_argument.into()));
        self.depth -= 1;
        let elapsed = self.read_clock() - started;
        if let Err(error) = &outcome {
            self.fail(command, mark, error);
        }
        // A command that called others is repeated through their effects, not its own text.
        self.pass_on(argv, self.db.dirty != dirty && self.calls == calls_before);
        // A blocked command counts once, when it is over.
        if !self.client().is(ClientFlags::BLOCKED) {
            self.stats.count_calls(command, 1, elapsed, self.settings.latency_tracking);
        }
        if is_monitored | (elapsed >= self.notable_duration) | self.client().is(ClientFlags::TRACKING) {
            self.observe(command, argv, elapsed, is_monitored);
        }
        outcome.is_ok()
    }

    /// Tells watchers, subscribers, the AOF and the replicas what a command has done.
    #[inline(always)]
    pub(super) fn pass_on(&mut self, argv: Argv, changed_data: bool) {
        self.drain_journal();
        if self.effects.is_enabled() {
            self.effects.finish_command(self.db.selected(), argv, changed_data);
        }
    }

    /// Puts the error in the place of what the command has written since `mark`.
    #[cold]
    pub(super) fn fail(&mut self, command: Resolved, mark: Mark, error: &CommandError) {
        self.reply.rewind(mark);
        self.reply_error(error);
        self.stats.count_failure(command);
    }

    /// Effects must not depend on `rename-command`, and logs must not give a new name away.
    #[cold]
    fn call_by_original_name(&mut self, command: Resolved, argv: Argv) -> bool {
        let name = command.spec.name.split('|').take(1).map(str::as_bytes);
        let request: Request = name.chain(argv.iter().skip(1)).collect();
        self.call(Resolved { is_renamed: false, ..command }, request.argv())
    }

    /// Tells of a command that has run to those who may care. Most commands never come here.
    #[cold]
    pub(super) fn observe(&mut self, command: Resolved, argv: Argv, elapsed: Nanos, is_monitored: bool) {
        self.note_latency(
            if command.spec.flags.contains(Flags::FAST) { "fast-command" } else { "command" },
            elapsed,
        );
        if !self.client().is(ClientFlags::BLOCKED) {
            self.log_if_slow(self.client().id, command, argv, elapsed);
        }
        if is_monitored {
            self.finish_monitored(command, argv);
        }
        self.track_reads(command, argv);
    }

    /// Writes an error and counts it.
    #[cold]
    pub fn reply_error(&mut self, error: &CommandError) {
        let text = error.text();
        self.stats.count_error(&text);
        self.reply.error(&text);
    }

    /// Follows a command from a client, or a piece of background work.
    #[inline]
    pub fn settle(&mut self) {
        self.end_step();
        if self.blocking.has_ready_keys() && self.depth == 0 {
            self.serve_blocked_clients();
        }
    }

    /// Ends an atomic step.
    #[inline]
    pub(super) fn end_step(&mut self) {
        self.drain_journal();
        if self.effects.is_enabled() && self.depth == 0 && self.effects.finish_step() {
            self.note_written();
        }
    }

    /// Acts on what has happened to keys so far.
    #[inline]
    pub fn drain_journal(&mut self) {
        if !self.db.journal.is_empty() {
            self.act_on_journal();
        }
    }

    fn act_on_journal(&mut self) {
        let lines = self.db.journal.take();
        for (record, database, bytes) in lines.iter() {
            match record {
                Record::Changed | Record::Reaped => {
                    if matches!(record, Record::Changed) && self.tracks_writers() {
                        self.note_writer(database, bytes);
                    }
                    self.touch_watchers(database, bytes);
                    self.blocking.note_change(database, bytes);
                    self.invalidate(bytes, matches!(record, Record::Changed).then(|| self.client().id));
                }
                Record::Event(event) => self.publish_event(database, bytes, event),
                Record::Effect => self.effects.add_encoded(database, bytes),
                Record::Sequel => self.effects.add_sequel(database, bytes),
            }
        }
        self.db.journal.recycle(lines);
    }
}
