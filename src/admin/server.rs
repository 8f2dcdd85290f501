//! The server's time, and stopping it.

use super::prelude::*;
use crate::config::ShutdownOptions;
use crate::engine::Shutdown;

fn time(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.array(2);
    engine.cx.reply.bulk_integer(engine.cx.wall_micros() / 1_000_000);
    engine.cx.reply.bulk_integer(engine.cx.wall_micros() % 1_000_000);
    Ok(())
}

fn shutdown(engine: &mut Engine, args: &mut Args) -> Outcome {
    let mut options = ShutdownOptions::empty();
    let mut aborts = false;
    let count = args.remaining();
    while let Some(option) = args.keyword() {
        match str::from_utf8(&option).ok().and_then(ShutdownOptions::from_name) {
            Some(option) if !option.intersects(ShutdownOptions::IGNORED) => options |= option,
            None if &*option == b"ABORT" => aborts = true,
            _ => return Err(CommandError::Syntax),
        }
    }
    if options.contains(ShutdownOptions::SAVE | ShutdownOptions::NOSAVE) || (aborts && count > 1) {
        return Err(CommandError::Syntax);
    }
    if let Some(busy) = engine.scripts.busy.as_ref().filter(|_| !options.contains(ShutdownOptions::NOSAVE)) {
        return Err(busy.error());
    }
    if aborts {
        let was_waiting = engine.abort_shutdown();
        return was_waiting
            .then(|| engine.cx.reply.ok())
            .ok_or(CommandError::Message("No shutdown in progress."));
    }
    tracing::warn!("Shutting down, as asked by client {}", engine.client().id.0);
    match engine.shut_down_with(options) {
        Ok(true) => engine.await_shutdown(args.argv()),
        Err(_) if !options.contains(ShutdownOptions::FORCE) => return Err(Shutdown::FAILED),
        _ => {}
    }
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::new("time", time, 1, flags!(LOADING | STALE | FAST)).doc(
            "2.6.0",
            "",
            "Gives the Unix time in seconds and microseconds.",
        ),
        Command::new(
            "shutdown",
            shutdown,
            -1,
            flags!(ADMIN | NOSCRIPT | LOADING | STALE | NO_MULTI | ALLOW_BUSY),
        )
        .doc(
            "1.0.0",
            "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]",
            "Saves if there are save points, and stops the server.",
        ),
    ],
};
