//! Finds a command by name.

use std::ops::Range;

use super::command::{Categories, CommandSpec, Flags, Group};
use crate::resp::{Argv, CommandError};

/// A power of two, several times the number of commands.
const INDEX_SIZE: usize = 2048;
/// How much of a client's text an error quotes.
const QUOTED_BYTES: usize = 128;

/// A command with its place in the table.
#[derive(Clone, Copy)]
pub struct Resolved {
    pub spec: &'static CommandSpec,
    pub id: u16,
    /// 2 for a subcommand, else 1.
    pub first_argument: u8,
    /// Clients call it, or its parent, by another name or not at all.
    pub is_renamed: bool,
}

/// The two sets of names, which differ by `rename-command`.
#[derive(Clone, Copy)]
enum Names {
    Original,
    Public,
}

struct Row {
    command: Resolved,
    group: Group,
    /// By `Names`. The public one is empty if clients cannot call it.
    names: [Box<[u8]>; 2],
    subcommands: Range<usize>,
}

pub struct CommandTable {
    rows: Vec<Row>,
    /// By `Names`, an open-addressed table of top-level names: each one's `fingerprint`, and its row plus one.
    indexes: Box<[[(u64, u16); INDEX_SIZE]; 2]>,
}

/// The name's length and first seven bytes, in lower case.
#[inline(always)]
fn fingerprint(name: &[u8]) -> u64 {
    const EACH_BYTE: u64 = 0x0001_0101_0101_0101;
    let word = |bytes: &[u8; 4]| u64::from(u32::from_le_bytes(*bytes));
    let head = match &name[..name.len().min(7)] {
        &[first, second, third] => word(&[first, second, third, 0]),
        head if let (Some(start), Some(end)) = (head.first_chunk(), head.last_chunk()) => {
            word(start) | word(end) << (8 * (head.len() - 4))
        }
        head => head.iter().fold(0, |packed, &byte| packed << 8 | u64::from(byte)),
    };
    // A byte's top bit ends up set in `is_upper` if it is at least 'A', and not past 'Z', and ASCII.
    let low_bits = head & (0x7f * EACH_BYTE);
    let at_least = |least: u8| low_bits + u64::from(0x80 - least) * EACH_BYTE;
    let is_upper = at_least(b'A') & !at_least(b'Z' + 1) & !head & (0x80 * EACH_BYTE);
    head | is_upper >> 2 | (name.len().min(255) as u64) << 56
}

#[inline]
fn probe(fingerprint: u64) -> impl Iterator<Item = usize> {
    let start = (fingerprint.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - INDEX_SIZE.ilog2())) as usize;
    (start..).map(|position| position % INDEX_SIZE)
}

impl CommandTable {
    /// A command's id is its place among `specs`.
    pub fn new(specs: impl Iterator<Item = (Group, &'static CommandSpec)>) -> Self {
        let mut table = Self { rows: Vec::new(), indexes: Box::new([[(0, 0); INDEX_SIZE]; 2]) };
        let mut parent = 0;
        for (group, spec) in specs {
            let id = table.rows.len();
            let (name, first_argument) = match spec.name.split_once('|') {
                Some((parent_name, name)) => {
                    assert_eq!(
                        table.rows[parent].command.spec.name, parent_name,
                        "subcommands follow their parent"
                    );
                    table.rows[parent].subcommands.end = id + 1;
                    (name, 2)
                }
                None => {
                    parent = id;
                    (spec.name, 1)
                }
            };
            let command = Resolved { spec, id: id as u16, first_argument, is_renamed: false };
            table.rows.push(Row {
                command,
                group,
                names: [name, name].map(|name| name.as_bytes().into()),
                subcommands: id + 1..id + 1,
            });
        }
        table.build_index(Names::Original);
        table.build_index(Names::Public);
        table
    }

    fn build_index(&mut self, names: Names) {
        self.indexes[names as usize].fill((0, 0));
        for (id, row) in self.rows.iter().enumerate() {
            let name = &row.names[names as usize];
            if row.command.first_argument == 1 && !name.is_empty() {
                assert!(self.top_level(names, name).is_none(), "two commands have one name");
                let index = &mut self.indexes[names as usize];
                let free = probe(fingerprint(name)).find(|&position| index[position].1 == 0);
                index[free.expect("the probe is endless")] = (fingerprint(name), id as u16 + 1);
            }
        }
    }

    /// Changes the name by which clients call a command; to none, if `new` is empty.
    pub fn rename(&mut self, old: &[u8], new: &[u8]) -> Result<(), &'static str> {
        let row = self.top_level(Names::Public, old).ok_or("No such command in rename-command")?;
        if !new.eq_ignore_ascii_case(old) && self.top_level(Names::Public, new).is_some() {
            return Err("Target command name already exists");
        }
        let id = usize::from(row.command.id);
        let end = row.subcommands.end;
        for row in &mut self.rows[id..end] {
            row.command.is_renamed = true;
            row.names[Names::Public as usize] = new.into();
        }
        self.build_index(Names::Public);
        Ok(())
    }

    /// The commands and subcommands that clients can call.
    pub fn public(&self) -> impl Iterator<Item = Resolved> {
        self.rows.iter().filter(|row| !row.names[Names::Public as usize].is_empty()).map(|row| row.command)
    }

    /// Commands and subcommands; ids are below this.
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Commands and subcommands, in the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = Resolved> {
        self.rows.iter().map(|row| row.command)
    }

    pub fn subcommands(&self, parent: Resolved) -> impl ExactSizeIterator<Item = Resolved> {
        self.rows[self.rows[usize::from(parent.id)].subcommands.clone()].iter().map(|row| row.command)
    }

    pub fn group(&self, command: Resolved) -> Group {
        self.rows[usize::from(command.id)].group
    }

