//! Takes each command of a batch from its name to its reply.

use std::ops::Range;

use super::admission::Admission;
use super::batch::{Batch, Progress, Refusal};
use super::checks::Checks;
use super::link::run_link;
use super::{Engine, Origin, plan};
use crate::clients::{ClientFlags, Close};
use crate::clock::{MILLISECOND, Nanos};
use crate::context::{Flags, REPLY_SHARE, Resolved};
use crate::memory::Loan;
use crate::resp::{Argv, CommandError, CommandRun};

/// A batch is handed back after this long, so that a deep pipeline cannot starve other clients.
pub(super) const TIME_SHARE: Nanos = MILLISECOND;

const MUTED: ClientFlags = ClientFlags::REPLY_OFF.union(ClientFlags::REPLY_SKIP);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// Hands a batch back when it comes to a command that may run long.
    Short,
    Long,
}

enum Step {
    /// This many commands are over.
    Done(usize),
    /// The command has not run.
    Stop(Progress),
}

impl Engine {
    /// Runs the batches in order, prefetching keys across them.
    pub fn run_batches(&mut self, batches: &mut [Box<Batch>], turn: Turn) {
        self.cx.sync_clocks();
        self.refresh_checks();
        self.clients.registry.begin_round();
        for index in 0..batches.len() {
            run_batch(self, &mut batches[index..], turn);
        }
    }
}

/// Runs the first of `batches`.
fn run_batch(engine: &mut Engine, batches: &mut [Box<Batch>], turn: Turn) {
    let batch = &mut *batches[0];
    let read = std::mem::take(&mut batch.bytes_read);
    engine.stats.input_bytes += read as u64;
    engine.clients.registry.note_traffic(read);
    let Some(outer) = engine.enter(batch.client) else {
        batch.progress = Progress::Closed;
        batch.turnaround = Nanos::MAX;
        return;
    };
    if read > 0 {
        engine.note_input(read, batch.input.len() - batch.next);
    }
    let now = engine.cx.instant();
    let client = engine.client_mut();
    client.flags |= ClientFlags::EXECUTING;
    batch.reply.protocol = client.protocol;
    batch.turnaround = now - client.last_active;
    client.last_active = now;
    batch.reply.limit = engine.reply_limit();
    std::mem::swap(&mut engine.cx.reply, &mut batch.reply);

    let dirty = engine.cx.db.dirty();
    engine.cx.db.has_new_deadlines = false;
    let progress = if engine.client().is(ClientFlags::PRIMARY) {
        run_link(engine, batches, turn, read)
    } else if engine.client().is(ClientFlags::OWES_EXPIRY) && !engine.pay_expiry_debt() {
        Progress::Ready
    } else {
        run_commands(engine, batches, turn)
    };
    if engine.cx.db.has_new_deadlines {
        engine.charge_for_deadlines(engine.cx.db.dirty() - dirty);
    }
    if engine.cx.db.is_over_memory_limit() {
        engine.evict_after_batch();
    }

    let batch = &mut *batches[0];
    std::mem::swap(&mut engine.cx.reply, &mut batch.reply);
    if progress == Progress::NeedsLongTurn && !batch.reply.is_empty() {
        // The batch is not going back yet, and later messages must not overtake these replies.
        engine.clients.registry.send(batch.client, |output| output.append(&mut batch.reply));
    }
    engine.note_output(batch.client, batch.reply.len());
    if batch.reply.len() > 2 * REPLY_SHARE {
        engine.clients.registry.note_long_reply(batch.reply.len() - batch.reply.shared_len());
    }
    engine.enforce_output_limit(batch.client, batch.reply.len());
    if engine.client().close() == Some(Close::Now) {
        batch.reply.clear();
    }
    batch.progress = progress;
    batch.limits = engine.input_limits(engine.is_authenticated());
    engine.client_mut().flags -= ClientFlags::EXECUTING;
    engine.leave(outer);
}

