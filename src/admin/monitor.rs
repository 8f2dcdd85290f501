//! MONITOR and SLOWLOG: seeing what clients send.

use super::prelude::*;
use crate::clients::ClientFlags;

const DEFAULT_ENTRIES: usize = 10;

fn monitor(engine: &mut Engine, _: &mut Args) -> Outcome {
    if !engine.cx.may_block() {
        return Err(CommandError::Message("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    // Redis does not answer a second MONITOR.
    if !engine.client().is(ClientFlags::MONITOR) {
        engine.clients.monitors.start(engine.clients.registry.current_mut());
        engine.cx.reply.ok();
    }
    Ok(())
}

fn get(engine: &mut Engine, args: &mut Args) -> Outcome {
    let count = match args.remaining() {
        0 => DEFAULT_ENTRIES,
        1 => usize::try_from(args.integer_or(-1..=i64::MAX, "count should be greater than or equal to -1")?)
            .unwrap_or(usize::MAX),
        _ => return Err(subcommand_syntax_error(args.argv())),
    };
    let entries = engine.slow_log.entries.iter().take(count);
    let reply = &mut engine.cx.reply;
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        reply.integer(entry.id);
        reply.integer(entry.unix_seconds);
        reply.integer(entry.micros);
        reply.bulks(entry.arguments.argv().iter());
        reply.bulk(&entry.address);
        reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.integer(engine.slow_log.entries.len());
    Ok(())
}

fn reset(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.slow_log.entries = Default::default();
    engine.cx.reply.ok();
    Ok(())
}

const ADMIN: Flags = flags!(ADMIN | LOADING | STALE);

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::new("monitor", monitor, 1, ADMIN.union(Flags::NOSCRIPT)).doc(
            "1.0.0",
            "",
            "Streams the commands that the server runs.",
        ),
        Command::container("slowlog").doc("2.2.12", "", "Shows the commands that took long."),
        Command::new("slowlog|get", get, -2, ADMIN).doc(
            "2.2.12",
            "[count]",
            "Gives the newest entries: 10, or with -1 all.",
        ),
        Command::new("slowlog|len", len, 2, ADMIN).doc("2.2.12", "", "Counts the entries."),
        Command::new("slowlog|reset", reset, 2, ADMIN).doc("2.2.12", "", "Empties the log."),
        help_row("slowlog|help", "6.2.0"),
    ],
};
