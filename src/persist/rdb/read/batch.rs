//! What passes from the reader to the builder: values taken apart, whatever their encoding was.

use std::ops::Range;

use crate::persist::rdb::usage::Usage;
use crate::value::stream::StreamId;
use crate::value::{Element, Type};

/// A batch is handed over at either bound, so that building one takes well under a millisecond.
const FULL_BYTES: usize = 128 * 1024;
const FULL_PARTS: usize = 1024;

/// Some of a batch's bytes.
pub type Span = Range<usize>;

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
    /// Of a list or a set.
    Element(Span),
    Scored(Span, f64),
    Field {
        name: Span,
        value: Span,
        deadline: Option<i64>,
    },
    Stream(StreamPart),
}

pub enum StreamPart {
    /// `fields` is a range of the batch's `pairs`.
    Entry {
        id: StreamId,
        fields: Range<usize>,
    },
    Counters {
        len: u64,
        last_id: StreamId,
        max_deleted_id: StreamId,
        entries_added: i64,
    },
    /// The oldest encoding does not say how many entries were read.
    Group {
        name: Span,
        last_delivered: StreamId,
        entries_read: Option<i64>,
    },
    Pending {
        id: StreamId,
        time: i64,
        count: i64,
    },
    Consumer {
        name: Span,
        seen_at: i64,
        active_at: i64,
    },
    /// A pending entry that belongs to the latest consumer.
    Owned(StreamId),
    GroupEnd,
    ActiveTimes(Span),
}

#[derive(Default)]
pub struct Batch {
    pub(in crate::persist::rdb) bytes: Vec<u8>,
    pub(in crate::persist::rdb) parts: Vec<Part>,
    pub(in crate::persist::rdb) pairs: Vec<(Span, Span)>,
    /// How many bytes of the input had been read when the batch was complete.
    pub offset: u64,
}

impl Batch {
    #[inline]
    pub(in crate::persist::rdb) fn at(&self, span: &Span) -> &[u8] {
        &self.bytes[span.clone()]
    }

    #[inline]
    pub(super) fn add(&mut self, element: Element) -> Span {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&element.text());
        start..self.bytes.len()
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() >= FULL_BYTES || self.parts.len() + self.pairs.len() >= FULL_PARTS
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(4 * FULL_BYTES);
        self.parts.clear();
        self.pairs.clear();
    }
}
