//! Turns a row's `syntax` into the argument tree of COMMAND DOCS.
//!
//! Words in capitals are literal, `[ ]` is optional, `< >` groups, `|` separates choices, and `...` at the end of
//! a group repeats it.

use std::iter::Peekable;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shape {
    Value(&'static str),
    /// Nothing but its token.
    Token,
    OneOf(Vec<Argument>),
    Block(Vec<Argument>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Argument {
    pub shape: Shape,
    /// The literal word that comes first.
    pub token: Option<&'static str>,
    pub is_optional: bool,
    pub repeats: bool,
    /// Each repetition has the token again.
    pub repeats_token: bool,
}

impl Argument {
    fn new(shape: Shape) -> Self {
        Self { shape, token: None, is_optional: false, repeats: false, repeats_token: false }
    }

    fn word(word: &'static str) -> Self {
        if word.bytes().any(|byte| byte.is_ascii_lowercase()) {
            Self::new(Shape::Value(word))
        } else {
            Self { token: Some(word), ..Self::new(Shape::Token) }
        }
    }

    /// One argument that stands for the whole sequence.
    fn joining(sequence: Vec<Self>) -> Self {
        <[Self; 1]>::try_from(attach_tokens(sequence))
            .map_or_else(|parts| Self::new(Shape::Block(parts)), |[only]| only)
    }

    fn repeated(self) -> Self {
        let whole = if self.repeats { Self::new(Shape::Block(vec![self])) } else { self };
        Self { repeats: true, repeats_token: whole.token.is_some(), ..whole }
    }

    pub fn name(&self) -> String {
        match &self.shape {
            Shape::Value(name) => (*name).to_owned(),
            Shape::Token => self.token.unwrap_or_default().to_lowercase(),
            Shape::OneOf(choices) => choices.iter().map(Self::name).collect::<Vec<_>>().join("-or-"),
            Shape::Block(parts) => parts.iter().map(Self::name).collect::<Vec<_>>().join("-"),
        }
    }
}

/// Makes `EX seconds` one argument.
fn attach_tokens(sequence: Vec<Argument>) -> Vec<Argument> {
    let mut attached: Vec<Argument> = Vec::new();
    for mut argument in sequence {
        if argument.token.is_none()
            && !argument.is_optional
            && let Some(word) =
                attached.pop_if(|last| last.shape == Shape::Token && !last.is_optional && !last.repeats)
        {
            argument.token = word.token;
        }
        attached.push(argument);
    }
    attached
}

fn split(syntax: &'static str) -> impl Iterator<Item = &'static str> {
    const MARKS: [char; 5] = ['[', ']', '<', '>', '|'];
    syntax
        .split_whitespace()
        .flat_map(|word| word.split_inclusive(MARKS))
        .flat_map(|piece| <[&str; 2]>::from(piece.split_at(piece.trim_end_matches(MARKS).len())))
        .filter(|piece| !piece.is_empty())
}

/// What lies between a pair of brackets.
struct Group {
    choices: Vec<Vec<Argument>>,
    repeats: bool,
}

impl Group {
    /// Reads up to `closer`, or with None, to the end.
    fn read(pieces: &mut Peekable<impl Iterator<Item = &'static str>>, closer: Option<&str>) -> Option<Self> {
        let mut group = Self { choices: vec![Vec::new()], repeats: false };
        loop {
            let sequence = group.choices.last_mut()?;
            match pieces.next() {
                piece if piece == closer => return (!sequence.is_empty()).then_some(group),
                None | Some("]" | ">") => return None,
                Some("|" | "...") if sequence.is_empty() => return None,
                Some("|") => group.choices.push(Vec::new()),
                Some("...") if closer.is_some() && pieces.peek().copied() == closer => group.repeats = true,
                Some("...") => {
                    let last = sequence.pop()?;
                    sequence.push(last.repeated());
                }
                Some("<") => sequence.push(Self::read(pieces, Some(">"))?.into_argument()),
                Some("[") => Self::read(pieces, Some("]"))?.add_as_optional(sequence),
                Some(word) => sequence.push(Argument::word(word)),
            }
        }
    }

    fn into_argument(self) -> Argument {
        let choices: Vec<_> = self.choices.into_iter().map(Argument::joining).collect();
        let whole = <[Argument; 1]>::try_from(choices)
            .map_or_else(|choices| Argument::new(Shape::OneOf(choices)), |[only]| only);
        if self.repeats { whole.repeated() } else { whole }
    }

    /// In `a b [a b ...]` the group only says that what came before it repeats.
    fn add_as_optional(self, sequence: &mut Vec<Argument>) {
        let echoed = match &self.choices[..] {
            [only] if self.repeats && sequence.ends_with(only) => only.len(),
            _ => 0,
        };
        sequence.truncate(sequence.len() - echoed);
        sequence.push(Argument { is_optional: echoed == 0, ..self.into_argument() });
    }
}

/// None if brackets do not match or something is empty.
pub fn parse(syntax: &'static str) -> Option<Vec<Argument>> {
    if syntax.is_empty() {
        return Some(Vec::new());
    }
    let mut group = Group::read(&mut split(syntax).peekable(), None)?;
    Some(if group.choices.len() == 1 {
        attach_tokens(group.choices.pop()?)
    } else {
        vec![group.into_argument()]
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_documented() {
        for (_, row) in crate::admin::all_specs() {
            assert!(parse(row.syntax).is_some(), "the syntax of {} does not parse", row.name);
            assert!(
                !row.summary.is_empty() && !row.since.is_empty(),
                "{} lacks a summary or version",
                row.name
            );
        }
    }

    #[test]
    fn repetitions_fold_into_one_argument() {
        let value = |name| Argument::new(Shape::Value(name));
        let pair = Argument::new(Shape::Block(vec![value("a"), value("b")]));
        assert_eq!(parse("k a b [a b ...]").unwrap(), [value("k"), Argument { repeats: true, ..pair }]);
        let listed = Argument { token: Some("ID"), is_optional: true, repeats: true, ..value("id") };
        assert_eq!(parse("[ID id [id ...]]").unwrap(), std::slice::from_ref(&listed));
        assert_eq!(parse("[ID id [ID id ...]]").unwrap(), [Argument { repeats_token: true, ..listed }]);
    }

    #[test]
    fn malformed_syntax_is_refused() {
        for syntax in ["[a", "a]", "<a]", "[]", "[a |]", "| a", "..."] {
            assert_eq!(parse(syntax), None, "{syntax}");
        }
    }
}
