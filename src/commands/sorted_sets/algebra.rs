//! Unions, intersections and differences of sorted sets. A plain set counts as one whose scores are all 1.

use foldhash::{HashMap, HashSet};

use super::{Listing, event, store};
use crate::commands::prelude::*;
use crate::keyspace::Keyspace;
use crate::value::sorted_set::Limits;
use crate::value::{Element, Item, Set, SortedSet, Text, Value};

#[derive(Clone, Copy)]
enum Source<'a> {
    Missing,
    Plain(&'a Set),
    Sorted(&'a SortedSet),
}

type Scored<'a> = (Element<'a>, f64);

impl<'a> Source<'a> {
    fn of(item: Option<Item<'a>>) -> Outcome<Self> {
        match item.map(Item::object) {
            None => Ok(Self::Missing),
            Some(Some(Value::Set(set))) => Ok(Self::Plain(set)),
            Some(Some(Value::SortedSet(set))) => Ok(Self::Sorted(set)),
            Some(_) => Err(CommandError::WrongType),
        }
    }

    fn len(self) -> usize {
        match self {
            Self::Missing => 0,
            Self::Plain(set) => set.len(),
            Self::Sorted(set) => set.len(),
        }
    }

    fn iter(self) -> Box<dyn Iterator<Item = Scored<'a>> + 'a> {
        match self {
            Self::Missing => Box::new(std::iter::empty()),
            Self::Plain(set) => Box::new(set.iter().map(|member| (member, 1.0))),
            Self::Sorted(set) => Box::new(set.iter().map(|(member, score)| (Element::new(member), score))),
        }
    }

    fn score(self, member: Element) -> Option<f64> {
        match self {
            Self::Missing => None,
            Self::Plain(set) => set.contains_element(member).then_some(1.0),
            Self::Sorted(set) => set.score(&member.text()),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq)]
enum Output {
    List,
    Store,
    Count,
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
    /// Sums the weights, whatever the scores are.
    Count,
}

/// Infinities that cancel out, or meet a weight of zero, give zero.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl Aggregate {
    fn parse(args: &mut Args) -> Outcome<Self> {
        match args.keyword().as_deref() {
            Some(b"SUM") => Ok(Self::Sum),
            Some(b"MIN") => Ok(Self::Min),
            Some(b"MAX") => Ok(Self::Max),
            Some(b"COUNT") => Ok(Self::Count),
            _ => Err(CommandError::Syntax),
        }
    }

    fn weigh(self, score: f64, weight: f64) -> f64 {
        if matches!(self, Self::Count) { weight } else { score * weight }
    }

    fn combine(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum | Self::Count => or_zero(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            Self::Min | Self::Max => total,
        }
    }
}

