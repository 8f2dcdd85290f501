//! Sets: sorted integers or one pack while small, then a hash table.

mod integers;
mod rdb;

use self::integers::Integers;
use rand::{Rng, RngExt};

use super::member_table::MemberTable;
use super::pack::MAX_PACKED_BYTES;
use super::{Element, Object, Pack};
use crate::config::Settings;
use crate::memory::{self, Relocate};
use crate::table::{Dict, Entry, Payload};
use crate::value::Digest;

/// How large a set may be in each of the compact encodings.
#[derive(Clone, Copy)]
pub struct SetLimits {
    integers: usize,
    packed_members: usize,
    packed_member_len: usize,
}

impl SetLimits {
    #[inline]
    pub fn of(settings: &Settings) -> Self {
        Self {
            integers: settings.set_max_intset_entries.min(MAX_PACKED_BYTES / size_of::<i64>()),
            packed_members: settings.set_max_listpack_entries,
            packed_member_len: settings.set_max_listpack_value,
        }
    }

    fn pack_takes(self, pack: &Pack, member: &[u8]) -> bool {
        pack.len() < self.packed_members
            && member.len() <= self.packed_member_len
            && pack.end() + member.len() <= MAX_PACKED_BYTES
    }
}

#[derive(Clone)]
enum Encoding {
    Integers(Integers),
    Packed(Pack),
    Table(memory::Box<MemberTable<()>>),
}

#[derive(Clone)]
pub struct Set(Encoding);

impl Default for Set {
    fn default() -> Self {
        Self(Encoding::Integers(Integers::default()))
    }
}

impl Set {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Encoding::Integers(integers) => integers.len(),
            Encoding::Packed(pack) => pack.len(),
            Encoding::Table(table) => table.len(),
        }
    }

    /// The hash table, whose keys are the members, unless the set is small.
    pub fn table(&self) -> Option<&Dict<()>> {
        if let Encoding::Table(table) = &self.0 { Some(table) } else { None }
    }

    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        let (integers, packed) = match &self.0 {
            Encoding::Integers(integers) => (Some(integers.iter().map(Element::Integer)), None),
            Encoding::Packed(pack) => (None, Some(pack.iter())),
            Encoding::Table(_) => (None, None),
        };
        let hashed = self.table().into_iter().flat_map(Dict::iter).map(|entry| Element::new(entry.key()));
        integers.into_iter().flatten().chain(packed.into_iter().flatten()).chain(hashed)
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Encoding::Table(table) => table.get(member).is_some(),
            _ => self.contains_element(Element::new(member)),
        }
    }

    #[inline]
    pub fn contains_element(&self, member: Element) -> bool {
        match (&self.0, member) {
            (Encoding::Integers(integers), Element::Integer(value)) => integers.search(value).is_ok(),
            (Encoding::Integers(_), Element::Bytes(_)) => false,
            (Encoding::Packed(pack), _) => pack.iter().any(|element| element == member),
            (Encoding::Table(table), _) => table.get(&member.text()).is_some(),
        }
    }

    /// A uniform pick in constant time, which a pack cannot give.
    pub fn draw(&self, rng: &mut impl Rng) -> Option<Element<'_>> {
        match &self.0 {
            Encoding::Integers(integers) if integers.len() > 0 => {
                Some(Element::Integer(integers.get(rng.random_range(0..integers.len()))))
            }
            Encoding::Table(table) => table.random(rng).map(|entry| Element::new(entry.key())),
            _ => None,
        }
    }

    /// A uniform pick from a set that is not empty.
    pub fn random(&self, rng: &mut impl Rng) -> Element<'_> {
        let picked = self.draw(rng).or_else(|| self.iter().nth(rng.random_range(0..self.len())));
        picked.expect("the index is in range")
    }

    /// False if it was a member already.
    #[inline]
    pub fn insert(&mut self, member: &[u8], limits: SetLimits) -> bool {
        match &mut self.0 {
            Encoding::Table(table) => insert_hashed(table, member),
            _ => self.insert_compact(member, limits),
        }
    }

    fn insert_compact(&mut self, member: &[u8], limits: SetLimits) -> bool {
        match (&mut self.0, Element::new(member)) {
            (Encoding::Integers(integers), Element::Integer(value)) => match integers.search(value) {
                Ok(_) => return false,
                Err(index) if integers.len() < limits.integers => integers.insert(index, value),
                // As in Redis, only a new set starts as a pack when sets of integers are switched off.
                Err(_) if integers.len() == 0 => self.pack_with(member, limits),
                Err(_) => self.hash_with(member),
            },
            (Encoding::Packed(pack), element) if pack.iter().any(|held| held == element) => return false,
            (Encoding::Packed(pack), element) if limits.pack_takes(pack, member) => pack.push(element),
            (Encoding::Integers(_), _) => self.pack_with(member, limits),
            _ => self.hash_with(member),
        }
        true
    }

    /// Moves the members and a new one to a pack, or to a table if they do not fit.
    fn pack_with(&mut self, member: &[u8], limits: SetLimits) {
        let mut pack = Pack::default();
        let fits = self
            .iter()
            .chain([Element::new(member)])
            .all(|element| limits.pack_takes(&pack, &element.text()).then(|| pack.push(element)).is_some());
        if fits { self.0 = Encoding::Packed(pack) } else { self.hash_with(member) }
    }

    /// Moves the members and a new one to a table.
    fn hash_with(&mut self, member: &[u8]) {
        let mut table = MemberTable::default();
        for element in self.iter().chain([Element::Bytes(member)]) {
            insert_hashed(&mut table, &element.text());
        }
        self.0 = Encoding::Table(memory::boxed(table));
    }

    /// False if it was not a member.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match (&mut self.0, Element::new(member)) {
            (Encoding::Integers(integers), Element::Integer(value)) => {
                integers.search(value).map(|index| integers.remove(index)).is_ok()
            }
            (Encoding::Integers(_), Element::Bytes(_)) => false,
            (Encoding::Packed(pack), element) => {
                pack.find(element).map(|span| pack.remove(span, 1)).is_some()
            }
            (Encoding::Table(table), _) => table.remove(member),
        }
    }
}

