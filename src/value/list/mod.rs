//! Lists: one pack while small, then a chain of packs.

mod chain;
mod node;
mod rdb;
mod stored;

use std::borrow::Cow;
use std::ops::{ControlFlow, Range};

use self::chain::Chain;
use self::node::Node;

use super::compression::Compressor;
use super::{Element, Object};
use crate::config::Settings;
use crate::memory::{self, Relocate};
use crate::value::Digest;

/// What Redis counts for an empty listpack, so that lists change encoding at about the same size.
const LISTPACK_OVERHEAD: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Left,
    Right,
}

/// How much one pack may hold before the list becomes a chain.
#[derive(Clone, Copy)]
pub struct ListLimits {
    bytes: usize,
    elements: usize,
}

impl ListLimits {
    #[inline]
    pub fn of(settings: &Settings) -> Self {
        match settings.list_max_listpack_size {
            level @ ..0 => Self { bytes: 2048 << level.unsigned_abs().min(5), elements: usize::MAX },
            elements => Self { bytes: 8192, elements: elements.max(1) as usize },
        }
    }

    #[inline]
    fn allow(self, elements: usize, bytes: usize) -> bool {
        elements <= self.elements && bytes + LISTPACK_OVERHEAD <= self.bytes
    }

    /// A chain is packed again only at half the limits, so that a list near them does not flap.
    #[inline]
    fn halved(self) -> Self {
        Self { bytes: self.bytes / 2, elements: self.elements / 2 }
    }
}

#[derive(Clone)]
enum Encoding {
    Packed(Node),
    Chained(memory::Box<Chain>),
}

#[derive(Clone)]
pub struct List(Encoding);

impl Default for List {
    fn default() -> Self {
        Self(Encoding::Packed(Node::default()))
    }
}

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Encoding::Packed(node) => node.len(),
            Encoding::Chained(chain) => chain.len(),
        }
    }

    /// Shows `visit` the elements from `end` on, with their positions, until it breaks off.
    #[inline]
    pub fn search<R>(&self, end: End, mut visit: impl FnMut(usize, Element) -> ControlFlow<R>) -> Option<R> {
        let mut seen = 0;
        let mut visit_element = |element: Element| {
            seen += 1;
            visit(if end == End::Left { seen - 1 } else { self.len() - seen }, element)
        };
        let mut visit_node = |node: &Node| match end {
            End::Left => node.iter().try_for_each(&mut visit_element),
            End::Right => node.iter().rev().try_for_each(&mut visit_element),
        };
        let outcome = match (&self.0, end) {
            (Encoding::Packed(node), _) => visit_node(node),
            (Encoding::Chained(chain), End::Left) => {
                chain.nodes().try_for_each(|node| visit_node(&node.read()))
            }
            (Encoding::Chained(chain), End::Right) => {
                chain.nodes().rev().try_for_each(|node| visit_node(&node.read()))
            }
        };
        outcome.break_value()
    }

    /// Visits the elements at the positions in `range`, which must exist.
    #[inline]
    pub fn visit(&self, range: Range<usize>, mut visit: impl FnMut(Element)) {
        if range.is_empty() {
            return;
        }
        let ((mut node, mut skipped), mut later) = match &self.0 {
            Encoding::Packed(node) => ((Cow::Borrowed(node), range.start), None),
            Encoding::Chained(chain) => {
                let ((first, skipped), later) = chain.nodes_from(range.start);
                ((first.read(), skipped), Some(later))
            }
        };
        let mut wanted = range.len();
        loop {
            let count = wanted.min(node.len() - skipped);
            for element in node.starting_at(skipped).take(count) {
                visit(element);
            }
            wanted -= count;
            match later.as_mut().and_then(Iterator::next) {
                Some(next) if wanted > 0 => (node, skipped) = (next.read(), 0),
                _ => return,
            }
        }
    }

    /// A copy of the element at `index`, which must exist.
    pub fn get(&self, index: usize) -> Vec<u8> {
        let mut copy = Vec::new();
        self.visit(index..index + 1, |element| copy.extend_from_slice(&element.text()));
        copy
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], limits: ListLimits) {
        self.make_room(element, limits);
        match &mut self.0 {
            Encoding::Packed(node) => node.push_at(end, Element::new(element)),
            Encoding::Chained(chain) => chain.push(end, Element::new(element)),
        }
    }

    /// Puts `element` before the one at `index`, or last if `index` is the length.
    pub fn insert(&mut self, index: usize, element: &[u8], limits: ListLimits) {
        if index == self.len() {
            return self.push(End::Right, element, limits);
        }
        self.make_room(element, limits);
        self.splice(index, 0, element);
    }

    /// Replaces the element at `index`, which must exist.
    pub fn set(&mut self, index: usize, element: &[u8], limits: ListLimits) {
        self.make_room(element, limits);
        self.splice(index, 1, element);
        self.repack(limits);
    }

    /// Visits and removes up to `count` elements, the outermost first.
    #[inline]
    pub fn pop(&mut self, end: End, count: usize, limits: ListLimits, mut visit: impl FnMut(Element)) {
        self.shorten(end, count, limits, |node, count| node.pop(end, count, &mut visit));
    }

    /// Removes up to `count` elements, without reading those of whole nodes.
    pub fn discard(&mut self, end: End, count: usize, limits: ListLimits) {
        let in_whole_nodes = match &mut self.0 {
            Encoding::Packed(_) => 0,
            Encoding::Chained(chain) => chain.discard_nodes(end, count),
        };
        self.pop(end, count - in_whole_nodes, limits, |_| {});
    }

    /// Removes the first `limit` elements that equal `element`, counted from `end`. Returns how many there were.
    pub fn remove(&mut self, element: &[u8], end: End, limit: usize, limits: ListLimits) -> usize {
        let removed = match &mut self.0 {
            Encoding::Packed(node) => node.remove_equal(Element::new(element), end, limit),
            Encoding::Chained(chain) => chain.remove_equal(Element::new(element), end, limit),
        };
        self.repack(limits);
        removed
    }

    /// Has `take` remove a given number of elements from each node at `end`, until `count` are gone.
    #[inline]
    fn shorten(
        &mut self,
        end: End,
        count: usize,
        limits: ListLimits,
        mut take: impl FnMut(&mut Node, usize),
    ) {
        let count = count.min(self.len());
        match &mut self.0 {
            Encoding::Packed(node) => take(node, count),
            Encoding::Chained(chain) => chain.shorten(end, count, take),
        }
        self.repack(limits);
    }

    fn splice(&mut self, index: usize, removed: usize, element: &[u8]) {
        let change = |node: &mut Node, index| node.splice_at(index, removed, Element::new(element));
        match &mut self.0 {
            Encoding::Packed(node) => change(node, index),
            Encoding::Chained(chain) => chain.edit_at(index, change),
        }
    }

    #[inline]
    fn make_room(&mut self, element: &[u8], limits: ListLimits) {
        if let Encoding::Packed(node) = &mut self.0
            && !limits.allow(node.len() + 1, node.end() + element.len())
        {
            self.0 = Encoding::Chained(memory::boxed(Chain::from(std::mem::take(node))));
        }
    }

    #[inline]
    fn repack(&mut self, limits: ListLimits) {
        if let Encoding::Chained(chain) = &self.0
            && limits.halved().allow(chain.len(), chain.bytes())
        {
            let mut packed = Node::default();
            chain.nodes().for_each(|node| packed.append_all(&node.read()));
            self.0 = Encoding::Packed(packed);
        }
    }
}

