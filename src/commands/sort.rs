//! SORT and SORT_RO.

use std::cmp::Ordering;
use std::ops::Range;

use memchr::{memchr, memmem};

use super::lists::event;
use super::prelude::*;
use crate::context::{Allowance, Targets};
use crate::resp::{Keyword, Request};
use crate::slot::{self, Slot};
use crate::value::{End, List, ListLimits, Type, Value};

/// What BY or GET looks up for an element.
enum Pattern<'a> {
    /// `#`: the element itself.
    Element,
    /// A pattern without a `*`, which finds nothing.
    Constant,
    /// `before*after` or `before*after->field`.
    Key { before: &'a [u8], after: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr(b'*', text) else {
            return if text == b"#" { Self::Element } else { Self::Constant };
        };
        let before = &text[..star];
        let after = &text[star + 1..];
        match memmem::find(after, b"->").filter(|arrow| arrow + 2 < after.len()) {
            Some(arrow) => Self::Key { before, after: &after[..arrow], field: Some(&after[arrow + 2..]) },
            None => Self::Key { before, after, field: None },
        }
    }

    /// A key of the wrong type counts as missing.
    fn look_up(&self, cx: &mut Context, element: &[u8]) -> Option<Vec<u8>> {
        match *self {
            Self::Element => Some(element.to_vec()),
            Self::Constant => None,
            Self::Key { before, after, field } => {
                let key = [before, element, after].concat();
                Some(match field {
                    Some(name) => cx.db.fields(&key).ok()??.get(name)?.value.text().to_vec(),
                    None => cx.db.string(&key).ok()??.to_vec(),
                })
            }
        }
    }
}

fn denied(option: &str) -> CommandError {
    CommandError::line(format!("ERR {option} option of SORT denied due to insufficient ACL permissions."))
}

fn spread(option: &str) -> CommandError {
    CommandError::line(format!(
        "ERR {option} option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots."
    ))
}

#[derive(Default)]
struct Options<'a> {
    /// Always a `Pattern::Key`.
    by: Option<Pattern<'a>>,
    keeps_order: bool,
    descending: bool,
    alphabetical: bool,
    offset: usize,
    count: Option<usize>,
    gets: Vec<Pattern<'a>>,
    store: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    /// In cluster mode, the keys that patterns make must all be in `slot`.
    fn parse(args: &mut Args<'a>, may_store: bool, may_look_up: bool, slot: Option<Slot>) -> Outcome<Self> {
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            let leaves_slot = |pattern: &[u8]| slot.is_some() && slot::of_pattern(pattern) != slot;
            match (&*option, args.peek()) {
                (b"BY", Some(pattern)) if pattern.contains(&b'*') && leaves_slot(pattern) => {
                    return Err(spread("BY"));
                }
                (b"GET", Some(pattern)) if pattern != b"#" && leaves_slot(pattern) => {
                    return Err(spread("GET"));
                }
                _ => {}
            }
            match &*option {
                b"ASC" => options.descending = false,
                b"DESC" => options.descending = true,
                b"ALPHA" => options.alphabetical = true,
                b"LIMIT" if args.remaining() >= 2 => {
                    options.offset = args.integer()?.try_into().unwrap_or(0);
                    options.count = args.integer()?.try_into().ok();
                }
                b"BY" => match Pattern::parse(args.bytes()?) {
                    Pattern::Key { .. } if !may_look_up => return Err(denied("BY")),
                    pattern @ Pattern::Key { .. } => options.by = Some(pattern),
                    Pattern::Element | Pattern::Constant => options.keeps_order = true,
                },
                b"GET" if !may_look_up && args.remaining() > 0 => return Err(denied("GET")),
                b"GET" => options.gets.push(Pattern::parse(args.bytes()?)),
                b"STORE" if may_store => options.store = Some(args.bytes()?),
                _ => return Err(CommandError::Syntax),
            }
        }
        if options.gets.is_empty() {
            options.gets.push(Pattern::Element);
        }
        Ok(options)
    }

    /// The positions that LIMIT selects among `len`.
    fn window(&self, len: usize) -> Range<usize> {
        let start = self.offset.min(len);
        start..self.count.map_or(len, |count| start.saturating_add(count).min(len))
    }

    /// Whether a replica might store something else, so that it must be sent the result instead of the command.
    /// Which fields are dead depends on the time. Redis 8 refuses weights that are empty or start with a space,
    /// and each server orders equal ones in its own way.
    fn may_differ_elsewhere(&self, elements: &[Vec<u8>]) -> bool {
        let is_loose = |element: &Vec<u8>| element.first().is_none_or(u8::is_ascii_whitespace);
        self.by.is_some()
            || self.gets.iter().any(|pattern| matches!(pattern, Pattern::Key { field: Some(_), .. }))
            || (!self.alphabetical && elements.iter().any(is_loose))
    }
}

