//! Runs what arrives from the primary: the handshake, a snapshot, and then commands that get no reply.

use super::batch::{Batch, Progress};
use super::dispatch::{TIME_SHARE, Turn, may_run_long};
use super::plan;
use crate::context::{Admission, ClientFlags, Context, Intake, Resolved};
use crate::resp::{Argv, Limits};
use crate::words;

/// The first of `batches` is the link's, which is the current client.
#[inline(never)]
pub(super) fn run_link(
    context: &mut Context,
    batches: &mut [Box<Batch>],
    turn: Turn,
    read: usize,
) -> Progress {
    if context.client().is(ClientFlags::CLOSING) {
        return Progress::Closed;
    }
    match context.receive_from_primary(batches[0].input.buffer(), read) {
        Intake::NeedsMore => Progress::NeedsInput,
        Intake::Paused => Progress::Waiting,
        Intake::Commands => run_stream(context, batches, turn),
    }
}

fn run_stream(context: &mut Context, batches: &mut [Box<Batch>], turn: Turn) -> Progress {
    let share_end = context.instant + TIME_SHARE;
    while !context.client().is(ClientFlags::CLOSING) && !context.stopping {
        let batch = &mut *batches[0];
        if batch.next == batch.input.len() {
            batch.drop_commands();
            if let Err(error) = batch.input.parse(Limits::NONE) {
                context
                    .fail_link(format_args!("its stream is damaged: {}", error.to_string().escape_debug()));
                break;
            }
            if batch.input.len() == 0 {
                return await_input(context, batch);
            }
        }
        if context.instant > share_end {
            return Progress::Ready;
        }
        let command = plan::next(context, batches);
        let batch = &mut *batches[0];
        if let Some(progress) = apply(context, command, batch.input.command(batch.next), turn) {
            return progress;
        }
        context.note_applied(batch.input.source(batch.next));
        batch.next += 1;
    }
    Progress::Closed
}

fn await_input(context: &mut Context, batch: &mut Batch) -> Progress {
    // Blank lines count towards the offset too.
    context.note_applied(batch.input.source(0));
    batch.drop_commands();
    if batch.input.exceeds(Limits::NONE) {
        context.fail_link("it has sent a command that is too long");
    }
    Progress::NeedsInput
}

/// Tells why, if the command has not run.
#[inline]
fn apply(context: &mut Context, command: Option<Resolved>, argv: Argv, turn: Turn) -> Option<Progress> {
    context.advance_time();
    context.client_mut().last_command = command.map(|command| command.spec.name);
    let errors = context.stats.error_replies;
    match command.map(|command| (command, context.admit_from_primary(command, argv))) {
        None => context.reject(None, context.commands.unknown(argv)),
        Some((command, Err(error))) => context.reject(Some(command), error),
        Some((_, Ok(Admission::Retry))) => return Some(Progress::Ready),
        Some((_, Ok(Admission::Postpone))) => {
            context.postpone();
            return Some(Progress::Waiting);
        }
        Some((command, Ok(Admission::Queue))) => context.queue(command, argv),
        Some((command, _)) if turn == Turn::Short && may_run_long(context, command) => {
            return Some(Progress::NeedsLongTurn);
        }
        Some((command, _)) => context.execute(command, argv),
    }
    if context.stats.error_replies != errors {
        report_failure(context, argv);
    }
    context.reply.clear();
    None
}

#[cold]
fn report_failure(context: &mut Context, argv: Argv) {
    context.stats.failed_primary_commands += 1;
    let quote = |text: &[u8]| words::quote(text[..text.len().min(200)].trim_ascii_end());
    let (name, reply) = (quote(argv.get(0).unwrap_or_default()), quote(&context.reply.take_bytes()));
    tracing::warn!("This replica may now differ from its primary, whose command {name} gave {reply}");
}
