//! MULTI, EXEC and WATCH.

use super::prelude::*;
use crate::context::Flags;
use crate::context::acl::Place;
use crate::memory;

fn multi(cx: &mut Context, _: &mut Args) -> Outcome {
    if cx.client().transaction.is_some() {
        return Err(CommandError::Message("MULTI calls can not be nested"));
    }
    cx.client_mut().transaction = Some(Box::default());
    cx.reply.ok();
    Ok(())
}

fn exec(cx: &mut Context, _: &mut Args) -> Outcome {
    let is_watch_broken = cx.is_watch_broken();
    let transaction =
        cx.client_mut().transaction.take().ok_or(CommandError::Message("EXEC without MULTI"))?;
    cx.unwatch_all(cx.client().id);
    if transaction.doomed {
        return Err(CommandError::line("EXECABORT Transaction discarded because of previous errors."));
    }
    if is_watch_broken {
        cx.reply.null_array();
        return Ok(());
    }
    cx.reply.array(transaction.queue.len());
    let orphaned = memory::usage().orphaned;
    for (command, request) in &transaction.queue {
        cx.limit_shared_replies(orphaned);
        // Nobody will see the reply, but the writes must all happen.
        if cx.reply.is_cut() && command.spec.flags.contains(Flags::READONLY) {
            continue;
        }
        match cx.authorize(*command, request.argv(), Place::Exec) {
            Ok(()) => _ = cx.call(*command, request.argv()),
            Err(error) => cx.reply_error(&error),
        }
    }
    Ok(())
}

fn discard(cx: &mut Context, _: &mut Args) -> Outcome {
    cx.client().transaction.as_ref().ok_or(CommandError::Message("DISCARD without MULTI"))?;
    cx.discard_transaction();
    cx.reply.ok();
    Ok(())
}

fn watch(cx: &mut Context, args: &mut Args) -> Outcome {
    if cx.client().transaction.is_some() {
        return Err(CommandError::Message("WATCH inside MULTI is not allowed"));
    }
    args.rest().iter().for_each(|key| cx.watch(key));
    cx.reply.ok();
    Ok(())
}

fn unwatch(cx: &mut Context, _: &mut Args) -> Outcome {
    cx.unwatch_all(cx.client().id);
    cx.reply.ok();
    Ok(())
}

const QUEUED_CONTROL: Flags = flags!(NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY);
const CONTROL: Flags = QUEUED_CONTROL.union(Flags::NOT_QUEUED);

pub const FAMILY: Family = Family {
    group: Group::TRANSACTIONS,
    commands: &[
        Command::new("multi", multi, 1, CONTROL).doc("1.2.0", "", "Starts queuing commands for EXEC."),
        Command::new(
            "exec",
            exec,
            1,
            flags!(NOSCRIPT | LOADING | STALE | SKIP_SLOWLOG | NOT_QUEUED | RUNS_QUEUE),
        )
        .doc("1.2.0", "", "Runs the queued commands as one step, unless a watched key has changed."),
        Command::new("discard", discard, 1, CONTROL).doc("2.0.0", "", "Drops the queued commands."),
        Command::new("watch", watch, -2, CONTROL).key_range(1, -1, 1, Access::RO).doc(
            "2.2.0",
            "key [key ...]",
            "Makes the next EXEC depend on these keys staying as they are.",
        ),
        Command::new("unwatch", unwatch, 1, QUEUED_CONTROL).doc("2.2.0", "", "Stops watching keys."),
    ],
};
