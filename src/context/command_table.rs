//! Finds a command by name.

use std::ops::Range;

use super::command::{Categories, CommandSpec, Flags, Group};
use super::name::{Name, Spelling};
use crate::resp::{Argv, CommandError};

/// A power of two, several times the number of commands.
const INDEX_SIZE: usize = 2048;
const VACANT: u16 = u16::MAX;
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
    names: [Name; 2],
    subcommands: Range<usize>,
}

pub struct CommandTable {
    rows: Vec<Row>,
    /// By `Names`, an open-addressed table of top-level names: each one's row, or `VACANT`.
    indexes: Box<[[u16; INDEX_SIZE]; 2]>,
}

#[inline]
fn probe(spelling: Spelling) -> impl Iterator<Item = usize> {
    let start = (spelling.hash() >> (64 - INDEX_SIZE.ilog2())) as usize;
    (start..).map(|position| position % INDEX_SIZE)
}

impl CommandTable {
    /// A command's id is its place among `specs`.
    pub fn new(specs: impl Iterator<Item = (Group, &'static CommandSpec)>) -> Self {
        let mut table = Self { rows: Vec::new(), indexes: Box::new([[VACANT; INDEX_SIZE]; 2]) };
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
                names: [name, name].map(|name| Name::new(name.as_bytes())),
                subcommands: id + 1..id + 1,
            });
        }
        table.build_index(Names::Original);
        table.build_index(Names::Public);
        table
    }

    fn build_index(&mut self, names: Names) {
        self.indexes[names as usize].fill(VACANT);
        for (id, row) in self.rows.iter().enumerate() {
            let name = row.names[names as usize].text();
            if row.command.first_argument == 1 && !name.is_empty() {
                assert!(self.top_level(names, name).is_none(), "two commands have one name");
                let index = &mut self.indexes[names as usize];
                let free = probe(Spelling::new(name)).find(|&position| index[position] == VACANT);
                index[free.expect("the probe is endless")] = id as u16;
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
            row.names[Names::Public as usize] = Name::new(new);
        }
        self.build_index(Names::Public);
        Ok(())
    }

    /// The commands and subcommands that clients can call.
    pub fn public(&self) -> impl Iterator<Item = Resolved> {
        self.rows
            .iter()
            .filter(|row| !row.names[Names::Public as usize].text().is_empty())
            .map(|row| row.command)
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
        let spelling = Spelling::new(name);
        for position in probe(spelling) {
            let row = self.rows.get(usize::from(self.indexes[names as usize][position]))?;
            if row.names[names as usize].is_spelled(spelling) {
                return Some(row);
            }
        }
        None
    }

    fn subcommand(&self, parent: &Row, name: &[u8]) -> Option<Resolved> {
        self.rows[parent.subcommands.clone()]
            .iter()
            .find(|row| row.names[Names::Original as usize].text().eq_ignore_ascii_case(name))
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
