//! Hashes: packed while small, a `Dict` when big. Either way a field may have a deadline.
//!
//! A [`Hash`] knows nothing of the clock and may hold dead fields. Commands read it through [`LiveFields`].

mod compression;
mod live;
mod packed;
mod rdb;

pub use live::LiveFields;

use std::ops::Deref;

use super::compression::Compressor;
use super::member_table::MemberTable;
use super::pack::MAX_PACKED_BYTES;
use super::{Element, Expired, LongString, MemberExpiry, Object, StoredStr, Text};
use crate::config::{EventClasses, Settings};
use crate::memory::{self, Blob, Relocate};
use crate::resp::Reply;
use crate::table::{Entry, EntryRef, MAX_INLINE, Payload};
use crate::value::Digest;
use packed::Packed;

#[derive(Clone, Copy)]
pub enum FieldValue<'a> {
    Short(Element<'a>),
    /// A value that is long or compressed.
    Stored(StoredStr<'a>),
}

/// A field's value as plain bytes.
pub enum FieldText<'a> {
    Borrowed(Text<'a>),
    Expanded(Vec<u8>),
}

impl Deref for FieldText<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(text) => text,
            Self::Expanded(bytes) => bytes,
        }
    }
}

impl<'a> FieldValue<'a> {
    #[inline]
    pub fn text(self) -> FieldText<'a> {
        match self {
            Self::Short(element) => FieldText::Borrowed(element.text()),
            Self::Stored(StoredStr::Plain(string)) => FieldText::Borrowed(Text::Borrowed(string.bytes())),
            Self::Stored(compressed) => FieldText::Expanded(compressed.plain().into_owned()),
        }
    }

    /// It takes no expanding.
    pub fn len(self) -> usize {
        match self {
            Self::Short(element) => element.text().len(),
            Self::Stored(string) => string.len(),
        }
    }

    #[inline]
    pub fn is_compressed(self) -> bool {
        matches!(self, Self::Stored(string) if string.as_plain().is_none())
    }

    #[inline(always)]
    pub fn reply(self, reply: &mut Reply) {
        match self {
            Self::Short(element) => element.reply(reply),
            Self::Stored(string) => string.reply(reply),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub name: Element<'a>,
    pub value: FieldValue<'a>,
    /// Unix milliseconds.
    pub deadline: Option<i64>,
}

impl<'a> Field<'a> {
    pub fn into_pair(self) -> (Element<'a>, FieldValue<'a>) {
        (self.name, self.value)
    }

    #[inline]
    pub fn is_dead(&self, now: i64) -> bool {
        self.deadline.is_some_and(|deadline| now > deadline)
    }
}

impl<'a> From<EntryRef<'a, LongString>> for Field<'a> {
    #[inline]
    fn from(entry: EntryRef<'a, LongString>) -> Self {
        let value = match entry.payload() {
            Payload::Inline(bytes) => FieldValue::Short(Element::Bytes(bytes)),
            Payload::Compressed(compressed) => FieldValue::Stored(StoredStr::Compressed(compressed)),
            Payload::Object(string) => FieldValue::Stored(string.stored()),
        };
        Self { name: Element::Bytes(entry.key()), value, deadline: entry.deadline() }
    }
}

#[derive(Clone)]
enum Encoding {
    Packed(Packed),
    Table(memory::Box<MemberTable<LongString>>),
}

#[derive(Clone)]
pub struct Hash(Encoding);

impl Default for Hash {
    fn default() -> Self {
        Self(Encoding::Packed(Packed::default()))
    }
}

impl Hash {
    /// The last millisecond at which Redis lets a field expire.
    pub const MAX_DEADLINE: i64 = (1 << 46) - 1;

