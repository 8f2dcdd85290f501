//! Adding, removing and looking up single members of a sorted set.

use rand::RngExt;

use super::event;
use crate::commands::prelude::*;
use crate::commands::random_pick::RandomPick;
use crate::commands::scan::Scan;
use crate::resp::Reply;
use crate::table::Ranked;
use crate::value::sorted_set::Limits;
use crate::value::{Element, SortedSet};

/// The options of ZADD.
#[derive(Clone, Copy, Default)]
pub struct Addition {
    pub only_new: bool,
    pub only_existing: bool,
    pub counts_updates: bool,
    only_greater: bool,
    only_less: bool,
    increments: bool,
}

impl Addition {
    fn read_options(&mut self, args: &mut Args) {
        // A score is by far the likeliest argument here, and is longer than any option or starts with a digit.
        while args.peek().is_some_and(|next| next.len() <= 4 && next.first() > Some(&b'9')) {
            let options = [
                ("NX", &mut self.only_new),
                ("XX", &mut self.only_existing),
                ("CH", &mut self.counts_updates),
                ("GT", &mut self.only_greater),
                ("LT", &mut self.only_less),
                ("INCR", &mut self.increments),
            ];
            let Some((_, option)) = options.into_iter().find(|(name, _)| args.flag(name)) else { return };
            *option = true;
        }
    }

    fn check(self, pairs: usize) -> Outcome {
        let message = if self.only_new && self.only_existing {
            "XX and NX options at the same time are not compatible"
        } else if u8::from(self.only_new) + u8::from(self.only_greater) + u8::from(self.only_less) > 1 {
            "GT, LT, and/or NX options at the same time are not compatible"
        } else if self.increments && pairs > 1 {
            "INCR option supports a single increment-element pair"
        } else {
            return Ok(());
        };
        Err(CommandError::Message(message))
    }

    /// The score that a member should end up with, unless an option rules the change out. It may be NaN.
    #[inline]
    fn score(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.only_existing).then_some(given) };
        let new = if self.increments { old + given } else { given };
        let is_refused = self.only_new || (self.only_greater && new <= old) || (self.only_less && new >= old);
        (!is_refused).then_some(new)
    }

    /// Adds the members and writes the reply.
    #[inline]
    pub fn apply(self, cx: &mut Context, key: &[u8], members: &[(f64, &[u8])]) -> Outcome {
        let limits = Limits::of(&cx.settings);
        let mut writer = cx.db.write_or_create::<SortedSet>(key)?;
        let set = &mut *writer;
        set.expect(members.len(), limits);
        let mut added = 0;
        let mut updated = 0;
        let mut last = None;
        for &(given, member) in members {
            set.update(member, limits, |old| {
                last = self.score(old, given);
                let new = last.filter(|&new| !new.is_nan() && old != Some(new))?;
                *if old.is_some() { &mut updated } else { &mut added } += 1;
                Some(new)
            });
        }
        writer.changed_by(added + updated, event(if self.increments { "zincr" } else { "zadd" }));
        match last {
            _ if !self.increments => {
                cx.reply.integer(if self.counts_updates { added + updated } else { added })
            }
            Some(score) if score.is_nan() => {
                return Err(CommandError::Message("resulting score is not a number (NaN)"));
            }
            score => reply_score(&mut cx.reply, score),
        }
        Ok(())
    }
}

fn reply_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn add(cx: &mut Context, args: &mut Args, increments: bool) -> Outcome {
    let key = args.bytes()?;
    let mut addition = Addition { increments, ..Addition::default() };
    addition.read_options(args);
    let pairs = args.remaining() / 2;
    if pairs == 0 || args.remaining() % 2 == 1 {
        return Err(CommandError::Syntax);
    }
    addition.check(pairs)?;
    let mut read_pair = || Ok((args.double()?, args.bytes()?));
    if pairs == 1 {
        return addition.apply(cx, key, &[read_pair()?]);
    }
    addition.apply(cx, key, &(0..pairs).map(|_| read_pair()).collect::<Outcome<Vec<_>>>()?)
}

fn zrem(cx: &mut Context, args: &mut Args) -> Outcome {
    let mut removed = 0;
    if let Some(mut set) = cx.db.write::<SortedSet>(args.bytes()?)? {
        removed = args.rest().iter().filter(|member| set.remove(member)).count();
        set.changed_by(removed, event("zrem"));
    }
    cx.reply.integer(removed);
    Ok(())
}

fn zcard(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.integer(cx.db.read::<SortedSet>(args.bytes()?)?.map_or(0, SortedSet::len));
    Ok(())
}

/// Replies with the score of each member that the arguments name.
fn scores(cx: &mut Context, args: &mut Args) -> Outcome {
    let set = cx.db.read::<SortedSet>(args.bytes()?)?;
    args.rest().iter().for_each(|member| reply_score(&mut cx.reply, set.and_then(|set| set.score(member))));
    Ok(())
}

fn zmscore(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.array(args.remaining() - 1);
    scores(cx, args)
}