/// The elements that matter: all of them, or just the window if their order is kept.
fn load(source: &Value, options: &Options) -> Outcome<Vec<Vec<u8>>> {
    let is_reversed = options.keeps_order && options.descending && source.kind() != Type::Set;
    let positions = |len| match options.window(len) {
        window if is_reversed => len - window.end..len - window.start,
        window if options.keeps_order => window,
        _ => 0..len,
    };
    let mut elements = Vec::new();
    match source {
        Value::List(list) => {
            list.visit(positions(list.len()), |element| elements.push(element.text().to_vec()))
        }
        Value::Set(set) => {
            let Range { start, end } = positions(set.len());
            elements.extend(set.iter().take(end).skip(start).map(|member| member.text().to_vec()));
        }
        Value::SortedSet(set) => {
            elements.extend(set.range(positions(set.len())).map(|(member, _)| member.to_vec()))
        }
        _ => return Err(CommandError::WrongType),
    }
    if is_reversed {
        elements.reverse();
    }
    Ok(elements)
}

#[derive(PartialEq, PartialOrd)]
enum Weight {
    /// With ALPHA: BY found nothing, or there is no BY.
    Missing,
    Text(Vec<u8>),
    Number(f64),
}

impl Weight {
    fn of(cx: &mut Context, element: &[u8], options: &Options, allowance: &mut Allowance) -> Outcome<Self> {
        let found = options.by.as_ref().map(|pattern| pattern.look_up(cx, element));
        if options.alphabetical {
            let text = found.flatten();
            allowance.spend(text.as_ref().map_or(0, Vec::len))?;
            return Ok(text.map_or(Self::Missing, Self::Text));
        }
        let text = found.as_ref().map_or(element, |found| found.as_deref().unwrap_or_default());
        let number = if text.is_empty() { Some(0.0) } else { number::parse_double(text.trim_ascii_start()) };
        number
            .map(Self::Number)
            .ok_or(CommandError::Message("One or more scores can't be converted into double"))
    }
}

/// Sorts only as far as it takes to know the window, which it returns.
fn arrange(cx: &mut Context, elements: Vec<Vec<u8>>, kind: Type, options: &Options) -> Outcome<Vec<Vec<u8>>> {
    let mut rows = Vec::with_capacity(elements.len());
    let mut allowance = cx.allowance();
    for (position, element) in elements.into_iter().enumerate() {
        rows.push((Weight::of(cx, &element, options, &mut allowance)?, element, position));
    }
    // Equal texts stay in the source's order, unless it has none that a replica would share.
    let ties_by_element = !options.alphabetical || options.by.is_none() || kind == Type::Set;
    let compare = |a: &(Weight, Vec<u8>, usize), b: &(Weight, Vec<u8>, usize)| {
        let by_weight = a.0.partial_cmp(&b.0).unwrap_or(Ordering::Equal);
        let order = if ties_by_element { by_weight.then_with(|| a.1.cmp(&b.1)) } else { by_weight };
        if options.descending { order.reverse() } else { order }.then(a.2.cmp(&b.2))
    };
    let window = options.window(rows.len());
    for boundary in [window.end, window.start] {
        if (1..rows.len()).contains(&boundary) {
            rows.select_nth_unstable_by(boundary, compare);
        }
        rows.truncate(window.end);
    }
    rows[window.clone()].sort_unstable_by(compare);
    Ok(rows.drain(window).map(|(_, element, _)| element).collect())
}