impl Object for List {
    fn encoding(&self) -> &'static str {
        match self.0 {
            Encoding::Packed(_) => "listpack",
            Encoding::Chained(_) => "quicklist",
        }
    }

    fn allocated(&self, samples: usize) -> usize {
        match &self.0 {
            Encoding::Packed(node) => node.allocated(),
            Encoding::Chained(chain) => chain.allocated(samples),
        }
    }

    fn allocated_if_plain(&self, samples: usize) -> usize {
        match &self.0 {
            Encoding::Packed(_) => self.allocated(samples),
            Encoding::Chained(chain) => chain.bytes() + chain.overhead(),
        }
    }

    #[inline]
    fn may_compress(&self) -> bool {
        matches!(self.0, Encoding::Chained(_))
    }

    fn compress(&mut self, cursor: u64, compressor: &mut Compressor) -> u64 {
        let Encoding::Chained(chain) = &mut self.0 else { return 0 };
        chain.compress(cursor, compressor)
    }

    fn expand(&mut self, cursor: u64) -> u64 {
        let Encoding::Chained(chain) = &mut self.0 else { return 0 };
        chain.expand(cursor)
    }

    fn block_count(&self) -> usize {
        match &self.0 {
            Encoding::Packed(_) => 1,
            Encoding::Chained(chain) => chain.node_count(),
        }
    }

    #[inline]
    fn is_exhausted(&self) -> bool {
        self.len() == 0
    }

    fn defragment(&mut self, cursor: u64) -> u64 {
        match &mut self.0 {
            Encoding::Packed(node) => {
                node.relocate();
                0
            }
            Encoding::Chained(chain) => {
                chain.relocate();
                chain.defragment(cursor as usize) as u64
            }
        }
    }

    #[inline]
    fn prefetch(&self, _member: &[u8], _step: u8) -> bool {
        match &self.0 {
            Encoding::Packed(node) => node.prefetch(),
            Encoding::Chained(chain) => memory::prefetch::<Chain>(&**chain),
        }
        false
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append_number(1);
        self.visit(0..self.len(), |element| digest.append(&element.text()));
    }
}

#[cfg(test)]
mod tests;
