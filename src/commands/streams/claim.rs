//! XCLAIM and XAUTOCLAIM: taking pending entries over from other consumers.

use super::delivery::{self, Courier, Recipient};
use super::{no_key_or_group, parse_id, parse_start, reply_entry};
use crate::commands::prelude::*;
use crate::value::stream::{Stream, StreamId};

const ANY: std::ops::RangeInclusive<i64> = i64::MIN..=i64::MAX;
const DEFAULT_COUNT: usize = 100;
const MAX_COUNT: i64 = i64::MAX / 16;
/// XAUTOCLAIM looks at this many pending entries for each one that it may claim.
const ATTEMPTS_PER_ENTRY: usize = 10;

#[derive(Default)]
struct Claim {
    min_idle: i64,
    /// The delivery time to record.
    time: i64,
    retry_count: Option<i64>,
    /// Also claims an entry that is not pending.
    force: bool,
    just_id: bool,
}

#[derive(PartialEq)]
enum Attempt {
    Claimed,
    /// It was pending, but is no longer in the stream.
    Deleted,
    Skipped,
}

impl Claim {
    /// Writes the entry or its id if it is claimed.
    fn attempt(&self, courier: &mut Courier, id: StreamId) -> Attempt {
        let log = courier.log;
        let pending = courier.group.delivery(id);
        let (entry, count) = match (log.get(id), pending) {
            (Some(entry), Some(old)) if old.is_idle_for(self.min_idle, courier.now) => (entry, old.count),
            (Some(entry), None) if self.force => (entry, 1),
            (None, Some(_)) => {
                courier.forget(id);
                return Attempt::Deleted;
            }
            _ => return Attempt::Skipped,
        };
        courier.assign(
            id,
            self.time,
            self.retry_count.unwrap_or(count.saturating_add((!self.just_id).into())),
        );
        courier.note_activity();
        if self.just_id {
            courier.reply.bulk(id.text())
        } else {
            reply_entry(courier.reply, entry)
        }
        Attempt::Claimed
    }

    /// Reads XCLAIM's options. Returns the id given for LASTID, or 0-0.
    fn read_options(&mut self, args: &mut Args, now: i64) -> Outcome<StreamId> {
        let mut last_id = StreamId::MIN;
        while let Some(option) = args.keyword() {
            match (&*option, args.remaining()) {
                (b"FORCE", _) => self.force = true,
                (b"JUSTID", _) => self.just_id = true,
                (b"IDLE", 1..) => {
                    self.time =
                        now.saturating_sub(args.integer_or(ANY, "Invalid IDLE option argument for XCLAIM")?);
                }
                (b"TIME", 1..) => {
                    self.time = args.integer_or(ANY, "Invalid TIME option argument for XCLAIM")?
                }
                (b"RETRYCOUNT", 1..) => {
                    let count = args.integer_or(ANY, "Invalid RETRYCOUNT option argument for XCLAIM")?;
                    self.retry_count = (count >= 0).then_some(count);
                }
                (b"LASTID", 1..) => last_id = parse_id(args.bytes()?)?,
                _ => return Err(CommandError::quoting("ERR Unrecognized XCLAIM option '", option.raw, "'")),
            }
        }
        // The client's clock may be off, which is no reason to fail.
        if !(0..=now).contains(&self.time) {
            self.time = now;
        }
        Ok(last_id)
    }

    /// Claims up to `count` entries from `first` on, and writes XAUTOCLAIM's reply.
    fn sweep(&self, courier: &mut Courier, first: StreamId, count: usize) {
        let next_from =
            |courier: &Courier, id| courier.group.pending(id, StreamId::MAX).next().map(|(id, _)| id);
        let start = courier.reply.mark();
        let mut next = next_from(courier, first);
        let mut claimed = 0;
        let mut deleted = Vec::new();
        for _ in 0..count.saturating_mul(ATTEMPTS_PER_ENTRY) {
            let Some(id) = next.filter(|_| claimed + deleted.len() < count) else { break };
            match self.attempt(courier, id) {
                Attempt::Claimed => claimed += 1,
                Attempt::Deleted => deleted.push(id),
                Attempt::Skipped => {}
            }
            next = id.successor().and_then(|id| next_from(courier, id));
        }
        courier.reply.insert(start, |reply| {
            reply.array(3);
            reply.bulk(next.unwrap_or_default().text());
            reply.array(claimed);
        });
        courier.reply.bulks(deleted.into_iter().map(StreamId::text));
    }
}

fn recipient<'a>(args: &mut Args<'a>) -> Outcome<Recipient<'a>> {
    Ok(Recipient { key: args.bytes()?, group: args.bytes()?, consumer: args.bytes()? })
}

fn require_group(cx: &mut Context, names: Recipient) -> Outcome {
    let group = cx.db.read::<Stream>(names.key)?.and_then(|stream| stream.group(names.group));
    group.map(drop).ok_or_else(|| no_key_or_group(names.key, names.group, ""))
}

fn xclaim(cx: &mut Context, args: &mut Args) -> Outcome {
    let names = recipient(args)?;
    let now = cx.db.now();
    require_group(cx, names)?;
    let min_idle = args.integer_or(ANY, "Invalid min-idle-time argument for XCLAIM")?;
    let ids: Vec<_> = args.clone().rest().iter().map_while(|text| StreamId::parse(text, 0)).collect();
    args.take(ids.len())?;
    let mut claim = Claim { min_idle, time: now, ..Claim::default() };
    let last_id = claim.read_options(args, now)?;
    delivery::serve(cx, names, |courier| {
        courier.skip_to(last_id);
        let start = courier.reply.mark();
        let claimed = ids.into_iter().filter(|&id| claim.attempt(courier, id) == Attempt::Claimed).count();
        courier.reply.insert(start, |reply| reply.array(claimed));
    })?
    .ok_or_else(|| no_key_or_group(names.key, names.group, ""))
}

fn xautoclaim(cx: &mut Context, args: &mut Args) -> Outcome {
    let names = recipient(args)?;
    let min_idle = args.integer_or(ANY, "Invalid min-idle-time argument for XAUTOCLAIM")?;
    let first = parse_start(args.bytes()?)?;
    let mut count = DEFAULT_COUNT;
    let mut claim = Claim { min_idle, time: cx.db.now(), ..Claim::default() };
    while let Some(option) = args.keyword() {
        match &*option {
            b"COUNT" => count = args.integer_or(1..=MAX_COUNT, "COUNT must be > 0")? as usize,
            b"JUSTID" => claim.just_id = true,
            _ => return Err(CommandError::Syntax),
        }
    }
    require_group(cx, names)?;
    delivery::serve(cx, names, |courier| claim.sweep(courier, first, count))?
        .ok_or_else(|| no_key_or_group(names.key, names.group, ""))
}

pub const FAMILY: Family = Family {
    group: Group::STREAM,
    commands: &[
        Command::new("xautoclaim", xautoclaim, -6, flags!(WRITE | FAST)).key(1, Access::TRIM).doc(
            "6.2.0",
            "key group consumer min-idle-time start [COUNT count] [JUSTID]",
            "Finds idle pending entries and hands them to a consumer.",
        ),
        Command::new("xclaim", xclaim, -6, flags!(WRITE | FAST)).key(1, Access::MODIFY).doc(
            "5.0.0",
            "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]",
            "Hands the given pending entries to a consumer.",
        ),
    ],
};
