//! HOTKEYS: finding the keys that take the most time and traffic.

use super::prelude::*;
use crate::clock::{MICROSECOND, MILLISECOND, SECOND};
use crate::resp::Reply;
use crate::stats::{HeavyKeys, HotKeys};

const LAST_SLOT: i64 = 16383;

fn start(engine: &mut Engine, args: &mut Args) -> Outcome {
    if engine.active_hot_keys().is_some() {
        return Err(CommandError::Message("hotkey tracking session already in progress"));
    }
    let mut session = HotKeys::new(engine.reading(), engine.cx.db.now());
    read_metrics(args, &mut session)?;
    while let Some(option) = args.keyword() {
        if args.remaining() == 0 {
            return Err(CommandError::Syntax);
        }
        match &*option {
            b"COUNT" => session.count = args.integer_or(1..=64, "COUNT must be between 1 and 64")? as usize,
            b"DURATION" => {
                let seconds = args.integer_or(1..=1_000_000, "DURATION must be between 1 and 1000000")?;
                session.deadline = session.start.instant + seconds as u64 * SECOND;
            }
            b"SAMPLE" => {
                let ratio = args.integer_or(1..=i32::MAX.into(), "SAMPLE ratio must be positive")?;
                session.sample_ratio = ratio as u32;
            }
            b"SLOTS" => {
                return Err(CommandError::Message("SLOTS parameter cannot be used in non-cluster mode"));
            }
            _ => return Err(CommandError::Syntax),
        }
    }
    engine.start_hot_keys(session);
    engine.cx.reply.ok();
    Ok(())
}

fn read_metrics(args: &mut Args, session: &mut HotKeys) -> Outcome {
    if args.remaining() < 2 || !args.flag("METRICS") {
        return Err(CommandError::Message("METRICS parameter is required"));
    }
    let count = args.integer_or(1..=2, "METRICS count must be > 0 and <= 2")? as usize;
    if count > args.remaining() {
        return Err(CommandError::Message("METRICS count does not match number of metric types provided"));
    }
    for _ in 0..count {
        let (table, repeated) = match args.keyword().as_deref() {
            Some(b"CPU") => (&mut session.by_time, "METRICS CPU defined more than once!"),
            Some(b"NET") => (&mut session.by_bytes, "METRICS NET defined more than once!"),
            // Redis passes over a metric that it does not know.
            _ => continue,
        };
        if table.replace(HeavyKeys::default()).is_some() {
            return Err(CommandError::Message(repeated));
        }
    }
    if session.by_time.is_none() && session.by_bytes.is_none() {
        return Err(CommandError::Message("METRICS no valid metrics passed. Supported: CPU|NET"));
    }
    Ok(())
}

fn stop(engine: &mut Engine, _: &mut Args) -> Outcome {
    if engine.stop_hot_keys() {
        engine.cx.reply.ok();
    } else {
        engine.cx.reply.null();
    }
    Ok(())
}

fn reset(engine: &mut Engine, _: &mut Args) -> Outcome {
    if engine.active_hot_keys().is_some() {
        return Err(CommandError::Message("hotkey tracking session in progress, stop tracking first"));
    }
    engine.hot_keys = None;
    engine.cx.reply.ok();
    Ok(())
}

fn get(engine: &mut Engine, _: &mut Args) -> Outcome {
    let now = engine.reading();
    let reply = &mut engine.cx.reply;
    let Some(session) = &engine.hot_keys else {
        reply.null();
        return Ok(());
    };
    let start = session.start;
    let end = session.end.unwrap_or(now);
    // A cluster client merges one such map from each node.
    reply.array(1);
    reply.map(7 + 3 * usize::from(session.by_time.is_some()) + 2 * usize::from(session.by_bytes.is_some()));
    reply.field("tracking-active").flag(session.is_active());
    reply.field("sample-ratio").integer(session.sample_ratio);
    reply.field("selected-slots").array(1);
    reply.array(2);
    reply.integer(0);
    reply.integer(LAST_SLOT);
    reply.field("all-commands-all-slots-us").integer(session.total_nanos / MICROSECOND);
    reply.field("net-bytes-all-commands-all-slots").integer(session.total_bytes);
    reply.field("collection-start-time-unix-ms").integer(session.start_unix_millis);
    reply.field("collection-duration-ms").integer((end.instant - start.instant) / MILLISECOND);
    if session.by_time.is_some() {
        let user_time = end.user_time.saturating_sub(start.user_time);
        let system_time = end.system_time.saturating_sub(start.system_time);
        reply.field("total-cpu-time-user-ms").integer(user_time.as_millis() as u64);
        reply.field("total-cpu-time-sys-ms").integer(system_time.as_millis() as u64);
    }
    if session.by_bytes.is_some() {
        reply.field("total-net-bytes").integer(session.sampled_bytes);
    }
    if let Some(table) = &session.by_time {
        write_top(reply.field("by-cpu-time-us"), &table.top(session.count), MICROSECOND);
    }
    if let Some(table) = &session.by_bytes {
        write_top(reply.field("by-net-bytes"), &table.top(session.count), 1);
    }
    Ok(())
}

fn write_top(reply: &mut Reply, keys: &[(&[u8], u64)], unit: u64) {
    reply.array(2 * keys.len());
    for &(key, weight) in keys {
        reply.bulk(key);
        reply.integer(weight / unit);
    }
}

const ADMIN: Flags = flags!(ADMIN | NOSCRIPT);

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::container("hotkeys").doc("8.6.0", "", "Finds the keys that take the most time and traffic."),
        Command::new("hotkeys|start", start, -2, ADMIN).doc(
            "8.6.0",
            "METRICS count [CPU] [NET] [COUNT k] [DURATION seconds] [SAMPLE ratio]",
            "Begins to track keys, in place of the last results.",
        ),
        Command::new("hotkeys|stop", stop, 2, ADMIN).doc(
            "8.6.0",
            "",
            "Ends the tracking and keeps its results.",
        ),
        Command::new("hotkeys|get", get, 2, ADMIN).doc("8.6.0", "", "Gives the hottest keys so far."),
        Command::new("hotkeys|reset", reset, 2, ADMIN).doc("8.6.0", "", "Drops the results."),
        help_row("hotkeys|help", "8.6.1"),
    ],
};
