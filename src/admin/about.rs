//! What this server is made of: its version, and no modules.

use super::prelude::*;
use crate::context::{MAYFLY_VERSION, REDIS_VERSION};

fn lolwut(engine: &mut Engine, args: &mut Args) -> Outcome {
    if args.remaining() >= 2 && args.flag("VERSION") {
        args.integer()?;
    }
    engine.cx.reply.verbatim(format!("Mayfly {MAYFLY_VERSION}, speaking Redis ver. {REDIS_VERSION}\n"));
    Ok(())
}

fn list_modules(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.array(0);
    Ok(())
}

const fn refused(name: &'static str, arity: i32, since: &'static str, syntax: &'static str) -> Command {
    let refuse: Handler =
        |_, _| Err(CommandError::Message("MODULE command not allowed. Mayfly cannot load modules."));
    Command::new(name, refuse, arity, flags!(ADMIN | NOSCRIPT | NO_ASYNC_LOADING)).doc(
        since,
        syntax,
        "Fails, as there are no modules.",
    )
}

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::new("lolwut", lolwut, -1, flags!(READONLY | FAST)).doc(
            "5.0.0",
            "[VERSION version]",
            "Gives the server's version.",
        ),
        Command::container("module").doc("4.0.0", "", "Answers as a server without modules."),
        Command::new("module|list", list_modules, 2, flags!(ADMIN | NOSCRIPT)).doc(
            "4.0.0",
            "",
            "Gives an empty list.",
        ),
        refused("module|load", -3, "4.0.0", "path [arg [arg ...]]"),
        refused("module|loadex", -3, "7.0.0", "path [arg [arg ...]]"),
        refused("module|unload", 3, "4.0.0", "name"),
        help_row("module|help", "5.0.0"),
    ],
};
