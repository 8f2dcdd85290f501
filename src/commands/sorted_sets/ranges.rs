//! Reading, counting, storing and removing ranges of a sorted set.

use std::ops::Range;

use super::bounds::{Bounds, By};
use super::{Listing, event, store};
use crate::commands::prelude::*;
use crate::resp::number::Digits;
use crate::value::SortedSet;
use crate::value::sorted_set::Limits;

/// The arguments of any form of ZRANGE, after the key.
struct Query<'a> {
    bounds: Bounds<'a>,
    reverse: bool,
    offset: i64,
    /// Negative for no limit.
    limit: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `fixed` is the kind of range and the direction, for the commands whose names give them.
    fn parse(args: &mut Args<'a>, fixed: Option<(By, bool)>, stores: bool) -> Outcome<Self> {
        let first = args.bytes()?;
        let second = args.bytes()?;
        let (mut by, mut reverse) = fixed.unzip();
        let mut offset = 0;
        let mut limit = -1;
        let mut with_scores = false;
        while let Some(option) = args.keyword() {
            match &*option {
                b"WITHSCORES" if !stores => with_scores = true,
                b"LIMIT" if args.remaining() >= 2 => (offset, limit) = (args.integer()?, args.integer()?),
                b"REV" if reverse.is_none() => reverse = Some(true),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Lex),
                _ => return Err(CommandError::Syntax),
            }
        }
        let by = by.unwrap_or(By::Rank);
        let reverse = reverse.unwrap_or(false);
        if by == By::Rank && limit != -1 {
            return Err(CommandError::Message(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Lex && with_scores {
            return Err(CommandError::Message(
                "syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let (min, max) = if reverse && by != By::Rank { (second, first) } else { (first, second) };
        Ok(Self { bounds: Bounds::parse(by, min, max)?, reverse, offset, limit, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let Range { start, end } = self.bounds.ranks(set);
        if let Bounds::Ranks(..) = self.bounds {
            return if self.reverse { set.len() - end..set.len() - start } else { start..end };
        }
        // A negative offset skips everything.
        let at_most = |count: i64, most: usize| usize::try_from(count).map_or(most, |count| count.min(most));
        let skipped = at_most(self.offset, end - start);
        let len = at_most(self.limit, end - start - skipped);
        let start = if self.reverse { end - skipped - len } else { start + skipped };
        start..start + len
    }
}

/// The indexes by which a command names `ranks`.
fn indexes(ranks: &Range<usize>) -> [Digits; 2] {
    if ranks.is_empty() { [1, 0] } else { [ranks.start, ranks.end - 1] }.map(number::format_integer)
}

fn list(cx: &mut Context, args: &mut Args, fixed: Option<(By, bool)>) -> Outcome {
    let key = args.bytes()?;
    let query = Query::parse(args, fixed, false)?;
    let listing = Listing::new(query.with_scores, &cx.reply);
    match cx.db.read::<SortedSet>(key)? {
        Some(set) => listing.write_range(&mut cx.reply, set, query.ranks(set), query.reverse),
        None => cx.reply.array(0),
    }
    Ok(())
}

fn zrangestore(cx: &mut Context, args: &mut Args) -> Outcome {
    let destination = args.bytes()?;
    let source = args.bytes()?;
    let query = Query::parse(args, None, true)?;
    let mut result = SortedSet::default();
    if let Some(set) = cx.db.read::<SortedSet>(source)? {
        let ranks = query.ranks(set);
        if query.bounds.is_ambiguous_in(set) {
            let [start, stop] = indexes(&ranks);
            cx.effects.emit(&[b"ZRANGESTORE", destination, source, &start, &stop]);
        }
        result = SortedSet::from_members(set.range(ranks), Limits::of(&cx.settings));
    }
    store(cx, destination, result, event("zrangestore"));
    Ok(())
}

fn count(cx: &mut Context, args: &mut Args, by: By) -> Outcome {
    let key = args.bytes()?;
    let bounds = Bounds::parse(by, args.bytes()?, args.bytes()?)?;
    cx.reply.integer(cx.db.read::<SortedSet>(key)?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

fn remove(cx: &mut Context, args: &mut Args, by: By) -> Outcome {
    let key = args.bytes()?;
    let bounds = Bounds::parse(by, args.bytes()?, args.bytes()?)?;
    let Some(mut set) = cx.db.write::<SortedSet>(key)? else {
        cx.reply.integer(0);
        return Ok(());
    };
    let ranks = bounds.ranks(&set);
    if !ranks.is_empty() && bounds.is_ambiguous_in(&set) {
        let [start, stop] = indexes(&ranks);
        cx.effects.emit(&[b"ZREMRANGEBYRANK", key, &start, &stop]);
    }
    let name = match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Lex => "zremrangebylex",
    };
    set.remove_range(ranks.clone());
    set.changed_by(ranks.len(), event(name));
    cx.reply.integer(ranks.len());
    Ok(())
}

const fn listing(name: &'static str, run: Handler) -> Command {
    Command::new(name, run, -4, flags!(READONLY)).key(1, Access::READ).member(1)
}

const fn counting(name: &'static str, run: Handler) -> Command {
    Command::new(name, run, 4, flags!(READONLY | FAST)).key(1, Access::READ).member(1)
}

const fn removing(name: &'static str, run: Handler) -> Command {
    Command::new(name, run, 4, flags!(WRITE)).key(1, Access::TRIM).member(1)
}

pub const FAMILY: Family = Family {
    group: Group::SORTED_SET,
    commands: &[
        listing("zrange", |cx, args| list(cx, args, None)).doc(
            "1.2.0",
            "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Lists the members in a range of ranks, scores or names.",
        ),
        listing("zrevrange", |cx, args| list(cx, args, Some((By::Rank, true)))).doc(
            "1.2.0",
            "key start stop [WITHSCORES]",
            "Lists the members in a range of ranks, counted from the highest.",
        ),
        listing("zrangebyscore", |cx, args| list(cx, args, Some((By::Score, false)))).doc(
            "1.0.5",
            "key min max [WITHSCORES] [LIMIT offset count]",
            "Lists the members between two scores.",
        ),
        listing("zrevrangebyscore", |cx, args| list(cx, args, Some((By::Score, true)))).doc(
            "2.2.0",
            "key max min [WITHSCORES] [LIMIT offset count]",
            "Lists the members between two scores, highest first.",
        ),
        listing("zrangebylex", |cx, args| list(cx, args, Some((By::Lex, false)))).doc(
            "2.8.9",
            "key min max [LIMIT offset count]",
            "Lists the members between two names.",
        ),
        listing("zrevrangebylex", |cx, args| list(cx, args, Some((By::Lex, true)))).doc(
            "2.8.9",
            "key max min [LIMIT offset count]",
            "Lists the members between two names, last first.",
        ),
        Command::new("zrangestore", zrangestore, -5, flags!(WRITE | DENYOOM))
            .key(1, Access::OVERWRITE)
            .key(2, Access::READ)
            .doc(
                "6.2.0",
                "dst src min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]",
                "Copies a range of members to another key.",
            ),
        counting("zcount", |cx, args| count(cx, args, By::Score)).doc(
            "2.0.0",
            "key min max",
            "Counts the members between two scores.",
        ),
        counting("zlexcount", |cx, args| count(cx, args, By::Lex)).doc(
            "2.8.9",
            "key min max",
            "Counts the members between two names.",
        ),
        removing("zremrangebyrank", |cx, args| remove(cx, args, By::Rank)).doc(
            "2.0.0",
            "key start stop",
            "Removes the members in a range of ranks.",
        ),
        removing("zremrangebyscore", |cx, args| remove(cx, args, By::Score)).doc(
            "1.2.0",
            "key min max",
            "Removes the members between two scores.",
        ),
        removing("zremrangebylex", |cx, args| remove(cx, args, By::Lex)).doc(
            "2.8.9",
            "key min max",
            "Removes the members between two names.",
        ),
    ],
};
