//! Sorted integers in one buffer: a byte that gives their width, then each in as many bytes as the widest needs.

use crate::memory::{Buffer, Relocate};

#[derive(Clone, Default)]
pub(super) struct Integers(Buffer);

fn width_of(value: i64) -> usize {
    if i16::try_from(value).is_ok() {
        2
    } else if i32::try_from(value).is_ok() {
        4
    } else {
        8
    }
}

impl Integers {
    #[inline]
    fn width(&self) -> usize {
        self.0.first().map_or(2, |&width| width.into())
    }

    #[inline]
    fn body(&self) -> &[u8] {
        self.0.get(1..).unwrap_or_default()
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.body().len() >> self.width().trailing_zeros()
    }

    pub fn allocated(&self) -> usize {
        self.0.allocated()
    }

    pub fn prefetch(&self) {
        self.0.prefetch();
    }

    #[inline]
    pub fn get(&self, index: usize) -> i64 {
        match self.width() {
            2 => i16::from_le_bytes(self.body().as_chunks().0[index]).into(),
            4 => i32::from_le_bytes(self.body().as_chunks().0[index]).into(),
            _ => i64::from_le_bytes(self.body().as_chunks().0[index]),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = i64> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Where `value` is, or else where it belongs.
    #[inline]
    pub fn search(&self, value: i64) -> Result<usize, usize> {
        let body = self.body();
        match self.width() {
            2 => body.as_chunks().0.binary_search_by_key(&value, |&bytes| i16::from_le_bytes(bytes).into()),
            4 => body.as_chunks().0.binary_search_by_key(&value, |&bytes| i32::from_le_bytes(bytes).into()),
            _ => body.as_chunks().0.binary_search_by_key(&value, |&bytes| i64::from_le_bytes(bytes)),
        }
    }

    /// `index` is where `search` said that `value` belongs.
    pub fn insert(&mut self, index: usize, value: i64) {
        let width = self.width().max(width_of(value));
        if self.0.is_empty() || width > self.width() {
            let widened = self.iter().flat_map(|value| value.to_le_bytes().into_iter().take(width));
            self.0 = Buffer::from(&*[width as u8].into_iter().chain(widened).collect::<Vec<_>>());
        }
        let offset = 1 + index * width;
        self.0.splice(offset..offset, &[&value.to_le_bytes()[..width]]);
    }

    pub fn remove(&mut self, index: usize) {
        let offset = 1 + index * self.width();
        self.0.splice(offset..offset + self.width(), &[]);
    }
}

impl Relocate for Integers {
    fn relocate(&mut self) {
        self.0.relocate();
    }
}
