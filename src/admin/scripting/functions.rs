//! FCALL and FUNCTION.

use super::run::{Inputs, kill, run};
use super::{read_flush_mode, reading, writing};
use crate::admin::prelude::*;
use crate::clock::MILLISECOND;
use crate::commands::verify_payload;
use crate::context::Allowance;
use crate::glob;
use crate::rdb::{Problem, payload};
use crate::resp::Reply;
use crate::script::{Collision, Kind, Library};

fn fcall<const READ_ONLY: bool>(engine: &mut Engine, args: &mut Args) -> Outcome {
    let program = engine
        .scripts
        .libraries
        .function(args.bytes()?)
        .cloned()
        .ok_or(CommandError::Message("Function not found"))?;
    let count = args.integer().map_err(|_| CommandError::Message("Bad number of keys provided"))?;
    run(engine, &program, Inputs::read(args, count)?, READ_ONLY)
}

/// Installs all of the libraries and returns their names, or changes nothing.
pub fn install(engine: &mut Engine, sources: &[&[u8]], collision: Collision) -> Outcome<Vec<String>> {
    let timer = (!engine.cx.is_replaying()).then_some(&engine.cx.time.clock);
    let names =
        engine.scripts.libraries.load(sources, collision, engine.cx.settings.lua_memory_limit, timer)?;
    engine.cx.db.count_changes(1);
    Ok(names)
}

fn load(engine: &mut Engine, args: &mut Args) -> Outcome {
    let mut collision = Collision::Refuse;
    while args.remaining() > 1 {
        if !args.flag("REPLACE") {
            return Err(CommandError::quoting("ERR Unknown option given: ", args.bytes()?, ""));
        }
        collision = Collision::Replace;
    }
    let names = install(engine, &[args.bytes()?], collision)?;
    engine.cx.reply.optional_bulk(names.first());
    Ok(())
}

fn delete(engine: &mut Engine, args: &mut Args) -> Outcome {
    if !engine.scripts.libraries.delete(args.bytes()?) {
        return Err(CommandError::Message("Library not found"));
    }
    engine.cx.db.count_changes(1);
    engine.cx.reply.ok();
    Ok(())
}

fn flush(engine: &mut Engine, args: &mut Args) -> Outcome {
    if args.remaining() > 1 {
        return Err(subcommand_syntax_error(args.argv()));
    }
    read_flush_mode(args, "FUNCTION FLUSH only supports SYNC|ASYNC option")?;
    install(engine, &[], Collision::Flush)?;
    engine.cx.reply.ok();
    Ok(())
}

fn dump(engine: &mut Engine, _: &mut Args) -> Outcome {
    let sources = engine.scripts.libraries.iter().map(|library| &*library.source);
    engine.cx.reply.bulk(payload::dump_functions(sources, engine.cx.settings.rdbcompression));
    Ok(())
}

fn restore(engine: &mut Engine, args: &mut Args) -> Outcome {
    if args.remaining() > 2 {
        return Err(subcommand_syntax_error(args.argv()));
    }
    let payload = args.bytes()?;
    let collision = match args.keyword().as_deref() {
        None | Some(b"APPEND") => Collision::Append,
        Some(b"REPLACE") => Collision::Replace,
        Some(b"FLUSH") => Collision::Flush,
        Some(_) => {
            return Err(CommandError::Message(
                "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
    };
    let sources =
        verify_payload(payload)?.functions(engine.cx.allowance().bytes()).map_err(
            |problem| match problem {
                Problem::TooLarge => Allowance::exceeded(),
                Problem::Unsupported(reason) => CommandError::line(format!("ERR {reason}")),
                _ => CommandError::Message("failed loading the given functions payload"),
            },
        )?;
    install(engine, &sources.iter().map(Vec::as_slice).collect::<Vec<_>>(), collision)?;
    engine.cx.reply.ok();
    Ok(())
}

fn list(engine: &mut Engine, args: &mut Args) -> Outcome {
    let mut with_code = false;
    let mut pattern = None;
    while let Some(option) = args.keyword() {
        match &*option {
            b"WITHCODE" if !with_code => with_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                pattern = Some(
                    args.optional().ok_or(CommandError::Message("library name argument was not given"))?,
                );
            }
            _ => return Err(CommandError::quoting("ERR Unknown argument ", option.raw, "")),
        }
    }
    let is_wanted = |library: &&Library| {
        pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, library.name.as_bytes()))
    };
    let libraries: Vec<_> = engine.scripts.libraries.iter().filter(is_wanted).collect();
    engine.cx.reply.array(libraries.len());
    for library in libraries {
        describe(&mut engine.cx.reply, library, with_code);
    }
    Ok(())
}

