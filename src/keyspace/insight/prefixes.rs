//! Finds the prefixes of keys, and keeps counts for each.
//!
//! A key's spelling gives a first guess: it ends before the first part that looks like an id. Names and slugs do not
//! look like ids, so a prefix that turns out to have many continuations takes them all in.

use std::collections::BTreeMap;
use std::ops::Bound;

/// With the row for the rest, 256.
const MOST_ROWS: usize = 255;
const ROWS_DROPPED_AT_ONCE: usize = 32;
const LONGEST_PREFIX: usize = 80;
/// A part with more spellings than this is one that varies.
const MOST_CONTINUATIONS: usize = 32;
/// A continuation keeps its own row if it has this fraction of the sightings.
const BUSY_FRACTION: u64 = 8;
/// Django puts a version, nearly always this one, between the site's prefix and the key.
const VERSION: &[u8] = b"1:";

/// All are estimates of the whole, not counts of the samples.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub hits: u64,
    /// Misses on keys with a tombstone, by `Cause`, and on the others.
    pub explained: [u64; 4],
    pub unexplained: u64,
    /// The causes of those others, as the sample of keys has them.
    pub sampled_causes: [f64; 4],
    pub departed: f64,
    pub evicted_unread: f64,
    pub expired_unread: f64,
}

impl Counts {
    fn absorb(&mut self, other: &Self) {
        self.hits += other.hits;
        self.unexplained += other.unexplained;
        for cause in 0..self.explained.len() {
            self.explained[cause] += other.explained[cause];
            self.sampled_causes[cause] += other.sampled_causes[cause];
        }
        self.departed += other.departed;
        self.evicted_unread += other.evicted_unread;
        self.expired_unread += other.expired_unread;
    }
}

#[derive(Default)]
struct Row {
    counts: Counts,
    /// How often it has come up lately. The rarest rows make way for new ones.
    sightings: u64,
    /// What follows this prefix varies, so no new row may begin with it.
    is_closed: bool,
}

#[derive(Default)]
pub struct Prefixes {
    rows: BTreeMap<Box<[u8]>, Box<Row>>,
    rest: Counts,
}

fn is_strong_delimiter(byte: u8) -> bool {
    matches!(byte, b':' | b'/' | b'|')
}

fn is_delimiter(byte: u8) -> bool {
    is_strong_delimiter(byte) || matches!(byte, b'.' | b'_' | b'-' | b'#')
}

/// A number, a hash or a token.
fn is_id(part: &[u8]) -> bool {
    // A short word may begin with a digit, as `2fa` does.
    if part.first().is_some_and(u8::is_ascii_digit) {
        return part.len() > 4 || !part.iter().any(u8::is_ascii_alphabetic);
    }
    part.len() >= 8
        && part.iter().all(u8::is_ascii_alphanumeric)
        && (part.len() >= 24 || part.iter().any(u8::is_ascii_digit) || part.iter().all(u8::is_ascii_hexdigit))
}

/// The length of the prefix, by the spelling of what comes from `from` on.
fn guess(key: &[u8], from: usize) -> usize {
    let mut start = from;
    let mut after_strong = None;
    let end = loop {
        let len = key[start..].iter().position(|&byte| is_delimiter(byte));
        if is_id(&key[start..len.map_or(key.len(), |len| start + len)]) {
            break start;
        }
        let Some(len) = len.filter(|len| start + len < LONGEST_PREFIX) else {
            break after_strong.unwrap_or(start);
        };
        start += len + 1;
        if is_strong_delimiter(key[start - 1]) {
            after_strong = Some(start);
        }
    };
    if end > 0 {
        return end;
    }
    // As in `user123`.
    let letters = key.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
    let mut number = key[letters..].iter().take_while(|&&byte| !is_delimiter(byte)).peekable();
    let is_numbered = number.peek().is_some() && number.all(u8::is_ascii_digit);
    if is_numbered && letters <= LONGEST_PREFIX { letters } else { 0 }
}

