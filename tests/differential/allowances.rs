//! Every way in which replies may differ, each with its reason. All else must be equal byte for byte.

use crate::families::Dialect;
use crate::node::Node;
use crate::step::{Command, Step};
use crate::support::Value;
use crate::vocabulary::FAR_FUTURE;

/// How far apart the servers may be in running one command, on a busy machine.
const SKEW_SECONDS: i64 = 20;

/// XINFO fields that tell the time, or describe Redis's own data structure.
const MASKED_FIELDS: [&str; 6] =
    ["idle", "inactive", "seen-time", "active-time", "radix-tree-keys", "radix-tree-nodes"];

/// The fields that Redis has in XINFO STREAM, and Valkey lacks.
const REDIS_FIELDS: [&str; 7] = [
    "idmp-duration",
    "idmp-maxsize",
    "pids-tracked",
    "iids-tracked",
    "iids-added",
    "iids-duplicates",
    "nacked-count",
];

pub fn agree(dialect: Dialect, command: &Command, mine: &Value, theirs: &Value) -> bool {
    // Valkey words many errors differently from Redis, whose wording Mayfly keeps.
    if dialect == Dialect::Valkey && mine.is_error() && theirs.is_error() {
        return !mine.bytes().starts_with(b"ERR unknown command");
    }
    is_known_difference(command, mine, theirs) || same_reply(command, mine, theirs)
}

/// Where the reference cannot judge.
fn is_known_difference(command: &Command, mine: &Value, theirs: &Value) -> bool {
    match (&*command.name(), command.0.len()) {
        // Each server has its own list of commands.
        ("COMMAND", 1) => !mine.items().is_empty(),
        // The peers let sloppy key counts such as `+1` pass here, though the command itself refuses them.
        ("COMMAND", _) => {
            mine.bytes().starts_with(b"ERR Invalid arguments")
                && ["+1", " 1", "01", "1.5"].iter().any(|count| command.has(count))
        }
        // Redis keeps a short string in one block with its key, so the bound depends on the key's length.
        ("OBJECT", 3) => mine.text() == "embstr" && theirs.text() == "raw",
        // Junk can be one of Valkey's options, which Redis lacks.
        ("HSETEX", _) => theirs.bytes().eq_ignore_ascii_case(b"ERR unknown argument: NX"),
        ("ARGREP", _) => {
            !mine.is_error()
                && !theirs.is_error()
                && command
                    .0
                    .windows(2)
                    .any(|pair| pair[0].eq_ignore_ascii_case(b"RE") && misleads_tre(&pair[1]))
        }
        _ => false,
    }
}

/// Redis's regex library, TRE, demands an assertion that a repetition or an alternative makes optional, takes a
/// NUL byte for the end of the text, and drops an empty alternative after `(?i)`. Mayfly follows POSIX.
fn misleads_tre(pattern: &[u8]) -> bool {
    let pattern = String::from_utf8_lossy(pattern).replace("[^", "[");
    let has_assertion = ["^", r"\<", r"\>"].iter().any(|assertion| pattern.contains(assertion));
    pattern.contains('$')
        || (has_assertion && pattern.contains(['*', '?', '{', '|']))
        || (pattern.contains("(?i)") && pattern.contains('|'))
}

/// Redis 8 refuses to sort by an empty weight. Mayfly takes it for zero, as Valkey and Redis 7 do.
pub fn refuses_an_empty_weight(replies: &[(&Command, Value)], reference: &mut Node) -> bool {
    let has_empty_string = |value: &Value| value.raw().windows(6).any(|bytes| bytes == b"$0\r\n\r\n");
    replies.iter().any(|(_, reply)| reply.bytes().starts_with(b"ERR One or more scores can't be converted"))
        && reference.data().values().flatten().any(|(_, contents)| has_empty_string(contents))
}

/// A key stored with a past deadline expires when each server gets round to it.
pub fn is_timed(event: &str) -> bool {
    event.ends_with(" expired") || event.contains(":expired ")
}

pub fn events_agree(dialect: Dialect, step: &Step, [mine, theirs]: &[Vec<String>; 2]) -> bool {
    // A past deadline is `del` in Redis, and `expired` in Valkey.
    if dialect == Dialect::Valkey && step.commands.iter().any(|command| command.name().contains("EXPIRE")) {
        let is_deletion = |event: &&String| event.ends_with(" del") || event.contains(":del ");
        return mine
            .iter()
            .filter(|event| !is_deletion(event))
            .eq(theirs.iter().filter(|event| !is_deletion(event)));
    }
    // A BITFIELD write that overflows still pads the string. The peers keep quiet about that change.
    let may_only_pad =
        step.commands.iter().any(|command| command.name() == "BITFIELD" && command.has("FAIL"));
    let other_than_setbit = |events: &[String]| {
        events.iter().filter(|event| !event.contains("setbit")).cloned().collect::<Vec<_>>()
    };
    mine == theirs
        || (may_only_pad && mine.len() > theirs.len() && other_than_setbit(mine) == other_than_setbit(theirs))
}

pub fn same_data(dialect: Dialect, mine: &[(Command, Value)], theirs: &[(Command, Value)]) -> bool {
    let same = |command: &Command, mine: &Value, theirs: &Value| match &*command.name() {
        "XINFO" if dialect == Dialect::Valkey => same_reply(command, &without(&REDIS_FIELDS, mine), theirs),
        _ => same_reply(command, mine, theirs),
    };
    mine.len() == theirs.len()
        && mine.iter().zip(theirs).all(|((command, mine), (_, theirs))| same(command, mine, theirs))
}

