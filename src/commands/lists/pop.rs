//! Taking elements from the ends of lists, at once or after a wait.

use super::{event, push_event};
use crate::commands::multi_pop::MultiPop;
use crate::commands::prelude::*;
use crate::context::{Flags, Targets, Timeout, Wait};
use crate::resp::Reply;
use crate::value::{End, List, ListLimits, Type};

fn read_end(args: &mut Args) -> Outcome<End> {
    match args.keyword().as_deref() {
        Some(b"LEFT") => Ok(End::Left),
        Some(b"RIGHT") => Ok(End::Right),
        _ => Err(CommandError::Syntax),
    }
}

const fn pop_name(end: End) -> &'static str {
    if matches!(end, End::Left) { "lpop" } else { "rpop" }
}

/// Replies with up to `count` elements, after what `begin` writes for their number. None if the key is missing.
#[inline]
fn pop_into_reply(
    cx: &mut Context,
    key: &[u8],
    end: End,
    count: usize,
    begin: impl FnOnce(&mut Reply, usize),
) -> Outcome<Option<usize>> {
    let Some(mut list) = cx.db.write::<List>(key)? else { return Ok(None) };
    let count = count.min(list.len());
    begin(&mut cx.reply, count);
    list.pop(end, count, ListLimits::of(&cx.settings), |element| element.reply(&mut cx.reply));
    list.changed_by(count, event(pop_name(end)));
    Ok(Some(count))
}

fn pop(cx: &mut Context, args: &mut Args, end: End) -> Outcome {
    let key = args.bytes()?;
    match args.remaining() {
        0 => {
            if pop_into_reply(cx, key, end, 1, |_, _| {})?.is_none() {
                cx.reply.null();
            }
        }
        1 => {
            if pop_into_reply(cx, key, end, args.count()?, Reply::array)?.is_none() {
                cx.reply.null_array();
            }
        }
        _ => return Err(CommandError::Arity(pop_name(end))),
    }
    Ok(())
}

/// Pops from the first of `keys` that exists: one bare element, or an array of `count`. False if none exists.
fn pop_first(cx: &mut Context, keys: Argv, end: End, count: Option<usize>) -> Outcome<bool> {
    for key in keys.iter() {
        let popped = pop_into_reply(cx, key, end, count.unwrap_or(1), |reply, popped| {
            reply.array(2);
            reply.bulk(key);
            if count.is_some() {
                reply.array(popped);
            }
        })?;
        let Some(popped) = popped else { continue };
        match count {
            Some(_) => cx.effects.emit(&[pop_name(end).as_bytes(), key, &number::format_integer(popped)]),
            None => cx.effects.emit(&[pop_name(end).as_bytes(), key]),
        }
        return Ok(true);
    }
    Ok(false)
}

fn blocking_pop(cx: &mut Context, args: &mut Args, end: End) -> Outcome {
    let keys = args.take(args.remaining() - 1)?;
    let timeout = Timeout::from_seconds(args.bytes()?, cx.db.now())?;
    if !pop_first(cx, keys, end, None)? {
        cx.block(Wait::for_keys(keys, Type::List, timeout), args.argv());
    }
    Ok(())
}

fn lmpop(cx: &mut Context, args: &mut Args) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(args, read_end)?;
    if !pop_first(cx, keys, end, Some(count))? {
        cx.reply.null_array();
    }
    Ok(())
}

fn blmpop(cx: &mut Context, args: &mut Args) -> Outcome {
    let timeout = args.bytes()?;
    let MultiPop { keys, end, count } = MultiPop::parse(args, read_end)?;
    let timeout = Timeout::from_seconds(timeout, cx.db.now())?;
    if !pop_first(cx, keys, end, Some(count))? {
        cx.block(Wait::for_keys(keys, Type::List, timeout), args.argv());
    }
    Ok(())
}

/// Whether a move names its ends, as LMOVE does, or implies them, as RPOPLPUSH does.
#[derive(Clone, Copy)]
enum Ends {
    Named,
    Implied,
}

struct Move<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    from: End,
    to: End,
}

impl<'a> Move<'a> {
    fn parse(args: &mut Args<'a>, ends: Ends) -> Outcome<Self> {
        let source = args.bytes()?;
        let destination = args.bytes()?;
        let (from, to) = match ends {
            Ends::Named => (read_end(args)?, read_end(args)?),
            Ends::Implied => (End::Right, End::Left),
        };
        Ok(Self { source, destination, from, to })
    }

