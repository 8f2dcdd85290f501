//! Looks up the commands that are about to run, and has their keys prefetched.

use super::batch::Batch;
use crate::context::{Context, Flags, Resolved};
use crate::keyspace::Prefetch;
use crate::resp::{Input, Streak};

/// Commands in a row that differ only in their arguments' contents.
#[derive(Clone, Copy)]
pub(super) struct Planned {
    pub command: Option<Resolved>,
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
    streaks: Vec<Planned>,
    current: usize,
}

impl Planned {
    /// The commands from `index` on, and the position of their first key.
    #[inline]
    pub fn rest<'a>(&self, input: &'a Input, index: usize) -> (Streak<'a>, usize) {
        let keys_before = (index - usize::from(self.first)) * usize::from(self.keys_each);
        (input.streak(index..self.end.into()), usize::from(self.position) + keys_before)
    }
}

impl Plan {
    /// How many commands it covers.
    #[inline]
    pub fn len(&self) -> usize {
        self.streaks.last().map_or(0, |last| last.end.into())
    }

    #[inline]
    pub fn clear(&mut self) {
        self.streaks.clear();
        self.current = 0;
    }

    /// The streak of the command at `index`, which is covered, and no earlier than the last one asked for.
    #[inline]
    pub fn streak_of(&mut self, index: usize) -> Planned {
        self.current += usize::from(index >= self.streaks[self.current].end.into());
        self.streaks[self.current]
    }
}

/// Plans further commands of the first batch, and then of those behind it, until the prefetch is full.
#[inline(never)]
pub(super) fn look_ahead(context: &mut Context, batches: &mut [Box<Batch>]) {
    let database = context.db.selected();
    let mut prefetch = context.db.prefetch(database);
    let (mut goes_beyond, mut reached) = (false, 0);
    let first_new = batches[0].plan.streaks.len();
    for batch in &mut *batches {
        let Batch { client, input, plan, .. } = &mut **batch;
        let client = context.clients.get(*client);
        // A batch that has been planned in part keeps its own order of prefetches.
        if reached > 0 && (plan.len() > 0 || client.is_none_or(|client| client.database != database)) {
            break;
        }
        let is_internal = client.is_some_and(|client| client.user.is_none());
        while plan.len() < input.len() && prefetch.room() > 0 {
            let argv = input.command(plan.len());
            let command = match is_internal {
                true => context.commands.resolve(argv),
                false => context.commands.resolve_public(argv),
            };
            plan.streaks.push(plan_streak(&mut prefetch, input, plan.len(), command));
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

#[inline(always)]
fn plan_streak(prefetch: &mut Prefetch, input: &Input, first: usize, command: Option<Resolved>) -> Planned {
    let position = prefetch.position() as u16;
    let mut planned = Planned { command, first: first as u16, end: first as u16 + 1, position, keys_each: 0 };
    let Some(command) = command else { return planned };
    let argv = input.command(first);
    let keys = command.spec.keys.leading(argv.len());
    // The same name may have another subcommand.
    let most = if command.first_argument == 1 { (prefetch.room() / keys.len().max(1)).max(1) } else { 1 };
    let end = input.streak_end(first, most);
    let streak = input.streak(first..end);
    if let (1, Some(index)) = (keys.len(), keys.clone().next()) {
        prefetch.add(streak.column(index));
    } else {
        streak.for_each(|argv| prefetch.add(keys.clone().filter_map(|index| argv.get(index))));
    }
    planned.end = end as u16;
    planned.keys_each = (prefetch.position() as u16 - position) / (planned.end - planned.first);
    planned
}

/// Whether the command will look into its key's value, or change its place in the expires index.
#[inline]
fn reaches_beyond(prefetch: &Prefetch, command: Resolved) -> bool {
    command.spec.member != 0 || (command.spec.flags.contains(Flags::WRITE) && prefetch.has_deadlines())
}

/// For the streaks of the first batch from `first_new` on, and all of the others'.
#[inline(never)]
fn load_beyond(prefetch: &Prefetch, batches: &[Box<Batch>], first_new: usize) {
    for step in 0..2 {
        for (index, batch) in batches.iter().enumerate() {
            for planned in &batch.plan.streaks[if index == 0 { first_new } else { 0 }..] {
                let Some(command) = planned.command.filter(|&command| reaches_beyond(prefetch, command))
                else {
                    continue;
                };
                if step > 0 && command.spec.member == 0 {
                    continue;
                }
                let (streak, mut position) = planned.rest(&batch.input, planned.first.into());
                for argv in streak {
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
