//! List operations on one pack, by position rather than by offset.

use super::End;
use crate::value::{Element, Elements, Pack};

pub(super) type Node = Pack<true>;

impl Node {
    /// The elements from `index` on, found from the nearer end.
    #[inline]
    pub(super) fn starting_at(&self, index: usize) -> Elements<'_, true> {
        let mut elements = self.iter();
        if index <= self.len() / 2 {
            elements.by_ref().take(index).for_each(drop);
            return elements;
        }
        elements.by_ref().rev().take(self.len() - index).for_each(drop);
        self.range(elements.span().end..self.end())
    }

    #[inline]
    pub(super) fn push_at(&mut self, end: End, element: Element) {
        let offset = if end == End::Left { 0 } else { self.end() };
        self.splice(offset..offset, 0, [element]);
    }

    /// Replaces `removed` elements at `index` with `element`.
    pub(super) fn splice_at(&mut self, index: usize, removed: usize, element: Element) {
        let mut elements = self.starting_at(index);
        let start = elements.span().start;
        elements.by_ref().take(removed).for_each(drop);
        self.splice(start..elements.span().start, removed, [element]);
    }

    /// Visits and removes `count` elements, which must exist.
    #[inline]
    pub(super) fn pop(&mut self, end: End, count: usize, visit: impl FnMut(Element)) {
        let mut kept = self.iter();
        let removed = if end == End::Left {
            kept.by_ref().take(count).for_each(visit);
            0..kept.span().start
        } else {
            kept.by_ref().rev().take(count).for_each(visit);
            kept.span().end..self.end()
        };
        self.remove(removed, count);
    }

    pub(super) fn append_all(&mut self, other: &Self) {
        self.append(other, 0..other.end(), other.len());
    }

    /// Takes out the elements from `index` on.
    pub(super) fn split_off(&mut self, index: usize) -> Self {
        let span = self.starting_at(index).span();
        let count = self.len() - index;
        let mut tail = Self::default();
        tail.append(self, span.clone(), count);
        self.remove(span, count);
        tail
    }

    /// Removes the first `limit` elements that equal `unwanted`, counted from `end`. Returns how many there were.
    pub(super) fn remove_equal(&mut self, unwanted: Element, end: End, limit: usize) -> usize {
        let mut unseen = 0..self.end();
        let mut removed = 0;
        while removed < limit {
            let mut elements = self.range(unseen);
            let found = loop {
                let before = elements.span();
                match if end == End::Left { elements.next() } else { elements.next_back() } {
                    None => return removed,
                    Some(element) if element != unwanted => {}
                    Some(_) if end == End::Left => break before.start..elements.span().start,
                    Some(_) => break elements.span().end..before.end,
                }
            };
            self.remove(found.clone(), 1);
            unseen = if end == End::Left { found.start..self.end() } else { 0..found.start };
            removed += 1;
        }
        removed
    }
}