struct Request<'a> {
    operation: Operation,
    /// At least one, each with its weight.
    sources: Vec<(Source<'a>, f64)>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

impl<'a> Request<'a> {
    /// Reads the arguments from `numkeys` on, and looks the keys up.
    fn parse(db: &'a mut Keyspace, args: &mut Args, operation: Operation, output: Output) -> Outcome<Self> {
        let Ok(count @ 1..) = usize::try_from(args.integer()?) else {
            let name = args.argv().get(0).unwrap_or_default().to_ascii_lowercase();
            return Err(CommandError::quoting(
                "ERR at least 1 input key is needed for '",
                &name,
                "' command",
            ));
        };
        let items = db.items(args.take(count)?.iter());
        let sources = items.into_iter().map(|item| Ok((Source::of(item)?, 1.0))).collect::<Outcome<_>>()?;
        let mut request =
            Self { operation, sources, aggregate: Aggregate::Sum, with_scores: false, limit: usize::MAX };
        request.read_options(args, output)?;
        if operation != Operation::Difference {
            // An intersection walks the smallest set. A union adds in the same order, to round as Redis does.
            request.sources.sort_by_key(|(source, _)| source.len());
        }
        Ok(request)
    }

    fn read_options(&mut self, args: &mut Args, output: Output) -> Outcome {
        let combines_scores = self.operation != Operation::Difference && output != Output::Count;
        while let Some(option) = args.keyword() {
            match &*option {
                b"WEIGHTS" if combines_scores => {
                    let weights = args.take(self.sources.len())?;
                    for ((_, weight), text) in self.sources.iter_mut().zip(weights.iter()) {
                        *weight = number::parse_double(text)
                            .ok_or(CommandError::Message("weight value is not a float"))?;
                    }
                }
                b"AGGREGATE" if combines_scores => self.aggregate = Aggregate::parse(args)?,
                b"WITHSCORES" if output == Output::List => self.with_scores = true,
                b"LIMIT" if output == Output::Count => {
                    let limit = args.integer_or(0..=i64::MAX, "LIMIT can't be negative")?;
                    self.limit = unlimited_if_zero(limit as usize);
                }
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(())
    }

    fn union(&self) -> impl Iterator<Item = Scored<'a>> {
        let mut totals = HashMap::default();
        totals.reserve(self.sources.last().map_or(0, |(largest, _)| largest.len()));
        for &(source, weight) in &self.sources {
            for (member, score) in source.iter() {
                let score = or_zero(self.aggregate.weigh(score, weight));
                totals
                    .entry(member)
                    .and_modify(|total| *total = self.aggregate.combine(*total, score))
                    .or_insert(score);
            }
        }
        totals.into_iter()
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'a>> {
        let (smallest, weight) = self.sources[0];
        smallest.iter().filter_map(move |(member, score)| {
            let total = self.sources[1..].iter().try_fold(
                or_zero(self.aggregate.weigh(score, weight)),
                |total, (source, weight)| {
                    Some(self.aggregate.combine(total, self.aggregate.weigh(source.score(member)?, *weight)))
                },
            );
            Some((member, total?))
        })
    }

    /// Each other set is searched or walked, whichever is less work, so no set costs more than its size.
    fn difference(&self) -> impl Iterator<Item = Scored<'a>> {
        let (first, _) = self.sources[0];
        let others = self.sources[1..].iter().map(|&(source, _)| source);
        let (large, small): (Vec<_>, Vec<_>) = others.partition(|source| source.len() >= first.len());
        let excluded: HashSet<_> =
            small.into_iter().flat_map(Source::iter).map(|(member, _)| member).collect();
        first.iter().filter(move |(member, _)| {
            !excluded.contains(member) && large.iter().all(|source| source.score(*member).is_none())
        })
    }

    /// The result, in order.
    fn members(&self) -> impl ExactSizeIterator<Item = (Text<'a>, f64)> {
        let mut members: Vec<_> = match self.operation {
            Operation::Union => self.union().collect(),
            Operation::Intersection => self.intersection().collect(),
            Operation::Difference => self.difference().collect(),
        };
        members.sort_unstable_by(|(a, a_score), (b, b_score)| {
            a_score.partial_cmp(b_score).expect("no score is NaN").then_with(|| a.text().cmp(&b.text()))
        });
        members.into_iter().map(|(member, score)| (member.text(), score))
    }
}

fn list(cx: &mut Context, args: &mut Args, operation: Operation) -> Outcome {
    let request = Request::parse(&mut cx.db, args, operation, Output::List)?;
    let members = request.members();
    Listing::new(request.with_scores, &cx.reply).write(&mut cx.reply, members.len(), members);
    Ok(())
}

fn store_result(cx: &mut Context, args: &mut Args, operation: Operation) -> Outcome {
    let destination = args.bytes()?;
    let request = Request::parse(&mut cx.db, args, operation, Output::Store)?;
    let is_redis_only = matches!(request.aggregate, Aggregate::Count);
    let result = SortedSet::from_members(request.members(), Limits::of(&cx.settings));
    if is_redis_only {
        super::emit_result(cx, destination, &result);
    }
    let name = match operation {
        Operation::Union => "zunionstore",
        Operation::Intersection => "zinterstore",
        Operation::Difference => "zdiffstore",
    };
    store(cx, destination, result, event(name));
    Ok(())
}

fn zintercard(cx: &mut Context, args: &mut Args) -> Outcome {
    let request = Request::parse(&mut cx.db, args, Operation::Intersection, Output::Count)?;
    cx.reply.integer(request.intersection().take(request.limit).count());
    Ok(())
}

const fn reading(name: &'static str, run: Handler) -> Command {
    Command::new(name, run, -3, flags!(READONLY)).key_count(1, 1, Access::READ)
}

const fn storing(name: &'static str, run: Handler) -> Command {
    Command::new(name, run, -4, flags!(WRITE | DENYOOM)).key(1, Access::OVERWRITE).key_count(
        2,
        1,
        Access::READ,
    )
}

const LIST_SYNTAX: &str =
    "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX | COUNT>] [WITHSCORES]";
const STORE_SYNTAX: &str =
    "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX | COUNT>]";

pub const FAMILY: Family = Family {
    group: Group::SORTED_SET,
    commands: &[
        reading("zunion", |cx, args| list(cx, args, Operation::Union)).doc(
            "6.2.0",
            LIST_SYNTAX,
            "Lists the members that are in any of the sorted sets.",
        ),
        reading("zinter", |cx, args| list(cx, args, Operation::Intersection)).doc(
            "6.2.0",
            LIST_SYNTAX,
            "Lists the members that are in all of the sorted sets.",
        ),
        reading("zdiff", |cx, args| list(cx, args, Operation::Difference)).doc(
            "6.2.0",
            "numkeys key [key ...] [WITHSCORES]",
            "Lists the members that only the first sorted set has.",
        ),
        reading("zintercard", zintercard).doc(
            "7.0.0",
            "numkeys key [key ...] [LIMIT limit]",
            "Counts the members that are in all of the sorted sets.",
        ),
        storing("zunionstore", |cx, args| store_result(cx, args, Operation::Union)).doc(
            "2.0.0",
            STORE_SYNTAX,
            "Stores the members that are in any of the sorted sets.",
        ),
        storing("zinterstore", |cx, args| store_result(cx, args, Operation::Intersection)).doc(
            "2.0.0",
            STORE_SYNTAX,
            "Stores the members that are in all of the sorted sets.",
        ),
        storing("zdiffstore", |cx, args| store_result(cx, args, Operation::Difference)).doc(
            "6.2.0",
            "destination numkeys key [key ...]",
            "Stores the members that only the first sorted set has.",
        ),
    ],
};
