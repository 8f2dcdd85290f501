//! Conditions on a key and its string, for compare-and-set, and the commands that serve them.

use xxhash_rust::xxh3::xxh3_64;

use crate::commands::prelude::*;
use crate::keyspace::KeyGuard;
use crate::value::Type;

/// When a conditional command goes ahead.
#[derive(Clone, Copy, Default)]
pub enum Condition<'a> {
    #[default]
    Always,
    Missing,
    Present,
    Equal(&'a [u8]),
    NotEqual(&'a [u8]),
    DigestEqual(&'a [u8]),
    DigestNotEqual(&'a [u8]),
}

impl<'a> Condition<'a> {
    /// What makes the condition that an option, in upper case, states about its argument.
    pub fn comparison(option: &[u8]) -> Option<fn(&'a [u8]) -> Self> {
        match option {
            b"IFEQ" => Some(Self::Equal),
            b"IFNE" => Some(Self::NotEqual),
            b"IFDEQ" => Some(Self::DigestEqual),
            b"IFDNE" => Some(Self::DigestNotEqual),
            _ => None,
        }
    }

    /// Takes another condition, which may only repeat this one.
    pub fn and(&mut self, other: Self) -> Outcome {
        let is_allowed =
            matches!(self, Self::Always) || std::mem::discriminant(self) == std::mem::discriminant(&other);
        *self = other;
        if is_allowed { Ok(()) } else { Err(CommandError::Syntax) }
    }

    #[inline(always)]
    pub fn holds(self, key: &mut KeyGuard) -> Outcome<bool> {
        Ok(match self {
            Self::Always => true,
            Self::Missing => !key.exists(),
            Self::Present => key.exists(),
            Self::Equal(expected) => key.string()?.is_some_and(|old| *old == *expected),
            Self::NotEqual(expected) => key.string()?.is_none_or(|old| *old != *expected),
            Self::DigestEqual(expected) => has_digest(key, expected)?,
            Self::DigestNotEqual(expected) => !has_digest(key, expected)?,
        })
    }
}

fn digest_of(string: &[u8]) -> String {
    format!("{:016x}", xxh3_64(string))
}

/// A missing key has none.
fn has_digest(key: &mut KeyGuard, expected: &[u8]) -> Outcome<bool> {
    let Some(string) = key.string()? else { return Ok(false) };
    let digest = digest_of(&string);
    if expected.len() != digest.len() {
        return Err(CommandError::Message("must be exactly 16 hexadecimal characters"));
    }
    Ok(expected.eq_ignore_ascii_case(digest.as_bytes()))
}

fn digest(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.optional_bulk(cx.db.string(args.bytes()?)?.map(|string| digest_of(&string)));
    Ok(())
}

/// `holds` is asked only about a key that exists.
fn delete_if(cx: &mut Context, key: &[u8], holds: impl FnOnce(&mut KeyGuard) -> Outcome<bool>) -> Outcome {
    let mut guard = cx.db.edit(key);
    let deletes = guard.exists() && holds(&mut guard)?;
    if deletes {
        guard.delete();
        guard.changed(Event::DEL);
        cx.effects.emit(&[b"DEL", key]);
    }
    cx.reply.flag(deletes);
    Ok(())
}

fn delex(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let Some(option) = args.keyword() else { return delete_if(cx, key, |_| Ok(true)) };
    if args.remaining() != 1 {
        return Err(CommandError::Arity("delex"));
    }
    delete_if(cx, key, |guard| {
        if guard.kind() != Some(Type::String) {
            return Err(CommandError::Message("Key should be of string type if conditions are specified"));
        }
        let invalid = CommandError::Message("Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE");
        let comparison = Condition::comparison(&option).ok_or(invalid)?;
        comparison(args.bytes()?).holds(guard)
    })
}

fn delifeq(cx: &mut Context, args: &mut Args) -> Outcome {
    delete_if(cx, args.bytes()?, |guard| Condition::Equal(args.bytes()?).holds(guard))
}

fn delex_keys(argv: Argv) -> Vec<(usize, Access)> {
    vec![(1, if argv.len() > 3 { Access::TRIM } else { Access::REMOVE })]
}

pub const FAMILY: Family = Family {
    group: Group::STRING,
    commands: &[
        Command::new("digest", digest, 2, flags!(READONLY | FAST)).key(1, Access::READ).doc(
            "8.4.0",
            "key",
            "Gives a string's XXH3 hash, for IFDEQ and IFDNE.",
        ),
        Command::new("delex", delex, -2, flags!(WRITE | FAST))
            .key(1, Access::TRIM.union(Access::VARIABLE_FLAGS))
            .key_finder(delex_keys)
            .doc(
                "8.4.0",
                "key [IFEQ expected | IFNE unexpected | IFDEQ expected-digest | IFDNE unexpected-digest]",
                "Deletes a key, depending on the string it holds.",
            ),
        Command::new("delifeq", delifeq, 3, flags!(WRITE | FAST)).key(1, Access::POP).doc(
            "9.0.0",
            "key value",
            "Deletes a key if it holds the given string.",
        ),
    ],
};