    pub const FIELD_EXPIRY: MemberExpiry =
        MemberExpiry { command: b"HDEL", event_class: EventClasses::HASH, event: "hexpired" };

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Encoding::Packed(packed) => packed.len(),
            Encoding::Table(dict) => dict.len(),
        }
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        match &self.0 {
            Encoding::Packed(packed) => packed.get(name),
            Encoding::Table(dict) => dict.get(name).inspect(|entry| entry.note_use()).map(Field::from),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        let (packed, dict) = match &self.0 {
            Encoding::Packed(packed) => (Some(packed), None),
            Encoding::Table(dict) => (None, Some(dict)),
        };
        let unpacked = dict.into_iter().flat_map(|dict| dict.iter()).map(Field::from);
        packed.into_iter().flat_map(Packed::iter).chain(unpacked)
    }

    /// Sets a field's value and its deadline. True if the field is new.
    #[inline]
    pub fn set(&mut self, name: &[u8], value: &[u8], deadline: Option<i64>, settings: &Settings) -> bool {
        match &mut self.0 {
            Encoding::Table(dict) => set_in_table(dict, name, value, deadline),
            Encoding::Packed(packed) if fits(packed, name, value, settings) => {
                let is_new = packed.set(name, value, deadline);
                if packed.len() > settings.hash_max_listpack_entries {
                    self.unpack();
                }
                is_new
            }
            Encoding::Packed(_) => {
                self.unpack();
                self.set(name, value, deadline, settings)
            }
        }
    }

    /// `set` without a deadline, for a field that is known to be new. It spares a packed hash the search.
    pub fn add_new(&mut self, name: &[u8], value: &[u8], settings: &Settings) {
        match &mut self.0 {
            Encoding::Packed(packed)
                if packed.len() < settings.hash_max_listpack_entries
                    && fits(packed, name, value, settings) =>
            {
                packed.push(name, value)
            }
            _ => _ = self.set(name, value, None, settings),
        }
    }

    /// Does nothing to a missing field.
    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<i64>) {
        match &mut self.0 {
            Encoding::Packed(packed) => {
                if let Some(value) = packed.get(name).map(|field| field.value.text().to_vec()) {
                    packed.set(name, &value, deadline);
                }
            }
            Encoding::Table(dict) => {
                if let Some(position) = dict.find(name) {
                    dict.set_deadline(position, deadline);
                }
            }
        }
    }

    /// True if the field was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Encoding::Packed(packed) => packed.remove(name),
            Encoding::Table(dict) => dict.remove(name),
        }
    }

    /// Takes a step towards making one field's value plain. Zero once it is.
    pub fn expand_field(&mut self, name: &[u8]) -> u64 {
        let Encoding::Table(table) = &mut self.0 else { return 0 };
        table.find(name).map_or(0, |position| compression::expand_field(table.for_recoding(), position))
    }

    #[cold]
    fn unpack(&mut self) {
        let mut dict = MemberTable::default();
        for field in self.iter() {
            set_in_table(&mut dict, &field.name.text(), &field.value.text(), field.deadline);
        }
        self.0 = Encoding::Table(memory::boxed(dict));
    }
}

#[inline]
fn fits(packed: &Packed, name: &[u8], value: &[u8], settings: &Settings) -> bool {
    name.len().max(value.len()) <= settings.hash_max_listpack_value
        && packed.bytes() + name.len() + value.len() <= MAX_PACKED_BYTES
}

#[inline]
fn set_in_table(
    dict: &mut MemberTable<LongString>,
    name: &[u8],
    value: &[u8],
    deadline: Option<i64>,
) -> bool {
    let payload = if value.len() <= MAX_INLINE {
        Payload::Inline(value)
    } else {
        Payload::Object(Blob::from(value).into())
    };
    let hash = dict.hash(name);
    let position = dict.find_hashed(hash, name).map(|(position, _)| position);
    match position {
        Some(position) => {
            dict.replace(position, payload, deadline);
            dict.at(position).note_use();
        }
        None => dict.insert_hashed(hash, Entry::new(name, payload, deadline)),
    }
    position.is_none()
}

