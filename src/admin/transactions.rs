//! MULTI, EXEC and WATCH.

use super::prelude::*;
use crate::engine::Origin;
use crate::memory;

fn multi(engine: &mut Engine, _: &mut Args) -> Outcome {
    if engine.client().transaction.is_some() {
        return Err(CommandError::Message("MULTI calls can not be nested"));
    }
    engine.client_mut().transaction = Some(Box::default());
    engine.cx.reply.ok();
    Ok(())
}

fn exec(engine: &mut Engine, _: &mut Args) -> Outcome {
    let is_watch_broken = engine.clients.watches.is_broken(engine.client(), &engine.cx.db);
    // Outside of a transaction, the watches stay.
    let transaction = if engine.client().transaction.is_some() { engine.take_transaction() } else { None };
    let transaction = transaction.ok_or(CommandError::Message("EXEC without MULTI"))?;
    if transaction.doomed {
        return Err(CommandError::line("EXECABORT Transaction discarded because of previous errors."));
    }
    if is_watch_broken {
        engine.cx.reply.null_array();
        return Ok(());
    }
    engine.cx.reply.array(transaction.queue.len());
    let orphaned = memory::usage().orphaned;
    for (command, request) in &transaction.queue {
        // A value that the reply shares with the keyspace costs memory once it is overwritten.
        if memory::usage().orphaned.saturating_sub(orphaned) > engine.cx.reply.limit {
            engine.cx.reply.cut();
        }
        // Nobody will see the reply, but the writes must all happen.
        if engine.cx.reply.is_cut() && command.spec.flags.contains(Flags::READONLY) {
            continue;
        }
        match engine.admit(Origin::Transaction, *command, request.argv()) {
            Ok(_) => {
                engine.call(*command, request.argv());
            }
            Err(error) => engine.reply_error(&error),
        }
    }
    Ok(())
}

fn discard(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.client().transaction.as_ref().ok_or(CommandError::Message("DISCARD without MULTI"))?;
    engine.take_transaction();
    engine.cx.reply.ok();
    Ok(())
}

fn watch(engine: &mut Engine, args: &mut Args) -> Outcome {
    if engine.client().transaction.is_some() {
        return Err(CommandError::Message("WATCH inside MULTI is not allowed"));
    }
    for key in args.rest().iter() {
        // A key that is dead already goes before the watch begins; during a pause it can only be hidden.
        let is_live = engine.cx.db.inspect(key).is_some();
        engine.drain_journal();
        let is_dead = !is_live && engine.cx.db.dict().get(key).is_some();
        engine.clients.watches.watch(
            engine.clients.registry.current_mut(),
            engine.cx.db.selected(),
            key,
            is_dead,
        );
    }
    engine.cx.reply.ok();
    Ok(())
}

fn unwatch(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.clients.watches.unwatch_all(engine.clients.registry.current_mut());
    engine.cx.reply.ok();
    Ok(())
}

const QUEUED_CONTROL: Flags = flags!(NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY);
const CONTROL: Flags = QUEUED_CONTROL.union(Flags::NOT_QUEUED);

pub const FAMILY: Family = Family {
    group: Group::TRANSACTIONS,
    commands: &[
        Command::new("multi", multi, 1, CONTROL.union(flags!(OPENS_QUEUE | LOGGED))).doc(
            "1.2.0",
            "",
            "Starts queuing commands for EXEC.",
        ),
        Command::new(
            "exec",
            exec,
            1,
            flags!(NOSCRIPT | LOADING | STALE | SKIP_SLOWLOG | NOT_QUEUED | RUNS_QUEUE | LOGGED),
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
