//! Streams. Each encoding adds fields to the one before it.

use super::StreamPart;
use crate::value::Element;
use crate::value::rdb::error::{Parsed, Problem, ensure};
use crate::value::rdb::format::{ACTIVE_TIMES, entry_flag, opcode, tag};
use crate::value::rdb::{Packed, Packing, Reader};
use crate::value::stream::{Stream, StreamId, Window};

/// Entries may share their node's field names, and each is spelled out here. In a client's payload the names
/// may come to this many times the node's size, which is well above what nodes of the default size can reach.
const MAX_NAME_EXPANSION: usize = 1024;

pub(super) fn stream(reader: &mut Reader, tag: u8) -> Parsed {
    reader.repeat(|reader| {
        reader.scratch.clear();
        reader.source.string(16, &mut reader.scratch)?;
        let base = reader.scratch[..].try_into().map_err(|_| Problem::Damaged("bad id of a stream node"))?;
        reader.unpack(Packing::Listpack, |reader, node| read_node(reader, id_from(base), node))
    })?;
    let len = reader.counter()?;
    let last_id = read_id(reader)?;
    let mut max_deleted_id = StreamId::MIN;
    let mut entries_added = len;
    if tag >= tag::STREAM_2 {
        let _first_id = read_id(reader)?;
        max_deleted_id = read_id(reader)?;
        entries_added = reader.counter()?;
    }
    reader.member::<Stream>(StreamPart::Counters {
        len: len as u64,
        last_id,
        max_deleted_id,
        entries_added,
    })?;
    reader.repeat(|reader| read_group(reader, tag))?;
    if tag >= tag::STREAM_4 {
        read_idempotence(reader)?;
    }
    if tag == tag::STREAM_2
        && reader.source.skip_if(&[&[opcode::AUX, ACTIVE_TIMES.len() as u8], ACTIVE_TIMES].concat())?
    {
        let times = reader.string()?;
        reader.member::<Stream>(StreamPart::ActiveTimes(times))?;
    }
    Ok(())
}

fn read_node(reader: &mut Reader, base: StreamId, mut node: Packed) -> Parsed {
    let stated = [node.integer()?, node.integer()?];
    let names = (0..node.integer()?).map(|_| node.element()).collect::<Parsed<Vec<Element>>>()?;
    ensure(node.integer()? == 0, "bad header of a stream node")?;
    let name_bytes: usize = names.iter().map(|name| name.text().len()).sum();
    let is_modest =
        name_bytes.saturating_mul(stated[0] as usize) / MAX_NAME_EXPANSION <= name_bytes + node.unread_len();
    ensure(is_modest || !reader.is_payload, "stream node too large")?;
    // Live entries, then deleted ones.
    let mut seen = [0, 0];
    while node.has_more()? {
        let flags = node.integer()?;
        let is_deleted = flags & entry_flag::DELETED != 0;
        let shares_names = flags & entry_flag::SHARED_NAMES != 0;
        seen[usize::from(is_deleted)] += 1;
        ensure(seen[0] <= stated[0], "wrong count in a stream node")?;
        let millis = base.millis.wrapping_add_signed(node.integer()?);
        let id = StreamId::new(millis, base.sequence.wrapping_add_signed(node.integer()?));
        let len = if shares_names { names.len() as i64 } else { node.integer()? };
        ensure(len > 0, "stream entry without fields")?;
        let first = reader.batch.pairs.len();
        let mut shared = names.iter().copied().take(if shares_names { names.len() } else { 0 });
        for _ in 0..len {
            let name = shared.next().map_or_else(|| node.element(), Ok)?;
            let value = node.element()?;
            if !is_deleted {
                let pair = (reader.batch.add(name), reader.batch.add(value));
                reader.batch.pairs.push(pair);
            }
        }
        let _element_count = node.integer()?;
        if !is_deleted {
            reader.member::<Stream>(StreamPart::Entry { id, fields: first..reader.batch.pairs.len() })?;
        }
    }
    ensure(seen == stated, "wrong count in a stream node")
}

fn read_group(reader: &mut Reader, tag: u8) -> Parsed {
    let name = reader.string()?;
    let last_delivered = read_id(reader)?;
    let entries_read = if tag >= tag::STREAM_2 { Some(reader.source.number()? as i64) } else { None };
    reader.member::<Stream>(StreamPart::Group { name, last_delivered, entries_read })?;
    reader.repeat(|reader| {
        let id = read_raw_id(reader)?;
        let time = reader.source.time()?;
        let count = reader.counter()?;
        reader.member::<Stream>(StreamPart::Pending { id, time, count })
    })?;
    reader.repeat(|reader| {
        let name = reader.string()?;
        let seen_at = reader.source.time()?;
        let active_at = if tag >= tag::STREAM_3 { reader.source.time()? } else { seen_at };
        reader.member::<Stream>(StreamPart::Consumer { name, seen_at, active_at })?;
        reader.repeat(|reader| {
            read_raw_id(reader).and_then(|id| reader.member::<Stream>(StreamPart::Owned(id)))
        })
    })?;
    if tag >= tag::STREAM_5 {
        reader.repeat(|reader| {
            read_raw_id(reader).and_then(|id| reader.member::<Stream>(StreamPart::Released(id)))
        })?;
    }
    reader.member::<Stream>(StreamPart::GroupEnd)
}

fn read_idempotence(reader: &mut Reader) -> Parsed {
    let window = Window { seconds: reader.counter()?, size: reader.counter()? };
    let is_valid =
        (1..=Window::MAX.seconds).contains(&window.seconds) && (1..=Window::MAX.size).contains(&window.size);
    ensure(is_valid, "IDMP setting out of range")?;
    reader.member::<Stream>(StreamPart::Window(window))?;
    reader.repeat(|reader| {
        let name = reader.string()?;
        reader.member::<Stream>(StreamPart::Producer(name))?;
        reader.repeat(|reader| {
            let part = StreamPart::Iid { iid: reader.string()?, id: read_id(reader)? };
            reader.member::<Stream>(part)
        })
    })?;
    let part = StreamPart::IidCounters { added: reader.counter()?, duplicates: reader.counter()? };
    reader.member::<Stream>(part)
}

fn read_id(reader: &mut Reader) -> Parsed<StreamId> {
    Ok(StreamId::new(reader.source.number()?, reader.source.number()?))
}

fn read_raw_id(reader: &mut Reader) -> Parsed<StreamId> {
    reader.source.array().map(id_from)
}

fn id_from(bytes: [u8; 16]) -> StreamId {
    let number = u128::from_be_bytes(bytes);
    StreamId::new((number >> 64) as u64, number as u64)
}
