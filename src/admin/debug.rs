//! DEBUG: tools for tests, behind `enable-debug-command`.

use std::time::Duration;

use super::digest::{digest, digest_value};
use super::populate::populate;
use super::prelude::*;
use crate::commands::help::write_help;
use crate::rdb::payload;
use crate::value;

/// DEBUG's subcommands are not commands of their own in Redis, so they have rows only here.
const TOOLS: &[Command] = &[
    tool("compress-all", compress_all, 2).doc(
        "",
        "",
        "Compresses every value that can be, whatever it gains.",
    ),
    tool("digest", digest, 2).doc("", "", "Gives a fingerprint of all data."),
    tool("digest-value", digest_value, -2).doc("", "key [key ...]", "Gives a fingerprint of each value."),
    tool("drop-cluster-packet-filter", drop_cluster_packets, 3).doc(
        "",
        "packet-type",
        "Ignores the bus's packets of this type; none with -1.",
    ),
    tool("help", help, 2).doc("", "", "Lists the subcommands."),
    tool("object", object, 3).doc("", "key", "Describes how a key is stored, even a dead one."),
    tool("loadaof", loadaof, 2).doc("", "", "Replaces the data with what the AOF holds."),
    tool("populate", populate, -3).doc(
        "",
        "count [prefix] [size]",
        "Creates the strings prefix:0 and so on, where they are missing.",
    ),
    tool("reload", reload, -2).doc("", "[NOSAVE]", "Saves the dump file, and loads it again."),
    tool("set-active-expire", set_active_expire, 3).doc(
        "",
        "<0 | 1>",
        "With 0, dead keys are deleted only when touched.",
    ),
    tool("sleep", sleep, 3).doc("", "seconds", "Stops the server for that long."),
];

const fn tool(name: &'static str, run: Handler, arity: i32) -> Command {
    Command::new(name, run, arity, flags!())
}

fn debug(engine: &mut Engine, args: &mut Args) -> Outcome {
    let name = args.bytes()?;
    let tool = TOOLS
        .iter()
        .find(|tool| name.eq_ignore_ascii_case(tool.name.as_bytes()) && tool.accepts(args.argv().len()));
    (tool.ok_or_else(|| subcommand_syntax_error(args.argv()))?.run)(engine, args)
}

fn help(engine: &mut Engine, _: &mut Args) -> Outcome {
    write_help(
        &mut engine.cx.reply,
        "debug",
        &TOOLS.iter().map(|tool| (tool.name, tool.syntax, tool.summary)).collect::<Vec<_>>(),
    );
    Ok(())
}

fn compress_all(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.db.compress_everything();
    engine.cx.reply.ok();
    Ok(())
}

fn object(engine: &mut Engine, args: &mut Args) -> Outcome {
    /// Redis's LRU clock counts seconds in 24 bits.
    const LRU_CLOCK_RANGE: u64 = 1 << 24;
    let item = engine.cx.db.dict().get(args.bytes()?).ok_or(CommandError::NoSuchKey)?;
    let idle_millis = engine.cx.db.recency.idle_millis(item.access());
    let size = payload::value_size(item, engine.cx.settings.rdbcompression);
    engine.cx.reply.simple(format!(
        "Value at:{:p} refcount:1 encoding:{} serializedlength:{size} lru:{} lru_seconds_idle:{}",
        item.key().as_ptr(),
        value::encoding_of(item),
        (engine.cx.db.now() as u64).saturating_sub(idle_millis) / 1000 % LRU_CLOCK_RANGE,
        idle_millis / 1000,
    ));
    Ok(())
}

fn sleep(engine: &mut Engine, args: &mut Args) -> Outcome {
    engine
        .cx
        .time
        .clock
        .sleep(Duration::try_from_secs_f64(args.double()?).map_err(|_| CommandError::NotAFloat)?);
    engine.cx.reply.ok();
    Ok(())
}

fn drop_cluster_packets(engine: &mut Engine, args: &mut Args) -> Outcome {
    let type_number = args.integer()?.try_into().ok();
    if let Some(membership) = &mut engine.membership {
        membership.cluster.dropped_type = type_number;
    }
    engine.cx.reply.ok();
    Ok(())
}

fn set_active_expire(engine: &mut Engine, args: &mut Args) -> Outcome {
    engine.jobs.is_expiry_stopped = args.integer()? == 0;
    engine.cx.reply.ok();
    Ok(())
}

fn reload(engine: &mut Engine, args: &mut Args) -> Outcome {
    let saves = !args.flag("NOSAVE");
    args.finish().map_err(|_| CommandError::Message("DEBUG RELOAD only supports the NOSAVE option."))?;
    load_again(engine, "RDB dump", |engine| {
        if saves { engine.save() } else { Ok(()) }.and_then(|()| engine.reload_dump())
    })
}

fn loadaof(engine: &mut Engine, _: &mut Args) -> Outcome {
    if engine.persistence.aof.lacks_base() || engine.cx.is_nested() {
        return Err(CommandError::Message("DEBUG LOADAOF needs a complete AOF, and no transaction"));
    }
    load_again(engine, "AOF", Engine::reload_aof)
}

fn load_again(
    engine: &mut Engine,
    what: &str,
    load: impl FnOnce(&mut Engine) -> std::io::Result<()>,
) -> Outcome {
    if engine.persistence.loading().is_some() {
        return Err(CommandError::Loading);
    }
    let outcome = load(engine);
    engine.cx.effects.suppress();
    outcome.map_err(|error| CommandError::line(format!("ERR Error trying to load the {what}: {error}")))?;
    engine.cx.reply.ok();
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[Command::new("debug", debug, -2, flags!(ADMIN | NOSCRIPT | LOADING | STALE | PROTECTED))
        .doc("1.0.0", "", "Tools for testing the server.")],
};
