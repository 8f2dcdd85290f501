//! Figures, their medians, and the Markdown table that shows them.

use std::time::Duration;

use crate::contender::Contender;

#[derive(Clone, Copy)]
enum Better {
    Lower,
    Higher,
}

pub struct Figure {
    label: String,
    value: f64,
    better: Better,
}

impl Figure {
    /// A figure for which less is better.
    pub fn cost(label: impl Into<String>, value: f64) -> Self {
        Self { label: label.into(), value, better: Better::Lower }
    }

    /// A figure for which more is better.
    pub fn merit(label: impl Into<String>, value: f64) -> Self {
        Self { better: Better::Higher, ..Self::cost(label, value) }
    }

    pub fn millis(label: &str, time: Duration) -> Self {
        Self::cost(format!("{label}, ms"), time.as_secs_f64() * 1e3)
    }

    /// How many times better this is than the best of `peers`, if that can be said.
    fn lead_over(&self, peers: &[&Self]) -> Option<f64> {
        let ratio = |peer: &&Self| match self.better {
            Better::Higher => Some(self.value / peer.value),
            Better::Lower => Some(peer.value / self.value),
        };
        let comparable = self.value > 0.0 && peers.iter().all(|peer| peer.value > 0.0);
        peers.iter().filter_map(ratio).min_by(f64::total_cmp).filter(|_| comparable)
    }
}

/// By nearest rank, so it is always one of the samples.
pub fn percentile(samples: &mut [Duration], percent: f64) -> Duration {
    let rank = (samples.len() as f64 * percent / 100.0).ceil() as usize;
    *samples.select_nth_unstable(rank.max(1) - 1).1
}

/// The median of each server's figures, given rounds that have a column for each server.
fn median_columns(rounds: &[Vec<Vec<Figure>>]) -> Vec<Vec<Figure>> {
    let column = |server: usize| medians(&rounds.iter().map(|round| &round[server][..]).collect::<Vec<_>>());
    (0..rounds[0].len()).map(column).collect()
}

/// The rounds list the same figures in the same order.
fn medians(rounds: &[&[Figure]]) -> Vec<Figure> {
    let median = |(row, first): (usize, &Figure)| {
        let mut values: Vec<_> = rounds.iter().map(|figures| figures[row].value).collect();
        values.sort_by(f64::total_cmp);
        let value = values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]);
        Figure { label: first.label.clone(), value, ..*first }
    };
    rounds[0].iter().enumerate().map(median).collect()
}

/// Prints the medians of the rounds, in a column for each contender. Mayfly's comes first.
pub fn print_table(contenders: &[Contender], rounds: &[Vec<Vec<Figure>>]) {
    let (has_peers, columns) = (contenders.len() > 1, median_columns(rounds));
    let shows_range = has_peers && rounds.len() > 1;
    let mut heads: Vec<_> = contenders.iter().map(Contender::name).collect();
    heads.extend(has_peers.then(|| "lead over the better peer".into()));
    heads.extend(shows_range.then(|| "in single rounds".into()));
    println!("| figure | {} |\n| --- |{}", heads.join(" | "), " ---: |".repeat(heads.len()));
    for (row, ours) in columns[0].iter().enumerate() {
        let mut cells: Vec<_> = columns.iter().map(|column| rounded(column[row].value)).collect();
        cells.extend(has_peers.then(|| lead(&columns, row).map_or("-".into(), |lead| rounded(lead) + "x")));
        cells.extend(shows_range.then(|| range_of_leads(rounds, row).unwrap_or("-".into())));
        println!("| {} | {} |", ours.label, cells.join(" | "));
    }
}

fn lead(columns: &[Vec<Figure>], row: usize) -> Option<f64> {
    let figures: Vec<_> = columns.iter().map(|column| &column[row]).collect();
    figures[0].lead_over(&figures[1..])
}

/// A range that takes in 1 means that the machine's noise is as large as the lead.
fn range_of_leads(rounds: &[Vec<Vec<Figure>>], row: usize) -> Option<String> {
    let leads = || rounds.iter().filter_map(|columns| lead(columns, row));
    let (least, most) = (leads().min_by(f64::total_cmp)?, leads().max_by(f64::total_cmp)?);
    Some(format!("{} to {}x", rounded(least), rounded(most)))
}

fn rounded(value: f64) -> String {
    let decimals = match value.abs() {
        0.0 | 100.0.. => 0,
        10.0.. => 1,
        _ => 2,
    };
    format!("{value:.decimals$}")
}
