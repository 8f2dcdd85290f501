//! Deleting entries by id, and what becomes of the groups' references to them.
//!
//! The effects are XACK and XDEL, which every server knows.

use super::{event, parse_ids};
use crate::commands::prelude::*;
use crate::context::Effects;
use crate::keyspace::Writer;
use crate::resp::Reply;
use crate::value::stream::{Acknowledged, Stream, StreamId};

const XDEL: Event = event("xdel");

/// What removing an entry does about the groups that have yet to read or acknowledge it.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum References {
    /// It stays pending.
    #[default]
    Keep,
    /// It is acknowledged.
    Delete,
    /// It is not removed.
    Respect,
}

impl References {
    pub fn named(option: &[u8]) -> Option<Self> {
        match option {
            b"KEEPREF" => Some(Self::Keep),
            b"DELREF" => Some(Self::Delete),
            b"ACKED" => Some(Self::Respect),
            _ => None,
        }
    }
}

/// What XDELEX and XACKDEL answer for each id.
mod status {
    pub const UNKNOWN: i64 = -1;
    pub const DELETED: i64 = 1;
    pub const REFERENCED: i64 = 2;
}

/// Emits `head` followed by the ids, if there are any.
fn emit_with_ids(effects: &mut Effects, head: &[&[u8]], ids: &[StreamId]) {
    if effects.is_enabled() && !ids.is_empty() {
        let texts: Vec<_> = ids.iter().map(|id| id.text()).collect();
        effects.emit(&head.iter().copied().chain(texts.iter().map(|text| &**text)).collect::<Vec<_>>());
    }
}

pub fn emit_acknowledgements(effects: &mut Effects, key: &[u8], acknowledged: &Acknowledged) {
    for (group, ids) in acknowledged {
        emit_with_ids(effects, &[b"XACK", key, group], ids);
    }
}

fn xdel(cx: &mut Context, args: &mut Args) -> Outcome {
    let mut deleted = 0;
    if let Some(mut stream) = cx.db.write::<Stream>(args.bytes()?)? {
        let log = stream.log_mut();
        deleted = parse_ids(args.rest())?.into_iter().filter(|&id| log.remove(id)).count();
        stream.changed_by(deleted, XDEL);
    }
    cx.reply.integer(deleted);
    Ok(())
}

fn read_options<'a>(args: &mut Args<'a>) -> Outcome<(References, Argv<'a>)> {
    let mut references = None;
    let mut ids = None;
    while let Some(option) = args.keyword() {
        if &*option == b"IDS" && args.remaining() > 0 {
            let count = args.integer_or(1..=i64::MAX, "Number of IDs must be a positive integer")?;
            let mismatch = CommandError::Message("The `numids` parameter must match the number of arguments");
            ids = Some(args.take(count as usize).map_err(|_| mismatch)?);
        } else if references.is_none() {
            references = Some(References::named(&option).ok_or(CommandError::Syntax)?);
        } else {
            return Err(CommandError::Syntax);
        }
    }
    Ok((references.unwrap_or_default(), ids.ok_or(CommandError::Message("IDS option is required"))?))
}

fn reply_all_unknown(reply: &mut Reply, count: usize) -> Outcome {
    reply.array(count);
    for _ in 0..count {
        reply.integer(status::UNKNOWN);
    }
    Ok(())
}

/// One command's deletions.
#[derive(Default)]
struct Deletion {
    references: References,
    deleted: Vec<StreamId>,
    /// The ids that no group is to have pending, whether or not they were in the stream.
    unreferenced: Vec<StreamId>,
}

impl Deletion {
    fn attempt(&mut self, stream: &mut Stream, id: StreamId) -> i64 {
        match self.references {
            References::Respect if stream.is_referenced(id) => return status::REFERENCED,
            References::Delete => self.unreferenced.push(id),
            _ => {}
        }
        if !stream.log_mut().remove(id) {
            return status::UNKNOWN;
        }
        self.deleted.push(id);
        status::DELETED
    }

    fn finish(mut self, stream: &mut Writer<Stream>, effects: &mut Effects, key: &[u8]) {
        self.unreferenced.sort_unstable();
        let acknowledged = stream.drop_references(&self.unreferenced);
        if !acknowledged.is_empty() {
            stream.key().count_hidden_change();
        }
        stream.changed_by(self.deleted.len(), XDEL);
        emit_acknowledgements(effects, key, &acknowledged);
        emit_with_ids(effects, &[b"XDEL", key], &self.deleted);
    }
}

fn xdelex(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let stream = cx.db.write::<Stream>(key)?;
    let (references, ids) = read_options(args)?;
    let Some(mut stream) = stream else { return reply_all_unknown(&mut cx.reply, ids.len()) };
    let ids = parse_ids(ids)?;
    let mut deletion = Deletion { references, ..Deletion::default() };
    cx.reply.array(ids.len());
    for id in ids {
        cx.reply.integer(deletion.attempt(&mut stream, id));
    }
    deletion.finish(&mut stream, &mut cx.effects, key);
    Ok(())
}

fn xackdel(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let stream = cx.db.write::<Stream>(key)?;
    let (references, ids) = read_options(args)?;
    let Some(mut stream) = stream.filter(|stream| stream.group(name).is_some()) else {
        return reply_all_unknown(&mut cx.reply, ids.len());
    };
    let ids = parse_ids(ids)?;
    let mut deletion = Deletion { references, ..Deletion::default() };
    let mut acknowledged = Vec::new();
    cx.reply.array(ids.len());
    for id in ids {
        if stream.group_mut(name).is_some_and(|(_, mut group)| group.acknowledge(id)) {
            acknowledged.push(id);
            stream.key().count_hidden_change();
            // A pending entry that had left the stream already counts as deleted.
            let is_referenced = deletion.attempt(&mut stream, id) == status::REFERENCED;
            cx.reply.integer(if is_referenced { status::REFERENCED } else { status::DELETED });
        } else {
            cx.reply.integer(status::UNKNOWN);
        }
    }
    emit_with_ids(&mut cx.effects, &[b"XACK", key, name], &acknowledged);
    deletion.finish(&mut stream, &mut cx.effects, key);
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::STREAM,
    commands: &[
        Command::new("xackdel", xackdel, -6, flags!(WRITE | FAST))
            .key(1, Access::MODIFY.union(Access::TRIM))
            .doc(
                "8.2.0",
                "key group [KEEPREF | DELREF | ACKED] IDS numids id [id ...]",
                "Acknowledges pending entries and removes them from the stream.",
            ),
        Command::new("xdel", xdel, -3, flags!(WRITE | FAST)).key(1, Access::TRIM).doc(
            "5.0.0",
            "key id [id ...]",
            "Removes entries from a stream.",
        ),
        Command::new("xdelex", xdelex, -5, flags!(WRITE | FAST)).key(1, Access::TRIM).doc(
            "8.2.0",
            "key [KEEPREF | DELREF | ACKED] IDS numids id [id ...]",
            "Removes entries, with a choice of what to do about the groups that still need them.",
        ),
    ],
};
