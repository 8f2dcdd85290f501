//! ACL: managing users, and seeing what they were denied.

use std::path::PathBuf;

use rand::TryRng;
use rand::rngs::SysRng;

use super::prelude::*;
use crate::acl::{BadRule, RuleError, Selector, User, Vocabulary, check_user_name};
use crate::resp::Reply;
use crate::words::hex;

const DEFAULT_PASSWORD_BITS: i64 = 256;
const DEFAULT_LOG_ENTRIES: i64 = 10;

fn setuser(engine: &mut Engine, args: &mut Args) -> Outcome {
    let name = args.bytes()?;
    check_user_name(name).map_err(CommandError::Message)?;
    let vocabulary = Vocabulary::new(&engine.commands, &engine.cx.settings);
    engine.acl.set_user(name, args.rest().iter(), vocabulary).map_err(
        |BadRule { shown, error, .. }| {
            CommandError::line(match error {
                RuleError::OpenSelector => {
                    format!("ERR Unmatched parenthesis in acl selector starting at '{shown}'.")
                }
                _ => format!("ERR Error in ACL SETUSER modifier '{shown}': {error}"),
            })
        },
    )?;
    engine.update_logins();
    engine.cx.reply.ok();
    Ok(())
}

fn deluser(engine: &mut Engine, args: &mut Args) -> Outcome {
    let count = engine.acl.delete_users(args.rest().iter())?;
    engine.update_logins();
    engine.cx.reply.integer(count);
    Ok(())
}

fn getuser(engine: &mut Engine, args: &mut Args) -> Outcome {
    let reply = &mut engine.cx.reply;
    let Some(user) = engine.acl.user(args.bytes()?) else {
        reply.null();
        return Ok(());
    };
    reply.map(6);
    reply.field("flags").set(user.flags().len());
    user.flags().iter().for_each(|flag| reply.bulk(flag));
    reply.field("passwords").bulks(user.password_hashes());
    write_selector(reply, &user.selectors[0]);
    reply.field("selectors").array(user.selectors.len() - 1);
    for selector in &user.selectors[1..] {
        reply.map(3);
        write_selector(reply, selector);
    }
    Ok(())
}

fn write_selector(reply: &mut Reply, selector: &Selector) {
    for (field, rules) in [
        ("commands", selector.command_rules()),
        ("keys", selector.key_rules()),
        ("channels", selector.channel_rules()),
    ] {
        reply.field(field).bulk(rules.join(&b' '));
    }
}

fn list(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.bulks(engine.acl.users().map(User::line));
    Ok(())
}

fn users(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.bulks(engine.acl.users().map(|user| &user.name));
    Ok(())
}

fn whoami(engine: &mut Engine, _: &mut Args) -> Outcome {
    let name = engine.acl.user_of(engine.client().id).map(|user| user.name.clone());
    engine.cx.reply.optional_bulk(name);
    Ok(())
}

/// The argument of a subcommand that takes one at most.
fn sole_option<'a>(args: &mut Args<'a>) -> Outcome<Option<&'a [u8]>> {
    let option = args.optional();
    args.finish().map(|()| option).map_err(|_| subcommand_syntax_error(args.argv()))
}

fn integer_or_default(text: Option<&[u8]>, default: i64) -> Outcome<i64> {
    text.map_or(Some(default), number::parse_integer).ok_or(CommandError::NotAnInteger)
}

fn cat(engine: &mut Engine, args: &mut Args) -> Outcome {
    let names: Vec<String> = match sole_option(args)? {
        None => Categories::all().iter_names().map(|(name, _)| name.to_lowercase()).collect(),
        Some(name) => {
            let unknown =
                || CommandError::quoting("ERR Unknown category '", &name[..name.len().min(128)], "'");
            let category = Categories::named(name).ok_or_else(unknown)?;
            engine.commands.in_category(category).map(|command| command.spec.name.into()).collect()
        }
    };
    engine.cx.reply.bulks(names);
    Ok(())
}

