//! Takes each command of a batch from its name to its reply.

use super::batch::{Batch, Progress, Refusal};
use super::connections::input_limits;
use super::link::run_link;
use crate::clock::{MILLISECOND, Nanos};
use crate::context::{Admission, ClientFlags, Close, Context, Flags, Resolved};
use crate::keyspace::Prefetch;
use crate::resp::{Argv, CommandError};

/// A batch is handed back after this long, so that a deep pipeline cannot starve other clients...
pub(super) const TIME_SHARE: Nanos = MILLISECOND;
/// ...and after this many bytes of replies, so that a client that does not read cannot pile them up.
const REPLY_SHARE: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// Hands a batch back when it comes to a command that may run long.
    Short,
    Long,
}

enum Step {
    Done,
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
    (client.last_active, batch.reply.protocol) = (now, client.protocol);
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
        if batch.next == batch.resolved.len() {
            look_ahead(context, batches);
        }
        let batch = &mut *batches[0];
        let ((command, position), argv) = (batch.resolved[batch.next], batch.input.command(batch.next));
        context.db.guesses.expect(position);
        let is_muted = flags.intersects(ClientFlags::REPLY_OFF | ClientFlags::REPLY_SKIP);
        match if is_muted {
            run_muted(context, command, argv, turn)
        } else {
            run_command(context, command, argv, turn)
        } {
            Step::Done => batch.next += 1,
            Step::Stop(progress) => return progress,
        }
    }
}

/// Looks up the next commands, of this batch and then of those behind it, and prefetches their keys.
#[inline(never)]
pub(super) fn look_ahead(context: &Context, batches: &mut [Box<Batch>]) {
    let mut prefetch = Prefetch::new(&context.db);
    for batch in batches {
        let Batch { client, input, resolved, .. } = &mut **batch;
        let (database, is_internal) = context
            .clients
            .get(*client)
            .map_or((0, false), |client| (client.database, client.user.is_none()));
        while resolved.len() < input.len() && !prefetch.is_full() {
            let argv = input.command(resolved.len());
            let command = if is_internal {
                context.commands.resolve(argv)
            } else {
                context.commands.resolve_public(argv)
            };
            resolved.push((command, prefetch.position()));
            let Some(Resolved { spec, .. }) = command else { continue };
            let member = (spec.member != 0).then(|| argv.get(spec.member).unwrap_or_default());
            let is_write = spec.flags.contains(Flags::WRITE);
            for index in spec.keys.leading(argv.len()) {
                let Some(key) = argv.get(index).filter(|_| !prefetch.is_full()) else { break };
                prefetch.add(database, key, member, is_write);
            }
        }
        if prefetch.is_full() {
            break;
        }
    }
    prefetch.finish();
}

#[inline(always)]
fn run_command(context: &mut Context, command: Option<Resolved>, argv: Argv, turn: Turn) -> Step {
    context.advance_time();
    context.client_mut().last_command = command.map(|command| command.spec.name);
    let Some(command) = command else {
        reject_unknown(context, argv);
        return Step::Done;
    };
    match context.admit(command, argv) {
        Ok(Admission::Run | Admission::RunDurably)
            if turn == Turn::Short && may_run_long(context, command) =>
        {
            return Step::Stop(Progress::NeedsLongTurn);
        }
        Ok(Admission::Run) => context.execute(command, argv),
        Ok(Admission::RunDurably) => context.execute_durably(command, argv),
        Ok(Admission::Queue) => context.queue(command, argv),
        Ok(Admission::Retry) => return Step::Stop(Progress::Ready),
        Ok(Admission::Postpone) => {
            context.postpone();
            return Step::Stop(Progress::Waiting);
        }
        Err(error) => context.reject(Some(command), error),
    }
    Step::Done
}

#[inline]
pub(super) fn may_run_long(context: &Context, command: Resolved) -> bool {
    let queued =
        || context.client().transaction.as_ref().is_some_and(|open| open.flags.contains(Flags::MAY_RUN_LONG));
    command.spec.flags.contains(Flags::MAY_RUN_LONG)
        || (command.spec.flags.contains(Flags::RUNS_QUEUE) && queued())
}

/// Runs a command under CLIENT REPLY OFF or SKIP.
#[cold]
fn run_muted(context: &mut Context, command: Option<Resolved>, argv: Argv, turn: Turn) -> Step {
    let (mark, before) = (context.reply.mark(), context.client().flags);
    context.client_mut().flags -= ClientFlags::REPLY_SKIP;
    let step = run_command(context, command, argv, turn);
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
