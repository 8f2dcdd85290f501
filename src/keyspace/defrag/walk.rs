//! A walk over all data that moves blocks off the pages being evacuated. It changes no key or value.

use crate::keyspace::Keyspace;
use crate::memory;
use crate::table::{Dict, MAX_INLINE};
use crate::value::{Object, Value};

/// A value with more blocks than this is walked in steps of its own.
const INLINE_BLOCKS: usize = 8;

/// About what share of a whole walk's time `Part::Entries` takes.
const ENTRIES_SHARE: f64 = 0.125;

/// What is being walked, in each database in turn. The cheap parts come first, and are often enough.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Part {
    #[default]
    Entries,
    Deadlines,
    Policy,
    MemberIndex,
    SlotIndex,
    /// Only here is every entry read, to find the blocks of its value.
    Values,
}

#[derive(Default)]
pub struct DefragWalk {
    database: usize,
    part: Part,
    cursor: u32,
    /// Big values from the last step: each one's database, key and cursor.
    unfinished: Vec<(usize, Vec<u8>, u64)>,
    /// Visits to a key that moved a block, and that moved none. The entry is one visit and the value another.
    pub keys_moved: u64,
    pub keys_left: u64,
}

impl DefragWalk {
    /// Takes one small step. False once the walk is over.
    pub fn step(&mut self, keyspace: &mut Keyspace) -> bool {
        if !memory::has_blocks_to_move() {
            return false;
        }
        if let Some((database, key, cursor)) = self.unfinished.last_mut() {
            let dict = &mut keyspace.databases[*database].dict;
            *cursor = dict
                .find(key)
                .and_then(|position| dict.object_mut(position))
                .map_or(0, |value| value.defragment(*cursor));
            if *cursor == 0 {
                self.unfinished.pop();
            }
            return true;
        }
        let Some(database) = keyspace.databases.get_mut(self.database) else {
            (self.database, self.part) = match self.part {
                Part::Entries => (0, Part::Deadlines),
                Part::Deadlines => (0, Part::Policy),
                Part::Policy => (0, Part::MemberIndex),
                Part::MemberIndex => (0, Part::SlotIndex),
                Part::SlotIndex => (0, Part::Values),
                Part::Values => return false,
            };
            return true;
        };
        self.cursor = match self.part {
            Part::Entries => self.move_entries(&mut database.dict),
            Part::Deadlines => database.dict.relocate_deadlines(self.cursor),
            Part::Policy => keyspace.queues.defragment(self.cursor),
            Part::MemberIndex => database.keys_with_member_ttl.relocate_entries(self.cursor).0,
            Part::SlotIndex => database.slots.as_mut().map_or(0, |slots| slots.defragment(self.cursor)),
            Part::Values => self.move_values(&mut database.dict),
        };
        if self.cursor == 0 {
            // The policy's queues are for all databases.
            self.database =
                if self.part == Part::Policy { keyspace.databases.len() } else { self.database + 1 };
        }
        true
    }

    fn move_entries(&mut self, dict: &mut Dict<Value>) -> u32 {
        let (next, moved, left) = dict.relocate_entries(self.cursor);
        self.keys_moved += moved;
        self.keys_left += left;
        next
    }

    fn move_values(&mut self, dict: &mut Dict<Value>) -> u32 {
        let moves_large = memory::moves_large_blocks();
        dict.defragment(self.cursor, |key, value| {
            let moves = memory::moves().made;
            let rest = match value.block_count() {
                _ if moves_large && value.allocated(1) > MAX_INLINE => Some(0),
                0..=INLINE_BLOCKS => Some(value.defragment(0)).filter(|&next| next != 0),
                _ => Some(0),
            };
            self.unfinished.extend(rest.map(|cursor| (self.database, key.to_vec(), cursor)));
            *(if memory::moves().made != moves { &mut self.keys_moved } else { &mut self.keys_left }) += 1;
        })
    }

    /// About what share of a whole walk it has done.
    pub fn progress(&self, keyspace: &Keyspace) -> f64 {
        let len =
            |index: usize| keyspace.databases.get(index).map_or(0, |database| database.dict.len()) as f64;
        let within = f64::from(self.cursor) / f64::from(u32::MAX);
        let share_of_keys = ((0..self.database).map(len).sum::<f64>() + within * len(self.database))
            / keyspace.key_count().max(1) as f64;
        match self.part {
            Part::Entries => share_of_keys * ENTRIES_SHARE,
            Part::Deadlines | Part::Policy | Part::MemberIndex | Part::SlotIndex => ENTRIES_SHARE,
            Part::Values => ENTRIES_SHARE + share_of_keys * (1.0 - ENTRIES_SHARE),
        }
    }
}
