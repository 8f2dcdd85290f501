//! The advice of CACHE DOCTOR.

use super::Overview;
use crate::config::{Rule, Scope};
use crate::engine::Engine;
use crate::keyspace::{Cause, NoCurve};

const MOST_FINDINGS: usize = 6;
/// A finding needs this many misses or wasted keys, and this percentage of them all.
const LEAST_COUNT: u64 = 50;
const LEAST_PERCENT: u64 = 3;
/// A prefix is hardly read if it loses this many unread keys for each read.
const UNREAD_PER_READ: u64 = 4;
/// Smaller changes in the miss ratio count as none.
const NOTABLE_RATIO: f64 = 0.005;

/// With commas between the thousands.
pub fn amount(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", amount(number / 1000), number % 1000) }
}

pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10) as usize;
    let number = format!("{:.1}", bytes as f64 / 1024f64.powi(power as i32));
    format!("{} {}", number.trim_end_matches(".0"), ["B", "kB", "MB", "GB", "TB", "PB", "EB"][power])
}

/// What both doctors say if writes have got `-OOM`.
pub fn refused_writes(engine: &Engine) -> Option<String> {
    let count = Some(engine.stats.refused_writes.count).filter(|&count| count > 0)?;
    let settings = &engine.cx.settings;
    let remedy = match settings.maxmemory_policy.scope {
        Scope::None => "The policy is noeviction: for a cache, set maxmemory-policy allkeys-s3fifo",
        Scope::Volatile => "Only keys with a TTL may be evicted: set default-ttl, or an allkeys policy",
        Scope::AllKeys if settings.prefix_rule.any(|rule| rule.no_evict) => {
            "Keys under a no-evict rule have filled the memory: delete some, or narrow the rule"
        }
        Scope::AllKeys => "Check that the policy and the limit were not different then",
    };
    let writes = if count == 1 { "write was" } else { "writes were" };
    Some(format!("{} {writes} refused because memory was full. {remedy}, or raise maxmemory.", amount(count)))
}

impl Overview {
    /// A few sentences, the largest cause first.
    pub fn advice(&self) -> Vec<String> {
        let mut advice: Vec<String> = self.refused_writes.iter().cloned().collect();
        if matches!(self.curve, Err(NoCurve::Off)) {
            advice.push("Misses are not being looked into. Set cache-insight yes.".into());
            return advice;
        }
        let mut findings: Vec<_> = (0..self.prefixes.len()).flat_map(|row| self.findings(row)).collect();
        findings.sort_by_key(|(count, _)| std::cmp::Reverse(*count));
        advice.extend(findings.into_iter().take(MOST_FINDINGS).map(|(_, sentence)| sentence));
        if advice.is_empty() {
            advice.push(match self.hits + self.misses {
                0 => "No key has been read yet, so there are no misses to explain.".into(),
                reads => format!(
                    "{} of {} reads missed, and no cause stands out.",
                    amount(self.misses),
                    amount(reads)
                ),
            });
        }
        advice.extend(self.sizing());
        advice
    }

    /// What is wrong with one prefix, each with how many misses or keys it concerns.
    fn findings(&self, index: usize) -> Vec<(u64, String)> {
        let row = &self.prefixes[index];
        let is_named = self.shows_names && !row.prefix.is_empty();
        let name = self.name_of(index);
        let keys = match row.prefix.is_empty() {
            true => "Keys with no common prefix".into(),
            false if is_named => format!("Keys under \"{name}\""),
            false => format!("Keys under {name}"),
        };
        let rule = format!("prefix-rule {}", if is_named { &name } else { "PREFIX" });
        let is_notable = |count: u64, all: u64| count >= LEAST_COUNT && count * 100 >= all * LEAST_PERCENT;
        let mut findings = Vec::new();
        for cause in Cause::ALL {
            let count = row.causes[cause as usize];
            if !is_notable(count, self.misses) {
                continue;
            }
            let (problem, remedy) = match cause {
                Cause::Evicted if self.policy.rule == Rule::S3Fifo => {
                    ("are evicted before they are read again", "Raise maxmemory, or store less.".into())
                }
                Cause::Evicted => (
                    "are evicted before they are read again",
                    "Raise maxmemory, or try maxmemory-policy allkeys-s3fifo.".into(),
                ),
                Cause::Expired => (
                    "expire before they are read again",
                    format!("Give them a longer TTL, or renew it on use with {rule} sliding-ttl SECONDS."),
                ),
                Cause::Deleted => (
                    "are deleted and then asked for",
                    "Write the new value instead of deleting the old.".into(),
                ),
                Cause::Unknown if row.keys + row.departed + row.hits == 0 => (
                    "are asked for and never set",
                    "Check the name that the writer uses, or store a marker for what does not exist.".into(),
                ),
                // Every key has a first read, so that is news only where little else goes wrong.
                Cause::Unknown if count * 2 < row.misses() => continue,
                Cause::Unknown => (
                    "are asked for before they have been set",
                    "More memory will not help: write them ahead of the first read, if that can be foreseen."
                        .into(),
                ),
            };
            let percent = (count * 100 / self.misses.max(1)).min(100);
            findings.push((
                count,
                format!("{keys} {problem}: {} misses, {percent}% of all. {remedy}", amount(count)),
            ));
        }
        let unread = row.evicted_unread + row.expired_unread;
        let departed = self.prefixes.iter().map(|row| row.departed).sum();
        if is_notable(unread, departed) && unread > UNREAD_PER_READ * (row.hits + row.misses()) {
            let remedy = if row.evicted_unread > row.expired_unread {
                format!("Stop caching them, or let them go sooner with {rule} default-ttl SECONDS.")
            } else {
                "Unless they are locks or markers, stop caching them.".into()
            };
            let problem = format!("are written and never read: {} left unread", amount(unread));
            findings.push((unread, format!("{keys} {problem}, and they hold {}. {remedy}", size(row.bytes))));
        }
        findings
    }

    /// What more or less memory would do.
    fn sizing(&self) -> Vec<String> {
        let Ok(curve) = &self.curve else { return Vec::new() };
        let at = |scale: f64| curve.iter().find(|point| point.scale == scale);
        let (Some(half), Some(actual), Some(double)) = (at(0.5), at(1.0), at(2.0)) else { return Vec::new() };
        let mut sentences = Vec::new();
        let gain = |ratio: f64| actual.miss_ratio - ratio;
        let better = curve.iter().find(|point| point.scale > 1.0 && gain(point.miss_ratio) >= NOTABLE_RATIO);
        if let Some(point) = better {
            let times =
                if point.scale == double.scale { "Twice".into() } else { format!("{} times", point.scale) };
            sentences.push(format!(
                "{times} the memory ({}) would have saved {} misses: the miss ratio would be {:.1}% instead of {:.1}%.",
                size(point.limit as u64),
                amount((gain(point.miss_ratio) * (self.hits + self.misses) as f64) as u64),
                point.miss_ratio * 100.0,
                actual.miss_ratio * 100.0,
            ));
        }
        // Under the other scopes, less memory could mean refused writes.
        let would_fit = self.policy.scope == Scope::AllKeys || self.used < half.limit;
        if would_fit && -gain(half.miss_ratio) < NOTABLE_RATIO {
            sentences.push(format!(
                "Half the memory ({}) would have cost no more misses, so maxmemory can be lowered.",
                size(half.limit as u64)
            ));
        }
        sentences
    }
}
