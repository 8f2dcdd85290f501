//! The HELP subcommand of every container, written from the command table.

use super::FAMILIES;
use super::prelude::*;
use crate::context::{self, Row};
use crate::resp::Reply;

pub const fn help_row(name: &'static str, since: &'static str) -> Command {
    row(name, since, |cx, args| list_subcommands(&mut cx.reply, FAMILIES, args))
}

pub const fn row<C>(name: &'static str, since: &'static str, run: context::Handler<C>) -> Row<C> {
    Row::new(name, run, 2, flags!(LOADING | STALE)).doc(since, "", "Lists the subcommands.")
}

/// Answers HELP for a container that is in one of `families`.
pub fn list_subcommands<C>(reply: &mut Reply, families: &[&context::Family<C>], args: &Args) -> Outcome {
    let parent = String::from_utf8_lossy(args.argv().get(0).unwrap_or_default()).to_lowercase();
    let rows = families.iter().flat_map(|family| family.commands);
    let entries: Vec<_> = rows
        .filter_map(|row| Some((row.name.strip_prefix(&parent)?.strip_prefix('|')?, row.syntax, row.summary)))
        .collect();
    write_help(reply, &parent, &entries);
    Ok(())
}

/// Each entry is a subcommand's name, syntax and summary.
pub fn write_help(reply: &mut Reply, parent: &str, entries: &[(&str, &str, &str)]) {
    reply.array(1 + 2 * entries.len());
    reply.simple(format!(
        "{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
        parent.to_uppercase()
    ));
    for (name, syntax, summary) in entries {
        reply.simple(format!("{} {syntax}", name.to_uppercase()).trim_end());
        reply.simple(format!("    {summary}"));
    }
}

/// For a subcommand whose arguments are wrong in a way that its arity does not catch.
pub fn subcommand_syntax_error(argv: Argv) -> CommandError {
    let parent = argv.get(0).unwrap_or_default();
    let name = argv.get(1).unwrap_or_default();
    let advice = format!("'. Try {} HELP.", String::from_utf8_lossy(parent).to_uppercase());
    CommandError::quoting(
        "ERR unknown subcommand or wrong number of arguments for '",
        &name[..name.len().min(128)],
        &advice,
    )
}