fn run_commands(engine: &mut Engine, batches: &mut [Box<Batch>], turn: Turn) -> Progress {
    let share_end = engine.cx.instant() + TIME_SHARE;
    if let Some(refusal) = batches[0].refusal {
        refuse(engine, refusal);
    }
    loop {
        engine.collect_pending();
        if engine.cx.reply.is_cut() {
            engine.close_over_reply_limit(engine.client().id);
        }
        let flags = engine.client().flags;
        let batch = &*batches[0];
        if flags.intersects(ClientFlags::CLOSING | ClientFlags::BLOCKED) || engine.stopping {
            return if flags.contains(ClientFlags::BLOCKED) { Progress::Waiting } else { Progress::Closed };
        }
        if batch.next == batch.input.len()
            || engine.cx.instant() > share_end
            || engine.cx.reply.len() > REPLY_SHARE
        {
            return Progress::Ready;
        }
        let (command, end) = plan::next(engine, batches);
        let batch = &mut *batches[0];
        let step = if flags.intersects(MUTED | ClientFlags::ASKING) {
            run_alone(engine, command, batch.input.run(batch.next..batch.next + 1), turn)
        } else if let Some((capacity, value)) = batch.input.long_argument(batch.next)
            && Loan::suits(capacity, &value)
        {
            run_with_loan(engine, command, batch, value, turn)
        } else {
            admit_and_run(engine, command, batch.input.run(batch.next..end), turn)
        };
        match step {
            Step::Done(count) => batch.advance(count, end),
            Step::Stop(progress) => return progress,
        }
    }
}

/// Runs the first command, and as many of the others as can share its admission.
#[inline(always)]
fn admit_and_run(engine: &mut Engine, command: Option<Resolved>, run: CommandRun, turn: Turn) -> Step {
    let argv = run.first();
    engine.cx.advance_time();
    engine.client_mut().last_command = command.map(|command| command.spec.name);
    let Some(command) = command else {
        reject_unknown(engine, argv);
        return Step::Done(1);
    };
    let admission = match engine.admit(Origin::Client, command, argv) {
        Ok(admission) => admission,
        Err(error) => {
            engine.reject(Some(command), error);
            return Step::Done(1);
        }
    };
    if may_run_long(engine, command) && turn == Turn::Short && admission.runs_now() {
        return Step::Stop(Progress::NeedsLongTurn);
    }
    if admission != Admission::Run {
        return act_on(admission, engine, command, run);
    }
    if run.has_several() && engine.admits_run(command) {
        return Step::Done(engine.execute_run(command, run));
    }
    engine.execute(command, argv);
    Step::Done(1)
}

/// Follows an admission that is not simply to run.
#[inline(never)]
fn act_on(admission: Admission, engine: &mut Engine, command: Resolved, run: CommandRun) -> Step {
    let argv = run.first();
    match admission {
        Admission::Run => unreachable!("the caller runs it"),
        Admission::RunDurably if run.has_several() && engine.admits_run(command) => {
            return Step::Done(engine.execute_run_durably(command, run));
        }
        Admission::RunDurably => engine.execute_durably(command, argv),
        Admission::RunMetered => engine.execute_metered(command, argv, false),
        Admission::RunMeteredDurably => engine.execute_metered(command, argv, true),
        Admission::Queue => engine.queue(command, argv),
        Admission::Retry => return Step::Stop(Progress::Ready),
        Admission::Postpone => {
            engine.postpone();
            return Step::Stop(if engine.checks.intersects(Checks::WRITES_HELD) {
                Progress::Waiting
            } else {
                Progress::HeldUp
            });
        }
    }
    Step::Done(1)
}

#[inline]
pub(super) fn may_run_long(engine: &Engine, command: Resolved) -> bool {
    let queued =
        || engine.client().transaction.as_ref().is_some_and(|open| open.flags.contains(Flags::MAY_RUN_LONG));
    let flags = command.spec.flags;
    flags.intersects(Flags::MAY_RUN_LONG | Flags::RUNS_QUEUE)
        && (flags.contains(Flags::MAY_RUN_LONG) || queued())
}

