//! Intersections, unions and differences of sets.

use foldhash::HashSet;

use super::{event, reply_members};
use crate::commands::prelude::*;
use crate::value::{Element, Set, SetLimits};

/// The sets of a command's keys, in order. A missing key is an empty set.
type Operands<'a> = Vec<Option<&'a Set>>;
type Operation = fn(Operands, SetLimits) -> Set;

fn collect<'a>(members: impl Iterator<Item = Element<'a>>, limits: SetLimits) -> Set {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(&member.text(), limits));
    set
}

fn common_members<'a>(operands: Operands<'a>) -> impl Iterator<Item = Element<'a>> {
    let mut sets: Vec<_> = operands.into_iter().collect::<Option<_>>().unwrap_or_default();
    // The smallest is walked, and the next smallest is the likeliest to rule a member out.
    sets.sort_by_key(|set| set.len());
    let candidates = sets.first().copied().into_iter().flat_map(Set::iter);
    candidates.filter(move |&member| sets[1..].iter().all(|set| set.contains_element(member)))
}

fn intersection(operands: Operands, limits: SetLimits) -> Set {
    collect(common_members(operands), limits)
}

fn union(operands: Operands, limits: SetLimits) -> Set {
    collect(operands.into_iter().flatten().flat_map(Set::iter), limits)
}

fn difference(operands: Operands, limits: SetLimits) -> Set {
    let Some(first) = operands[0] else { return Set::default() };
    let others: Vec<_> = operands[1..].iter().flatten().collect();
    // Asking each set about each member is best, unless there are many small sets to ask.
    if first.len().saturating_mul(others.len()) / 2
        <= first.len() + others.iter().map(|set| set.len()).sum::<usize>()
    {
        return collect(
            first.iter().filter(|&member| !others.iter().any(|set| set.contains_element(member))),
            limits,
        );
    }
    let excluded: HashSet<_> = others.iter().flat_map(|set| set.iter()).collect();
    collect(first.iter().filter(|member| !excluded.contains(member)), limits)
}

fn compute(cx: &mut Context, keys: Argv, operation: Operation) -> Outcome<Set> {
    Ok(operation(cx.db.read_many(keys.iter())?, SetLimits::of(&cx.settings)))
}

fn show(cx: &mut Context, args: &mut Args, operation: Operation) -> Outcome {
    let result = compute(cx, args.rest(), operation)?;
    reply_members(&mut cx.reply, Some(&result));
    Ok(())
}

fn store(cx: &mut Context, args: &mut Args, operation: Operation, name: &'static str) -> Outcome {
    let destination = args.bytes()?;
    let result = compute(cx, args.rest(), operation)?;
    cx.reply.integer(result.len());
    cx.db.store(destination, result, event(name));
    Ok(())
}

fn sinter(cx: &mut Context, args: &mut Args) -> Outcome {
    let members: Vec<_> = common_members(cx.db.read_many(args.rest().iter())?).collect();
    cx.reply.set(members.len());
    members.iter().for_each(|member| member.reply(&mut cx.reply));
    Ok(())
}

fn sintercard(cx: &mut Context, args: &mut Args) -> Outcome {
    let key_count = args.integer_or(1..=i64::MAX, "numkeys should be greater than 0")?;
    let too_few = CommandError::Message("Number of keys can't be greater than number of args");
    let keys = args.take(key_count as usize).or(Err(too_few))?;
    let mut limit = 0;
    while args.flag("LIMIT") {
        limit = args.integer_or(0..=i64::MAX, "LIMIT can't be negative")? as usize;
    }
    args.finish()?;
    let members = common_members(cx.db.read_many(keys.iter())?);
    cx.reply.integer(members.take(unlimited_if_zero(limit)).count());
    Ok(())
}

const fn show_row(name: &'static str, run: Handler, summary: &'static str) -> Command {
    Command::new(name, run, -2, flags!(READONLY)).key_range(1, -1, 1, Access::READ).doc(
        "1.0.0",
        "key [key ...]",
        summary,
    )
}

const fn store_row(name: &'static str, run: Handler, summary: &'static str) -> Command {
    Command::new(name, run, -3, flags!(WRITE | DENYOOM))
        .key(1, Access::OVERWRITE)
        .key_range(2, -1, 1, Access::READ)
        .doc("1.0.0", "destination key [key ...]", summary)
}

pub const FAMILY: Family = Family {
    group: Group::SET,
    commands: &[
        show_row("sinter", sinter, "Lists the members that are in all of the sets."),
        show_row(
            "sunion",
            |cx, args| show(cx, args, union),
            "Lists the members that are in any of the sets.",
        ),
        show_row(
            "sdiff",
            |cx, args| show(cx, args, difference),
            "Lists the members that are only in the first set.",
        ),
        store_row(
            "sinterstore",
            |cx, args| store(cx, args, intersection, "sinterstore"),
            "Stores the members that are in all of the sets.",
        ),
        store_row(
            "sunionstore",
            |cx, args| store(cx, args, union, "sunionstore"),
            "Stores the members that are in any of the sets.",
        ),
        store_row(
            "sdiffstore",
            |cx, args| store(cx, args, difference, "sdiffstore"),
            "Stores the members that are only in the first set.",
        ),
        Command::new("sintercard", sintercard, -3, flags!(READONLY)).key_count(1, 1, Access::READ).doc(
            "7.0.0",
            "numkeys key [key ...] [LIMIT limit]",
            "Counts the members that are in all of the sets.",
        ),
    ],
};
