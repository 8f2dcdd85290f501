//! Streams. Each encoding adds fields to the one before it.

use super::packed::{Packed, Packing};
use super::{Part, Reader, StreamPart};
use crate::persist::rdb::error::{Parsed, Problem, ensure};
use crate::persist::rdb::format::{ACTIVE_TIMES, entry_flag, opcode, tag};
use crate::value::Element;
use crate::value::stream::StreamId;

/// Entries may share their node's field names, and each is spelled out here. In a client's payload the names
/// may come to this many times the node's size, which is well above what nodes of the default size can reach.
const MAX_NAME_EXPANSION: usize = 1024;

impl Reader<'_, '_> {
    pub(super) fn stream(&mut self, tag: u8) -> Parsed {
        self.repeat(|reader| {
            reader.scratch.clear();
            reader.source.string(16, &mut reader.scratch)?;
            let base =
                reader.scratch[..].try_into().map_err(|_| Problem::Damaged("bad id of a stream node"))?;
            reader.unpack(Packing::Listpack, |reader, node| reader.node(id_from(base), node))
        })?;
        let (len, last_id) = (self.counter()?, self.id()?);
        let (mut max_deleted_id, mut entries_added) = (StreamId::MIN, len);
        if tag >= tag::STREAM_2 {
            let _first_id = self.id()?;
            (max_deleted_id, entries_added) = (self.id()?, self.counter()?);
        }
        self.part(StreamPart::Counters { len: len as u64, last_id, max_deleted_id, entries_added })?;
        self.repeat(|reader| reader.group(tag))?;
        if tag >= tag::STREAM_4 {
            self.skip_idempotence()?;
        }
        if tag == tag::STREAM_2
            && self.source.skip_if(&[&[opcode::AUX, ACTIVE_TIMES.len() as u8], ACTIVE_TIMES].concat())?
        {
            let times = self.string()?;
            self.part(StreamPart::ActiveTimes(times))?;
        }
        Ok(())
    }

    fn node(&mut self, base: StreamId, mut node: Packed) -> Parsed {
        let stated = [node.integer()?, node.integer()?];
        let names = (0..node.integer()?).map(|_| node.element()).collect::<Parsed<Vec<Element>>>()?;
        ensure(node.integer()? == 0, "bad header of a stream node")?;
        let name_bytes: usize = names.iter().map(|name| name.text().len()).sum();
        let is_modest = name_bytes.saturating_mul(stated[0] as usize) / MAX_NAME_EXPANSION
            <= name_bytes + node.unread_len();
        ensure(is_modest || !self.is_payload, "stream node too large")?;
        // Live entries, then deleted ones.
        let mut seen = [0, 0];
        while node.has_more()? {
            let flags = node.integer()?;
            let (is_deleted, shares_names) =
                (flags & entry_flag::DELETED != 0, flags & entry_flag::SHARED_NAMES != 0);
            seen[usize::from(is_deleted)] += 1;
            ensure(seen[0] <= stated[0], "wrong count in a stream node")?;
            let millis = base.millis.wrapping_add_signed(node.integer()?);
            let id = StreamId::new(millis, base.sequence.wrapping_add_signed(node.integer()?));
            let len = if shares_names { names.len() as i64 } else { node.integer()? };
            ensure(len > 0, "stream entry without fields")?;
            let first = self.batch.pairs.len();
            let mut shared = names.iter().copied().take(if shares_names { names.len() } else { 0 });
            for _ in 0..len {
                let (name, value) = (shared.next().map_or_else(|| node.element(), Ok)?, node.element()?);
                if !is_deleted {
                    let pair = (self.batch.add(name), self.batch.add(value));
                    self.batch.pairs.push(pair);
                }
            }
            let _element_count = node.integer()?;
            if !is_deleted {
                self.part(StreamPart::Entry { id, fields: first..self.batch.pairs.len() })?;
            }
        }
        ensure(seen == stated, "wrong count in a stream node")
    }

    fn group(&mut self, tag: u8) -> Parsed {
        let (name, last_delivered) = (self.string()?, self.id()?);
        let entries_read = if tag >= tag::STREAM_2 { Some(self.source.number()? as i64) } else { None };
        self.part(StreamPart::Group { name, last_delivered, entries_read })?;
        self.repeat(|reader| {
            let (id, time, count) = (reader.raw_id()?, reader.source.time()?, reader.counter()?);
            reader.part(StreamPart::Pending { id, time, count })
        })?;
        self.repeat(|reader| {
            let (name, seen_at) = (reader.string()?, reader.source.time()?);
            let active_at = if tag >= tag::STREAM_3 { reader.source.time()? } else { seen_at };
            reader.part(StreamPart::Consumer { name, seen_at, active_at })?;
            reader.repeat(|reader| reader.raw_id().and_then(|id| reader.part(StreamPart::Owned(id))))
        })?;
        if tag >= tag::STREAM_5 && self.source.number()? > 0 {
            return Err(Problem::Unsupported("a stream with entries released by XNACK".into()));
        }
        self.part(StreamPart::GroupEnd)
    }

    /// What XADD's IDMP option remembers for a short while. There is no such option here.
    fn skip_idempotence(&mut self) -> Parsed {
        let skip_string =
            |reader: &mut Self| reader.string().map(|span| reader.batch.bytes.truncate(span.start));
        self.source.skip_numbers(2)?;
        self.repeat(|reader| {
            skip_string(reader)?;
            reader.repeat(|reader| skip_string(reader).and_then(|()| reader.source.skip_numbers(2)))
        })?;
        self.source.skip_numbers(2)
    }

    fn part(&mut self, part: StreamPart) -> Parsed {
        self.emit(Part::Stream(part))
    }

    fn id(&mut self) -> Parsed<StreamId> {
        Ok(StreamId::new(self.source.number()?, self.source.number()?))
    }

    fn raw_id(&mut self) -> Parsed<StreamId> {
        self.source.array().map(id_from)
    }
}

fn id_from(bytes: [u8; 16]) -> StreamId {
    let number = u128::from_be_bytes(bytes);
    StreamId::new((number >> 64) as u64, number as u64)
}
