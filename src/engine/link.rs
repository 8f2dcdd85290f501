//! Runs what arrives from the primary: the handshake, a snapshot, and then commands that get no reply.

use super::admission::Admission;
use super::batch::{Batch, Progress};
use super::dispatch::{TIME_SHARE, Turn, may_run_long};
use super::replay_faults::ReplayFault;
use super::{Engine, Origin, plan};
use crate::clients::ClientFlags;
use crate::context::{Flags, Resolved};
use crate::replication::SyncProgress;
use crate::resp::{Argv, CommandError, Limits};

/// The first of `batches` is the link's, which is the current client.
#[inline(never)]
pub(super) fn run_link(engine: &mut Engine, batches: &mut [Box<Batch>], turn: Turn, read: usize) -> Progress {
    if engine.client().is(ClientFlags::CLOSING) {
        return Progress::Closed;
    }
    match engine
        .replicate(|replication, cx| replication.receive_from_primary(cx, batches[0].input.buffer(), read))
    {
        SyncProgress::NeedsMore => Progress::NeedsInput,
        SyncProgress::Paused => {
            engine.client_mut().flags |= ClientFlags::POSTPONED;
            Progress::Waiting
        }
        SyncProgress::Commands => run_stream(engine, batches, turn),
    }
}

fn run_stream(engine: &mut Engine, batches: &mut [Box<Batch>], turn: Turn) -> Progress {
    let share_end = engine.cx.instant() + TIME_SHARE;
    while !engine.client().is(ClientFlags::CLOSING) && !engine.stopping {
        let batch = &mut *batches[0];
        if batch.next == batch.input.len() {
            batch.drop_commands();
            if let Err(error) = batch.input.parse(Limits::NONE) {
                fail_link(
                    engine,
                    format_args!("its stream is damaged: {}", error.to_string().escape_debug()),
                );
                break;
            }
            if batch.input.len() == 0 {
                return await_input(engine, batch);
            }
        }
        if engine.cx.instant() > share_end {
            return Progress::Ready;
        }
        let (command, end) = plan::next(engine, batches);
        let batch = &mut *batches[0];
        if let Some(progress) = apply(engine, command, batch.input.command(batch.next), turn) {
            return progress;
        }
        note_applied(engine, batch.input.source(batch.next));
        batch.advance(1, end);
    }
    Progress::Closed
}

fn await_input(engine: &mut Engine, batch: &mut Batch) -> Progress {
    // Blank lines count towards the offset too.
    note_applied(engine, batch.input.source(0));
    batch.drop_commands();
    if batch.input.exceeds(Limits::NONE) {
        fail_link(engine, "it has sent a command that is too long");
    }
    Progress::NeedsInput
}

/// Tells why, if the command must not be counted as applied.
#[inline]
fn apply(engine: &mut Engine, command: Option<Resolved>, argv: Argv, turn: Turn) -> Option<Progress> {
    engine.cx.advance_time();
    engine.client_mut().last_command = command.map(|command| command.spec.name);
    match command.map(|command| (command, engine.admit(Origin::Primary, command, argv))) {
        None => engine.reject(None, CommandError::Message("unknown command")),
        Some((command, Err(error))) => engine.reject(Some(command), error),
        Some((_, Ok(Admission::Retry))) => return Some(Progress::Ready),
        Some((_, Ok(Admission::Postpone))) => {
            engine.postpone();
            return Some(Progress::Waiting);
        }
        Some((command, Ok(Admission::Queue))) => engine.queue(command, argv),
        Some((command, _)) if turn == Turn::Short && may_run_long(engine, command) => {
            return Some(Progress::NeedsLongTurn);
        }
        Some((command, _)) => engine.execute(command, argv),
    }
    engine.cx.reply.clear();
    let fault = engine.replay_fault.take()?;
    (!survives(engine, &fault, command, argv)).then_some(Progress::Closed)
}

/// Acts on a command's failure. False if the stream ends before it.
#[cold]
fn survives(engine: &mut Engine, fault: &ReplayFault, command: Option<Resolved>, argv: Argv) -> bool {
    engine.stats.failed_primary_commands += 1;
    let failure = format!("the primary's command {}", fault.describe(argv));
    // What concerns only the link holds no write.
    let is_about_link = command.is_some_and(|command| command.spec.flags.contains(Flags::FROM_PRIMARY))
        && engine.client().transaction.is_none();
    if !fault.is_understood && !is_about_link {
        engine.replicate(|replication, cx| replication.halt_at_command(cx, failure));
        return false;
    }
    if !engine.ignores_replay_errors(true) {
        engine.stop_for(std::io::Error::other(format!("stopped by propagation-error-behavior: {failure}")));
        return false;
    }
    tracing::warn!("This replica may now differ from its primary: {failure}");
    true
}

#[inline]
fn note_applied(engine: &mut Engine, bytes: &[u8]) {
    let link = engine.clients.registry.current();
    engine.replication.note_applied(bytes, link.database, link.transaction.is_some());
}

fn fail_link(engine: &mut Engine, reason: impl std::fmt::Display) {
    engine.replicate(|replication, cx| replication.fail_link(cx, reason));
}
