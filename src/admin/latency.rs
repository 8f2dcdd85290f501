//! LATENCY: what has kept clients waiting, and how long each command takes.

use std::collections::{BTreeMap, BTreeSet};

use super::prelude::*;
use crate::clock::MICROSECOND;
use crate::resp::Reply;
use crate::stats::{Histogram, Spikes};

const GRAPH_COLUMNS: usize = 80;
const GRAPH_ROWS: u64 = 4;

fn spikes_of<'a>(events: &'a BTreeMap<&str, Spikes>, name: &[u8]) -> Option<&'a Spikes> {
    events.get(str::from_utf8(name).ok()?)
}

fn latest(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.array(engine.latency.events.len());
    for (event, spikes) in &engine.latency.events {
        let last = spikes.recent.back().copied().unwrap_or_default();
        engine.cx.reply.array(4);
        engine.cx.reply.bulk(event);
        engine.cx.reply.integer(last.unix_seconds);
        engine.cx.reply.integer(last.millis);
        engine.cx.reply.integer(spikes.worst_millis);
    }
    Ok(())
}

fn history(engine: &mut Engine, args: &mut Args) -> Outcome {
    let recent = spikes_of(&engine.latency.events, args.bytes()?)
        .map(|spikes| spikes.recent.iter())
        .unwrap_or_default();
    engine.cx.reply.array(recent.len());
    for spike in recent {
        engine.cx.reply.array(2);
        engine.cx.reply.integer(spike.unix_seconds);
        engine.cx.reply.integer(spike.millis);
    }
    Ok(())
}

fn reset(engine: &mut Engine, args: &mut Args) -> Outcome {
    let names = args.rest();
    let before = engine.latency.events.len();
    engine.latency.events.retain(|event, _| {
        !names.is_empty() && !names.iter().any(|name| name.eq_ignore_ascii_case(event.as_bytes()))
    });
    engine.cx.reply.integer(before - engine.latency.events.len());
    Ok(())
}

fn age(seconds: i64) -> String {
    let unit = [(86_400, 'd'), (3600, 'h'), (60, 'm')].into_iter().find(|&(length, _)| seconds >= length);
    let (length, letter) = unit.unwrap_or((1, 's'));
    format!("{}{letter}", seconds / length)
}

/// A bar for each of the latest spikes, with its age written downwards beneath it.
fn graph(engine: &mut Engine, args: &mut Args) -> Outcome {
    let event = args.bytes()?;
    let spikes = spikes_of(&engine.latency.events, event)
        .ok_or_else(|| CommandError::quoting("ERR No samples available for event '", event, "'"))?;
    let shown = spikes.recent.range(spikes.recent.len().saturating_sub(GRAPH_COLUMNS)..);
    let millis = shown.clone().map(|spike| spike.millis);
    let low = millis.clone().min().unwrap_or(0);
    let high = millis.clone().max().unwrap_or(0);
    let mut lines = vec![
        format!(
            "{} - high {high} ms, low {low} ms (all time high {} ms)",
            event.escape_ascii(),
            spikes.worst_millis
        ),
        "-".repeat(GRAPH_COLUMNS),
    ];
    for row in (0..GRAPH_ROWS).rev() {
        lines.push(
            millis.clone().map(|millis| if millis * GRAPH_ROWS > row * high { '#' } else { ' ' }).collect(),
        );
    }
    let ages: Vec<_> = shown.map(|spike| age(engine.cx.db.now() / 1000 - spike.unix_seconds)).collect();
    for row in 0..ages.iter().map(String::len).max().unwrap_or(0) {
        lines.push(ages.iter().map(|age| age.chars().nth(row).unwrap_or(' ')).collect());
    }
    engine.cx.reply.verbatim(lines.join("\n") + "\n");
    Ok(())
}

