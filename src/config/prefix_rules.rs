//! `prefix-rule`: what holds for the keys that begin with a prefix.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::syntax::{Lines, Outcome, Syntax, Word, integer, is_plain};
use crate::words;

const MAX_RULES: usize = 1024;
const MAX_PREFIX_LEN: usize = 1024;
const MAX_SECONDS: u64 = i32::MAX as u64;
const OPTIONS: &str = "no-evict, default-ttl SECONDS, ttl-jitter PERCENT or sliding-ttl SECONDS";

/// An option that is `None` follows the directive of the same name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PrefixRule {
    pub no_evict: bool,
    pub default_ttl: Option<u64>,
    pub ttl_jitter: Option<u64>,
    pub sliding_ttl: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PrefixRules(BTreeMap<Word, PrefixRule>);

impl PrefixRules {
    /// The rule with the longest prefix that `key` begins with.
    pub fn of(&self, key: &[u8]) -> Option<&PrefixRule> {
        let mut start = key;
        loop {
            let (prefix, rule) =
                self.0.range::<[u8], _>((Bound::Unbounded, Bound::Included(start))).next_back()?;
            let shared = prefix.iter().zip(start).take_while(|(first, second)| first == second).count();
            if shared == prefix.len() {
                return Some(rule);
            }
            // Any prefix of the key sorts before this one, and so lies within what the two share.
            start = &start[..shared];
        }
    }

    pub fn any(&self, holds: impl Fn(&PrefixRule) -> bool) -> bool {
        self.0.values().any(holds)
    }

    pub fn protects(&self, key: &[u8]) -> bool {
        self.of(key).is_some_and(|rule| rule.no_evict)
    }
}

impl PrefixRule {
    /// Takes options from the front of `words`, as far as they go.
    fn take(words: &mut &[Word]) -> Outcome<Self> {
        let mut rule = Self::default();
        while let [option, rest @ ..] = *words {
            let name = String::from_utf8_lossy(option).to_ascii_lowercase();
            let (field, least, most) = match name.as_str() {
                "no-evict" => {
                    rule.no_evict = true;
                    *words = rest;
                    continue;
                }
                "default-ttl" => (&mut rule.default_ttl, 0, MAX_SECONDS),
                "ttl-jitter" => (&mut rule.ttl_jitter, 0, 99),
                "sliding-ttl" => (&mut rule.sliding_ttl, 1, MAX_SECONDS),
                _ => break,
            };
            let number = rest.first().and_then(|word| u64::try_from(integer(word)?).ok());
            *field = number.filter(|number| (least..=most).contains(number));
            if field.is_none() {
                return Err(format!("{name} takes a number between {least} and {most}"));
            }
            *words = &rest[1..];
        }
        Ok(rule)
    }

    fn words(self) -> Vec<Word> {
        let mut words = Vec::new();
        if self.no_evict {
            words.push("no-evict".into());
        }
        for (name, number) in [
            ("default-ttl", self.default_ttl),
            ("ttl-jitter", self.ttl_jitter),
            ("sliding-ttl", self.sliding_ttl),
        ] {
            if let Some(number) = number {
                words.extend([name.into(), number.to_string().into()]);
            }
        }
        words
    }
}

/// Prefixes, each followed by its options. A later rule for the same prefix replaces the earlier one.
pub struct RuleList;

impl Syntax<PrefixRules> for RuleList {
    const TAKES_LIST: bool = true;

    fn parse(&self, mut words: &[Word], value: &mut PrefixRules) -> Outcome {
        let mut rules = BTreeMap::new();
        while let [prefix, rest @ ..] = words {
            words = rest;
            let prefix = unquoted(prefix)?;
            if prefix.len() > MAX_PREFIX_LEN {
                return Err(format!("a prefix may have at most {MAX_PREFIX_LEN} bytes"));
            }
            let rule = PrefixRule::take(&mut words)?;
            if rule == PrefixRule::default() {
                return Err(format!("the prefix {} must be followed by {OPTIONS}", words::quote(&prefix)));
            }
            rules.insert(prefix, rule);
            if rules.len() > MAX_RULES {
                return Err(format!("there may be at most {MAX_RULES} rules"));
            }
        }
        *value = PrefixRules(rules);
        Ok(())
    }

    fn show(&self, value: &PrefixRules) -> Vec<u8> {
        self.lines(value).concat().join(&b' ')
    }

    fn lines(&self, value: &PrefixRules) -> Lines {
        if value.0.is_empty() {
            return vec![Vec::new()];
        }
        value.0.iter().map(|(prefix, rule)| [vec![quoted(prefix)], rule.words()].concat()).collect()
    }
}

/// A list that comes as one value is split at spaces, so an odd prefix is shown in quotes and without any.
fn quoted(prefix: &[u8]) -> Word {
    let is_option = PrefixRule::take(&mut &[prefix.to_vec()][..]) != Ok(PrefixRule::default());
    if is_plain(prefix) && !is_option {
        prefix.to_vec()
    } else {
        words::quote(prefix).replace(' ', "\\x20").into()
    }
}

fn unquoted(word: &[u8]) -> Outcome<Word> {
    if !word.starts_with(b"\"") {
        return Ok(word.to_vec());
    }
    match words::split(word).as_deref() {
        Some([prefix]) => Ok(prefix.clone()),
        _ => Err("unbalanced quotes in a prefix; write a space as \\x20".into()),
    }
}
