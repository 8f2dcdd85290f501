//! Adding to lists, reading them and changing them in the middle.

use std::ops::ControlFlow;

use super::{event, push_event};
use crate::commands::index_range;
use crate::commands::prelude::*;
use crate::value::{Element, End, List, ListLimits};

#[inline]
fn push(cx: &mut Context, args: &mut Args, end: End, may_create: bool) -> Outcome {
    let key = args.bytes()?;
    let elements = args.rest();
    let limits = ListLimits::of(&cx.settings);
    let opened = if may_create { Some(cx.db.write_or_create::<List>(key)?) } else { cx.db.write(key)? };
    let len = opened.map_or(0, |mut writer| {
        let list = &mut *writer;
        elements.iter().for_each(|element| list.push(end, element, limits));
        let len = list.len();
        writer.changed_by(elements.len(), push_event(end));
        len
    });
    cx.reply.integer(len);
    Ok(())
}

fn llen(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.integer(cx.db.read::<List>(args.bytes()?)?.map_or(0, List::len));
    Ok(())
}

fn lindex(cx: &mut Context, args: &mut Args) -> Outcome {
    let list = cx.db.read::<List>(args.bytes()?)?;
    let index = match list {
        Some(list) => index_range::position(args.integer()?, list.len()),
        None => None,
    };
    match list.zip(index) {
        Some((list, index)) => list.visit(index..index + 1, |element| cx.reply.bulk(element.text())),
        None => cx.reply.null(),
    }
    Ok(())
}

fn lrange(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let start = args.integer()?;
    let stop = args.integer()?;
    let list = cx.db.read::<List>(key)?;
    let range = index_range::clamp(start, stop, list.map_or(0, List::len));
    cx.reply.array(range.len());
    if let Some(list) = list {
        list.visit(range, |element| element.reply(&mut cx.reply));
    }
    Ok(())
}

fn lset(cx: &mut Context, args: &mut Args) -> Outcome {
    let mut list = cx.db.write::<List>(args.bytes()?)?.ok_or(CommandError::NoSuchKey)?;
    let index = index_range::position(args.integer()?, list.len());
    let index = index.ok_or(CommandError::Message("index out of range"))?;
    list.set(index, args.bytes()?, ListLimits::of(&cx.settings));
    list.changed(event("lset"));
    cx.reply.ok();
    Ok(())
}

fn linsert(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let distance = match args.keyword().as_deref() {
        Some(b"BEFORE") => 0,
        Some(b"AFTER") => 1,
        _ => return Err(CommandError::Syntax),
    };
    let pivot = Element::new(args.bytes()?);
    let element = args.bytes()?;
    let len = cx.db.write::<List>(key)?.map_or(0, |mut list| {
        let found = list.search(End::Left, |index, held| {
            if held == pivot { ControlFlow::Break(index) } else { ControlFlow::Continue(()) }
        });
        let Some(index) = found else { return -1 };
        list.insert(index + distance, element, ListLimits::of(&cx.settings));
        list.changed(event("linsert"));
        list.len() as i64
    });
    cx.reply.integer(len);
    Ok(())
}

fn lrem(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let count = args.integer_in(-i64::MAX..=i64::MAX)?;
    let element = args.bytes()?;
    let end = if count < 0 { End::Right } else { End::Left };
    let limit = unlimited_if_zero(count.unsigned_abs() as usize);
    let removed = cx.db.write::<List>(key)?.map_or(0, |mut list| {
        let removed = list.remove(element, end, limit, ListLimits::of(&cx.settings));
        list.changed_by(removed, event("lrem"));
        removed
    });
    cx.reply.integer(removed);
    Ok(())
}

fn ltrim(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let start = args.integer()?;
    let stop = args.integer()?;
    if let Some(mut list) = cx.db.write::<List>(key)? {
        let len = list.len();
        let limits = ListLimits::of(&cx.settings);
        let kept = index_range::clamp(start, stop, len);
        list.discard(End::Right, len - kept.end, limits);
        list.discard(End::Left, kept.start, limits);
        // Redis announces a trim even if it removed nothing.
        list.key().count_changes(len - kept.len());
        list.key().notify(event("ltrim"));
    }
    cx.reply.ok();
    Ok(())
}

/// The options of LPOS.
struct Search {
    rank: i64,
    count: Option<usize>,
    max_len: usize,
}

