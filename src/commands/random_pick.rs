//! The count of SRANDMEMBER, HRANDFIELD and ZRANDMEMBER: distinct picks if positive, repeating if negative.

use foldhash::HashSet;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::prelude::*;
use crate::resp::Reply;
use crate::value::Element;

/// How many repeating picks it takes to judge the size of the whole reply.
const PICKS_TO_JUDGE: usize = 256;

pub struct RandomPick {
    count: usize,
    repeats: bool,
    with_values: bool,
    rng: SmallRng,
    /// The largest reply that a repeating pick may build.
    max_bytes: usize,
    /// The size of output at which the client is closed, if that comes first.
    hard_limit: Option<usize>,
}

impl RandomPick {
    /// Reads all remaining arguments: the count, and `values_flag` (such as `WITHVALUES`) if there is one.
    pub fn parse(cx: &mut Context, args: &mut Args, values_flag: Option<&str>) -> Outcome<Self> {
        let count = args.integer_in(-i64::MAX..=i64::MAX)?;
        let with_values = values_flag.is_some_and(|flag| args.flag(flag));
        args.finish()?;
        if with_values && count.abs() > i64::MAX / 2 {
            return Err(CommandError::Message("value is out of range"));
        }
        let max_bytes = match cx.settings.maxmemory.bytes {
            0 => cx.settings.proto_max_bulk_len,
            maxmemory => cx.settings.proto_max_bulk_len.min(maxmemory),
        };
        let hard_limit = cx.call.caller.hard_output_limit;
        Ok(Self {
            count: count.unsigned_abs() as usize,
            repeats: count < 0,
            with_values,
            rng: SmallRng::from_rng(&mut cx.db.rng),
            max_bytes,
            // A script would go on with a reply that was cut short.
            hard_limit: Some(hard_limit).filter(|&limit| (1..=max_bytes).contains(&limit) && !cx.is_nested()),
        })
    }

    /// Writes the whole reply for a collection of `len` members, which `all` lists with their values.
    /// `draw` picks one uniformly in constant time, or always gives None if the encoding cannot.
    pub fn reply<'a, V: Copy>(
        mut self,
        reply: &mut Reply,
        len: usize,
        all: impl Iterator<Item = (Element<'a>, V)>,
        mut draw: impl FnMut(&mut SmallRng) -> Option<(Element<'a>, V)>,
        write_value: impl Fn(&mut Reply, V),
    ) -> Outcome {
        let count = if self.repeats && len > 0 { self.count } else { self.count.min(len) };
        let with_values = self.with_values;
        let is_nested = self.with_values && reply.is_resp3();
        reply.array(if with_values && !is_nested { count * 2 } else { count });
        let write = |reply: &mut Reply, (member, value): (Element, V)| {
            if is_nested {
                reply.array(2);
            }
            member.reply(reply);
            if with_values {
                write_value(reply, value);
            }
        };
        if !self.repeats || count == 0 {
            distinct(&mut self.rng, count, len, all, draw, |pick| write(reply, pick));
            return Ok(());
        }
        let listed: Vec<_> = if draw(&mut self.rng).is_none() { all.collect() } else { Vec::new() };
        self.repeat(reply, |reply, rng| {
            write(reply, draw(rng).unwrap_or_else(|| listed[rng.random_range(0..listed.len())]));
        })
    }

    fn repeat(mut self, reply: &mut Reply, mut write_one: impl FnMut(&mut Reply, &mut SmallRng)) -> Outcome {
        let start = reply.len();
        for picked in 1..=self.count {
            write_one(reply, &mut self.rng);
            let written = reply.len() - start;
            let expected = if picked == PICKS_TO_JUDGE {
                (written / picked).saturating_mul(self.count)
            } else {
                written
            };
            match self.hard_limit {
                // The client is closed before it sees any of this.
                Some(limit) if written >= limit => break,
                _ if reply.is_cut() => break,
                None if expected > self.max_bytes => {
                    return Err(CommandError::Message("value is out of range, the reply would be too large"));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// Visits `count` different members out of `len`; every such choice is equally likely.
/// `all` and `draw` are as for [`RandomPick::reply`].
pub fn distinct<'a, V>(
    rng: &mut SmallRng,
    count: usize,
    len: usize,
    all: impl Iterator<Item = (Element<'a>, V)>,
    mut draw: impl FnMut(&mut SmallRng) -> Option<(Element<'a>, V)>,
    mut visit: impl FnMut((Element<'a>, V)),
) {
    let mut seen = HashSet::default();
    // Draws seldom collide while most members stay unpicked.
    while seen.len() < count
        && count <= len / 3
        && let Some(pick) = draw(rng)
    {
        if seen.insert(pick.0) {
            visit(pick);
        }
    }
    let mut wanted = count - seen.len();
    for (left, pick) in (1..=len).rev().zip(all) {
        if wanted == 0 {
            break;
        }
        if rng.random_range(0..left) < wanted {
            wanted -= 1;
            visit(pick);
        }
    }
}
