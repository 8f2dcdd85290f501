//! Taking members from either end of a sorted set, with or without waiting for one.

use std::ops::Range;

use super::{Listing, event};
use crate::commands::multi_pop::MultiPop;
use crate::commands::prelude::*;
use crate::context::{Timeout, Wait};
use crate::resp::Reply;
use crate::value::{SortedSet, Type};

#[derive(Clone, Copy, PartialEq)]
enum End {
    Min,
    Max,
}

impl End {
    fn parse(args: &mut Args) -> Outcome<Self> {
        match args.keyword().as_deref() {
            Some(b"MIN") => Ok(Self::Min),
            Some(b"MAX") => Ok(Self::Max),
            _ => Err(CommandError::Syntax),
        }
    }

    /// The plain command that pops from this end.
    fn command(self) -> &'static [u8] {
        if self == Self::Min { b"ZPOPMIN" } else { b"ZPOPMAX" }
    }
}

/// Removes up to `count` members, after `write` has put them in the reply. None if the key is missing.
fn pop(
    cx: &mut Context,
    key: &[u8],
    end: End,
    count: usize,
    write: impl FnOnce(&mut Reply, &SortedSet, Range<usize>),
) -> Outcome<Option<usize>> {
    let Some(mut set) = cx.db.write::<SortedSet>(key)? else { return Ok(None) };
    let len = set.len();
    let count = count.min(set.len());
    let (ranks, name) = if end == End::Min { (0..count, "zpopmin") } else { (len - count..len, "zpopmax") };
    write(&mut cx.reply, &set, ranks.clone());
    set.remove_range(ranks);
    set.changed_by(count, event(name));
    Ok(Some(count))
}

fn zpop(cx: &mut Context, args: &mut Args, end: End) -> Outcome {
    let key = args.bytes()?;
    let (count, listing) = match args.remaining() {
        0 => (1, Listing::Flat),
        1 => (args.count()?, Listing::new(true, &cx.reply)),
        _ => return Err(CommandError::Syntax),
    };
    let write =
        |reply: &mut Reply, set: &SortedSet, ranks| listing.write_range(reply, set, ranks, end == End::Max);
    if pop(cx, key, end, count, write)?.is_none() {
        cx.reply.array(0);
    }
    Ok(())
}

fn bzpop(cx: &mut Context, args: &mut Args, end: End) -> Outcome {
    let keys = args.take(args.remaining() - 1)?;
    let timeout = Timeout::from_seconds(args.bytes()?, cx.db.now())?;
    for key in keys.iter() {
        let popped = pop(cx, key, end, 1, |reply, set, ranks| {
            reply.array(3);
            reply.bulk(key);
            set.range(ranks).for_each(|(member, score)| Listing::Flat.write_one(reply, member, score));
        })?;
        if popped.is_some() {
            cx.effects.emit(&[end.command(), key]);
            return Ok(());
        }
    }
    cx.block(Wait::for_keys(keys, Type::SortedSet, timeout), args.argv());
    Ok(())
}

/// False if none of the keys exists.
fn pop_from_first(cx: &mut Context, &MultiPop { keys, end, count }: &MultiPop<End>) -> Outcome<bool> {
    for key in keys.iter() {
        let popped = pop(cx, key, end, count, |reply, set, ranks| {
            reply.array(2);
            reply.bulk(key);
            Listing::Pairs.write_range(reply, set, ranks, end == End::Max);
        })?;
        if let Some(count) = popped {
            cx.effects.emit(&[end.command(), key, &number::format_integer(count)]);
            return Ok(true);
        }
    }
    Ok(false)
}

fn zmpop(cx: &mut Context, args: &mut Args) -> Outcome {
    if !pop_from_first(cx, &MultiPop::parse(args, End::parse)?)? {
        cx.reply.null_array();
    }
    Ok(())
}

fn bzmpop(cx: &mut Context, args: &mut Args) -> Outcome {
    let timeout = args.bytes()?;
    let request = MultiPop::parse(args, End::parse)?;
    let timeout = Timeout::from_seconds(timeout, cx.db.now())?;
    if !pop_from_first(cx, &request)? {
        cx.block(Wait::for_keys(request.keys, Type::SortedSet, timeout), args.argv());
    }
    Ok(())
}

const fn plain(name: &'static str, run: Handler, summary: &'static str) -> Command {
    Command::new(name, run, -2, flags!(WRITE | FAST)).key(1, Access::POP).member(1).doc(
        "5.0.0",
        "key [count]",
        summary,
    )
}

const fn blocking(name: &'static str, run: Handler, summary: &'static str) -> Command {
    Command::new(name, run, -3, flags!(WRITE | BLOCKING | FAST)).key_range(1, -2, 1, Access::POP).doc(
        "5.0.0",
        "key [key ...] timeout",
        summary,
    )
}

pub const FAMILY: Family = Family {
    group: Group::SORTED_SET,
    commands: &[
        plain("zpopmin", |cx, args| zpop(cx, args, End::Min), "Takes the members with the lowest scores."),
        plain("zpopmax", |cx, args| zpop(cx, args, End::Max), "Takes the members with the highest scores."),
        blocking(
            "bzpopmin",
            |cx, args| bzpop(cx, args, End::Min),
            "Takes the member with the lowest score, or waits for one.",
        ),
        blocking(
            "bzpopmax",
            |cx, args| bzpop(cx, args, End::Max),
            "Takes the member with the highest score, or waits for one.",
        ),
        Command::new("zmpop", zmpop, -4, flags!(WRITE)).key_count(1, 1, Access::POP).doc(
            "7.0.0",
            "numkeys key [key ...] <MIN | MAX> [COUNT count]",
            "Takes members from one end of the first sorted set that exists.",
        ),
        Command::new("bzmpop", bzmpop, -5, flags!(WRITE | BLOCKING)).key_count(2, 1, Access::POP).doc(
            "7.0.0",
            "timeout numkeys key [key ...] <MIN | MAX> [COUNT count]",
            "Takes members from one end of the first sorted set that exists, or waits for some.",
        ),
    ],
};