    pub fn categories(&self, command: Resolved) -> Categories {
        let has = |flag| command.spec.flags.contains(flag);
        let is_container = self.subcommands(command).len() > 0 && command.spec.arity == -2;
        let mut all = command.spec.categories
            | if is_container { Categories::empty() } else { self.group(command).category };
        all |= if has(Flags::FAST) { Categories::FAST } else { Categories::SLOW };
        for (applies, category) in [
            (has(Flags::WRITE), Categories::WRITE),
            (has(Flags::READONLY) && !all.contains(Categories::SCRIPTING), Categories::READ),
            (has(Flags::ADMIN), Categories::ADMIN | Categories::DANGEROUS),
            (has(Flags::PUBSUB), Categories::PUBSUB),
            (has(Flags::BLOCKING), Categories::BLOCKING),
        ] {
            all |= if applies { category } else { Categories::empty() };
        }
        all
    }

    pub fn in_category(&self, category: Categories) -> impl Iterator<Item = Resolved> {
        self.iter().filter(move |&command| self.categories(command).contains(category))
    }

    #[inline(always)]
    fn top_level(&self, names: Names, name: &[u8]) -> Option<&Row> {
        let wanted = fingerprint(name);
        for position in probe(wanted) {
            let (fingerprint, id) = self.indexes[names as usize][position];
            let row = &self.rows[usize::from(id.checked_sub(1)?)];
            if fingerprint == wanted
                && (name.len() <= 7 || row.names[names as usize].eq_ignore_ascii_case(name))
            {
                return Some(row);
            }
        }
        None
    }

    fn subcommand(&self, parent: &Row, name: &[u8]) -> Option<Resolved> {
        self.rows[parent.subcommands.clone()]
            .iter()
            .find(|row| row.names[Names::Original as usize].eq_ignore_ascii_case(name))
            .map(|row| row.command)
    }

    /// The command that a client or a script calls with `argv`, whatever its arity.
    #[inline(always)]
    pub fn resolve_public(&self, argv: Argv) -> Option<Resolved> {
        self.descend(self.top_level(Names::Public, argv.get(0)?)?, argv)
    }

    /// The same for a running command or an effect. Those have original names, unless Redis wrote them.
    pub fn resolve(&self, argv: Argv) -> Option<Resolved> {
        match self.top_level(Names::Original, argv.get(0)?) {
            Some(row) => self.descend(row, argv),
            None => self.resolve_public(argv),
        }
    }

    #[inline(always)]
    fn descend(&self, row: &Row, argv: Argv) -> Option<Resolved> {
        if row.subcommands.is_empty() || argv.len() == 1 {
            Some(row.command)
        } else {
            self.subcommand(row, argv.get(1)?)
        }
    }

    /// Finds `get` or `config|get`, whatever it has been renamed to.
    pub fn by_full_name(&self, name: &[u8]) -> Option<Resolved> {
        self.find(Names::Original, name)
    }

    pub fn by_public_name(&self, name: &[u8]) -> Option<Resolved> {
        self.find(Names::Public, name)
    }

    fn find(&self, names: Names, name: &[u8]) -> Option<Resolved> {
        match memchr::memchr(b'|', name) {
            Some(bar) => self.subcommand(self.top_level(names, &name[..bar])?, &name[bar + 1..]),
            None => self.top_level(names, name).map(|row| row.command),
        }
    }

    /// Why `resolve_public` found nothing.
    #[cold]
    pub fn unknown(&self, argv: Argv) -> CommandError {
        let name = argv.get(0).unwrap_or_default();
        if let (Some(_), Some(subcommand)) = (self.top_level(Names::Public, name), argv.get(1)) {
            let help = format!("'. Try {} HELP.", String::from_utf8_lossy(name).to_uppercase());
            return CommandError::quoting(
                "ERR unknown subcommand '",
                excerpt(subcommand, QUOTED_BYTES),
                &help,
            );
        }
        let mut listed = Vec::new();
        // A command that was renamed away may still be sent with a password.
        let shown: Vec<_> = match self.resolve(argv) {
            Some(command) => command.spec.redacted(argv).take(QUOTED_BYTES).collect(),
            None => argv.iter().take(QUOTED_BYTES).collect(),
        };
        for argument in shown.into_iter().skip(1) {
            if listed.len() >= QUOTED_BYTES {
                break;
            }
            listed.extend([b"'", excerpt(argument, QUOTED_BYTES - listed.len()), b"' "].concat());
        }
        let name = excerpt(name, QUOTED_BYTES);
        let lead: &[u8] = if listed.is_empty() { b"" } else { b", with args beginning with: " };
        CommandError::line([b"ERR unknown command '", name, b"'", lead, &listed].concat())
    }
}

/// At most `limit` bytes, up to the first NUL, as C's `%.*s` prints them.
fn excerpt(text: &[u8], limit: usize) -> &[u8] {
    let text = &text[..text.len().min(limit)];
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}

#[cfg(test)]
mod tests {
    use super::fingerprint;

    #[test]
    fn short_names_share_a_fingerprint_only_if_they_differ_in_case() {
        for (len, place) in (1..=7).flat_map(|len| (0..len).map(move |place| (len, place))) {
            let with = |byte: u8| {
                let mut name = b"aZ\xffb\0Cd"[..len].to_vec();
                name[place] = byte;
                fingerprint(&name)
            };
            let all: Vec<_> = (0..=u8::MAX).map(|byte| (byte, with(byte))).collect();
            for ((a, first), (b, second)) in all.iter().flat_map(|a| all.iter().map(move |b| (a, b))) {
                assert_eq!(first == second, a.eq_ignore_ascii_case(b), "{a} and {b} at {place} of {len}");
            }
        }
    }
}
