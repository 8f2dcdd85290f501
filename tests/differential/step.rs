//! What is sent in one go: a command, a transaction, or a script that calls a command.

use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::families::{Family, KEYS};
use crate::support::{Value, encode};
use crate::template::{Arguments, expand};
use crate::vocabulary::Source;

const CALLERS: [&str; 3] = [
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    "redis.setresp(3) return redis.call(unpack(ARGV))",
];

#[derive(Clone)]
pub struct Command(pub Arguments);

impl Command {
    pub fn name(&self) -> String {
        String::from_utf8_lossy(&self.0[0]).to_uppercase()
    }

    pub fn has(&self, word: &str) -> bool {
        self.0.iter().any(|argument| argument.eq_ignore_ascii_case(word.as_bytes()))
    }

    fn may_block(&self) -> bool {
        ["BL", "BR", "BZ"].iter().any(|start| self.name().starts_with(start)) || self.has("BLOCK")
    }

    /// Whether it must be a step by itself: it ends a transaction, or leaves the servers' data unequal.
    fn stands_alone(&self) -> bool {
        matches!(&*self.name(), "EXEC" | "DISCARD" | "WATCH" | "SPOP")
    }

    /// False if damage has made of it something on which the servers are known to part.
    fn is_comparable(&self, intact: &Self, family: &Family) -> bool {
        match &*self.name() {
            // Its third word keeps the clock out of that stream's ids.
            "XADD" if intact.has("future") => self.0.get(2) == intact.0.get(2),
            // Redis lets NX follow a condition on the value, though not precede it. Mayfly refuses both.
            "SET" => {
                !(self.has("NX") && ["IFEQ", "IFNE", "IFDEQ", "IFDNE"].iter().any(|word| self.has(word)))
            }
            // Redis's SORT leaves a sorted set in the large encoding, which alone keeps the sign of a zero.
            "ZADD" => !(family.name == "sort" && self.has("-0")),
            _ => true,
        }
    }

    /// Makes it wrong in one way, most likely.
    fn damage(&mut self, source: &mut Source) {
        let (junk, length) = (source.word("junk"), self.0.len());
        match source.rng.random_range(0..4) {
            0 => self.0.truncate(source.rng.random_range(1..=length)),
            _ if length > 1 && source.rng.random_bool(0.7) => {
                self.0[source.rng.random_range(1..length)] = junk
            }
            _ => self.0.push(junk),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wrapper {
    None,
    Transaction,
    Script(&'static str),
}

pub struct Step {
    pub commands: Vec<Command>,
    pub wrapper: Wrapper,
}

impl Step {
    pub fn plain(templates: &[&str], source: &mut Source) -> Self {
        let command = Command(expand(templates.choose(&mut source.rng).unwrap(), source));
        Self { commands: vec![command], wrapper: Wrapper::None }
    }

    pub fn random(family: &Family, source: &mut Source) -> Self {
        let family = if source.rng.random_bool(0.15) { &KEYS } else { family };
        let templates = if source.rng.random_bool(0.2) { family.builders() } else { family.all() };
        let mut step = Self::plain(&templates, source);
        let (command, is_damaged) = (&mut step.commands[0], source.rng.random_bool(0.2));
        // Junk may be a score, and the lexical family needs them all equal.
        if is_damaged && !(command.name() == "ZADD" && command.has("names")) {
            let intact = command.clone();
            command.damage(source);
            if !command.is_comparable(&intact, family) {
                *command = intact;
            }
        }
        if source.rng.random_bool(0.1) {
            command.0.iter_mut().for_each(|argument| argument.make_ascii_lowercase());
        }
        match source.rng.random_range(0..12) {
            _ if command.stands_alone() => {}
            // Junk may be a timeout that never ends, but nothing waits in a transaction.
            _ if is_damaged && command.may_block() => step.wrapper = Wrapper::Transaction,
            0 => step.wrapper = Wrapper::Script(CALLERS.choose(&mut source.rng).unwrap()),
            1 => {
                let more = (0..3).flat_map(|_| Self::plain(&templates, source).commands);
                step.commands.extend(more.filter(|command| !command.stands_alone()));
                step.wrapper = Wrapper::Transaction;
            }
            _ => {}
        }
        step
    }

    pub fn requests(&self) -> Vec<Vec<u8>> {
        let requests = self.commands.iter().map(|command| encode(&command.0));
        match self.wrapper {
            Wrapper::None => requests.collect(),
            Wrapper::Transaction => {
                [encode(&["MULTI"])].into_iter().chain(requests).chain([encode(&["EXEC"])]).collect()
            }
            Wrapper::Script(script) => {
                vec![encode(&[&["EVAL", script, "0"].map(Vec::from)[..], &self.commands[0].0].concat())]
            }
        }
    }

    /// Takes EXEC's reply apart, and pairs each reply with the command that it answers.
    pub fn attribute(&self, mut replies: Vec<Value>) -> Vec<(&Command, Value)> {
        let count = self.commands.len();
        if self.wrapper == Wrapper::Transaction {
            assert_eq!(replies.remove(0), "+OK\r\n");
            let executed = replies.pop_if(|last| last.raw().starts_with(format!("*{count}\r\n").as_bytes()));
            replies.extend_from_slice(executed.as_ref().map_or(&[], Value::items));
        }
        self.commands.iter().cycle().zip(replies).collect()
    }

    pub fn describe(&self) -> String {
        let word = |word: &Vec<u8>| match word.len() {
            length @ 100.. if word[0] == b'w' => format!("<{length} w>"),
            _ if word.is_empty() || word.contains(&b' ') => format!("\"{}\"", word.escape_ascii()),
            _ => word.escape_ascii().to_string(),
        };
        let line = |command: &Command| command.0.iter().map(word).collect::<Vec<_>>().join(" ");
        let lines = self.commands.iter().map(line).collect::<Vec<_>>().join("; ");
        match self.wrapper {
            Wrapper::None => lines,
            Wrapper::Transaction => format!("MULTI; {lines}; EXEC"),
            Wrapper::Script(script) => format!("EVAL \"{script}\" 0 {lines}"),
        }
    }
}