    /// Moves an element and replies with it. False if the source is missing.
    fn run(&self, cx: &mut Context) -> Outcome<bool> {
        let limits = ListLimits::of(&cx.settings);
        let Some(element) = cx
            .db
            .write::<List>(self.source)?
            .map(|list| list.get(if self.from == End::Left { 0 } else { list.len() - 1 }))
        else {
            return Ok(false);
        };
        // Pushing first loses nothing to a destination of the wrong type, and never empties a rotating list.
        let mut destination = cx.db.write_or_create::<List>(self.destination)?;
        destination.push(self.to, &element, limits);
        // `save` points count the push and the pop as one change, as Redis's do.
        destination.key().changed_uncounted(push_event(self.to));
        drop(destination);
        pop_into_reply(cx, self.source, self.from, 1, |_, _| {}).map(|popped| popped.is_some())
    }
}

fn move_now(cx: &mut Context, args: &mut Args, ends: Ends) -> Outcome {
    if !Move::parse(args, ends)?.run(cx)? {
        cx.reply.null();
    }
    Ok(())
}

fn blocking_move(cx: &mut Context, args: &mut Args, ends: Ends) -> Outcome {
    let source = args.clone().take(1)?;
    let transfer = Move::parse(args, ends)?;
    let timeout = Timeout::from_seconds(args.bytes()?, cx.db.now())?;
    if transfer.run(cx)? {
        let argv = args.argv();
        let name = if matches!(ends, Ends::Named) { "lmove" } else { "rpoplpush" };
        let plain = argv.iter().take(argv.len() - 1).enumerate();
        cx.effects
            .emit_to(Targets::all(), plain.map(|(at, word)| if at == 0 { name.as_bytes() } else { word }));
    } else if cx.may_block() {
        cx.block(Wait::for_keys(source, Type::List, timeout), args.argv());
    } else {
        cx.reply.null();
    }
    Ok(())
}

const fn pop_row(name: &'static str, run: Handler, summary: &'static str) -> Command {
    Command::new(name, run, -2, flags!(WRITE | FAST)).key(1, Access::POP).member(1).doc(
        "1.0.0",
        "key [count]",
        summary,
    )
}

const fn blocking_pop_row(name: &'static str, run: Handler, summary: &'static str) -> Command {
    Command::new(name, run, -3, flags!(WRITE | BLOCKING)).key_range(1, -2, 1, Access::POP).member(1).doc(
        "2.0.0",
        "key [key ...] timeout",
        summary,
    )
}

const fn move_row(name: &'static str, run: Handler, arity: i32, flags: Flags) -> Command {
    Command::new(name, run, arity, flags.union(flags!(WRITE | DENYOOM)))
        .key(1, Access::POP)
        .key(2, Access::ADD)
        .member(1)
}

pub const FAMILY: Family = Family {
    group: Group::LIST,
    commands: &[
        pop_row("lpop", |cx, args| pop(cx, args, End::Left), "Takes elements from the head of a list."),
        pop_row("rpop", |cx, args| pop(cx, args, End::Right), "Takes elements from the tail of a list."),
        blocking_pop_row(
            "blpop",
            |cx, args| blocking_pop(cx, args, End::Left),
            "Takes the head of the first list that has one, or waits for it.",
        ),
        blocking_pop_row(
            "brpop",
            |cx, args| blocking_pop(cx, args, End::Right),
            "Takes the tail of the first list that has one, or waits for it.",
        ),
        Command::new("lmpop", lmpop, -4, flags!(WRITE)).key_count(1, 1, Access::POP).doc(
            "7.0.0",
            "numkeys key [key ...] <LEFT | RIGHT> [COUNT count]",
            "Takes elements from the first list that has any.",
        ),
        Command::new("blmpop", blmpop, -5, flags!(WRITE | BLOCKING)).key_count(2, 1, Access::POP).doc(
            "7.0.0",
            "timeout numkeys key [key ...] <LEFT | RIGHT> [COUNT count]",
            "Takes elements from the first list that has any, or waits for them.",
        ),
        move_row("lmove", |cx, args| move_now(cx, args, Ends::Named), 5, flags!()).doc(
            "6.2.0",
            "source destination <LEFT | RIGHT> <LEFT | RIGHT>",
            "Moves an element from an end of one list to an end of another.",
        ),
        move_row("blmove", |cx, args| blocking_move(cx, args, Ends::Named), 6, flags!(BLOCKING)).doc(
            "6.2.0",
            "source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout",
            "Moves an element between lists, or waits for one to move.",
        ),
        move_row("rpoplpush", |cx, args| move_now(cx, args, Ends::Implied), 3, flags!()).doc(
            "1.2.0",
            "source destination",
            "Moves the tail of one list to the head of another.",
        ),
        move_row("brpoplpush", |cx, args| blocking_move(cx, args, Ends::Implied), 4, flags!(BLOCKING)).doc(
            "2.2.0",
            "source destination timeout",
            "Moves the tail of one list to the head of another, or waits for it.",
        ),
    ],
};
