//! MONITOR, SLOWLOG and COMMANDLOG: seeing what clients send.

use super::prelude::*;
use crate::clients::ClientFlags;
use crate::stats::LogKind;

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

fn read_count(args: &mut Args) -> Outcome<usize> {
    let count = args.integer_or(-1..=i64::MAX, "count should be greater than or equal to -1")?;
    Ok(usize::try_from(count).unwrap_or(usize::MAX))
}

fn read_kind(args: &mut Args) -> Outcome<LogKind> {
    match args.keyword().as_deref() {
        Some(b"SLOW") => Ok(LogKind::Slow),
        Some(b"LARGE-REQUEST") => Ok(LogKind::LargeRequest),
        Some(b"LARGE-REPLY") => Ok(LogKind::LargeReply),
        _ => Err(CommandError::Message(
            "type should be one of the following: slow, large-request, large-reply",
        )),
    }
}

fn slowlog_get(engine: &mut Engine, args: &mut Args) -> Outcome {
    match args.remaining() {
        0 => get(engine, DEFAULT_ENTRIES, LogKind::Slow),
        1 => get(engine, read_count(args)?, LogKind::Slow),
        _ => Err(subcommand_syntax_error(args.argv())),
    }
}

fn commandlog_get(engine: &mut Engine, args: &mut Args) -> Outcome {
    get(engine, read_count(args)?, read_kind(args)?)
}

fn get(engine: &mut Engine, count: usize, kind: LogKind) -> Outcome {
    let entries = engine.command_logs.entries(kind).iter().take(count);
    let reply = &mut engine.cx.reply;
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        reply.integer(entry.id);
        reply.integer(entry.unix_seconds);
        reply.integer(entry.cost);
        reply.bulks(entry.arguments.argv().iter());
        reply.bulk(&entry.address);
        reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(engine: &mut Engine, kind: LogKind) -> Outcome {
    engine.cx.reply.integer(engine.command_logs.entries(kind).len());
    Ok(())
}

fn reset(engine: &mut Engine, kind: LogKind) -> Outcome {
    engine.command_logs.clear(kind);
    engine.cx.reply.ok();
    Ok(())
}

const KIND: &str = "<SLOW | LARGE-REQUEST | LARGE-REPLY>";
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
        Command::new("slowlog|get", slowlog_get, -2, ADMIN).doc(
            "2.2.12",
            "[count]",
            "Gives the newest entries: 10, or with -1 all.",
        ),
        Command::new("slowlog|len", |engine, _| len(engine, LogKind::Slow), 2, ADMIN).doc(
            "2.2.12",
            "",
            "Counts the entries.",
        ),
        Command::new("slowlog|reset", |engine, _| reset(engine, LogKind::Slow), 2, ADMIN).doc(
            "2.2.12",
            "",
            "Empties the log.",
        ),
        help_row("slowlog|help", "6.2.0"),
        Command::container("commandlog").doc("8.1.0", "", "Shows the commands that were slow or large."),
        Command::new("commandlog|get", commandlog_get, 4, ADMIN).doc(
            "8.1.0",
            "count <SLOW | LARGE-REQUEST | LARGE-REPLY>",
            "Gives a log's newest entries, or with -1 all.",
        ),
        Command::new("commandlog|len", |engine, args| len(engine, read_kind(args)?), 3, ADMIN).doc(
            "8.1.0",
            KIND,
            "Counts a log's entries.",
        ),
        Command::new("commandlog|reset", |engine, args| reset(engine, read_kind(args)?), 3, ADMIN).doc(
            "8.1.0",
            KIND,
            "Empties a log.",
        ),
        help_row("commandlog|help", "8.1.0"),
    ],
};
