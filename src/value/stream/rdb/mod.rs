//! Streams in RDB.

mod build;
mod read;
mod write;

use std::ops::Range;

use super::{Stream, StreamId, Window};
use crate::value::rdb::format::VALKEY_VERSION;
use crate::value::rdb::{BuildContext, Codec, Encoder, Freeze, Freezer, Parsed, Reader, Span, Version, tag};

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
    /// A pending entry that has no consumer.
    Released(StreamId),
    GroupEnd,
    Window(Window),
    Producer(Span),
    /// A message of the latest producer.
    Iid {
        iid: Span,
        id: StreamId,
    },
    IidCounters {
        added: i64,
        duplicates: i64,
    },
    ActiveTimes(Span),
}

impl Codec for Stream {
    type Cursor = write::StreamCursor;
    type Part = StreamPart;
    type Builder = Box<build::StreamBuilder>;

    #[inline]
    fn needs_redis_8(&self) -> bool {
        self.0.released > 0 || self.0.idempotence.is_some()
    }

    fn tag(&self, version: Version) -> u8 {
        match version {
            Version::Common => tag::STREAM_2,
            Version::Redis8 if self.0.released > 0 => tag::STREAM_5,
            Version::Redis8 if self.0.idempotence.is_some() => tag::STREAM_4,
            _ => tag::STREAM_3,
        }
    }

    fn begin_save(&self, out: &mut Encoder) -> Self::Cursor {
        out.count(self.log().node_count());
        Self::Cursor::default()
    }

    fn save_step(&self, out: &mut Encoder, cursor: Self::Cursor, limit: usize) -> Option<Self::Cursor> {
        write::step(out, self, cursor, limit)
    }

    fn freeze(&mut self, _: Self::Cursor, _: &Freezer) -> Freeze<Self> {
        Freeze::Shared(self.snapshot())
    }

    fn has_tag(tag: u8, version: u16) -> bool {
        match tag {
            tag::STREAM_1 | tag::STREAM_2 | tag::STREAM_3 => true,
            tag::STREAM_4 | tag::STREAM_5 => version != VALKEY_VERSION,
            _ => false,
        }
    }

    fn read(reader: &mut Reader, tag: u8) -> Parsed {
        read::stream(reader, tag)
    }

    fn add(builder: &mut Self::Builder, part: &StreamPart, context: &mut BuildContext) -> Parsed {
        builder.add(part, context.batch, context.settings)
    }

    fn finish(builder: Self::Builder) -> Self {
        builder.stream
    }
}