/// Runs a batch's last command, which may keep the batch's buffer for the argument at `value`.
#[inline(never)]
fn run_with_loan(
    engine: &mut Engine,
    command: Option<Resolved>,
    batch: &mut Batch,
    value: Range<usize>,
    turn: Turn,
) -> Step {
    let mut loan = Loan::new(std::mem::take(batch.input.buffer()), value);
    engine.cx.db.loan = Some(loan.clone());
    let step = admit_and_run_rarely(engine, command, batch.input.last_command_in(loan.buffer()), turn);
    engine.cx.db.loan = None;
    if let Some(buffer) = loan.take_back() {
        *batch.input.buffer() = buffer;
        return step;
    }
    batch.input.restart_after(loan.buffer());
    batch.drop_commands();
    // It has run, but what is left of the batch counts from the start again.
    Step::Done(0)
}

/// One copy of `admit_and_run` for all the rare ways in.
#[inline(never)]
fn admit_and_run_rarely(engine: &mut Engine, command: Option<Resolved>, run: CommandRun, turn: Turn) -> Step {
    admit_and_run(engine, command, run, turn)
}

/// Runs a run of one command, for a client with a flag that the command may use up.
#[cold]
fn run_alone(engine: &mut Engine, command: Option<Resolved>, run: CommandRun, turn: Turn) -> Step {
    let step = if engine.client().is(MUTED) {
        run_muted(engine, command, run, turn)
    } else {
        admit_and_run_rarely(engine, command, run, turn)
    };
    let keeps_asking = command.is_some_and(|command| command.spec.flags.contains(Flags::SETS_ASKING))
        || engine.client().transaction.is_some();
    if matches!(step, Step::Done(_)) && !keeps_asking {
        engine.client_mut().flags -= ClientFlags::ASKING;
    }
    step
}

/// Runs a run of one command under CLIENT REPLY OFF or SKIP.
#[cold]
fn run_muted(engine: &mut Engine, command: Option<Resolved>, run: CommandRun, turn: Turn) -> Step {
    let argv = run.first();
    let mark = engine.cx.reply.mark();
    let before = engine.client().flags;
    engine.client_mut().flags -= ClientFlags::REPLY_SKIP;
    let step = admit_and_run_rarely(engine, command, run, turn);
    let asks_for_replies = command.is_some_and(|command| command.spec.flags.contains(Flags::SETS_REPLY_MODE))
        && argv.get(2).is_some_and(|mode| mode.eq_ignore_ascii_case(b"on"));
    let switched_on = (asks_for_replies || before.contains(ClientFlags::REPLY_OFF))
        && !engine.client().is(ClientFlags::REPLY_OFF);
    // Confirmations of subscriptions are pushes, and those are never dropped.
    let is_push =
        command.is_some_and(|command| command.spec.flags.contains(Flags::PUBSUB | Flags::WHILE_SUBSCRIBED));
    if matches!(step, Step::Stop(_)) || engine.client().is(ClientFlags::BLOCKED) {
        engine.client_mut().flags |= before & ClientFlags::REPLY_SKIP;
    } else if !switched_on && !is_push {
        engine.cx.reply.rewind(mark);
        engine.forget_dropped_reply();
    }
    step
}

#[cold]
fn reject_unknown(engine: &mut Engine, argv: Argv) {
    // A web page can make a browser send such a request, with commands in its body.
    if argv
        .get(0)
        .is_some_and(|name| name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:"))
    {
        tracing::debug!("Closing client {}: it sent an HTTP request", engine.client().id.0);
        return engine.close_client(engine.client().id, Close::Now);
    }
    engine.reject(None, engine.commands.unknown(argv));
}

#[cold]
fn refuse(engine: &mut Engine, refusal: Refusal) {
    let id = engine.client().id;
    match refusal {
        Refusal::QueryBufferLimit => engine.close_over_query_limit(id),
        Refusal::Protocol(error) => {
            tracing::debug!("Protocol error from client {}: {error:?}", id.0);
            engine.collect_pending();
            engine.reply_error(&CommandError::line(error.line()));
            engine.close_client(id, Close::AfterReplies);
        }
    }
}
