//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte.

use std::ops::Range;

use crate::commands::prelude::*;
use crate::value::{StoredStr, Str, Type};

pub const SETBIT: Event = Event::new(EventClasses::STRING, "setbit");

/// Reads a number of steps of `step` bits as an offset that a string may reach.
pub fn bit_offset(cx: &Context, text: &[u8], step: u32) -> Outcome<u64> {
    number::parse_integer(text)
        .and_then(|steps| u64::try_from(steps.checked_mul(step.into())?).ok())
        .filter(|offset| offset / 8 < cx.max_string_len() as u64)
        .ok_or(CommandError::Message("bit offset is not an integer or out of range"))
}

/// The index of a bit's byte, and its mask there.
fn locate(offset: u64) -> (usize, u8) {
    ((offset / 8) as usize, 0x80 >> (offset % 8))
}

fn getbit(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let (index, mask) = locate(bit_offset(cx, args.bytes()?, 1)?);
    let byte = cx.db.string_in_parts(key)?.and_then(|string| string.part(index..index + 1).first().copied());
    cx.reply.flag(byte.is_some_and(|byte| byte & mask != 0));
    Ok(())
}

fn setbit(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let (index, mask) = locate(bit_offset(cx, args.bytes()?, 1)?);
    let new = args.integer_or(0..=1, "bit is not an integer or out of range")? == 1;
    let allowance = cx.allowance();
    let mut guard = cx.db.edit(key);
    let string = guard.string()?.map_or(&[][..], Str::bytes);
    allowance.lengthen(string.len(), index + 1)?;
    let old = string.get(index).map(|byte| byte & mask != 0);
    if old != Some(new) {
        let byte = &mut guard.edit_string(index + 1, Some(index..index + 1))?[index];
        *byte = if new { *byte | mask } else { *byte & !mask };
        guard.changed(SETBIT);
    }
    cx.reply.flag(old == Some(true));
    Ok(())
}

/// Both ends count, and a negative one is from the end of the string.
struct Span {
    start: i64,
    end: i64,
    bits_per_unit: i64,
}

impl Span {
    /// Reads `[start [end [BYTE | BIT]]]`.
    fn read(args: &mut Args) -> Outcome<Self> {
        if args.remaining() > 3 {
            return Err(CommandError::Syntax);
        }
        let mut index_or = |default| if args.remaining() == 0 { Ok(default) } else { args.integer() };
        let start = index_or(0)?;
        let end = index_or(-1)?;
        let bits_per_unit = match args.keyword().as_deref() {
            None | Some(b"BYTE") => 8,
            Some(b"BIT") => 1,
            Some(_) => return Err(CommandError::Syntax),
        };
        Ok(Self { start, end, bits_per_unit })
    }

    /// The offsets of the bits that it covers in `string`.
    fn bits(&self, string: &[u8]) -> Range<u64> {
        let units = string.len() as i64 * 8 / self.bits_per_unit;
        let resolve = |index: i64| if index < 0 { (index + units).max(0) } else { index };
        let bit = |unit: i64| (unit.min(units) * self.bits_per_unit) as u64;
        bit(resolve(self.start))..bit(resolve(self.end).saturating_add(1))
    }
}

/// The bytes that hold a non-empty range of bits, and masks for the range's part of the first and the last.
fn covering<'a>(string: &'a [u8], bits: &Range<u64>) -> (&'a [u8], u8, u8) {
    let bytes = &string[(bits.start / 8) as usize..bits.end.div_ceil(8) as usize];
    (bytes, 0xff >> (bits.start % 8), 0xff << (7 - (bits.end - 1) % 8))
}

fn count_ones(string: &[u8], bits: Range<u64>) -> u64 {
    if bits.is_empty() {
        return 0;
    }
    let (bytes, first, last) = covering(string, &bits);
    let (words, tail) = bytes.as_chunks();
    let in_words = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones());
    let all: u64 = in_words.chain(tail.iter().map(|byte| byte.count_ones())).map(u64::from).sum();
    all - u64::from((bytes[0] & !first).count_ones() + (bytes[bytes.len() - 1] & !last).count_ones())
}

