//! The server's time, and stopping it.

use super::prelude::*;
use crate::context::Shutdown;

fn time(cx: &mut Context, _: &mut Args) -> Outcome {
    cx.reply.array(2);
    cx.reply.bulk_integer(cx.wall_micros() / 1_000_000);
    cx.reply.bulk_integer(cx.wall_micros() % 1_000_000);
    Ok(())
}

fn shutdown(cx: &mut Context, args: &mut Args) -> Outcome {
    let (mut saves, mut discards, mut aborts, count) = (false, false, false, args.remaining());
    let (mut is_forced, mut is_now) = (false, false);
    while let Some(option) = args.keyword() {
        match &*option {
            b"SAVE" => saves = true,
            b"NOSAVE" => discards = true,
            b"ABORT" => aborts = true,
            b"FORCE" => is_forced = true,
            b"NOW" => is_now = true,
            _ => return Err(CommandError::Syntax),
        }
    }
    if (saves && discards) || (aborts && count > 1) {
        return Err(CommandError::Syntax);
    }
    if let Some(busy) = cx.scripts.busy.as_ref().filter(|_| !discards) {
        return Err(busy.error());
    }
    if aborts {
        let was_waiting = cx.abort_shutdown();
        return was_waiting.then(|| cx.reply.ok()).ok_or(CommandError::Message("No shutdown in progress."));
    }
    tracing::warn!("Shutting down, as asked by client {}", cx.client().id.0);
    let how = Shutdown { saves: (saves || discards).then_some(saves), is_forced };
    match if is_now { cx.shut_down(how).map(|()| false) } else { cx.shut_down_gracefully(how) } {
        Ok(true) => cx.await_shutdown(args.argv()),
        Err(_) if !is_forced => return Err(Shutdown::FAILED),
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
