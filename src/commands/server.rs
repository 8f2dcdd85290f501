//! The server's time, and stopping it.

use super::prelude::*;
use crate::config::ShutdownOptions;
use crate::context::Shutdown;

fn time(cx: &mut Context, _: &mut Args) -> Outcome {
    cx.reply.array(2);
    cx.reply.bulk_integer(cx.wall_micros() / 1_000_000);
    cx.reply.bulk_integer(cx.wall_micros() % 1_000_000);
    Ok(())
}

fn shutdown(cx: &mut Context, args: &mut Args) -> Outcome {
    let (mut options, mut aborts, count) = (ShutdownOptions::empty(), false, args.remaining());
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
    if let Some(busy) = cx.scripts.busy.as_ref().filter(|_| !options.contains(ShutdownOptions::NOSAVE)) {
        return Err(busy.error());
    }
    if aborts {
        let was_waiting = cx.abort_shutdown();
        return was_waiting.then(|| cx.reply.ok()).ok_or(CommandError::Message("No shutdown in progress."));
    }
    tracing::warn!("Shutting down, as asked by client {}", cx.client().id.0);
    match cx.shut_down_with(options) {
        Ok(true) => cx.await_shutdown(args.argv()),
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
