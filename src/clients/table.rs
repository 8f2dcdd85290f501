//! The clients by id, with the current one at hand.

use foldhash::HashMap;

use super::client::{Client, ClientFlags};
use crate::context::ClientId;

#[expect(clippy::vec_box, reason = "a client changes places with `current`")]
pub(super) struct ClientTable {
    /// The first is the server itself, which is current while no client is. The current one's slot holds a stand-in.
    slots: Vec<Box<Client>>,
    index: HashMap<ClientId, usize>,
    /// It is taken out of its slot because each command reaches for it some ten times.
    current: Box<Client>,
    current_slot: usize,
}

impl ClientTable {
    pub fn new() -> Self {
        let flags = ClientFlags::AUTHENTICATED | ClientFlags::UNRESTRICTED | ClientFlags::INTERNAL;
        let current = Box::new(Client { flags, ..Client::default() });
        Self { slots: vec![Box::default()], index: HashMap::default(), current, current_slot: 0 }
    }

    /// Without the server itself, as in all methods but those for the current one.
    #[inline]
    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        (1..self.slots.len()).map(|slot| self.at(slot))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Client> {
        let current_slot = self.current_slot;
        let mut current = Some(&mut *self.current);
        let slots = self.slots.iter_mut().enumerate().skip(1);
        slots.map(move |(slot, client)| current.take_if(|_| slot == current_slot).unwrap_or(client))
    }

    /// The client at `position`, counted round and round.
    pub fn nth_in_turn(&mut self, position: usize) -> Option<&mut Client> {
        Some(self.at_mut(1 + position.checked_rem(self.len())?))
    }

    #[inline(always)]
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        if self.is_current(id) { Some(&self.current) } else { Some(&self.slots[self.slot_of(id)?]) }
    }

    #[inline(always)]
    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        if self.is_current(id) {
            return Some(&mut self.current);
        }
        let slot = self.slot_of(id)?;
        Some(&mut self.slots[slot])
    }

    #[inline(always)]
    pub fn current(&self) -> &Client {
        &self.current
    }

    #[inline(always)]
    pub fn current_mut(&mut self) -> &mut Client {
        &mut self.current
    }

    /// Makes a client the current one, or with the default id, the server itself. False if it has gone.
    #[inline(always)]
    pub fn make_current(&mut self, id: ClientId) -> bool {
        let slot = if id == ClientId::default() { Some(0) } else { self.index.get(&id).copied() };
        slot.map(|slot| self.switch_to(slot)).is_some()
    }

    pub fn add(&mut self, client: Client) -> &mut Client {
        self.index.insert(client.id, self.slots.len());
        self.slots.push_mut(Box::new(client))
    }

    /// False if it is not there. If it was the current one, the server itself is now.
    pub fn remove(&mut self, id: ClientId) -> bool {
        let Some(slot) = self.index.remove(&id) else { return false };
        let current = self.current.id;
        self.switch_to(0);
        self.slots.swap_remove(slot);
        if let Some(moved) = self.slots.get(slot) {
            self.index.insert(moved.id, slot);
        }
        self.make_current(current);
        if self.slots.len() < self.slots.capacity() / 4 {
            self.slots.shrink_to(self.slots.len() * 2);
            self.index.shrink_to_fit();
        }
        true
    }

    #[inline(always)]
    fn switch_to(&mut self, slot: usize) {
        std::mem::swap(&mut self.current, &mut self.slots[self.current_slot]);
        std::mem::swap(&mut self.current, &mut self.slots[slot]);
        self.current_slot = slot;
    }

    #[inline(always)]
    fn is_current(&self, id: ClientId) -> bool {
        self.current.id == id && self.current_slot != 0
    }

    #[inline(never)]
    fn slot_of(&self, id: ClientId) -> Option<usize> {
        self.index.get(&id).copied()
    }

    fn at(&self, slot: usize) -> &Client {
        if slot == self.current_slot { &self.current } else { &self.slots[slot] }
    }

    fn at_mut(&mut self, slot: usize) -> &mut Client {
        if slot == self.current_slot { &mut self.current } else { &mut self.slots[slot] }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn every_client_is_found_once_whichever_is_current() {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut table = ClientTable::new();
        let mut ids = BTreeSet::new();
        let mut current = 0;
        for _ in 0..5000 {
            let id = rng.random_range(0..8);
            match rng.random_range(0..3) {
                0 if id != 0 && ids.insert(id) => {
                    _ = table.add(Client { id: ClientId(id), ..Client::default() })
                }
                1 => {
                    assert_eq!(table.remove(ClientId(id)), ids.remove(&id));
                    current = if current == id { 0 } else { current };
                }
                _ => {
                    let exists = id == 0 || ids.contains(&id);
                    assert_eq!(table.make_current(ClientId(id)), exists);
                    current = if exists { id } else { current };
                }
            }
            assert_eq!((table.current().id.0, table.len()), (current, ids.len()));
            assert_eq!(table.current().is(ClientFlags::INTERNAL), current == 0);
            let lists: [Vec<_>; 5] = [
                table.iter().map(|client| client.id.0).collect(),
                table.iter_mut().map(|client| client.id.0).collect(),
                (0..ids.len()).map(|position| table.nth_in_turn(position).unwrap().id.0).collect(),
                (0..8).filter_map(|id| Some(table.get(ClientId(id))?.id.0)).collect(),
                (0..8).filter_map(|id| Some(table.get_mut(ClientId(id))?.id.0)).collect(),
            ];
            for mut list in lists {
                list.sort_unstable();
                assert!(list.iter().eq(&ids), "{list:?} is not {ids:?}");
            }
        }
    }
}
