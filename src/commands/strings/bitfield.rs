//! Integers of any width at any bit offset in a string.

use super::bitmaps::{SETBIT, bit_offset};
use crate::commands::prelude::*;
use crate::value::Str;

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

/// Where an integer lies, and its type.
#[derive(Clone, Copy)]
struct Place {
    offset: u64,
    width: u32,
    is_signed: bool,
}

impl Place {
    /// Reads `encoding offset`.
    fn read(cx: &Context, args: &mut Args) -> Outcome<Self> {
        let encoding = args.bytes()?.split_first().map(|(sign, width)| (sign, number::parse_integer(width)));
        let (is_signed, width) = match encoding {
            Some((b'i', Some(width @ 1..=64))) => (true, width as u32),
            Some((b'u', Some(width @ 1..=63))) => (false, width as u32),
            _ => {
                return Err(CommandError::Message(
                    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let offset = match args.bytes()? {
            [b'#', index @ ..] => bit_offset(cx, index, width)?,
            offset => bit_offset(cx, offset, 1)?,
        };
        Ok(Self { offset, width, is_signed })
    }

    fn bytes(self) -> std::ops::Range<usize> {
        (self.offset / 8) as usize..(self.offset + u64::from(self.width)).div_ceil(8) as usize
    }

    /// Its bytes as one number, zeros standing in for those past the end, and how far up in that it lies.
    fn window(self, string: &[u8]) -> (i128, u32) {
        let byte = |index| i128::from(string.get(index).copied().unwrap_or(0));
        let window = self.bytes().fold(0, |window, index| window << 8 | byte(index));
        (window, self.bytes().len() as u32 * 8 - (self.offset % 8) as u32 - self.width)
    }

    fn mask(self) -> i128 {
        (1 << self.width) - 1
    }

    fn min(self) -> i128 {
        if self.is_signed { -1 << (self.width - 1) } else { 0 }
    }

    fn max(self) -> i128 {
        self.min() + self.mask()
    }

    fn wrap(self, value: i128) -> i128 {
        ((value - self.min()) & self.mask()) + self.min()
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i128> {
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(value.clamp(self.min(), self.max())),
            Overflow::Fail => (self.wrap(value) == value).then_some(value),
        }
    }

    fn get(self, string: &[u8]) -> i128 {
        let (window, shift) = self.window(string);
        self.wrap(window >> shift)
    }

    fn set(self, string: &mut [u8], value: i128) {
        let (window, shift) = self.window(string);
        let window = (window & !(self.mask() << shift) | (value & self.mask()) << shift).to_be_bytes();
        string[self.bytes()].copy_from_slice(&window[window.len() - self.bytes().len()..]);
    }
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

fn read_operations(cx: &Context, args: &mut Args) -> Outcome<Vec<(Place, Action)>> {
    let mut operations = Vec::new();
    let mut overflow = Overflow::Wrap;
    while let Some(name) = args.keyword() {
        match (&*name, args.remaining()) {
            (b"GET", 2..) => operations.push((Place::read(cx, args)?, Action::Get)),
            (b"SET", 3..) => {
                operations.push((Place::read(cx, args)?, Action::Set(args.integer()?, overflow)))
            }
            (b"INCRBY", 3..) => {
                operations.push((Place::read(cx, args)?, Action::Add(args.integer()?, overflow)))
            }
            (b"OVERFLOW", 1..) => {
                overflow = match args.keyword().as_deref() {
                    Some(b"WRAP") => Overflow::Wrap,
                    Some(b"SAT") => Overflow::Saturate,
                    Some(b"FAIL") => Overflow::Fail,
                    _ => return Err(CommandError::Message("Invalid OVERFLOW type specified")),
                }
            }
            _ => return Err(CommandError::Syntax),
        }
    }
    Ok(operations)
}

/// Gives the reply, and whether the string changed; None if the value overflows and may not.
fn perform(string: &mut [u8], place: Place, action: Action) -> Option<(i128, bool)> {
    let old = place.get(string);
    let (new, reply) = match action {
        Action::Get => return Some((old, false)),
        // To an unsigned field a negative value is a huge one, and saturates upwards.
        Action::Set(value, overflow) if !place.is_signed => {
            (place.fit((value as u64).into(), overflow)?, old)
        }
        // The peers saturate upwards when the distance to the maximum overflows, and replicas must agree.
        Action::Set(value, Overflow::Saturate)
            if place.width < 64 && place.max() - i128::from(value) > i64::MAX.into() =>
        {
            (place.max(), old)
        }
        Action::Set(value, overflow) => (place.fit(value.into(), overflow)?, old),
        Action::Add(step, overflow) => place.fit(old + i128::from(step), overflow).map(|new| (new, new))?,
    };
    place.set(string, new);
    Some((reply, new != old))
}

fn bitfield(cx: &mut Context, args: &mut Args, may_write: bool) -> Outcome {
    let key = args.bytes()?;
    let operations = read_operations(cx, args)?;
    let writes = operations.iter().filter(|(_, action)| !matches!(action, Action::Get));
    cx.reply.array(operations.len());
    let Some(min_len) = writes.map(|(place, _)| place.bytes().end).max() else {
        let string = cx.db.string(key)?.map_or(&[][..], Str::bytes);
        operations.iter().for_each(|(place, _)| cx.reply.integer(place.get(string) as i64));
        return Ok(());
    };
    if !may_write {
        return Err(CommandError::Message("BITFIELD_RO only supports the GET subcommand"));
    }
    let allowance = cx.allowance();
    let mut guard = cx.db.edit(key);
    let old_len = guard.string()?.map_or(0, |string| string.len());
    allowance.lengthen(old_len, min_len)?;
    let grows = old_len < min_len;
    let string = guard.edit_string(min_len, operations.iter().map(|(place, _)| place.bytes()))?;
    let mut changes = 0;
    for (place, action) in operations {
        match perform(string, place, action) {
            Some((reply, changed)) => {
                cx.reply.integer(reply as i64);
                changes += usize::from(changed);
            }
            None => cx.reply.null(),
        }
    }
    if grows || changes > 0 {
        guard.count_changes(changes.max(1));
        guard.notify(SETBIT);
    }
    Ok(())
}

/// The key is only read if there is nothing but GET and OVERFLOW.
fn key_access(argv: Argv) -> Vec<(usize, Access)> {
    let mut args = Args::new(argv, 2);
    while let Some(name) = args.keyword() {
        let operands = match &*name {
            b"GET" => args.take(2).ok(),
            b"OVERFLOW" => args.take(1).ok(),
            _ => None,
        };
        if operands.is_none() {
            return vec![(1, Access::READ_MODIFY)];
        }
    }
    vec![(1, Access::READ)]
}

pub const FAMILY: Family = Family {
    group: Group::BITMAP,
    commands: &[
        Command::new("bitfield", |cx, args| bitfield(cx, args, true), -2, flags!(WRITE | DENYOOM))
            .key(1, Access::READ_MODIFY.union(Access::VARIABLE_FLAGS))
            .key_finder(key_access)
            .doc(
                "3.2.0",
                "key [GET encoding offset | [OVERFLOW <WRAP | SAT | FAIL>] <SET encoding offset value | INCRBY encoding offset increment> ...]",
                "Reads, sets and adds to integers of any width in a string.",
            ),
        Command::new("bitfield_ro", |cx, args| bitfield(cx, args, false), -2, flags!(READONLY | FAST))
            .key(1, Access::READ)
            .doc("6.0.0", "key [GET encoding offset ...]", "Reads integers of any width in a string."),
    ],
};