fn rank(cx: &mut Context, args: &mut Args, reverse: bool) -> Outcome {
    let key = args.bytes()?;
    let member = args.bytes()?;
    if args.remaining() > 1 {
        return Err(CommandError::Arity(if reverse { "zrevrank" } else { "zrank" }));
    }
    let with_score = args.flag("WITHSCORE");
    args.finish()?;
    let found = cx.db.read::<SortedSet>(key)?.and_then(|set| {
        set.rank(member).map(|(rank, score)| (if reverse { set.len() - 1 - rank } else { rank }, score))
    });
    match found {
        None if with_score => cx.reply.null_array(),
        None => cx.reply.null(),
        Some((rank, score)) if with_score => {
            cx.reply.array(2);
            cx.reply.integer(rank);
            cx.reply.double(score);
        }
        Some((rank, _)) => cx.reply.integer(rank),
    }
    Ok(())
}

fn zrandmember(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    if args.remaining() == 0 {
        let draw = cx.db.rng.random::<u64>() as usize;
        let member = cx.db.read::<SortedSet>(key)?.and_then(|set| {
            let rank = draw % set.len();
            set.range(rank..rank + 1).next()
        });
        cx.reply.optional_bulk(member.map(|(member, _)| member));
        return Ok(());
    }
    let pick = RandomPick::parse(cx, args, Some("WITHSCORES"))?;
    let empty = SortedSet::default();
    let set = cx.db.read::<SortedSet>(key)?.unwrap_or(&empty);
    pick.reply(
        &mut cx.reply,
        set.len(),
        set.iter().map(|(member, score)| (Element::Bytes(member), score)),
        |rng| set.dict()?.random(rng).map(|entry| (Element::Bytes(entry.key()), Ranked::score_in(entry))),
        Reply::double,
    )
}

fn zscan(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let mut scan = Scan::from_cursor(args.bytes()?)?;
    let Some(set) = cx.db.read::<SortedSet>(key)? else {
        Scan::begin_reply(&mut cx.reply, 0, 0);
        return Ok(());
    };
    let mut with_scores = true;
    scan.read_options(args, |option, _| {
        with_scores = false;
        if option == b"NOSCORES" { Ok(()) } else { Err(Scan::refusal(option)) }
    })?;
    let (cursor, found): (_, Vec<_>) = match set.dict().map(|dict| scan.step(dict)) {
        Some((cursor, entries)) => {
            (cursor, entries.into_iter().map(|entry| (entry.key(), Ranked::score_in(entry))).collect())
        }
        None => (0, set.iter().filter(|(member, _)| scan.matches(member)).collect()),
    };
    Scan::begin_reply(&mut cx.reply, cursor, found.len() * (1 + usize::from(with_scores)));
    for (member, score) in found {
        cx.reply.bulk(member);
        if !with_scores {
            continue;
        }
        // Here alone, Redis gives a big set's scores to 17 digits.
        if set.dict().is_some() && score.is_finite() {
            cx.reply.bulk(number::format_general(score, 17));
        } else {
            cx.reply.bulk(&*number::format_double(score));
        }
    }
    Ok(())
}

const fn lookup(name: &'static str, run: Handler, arity: i32) -> Command {
    Command::new(name, run, arity, flags!(READONLY | FAST | BATCHABLE)).key(1, Access::READ).member(2)
}

pub const FAMILY: Family = Family {
    group: Group::SORTED_SET,
    commands: &[
        Command::new("zadd", |cx, args| add(cx, args, false), -4, flags!(WRITE | DENYOOM | FAST | BATCHABLE))
            .key(1, Access::MODIFY)
            .member(3)
            .doc(
                "1.2.0",
                "key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]",
                "Adds members to a sorted set, or changes their scores.",
            ),
        Command::new("zincrby", |cx, args| add(cx, args, true), 4, flags!(WRITE | DENYOOM | FAST))
            .key(1, Access::READ_MODIFY)
            .member(3)
            .doc("1.2.0", "key increment member", "Adds to a member's score."),
        Command::new("zrem", zrem, -3, flags!(WRITE | FAST)).key(1, Access::TRIM).member(2).doc(
            "1.2.0",
            "key member [member ...]",
            "Removes members from a sorted set.",
        ),
        Command::new("zcard", zcard, 2, flags!(READONLY | FAST)).key(1, Access::RO).doc(
            "1.2.0",
            "key",
            "Counts the members of a sorted set.",
        ),
        lookup("zscore", scores, 3).doc("1.2.0", "key member", "Gives a member's score."),
        lookup("zmscore", zmscore, -3).doc(
            "6.2.0",
            "key member [member ...]",
            "Gives several members' scores.",
        ),
        lookup("zrank", |cx, args| rank(cx, args, false), -3).doc(
            "2.0.0",
            "key member [WITHSCORE]",
            "Gives a member's place, counted from the lowest score.",
        ),
        lookup("zrevrank", |cx, args| rank(cx, args, true), -3).doc(
            "2.0.0",
            "key member [WITHSCORE]",
            "Gives a member's place, counted from the highest score.",
        ),
        Command::new("zrandmember", zrandmember, -2, flags!(READONLY)).key(1, Access::READ).doc(
            "6.2.0",
            "key [count [WITHSCORES]]",
            "Picks members of a sorted set at random.",
        ),
        Command::new("zscan", zscan, -3, flags!(READONLY)).key(1, Access::READ).doc(
            "2.8.0",
            "key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
            "Walks a sorted set a few members at a time.",
        ),
    ],
};
