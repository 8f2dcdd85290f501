//! OBJECT: how a key is stored and used.

use super::prelude::*;
use crate::value::{self, Item};

const SWITCH_NOTE: &str = "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";

fn encoding(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.optional_bulk(cx.db.peek(args.bytes()?).map(value::encoding_of));
    Ok(())
}

/// Replies with a number worked out from the key and its access word, or null for a missing key.
fn describe(cx: &mut Context, args: &mut Args, number: fn(&Context, &[u8], u32) -> Outcome<u64>) -> Outcome {
    let key = args.bytes()?;
    match cx.db.peek(key).map(Item::access) {
        Some(word) => cx.reply.integer(number(cx, key, word)?),
        None => cx.reply.null(),
    }
    Ok(())
}

fn idle_seconds(cx: &Context, _: &[u8], word: u32) -> Outcome<u64> {
    if cx.db.recency.counts_frequency() {
        return Err(CommandError::line(format!(
            "ERR An LFU maxmemory policy is selected, idle time not tracked. {SWITCH_NOTE}"
        )));
    }
    Ok(cx.db.recency.idle_millis(word) / 1000)
}

fn frequency(cx: &Context, key: &[u8], word: u32) -> Outcome<u64> {
    // S3-FIFO counts only three reads, which cannot tell the hottest keys from the warm ones.
    if let Some(standing) = cx.db.recency.standing(word) {
        return Ok(standing.saturating_add(cx.db.heat(key)).into());
    }
    if !cx.db.recency.counts_frequency() {
        return Err(CommandError::line(format!(
            "ERR An LFU maxmemory policy is not selected, access frequency not tracked. {SWITCH_NOTE}"
        )));
    }
    Ok(cx.db.recency.frequency(word).into())
}

const fn subcommand(name: &'static str, run: Handler) -> Command {
    Command::new(name, run, 3, flags!(READONLY)).key(2, Access::RO)
}

pub const FAMILY: Family = Family {
    group: Group::GENERIC,
    commands: &[
        Command::container("object").doc("2.2.3", "", "Shows how a key is stored and used."),
        subcommand("object|encoding", encoding).doc(
            "2.2.3",
            "key",
            "Names the form in which a value is stored.",
        ),
        subcommand("object|freq", |cx, args| describe(cx, args, frequency)).doc(
            "4.0.0",
            "key",
            "Gives a key's LFU counter.",
        ),
        subcommand("object|idletime", |cx, args| describe(cx, args, idle_seconds)).doc(
            "2.2.3",
            "key",
            "Gives the seconds since a key was last used.",
        ),
        subcommand("object|refcount", |cx, args| describe(cx, args, |_, _, _| Ok(1))).doc(
            "2.2.3",
            "key",
            "Counts the keys that share a value, which is always one.",
        ),
        help_row("object|help", "6.2.0"),
    ],
};
