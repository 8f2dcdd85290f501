//! Takes each command of a batch from its name to its reply.

use std::ops::Range;

use super::batch::{Batch, Progress, Refusal};
use super::connections::input_limits;
use super::link::run_link;
use super::plan;
use crate::clock::{MILLISECOND, Nanos};
use crate::context::{Admission, ClientFlags, Close, Context, Flags, REPLY_SHARE, Resolved};
use crate::memory::Loan;
use crate::resp::{Argv, CommandError, Streak};

/// A batch is handed back after this long, so that a deep pipeline cannot starve other clients.
pub(super) const TIME_SHARE: Nanos = MILLISECOND;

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

/// Runs the batches in order, prefetching keys across them.
pub fn run_batches(context: &mut Context, batches: &mut [Box<Batch>], turn: Turn) {
    context.sync_clocks();
    for index in 0..batches.len() {
        run_batch(context, &mut batches[index..], turn);
    }
    // Otherwise what the last write added would stay over the limit until the next write or tick.
    if context.is_over_memory_limit() {
        context.make_room();
    }
}

/// Runs the first of `batches`.
fn run_batch(context: &mut Context, batches: &mut [Box<Batch>], turn: Turn) {
    let batch = &mut *batches[0];
    let read = std::mem::take(&mut batch.bytes_read);
    context.stats.input_bytes += read as u64;
    let Some(outer) = context.enter(batch.client) else {
        batch.progress = Progress::Closed;
        return;
    };
    let now = context.instant;
    let client = context.client_mut();
    client.flags |= ClientFlags::EXECUTING;
    batch.reply.protocol = client.protocol;
    let turnaround = now - std::mem::replace(&mut client.last_active, now);
    context.traffic.add(turnaround, read);
    batch.reply.limit = context.reply_limit();
    std::mem::swap(&mut context.reply, &mut batch.reply);

    let progress = if context.client().is(ClientFlags::PRIMARY) {
        run_link(context, batches, turn, read)
    } else {
        run_commands(context, batches, turn)
    };

    let batch = &mut *batches[0];
    std::mem::swap(&mut context.reply, &mut batch.reply);
    if progress == Progress::NeedsLongTurn && !batch.reply.is_empty() {
        // The batch is not going back yet, and later messages must not overtake these replies.
        context.clients.send(batch.client, |output| output.append(&mut batch.reply));
    }
    context.note_output(batch.reply.len());
    context.enforce_output_limit(batch.client, batch.reply.len());
    if context.client().close() == Some(Close::Now) {
        batch.reply.clear();
    }
    (batch.progress, batch.limits) = (progress, input_limits(context, context.is_authenticated()));
    context.client_mut().flags -= ClientFlags::EXECUTING;
    context.leave(outer);
}

fn run_commands(context: &mut Context, batches: &mut [Box<Batch>], turn: Turn) -> Progress {
    let share_end = context.instant + TIME_SHARE;
    if let Some(refusal) = batches[0].refusal {
        refuse(context, refusal);
    }
    loop {
        context.collect_pending();
        if context.reply.is_cut() {
            context.close_over_reply_limit(context.client().id);
        }
        let (flags, batch) = (context.client().flags, &*batches[0]);
        if flags.intersects(ClientFlags::CLOSING | ClientFlags::BLOCKED) || context.stopping {
            return if flags.contains(ClientFlags::BLOCKED) { Progress::Waiting } else { Progress::Closed };
        }
        if batch.next == batch.input.len() || context.instant > share_end || context.reply.len() > REPLY_SHARE
        {
            return Progress::Ready;
        }
        let command = plan::next(context, batches);
        let batch = &mut *batches[0];
        let step = if flags.intersects(ClientFlags::REPLY_OFF | ClientFlags::REPLY_SKIP) {
            run_muted(context, command, batch.input.streak(batch.next..batch.next + 1), turn)
        } else if let Some((capacity, value)) = batch.input.long_argument(batch.next)
            && Loan::suits(capacity, &value)
        {
            run_with_loan(context, command, batch, value, turn)
        } else {
            admit_and_run(context, command, batch.plan.rest_of_streak(&batch.input, batch.next), turn)
        };
        match step {
            Step::Done(count) => batch.next += count,
            Step::Stop(progress) => return progress,
        }
    }
}