/// The offset of the first bit in a non-empty range that equals `wanted`.
fn find_bit(string: &[u8], bits: Range<u64>, wanted: bool) -> Option<u64> {
    let (bytes, first, _) = covering(string, &bits);
    let other = if wanted { 0 } else { 0xff };
    let (index, hits) = match (bytes[0] ^ other) & first {
        0 => {
            let skipped =
                1 + 16 * bytes[1..].as_chunks().0.iter().take_while(|&&chunk| chunk == [other; 16]).count();
            let index = skipped + bytes[skipped..].iter().position(|&byte| byte != other)?;
            (index, bytes[index] ^ other)
        }
        hits => (0, hits),
    };
    Some((bits.start / 8 + index as u64) * 8 + u64::from(hits.leading_zeros())).filter(|&at| at < bits.end)
}

fn bitcount(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    if args.remaining() == 1 {
        return Err(CommandError::Syntax);
    }
    let span = Span::read(args)?;
    // Two ends before the string's start would otherwise both mean its first unit.
    let is_reversed = span.start < 0 && span.start > span.end;
    let string = cx.db.string(key)?.filter(|_| !is_reversed);
    cx.reply.integer(string.map_or(0, |string| count_ones(&string, span.bits(&string))));
    Ok(())
}

fn bitpos(cx: &mut Context, args: &mut Args) -> Outcome {
    let (key, wanted) = match (args.bytes()?, args.integer()?) {
        (key, bit @ (0 | 1)) => (key, bit == 1),
        _ => return Err(CommandError::Message("The bit argument must be 1 or 0.")),
    };
    // Without an end, the string counts as followed by zeros.
    let finds_padding = !wanted && args.remaining() < 2;
    let span = Span::read(args)?;
    let position = match cx.db.string(key)?.map(|string| (string, span.bits(&string))) {
        None => (!wanted).then_some(0),
        Some((_, bits)) if bits.is_empty() => None,
        Some((string, bits)) => find_bit(&string, bits.clone(), wanted).or(finds_padding.then_some(bits.end)),
    };
    cx.reply.integer(position.map_or(-1, |position| position as i64));
    Ok(())
}

/// Folds the sources together, with the shorter ones padded with zeros.
fn combine(sources: &[&[u8]], operation: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let mut result = vec![0; sources.iter().map(|source| source.len()).max().unwrap_or(0)];
    let Some((first, others)) = sources.split_first() else { return result };
    result[..first.len()].copy_from_slice(first);
    for source in others {
        result.iter_mut().zip(*source).for_each(|(byte, &other)| *byte = operation(*byte, other));
    }
    result
}

fn and(sources: &[&[u8]]) -> Vec<u8> {
    let mut result = combine(sources, |a, b| a & b);
    result[sources.iter().map(|source| source.len()).min().unwrap_or(0)..].fill(0);
    result
}

/// Combines the first source with the union of the others.
fn against_others(sources: &[&[u8]], operation: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let mut result = combine(&sources[1..], |a, b| a | b);
    result.resize(result.len().max(sources[0].len()), 0);
    let (shared, beyond) = result.split_at_mut(sources[0].len());
    for (others, &first) in shared.iter_mut().zip(sources[0]) {
        *others = operation(first, *others);
    }
    for others in beyond {
        *others = operation(0, *others);
    }
    result
}

/// The bits that are set in exactly one source.
fn one(sources: &[&[u8]]) -> Vec<u8> {
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let mut once = vec![0; len];
    let mut ever = vec![0; len];
    for source in sources {
        for ((once, ever), &byte) in once.iter_mut().zip(&mut ever).zip(*source) {
            *once = *once & !byte | byte & !*ever;
            *ever |= byte;
        }
    }
    once
}

