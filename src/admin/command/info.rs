//! A command as COMMAND INFO describes it.

use crate::context::{Access, CommandSpec, CommandTable, Flags, KeySpec, Resolved};
use crate::resp::Reply;

/// A set of status words.
pub fn write_words(reply: &mut Reply, words: &[impl AsRef<[u8]>]) {
    reply.set(words.len());
    words.iter().for_each(|word| reply.simple(word));
}

pub fn write_access(reply: &mut Reply, access: Access) {
    let spell = |(name, _): (&str, _)| if name.len() == 2 { name.to_owned() } else { name.to_lowercase() };
    write_words(reply, &access.iter_names().map(spell).collect::<Vec<_>>());
}

/// The first key, the last and the step, for clients that know no key specs.
#[derive(Default)]
struct KeyRange {
    first: usize,
    last: isize,
    step: usize,
    /// Some keys lie outside the range.
    is_partial: bool,
}

impl KeyRange {
    fn of(command: &CommandSpec) -> Self {
        let mut range = Self::default();
        for (spec, access) in command.keys.specs() {
            match spec {
                KeySpec::Range { first, last, step } if range.first == 0 => {
                    range = Self { first, last, step, ..range };
                }
                KeySpec::Range { first, last, step: 1 } if first as isize == range.last + 1 => {
                    range.last = last
                }
                _ => range.is_partial = true,
            }
            range.is_partial |= access.contains(Access::INCOMPLETE);
        }
        range
    }
}

fn write_flags(reply: &mut Reply, flags: Flags, has_movable_keys: bool) {
    let public = flags.iter_names().filter(|(_, flag)| flag.bits() < Flags::ALLOW_BUSY.bits());
    let mut words: Vec<_> = public.map(|(name, _)| name.to_lowercase()).collect();
    words.extend(has_movable_keys.then(|| "movablekeys".into()));
    words.extend(flags.contains(Flags::ALLOW_BUSY).then(|| "allow_busy".into()));
    write_words(reply, &words);
}

pub fn write(reply: &mut Reply, table: &CommandTable, command: Resolved) {
    let spec = command.spec;
    let range = KeyRange::of(command.spec);
    let subcommands = table.subcommands(command);
    reply.array(10);
    reply.bulk(spec.name);
    reply.integer(spec.arity);
    write_flags(reply, spec.flags, range.is_partial);
    reply.integer(range.first);
    reply.integer(range.last);
    reply.integer(range.step);
    let categories =
        table.categories(command).iter_names().map(|(name, _)| format!("@{}", name.to_lowercase()));
    write_words(reply, &categories.collect::<Vec<_>>());
    let tips = super::tips::of(spec.name);
    reply.set(tips.len());
    tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(spec.keys.specs().count());
    spec.keys.specs().for_each(|(spec, access)| write_key_spec(reply, spec, access));
    if subcommands.len() == 0 {
        reply.set(0)
    } else {
        reply.array(subcommands.len())
    }
    subcommands.for_each(|subcommand| write(reply, table, subcommand));
}

fn write_key_spec(reply: &mut Reply, spec: KeySpec, access: Access) {
    reply.map(3);
    reply.bulk("flags");
    write_access(reply, access);
    reply.bulk("begin_search");
    match spec {
        KeySpec::Range { first: index, .. } | KeySpec::Counted { index, .. } => {
            write_rule(reply, "index", &[("index", index as isize)]);
        }
        KeySpec::Unknown => start_rule(reply, "unknown", 0),
        KeySpec::Keyword { keyword, from, .. } => {
            start_rule(reply, "keyword", 2);
            ["keyword", &keyword.to_uppercase(), "startfrom"].iter().for_each(|text| reply.bulk(text));
            reply.integer(from);
        }
    }
    reply.bulk("find_keys");
    let range = |last, step, limit| [("lastkey", last), ("keystep", step), ("limit", limit)];
    let (kind, fields) = match spec {
        KeySpec::Range { first, last, step } => {
            ("range", range(if last < 0 { last } else { last - first as isize }, step as isize, 0))
        }
        KeySpec::Counted { step, .. } => {
            ("keynum", [("keynumidx", 0), ("firstkey", 1), ("keystep", step as isize)])
        }
        KeySpec::Unknown => return start_rule(reply, "unknown", 0),
        KeySpec::Keyword { half: true, .. } => ("range", range(-1, 1, 2)),
        KeySpec::Keyword { half: false, .. } => ("range", range(0, 1, 0)),
    };
    write_rule(reply, kind, &fields);
}

fn start_rule(reply: &mut Reply, kind: &str, field_count: usize) {
    reply.map(2);
    ["type", kind, "spec"].iter().for_each(|text| reply.bulk(text));
    reply.map(field_count);
}

fn write_rule(reply: &mut Reply, kind: &str, fields: &[(&str, isize)]) {
    start_rule(reply, kind, fields.len());
    for &(name, value) in fields {
        reply.field(name).integer(value);
    }
}