fn advice(event: &str) -> &'static str {
    match event {
        "command" => {
            "SLOWLOG GET names the commands. Walk large collections and the keyspace with the SCAN family."
        }
        "fast-command" => {
            "These do little work, so look for a busy host, a CPU quota, swapping or very large values."
        }
        "expire-cycle" => {
            "Expiry runs in short slices. Check that lazyfree-lazy-expire is on and the host has CPU to spare."
        }
        "eviction-cycle" => {
            "Eviction runs in short slices. Check that lazyfree-lazy-eviction is on and the host has CPU to spare."
        }
        _ => "LATENCY HISTORY shows when it happened.",
    }
}

fn doctor(engine: &mut Engine, _: &mut Args) -> Outcome {
    let describe = |(event, spikes): (&&str, &Spikes)| {
        let count = spikes.recent.len();
        let worst = spikes.worst_millis;
        let mean = spikes.recent.iter().map(|spike| spike.millis).sum::<u64>() / count.max(1) as u64;
        format!(
            "{event}: {count} latency spikes (average {mean} ms, worst ever {worst} ms).\n  {}\n",
            advice(event)
        )
    };
    let report = match engine.cx.settings.latency_monitor_threshold {
        _ if !engine.latency.events.is_empty() => engine.latency.events.iter().map(describe).collect(),
        0 => "The latency monitor is off. Turn it on with CONFIG SET latency-monitor-threshold <milliseconds>.\n".into(),
        threshold => format!("No delay of {threshold} ms or more is on record.\n"),
    };
    engine.cx.reply.verbatim(report);
    Ok(())
}

/// Redis's buckets start at 1024 ns and double.
fn write_histogram(reply: &mut Reply, histogram: &Histogram) {
    let buckets: BTreeMap<_, _> = histogram
        .cumulative()
        .map(|(nanos, calls)| (nanos.max(1024).next_power_of_two() / MICROSECOND, calls))
        .collect();
    reply.map(2);
    reply.field("calls").integer(histogram.count());
    reply.field("histogram_usec").map(buckets.len());
    buckets.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| reply.integer(number));
}

fn histogram(engine: &mut Engine, args: &mut Args) -> Outcome {
    let mut commands: Vec<_> =
        if args.remaining() == 0 { engine.commands.iter().collect() } else { Vec::new() };
    let mut seen = BTreeSet::new();
    for command in args.rest().iter().filter_map(|name| engine.commands.by_full_name(name)) {
        commands.extend(
            engine.commands.subcommands(command).chain([command]).filter(|command| seen.insert(command.id)),
        );
    }
    let found = commands.iter().filter_map(|command| {
        Some((command.spec.name, engine.stats.commands[usize::from(command.id)].durations.as_deref()?))
    });
    engine.cx.reply.map(found.clone().count());
    for (name, histogram) in found {
        engine.cx.reply.bulk(name);
        write_histogram(&mut engine.cx.reply, histogram);
    }
    Ok(())
}

const ADMIN: Flags = flags!(ADMIN | NOSCRIPT | LOADING | STALE);

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::container("latency").doc("2.8.13", "", "Shows what has kept clients waiting."),
        Command::new("latency|latest", latest, 2, ADMIN).doc(
            "2.8.13",
            "",
            "Gives the latest and the worst spike of each event.",
        ),
        Command::new("latency|history", history, 3, ADMIN).doc(
            "2.8.13",
            "event",
            "Gives an event's recent spikes.",
        ),
        Command::new("latency|reset", reset, -2, ADMIN).doc(
            "2.8.13",
            "[event [event ...]]",
            "Forgets the spikes of some events, or of all.",
        ),
        Command::new("latency|graph", graph, 3, ADMIN).doc(
            "2.8.13",
            "event",
            "Draws an event's recent spikes.",
        ),
        Command::new("latency|doctor", doctor, 2, ADMIN).doc(
            "2.8.13",
            "",
            "Sums up the spikes, with advice.",
        ),
        Command::new("latency|histogram", histogram, -2, ADMIN).doc(
            "7.0.0",
            "[command [command ...]]",
            "Gives the distribution of the time that commands took.",
        ),
        help_row("latency|help", "2.8.13"),
    ],
};
