//! Reads an input as choices among the command table's syntax, so that most commands get past their parsing.

use std::sync::LazyLock;

use super::families::{FAMILIES, KEYS};
use super::node::Node;
use super::rig::Rig;
use super::template::{Arguments, expand};
use super::vocabulary::Source;
use crate::admin::syntax::{self, Argument, Shape};
use crate::resp::encode_command;
use crate::server::config_files::fuzzing::directives;

pub const EDGES: &str = include_str!("../tests/extremes.txt");

/// For a part of a value's name in the syntax, the vocabulary that suits it.
const SUITED: &[(&str, &str)] = &[
    ("numkeys", "count"),
    ("key", "key"),
    ("source", "key"),
    ("destination", "key"),
    ("member", "member"),
    ("field", "member"),
    ("element", "member"),
    ("group", "group"),
    ("consumer", "consumer"),
    ("channel", "channel"),
    ("pattern", "pattern"),
    ("script", "script"),
    ("code", "library"),
    ("score", "score"),
    ("lon", "lon"),
    ("lat", "lat"),
    ("id", "id"),
    ("db", "db"),
    ("min", "bound"),
    ("max", "bound"),
    ("encoding", "width"),
    ("value", "text"),
    ("", "index"),
];

static SYNTAX: LazyLock<Vec<(&str, Vec<Argument>)>> = LazyLock::new(|| {
    let rows = crate::admin::all_specs().map(|(_, row)| row);
    // DEBUG can sleep, and after SHUTDOWN nothing runs.
    let rows = rows.filter(|row| !["debug", "shutdown"].contains(&row.name));
    rows.map(|row| (row.name, syntax::parse(row.syntax).unwrap())).collect()
});

/// The differential test's commands, whose arguments suit each other.
pub static TEMPLATES: LazyLock<Vec<&str>> =
    LazyLock::new(|| FAMILIES.iter().chain([&KEYS]).flat_map(|family| family.all()).collect());

struct Choices<'a>(&'a [u8]);

impl Choices<'_> {
    fn below(&mut self, bound: usize) -> usize {
        let bytes =
            (0..if bound > 256 { 2 } else { 1 }).map(|_| self.0.split_off_first().map_or(0, |&byte| byte));
        bytes.fold(0, |number, byte| number << 8 | usize::from(byte)) % bound
    }

    fn pick<'i, T>(&mut self, items: &'i [T]) -> &'i T {
        &items[self.below(items.len())]
    }

    fn source(&mut self) -> Source {
        Source::new(self.below(256) as u64)
    }

    fn odd_word(&mut self) -> Vec<u8> {
        if self.below(4) > 0 {
            return self.pick(&EDGES.split_whitespace().collect::<Vec<_>>()).as_bytes().into();
        }
        let len = self.below(24).min(self.0.len());
        self.0.split_off(..len).unwrap().into()
    }

    fn value(&mut self, name: &str) -> Vec<u8> {
        match name {
            "parameter" => self.pick(&directives().collect::<Vec<_>>()).0.into(),
            _ if self.below(4) == 3 => self.odd_word(),
            _ => self.source().word(SUITED.iter().find(|row| name.contains(row.0)).unwrap().1),
        }
    }

    fn add(&mut self, argument: &Argument, words: &mut Arguments) {
        if argument.is_optional && self.below(2) == 0 {
            return;
        }
        for round in 0..if argument.repeats { 1 + self.below(3) } else { 1 } {
            words.extend(argument.token.filter(|_| round == 0 || argument.repeats_token).map(Vec::from));
            match &argument.shape {
                Shape::Token => {}
                Shape::Value(name) => words.push(self.value(name)),
                Shape::OneOf(choices) => {
                    let choice = self.pick(choices);
                    self.add(choice, words);
                }
                Shape::Block(parts) => parts.iter().for_each(|part| self.add(part, words)),
            }
        }
    }

    fn command(&mut self) -> Arguments {
        let mut words;
        if self.below(2) == 0 {
            let (name, arguments) = self.pick(&SYNTAX);
            words = name.split('|').map(Vec::from).collect();
            arguments.iter().for_each(|argument| self.add(argument, &mut words));
        } else {
            words = expand(self.pick::<&str>(&TEMPLATES), &mut self.source());
        }
        while words.len() > 1 && self.below(3) == 2 {
            let at = 1 + self.below(words.len() - 1);
            words[at] = self.odd_word();
        }
        words
    }

    /// A pipeline of one command, each time with another argument changed.
    fn command_run(&mut self) -> Vec<u8> {
        let (mut words, mut bytes) = (self.command(), Vec::new());
        for _ in 0..2 + self.below(4) {
            encode_command(&mut bytes, words.iter().map(Vec::as_slice));
            if words.len() > 1 {
                let at = 1 + self.below(words.len() - 1);
                words[at] = self.odd_word();
            }
        }
        bytes
    }
}

/// Any commands, from two clients, leave data that a snapshot holds exactly.
pub fn commands(input: &[u8]) {
    let mut choices = Choices(input);
    let mut node = Node::new(&[("enable-debug-command", "yes")]);
    node.rig.record_effects();
    let mut clients = [Rig::MAIN, node.rig.connect()];
    // The choice takes no byte, so that seeds keep their meaning.
    let compresses = input.len() % 2 == 1;
    while !choices.0.is_empty() {
        if compresses {
            node.rig.engine.cx.db.compress_everything();
        }
        match choices.below(32) {
            0..3 => _ = node.send_bytes(clients[0], &choices.command_run()),
            3..24 => _ = node.send(clients[0], &choices.command()),
            24..27 => {
                let (builders, mut source) = (choices.pick(FAMILIES).builders(), choices.source());
                builders
                    .iter()
                    .cycle()
                    .take(6)
                    .for_each(|line| _ = node.send(clients[0], &expand(line, &mut source)));
            }
            27 => clients.swap(0, 1),
            28 => node.rig.advance(*choices.pick(&[1, 10, 100, 1100])),
            29 => node.defragment(),
            30 => {
                node.rig.disconnect(clients[0]);
                clients[0] = node.rig.connect();
            }
            _ => reload(&mut node),
        }
    }
}

fn reload(node: &mut Node) {
    let client = node.rig.connect();
    let cost = node.rig.time.cost_of_reading.replace(0);
    let before = node.send(client, &["DEBUG", "DIGEST"]);
    let reloaded = node.send(client, &["DEBUG", "RELOAD"]);
    assert!(!reloaded.contains("trying to load"), "{reloaded}");
    if reloaded == "OK" {
        assert_eq!(node.send(client, &["DEBUG", "DIGEST"]), before);
    }
    node.rig.time.cost_of_reading.set(cost);
}
