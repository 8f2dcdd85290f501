//! COMMAND: the command table, as clients see it.

mod docs;
mod info;
pub mod syntax;
mod tips;

use super::prelude::*;
use crate::context::Resolved;
use crate::glob;

fn top_level(engine: &Engine) -> impl Iterator<Item = Resolved> {
    engine.commands.public().filter(|command| command.first_argument == 1)
}

/// The commands that the arguments name, or all of them.
fn named(engine: &Engine, args: &mut Args) -> Vec<Option<Resolved>> {
    match args.rest() {
        names if names.is_empty() => top_level(engine).map(Some).collect(),
        names => names.iter().map(|name| engine.commands.by_public_name(name)).collect(),
    }
}

fn count(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.integer(top_level(engine).count());
    Ok(())
}

fn info(engine: &mut Engine, args: &mut Args) -> Outcome {
    let commands = named(engine, args);
    engine.cx.reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => info::write(&mut engine.cx.reply, &engine.commands, command),
            None => engine.cx.reply.null(),
        }
    }
    Ok(())
}

fn docs(engine: &mut Engine, args: &mut Args) -> Outcome {
    let commands: Vec<_> = named(engine, args).into_iter().flatten().collect();
    engine.cx.reply.map(commands.len());
    for command in commands {
        docs::write(&mut engine.cx.reply, &engine.commands, command);
    }
    Ok(())
}

fn list(engine: &mut Engine, args: &mut Args) -> Outcome {
    let mut commands: Vec<_> = engine.commands.public().collect();
    if args.flag("FILTERBY") {
        let filter = args.keyword();
        let value = args.bytes()?;
        match filter.as_deref() {
            Some(b"MODULE") => commands.clear(),
            Some(b"ACLCAT") => {
                let category = Categories::named(value).unwrap_or_default();
                commands.retain(|&command| engine.commands.categories(command).intersects(category));
            }
            Some(b"PATTERN") => {
                commands.retain(|command| glob::matches_ignoring_case(value, command.spec.name.as_bytes()));
            }
            _ => return Err(CommandError::Syntax),
        }
    }
    args.finish()?;
    engine.cx.reply.bulks(commands.iter().map(|command| command.spec.name));
    Ok(())
}

/// The keys of the command that the arguments spell.
fn keys_of<'a>(engine: &Engine, args: &mut Args<'a>) -> Outcome<Vec<(&'a [u8], Access)>> {
    let argv = args.rest();
    let spec =
        engine.commands.resolve_public(argv).ok_or(CommandError::Message("Invalid command specified"))?.spec;
    if spec.keys.specs().all(|(_, access)| access.contains(Access::NOT_KEY)) {
        return Err(CommandError::Message("The command has no key arguments"));
    }
    if !spec.accepts(argv.len()) {
        return Err(CommandError::Message("Invalid number of arguments specified for command"));
    }
    let found = spec.keys.find(argv).unwrap_or_default();
    if found.is_empty() && !spec.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(CommandError::Message("Invalid arguments specified for command"));
    }
    Ok(found.into_iter().filter_map(|(index, access)| Some((argv.get(index)?, access))).collect())
}

fn getkeys(engine: &mut Engine, args: &mut Args) -> Outcome {
    let keys = keys_of(engine, args)?;
    engine.cx.reply.bulks(keys.into_iter().map(|(key, _)| key));
    Ok(())
}

fn getkeysandflags(engine: &mut Engine, args: &mut Args) -> Outcome {
    let keys = keys_of(engine, args)?;
    engine.cx.reply.array(keys.len());
    for (key, access) in keys {
        engine.cx.reply.array(2);
        engine.cx.reply.bulk(key);
        info::write_access(&mut engine.cx.reply, access);
    }
    Ok(())
}

const fn row(name: &'static str, run: Handler, arity: i32) -> Command {
    Command::new(name, run, arity, flags!(LOADING | STALE)).acl(Categories::CONNECTION)
}

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        row("command", info, -1).doc("2.8.13", "", "Describes every command."),
        row("command|count", count, 2).doc("2.8.13", "", "Counts the commands."),
        row("command|info", info, -2).doc(
            "2.8.13",
            "[command-name [command-name ...]]",
            "Gives the arity, flags and key positions of commands.",
        ),
        row("command|docs", docs, -2).doc(
            "7.0.0",
            "[command-name [command-name ...]]",
            "Gives the summary and arguments of commands.",
        ),
        row("command|list", list, -2).doc(
            "7.0.0",
            "[FILTERBY <MODULE module-name | ACLCAT category | PATTERN pattern>]",
            "Lists the names of commands and subcommands.",
        ),
        row("command|getkeys", getkeys, -3).doc(
            "2.8.13",
            "command [arg [arg ...]]",
            "Picks out the keys of a command.",
        ),
        row("command|getkeysandflags", getkeysandflags, -3).doc(
            "7.0.0",
            "command [arg [arg ...]]",
            "Picks out the keys of a command, with what it does to each.",
        ),
        help_row("command|help", "5.0.0").acl(Categories::CONNECTION),
    ],
};
