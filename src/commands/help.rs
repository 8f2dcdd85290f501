//! The HELP subcommand of every container, written from the command table.

use super::prelude::*;

pub const fn help_row(name: &'static str, since: &'static str) -> Command {
    Command::new(name, help, 2, flags!(LOADING | STALE)).doc(since, "", "Lists the subcommands.")
}

fn help(cx: &mut Context, args: &mut Args) -> Outcome {
    let parent =
        args.argv().get(0).and_then(|name| cx.commands.by_full_name(name)).ok_or(CommandError::Syntax)?;
    let rows = cx.commands.subcommands(parent).map(|command| command.spec);
    let entries: Vec<_> =
        rows.map(|row| (&row.name[parent.spec.name.len() + 1..], row.syntax, row.summary)).collect();
    write_help(cx, parent.spec.name, &entries);
    Ok(())
}

/// Each entry is a subcommand's name, syntax and summary.
pub fn write_help(cx: &mut Context, parent: &str, entries: &[(&str, &str, &str)]) {
    cx.reply.array(1 + 2 * entries.len());
    cx.reply.simple(format!(
        "{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
        parent.to_uppercase()
    ));
    for (name, syntax, summary) in entries {
        cx.reply.simple(format!("{} {syntax}", name.to_uppercase()).trim_end());
        cx.reply.simple(format!("    {summary}"));
    }
}

/// For a subcommand whose arguments are wrong in a way that its arity does not catch.
pub fn subcommand_syntax_error(argv: Argv) -> CommandError {
    let (parent, name) = (argv.get(0).unwrap_or_default(), argv.get(1).unwrap_or_default());
    let advice = format!("'. Try {} HELP.", String::from_utf8_lossy(parent).to_uppercase());
    CommandError::quoting(
        "ERR unknown subcommand or wrong number of arguments for '",
        &name[..name.len().min(128)],
        &advice,
    )
}
