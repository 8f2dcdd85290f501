//! The stream commands, and the forms of argument, reply and error that they share.

pub mod add;
pub mod claim;
pub mod delete;
mod delivery;
pub mod groups;
pub mod idempotence;
pub mod info;
pub mod pending;
pub mod range;
pub mod read;
mod trim;

use super::prelude::*;
use crate::resp::Reply;
use crate::value::stream::{StreamEntry, StreamId};

const INVALID_ID: CommandError =
    CommandError::Message("Invalid stream ID specified as stream command argument");

const fn event(name: &'static str) -> Event {
    Event::new(EventClasses::STREAM, name)
}

fn parse_id(text: &[u8]) -> Outcome<StreamId> {
    StreamId::parse(text, 0).ok_or(INVALID_ID)
}

fn parse_ids(texts: Argv) -> Outcome<Vec<StreamId>> {
    texts.iter().map(parse_id).collect()
}

/// An id, or `-` or `+` for the least and the greatest.
fn parse_position(text: &[u8], default_sequence: u64) -> Outcome<StreamId> {
    match text {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => StreamId::parse(text, default_sequence).ok_or(INVALID_ID),
    }
}

/// The first id in an interval. One written after `(` is left out.
fn parse_start(text: &[u8]) -> Outcome<StreamId> {
    let Some(excluded) = text.strip_prefix(b"(") else { return parse_position(text, 0) };
    parse_id(excluded)?.successor().ok_or(CommandError::Message("invalid start ID for the interval"))
}

/// The last id in an interval.
fn parse_end(text: &[u8]) -> Outcome<StreamId> {
    let Some(excluded) = text.strip_prefix(b"(") else { return parse_position(text, u64::MAX) };
    let excluded = StreamId::parse(excluded, u64::MAX).ok_or(INVALID_ID)?;
    excluded.predecessor().ok_or(CommandError::Message("invalid end ID for the interval"))
}

/// A count for which a negative number means zero.
fn clamped_count(args: &mut Args) -> Outcome<usize> {
    Ok(args.integer()?.try_into().unwrap_or(0))
}

/// For a command that does not tell a missing key from a missing group.
fn no_key_or_group(key: &[u8], group: &[u8], context: &str) -> CommandError {
    CommandError::line(
        [b"NOGROUP No such key '", key, b"' or consumer group '", group, b"'", context.as_bytes()].concat(),
    )
}

fn no_group(key: &[u8], group: &[u8]) -> CommandError {
    CommandError::line([b"NOGROUP No such consumer group '", group, b"' for key name '", key, b"'"].concat())
}

fn reply_entry(reply: &mut Reply, entry: StreamEntry) {
    reply.array(2);
    reply_id_and_fields(reply, entry);
}

fn reply_id_and_fields(reply: &mut Reply, entry: StreamEntry) {
    reply.bulk(entry.id.text());
    reply.array(2 * entry.fields.len());
    for (name, value) in entry.fields {
        name.reply(reply);
        value.reply(reply);
    }
}

/// Writes an array whose length is not known beforehand, and returns that length.
fn reply_each<T>(
    reply: &mut Reply,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Reply, T),
) -> usize {
    let start = reply.mark();
    let mut len = 0;
    for item in items {
        write(reply, item);
        len += 1;
    }
    reply.insert(start, |reply| reply.array(len));
    len
}