fn genpass(engine: &mut Engine, args: &mut Args) -> Outcome {
    let bits @ 1..=4096 = integer_or_default(sole_option(args)?, DEFAULT_PASSWORD_BITS)? else {
        return Err(CommandError::Message(
            "ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    };
    let digits = (bits as usize).div_ceil(4);
    let mut random = vec![0; digits.div_ceil(2)];
    // Not the engine's generator, whose state a client could work out from RANDOMKEY and its kind.
    SysRng
        .try_fill_bytes(&mut random)
        .map_err(|_| CommandError::Message("The system gave no random bytes"))?;
    engine.cx.reply.bulk(&hex(&random)[..digits]);
    Ok(())
}

fn log(engine: &mut Engine, args: &mut Args) -> Outcome {
    let option = sole_option(args)?;
    let entries = &mut engine.acl.log.entries;
    let reply = &mut engine.cx.reply;
    if option.is_some_and(|word| word.eq_ignore_ascii_case(b"reset")) {
        entries.clear();
        reply.ok();
        return Ok(());
    }
    let count = integer_or_default(option, DEFAULT_LOG_ENTRIES)?.clamp(0, entries.len() as i64) as usize;
    reply.array(count);
    for entry in entries.iter().take(count) {
        let incident = &entry.incident;
        reply.map(10);
        reply.field("count").integer(entry.count);
        ["reason", incident.reason.name(), "context", incident.place]
            .iter()
            .for_each(|text| reply.bulk(text));
        for (field, text) in [("object", &incident.object), ("username", &incident.user)] {
            reply.field(field).bulk(text);
        }
        reply.field("age-seconds").double((engine.cx.db.now() - entry.updated) as f64 / 1000.0);
        ["client-info", &entry.client].iter().for_each(|text| reply.bulk(text));
        for (field, number) in [
            ("entry-id", entry.id as i64),
            ("timestamp-created", entry.created),
            ("timestamp-last-updated", entry.updated),
        ] {
            reply.field(field).integer(number);
        }
    }
    Ok(())
}

fn dryrun(engine: &mut Engine, args: &mut Args) -> Outcome {
    let name = args.bytes()?;
    let argv = args.rest();
    let user =
        engine.acl.user(name).ok_or_else(|| CommandError::quoting("ERR User '", name, "' not found"))?;
    let unknown = || CommandError::quoting("ERR Command '", argv.get(0).unwrap_or_default(), "' not found");
    let command = engine.commands.resolve_public(argv).ok_or_else(unknown)?;
    if !command.spec.accepts(argv.len()) {
        return Err(CommandError::Arity(command.spec.name));
    }
    match user.denial(command, argv) {
        Some(denial) => engine.cx.reply.bulk(denial.explain(name, command, argv)),
        None => engine.cx.reply.ok(),
    }
    Ok(())
}

fn acl_file(engine: &Engine) -> Outcome<PathBuf> {
    crate::acl::acl_file(&engine.cx.settings).ok_or(CommandError::Message(
        "This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL SETUSER \
         command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order to store \
         users in the Redis configuration.",
    ))
}

fn load(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.load_users(&acl_file(engine)?).map_err(|causes| CommandError::line(format!("ERR {causes}")))?;
    engine.cx.reply.ok();
    Ok(())
}

fn save(engine: &mut Engine, _: &mut Args) -> Outcome {
    let path = acl_file(engine)?;
    engine.save_users(&path).map_err(|error| {
        tracing::warn!("Cannot save the users to {path:?}: {error}");
        CommandError::Message(
            "There was an error trying to save the ACLs. Please check the server logs for more information",
        )
    })?;
    engine.cx.reply.ok();
    Ok(())
}

fn all_arguments(argv: Argv) -> Vec<usize> {
    (2..argv.len()).collect()
}

const OPEN: Flags = flags!(NOSCRIPT | LOADING | STALE);
const ADMIN: Flags = OPEN.union(Flags::ADMIN);

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::container("acl").doc("6.0.0", "", "Manages users and what they may do."),
        Command::new("acl|cat", cat, -2, OPEN).doc(
            "6.0.0",
            "[category]",
            "Lists the categories, or the commands in one.",
        ),
        Command::new("acl|deluser", deluser, -3, ADMIN).secrets(all_arguments).doc(
            "6.0.0",
            "username [username ...]",
            "Deletes users and closes their connections.",
        ),
        Command::new("acl|dryrun", dryrun, -4, ADMIN).secrets(|argv| (4..argv.len()).collect()).doc(
            "7.0.0",
            "username command [arg [arg ...]]",
            "Says whether a user may run a command, without running it.",
        ),
        Command::new("acl|genpass", genpass, -2, OPEN).doc("6.0.0", "[bits]", "Makes a random password."),
        Command::new("acl|getuser", getuser, 3, ADMIN).secrets(all_arguments).doc(
            "6.0.0",
            "username",
            "Gives a user's flags, password hashes and permissions.",
        ),
        Command::new("acl|list", list, 2, ADMIN).doc("6.0.0", "", "Gives every user as a line of rules."),
        Command::new("acl|load", load, 2, ADMIN).doc(
            "6.0.0",
            "",
            "Replaces all users with those of the ACL file.",
        ),
        Command::new("acl|log", log, -2, ADMIN).doc(
            "6.0.0",
            "[count | RESET]",
            "Lists the latest denials, or forgets them.",
        ),
        Command::new("acl|save", save, 2, ADMIN).doc("6.0.0", "", "Writes all users to the ACL file."),
        Command::new("acl|setuser", setuser, -3, ADMIN).secrets(all_arguments).doc(
            "6.0.0",
            "username [rule [rule ...]]",
            "Creates or changes a user.",
        ),
        Command::new("acl|users", users, 2, ADMIN).doc("6.0.0", "", "Lists the names of the users."),
        Command::new("acl|whoami", whoami, 2, OPEN).doc("6.0.0", "", "Gives this connection's user."),
        help_row("acl|help", "6.0.0"),
    ],
};
