//! DEBUG: tools for tests, behind `enable-debug-command`.

use std::time::Duration;

use super::help::{subcommand_syntax_error, write_help};
use super::prelude::*;

/// DEBUG's subcommands are not commands of their own in Redis, so they have rows only here.
const TOOLS: &[Command] = &[
    tool("help", help, 2).doc("", "", "Lists the subcommands."),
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

fn debug(cx: &mut Context, args: &mut Args) -> Outcome {
    let name = args.bytes()?;
    let tool = TOOLS
        .iter()
        .find(|tool| name.eq_ignore_ascii_case(tool.name.as_bytes()) && tool.accepts(args.argv().len()));
    (tool.ok_or_else(|| subcommand_syntax_error(args.argv()))?.run)(cx, args)
}

fn help(cx: &mut Context, _: &mut Args) -> Outcome {
    write_help(
        cx,
        "debug",
        &TOOLS.iter().map(|tool| (tool.name, tool.syntax, tool.summary)).collect::<Vec<_>>(),
    );
    Ok(())
}

fn sleep(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.clock.sleep(Duration::try_from_secs_f64(args.double()?).map_err(|_| CommandError::NotAFloat)?);
    cx.reply.ok();
    Ok(())
}

fn set_active_expire(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.active_expire = args.integer()? != 0;
    cx.reply.ok();
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[Command::new("debug", debug, -2, flags!(ADMIN | NOSCRIPT | LOADING | STALE | PROTECTED))
        .doc("1.0.0", "", "Tools for testing the server.")],
};
