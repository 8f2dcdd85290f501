//! ARSCAN and ARGREP, which list the elements in a range and pass over its holes.

use memchr::memmem::Finder;
use regex::bytes::Regex;

use super::{SINCE, Walk, parse_index, read_limit, reader, reply_position};
use crate::commands::prelude::*;
use crate::glob;
use crate::resp::Reply;
use crate::value::{Array, Element};

const MAX_PREDICATES: usize = 250;
const MAX_REGEX_LEN: usize = 2048;
/// The bytes that one command's compiled expressions share, which also bounds the time to compile them.
const REGEX_BUDGET: usize = 8 << 20;

fn reply_found<'a>(reply: &mut Reply, found: impl Iterator<Item = (u64, Element<'a>)>, with_values: bool) {
    let start = reply.mark();
    let mut count = 0;
    for (index, element) in found {
        if with_values {
            reply.array(2);
            reply_position(reply, index);
            element.reply(reply);
        } else {
            reply_position(reply, index);
        }
        count += 1;
    }
    reply.insert(start, |reply| reply.array(count));
}

fn arscan(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let walk = Walk::read(args)?;
    let limit = match args.remaining() {
        0 => usize::MAX,
        2 if args.flag("LIMIT") => read_limit(args)?,
        2 => return Err(CommandError::Syntax),
        _ => return Err(CommandError::Arity("arscan")),
    };
    reply_found(&mut cx.reply, walk.elements(cx.db.read::<Array>(key)?).take(limit), true);
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Exact,
    Substring,
    Glob,
    Regex,
}

enum Predicate<'a> {
    Exact(&'a [u8]),
    /// In lower case, under NOCASE.
    Substring(Box<Finder<'static>>),
    Glob(&'a [u8]),
    Regex(Regex),
}

#[derive(Default)]
struct Query<'a> {
    predicates: Vec<Predicate<'a>>,
    needs_all: bool,
    ignores_case: bool,
    with_values: bool,
    limit: Option<usize>,
}

impl<'a> Query<'a> {
    fn read(args: &mut Args<'a>) -> Outcome<Self> {
        let mut query = Self::default();
        let mut patterns = Vec::new();
        while let Some(option) = args.keyword() {
            let kind = match &*option {
                b"EXACT" => Kind::Exact,
                b"MATCH" => Kind::Substring,
                b"GLOB" => Kind::Glob,
                b"RE" => Kind::Regex,
                other => {
                    query.read_option(other, args)?;
                    continue;
                }
            };
            let pattern = args.bytes()?;
            if patterns.len() == MAX_PREDICATES {
                return Err(CommandError::line(format!(
                    "ERR too many predicates, maximum is {MAX_PREDICATES}"
                )));
            }
            if kind == Kind::Regex && pattern.len() > MAX_REGEX_LEN {
                let line = format!("ERR regular expression is too long, maximum is {MAX_REGEX_LEN} bytes");
                return Err(CommandError::line(line));
            }
            patterns.push((kind, pattern));
        }
        if patterns.is_empty() {
            return Err(CommandError::Syntax);
        }
        // NOCASE may come last, so nothing is compiled before now.
        let regex_count = patterns.iter().filter(|(kind, _)| *kind == Kind::Regex).count();
        for (kind, pattern) in patterns {
            query.predicates.push(match kind {
                Kind::Exact => Predicate::Exact(pattern),
                Kind::Substring => {
                    let needle = if query.ignores_case { &pattern.to_ascii_lowercase() } else { pattern };
                    Predicate::Substring(Box::new(Finder::new(needle).into_owned()))
                }
                Kind::Glob => Predicate::Glob(pattern),
                Kind::Regex => Predicate::Regex(super::regex::compile(
                    pattern,
                    query.ignores_case,
                    REGEX_BUDGET / regex_count,
                )?),
            });
        }
        Ok(query)
    }

    fn read_option(&mut self, option: &[u8], args: &mut Args) -> Outcome {
        match option {
            b"AND" => self.needs_all = true,
            b"OR" => self.needs_all = false,
            b"NOCASE" => self.ignores_case = true,
            b"WITHVALUES" => self.with_values = true,
            b"LIMIT" => self.limit = Some(read_limit(args)?),
            _ => return Err(CommandError::Syntax),
        }
        Ok(())
    }

    fn matches(&self, text: &[u8]) -> bool {
        let holds = |predicate: &Predicate| match (predicate, self.ignores_case) {
            (Predicate::Exact(wanted), false) => text == *wanted,
            (Predicate::Exact(wanted), true) => text.eq_ignore_ascii_case(wanted),
            (Predicate::Substring(finder), false) => finder.find(text).is_some(),
            (Predicate::Substring(finder), true) => finder.find(&text.to_ascii_lowercase()).is_some(),
            // In Redis, not even `*` matches an empty element.
            (Predicate::Glob(pattern), _) if text.is_empty() => pattern.is_empty(),
            (Predicate::Glob(pattern), false) => glob::matches(pattern, text),
            (Predicate::Glob(pattern), true) => glob::matches_ignoring_case(pattern, text),
            (Predicate::Regex(regex), _) => regex.is_match(text),
        };
        if self.needs_all { self.predicates.iter().all(holds) } else { self.predicates.iter().any(holds) }
    }
}

/// None stands for the highest index in use.
fn read_bound(args: &mut Args) -> Outcome<Option<u64>> {
    match args.bytes()? {
        b"-" => Ok(Some(0)),
        b"+" => Ok(None),
        text => parse_index(text).map(Some),
    }
}

fn argrep(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let from = read_bound(args)?;
    let to = read_bound(args)?;
    let query = Query::read(args)?;
    let array = cx.db.read::<Array>(key)?;
    let highest = array.map_or(0, |array| array.len() - 1);
    let walk = Walk { from: from.unwrap_or(highest), to: to.unwrap_or(highest) };
    let found = walk.elements(array).filter(|(_, element)| query.matches(&element.text()));
    reply_found(&mut cx.reply, found.take(query.limit.unwrap_or(usize::MAX)), query.with_values);
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::ARRAY,
    commands: &[
        reader("arscan", arscan, -4).doc(
            SINCE,
            "key start end [LIMIT limit]",
            "Lists the elements in a range, with their indexes.",
        ),
        reader("argrep", argrep, -6).doc(
            SINCE,
            "key start end <EXACT string | MATCH string | GLOB pattern | RE pattern> \
             [<EXACT string | MATCH string | GLOB pattern | RE pattern> ...] \
             [AND | OR] [LIMIT limit] [WITHVALUES] [NOCASE]",
            "Finds the elements in a range that fit some patterns.",
        ),
    ],
};
