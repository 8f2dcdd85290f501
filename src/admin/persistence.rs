//! Saving the data, and rewriting the AOF.

use super::prelude::*;
use crate::persistence::Purpose;

fn refuse_second_save(engine: &Engine) -> Outcome {
    match engine.persistence.snapshot_for(Purpose::Dump) {
        Some(_) => Err(CommandError::Message("Background save already in progress")),
        None => Ok(()),
    }
}

fn save(engine: &mut Engine, _: &mut Args) -> Outcome {
    refuse_second_save(engine)?;
    engine.save().map_err(|error| CommandError::line(format!("ERR {error}")))?;
    engine.cx.reply.ok();
    Ok(())
}

fn bgsave(engine: &mut Engine, args: &mut Args) -> Outcome {
    if args.flag("CANCEL") {
        args.finish()?;
        return cancel_save(engine);
    }
    let may_wait = args.flag("SCHEDULE");
    args.finish()?;
    refuse_second_save(engine)?;
    if engine.persistence.snapshot.is_none() && !engine.cx.is_nested() {
        engine.begin_background_save();
        engine.cx.reply.simple("Background saving started");
    } else if may_wait || engine.cx.is_nested() {
        engine.persistence.dump.history.is_scheduled = true;
        engine.cx.reply.simple("Background saving scheduled");
    } else {
        return Err(CommandError::Message(
            "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to \
             schedule a BGSAVE whenever possible.",
        ));
    }
    Ok(())
}

fn cancel_save(engine: &mut Engine) -> Outcome {
    if engine.persistence.snapshot_for(Purpose::Dump).is_some() {
        tracing::info!("Background saving cancelled");
        engine.persistence.abandon_snapshot(&mut engine.cx, Purpose::Dump);
        engine.cx.reply.simple("Background saving cancelled");
    } else if std::mem::take(&mut engine.persistence.dump.history.is_scheduled) {
        engine.cx.reply.simple("Scheduled background saving cancelled");
    } else {
        return Err(CommandError::Message("Background saving is currently not in progress or scheduled"));
    }
    Ok(())
}

fn lastsave(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.integer(engine.persistence.dump.last_save);
    Ok(())
}

fn bgrewriteaof(engine: &mut Engine, _: &mut Args) -> Outcome {
    if engine.persistence.snapshot_for(Purpose::AofBase).is_some() {
        return Err(CommandError::Message("Background append only file rewriting already in progress"));
    }
    if engine.persistence.snapshot.is_some() || engine.cx.is_nested() {
        let history = &mut engine.persistence.aof.history;
        history.is_scheduled = true;
        history.failures_in_a_row = 0;
        engine.cx.reply.simple("Background append only file rewriting scheduled");
        return Ok(());
    }
    engine.begin_rewrite().map_err(|_| {
        CommandError::Message(
            "Can't execute an AOF background rewriting. Please check the server logs for more information.",
        )
    })?;
    engine.cx.reply.simple("Background append only file rewriting started");
    Ok(())
}

const ADMIN: Flags = flags!(ADMIN | NOSCRIPT | NO_ASYNC_LOADING);

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::new("save", save, 1, ADMIN.union(Flags::NO_MULTI)).doc(
            "1.0.0",
            "",
            "Writes the dump file while all clients wait.",
        ),
        Command::new("bgsave", bgsave, -1, ADMIN).doc(
            "1.0.0",
            "[SCHEDULE | CANCEL]",
            "Writes the dump file in the background, or stops doing so.",
        ),
        Command::new("lastsave", lastsave, 1, flags!(LOADING | STALE | FAST))
            .acl(Categories::ADMIN.union(Categories::DANGEROUS))
            .doc("1.0.0", "", "Gives the Unix time of the last successful save."),
        Command::new("bgrewriteaof", bgrewriteaof, 1, ADMIN).doc(
            "1.0.0",
            "",
            "Replaces the AOF with a snapshot, in the background.",
        ),
    ],
};