fn sort(cx: &mut Context, args: &mut Args, may_store: bool) -> Outcome {
    let may_look_up = cx.call.caller.may_read_any_key;
    let key = args.bytes()?;
    let slot = cx.settings.is_clustered().then(|| slot::of_key(key));
    let mut options = Options::parse(args, may_store, may_look_up, slot)?;
    let must_repeat_alike = options.store.is_some() || cx.is_nested();
    let source = cx.db.item(key).map(|item| item.object().ok_or(CommandError::WrongType)).transpose()?;
    let kind = source.map_or(Type::List, Value::kind);
    if options.keeps_order && kind == Type::Set && must_repeat_alike {
        options = Options { keeps_order: false, alphabetical: true, by: None, ..options };
    }
    let mut elements = source.map(|source| load(source, &options)).transpose()?.unwrap_or_default();
    let repeats_result =
        options.store.is_some() && cx.effects.is_enabled() && options.may_differ_elsewhere(&elements);
    if !options.keeps_order {
        elements = arrange(cx, elements, kind, &options)?;
    }
    let outputs =
        elements.iter().flat_map(|element| options.gets.iter().map(move |pattern| (element, pattern)));
    let Some(destination) = options.store else {
        cx.reply.array(elements.len() * options.gets.len());
        for (element, pattern) in outputs {
            let found = pattern.look_up(cx, element);
            cx.reply.optional_bulk(found);
            if cx.reply.is_cut() {
                break;
            }
        }
        return Ok(());
    };
    let mut list = List::default();
    let limits = ListLimits::of(&cx.settings);
    let mut allowance = cx.allowance();
    for (element, pattern) in outputs {
        let found = pattern.look_up(cx, element).unwrap_or_default();
        // Even an empty element takes room.
        allowance.spend(found.len() + 2)?;
        list.push(End::Right, &found, limits);
    }
    if repeats_result {
        cx.effects.emit(&[b"DEL", destination]);
        emit_pushes(cx, destination, &list);
    }
    cx.reply.integer(list.len());
    cx.db.store(destination, list, event("sortstore"));
    Ok(())
}

/// In pieces that stay under any limit on a command, yet are large beside the key that each repeats.
fn emit_pushes(cx: &mut Context, key: &[u8], list: &List) {
    let empty = || -> Request { [b"RPUSH", key].into_iter().collect() };
    let mut push = empty();
    let mut bytes = 0;
    let mut left = list.len();
    list.visit(0..list.len(), |element| {
        push.push(&element.text());
        bytes += element.text().len() + 2;
        left -= 1;
        if left == 0 || bytes >= key.len().max(64 << 10) {
            cx.effects.emit_to(Targets::all(), push.argv().iter());
            push = empty();
            bytes = 0;
        }
    });
}

/// The source, and the last STORE's destination.
fn sort_keys(argv: Argv) -> Vec<(usize, Access)> {
    let mut index = 2;
    let mut destination = None;
    while let Some(option) = argv.get(index) {
        index += match &*Keyword::new(option) {
            b"LIMIT" => 3,
            b"BY" | b"GET" => 2,
            b"STORE" if index + 1 < argv.len() => {
                destination = Some((index + 1, Access::OVERWRITE));
                2
            }
            _ => 1,
        };
    }
    [(1, Access::READ)].into_iter().chain(destination).collect()
}

const GROUP: Group = Group {
    category: Categories::LIST.union(Categories::SET).union(Categories::SORTEDSET),
    ..Group::GENERIC
};

pub const FAMILY: Family = Family {
    group: GROUP,
    commands: &[
        Command::new("sort", |cx, args| sort(cx, args, true), -2, flags!(WRITE | DENYOOM | READS_UNNAMED_KEYS))
            .key(1, Access::READ).key_unknown(Access::READ).key_unknown(Access::OVERWRITE)
            .key_finder(sort_keys).acl(Categories::DANGEROUS)
            .doc("1.0.0", "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA] [STORE destination]",
                "Sorts a list, set or sorted set, and gives or stores the result."),
        Command::new("sort_ro", |cx, args| sort(cx, args, false), -2, flags!(READONLY | READS_UNNAMED_KEYS))
            .key(1, Access::READ).key_unknown(Access::READ).acl(Categories::DANGEROUS)
            .doc("7.0.0", "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA]",
                "Sorts a list, set or sorted set without storing the result."),
    ],
};
