//! The array commands, and what their families share.

pub mod aggregate;
pub mod elements;
mod regex;
pub mod ring;
pub mod search;

use std::ops::RangeInclusive;

use super::prelude::*;
use crate::resp::Reply;
use crate::value::{Array, Element};

const BAD_INDEX: CommandError = CommandError::Message("invalid array index");

const fn event(name: &'static str) -> Event {
    Event::new(EventClasses::ARRAY, name)
}

/// Reads what `strtoull` does, bar a plainly negative number: a primary passes on any spelling that it took.
fn parse_position(text: &[u8]) -> Outcome<u64> {
    if let Some(value) = number::parse_integer(text) {
        return u64::try_from(value).or(Err(BAD_INDEX));
    }
    let text =
        str::from_utf8(text).or(Err(BAD_INDEX))?.trim_start_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
    let position = match text.strip_prefix('-') {
        Some(digits) if !digits.starts_with('+') => digits.parse().map(u64::wrapping_neg),
        _ => text.parse(),
    };
    position.or(Err(BAD_INDEX))
}

fn parse_index(text: &[u8]) -> Outcome<u64> {
    let index = parse_position(text)?;
    if index <= Array::MAX_INDEX { Ok(index) } else { Err(BAD_INDEX) }
}

/// An index or a length. It may be past what RESP's integers hold.
fn reply_position(reply: &mut Reply, position: u64) {
    match i64::try_from(position) {
        Ok(position) => reply.integer(position),
        Err(_) => reply.big_number(position),
    }
}

fn read_limit(args: &mut Args) -> Outcome<usize> {
    match args.integer()? {
        ..=0 => Err(CommandError::Message("LIMIT must be positive")),
        limit => Ok(limit as usize),
    }
}

/// Two indexes and those between, in the direction from the first to the second.
#[derive(Clone, Copy)]
struct Walk {
    from: u64,
    to: u64,
}

impl Walk {
    fn read(args: &mut Args) -> Outcome<Self> {
        Ok(Self { from: parse_index(args.bytes()?)?, to: parse_index(args.bytes()?)? })
    }

    fn indexes(self) -> RangeInclusive<u64> {
        self.from.min(self.to)..=self.from.max(self.to)
    }

    fn len(self) -> u64 {
        self.from.abs_diff(self.to) + 1
    }

    fn reversed(self) -> Self {
        Self { from: self.to, to: self.from }
    }

    /// The elements on the way, each with its index. A missing key has none.
    fn elements(self, array: Option<&Array>) -> impl Iterator<Item = (u64, Element<'_>)> {
        let mut elements = array.map(|array| array.range(self.indexes()));
        std::iter::from_fn(move || {
            let elements = elements.as_mut()?;
            if self.from <= self.to { elements.next() } else { elements.next_back() }
        })
    }

    /// Writes what is at each index: its element, or a null.
    fn reply(self, array: Option<&Array>, reply: &mut Reply) {
        let mut written = 0;
        for (index, element) in self.elements(array) {
            let steps = index.abs_diff(self.from);
            for _ in written..steps {
                reply.null();
            }
            element.reply(reply);
            written = steps + 1;
        }
        for _ in written..self.len() {
            reply.null();
        }
    }
}

const fn reader(name: &'static str, run: Handler, arity: i32) -> Command {
    Command::new(name, run, arity, flags!(READONLY)).key(1, Access::READ).member(1)
}

const fn writer(name: &'static str, run: Handler, arity: i32, access: Access) -> Command {
    Command::new(name, run, arity, flags!(WRITE)).key(1, access).member(1)
}

const SINCE: &str = "8.8.0";