fn describe(reply: &mut Reply, library: &Library, with_code: bool) {
    reply.map(3 + usize::from(with_code));
    ["library_name", &library.name, "engine", "LUA", "functions"]
        .into_iter()
        .for_each(|text| reply.bulk(text));
    reply.array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        for text in ["name", &function.program.name, "description"] {
            reply.bulk(text);
        }
        reply.optional_bulk(function.description.as_ref());
        reply.bulk("flags");
        let flags = function.program.flags.unwrap_or_default().names();
        reply.set(flags.len());
        for flag in flags {
            reply.simple(flag);
        }
    }
    if with_code {
        reply.field("library_code").bulk(&library.source);
    }
}

fn stats(engine: &mut Engine, _: &mut Args) -> Outcome {
    let now = engine.cx.instant();
    let reply = &mut engine.cx.reply;
    let libraries = &engine.scripts.libraries;
    reply.map(2);
    reply.bulk("running_script");
    match &engine.scripts.busy {
        None => reply.null(),
        Some(busy) if busy.program.kind == Kind::Script => return Err(busy.error()),
        Some(busy) => {
            reply.map(3);
            for text in ["name", &busy.program.name, "command"] {
                reply.bulk(text);
            }
            reply.bulks(busy.command.argv().iter());
            reply.field("duration_ms").integer((now - busy.started) / MILLISECOND);
        }
    }
    reply.field("engines").map(1);
    reply.field("LUA").map(2);
    reply.field("libraries_count").integer(libraries.iter().len());
    reply.field("functions_count").integer(libraries.function_count());
    Ok(())
}

const SYNTAX: &str = "function numkeys [key [key ...]] [arg [arg ...]]";

pub const FAMILY: Family = Family {
    group: Group::SCRIPTING,
    commands: &[
        writing("fcall", fcall::<false>).flagged(Flags::TAKES_FUNCTION).doc(
            "7.0.0",
            SYNTAX,
            "Runs a function as one step.",
        ),
        reading("fcall_ro", fcall::<true>).flagged(Flags::TAKES_FUNCTION).doc(
            "7.0.0",
            SYNTAX,
            "Runs a function that is flagged no-writes.",
        ),
        Command::container("function").doc("7.0.0", "", "Manages libraries of functions."),
        Command::new("function|delete", delete, 3, flags!(NOSCRIPT | WRITE)).doc(
            "7.0.0",
            "library-name",
            "Removes a library and its functions.",
        ),
        Command::new("function|dump", dump, 2, flags!(NOSCRIPT)).doc(
            "7.0.0",
            "",
            "Gives all libraries in the form that FUNCTION RESTORE takes.",
        ),
        Command::new("function|flush", flush, -2, flags!(NOSCRIPT | WRITE)).doc(
            "7.0.0",
            "[ASYNC | SYNC]",
            "Removes all libraries.",
        ),
        Command::new(
            "function|kill",
            |engine, _| kill(engine, Kind::Function),
            2,
            flags!(NOSCRIPT | ALLOW_BUSY),
        )
        .doc("7.0.0", "", "Stops a busy function that has not written."),
        Command::new("function|list", list, -2, flags!(NOSCRIPT)).doc(
            "7.0.0",
            "[LIBRARYNAME library-name-pattern] [WITHCODE]",
            "Describes libraries and their functions.",
        ),
        Command::new("function|load", load, -3, flags!(NOSCRIPT | WRITE | DENYOOM)).doc(
            "7.0.0",
            "[REPLACE] function-code",
            "Installs a library.",
        ),
        Command::new("function|restore", restore, -3, flags!(NOSCRIPT | WRITE | DENYOOM)).doc(
            "7.0.0",
            "serialized-value [FLUSH | APPEND | REPLACE]",
            "Installs the libraries that FUNCTION DUMP gave.",
        ),
        Command::new("function|stats", stats, 2, flags!(NOSCRIPT | ALLOW_BUSY)).doc(
            "7.0.0",
            "",
            "Shows the busy function, and counts libraries and functions.",
        ),
        help_row("function|help", "7.0.0"),
    ],
};
