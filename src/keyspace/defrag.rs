//! A walk over all data that moves blocks off the pages being evacuated. It changes no key or value.

use super::Keyspace;
use crate::memory;
use crate::value::Object;

/// A value with more blocks than this is walked in steps of its own.
const INLINE_BLOCKS: usize = 8;

/// Where in a database the cursor is.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Part {
    #[default]
    Keys,
    FieldIndex,
    Queues,
}

#[derive(Default)]
pub struct DefragWalk {
    database: usize,
    part: Part,
    cursor: u32,
    /// Big values from the last step: each one's database, key and cursor.
    unfinished: Vec<(usize, Vec<u8>, u64)>,
    /// Keys of which a block has been moved, and keys of which none has, not counting the steps of big values.
    pub keys_moved: u64,
    pub keys_left: u64,
}

impl DefragWalk {
    /// Takes one small step. False once the walk is over.
    pub fn step(&mut self, keyspace: &mut Keyspace) -> bool {
        if let Some((database, key, cursor)) = self.unfinished.last_mut() {
            let dict = &mut keyspace.databases[*database].dict;
            *cursor = dict
                .find(key)
                .and_then(|slot| dict.object_mut(slot))
                .map_or(0, |value| value.defragment(*cursor));
            if *cursor == 0 {
                self.unfinished.pop();
            }
            return true;
        }
        let Some(database) = keyspace.databases.get_mut(self.database) else { return false };
        self.cursor = if self.part == Part::Queues {
            database.queues.defragment(self.cursor)
        } else if self.part == Part::FieldIndex {
            database.dated_hashes.defragment(self.cursor, |_, ()| {})
        } else {
            let mut moves = memory::moves().made;
            database.dict.defragment_entries(self.cursor, |key, value| {
                let rest = value.and_then(|value| match value.block_count() {
                    0..=INLINE_BLOCKS => Some(value.defragment(0)).filter(|&next| next != 0),
                    _ => Some(0),
                });
                self.unfinished.extend(rest.map(|cursor| (self.database, key.to_vec(), cursor)));
                let has_moved = std::mem::replace(&mut moves, memory::moves().made) != moves;
                *(if has_moved { &mut self.keys_moved } else { &mut self.keys_left }) += 1;
            })
        };
        if self.cursor == 0 {
            (self.database, self.part) = match self.part {
                Part::Keys => (self.database, Part::FieldIndex),
                Part::FieldIndex => (self.database, Part::Queues),
                Part::Queues => (self.database + 1, Part::Keys),
            };
        }
        true
    }

    /// About what share of the keys it has passed.
    pub fn progress(&self, keyspace: &Keyspace) -> f64 {
        let len =
            |index: usize| keyspace.databases.get(index).map_or(0, |database| database.dict.len()) as f64;
        let within = if self.part != Part::Keys { 1.0 } else { f64::from(self.cursor) / f64::from(u32::MAX) };
        ((0..self.database).map(len).sum::<f64>() + within * len(self.database))
            / keyspace.key_count().max(1) as f64
    }
}
