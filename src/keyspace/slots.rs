//! In cluster mode, the index that finds a hash slot's keys.
//!
//! It holds no addresses, so nothing that moves or reshapes an entry has to know of it. For each key it has a
//! ticket: the slot, and the key's hash in the table. Tickets are sorted, so a slot's keys lie together however
//! many they are, and one hash tag with millions of keys costs no more for each than any other.
//!
//! A ticket takes 6 bytes, because the slot's upper bits are those of its group. With the chunks' spare room and
//! their directory, a key costs 7 to 9 bytes.

use super::journal::Event;
use super::lifecycle::Removal;
use super::{Database, Keyspace};
use crate::config::EventClasses;
use crate::memory::{self, Data, Relocate};
use crate::slot::{self, SLOT_COUNT, Slot};
use crate::table::KeyHash;
use crate::value::Item;

const SLOTS_PER_GROUP: usize = 64;
const GROUPS: usize = SLOT_COUNT / SLOTS_PER_GROUP;

/// An insertion moves half a chunk's tickets.
const CHUNK_TICKETS: usize = 256;
/// A chunk's spare room after it has grown or shrunk.
const SPARE_TICKETS: usize = 8;

/// A key that has gone to another node has not been deleted, so subscribers hear nothing.
const SLOT_LOST: Event = Event::new(EventClasses::empty(), "");

/// The slot's place in its group, and then the hash. Two keys may have the same one.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Ticket([u8; 1 + KeyHash::BYTES]);

impl Ticket {
    fn new(slot: Slot, hash: KeyHash) -> Self {
        let [a, b, c, d, e] = hash.to_bytes();
        Self([place_in_group(slot), a, b, c, d, e])
    }

    fn place(self) -> u8 {
        self.0[0]
    }

    fn hash(self) -> KeyHash {
        let [_, hash @ ..] = self.0;
        KeyHash::from_bytes(hash)
    }

    #[inline]
    fn order(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from_be_bytes([0, 0, a, b, c, d, e, f])
    }
}

fn place_in_group(slot: Slot) -> u8 {
    (usize::from(slot) % SLOTS_PER_GROUP) as u8
}

struct Chunk {
    /// A copy, so that a search reads no other chunk's tickets.
    last: Ticket,
    /// Sorted, and never empty.
    tickets: memory::Vec<Ticket>,
}

impl Chunk {
    fn of(parts: &[&[Ticket]]) -> Self {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let mut tickets = memory::Vec::with_capacity_in(len + SPARE_TICKETS, Data);
        for part in parts {
            tickets.extend_from_slice(part);
        }
        Self { last: tickets[len - 1], tickets }
    }

    fn position(&self, ticket: Ticket) -> usize {
        self.tickets.partition_point(|other| other.order() < ticket.order())
    }
}

pub(super) struct SlotIndex {
    /// Each group's chunks, in order.
    groups: Box<[memory::Vec<Chunk>]>,
}

impl SlotIndex {
    pub fn new() -> Self {
        Self { groups: (0..GROUPS).map(|_| memory::vec()).collect() }
    }

    #[inline(never)]
    pub fn insert(&mut self, key: &[u8], hash: KeyHash) {
        let slot = slot::of_key(key);
        let ticket = Ticket::new(slot, hash);
        let chunks = &mut self.groups[usize::from(slot) / SLOTS_PER_GROUP];
        let Some(last) = chunks.len().checked_sub(1) else { return chunks.push(Chunk::of(&[&[ticket]])) };
        let index = first_reaching(chunks, ticket).min(last);
        let chunk = &mut chunks[index];
        if chunk.tickets.len() == chunk.tickets.capacity() {
            chunk.tickets.reserve_exact(2 * SPARE_TICKETS);
        }
        chunk.tickets.insert(chunk.position(ticket), ticket);
        chunk.last = chunk.tickets[chunk.tickets.len() - 1];
        if chunk.tickets.len() >= CHUNK_TICKETS {
            let (lower, upper) = chunk.tickets.split_at(CHUNK_TICKETS / 2);
            let upper = Chunk::of(&[upper]);
            *chunk = Chunk::of(&[lower]);
            chunks.insert(index + 1, upper);
        }
    }