impl Object for Hash {
    fn encoding(&self) -> &'static str {
        match &self.0 {
            Encoding::Packed(packed) if packed.is_dated() => "listpackex",
            Encoding::Packed(_) => "listpack",
            Encoding::Table(_) => "hashtable",
        }
    }

    fn allocated(&self, samples: usize) -> usize {
        match &self.0 {
            Encoding::Packed(packed) => packed.allocated(),
            Encoding::Table(dict) => {
                let indexes = dict.table_bytes() + dict.expires_bytes();
                memory::block_size(size_of::<MemberTable<LongString>>())
                    + indexes
                    + dict.entry_bytes(samples, |string| string.allocated(0))
            }
        }
    }

    fn allocated_if_plain(&self, samples: usize) -> usize {
        let Encoding::Table(dict) = &self.0 else { return self.allocated(samples) };
        let seen = samples.min(self.len()).max(1);
        let sizes = dict.iter().take(seen).map(|entry| {
            entry.allocated_if_plain() + entry.object().map_or(0, |string| string.allocated_if_plain(0))
        });
        let entries = (sizes.sum::<usize>() as u128 * self.len() as u128 / seen as u128) as usize;
        memory::block_size(size_of::<MemberTable<LongString>>())
            + dict.table_bytes()
            + dict.expires_bytes()
            + entries
    }

    #[inline]
    fn may_compress(&self) -> bool {
        matches!(self.0, Encoding::Table(_))
    }

    fn compress(&mut self, cursor: u64, compressor: &mut Compressor) -> u64 {
        let Encoding::Table(table) = &mut self.0 else { return 0 };
        compression::compress(table.for_recoding(), cursor, compressor)
    }

    fn expand(&mut self, cursor: u64) -> u64 {
        let Encoding::Table(table) = &mut self.0 else { return 0 };
        compression::expand(table.for_recoding(), cursor)
    }

    fn block_count(&self) -> usize {
        match &self.0 {
            Encoding::Packed(_) => 1,
            Encoding::Table(dict) => dict.len(),
        }
    }

    #[inline]
    fn is_exhausted(&self) -> bool {
        self.len() == 0
    }

    fn defragment(&mut self, cursor: u64) -> u64 {
        match &mut self.0 {
            Encoding::Packed(packed) => {
                packed.relocate();
                0
            }
            Encoding::Table(dict) => {
                dict.relocate();
                dict.for_defragmenting().defragment(cursor as u32, |_, string| string.relocate()).into()
            }
        }
    }

    #[inline]
    fn prefetch(&self, member: &[u8], step: u8) -> bool {
        match &self.0 {
            Encoding::Packed(packed) => packed.prefetch(),
            Encoding::Table(dict) => return dict.prefetch_key(member, step),
        }
        false
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append_number(4);
        for field in self.iter() {
            let mut pair = Digest::of_sequence([&*field.name.text(), &field.value.text()]);
            if field.deadline.is_some() {
                pair.include(b"!!hexpire!!");
            }
            digest.include_digest(&pair);
        }
    }

    #[inline]
    fn member_expiry(&self) -> Option<&'static MemberExpiry> {
        let has_had_none = matches!(&self.0, Encoding::Packed(packed) if !packed.is_dated());
        (!has_had_none).then_some(&Self::FIELD_EXPIRY)
    }

    #[inline]
    fn earliest_deadline(&self) -> Option<i64> {
        match &self.0 {
            Encoding::Packed(packed) => packed.earliest_deadline(),
            Encoding::Table(dict) => dict.earliest_deadline(),
        }
    }

    #[inline]
    fn is_dead(&self, now: i64) -> bool {
        self.may_have_dead(now)
            && match &self.0 {
                Encoding::Packed(packed) => packed.iter().all(|field| field.is_dead(now)),
                Encoding::Table(dict) => !dict.has_live(now),
            }
    }

    fn remove_due(&mut self, now: i64) -> Expired {
        let names = match &mut self.0 {
            Encoding::Packed(packed) => packed.remove_due(now),
            Encoding::Table(dict) => {
                dict.remove_due(now).into_iter().map(|entry| entry.view().key().to_vec()).collect()
            }
        };
        Expired { names, left: self.len() }
    }
}

#[cfg(test)]
mod tests;
