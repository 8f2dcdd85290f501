//! A run of entries in one pack.
//!
//! ```text
//! the number of shared field names, the names (those of the node's first entry), then for each entry:
//!   0, the id, a value for each shared name       or       fields + 1, the id, names and values in turn
//! ```
//! An id is its milliseconds past the node's base id, then its sequence number: past the base's in the same
//! millisecond, and otherwise as it is. No entry depends on another, so deleting one frees its bytes at once.

use std::ops::Range;

use super::id::StreamId;
use super::ordered_map::Stored;
use crate::memory::{Relocate, Share};
use crate::value::{Element, Elements, Pack};

const SHARED_NAMES: u64 = 0;

/// The names and values of a new entry.
pub trait NewFields<'a>: ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {}

impl<'a, T: ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone> NewFields<'a> for T {}

#[derive(Clone)]
pub struct Node {
    pack: Pack,
    /// The last id that was added. It may have been deleted since.
    pub last_added: StreamId,
    len: u32,
    /// Deleted entries count too, so that nodes end where Redis ends them.
    added: u32,
}

impl Node {
    /// A node whose base is `id`.
    pub fn new<'a>(id: StreamId, fields: impl NewFields<'a>) -> Self {
        let mut node = Self { pack: Pack::default(), last_added: id, len: 0, added: 0 };
        node.pack.push(number(fields.len() as u64));
        fields.clone().for_each(|(name, _)| node.pack.push(Element::new(name)));
        node.push(id, id, fields);
        node
    }

    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn added(&self) -> usize {
        self.added as usize
    }

    pub fn size(&self) -> usize {
        self.pack.end()
    }

    #[inline]
    pub fn push<'a>(&mut self, base: StreamId, id: StreamId, fields: impl NewFields<'a>) {
        let mut names = self.pack.iter();
        let shares_names = read_number(&mut names) == fields.len() as u64
            && fields.clone().all(|(name, _)| names.next() == Some(Element::new(name)));
        let shape = if shares_names { SHARED_NAMES } else { fields.len() as u64 + 1 };
        let sequence = if id.millis == base.millis { id.sequence - base.sequence } else { id.sequence };
        let end = self.pack.end();
        self.pack.splice(end..end, 0, [shape, id.millis - base.millis, sequence].map(number));
        for (name, value) in fields {
            if !shares_names {
                self.pack.push(Element::new(name));
            }
            self.pack.push(Element::new(value));
        }
        self.last_added = id;
        self.len += 1;
        self.added += 1;
    }

    pub fn entries(&self, base: StreamId) -> Entries<'_> {
        let mut rest = self.pack.iter();
        let name_count = read_number(&mut rest) as usize;
        let names = rest.clone();
        skip(&mut rest, name_count);
        Entries { base, names, name_count, rest }
    }

    /// Removes the first unbroken run of entries from `first` on that pass `is_doomed`. Returns how many.
    pub fn remove_run(
        &mut self,
        base: StreamId,
        first: StreamId,
        mut is_doomed: impl FnMut(StreamId) -> bool,
    ) -> usize {
        let mut entries = self.entries(base);
        let mut span = None::<Range<usize>>;
        let mut count = 0;
        let mut elements = 0;
        while let start = entries.offset()
            && let Some(entry) = entries.next()
            && (entry.id < first || is_doomed(entry.id))
        {
            if entry.id >= first {
                span.get_or_insert(start..start).end = entries.offset();
                count += 1;
                elements += 3 + entry.fields.element_count();
            }
        }
        if let Some(span) = span {
            self.pack.remove(span, elements);
            self.len -= count as u32;
        }
        count
    }
}

impl Share for Node {
    fn share(&self) -> Self {
        self.clone()
    }

    fn copied_bytes(&self) -> usize {
        self.pack.allocated()
    }
}

impl Stored for Node {
    fn held_bytes(&self, _samples: usize) -> usize {
        self.pack.allocated()
    }

    fn relocate_blocks(&mut self) {
        self.pack.relocate();
    }
}

#[inline]
fn number(value: u64) -> Element<'static> {
    Element::Integer(value.cast_signed())
}

#[inline]
fn read_number(elements: &mut Elements<false>) -> u64 {
    match elements.next() {
        Some(Element::Integer(value)) => value.cast_unsigned(),
        _ => unreachable!("a node has a number here"),
    }
}

#[inline]
fn skip(elements: &mut Elements<false>, count: usize) {
    elements.take(count).for_each(drop);
}

pub struct StreamEntry<'a> {
    pub id: StreamId,
    pub fields: Fields<'a>,
}

/// An entry's names and values.
#[derive(Clone)]
pub struct Fields<'a> {
    shared_names: Option<Elements<'a, false>>,
    own: Elements<'a, false>,
    len: usize,
}

impl Fields<'_> {
    fn element_count(&self) -> usize {
        if self.shared_names.is_some() { self.len } else { 2 * self.len }
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = (Element<'a>, Element<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.len = self.len.checked_sub(1)?;
        let name = self.shared_names.as_mut().unwrap_or(&mut self.own).next()?;
        Some((name, self.own.next()?))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl ExactSizeIterator for Fields<'_> {}

pub struct Entries<'a> {
    base: StreamId,
    names: Elements<'a, false>,
    name_count: usize,
    rest: Elements<'a, false>,
}

impl Entries<'_> {
    fn offset(&self) -> usize {
        self.rest.span().start
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = StreamEntry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.span().is_empty() {
            return None;
        }
        let [shape, millis, sequence] = std::array::from_fn(|_| read_number(&mut self.rest));
        let sequence = if millis == 0 { self.base.sequence + sequence } else { sequence };
        let (shared_names, len) = match shape {
            SHARED_NAMES => (Some(self.names.clone()), self.name_count),
            _ => (None, shape as usize - 1),
        };
        let fields = Fields { shared_names, own: self.rest.clone(), len };
        skip(&mut self.rest, fields.element_count());
        Some(StreamEntry { id: StreamId::new(self.base.millis + millis, sequence), fields })
    }
}
