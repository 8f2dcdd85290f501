//! Runs an admitted command: calls its handler and times it.

use super::Engine;
use super::checks::Checks;
use crate::clients::{ClientFlags, Transaction};
use crate::context::{self, Context, Flags, Resolved, Row, RunEnd, RunHandler, Unfinished};
use crate::resp::{Args, Argv, CommandError, CommandRun, Mark, Outcome, Request};

#[derive(Clone, Copy)]
pub(super) enum Handler {
    Data(context::Handler<Context>, Option<RunHandler>),
    Admin(context::Handler<Engine>),
}

impl Handler {
    pub fn of_data(row: &Row<Context>) -> Self {
        Self::Data(row.run, row.inline_runs)
    }
}

impl Engine {
    /// Runs an admitted command as one atomic step, and then serves the clients that it unblocks.
    #[inline(always)]
    pub(super) fn execute(&mut self, command: Resolved, argv: Argv) {
        self.call_inline(command, argv);
        self.after_command();
    }

    /// Runs an admitted command, possibly from inside another. False if it failed.
    /// It is timed from the latest reading of the clock.
    pub fn call(&mut self, command: Resolved, argv: Argv) -> bool {
        self.call_inline(command, argv)
    }

    #[inline(always)]
    fn call_inline(&mut self, command: Resolved, argv: Argv) -> bool {
        if command.is_renamed {
            return self.call_by_original_name(command, argv);
        }
        let started = self.cx.instant();
        let dirty = self.cx.db.dirty();
        let mark = self.cx.reply.mark();
        self.calls += 1;
        let calls_before = self.calls;
        let is_monitored = self.checks.contains(Checks::MONITORS) && self.begin_monitored(command, argv);
        let outcome = self.run_handler(command, argv);
        let elapsed = self.cx.read_clock() - started;
        if let Err(error) = &outcome {
            self.fail(command, mark, error);
        }
        // A command that called others is repeated through their effects, not its own text.
        self.propagate(argv, |engine| engine.cx.db.dirty() != dirty && engine.calls == calls_before);
        // A blocked command counts once, when it is over.
        if !self.client().is(ClientFlags::BLOCKED) {
            self.stats.count_calls(command, 1, elapsed, self.cx.settings.latency_tracking);
            self.client_mut().traffic.commands += 1;
        }
        if is_monitored || self.is_notable(argv, elapsed) || self.client().is(ClientFlags::TRACKING) {
            self.observe(command, argv, elapsed, mark, is_monitored);
        }
        outcome.is_ok()
    }

    #[inline(always)]
    fn run_handler(&mut self, command: Resolved, argv: Argv) -> Outcome {
        let mut args = Args::new(argv, command.first_argument.into());
        self.cx.call.depth += 1;
        let outcome = match self.handlers[usize::from(command.id)] {
            Handler::Data(run, _) => {
                let outcome = run(&mut self.cx, &mut args);
                if self.cx.call.wait.is_some() {
                    self.block_on_keys(command);
                }
                outcome
            }
            Handler::Admin(run) => self.run_admin_handler(run, &mut args),
        };
        self.cx.call.depth -= 1;
        outcome
    }

    /// Unlike a data command, it may change anything.
    #[inline(never)]
    fn run_admin_handler(&mut self, run: context::Handler<Self>, args: &mut Args) -> Outcome {
        let outcome = run(self, args);
        self.refresh_checks();
        self.refresh_caller();
        outcome
    }

    /// Runs the first command and as many of the others as can share its admission. Returns how many ran.
    #[inline(never)]
    pub(super) fn execute_run(&mut self, command: Resolved, mut commands: CommandRun) -> usize {
        let Handler::Data(handler, inlined) = self.handlers[usize::from(command.id)] else {
            self.execute(command, commands.first());
            return 1;
        };
        if self.checks.contains(Checks::CLUSTER) {
            commands.truncate(self.routable_len(command, commands.clone()));
        }
        let started = self.cx.instant();
        let is_write = command.spec.flags.contains(Flags::WRITE);
        self.cx.call.depth += 1;
        let RunEnd { calls, last, unfinished, has_effects } = match inlined {
            Some(run) => run(&mut self.cx, commands, is_write),
            None => self.cx.run_batchable(commands, is_write, handler),
        };
        self.cx.call.depth -= 1;
        if has_effects {
            self.note_written();
        }
        let last_mark = unfinished.as_ref().map(|unfinished| unfinished.mark);
        if let Some(Unfinished { outcome, mark, changed_data }) = unfinished {
            if let Err(error) = &outcome {
                self.fail(command, mark, error);
            }
            self.propagate(last, |_| changed_data);
        }
        let elapsed = self.cx.read_clock() - started;
        self.stats.count_calls(command, calls, elapsed, self.cx.settings.latency_tracking);
        self.client_mut().traffic.commands += u64::from(calls);
        if elapsed >= self.notable.duration || last_mark.is_some() && self.is_notable(last, elapsed) {
            self.observe(command, last, elapsed, last_mark.unwrap_or(self.cx.reply.mark()), false);
        }
        self.after_command();
        calls as usize
    }

    /// Puts the error in the place of what the command has written since `mark`.
    #[cold]
    fn fail(&mut self, command: Resolved, mark: Mark, error: &CommandError) {
        self.cx.reply.rewind(mark);
        self.reply_error_of(Some(command), error);
        self.stats.count_failure(command);
    }

    /// Effects must not depend on `rename-command`, and logs must not give a new name away.
    #[cold]
    fn call_by_original_name(&mut self, command: Resolved, argv: Argv) -> bool {
        let name = command.spec.name.split('|').take(1).map(str::as_bytes);
        let request: Request = name.chain(argv.iter().skip(1)).collect();
        self.call(Resolved { is_renamed: false, ..command }, request.argv())
    }

    /// Writes an error and counts it.
    #[cold]
    pub fn reply_error(&mut self, error: &CommandError) {
        self.reply_error_of(None, error);
    }

    fn reply_error_of(&mut self, command: Option<Resolved>, error: &CommandError) {
        self.note_replay_fault(command, error);
        let text = error.text();
        self.stats.count_error(&text);
        if matches!(error, CommandError::OutOfMemory) {
            self.stats.refused_writes.add(self.cx.instant());
        }
        self.cx.reply.error(&text);
    }

    /// Adds a command to the current client's transaction.
    pub(super) fn queue(&mut self, command: Resolved, argv: Argv) {
        let flags = self.scripts.flags_of(command, argv);
        self.cx.reply.simple("QUEUED");
        let Some(transaction) = &mut self.clients.registry.current_mut().transaction else { return };
        transaction.push(command, flags, argv);
        if transaction.bytes > self.cx.settings.client_query_buffer_limit {
            self.close_over_query_limit(self.client().id);
        }
    }

    /// Ends the current client's transaction and its watches, and returns the transaction.
    pub fn take_transaction(&mut self) -> Option<Box<Transaction>> {
        self.clients.watches.unwatch_all(self.clients.registry.current_mut());
        self.refresh_checks();
        self.client_mut().transaction.take()
    }
}
