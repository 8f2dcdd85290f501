//! Looks up the commands that are about to run, and has their keys prefetched.

use std::num::NonZeroU64;
use std::ops::Range;

use super::Engine;
use super::batch::Batch;
use crate::clients::ClientFlags;
use crate::context::{CommandSpec, Flags, Resolved};
use crate::keyspace::Prefetch;
use crate::resp::{Argv, CommandRun, Input};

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
    current: usize,
}

impl Plan {
    /// How many commands it covers.
    #[inline]
    fn len(&self) -> usize {
        self.runs.last().map_or(0, |last| last.end.into())
    }

    pub fn allocated(&self) -> usize {
        self.runs.capacity() * size_of::<Planned>()
    }

    #[inline]
    pub fn clear(&mut self) {
        self.runs.clear();
        self.current = 0;
    }

    /// The commands from `index` to the end of the run that `next` last came to.
    #[inline]
    pub fn rest_of_run<'a>(&self, input: &'a Input, index: usize) -> CommandRun<'a> {
        input.run(index..self.runs[self.current].end.into())
    }
}

/// Looks up the first batch's next command, and tells the keyspace where its keys are among those prefetched.
#[inline(always)]
pub(super) fn next(engine: &mut Engine, batches: &mut [Box<Batch>]) -> Option<Resolved> {
    if batches[0].next == batches[0].plan.len() {
        look_ahead(engine, batches);
    }
    let Batch { plan, next, .. } = &mut *batches[0];
    plan.current += usize::from(*next >= plan.runs[plan.current].end.into());
    let Planned { command, first, position, keys_each, .. } = plan.runs[plan.current];
    engine.cx.db.expect_keys(usize::from(position) + (*next - usize::from(first)) * usize::from(keys_each));
    command
}

/// Plans further commands of the first batch, and then of those behind it, until the prefetch is full.
#[inline(never)]
fn look_ahead(engine: &mut Engine, batches: &mut [Box<Batch>]) {
    let database = engine.cx.db.selected();
    let mut prefetch = engine.cx.db.prefetch();
    let mut beyond = Beyond::default();
    let is_only_command = matches!(batches, [batch] if batch.next + 1 == batch.input.len());
    for (index, batch) in batches.iter_mut().enumerate() {
        let Batch { client, input, plan, .. } = &mut **batch;
        let input = &*input;
        let client = engine.clients.registry.get(*client);
        if index > 0 && (plan.len() > 0 || client.is_none_or(|client| client.database != database)) {
            break;
        }
        let is_internal = client.is_some_and(|client| client.is(ClientFlags::INTERNAL));
        let mut next = plan.len();
        while next < input.len() && prefetch.room() > 0 {
            let argv = input.command(next);
            let command = match is_internal {
                true => engine.commands.resolve(argv),
                false => engine.commands.resolve_public(argv),
            };
            let position = prefetch.position();
            let (end, keys_each) = match command {
                // The same name may have another subcommand.
                Some(Resolved { spec, first_argument: 1, .. }) if input.is_repeated(next) => {
                    add_run(&mut prefetch, spec, input, next)
                }
                // One key's cache misses have nothing to overlap with.
                Some(Resolved { spec, .. }) if is_only_command && spec.keys.sole_leading != 0 => {
                    (next + 1, 0)
                }
                Some(Resolved { spec, .. }) => (next + 1, add_keys(&mut prefetch, spec, argv)),
                None => (next + 1, 0),
            };
            if let Some(Resolved { spec, .. }) = command
                && keys_each > 0
            {
                if spec.member != 0 {
                    beyond.add_members(position, keys_each, spec.member, input.run(next..end));
                } else if spec.flags.contains(Flags::WRITE) {
                    beyond.writes |= bits(position..prefetch.position());
                }
            }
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
        prefetch.load_entries();
        beyond.load(&prefetch);
    }
}

/// Returns how many of the command's keys there was room for.
#[inline(always)]
fn add_keys(prefetch: &mut Prefetch, spec: &CommandSpec, argv: Argv) -> usize {
    let room = prefetch.room();
    if spec.keys.sole_leading == 0 {
        add_several_keys(prefetch, spec, argv);
    } else if let Some(key) = argv.get(spec.keys.sole_leading) {
        prefetch.add_one(key);
    }
    room - prefetch.room()
}

#[inline(never)]
fn add_several_keys(prefetch: &mut Prefetch, spec: &CommandSpec, argv: Argv) {
    prefetch.add(spec.keys.leading(argv.len()).filter_map(|index| argv.get(index)));
}

/// Adds the keys of the run from `first` on, for as many commands as fit. Returns their end, and each one's keys.
#[inline(never)]
fn add_run(prefetch: &mut Prefetch, spec: &CommandSpec, input: &Input, first: usize) -> (usize, usize) {
    let mut keys = spec.keys.leading(input.command(first).len());
    let keys_each = keys.len().min(prefetch.room());
    let end = input.run_end(first, prefetch.room() / keys_each.max(1));
    let run = input.run(first..end);
    match (keys_each, keys.next()) {
        (1, Some(index)) => prefetch.add(run.column(index)),
        _ => {
            for argv in run {
                add_keys(prefetch, spec, argv);
            }
        }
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
    members: Option<[&'a [u8]; u64::BITS as usize]>,
}

/// `positions` is not empty.
#[inline]
fn bits(positions: Range<usize>) -> u64 {
    u64::MAX >> (u64::BITS as usize - positions.len()) << positions.start
}

impl<'a> Beyond<'a> {
    /// For commands whose keys were added from `position` on. `member` is the argument that names one.
    #[inline]
    fn add_members(&mut self, mut position: usize, keys_each: usize, member: usize, run: CommandRun<'a>) {
        let members = self.members.get_or_insert_with(|| [[].as_slice(); u64::BITS as usize]);
        for argv in run {
            for _ in 0..keys_each {
                members[position] = argv.get(member).unwrap_or_default();
                self.collections |= 1 << position;
                position += 1;
            }
        }
    }

    #[inline]
    fn load(&self, prefetch: &Prefetch) {
        if prefetch.has_deadlines() {
            for position in positions_in(self.writes) {
                prefetch.load_beyond(position, b"", 0);
            }
        }
        let Some(members) = &self.members else { return };
        for step in 0..2 {
            for position in positions_in(self.collections) {
                prefetch.load_beyond(position, members[position], step);
            }
        }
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