    #[inline(never)]
    pub fn remove(&mut self, key: &[u8], hash: KeyHash) {
        let slot = slot::of_key(key);
        let ticket = Ticket::new(slot, hash);
        let chunks = &mut self.groups[usize::from(slot) / SLOTS_PER_GROUP];
        let index = first_reaching(chunks, ticket);
        let chunk = &mut chunks[index];
        let removed = chunk.tickets.remove(chunk.position(ticket));
        debug_assert!(removed == ticket, "every key has a ticket");
        let len = chunk.tickets.len();
        match chunk.tickets.last() {
            None => drop(chunks.remove(index)),
            Some(_) if chunk.tickets.capacity() - len > 3 * SPARE_TICKETS => {
                *chunk = Chunk::of(&[&chunk.tickets])
            }
            Some(&last) => chunk.last = last,
        }
        if let Some([lower, upper]) = chunks.get(index..index + 2)
            && len < CHUNK_TICKETS / 4
            && lower.tickets.len() + upper.tickets.len() < CHUNK_TICKETS * 3 / 4
        {
            chunks[index] = Chunk::of(&[&lower.tickets, &upper.tickets]);
            chunks.remove(index + 1);
        }
        if chunks.len() < chunks.capacity() / 4 || chunks.is_empty() {
            chunks.shrink_to_fit();
        }
    }

    /// A slot's tickets, a chunk's share at a time.
    fn tickets(&self, slot: Slot) -> impl Iterator<Item = &[Ticket]> {
        let place = place_in_group(slot);
        let chunks = &self.groups[usize::from(slot) / SLOTS_PER_GROUP];
        let first = chunks.partition_point(|chunk| chunk.last.place() < place);
        let shares = chunks[first..].iter().map(move |chunk| {
            let start = chunk.tickets.partition_point(|ticket| ticket.place() < place);
            let end = chunk.tickets.partition_point(|ticket| ticket.place() <= place);
            &chunk.tickets[start..end]
        });
        shares.take_while(|share| !share.is_empty())
    }

    /// Moves some chunks off pages that are being evacuated. Start at cursor 0 and stop at 0.
    pub fn defragment(&mut self, cursor: u32) -> u32 {
        const CHUNKS_PER_STEP: usize = 64;
        let group = cursor as usize % GROUPS;
        let step = cursor as usize / GROUPS;
        let chunks = &mut self.groups[group];
        chunks.relocate();
        for chunk in chunks.iter_mut().skip(step * CHUNKS_PER_STEP).take(CHUNKS_PER_STEP) {
            chunk.tickets.relocate();
        }
        if (step + 1) * CHUNKS_PER_STEP < chunks.len() {
            cursor + GROUPS as u32
        } else {
            ((group + 1) % GROUPS) as u32
        }
    }
}

/// The first chunk whose last ticket is not lower.
fn first_reaching(chunks: &[Chunk], ticket: Ticket) -> usize {
    chunks.partition_point(|chunk| chunk.last.order() < ticket.order())
}

impl Database {
    /// Dead keys count until they are deleted. Outside cluster mode, no key is in any slot.
    pub fn count_in_slot(&self, slot: Slot) -> usize {
        self.slots.iter().flat_map(|index| index.tickets(slot)).map(<[Ticket]>::len).sum()
    }

    /// Up to `count` of the keys in a slot, dead ones included.
    pub fn items_in_slot(&self, slot: Slot, count: usize) -> Vec<Item<'_>> {
        let mut items = Vec::new();
        let mut previous = None;
        for &ticket in self.slots.iter().flat_map(|index| index.tickets(slot)).flatten() {
            if items.len() >= count {
                break;
            }
            if previous.replace(ticket) == Some(ticket) {
                continue;
            }
            let first = items.len();
            let is_next = |items: &[Item], item: Item| {
                self.dict.hash(item.key()) == ticket.hash()
                    && slot::of_key(item.key()) == slot
                    && items[first..].iter().all(|found| found.key() != item.key())
            };
            while let Some((_, item)) = self.dict.find_by(ticket.hash(), |item| is_next(&items, item)) {
                items.push(item);
            }
        }
        items.truncate(count);
        items
    }
}

impl Keyspace {
    /// Deletes up to `count` keys of a slot that another node has taken. False if there were none.
    pub fn drop_from_slot(&mut self, slot: Slot, count: usize) -> bool {
        let items = self.databases[self.selected].items_in_slot(slot, count);
        let keys: Vec<Vec<u8>> = items.iter().map(|item| item.key().to_vec()).collect();
        for key in &keys {
            let position = self.dict().find(key).expect("it has just been listed");
            self.delete(position, Removal::Command);
            self.dirty += 1;
            self.journal.reaped(self.selected, key, SLOT_LOST, &[b"DEL", key]);
        }
        !keys.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_tickets_can_fill_several_chunks() {
        let mut index = SlotIndex::new();
        let count = |index: &SlotIndex| index.tickets(slot::of_key(b"a")).map(<[Ticket]>::len).sum::<usize>();
        let hashes = (0..3000).map(|number| KeyHash::from_bytes([(number % 3) as u8, 0, 0, 0, 1]));
        hashes.clone().for_each(|hash| index.insert(b"a", hash));
        for (hash, left) in hashes.zip((0..3000).rev()) {
            index.remove(b"a", hash);
            assert_eq!(count(&index), left);
        }
        assert!(index.groups.iter().all(|chunks| chunks.capacity() == 0));
    }
}