#[inline]
fn insert_hashed(table: &mut MemberTable<()>, member: &[u8]) -> bool {
    let hash = table.hash(member);
    let is_new = table.find_hashed(hash, member).is_none();
    if is_new {
        table.insert_hashed(hash, Entry::new(member, Payload::Inline(b""), None));
    }
    is_new
}

impl Object for Set {
    fn encoding(&self) -> &'static str {
        match self.0 {
            Encoding::Integers(_) => "intset",
            Encoding::Packed(_) => "listpack",
            Encoding::Table(_) => "hashtable",
        }
    }

    fn allocated(&self, samples: usize) -> usize {
        match &self.0 {
            Encoding::Integers(integers) => integers.allocated(),
            Encoding::Packed(pack) => pack.allocated(),
            Encoding::Table(table) => {
                memory::block_size(size_of::<MemberTable<()>>())
                    + table.table_bytes()
                    + table.entry_bytes(samples, |()| 0)
            }
        }
    }

    fn block_count(&self) -> usize {
        self.table().map_or(1, Dict::len)
    }

    #[inline]
    fn is_exhausted(&self) -> bool {
        self.len() == 0
    }

    fn defragment(&mut self, cursor: u64) -> u64 {
        match &mut self.0 {
            Encoding::Integers(integers) => integers.relocate(),
            Encoding::Packed(pack) => pack.relocate(),
            Encoding::Table(table) => {
                table.relocate();
                return table.for_defragmenting().relocate_entries(cursor as u32).0.into();
            }
        }
        0
    }

    #[inline]
    fn prefetch(&self, member: &[u8], step: u8) -> bool {
        match &self.0 {
            Encoding::Integers(integers) => integers.prefetch(),
            Encoding::Packed(pack) => pack.prefetch(),
            Encoding::Table(table) => return table.prefetch_key(member, step),
        }
        false
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append_number(2);
        self.iter().for_each(|member| digest.include(&member.text()));
    }
}

#[cfg(test)]
mod tests;
