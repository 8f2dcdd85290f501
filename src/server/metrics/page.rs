//! The page at `/`. It is drawn here, so it needs no script, and the browser loads it again every few seconds.

use crate::admin::{Overview, amount, size};
use crate::keyspace::{Cause, CurvePoint, NoCurve, PrefixReport};

const STYLE: &str = include_str!("page.css");
const REFRESH_SECONDS: u32 = 5;

/// The plot's size, and the edges of its grid.
const WIDTH: f64 = 420.0;
const HEIGHT: f64 = 260.0;
const LEFT: f64 = 68.0;
const RIGHT: f64 = WIDTH - 30.0;
const TOP: f64 = 24.0;
const BOTTOM: f64 = HEIGHT - 44.0;

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

fn note(text: &str) -> String {
    format!("<p class=note>{text}</p>")
}

fn filled_bar(percent: f64) -> String {
    format!("<div class=bar><span class=fill style=\"width:{:.1}%\"></span></div>", percent.min(100.0))
}

pub fn render(overview: &Overview) -> String {
    let advice: String =
        overview.advice().iter().map(|sentence| format!("<li>{}</li>", escape(sentence))).collect();
    format!(
        "<!doctype html><html lang=en><head><meta charset=utf-8><title>Mayfly</title>\
         <meta name=viewport content=\"width=device-width, initial-scale=1\">\
         <meta http-equiv=refresh content={REFRESH_SECONDS}><link rel=icon href=\"data:,\">\
         <style>{STYLE}</style></head><body>\
         <h1>Mayfly <small>since the start or CONFIG RESETSTAT</small></h1><main>\
         <section><h2>Hit rate</h2>{}</section><section><h2>Memory</h2>{}</section>\
         <section><h2>Advice</h2><ol>{advice}</ol></section>\
         <section><h2>Miss ratio at other limits</h2>{}</section>\
         <section class=wide><h2>Prefixes</h2>{}</section></main></body></html>\n",
        hit_rate(overview),
        memory(overview),
        curve(overview),
        prefixes(overview),
    )
}

fn hit_rate(&Overview { hits, misses, .. }: &Overview) -> String {
    let rate = percent(hits, hits + misses);
    let figure = if hits + misses == 0 { "No reads yet".into() } else { format!("{rate:.1}%") };
    let counts = note(&format!("{} hits, {} misses", amount(hits), amount(misses)));
    format!("<p class=figure>{figure}</p>{}{counts}", filled_bar(rate))
}

fn memory(overview: &Overview) -> String {
    let used = overview.used as u64;
    let (limit, share) = match overview.maxmemory as u64 {
        0 => (", no limit".into(), 0.0),
        limit => (format!(" of {}", size(limit)), percent(used, limit)),
    };
    let keys = amount(overview.keys as u64);
    let details = note(&format!("{keys} keys, {} evicted, {}", amount(overview.evicted), overview.policy));
    format!("<p class=figure>{}{limit}</p>{}{details}", size(used), filled_bar(share))
}

fn curve(overview: &Overview) -> String {
    match &overview.curve {
        Ok(points) => plot(points),
        Err(reason) => note(&format!("There is no curve, because {reason}.")),
    }
}

fn plot(points: &[CurvePoint]) -> String {
    let highest = points.iter().map(|point| point.miss_ratio).fold(0.0, f64::max);
    let ceiling = [0.04, 0.1, 0.2, 0.4, 0.6, 0.8].into_iter().find(|&step| step >= highest).unwrap_or(1.0);
    let y_of = |ratio: f64| BOTTOM - (BOTTOM - TOP) * ratio / ceiling;
    let mut grid = String::new();
    for ratio in [0.0, ceiling / 2.0, ceiling] {
        let y = y_of(ratio);
        grid += &format!(
            "<line x1=44 x2={WIDTH} y1={y:.0} y2={y:.0} /><text class=axis x=38 y={:.0}>{:.0}%</text>",
            y + 4.0,
            ratio * 100.0
        );
    }
    let mut line = String::new();
    let mut marks = String::new();
    for (index, point) in points.iter().enumerate() {
        let x = LEFT + (RIGHT - LEFT) * index as f64 / (points.len() - 1) as f64;
        let y = y_of(point.miss_ratio);
        let (class, scale) = if point.scale == 1.0 {
            ("actual", "now".into())
        } else {
            ("other", format!("×{}", point.scale))
        };
        line += &format!("{x:.0},{y:.1} ");
        marks += &format!(
            "<circle class={class} cx={x:.0} cy={y:.1} r=4 /><text class=value x={x:.0} y={:.0}>{:.1}%</text>\
             <text x={x:.0} y={}>{}</text><text x={x:.0} y={}>{scale}</text>",
            y - 10.0,
            point.miss_ratio * 100.0,
            BOTTOM + 20.0,
            size(point.limit as u64),
            BOTTOM + 36.0,
        );
    }
    format!(
        "<svg viewBox=\"0 0 {WIDTH} {HEIGHT}\" role=img aria-label=\"The miss ratio against the memory limit\">\
         {grid}<polyline points=\"{line}\" />{marks}</svg>"
    )
}

fn prefixes(overview: &Overview) -> String {
    if matches!(overview.curve, Err(NoCurve::Off)) {
        return note("Prefixes are not counted, because cache-insight is off.");
    }
    if overview.prefixes.is_empty() {
        return note("Prefixes appear here once keys are written or read.");
    }
    let rows = overview.prefixes.iter().enumerate();
    let rows: String = rows.map(|(index, row)| prefix_row(&overview.name_of(index), row)).collect();
    let legend =
        Cause::ALL.map(|cause| format!("<span class=\"key {0}\"></span>{0}", cause.name())).join(" &ensp;");
    let names = if overview.shows_names { "" } else { " Set metrics-prefixes yes to see the names here." };
    format!(
        "<table><tr><th>Prefix<th class=detail>Keys<th class=detail>Memory<th>Hit rate<th>Misses\
         <th class=causes>Causes<th class=detail>Evicted unread</tr>{rows}</table>{}{}",
        note(&legend),
        note(&format!("The figures are estimates from samples.{names}")),
    )
}

fn prefix_row(name: &str, row: &PrefixReport) -> String {
    let reads = row.hits + row.misses();
    let rate = if reads == 0 { "unread".into() } else { format!("{:.1}%", percent(row.hits, reads)) };
    let causes = Cause::ALL.map(|cause| {
        let share = percent(row.causes[cause as usize], row.misses());
        format!("<span class={0} title=\"{share:.0}% {0}\" style=\"width:{share:.1}%\"></span>", cause.name())
    });
    format!(
        "<tr><td>{}<td class=detail>{}<td class=detail>{}<td>{rate}<td>{}\
         <td class=causes><div class=bar>{}</div><td class=detail>{}</tr>",
        escape(name),
        amount(row.keys),
        size(row.bytes),
        amount(row.misses()),
        causes.concat(),
        amount(row.evicted_unread),
    )
}
