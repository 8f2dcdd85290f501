//! The sorted set commands, and what their families share.

pub mod algebra;
mod bounds;
pub mod members;
pub mod pop;
pub mod ranges;

use super::prelude::*;
use crate::context::Targets;
use crate::resp::{Reply, Request};
use crate::value::SortedSet;

pub const fn event(name: &'static str) -> Event {
    Event::new(EventClasses::ZSET, name)
}

/// How a reply lists members.
#[derive(Clone, Copy, PartialEq)]
enum Listing {
    Members,
    /// Each member is followed by its score.
    Flat,
    /// Each member is in an array with its score.
    Pairs,
}

impl Listing {
    fn new(with_scores: bool, reply: &Reply) -> Self {
        match (with_scores, reply.is_resp3()) {
            (false, _) => Self::Members,
            (true, false) => Self::Flat,
            (true, true) => Self::Pairs,
        }
    }

    fn write<M: AsRef<[u8]>>(self, reply: &mut Reply, len: usize, members: impl Iterator<Item = (M, f64)>) {
        reply.array(if self == Self::Flat { len * 2 } else { len });
        members.for_each(|(member, score)| self.write_one(reply, member.as_ref(), score));
    }

    #[inline]
    fn write_one(self, reply: &mut Reply, member: &[u8], score: f64) {
        if self == Self::Pairs {
            reply.array(2);
        }
        reply.bulk(member);
        if self != Self::Members {
            reply.double(score);
        }
    }

    /// Lists the members at `ranks`.
    fn write_range(self, reply: &mut Reply, set: &SortedSet, ranks: std::ops::Range<usize>, reverse: bool) {
        let len = ranks.len();
        let members = set.range(ranks);
        if reverse { self.write(reply, len, members.rev()) } else { self.write(reply, len, members) }
    }
}

/// Replaces `key` with a command's result, and replies with its size.
pub fn store(cx: &mut Context, key: &[u8], set: SortedSet, event: Event) {
    cx.reply.integer(set.len());
    cx.db.store(key, set, event);
}

/// Repeats a command as its result, for an option that only one of Redis and Valkey has. It comes before `store`.
pub fn emit_result(cx: &mut Context, key: &[u8], set: &SortedSet) {
    // Under any limit on a command, yet large beside the key that each piece repeats.
    let piece_bytes = key.len().max(64 << 10);
    if !cx.effects.is_enabled() || (set.len() == 0 && cx.db.inspect(key).is_none()) {
        return;
    }
    cx.effects.emit(&[b"DEL", key]);
    let mut members = set.iter().peekable();
    while members.peek().is_some() {
        let mut add: Request = [b"ZADD", key].into_iter().collect();
        let mut bytes = 0;
        while let Some((member, score)) = members.next_if(|_| bytes < piece_bytes) {
            let score = number::format_double(score);
            add.push(&score);
            add.push(member.as_ref());
            bytes += score.len() + member.as_ref().len();
        }
        cx.effects.emit_to(Targets::all(), add.argv().iter());
    }
}
