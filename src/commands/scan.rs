//! KEYS and SCAN, and what the SCAN commands of the collections share with them.

use super::prelude::*;
use crate::glob;
use crate::resp::Reply;
use crate::table::{Dict, EntryRef};
use crate::value;

const DEFAULT_COUNT: usize = 10;
/// A table's positions have 32 bits, but many programs keep a cursor in a signed int. A scan stops between buckets,
/// so at an even position in any table that fits in memory.
const POSITIONS_PER_CURSOR: u32 = 2;

/// A cursor with its options.
pub struct Scan<'a> {
    cursor: u64,
    count: usize,
    pattern: Option<&'a [u8]>,
}

impl<'a> Scan<'a> {
    pub fn from_cursor(text: &[u8]) -> Outcome<Self> {
        let cursor = str::from_utf8(text).ok().and_then(|text| text.trim_ascii_start().parse().ok());
        // Redis refuses negative cursors, but not this one.
        let cursor = cursor.or((text == b"-0").then_some(0));
        Ok(Self {
            cursor: cursor.ok_or(CommandError::Message("invalid cursor"))?,
            count: DEFAULT_COUNT,
            pattern: None,
        })
    }

    /// Reads MATCH and COUNT, and passes any other option, in upper case, to `other`.
    pub fn read_options(
        &mut self,
        args: &mut Args<'a>,
        mut other: impl FnMut(&[u8], &mut Args<'a>) -> Outcome,
    ) -> Outcome {
        while let Some(option) = args.keyword() {
            match &*option {
                b"MATCH" => self.pattern = Some(args.bytes()?).filter(|&pattern| pattern != b"*"),
                b"COUNT" => {
                    self.count = args
                        .integer()?
                        .try_into()
                        .ok()
                        .filter(|&count| count > 0)
                        .ok_or(CommandError::Syntax)?
                }
                option => other(option, args)?,
            }
        }
        Ok(())
    }

    /// Reads the options of SSCAN.
    pub fn read_member_options(&mut self, args: &mut Args<'a>) -> Outcome {
        self.read_options(args, |option, _| Err(Self::refusal(option)))
    }

    /// The error for an option, in upper case, that the command does not have.
    pub fn refusal(option: &[u8]) -> CommandError {
        match option {
            b"NOVALUES" => CommandError::Message("NOVALUES option can only be used in HSCAN"),
            _ => CommandError::Syntax,
        }
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }

    /// Looks at about COUNT entries. Returns the next cursor and the entries whose keys match.
    pub fn step<'d, V>(&self, dict: &'d Dict<V>) -> (u32, Vec<EntryRef<'d, V>>) {
        // No cursor that was handed out is larger.
        let Ok(mut cursor) = u32::try_from(self.cursor.saturating_mul(POSITIONS_PER_CURSOR.into())) else {
            return (0, Vec::new());
        };
        let mut seen = 0;
        let mut found = Vec::new();
        loop {
            cursor = dict.scan(cursor, |entry| {
                seen += 1;
                found.extend(self.matches(entry.key()).then_some(entry));
            });
            // A dict that fits in COUNT is finished in one call, even if only empty buckets are left.
            if cursor == 0 || (seen >= self.count && dict.len() > self.count) {
                return (cursor / POSITIONS_PER_CURSOR, found);
            }
        }
    }

    /// Writes the reply up to the header of its `len` elements.
    pub fn begin_reply(reply: &mut Reply, cursor: u32, len: usize) {
        reply.array(2);
        reply.bulk_integer(cursor);
        reply.array(len);
    }
}

fn scan(cx: &mut Context, args: &mut Args) -> Outcome {
    let mut scan = Scan::from_cursor(args.bytes()?)?;
    let mut type_name = None;
    scan.read_options(args, |option, args| match option {
        b"TYPE" => args.bytes().map(|name| type_name = Some(name)),
        _ => Err(Scan::refusal(option)),
    })?;
    let (cursor, found) = scan.step(cx.db.dict());
    let (mut live, dead): (Vec<_>, Vec<_>) = found.into_iter().partition(|&item| cx.db.is_visible(item));
    live.retain(|&item| {
        type_name.is_none_or(|name| name.eq_ignore_ascii_case(value::type_of(item).name().as_bytes()))
    });
    Scan::begin_reply(&mut cx.reply, cursor, live.len());
    live.iter().for_each(|item| cx.reply.bulk(item.key()));
    for key in dead.iter().map(|item| item.key().to_vec()).collect::<Vec<_>>() {
        cx.db.inspect(&key);
    }
    Ok(())
}

fn keys(cx: &mut Context, args: &mut Args) -> Outcome {
    let pattern = args.bytes()?;
    if glob::is_literal(pattern) {
        cx.reply.bulks(cx.db.inspect(pattern).map(|item| item.key()));
        return Ok(());
    }
    let start = cx.reply.mark();
    let mut count = 0;
    for item in
        cx.db.dict().iter().filter(|&item| cx.db.is_visible(item) && glob::matches(pattern, item.key()))
    {
        cx.reply.bulk(item.key());
        count += 1;
    }
    cx.reply.insert(start, |reply| reply.array(count));
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::GENERIC,
    commands: &[
        Command::new("scan", scan, -2, flags!(READONLY)).doc(
            "2.8.0",
            "cursor [MATCH pattern] [COUNT count] [TYPE type]",
            "Walks the keys a few at a time.",
        ),
        Command::new("keys", keys, 2, flags!(READONLY)).acl(Categories::DANGEROUS).doc(
            "1.0.0",
            "pattern",
            "Lists every key that fits a pattern, in one pause.",
        ),
    ],
};