/// The lengths of the shorter prefixes that could take this one in, shortest first.
fn boundaries(name: &[u8]) -> impl DoubleEndedIterator<Item = usize> {
    (1..name.len()).filter(|&at| {
        is_delimiter(name[at - 1]) || name[at - 1].is_ascii_alphabetic() && name[at].is_ascii_digit()
    })
}

impl Prefixes {
    /// The name of the key's row, which may not exist yet. Empty for the rest.
    pub fn name_of<'k>(&self, key: &'k [u8]) -> &'k [u8] {
        let key = &key[..key.len().min(2 * LONGEST_PREFIX)];
        let mut name = &key[..guess(key, 0)];
        if self.rows.contains_key(name) {
            return name;
        }
        let after_version = name.len() + VERSION.len();
        if name.ends_with(b":") && key[name.len()..].starts_with(VERSION) && after_version <= LONGEST_PREFIX {
            name = &key[..guess(key, after_version)];
            if self.rows.contains_key(name) {
                return name;
            }
        }
        let is_closed = |&len: &usize| self.rows.get(&name[..len]).is_some_and(|row| row.is_closed);
        &name[..boundaries(name).rfind(is_closed).unwrap_or(name.len())]
    }

    /// Notes a sighting of the key's prefix, and returns its counts.
    pub fn counts_of(&mut self, key: &[u8]) -> &mut Counts {
        let mut name = self.name_of(key);
        if !name.is_empty() && !self.rows.contains_key(name) {
            self.add(name);
            name = self.name_of(key);
        }
        let Some(row) = self.rows.get_mut(name) else { return &mut self.rest };
        row.sightings += 1;
        &mut row.counts
    }

    /// Gives rows to the prefixes of these keys, but no more new ones than there is room for.
    pub fn discover<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) {
        let mut added = 0;
        for key in keys {
            let name = self.name_of(key);
            if let Some(row) = self.rows.get_mut(name) {
                row.sightings += 1;
            } else if !name.is_empty() && added < MOST_ROWS {
                self.add(name);
                added += 1;
            }
        }
    }

    fn under<'a>(&'a self, start: &'a [u8]) -> impl Iterator<Item = (&'a [u8], &'a Row)> {
        let rows = self.rows.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
        rows.map(|(name, row)| (&**name, &**row)).take_while(move |(name, _)| name.starts_with(start))
    }

    #[cold]
    fn add(&mut self, name: &[u8]) {
        if self.rows.len() >= MOST_ROWS {
            self.drop_rarest();
        }
        // What looked like a version was an id after all.
        self.merge(name, &[name, VERSION].concat(), u64::MAX);
        let Some(len) = boundaries(name).rfind(|&len| self.continuations(&name[..len]) > MOST_CONTINUATIONS)
        else {
            return;
        };
        let parent = &name[..len];
        let sightings: u64 = self.under(parent).map(|(_, row)| row.sightings).sum();
        self.merge(parent, parent, sightings / BUSY_FRACTION).is_closed = true;
    }

    /// How many different parts follow `parent` in the rows' names.
    fn continuations(&self, parent: &[u8]) -> usize {
        let mut parts: Vec<_> = self
            .under(parent)
            .filter_map(|(name, _)| name[parent.len()..].split(|&byte| is_delimiter(byte)).next())
            .collect();
        parts.dedup();
        parts.len()
    }

    /// Makes sure of a row `name`, and moves into it those that begin with `start` and have at most these sightings.
    fn merge(&mut self, name: &[u8], start: &[u8], most_sightings: u64) -> &mut Row {
        let mut merged = self.rows.remove(name).unwrap_or_default();
        let rare = self.under(start).filter(|(_, row)| row.sightings <= most_sightings);
        for other in rare.map(|(other, _)| other.to_vec()).collect::<Vec<_>>() {
            if let Some(row) = self.rows.remove(&other[..]) {
                merged.counts.absorb(&row.counts);
                merged.sightings += row.sightings;
            }
        }
        self.rows.entry(name.into()).or_insert(merged)
    }

    fn drop_rarest(&mut self) {
        let mut by_sightings: Vec<_> =
            self.rows.iter().map(|(name, row)| (row.sightings, name.clone())).collect();
        by_sightings.sort_unstable();
        for (_, name) in &by_sightings[..ROWS_DROPPED_AT_ONCE] {
            if let Some(row) = self.rows.remove(name) {
                self.rest.absorb(&row.counts);
            }
        }
        for row in self.rows.values_mut() {
            row.sightings -= row.sightings / 16;
        }
    }

    /// Each row's name and counts, with the rest under an empty name.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &Counts)> {
        self.rows.iter().map(|(name, row)| (&**name, &row.counts)).chain([(&[][..], &self.rest)])
    }

    pub fn reset_counts(&mut self) {
        self.rest = Counts::default();
        for row in self.rows.values_mut() {
            row.counts = Counts::default();
        }
    }

    pub fn allocated(&self) -> usize {
        // The tree's nodes are at least half full.
        let each = size_of::<Row>() + 2 * size_of::<(Box<[u8]>, Box<Row>)>();
        self.rows.keys().map(|name| name.len() + each).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(keys: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
        let mut prefixes = Prefixes::default();
        let mut count = 0;
        for key in keys {
            prefixes.counts_of(key.as_ref().as_bytes()).hits += 1;
            count += 1;
        }
        assert_eq!(prefixes.iter().map(|(_, counts)| counts.hits).sum::<u64>(), count);
        prefixes.rows.keys().map(|name| String::from_utf8_lossy(name).into()).collect()
    }

    fn word(number: usize) -> String {
        (0..4).map(|place| char::from(b'g' + (number >> (4 * place) & 15) as u8)).collect()
    }

    #[test]
    fn a_prefix_ends_before_the_part_that_varies() {
        for (key, prefix) in [
            ("product:123", "product:"),
            ("user:42:profile", "user:"),
            ("feature:dark_mode", "feature:"),
            ("rate_limit:10.0.0.1", "rate_limit:"),
            ("api:v2:order:f47ac10b-58cc-4372", "api:v2:order:"),
            ("user123", "user"),
            ("2fa:code:17", "2fa:code:"),
            (":1:django.contrib.sessions.cachek3j2h1g0f9e8d7c6b5a4", ":1:django.contrib.sessions."),
            ("shop:1:template.cache.menu.d41d8cd98f00b204", "shop:1:template.cache.menu."),
            ("laravel_database_laravel_cache_users:7", "laravel_database_laravel_cache_users:"),
            ("views/products/12-20240101/abc", "views/products/"),
            ("bull:emails:17:lock", "bull:emails:"),
            ("bull:emails:wait", "bull:emails:"),
        ] {
            assert_eq!(names([key]), [prefix]);
        }
        assert!(names(["", "counter", "12345", &"x".repeat(500)]).is_empty());
        assert_eq!(names(["user:1:cart:5", "user:2:cart:5", "user:1:name"]), ["user:"]);
    }

    #[test]
    fn a_part_with_many_spellings_varies_too() {
        let keys = (0..500).flat_map(|n| [format!("app:user:{}:name", word(n)), format!("app:page:{n}")]);
        assert_eq!(names(keys), ["app:page:", "app:user:"]);
    }

    #[test]
    fn rare_prefixes_make_way_for_a_busy_one_that_comes_late() {
        let rare = |n| format!("{}:1", word(n));
        let names =
            names((0..1000).map(rare).chain((1000..3000).flat_map(|n| [rare(n), format!("busy:{n}")])));
        assert!(names.len() <= MOST_ROWS && names.contains(&"busy:".into()));
    }
}