/// Runs an operation that works byte by byte. Compressed sources are expanded a stretch at a time.
fn apply(operation: impl Fn(&[&[u8]]) -> Vec<u8>, sources: &[StoredStr]) -> Vec<u8> {
    const MOST_EXPANDED: usize = 16 << 20;
    if let Some(plain) =
        sources.iter().map(|source| source.as_plain().map(Str::bytes)).collect::<Option<Vec<_>>>()
    {
        return operation(&plain);
    }
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let stretch = (MOST_EXPANDED / sources.len()).max(1).next_power_of_two();
    let mut result = Vec::with_capacity(len);
    for start in (0..len).step_by(stretch) {
        let parts: Vec<Box<[u8]>> =
            sources.iter().map(|source| source.part(start..start + stretch).into()).collect();
        result.append(&mut operation(&parts.iter().map(|part| &**part).collect::<Vec<_>>()));
    }
    result
}

fn bitop(cx: &mut Context, args: &mut Args) -> Outcome {
    let name = args.keyword();
    let target = args.bytes()?;
    let keys = args.rest();
    let operation: fn(&[&[u8]]) -> Vec<u8> = match name.as_deref() {
        Some(b"AND") => and,
        Some(b"OR") => |sources| combine(sources, |a, b| a | b),
        Some(b"XOR") => |sources| combine(sources, |a, b| a ^ b),
        Some(b"ONE") => one,
        Some(name @ (b"DIFF" | b"DIFF1" | b"ANDOR")) if keys.len() < 2 => {
            return Err(CommandError::quoting(
                "ERR BITOP ",
                name,
                " must be called with at least two source keys.",
            ));
        }
        Some(b"DIFF") => |sources| against_others(sources, |first, others| first & !others),
        Some(b"DIFF1") => |sources| against_others(sources, |first, others| !first & others),
        Some(b"ANDOR") => |sources| against_others(sources, |first, others| first & others),
        Some(b"NOT") if keys.len() == 1 => |sources| sources[0].iter().map(|byte| !byte).collect(),
        Some(b"NOT") => {
            return Err(CommandError::Message("BITOP NOT must be called with a single source key."));
        }
        _ => return Err(CommandError::Syntax),
    };
    let items = cx.db.items(keys.iter()).into_iter();
    let sources = items.map(|item| item.map_or(Ok(StoredStr::EMPTY), StoredStr::of));
    let result = apply(operation, &sources.collect::<Outcome<Vec<_>>>()?);
    let mut guard = cx.db.edit(target);
    // Valkey lacks the newer operations, so those are repeated as their result.
    if !matches!(name.as_deref(), Some(b"AND" | b"OR" | b"XOR" | b"NOT")) {
        if !result.is_empty() {
            cx.effects.emit(&[b"SET", target, &result]);
        } else if guard.exists() {
            cx.effects.emit(&[b"DEL", target]);
        }
    }
    if !result.is_empty() {
        guard.before_overwrite(Type::String);
        guard.set_string_afresh(&result);
        // A bitmap's encoding is `raw` however short it is.
        guard.edit_string(0, None)?;
        guard.changed(Event::new(EventClasses::STRING, "set"));
    } else if guard.delete() {
        guard.changed(Event::DEL);
    }
    cx.reply.integer(result.len());
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::BITMAP,
    commands: &[
        Command::new("getbit", getbit, 3, flags!(READONLY | FAST)).key(1, Access::READ).doc(
            "2.2.0",
            "key offset",
            "Reads one bit of a string.",
        ),
        Command::new("setbit", setbit, 4, flags!(WRITE | DENYOOM)).key(1, Access::READ_MODIFY).doc(
            "2.2.0",
            "key offset value",
            "Sets or clears one bit, padding the string with zeros if need be.",
        ),
        Command::new("bitcount", bitcount, -2, flags!(READONLY)).key(1, Access::READ).doc(
            "2.6.0",
            "key [start end [BYTE | BIT]]",
            "Counts the bits that are set.",
        ),
        Command::new("bitpos", bitpos, -3, flags!(READONLY)).key(1, Access::READ).doc(
            "2.8.7",
            "key bit [start [end [BYTE | BIT]]]",
            "Finds the first bit that is set, or clear.",
        ),
        Command::new("bitop", bitop, -4, flags!(WRITE | DENYOOM))
            .key(2, Access::OVERWRITE)
            .key_range(3, -1, 1, Access::READ)
            .doc(
                "2.6.0",
                "<AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE> destkey key [key ...]",
                "Combines strings bit by bit, and stores the result.",
            ),
    ],
};
