//! Looks up the commands that are about to run, and has their keys prefetched.

use std::num::NonZeroU64;
use std::ops::Range;

use super::Engine;
use super::batch::Batch;
use crate::clients::ClientFlags;
use crate::context::{CommandSpec, CommandTable, Flags, Resolved};
use crate::keyspace::Prefetch;
use crate::resp::{Argv, Input};

/// How many keys a prefetch holds.
const POSITIONS: usize = u64::BITS as usize;

/// Commands in a row that differ only in their arguments' contents.
#[derive(Clone, Copy)]
struct Planned {
    command: Option<Resolved>,
    /// The index of the first in its batch, and of the one after the last.
    first: u16,
    end: u16,
    /// Where the first key is among those prefetched, and how many each command has.
    position: u16,
    keys_each: u16,
}

/// The part of a batch that has been looked up.
#[derive(Default)]
pub(super) struct Plan {
    runs: Vec<Planned>,
    /// The first run that is not over.
    current: usize,
}

impl Plan {
    pub fn allocated(&self) -> usize {
        self.runs.capacity() * size_of::<Planned>()
    }

    #[inline]
    pub fn clear(&mut self) {
        self.runs.clear();
        self.current = 0;
    }

    #[inline]
    pub fn finish_run(&mut self) {
        self.current += 1;
    }
}

/// Looks up the first batch's next command, and tells the keyspace where its keys are among those prefetched.
/// Also gives the end of its run, for `Batch::advance`.
#[inline(always)]
pub(super) fn next(engine: &mut Engine, batches: &mut [Box<Batch>]) -> (Option<Resolved>, usize) {
    loop {
        let Batch { plan, next, .. } = &*batches[0];
        if let Some(&Planned { command, first, end, position, keys_each }) = plan.runs.get(plan.current) {
            engine
                .cx
                .db
                .expect_keys(usize::from(position) + (next - usize::from(first)) * usize::from(keys_each));
            return (command, end.into());
        }
        look_ahead(engine, batches);
    }
}

/// Plans further commands of the first batch, and then of those behind it, until the prefetch is full.
#[inline(never)]
fn look_ahead(engine: &mut Engine, batches: &mut [Box<Batch>]) {
    let database = engine.cx.db.selected();
    let mut prefetch = engine.cx.db.prefetch();
    let mut beyond = Beyond::default();
    let is_only_command = matches!(batches, [batch] if batch.next + 1 == batch.input.len());
    for (index, batch) in batches.iter_mut().enumerate() {
        let Batch { client, input, plan, next, .. } = &mut **batch;
        let input = &*input;
        let client = engine.clients.registry.get(*client);
        if index > 0 && (!plan.runs.is_empty() || client.is_none_or(|client| client.database != database)) {
            break;
        }
        let is_internal = client.is_some_and(|client| client.is(ClientFlags::INTERNAL));
        let mut next = *next;
        while next < input.len() && prefetch.room() > 0 {
            let argv = input.command(next);
            let command = match is_internal {
                true => resolve_internal(&engine.commands, input, next),
                false => engine.commands.resolve_public(argv),
            };
            let position = prefetch.position();
            let (end, keys_each) = match command {
                None => (next + 1, 0),
                // A run has one command, which the same name with a subcommand need not be.
                Some(Resolved { spec, first_argument: 1, .. }) if input.is_repeated(next) => {
                    add_run(&mut prefetch, &mut beyond, spec, input, next, usize::MAX)
                }
                Some(Resolved { spec, .. }) if spec.keys.sole_leading == 0 => {
                    add_run(&mut prefetch, &mut beyond, spec, input, next, 1)
                }
                // One key's cache misses have nothing to overlap with.
                Some(_) if is_only_command => (next + 1, 0),
                Some(Resolved { spec, .. }) => {
                    if let Some(key) = argv.get(spec.keys.sole_leading) {
                        prefetch.add_one(key);
                        beyond.add(position, spec, argv);
                    }
                    (next + 1, 1)
                }
            };
            plan.runs.push(Planned {
                command,
                first: next as u16,
                end: end as u16,
                position: position as u16,
                keys_each: keys_each as u16,
            });
            next = end;
        }
        if prefetch.room() == 0 {
            break;
        }
    }
    if prefetch.position() > 0 {
        load(&mut prefetch, &beyond);
    }
}

#[inline(never)]
fn resolve_internal(commands: &CommandTable, input: &Input, index: usize) -> Option<Resolved> {
    commands.resolve(input.command(index))
}

/// Adds the keys of up to `most` commands of the run from `first` on, as far as they fit. Returns the end of those
/// commands, and each one's keys.
#[inline(never)]
fn add_run<'a>(
    prefetch: &mut Prefetch,
    beyond: &mut Beyond<'a>,
    spec: &CommandSpec,
    input: &'a Input,
    first: usize,
    most: usize,
) -> (usize, usize) {
    let keys = spec.keys.leading(input.command(first).len());
    let keys_each = keys.len().min(prefetch.room());
    let end = input.run_end(first, most.min(prefetch.room() / keys_each.max(1)));
    let run = input.run(first..end);
    let mut position = prefetch.position();
    match (keys_each, keys.clone().next()) {
        (0, _) => return (end, 0),
        (1, Some(index)) => prefetch.add(run.clone().column(index)),
        _ => {
            for argv in run.clone() {
                prefetch.add(keys.clone().filter_map(|index| argv.get(index)));
            }
        }
    }
    if spec.member != 0 {
        for argv in run {
            for _ in 0..keys_each {
                beyond.add(position, spec, argv);
                position += 1;
            }
        }
    } else if spec.flags.contains(Flags::WRITE) {
        beyond.writes |= bits(position..prefetch.position());
    }
    (end, keys_each)
}

/// The prefetched keys whose commands need more than the entry, a bit for each.
#[derive(Default)]
struct Beyond<'a> {
    /// Those that may change their place in the expires index.
    writes: u64,
    /// Those whose value will be looked into, each for one of `members`.
    collections: u64,
    members: Option<[&'a [u8]; POSITIONS]>,
}

/// `positions` is not empty.
#[inline]
fn bits(positions: Range<usize>) -> u64 {
    u64::MAX >> (POSITIONS - positions.len()) << positions.start
}

impl<'a> Beyond<'a> {
    /// For a key that has been added at `position`.
    #[inline(always)]
    fn add(&mut self, position: usize, spec: &CommandSpec, argv: Argv<'a>) {
        if spec.member != 0 {
            let members = self.members.get_or_insert_with(|| [[].as_slice(); POSITIONS]);
            members[position % POSITIONS] = argv.get(spec.member).unwrap_or_default();
            self.collections |= 1 << position;
        } else if spec.flags.contains(Flags::WRITE) {
            self.writes |= 1 << position;
        }
    }
}

#[inline(never)]
fn load(prefetch: &mut Prefetch, beyond: &Beyond) {
    prefetch.load_entries();
    if prefetch.has_deadlines() {
        for position in positions_in(beyond.writes) {
            prefetch.load_beyond(position, b"", 0);
        }
    }
    let Some(members) = &beyond.members else { return };
    let mut unfinished = 0;
    for position in positions_in(beyond.collections) {
        unfinished |= u64::from(prefetch.load_beyond(position, members[position], 0)) << position;
    }
    for position in positions_in(unfinished) {
        prefetch.load_beyond(position, members[position], 1);
    }
}

#[inline]
fn positions_in(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = NonZeroU64::new(bits)?.trailing_zeros();
        bits &= bits - 1;
        Some(lowest as usize)
    })
}
