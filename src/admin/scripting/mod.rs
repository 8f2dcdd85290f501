//! EVAL and SCRIPT; FCALL and FUNCTION are in `functions`.

pub mod functions;
mod run;

use super::prelude::*;
use crate::script::{Kind, ScriptCache};
use run::{Inputs, kill, run};

const NO_SCRIPT: &str = "NOSCRIPT No matching script. Please use EVAL.";

fn eval<const READ_ONLY: bool>(engine: &mut Engine, args: &mut Args) -> Outcome {
    let source = args.bytes()?;
    let count = args.integer()?;
    let inputs = Inputs::read(args, count)?;
    let program = engine.scripts.cache.get_or_compile(
        source,
        engine.account.lua_limit,
        &mut engine.stats.evicted_scripts,
    )?;
    run(engine, &program, inputs, READ_ONLY)
}

fn evalsha<const READ_ONLY: bool>(engine: &mut Engine, args: &mut Args) -> Outcome {
    let digest =
        args.optional().filter(|digest| digest.len() == 40).ok_or_else(|| CommandError::line(NO_SCRIPT))?;
    let count = args.integer()?;
    let inputs = Inputs::read(args, count)?;
    let program = engine.scripts.cache.get(digest).ok_or_else(|| CommandError::line(NO_SCRIPT))?;
    run(engine, &program, inputs, READ_ONLY)
}

fn load(engine: &mut Engine, args: &mut Args) -> Outcome {
    let program = engine.scripts.cache.keep(
        args.bytes()?,
        engine.account.lua_limit,
        &mut engine.stats.evicted_scripts,
    )?;
    engine.cx.reply.bulk(&program.name);
    Ok(())
}

fn exists(engine: &mut Engine, args: &mut Args) -> Outcome {
    engine.cx.reply.array(args.remaining());
    args.rest().iter().for_each(|digest| engine.cx.reply.flag(engine.scripts.cache.peek(digest).is_some()));
    Ok(())
}

fn show(engine: &mut Engine, args: &mut Args) -> Outcome {
    let source = engine.scripts.cache.source(args.bytes()?);
    engine.cx.reply.bulk(source.ok_or_else(|| CommandError::line("NOSCRIPT No matching script."))?);
    Ok(())
}

/// An interpreter belongs to its thread, so both modes free it at once.
fn read_flush_mode(args: &mut Args, otherwise: &'static str) -> Outcome {
    let is_valid =
        args.remaining() == 0 || (args.remaining() == 1 && (args.flag("SYNC") || args.flag("ASYNC")));
    if is_valid { Ok(()) } else { Err(CommandError::Message(otherwise)) }
}

fn flush(engine: &mut Engine, args: &mut Args) -> Outcome {
    read_flush_mode(args, "SCRIPT FLUSH only support SYNC|ASYNC option")?;
    engine.scripts.cache = ScriptCache::default();
    engine.cx.reply.ok();
    Ok(())
}

fn debug(engine: &mut Engine, args: &mut Args) -> Outcome {
    if args.flag("YES") || args.flag("SYNC") {
        return Err(CommandError::Message(
            "This server has no Lua debugger; only SCRIPT DEBUG NO is accepted",
        ));
    }
    if !args.flag("NO") {
        return Err(CommandError::Message("Use SCRIPT DEBUG YES/SYNC/NO"));
    }
    engine.cx.reply.ok();
    Ok(())
}

const RUNS_LUA: Flags = flags!(NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS | MAY_RUN_LONG);

const fn writing(name: &'static str, run: Handler) -> Command {
    Command::new(name, run, -3, RUNS_LUA.union(Flags::MAY_REPLICATE)).key_count(2, 1, Access::READ_MODIFY)
}

const fn reading(name: &'static str, run: Handler) -> Command {
    Command::new(name, run, -3, RUNS_LUA.union(Flags::READONLY)).key_count(2, 1, Access::READ)
}

const WITH_SOURCE: &str = "script numkeys [key [key ...]] [arg [arg ...]]";
const WITH_DIGEST: &str = "sha1 numkeys [key [key ...]] [arg [arg ...]]";

pub const FAMILY: Family = Family {
    group: Group::SCRIPTING,
    commands: &[
        writing("eval", eval::<false>).flagged(Flags::TAKES_SCRIPT).doc(
            "2.6.0",
            WITH_SOURCE,
            "Runs a Lua script as one step.",
        ),
        reading("eval_ro", eval::<true>).flagged(Flags::TAKES_SCRIPT).doc(
            "7.0.0",
            WITH_SOURCE,
            "Runs a Lua script that may not write.",
        ),
        writing("evalsha", evalsha::<false>).flagged(Flags::TAKES_DIGEST).doc(
            "2.6.0",
            WITH_DIGEST,
            "Runs a cached script.",
        ),
        reading("evalsha_ro", evalsha::<true>).flagged(Flags::TAKES_DIGEST).doc(
            "7.0.0",
            WITH_DIGEST,
            "Runs a cached script that may not write.",
        ),
        Command::container("script").doc("2.6.0", "", "Manages the script cache."),
        Command::new("script|debug", debug, 3, flags!(NOSCRIPT)).doc(
            "3.2.0",
            "<YES | SYNC | NO>",
            "Accepts only NO: there is no debugger.",
        ),
        Command::new("script|exists", exists, -3, flags!(NOSCRIPT)).doc(
            "2.6.0",
            "sha1 [sha1 ...]",
            "Tells which scripts are cached.",
        ),
        Command::new("script|flush", flush, -2, flags!(NOSCRIPT | LOGGED)).doc(
            "2.6.0",
            "[ASYNC | SYNC]",
            "Empties the script cache.",
        ),
        Command::new("script|kill", |engine, _| kill(engine, Kind::Script), 2, flags!(NOSCRIPT | ALLOW_BUSY))
            .doc("2.6.0", "", "Stops a busy script that has not written."),
        Command::new("script|load", load, 3, flags!(NOSCRIPT | STALE | LOGGED)).doc(
            "2.6.0",
            "script",
            "Caches a script and gives its SHA-1 digest.",
        ),
        Command::new("script|show", show, 3, flags!(NOSCRIPT | STALE)).doc(
            "8.0.0",
            "sha1",
            "Gives a cached script's source.",
        ),
        help_row("script|help", "5.0.0"),
    ],
};