/// Runs the first command, and as many of the others as can share its admission.
#[inline(always)]
fn admit_and_run(context: &mut Context, command: Option<Resolved>, streak: Streak, turn: Turn) -> Step {
    let argv = streak.first();
    context.advance_time();
    context.client_mut().last_command = command.map(|command| command.spec.name);
    let Some(command) = command else {
        reject_unknown(context, argv);
        return Step::Done(1);
    };
    match context.admit(command, argv) {
        Ok(Admission::Run | Admission::RunDurably)
            if turn == Turn::Short && may_run_long(context, command) =>
        {
            return Step::Stop(Progress::NeedsLongTurn);
        }
        Ok(Admission::Run) if streak.has_several() && context.admits_streak(command) => {
            return Step::Done((command.spec.run_streak)(context, command, streak));
        }
        Ok(Admission::Run) => context.execute(command, argv),
        Ok(Admission::RunDurably) => context.execute_durably(command, argv),
        Ok(Admission::Queue) => context.queue(command, argv),
        Ok(Admission::Retry) => return Step::Stop(Progress::Ready),
        Ok(Admission::Postpone) => {
            context.postpone();
            return Step::Stop(if context.pause.is_active() { Progress::Waiting } else { Progress::HeldUp });
        }
        Err(error) => context.reject(Some(command), error),
    }
    Step::Done(1)
}

#[inline]
pub(super) fn may_run_long(context: &Context, command: Resolved) -> bool {
    let queued =
        || context.client().transaction.as_ref().is_some_and(|open| open.flags.contains(Flags::MAY_RUN_LONG));
    command.spec.flags.contains(Flags::MAY_RUN_LONG)
        || (command.spec.flags.contains(Flags::RUNS_QUEUE) && queued())
}

/// Runs a batch's last command, which may keep the batch's buffer for the argument at `value`.
#[inline(never)]
fn run_with_loan(
    context: &mut Context,
    command: Option<Resolved>,
    batch: &mut Batch,
    value: Range<usize>,
    turn: Turn,
) -> Step {
    let mut loan = Loan::new(std::mem::take(batch.input.buffer()), value);
    context.db.loan = Some(loan.clone());
    let step = admit_and_run_rarely(context, command, batch.input.last_command_in(loan.buffer()), turn);
    context.db.loan = None;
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
fn admit_and_run_rarely(
    context: &mut Context,
    command: Option<Resolved>,
    streak: Streak,
    turn: Turn,
) -> Step {
    admit_and_run(context, command, streak, turn)
}

/// Runs a streak of one command under CLIENT REPLY OFF or SKIP.
#[cold]
fn run_muted(context: &mut Context, command: Option<Resolved>, streak: Streak, turn: Turn) -> Step {
    let (argv, mark, before) = (streak.first(), context.reply.mark(), context.client().flags);
    context.client_mut().flags -= ClientFlags::REPLY_SKIP;
    let step = admit_and_run_rarely(context, command, streak, turn);
    let asks_for_replies = command.is_some_and(|command| command.spec.name == "client|reply")
        && argv.get(2).is_some_and(|mode| mode.eq_ignore_ascii_case(b"on"));
    let switched_on = (asks_for_replies || before.contains(ClientFlags::REPLY_OFF))
        && !context.client().is(ClientFlags::REPLY_OFF);
    // Confirmations of subscriptions are pushes, and those are never dropped.
    let is_push =
        command.is_some_and(|command| command.spec.flags.contains(Flags::PUBSUB | Flags::WHILE_SUBSCRIBED));
    if matches!(step, Step::Stop(_)) || context.client().is(ClientFlags::BLOCKED) {
        context.client_mut().flags |= before & ClientFlags::REPLY_SKIP;
    } else if !switched_on && !is_push {
        context.reply.rewind(mark);
        context.forget_dropped_reply();
    }
    step
}

#[cold]
fn reject_unknown(context: &mut Context, argv: Argv) {
    // A web page can make a browser send such a request, with commands in its body.
    if argv
        .get(0)
        .is_some_and(|name| name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:"))
    {
        tracing::debug!("Closing client {}: it sent an HTTP request", context.client().id.0);
        return context.close_client(context.client().id, Close::Now);
    }
    context.reject(None, context.commands.unknown(argv));
}

#[cold]
fn refuse(context: &mut Context, refusal: Refusal) {
    let id = context.client().id;
    match refusal {
        Refusal::QueryBufferLimit => context.close_over_query_limit(id),
        Refusal::Protocol(error) => {
            tracing::debug!("Protocol error from client {}: {error:?}", id.0);
            context.collect_pending();
            context.reply_error(&CommandError::line(error.line()));
            context.close_client(id, Close::AfterReplies);
        }
    }
}
