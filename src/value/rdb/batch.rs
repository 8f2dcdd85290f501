//! What passes from the reader to the builder: values taken apart, whatever their encoding was.

use std::ops::Range;

use crate::value::{Element, MemberPart, Type};

/// A batch is handed over at either bound, so that building one takes well under a millisecond.
const FULL_BYTES: usize = 128 * 1024;
const FULL_PARTS: usize = 1024;

/// Some of a batch's bytes.
pub type Span = Range<usize>;

/// What is saved of a key's access history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Usage {
    #[default]
    Unknown,
    IdleSeconds(u64),
    Frequency(u8),
}

#[derive(Clone, Copy, Default)]
pub struct KeyFacts {
    pub offset: u64,
    pub database: usize,
    pub deadline: Option<i64>,
    pub usage: Usage,
}

pub enum Part {
    Aux {
        name: Span,
        value: Span,
    },
    Function {
        offset: u64,
        code: Span,
    },
    String {
        facts: KeyFacts,
        key: Span,
        value: Span,
    },
    /// Begins a collection. The parts up to `End` are its contents.
    Begin {
        facts: KeyFacts,
        key: Span,
        kind: Type,
    },
    End,
    Member(MemberPart),
}

#[derive(Default)]
pub struct Batch {
    pub bytes: Vec<u8>,
    pub parts: Vec<Part>,
    pub pairs: Vec<(Span, Span)>,
    /// How many bytes of the input had been read when the batch was complete.
    pub offset: u64,
}

impl Batch {
    #[inline]
    pub fn at(&self, span: &Span) -> &[u8] {
        &self.bytes[span.clone()]
    }

    #[inline]
    pub fn add(&mut self, element: Element) -> Span {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&element.text());
        start..self.bytes.len()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.bytes.len() >= FULL_BYTES || self.parts.len() + self.pairs.len() >= FULL_PARTS
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(4 * FULL_BYTES);
        self.parts.clear();
        self.pairs.clear();
    }
}
