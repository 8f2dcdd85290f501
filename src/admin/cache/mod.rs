//! CACHE: why reads miss, and what would help.

mod doctor;

pub use doctor::{amount, refused_writes, size};

use std::fmt::Write;

use super::prelude::*;
use crate::clock::Nanos;
use crate::config::Policy;
use crate::keyspace::{Cause, CurvePoint, NoCurve, PrefixReport};
use crate::stats::Histogram;

/// No prefix ends in a bracket, so this cannot be one.
const REST: &str = "(other)";

/// All that the doctor, the page and the metrics tell of the cache.
pub struct Overview {
    pub hits: u64,
    pub misses: u64,
    pub keys: usize,
    pub evicted: u64,
    /// The bytes that count against `maxmemory`.
    pub used: usize,
    pub maxmemory: usize,
    pub policy: Policy,
    pub refused_writes: Option<String>,
    pub curve: Result<Vec<CurvePoint>, NoCurve>,
    /// Without names, the rows are numbered.
    pub shows_names: bool,
    pub prefixes: Vec<PrefixReport>,
    /// For each command, its durations and their sum.
    pub durations: Vec<(&'static str, Box<Histogram>, Nanos)>,
}

/// Who asks for an overview.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reader {
    Admin,
    Page,
    Scraper,
}

impl Overview {
    pub fn of(engine: &mut Engine, reader: Reader) -> Self {
        let shows_names = reader == Reader::Admin || engine.cx.settings.metrics_prefixes;
        let prefixes = engine.cx.db.prefixes(shows_names || reader == Reader::Page).unwrap_or_default();
        let timed = engine.commands.iter().zip(&engine.stats.commands).filter(|_| reader == Reader::Scraper);
        let db = &engine.cx.db;
        Self {
            hits: db.stats.hits,
            misses: db.stats.misses,
            keys: db.key_count(),
            evicted: db.stats.evicted,
            used: db.counted_memory(),
            maxmemory: engine.cx.settings.maxmemory.bytes,
            policy: engine.cx.settings.maxmemory_policy,
            refused_writes: refused_writes(engine),
            curve: db.curve(),
            shows_names,
            prefixes,
            durations: timed
                .filter_map(|(command, stats)| {
                    Some((command.spec.name, stats.durations.clone()?, stats.nanos))
                })
                .collect(),
        }
    }

    /// A row's name as one line of text. No two rows have the same.
    pub fn name_of(&self, row: usize) -> String {
        let prefix = &self.prefixes[row].prefix;
        if prefix.is_empty() {
            return REST.into();
        }
        if !self.shows_names {
            return format!("prefix {}", row + 1);
        }
        let mut name = String::new();
        for chunk in prefix.utf8_chunks() {
            for letter in chunk.valid().chars() {
                match letter {
                    '"' | '\'' => name.push(letter),
                    _ => name.extend(letter.escape_debug()),
                }
            }
            for byte in chunk.invalid() {
                write!(name, "\\x{byte:02x}").expect("writing to a string cannot fail");
            }
        }
        name
    }
}

fn unavailable(reason: NoCurve) -> CommandError {
    CommandError::line(format!("ERR {reason}"))
}

fn prefixes(engine: &mut Engine, _: &mut Args) -> Outcome {
    let rows = engine.cx.db.prefixes(true).ok_or_else(|| unavailable(NoCurve::Off))?;
    let reply = &mut engine.cx.reply;
    reply.array(rows.len());
    for row in rows {
        reply.map(6 + Cause::ALL.len());
        reply.field("prefix").bulk(if row.prefix.is_empty() { REST.as_bytes() } else { &row.prefix });
        reply.field("keys").integer(row.keys);
        reply.field("bytes").integer(row.bytes);
        reply.field("hits").integer(row.hits);
        reply.field("misses").integer(row.misses());
        for cause in Cause::ALL {
            reply.field(format!("misses-{}", cause.name())).integer(row.causes[cause as usize]);
        }
        reply.field("evicted-unread").integer(row.evicted_unread);
    }
    Ok(())
}

fn curve(engine: &mut Engine, _: &mut Args) -> Outcome {
    let points = engine.cx.db.curve().map_err(unavailable)?;
    let reply = &mut engine.cx.reply;
    reply.array(points.len());
    for point in points {
        reply.array(2);
        reply.integer(point.limit.min(i64::MAX as usize));
        reply.double((point.miss_ratio * 1e4).round() / 1e4);
    }
    Ok(())
}

fn doctor(engine: &mut Engine, _: &mut Args) -> Outcome {
    let advice = Overview::of(engine, Reader::Admin).advice();
    engine.cx.reply.verbatim(advice.join("\n") + "\n");
    Ok(())
}

const ADMIN: Flags = flags!(ADMIN | NOSCRIPT | LOADING | STALE);

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::container("cache").doc("8.8.0", "", "Explains the cache's misses."),
        Command::new("cache|prefixes", prefixes, 2, ADMIN).doc(
            "8.8.0",
            "",
            "Gives the keys, hits and causes of misses of each prefix.",
        ),
        Command::new("cache|curve", curve, 2, ADMIN).doc(
            "8.8.0",
            "",
            "Gives the miss ratio that other memory limits would have had.",
        ),
        Command::new("cache|doctor", doctor, 2, ADMIN).doc(
            "8.8.0",
            "",
            "Names the largest causes of misses, and their remedies.",
        ),
        help_row("cache|help", "8.8.0"),
    ],
};
