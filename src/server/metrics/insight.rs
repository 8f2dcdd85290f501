//! The metrics that are not fields of INFO: the curve, the causes of misses, the prefixes and the histograms.

use crate::admin::Overview;
use crate::clock::{MICROSECOND, Nanos, SECOND};
use crate::keyspace::{Cause, PrefixReport};

/// The upper bounds of the histograms' buckets.
const BUCKET_MICROS: [Nanos; 11] = [1, 4, 16, 64, 250, 1000, 4000, 16_000, 64_000, 250_000, 1_000_000];

type Figure = fn(&PrefixReport) -> u64;

/// Estimates may be revised downwards, which a counter must not be, so all are gauges.
const BY_PREFIX: [(&str, &str, Figure); 4] = [
    ("mayfly_prefix_keys", "Estimated keys under each prefix.", |row| row.keys),
    ("mayfly_prefix_bytes", "Estimated memory of those keys.", |row| row.bytes),
    ("mayfly_prefix_hits", "Estimated hits so far.", |row| row.hits),
    ("mayfly_prefix_evicted_unread", "Estimated keys evicted without a read so far.", |row| {
        row.evicted_unread
    }),
];

/// Each sample is what follows the metric's name on its line.
fn add(text: &mut String, name: &str, kind: &str, help: &str, samples: impl IntoIterator<Item = String>) {
    let lines: String = samples.into_iter().map(|sample| format!("{name}{sample}\n")).collect();
    if !lines.is_empty() {
        *text += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{lines}");
    }
}

pub fn expose(overview: &Overview) -> String {
    let mut text = String::new();
    let curve = overview.curve.iter().flatten();
    let points = curve.map(|point| format!("{{scale=\"{}\"}} {}", point.scale, point.miss_ratio));
    add(
        &mut text,
        "mayfly_curve_miss_ratio",
        "gauge",
        "The miss ratio at this multiple of maxmemory.",
        points,
    );
    let causes = Cause::ALL.map(|cause| {
        let misses: u64 = overview.prefixes.iter().map(|row| row.causes[cause as usize]).sum();
        format!("{{cause=\"{}\"}} {misses}", cause.name())
    });
    if !overview.prefixes.is_empty() {
        add(
            &mut text,
            "mayfly_misses",
            "gauge",
            "Estimated misses so far, by why the key was missing.",
            causes,
        );
    }
    if overview.shows_names {
        add_prefixes(&mut text, overview);
    }
    add_durations(&mut text, overview);
    text
}

fn add_prefixes(text: &mut String, overview: &Overview) {
    let label =
        |index| format!("prefix=\"{}\"", overview.name_of(index).replace('\\', "\\\\").replace('"', "\\\""));
    let rows: Vec<_> = overview.prefixes.iter().enumerate().map(|(index, row)| (label(index), row)).collect();
    for (name, help, figure) in BY_PREFIX {
        add(
            text,
            name,
            "gauge",
            help,
            rows.iter().map(|(label, row)| format!("{{{label}}} {}", figure(row))),
        );
    }
    let misses = rows.iter().flat_map(|(label, row)| {
        Cause::ALL
            .map(|cause| format!("{{{label},cause=\"{}\"}} {}", cause.name(), row.causes[cause as usize]))
    });
    add(text, "mayfly_prefix_misses", "gauge", "Estimated misses so far, by prefix and cause.", misses);
}

fn add_durations(text: &mut String, overview: &Overview) {
    let seconds = |nanos: Nanos| nanos as f64 / SECOND as f64;
    let mut samples = Vec::new();
    for (command, histogram, sum) in &overview.durations {
        let mut steps = histogram.cumulative().peekable();
        let mut calls = 0;
        for bound in BUCKET_MICROS.map(|micros| micros * MICROSECOND) {
            while let Some((_, up_to_here)) = steps.next_if(|&(duration, _)| duration <= bound) {
                calls = up_to_here;
            }
            samples.push(format!("_bucket{{cmd=\"{command}\",le=\"{}\"}} {calls}", seconds(bound)));
        }
        samples.push(format!("_bucket{{cmd=\"{command}\",le=\"+Inf\"}} {}", histogram.count()));
        samples.push(format!("_sum{{cmd=\"{command}\"}} {}", seconds(*sum)));
        samples.push(format!("_count{{cmd=\"{command}\"}} {}", histogram.count()));
    }
    add(
        text,
        "mayfly_command_duration_seconds",
        "histogram",
        "How long calls of each command took.",
        samples,
    );
}
