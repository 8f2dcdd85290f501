//! Turns a command's template into random arguments.
//!
//! | syntax | gives |
//! | --- | --- |
//! | `GET`, `0`, `'text` | itself |
//! | `key` | a word from the vocabulary |
//! | `(a \| b c)` | one of the alternatives |
//! | `[a \| b c]` | the same, or nothing |
//! | `{a b}` | each part, in any order |
//! | `+a` | one or more |
//! | `#a` | a count, then that many |
//! | `&a` | as many as the last count |

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::vocabulary::Source;

pub type Arguments = Vec<Vec<u8>>;

pub fn expand(template: &str, source: &mut Source) -> Arguments {
    let spaced = "()[]{}|+#&".chars().fold(template.to_owned(), |text, c| text.replace(c, &format!(" {c} ")));
    let tokens: Vec<_> = spaced.split_whitespace().collect();
    let mut expansion = Expansion { source, arguments: Vec::new(), count: 0 };
    parts(&tokens).into_iter().for_each(|part| expansion.add(part));
    expansion.arguments
}

/// Splits tokens into words and bracketed groups, each with its prefix.
fn parts<'a>(tokens: &'a [&'a str]) -> Vec<&'a [&'a str]> {
    let mut depth = 0;
    let ends_part = |token: &&str| {
        match *token {
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" => depth -= 1,
            _ => {}
        }
        depth == 0 && !matches!(*token, "+" | "#" | "&")
    };
    let ends = tokens.iter().map(ends_part).zip(1..).filter_map(|(ends, end)| ends.then_some(end));
    ends.scan(0, |start, end| Some(&tokens[std::mem::replace(start, end)..end])).collect()
}

struct Expansion<'a> {
    source: &'a mut Source,
    arguments: Arguments,
    count: usize,
}

impl Expansion<'_> {
    fn add(&mut self, part: &[&str]) {
        let rng = &mut self.source.rng;
        match part {
            ["[", .., "]"] if rng.random_bool(0.6) => {}
            ["(" | "[", inner @ .., _] => {
                let parts = parts(inner);
                let alternatives: Vec<_> = parts.split(|part| *part == ["|"]).collect();
                alternatives.choose(rng).unwrap().iter().for_each(|part| self.add(part));
            }
            ["{", inner @ .., "}"] => {
                let mut parts = parts(inner);
                parts.shuffle(rng);
                parts.into_iter().for_each(|part| self.add(part));
            }
            ["+", repeated @ ..] => {
                (0..*[1, 1, 2, 3, 4, 7].choose(rng).unwrap()).for_each(|_| self.add(repeated));
            }
            ["#", repeated @ ..] => {
                self.count = rng.random_range(1..=3);
                self.arguments.push(self.count.to_string().into());
                (0..self.count).for_each(|_| self.add(repeated));
            }
            ["&", repeated @ ..] => (0..self.count).for_each(|_| self.add(repeated)),
            [name] if name.starts_with(char::is_lowercase) => self.arguments.push(self.source.word(name)),
            [literal] => self.arguments.push(literal.trim_start_matches('\'').into()),
            _ => panic!("malformed template at {part:?}"),
        }
    }
}