fn same_reply(command: &Command, mine: &Value, theirs: &Value) -> bool {
    match &*command.name() {
        // Each server reads its own clock.
        "TTL" | "EXPIRETIME" | "HTTL" | "HEXPIRETIME" => close_in_time(mine, theirs, 1),
        "PTTL" | "PEXPIRETIME" | "HPTTL" | "HPEXPIRETIME" => close_in_time(mine, theirs, 1000),
        _ => normalised(command, mine) == normalised(command, theirs),
    }
}

fn close_in_time(mine: &Value, theirs: &Value, per_second: i64) -> bool {
    match (mine, theirs) {
        (Value::Line(b':', _), Value::Line(b':', _)) => {
            let (mine, theirs) = (mine.integer(), theirs.integer());
            // Status codes and absolute deadlines owe nothing to the clock.
            let is_exact = theirs <= 0 || (FAR_FUTURE..FAR_FUTURE + 10).contains(&(theirs / per_second));
            mine.abs_diff(theirs) <= if is_exact { 0 } else { (SKEW_SECONDS * per_second) as u64 }
        }
        (Value::Items(b'*', mine), Value::Items(b'*', theirs)) if mine.len() == theirs.len() => {
            mine.iter().zip(theirs).all(|(mine, theirs)| close_in_time(mine, theirs, per_second))
        }
        _ => mine == theirs,
    }
}

fn normalised(command: &Command, reply: &Value) -> Value {
    match &*command.name() {
        // These follow the order of a hash table.
        "KEYS" | "SMEMBERS" | "SINTER" | "SUNION" | "SDIFF" | "HKEYS" | "HVALS" => sorted(reply, 1),
        "HGETALL" => sorted(reply, 2),
        // So does the page of a scan whose cursor or COUNT has been damaged.
        "SCAN" | "SSCAN" | "HSCAN" | "ZSCAN" if !(command.has("10000") && command.has("0")) => {
            map_items(reply, |_| Value::bulk("any"))
        }
        "SCAN" | "SSCAN" => map_items(reply, |item| sorted(item, 1)),
        "HSCAN" | "ZSCAN" if command.has("NOVALUES") || command.has("NOSCORES") => {
            map_items(reply, |item| sorted(item, 1))
        }
        "HSCAN" | "ZSCAN" => map_items(reply, |item| sorted(item, 2)),
        // These choose at random, so only the reply's form and size are compared.
        "RANDOMKEY" | "SPOP" | "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER" => blanked(reply),
        // These tell how long entries and consumers have been idle.
        "XPENDING" | "XINFO" | "XREADGROUP" => masked(reply),
        // Beside the count, the length and the cursor, it describes each server's own data structure.
        // They are found by name, since a script's map has an order of its own.
        "ARINFO" if let Value::Items(kind, items) = reply => {
            let names = items.iter().step_by(2);
            let is_shared =
                |pair: &&[Value]| ["count", "len", "next-insert-index"].contains(&&*pair[0].text());
            Value::Items(*kind, names.chain(items.chunks(2).filter(is_shared).flatten()).cloned().collect())
        }
        _ => reply.clone(),
    }
}

fn map_items(reply: &Value, change: impl Fn(&Value) -> Value) -> Value {
    match reply {
        Value::Items(kind, items) => Value::Items(*kind, items.iter().map(change).collect()),
        _ => reply.clone(),
    }
}

/// Sorts an aggregate's items in runs of `width`.
fn sorted(reply: &Value, width: usize) -> Value {
    let Value::Items(kind, items) = reply else { return reply.clone() };
    let mut runs: Vec<_> = items.chunks(width).collect();
    runs.sort();
    Value::Items(*kind, runs.concat())
}

fn blanked(reply: &Value) -> Value {
    match reply {
        Value::Blob(kind @ b'$', _) | Value::Line(kind @ b',', _) => Value::Line(*kind, b"any".into()),
        _ => map_items(reply, blanked),
    }
}

fn masked(reply: &Value) -> Value {
    let Value::Items(kind, mut items) = map_items(reply, masked) else { return reply.clone() };
    let is_id =
        |item: &Value| item.bytes().first().is_some_and(u8::is_ascii_digit) && item.text().contains('-');
    // A pending entry is its ID, perhaps its consumer, a time, and the number of deliveries.
    if let [id, .., time @ Value::Line(b':', _), Value::Line(b':', _)] = &mut items[..]
        && is_id(id)
        && time.integer() >= 0
    {
        *time = Value::bulk("masked");
    }
    for index in 1..items.len() {
        if MASKED_FIELDS.contains(&&*items[index - 1].text()) {
            items[index] = Value::bulk("masked");
        }
    }
    Value::Items(kind, items)
}

fn without(fields: &[&str], reply: &Value) -> Value {
    let mut reply = map_items(reply, |item| without(fields, item));
    for &field in fields {
        if let Value::Items(_, items) = &mut reply
            && let Some(index) = items.iter().position(|item| item.text() == field)
        {
            items.drain(index..index + 2);
        }
    }
    reply
}
