//! Looks up the commands that are about to run, and has their keys prefetched.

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
    let mut goes_beyond = false;
    let mut reached = 0;
    let first_new = batches[0].plan.runs.len();
    for batch in &mut *batches {
        let Batch { client, input, plan, .. } = &mut **batch;
        let client = engine.clients.registry.get(*client);
        if reached > 0 && (plan.len() > 0 || client.is_none_or(|client| client.database != database)) {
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
            let position = prefetch.position() as u16;
            let (end, keys_each) = match command {
                // The same name may have another subcommand.
                Some(Resolved { spec, first_argument: 1, .. }) if input.is_repeated(next) => {
                    add_run(&mut prefetch, spec, input, next)
                }
                Some(Resolved { spec, .. }) => (next + 1, add_keys(&mut prefetch, spec, argv)),
                None => (next + 1, 0),
            };
            plan.runs.push(Planned {
                command,
                first: next as u16,
                end: end as u16,
                position,
                keys_each: keys_each as u16,
            });
            next = end;
            goes_beyond |= command.is_some_and(|command| reaches_beyond(&prefetch, command));
        }
        reached += 1;
        if prefetch.room() == 0 {
            break;
        }
    }
    prefetch.load_entries();
    if goes_beyond {
        load_beyond(&prefetch, &batches[..reached], first_new);
    }
}

/// Returns how many of the command's keys there was room for.
#[inline(always)]
fn add_keys(prefetch: &mut Prefetch, spec: &CommandSpec, argv: Argv) -> usize {
    let room = prefetch.room();
    spec.keys.leading(argv.len()).filter_map(|index| argv.get(index)).for_each(|key| prefetch.add_one(key));
    room - prefetch.room()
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

/// Whether the command will look into its key's value, or change its place in the expires index.
#[inline]
fn reaches_beyond(prefetch: &Prefetch, command: Resolved) -> bool {
    command.spec.member != 0 || (command.spec.flags.contains(Flags::WRITE) && prefetch.has_deadlines())
}

/// For the runs of the first batch from `first_new` on, and all of the others'.
#[inline(never)]
fn load_beyond(prefetch: &Prefetch, batches: &[Box<Batch>], first_new: usize) {
    for step in 0..2 {
        for (index, batch) in batches.iter().enumerate() {
            for planned in &batch.plan.runs[if index == 0 { first_new } else { 0 }..] {
                let Some(command) = planned.command.filter(|&command| reaches_beyond(prefetch, command))
                else {
                    continue;
                };
                if step > 0 && command.spec.member == 0 {
                    continue;
                }
                let mut position = planned.position.into();
                for argv in batch.input.run(planned.first.into()..planned.end.into()) {
                    let member = argv.get(command.spec.member).unwrap_or_default();
                    for _ in 0..planned.keys_each {
                        prefetch.load_beyond(position, member, step);
                        position += 1;
                    }
                }
            }
        }
    }
}