impl Search {
    fn parse(args: &mut Args) -> Outcome<Self> {
        let zero_is_all = |value: i64| unlimited_if_zero(value as usize);
        let mut search = Self { rank: 1, count: None, max_len: usize::MAX };
        while let Some(option) = args.keyword() {
            match &*option {
                b"RANK" => search.rank = args.integer_in(-i64::MAX..=i64::MAX)?,
                b"COUNT" => {
                    search.count =
                        Some(zero_is_all(args.integer_or(0..=i64::MAX, "COUNT can't be negative")?));
                }
                b"MAXLEN" => {
                    search.max_len = zero_is_all(args.integer_or(0..=i64::MAX, "MAXLEN can't be negative")?);
                }
                _ => return Err(CommandError::Syntax),
            }
            if search.rank == 0 {
                return Err(CommandError::Message(
                    "RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                     or use negative to start from the end of the list",
                ));
            }
        }
        Ok(search)
    }

    fn run(&self, list: &List, wanted: Element) -> Vec<usize> {
        let mut found = Vec::new();
        let mut to_skip = self.rank.unsigned_abs() - 1;
        let mut to_compare = self.max_len;
        list.search(if self.rank > 0 { End::Left } else { End::Right }, |index, element| {
            if element == wanted && to_skip > 0 {
                to_skip -= 1;
            } else if element == wanted {
                found.push(index);
            }
            to_compare -= 1;
            let is_done = to_compare == 0 || found.len() == self.count.unwrap_or(1);
            if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        found
    }
}

fn lpos(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let wanted = Element::new(args.bytes()?);
    let search = Search::parse(args)?;
    let found = cx.db.read::<List>(key)?.map(|list| search.run(list, wanted)).unwrap_or_default();
    match search.count {
        Some(_) => cx.reply.array(found.len()),
        None if found.is_empty() => cx.reply.null(),
        None => {}
    }
    for index in found {
        cx.reply.integer(index);
    }
    Ok(())
}

const fn push_row(name: &'static str, run: Handler, since: &'static str, summary: &'static str) -> Command {
    Command::new(name, run, -3, flags!(WRITE | DENYOOM | FAST | BATCHABLE)).key(1, Access::ADD).member(1).doc(
        since,
        "key element [element ...]",
        summary,
    )
}

pub const FAMILY: Family = Family {
    group: Group::LIST,
    commands: &[
        push_row(
            "lpush",
            |cx, args| push(cx, args, End::Left, true),
            "1.0.0",
            "Adds elements to the head of a list.",
        ),
        push_row(
            "rpush",
            |cx, args| push(cx, args, End::Right, true),
            "1.0.0",
            "Adds elements to the tail of a list.",
        ),
        push_row(
            "lpushx",
            |cx, args| push(cx, args, End::Left, false),
            "2.2.0",
            "Adds elements to the head of a list that exists.",
        ),
        push_row(
            "rpushx",
            |cx, args| push(cx, args, End::Right, false),
            "2.2.0",
            "Adds elements to the tail of a list that exists.",
        ),
        Command::new("llen", llen, 2, flags!(READONLY | FAST)).key(1, Access::RO).member(1).doc(
            "1.0.0",
            "key",
            "Counts a list's elements.",
        ),
        Command::new("lindex", lindex, 3, flags!(READONLY)).key(1, Access::READ).member(1).doc(
            "1.0.0",
            "key index",
            "Gives the element at a position.",
        ),
        Command::new("lrange", lrange, 4, flags!(READONLY)).key(1, Access::READ).member(1).doc(
            "1.0.0",
            "key start stop",
            "Gives the elements between two positions.",
        ),
        Command::new("lset", lset, 4, flags!(WRITE | DENYOOM)).key(1, Access::MODIFY).member(1).doc(
            "1.0.0",
            "key index element",
            "Replaces the element at a position.",
        ),
        Command::new("linsert", linsert, 5, flags!(WRITE | DENYOOM)).key(1, Access::ADD).member(1).doc(
            "2.2.0",
            "key <BEFORE | AFTER> pivot element",
            "Puts an element next to the first that equals the pivot.",
        ),
        Command::new("lrem", lrem, 4, flags!(WRITE)).key(1, Access::TRIM).member(1).doc(
            "1.0.0",
            "key count element",
            "Removes elements that equal a value.",
        ),
        Command::new("ltrim", ltrim, 4, flags!(WRITE)).key(1, Access::TRIM).member(1).doc(
            "1.0.0",
            "key start stop",
            "Keeps only the elements between two positions.",
        ),
        Command::new("lpos", lpos, -3, flags!(READONLY)).key(1, Access::READ).member(1).doc(
            "6.0.6",
            "key element [RANK rank] [COUNT num-matches] [MAXLEN len]",
            "Finds the positions of a value in a list.",
        ),
    ],
};
