//! A command as COMMAND DOCS describes it.

use super::syntax::{self, Argument, Shape};
use crate::context::{CommandTable, Resolved};
use crate::resp::Reply;

/// Writes the name and the description, as one pair of a map.
pub fn write(reply: &mut Reply, table: &CommandTable, command: Resolved) {
    let spec = command.spec;
    let subcommands = table.subcommands(command);
    let arguments = syntax::parse(spec.syntax).unwrap_or_default();
    reply.bulk(spec.name);
    reply.map(3 + usize::from(!arguments.is_empty()) + usize::from(subcommands.len() > 0));
    for text in ["summary", spec.summary, "since", spec.since, "group", table.group(command).name] {
        reply.bulk(text);
    }
    if !arguments.is_empty() {
        write_arguments(reply, &arguments, &mut KeyCounter { specs: spec.keys.specs().count(), seen: 0 });
    }
    if subcommands.len() > 0 {
        reply.field("subcommands").map(subcommands.len());
        subcommands.for_each(|subcommand| write(reply, table, subcommand));
    }
}

/// Pairs the arguments that are keys with the key specs, in order.
struct KeyCounter {
    specs: usize,
    seen: usize,
}

impl KeyCounter {
    fn spec_for(&mut self, name: &str) -> Option<usize> {
        let name = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
        if !name.ends_with("key") && !["source", "destination", "src", "dst"].contains(&name) {
            return None;
        }
        self.seen += 1;
        self.seen.min(self.specs).checked_sub(1)
    }
}

fn write_arguments(reply: &mut Reply, arguments: &[Argument], keys: &mut KeyCounter) {
    reply.field("arguments").array(arguments.len());
    arguments.iter().for_each(|argument| write_argument(reply, argument, keys));
}

fn write_argument(reply: &mut Reply, argument: &Argument, keys: &mut KeyCounter) {
    let (kind, key_spec, parts) = match &argument.shape {
        Shape::Value(name) => {
            keys.spec_for(name).map_or(("string", None, None), |spec| ("key", Some(spec), None))
        }
        Shape::Token => ("pure-token", None, None),
        Shape::OneOf(choices) => ("oneof", None, Some(choices)),
        Shape::Block(parts) => ("block", None, Some(parts)),
    };
    let flags = [
        ("optional", argument.is_optional),
        ("multiple", argument.repeats),
        ("multiple_token", argument.repeats_token),
    ];
    let flags: Vec<_> = flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).collect();
    let name = argument.name();
    let mut texts = vec![["name", &name], ["type", kind]];
    texts.extend(parts.is_none().then_some(["display_text", &name]));
    texts.extend(argument.token.map(|token| ["token", token]));
    let others = [key_spec.is_some(), !flags.is_empty(), parts.is_some()];
    reply.map(texts.len() + others.into_iter().filter(|&is_present| is_present).count());
    texts.as_flattened().iter().for_each(|text| reply.bulk(text));
    if let Some(index) = key_spec {
        reply.field("key_spec_index").integer(index);
    }
    if !flags.is_empty() {
        reply.bulk("flags");
        super::info::write_words(reply, &flags);
    }
    if let Some(parts) = parts {
        write_arguments(reply, parts, keys);
    }
}
