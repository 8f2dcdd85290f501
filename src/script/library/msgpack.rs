//! The `cmsgpack` library.

use super::prelude::*;

/// Tables nested deeper are packed as nil, which is how cycles end.
const MAX_PACK_DEPTH: usize = 16;
const MAX_UNPACK_DEPTH: usize = 1000;

pub fn define(lua: &mut Lua, table: Slot) -> Result {
    lua.set_field(table, "_NAME", |lua| lua.push_string("cmsgpack"))?;
    lua.set_field(table, "_VERSION", |lua| lua.push_string("lua-cmsgpack 0.4.0"))?;
    lua.define(
        table,
        &[
            ("pack", pack),
            ("unpack", |lua| unpack(lua, 0, 0)),
            ("unpack_one", |lua| lua.optional_integer(2, 0).and_then(|offset| unpack(lua, 1, offset))),
            ("unpack_limit", |lua| {
                let limit = lua.integer_argument(2)?;
                let offset = lua.optional_integer(3, 0)?;
                unpack(lua, limit, offset)
            }),
        ],
    )
}

fn pack(lua: &mut Lua) -> Result<Returns> {
    if lua.argument_count() == 0 {
        return Err(Error::argument(0, "MessagePack pack needs input."));
    }
    let mut packer = Packer(Vec::new());
    (1..=lua.argument_count()).try_for_each(|slot| packer.value(lua, slot, 0))?;
    one(lua.push_string(packer.0))
}

struct Packer(Vec<u8>);

impl Packer {
    /// A tag, and then the low `width` bytes of `value`.
    fn put(&mut self, tag: u8, value: u64, width: usize) {
        self.0.push(tag);
        self.0.extend_from_slice(&value.to_be_bytes()[8 - width..]);
    }

    /// A length of two bytes under `tag`, or of four under the next.
    fn long_header(&mut self, tag: u8, len: usize) {
        if len <= 0xffff { self.put(tag, len as u64, 2) } else { self.put(tag + 1, len as u64, 4) }
    }

    fn value(&mut self, lua: &mut Lua, slot: Slot, depth: usize) -> Result {
        lua.check_memory(self.0.len())?;
        lua.work(4)?;
        match lua.kind(slot) {
            Kind::Boolean => self.0.push(0xc2 + u8::from(lua.is_true(slot))),
            Kind::Number => self.number(lua.number_argument(slot)?),
            Kind::String => {
                let text = lua.string(slot).unwrap_or_default();
                match text.len() {
                    len @ ..32 => self.0.push(0xa0 | len as u8),
                    len @ ..256 => self.put(0xd9, len as u64, 1),
                    len => self.long_header(0xda, len),
                }
                lua.append(&mut self.0, text)?;
            }
            Kind::Table if depth < MAX_PACK_DEPTH => self.table(lua, slot, depth + 1)?,
            _ => self.0.push(0xc0),
        }
        Ok(())
    }

    fn number(&mut self, value: f64) {
        let whole = value as i64;
        if whole as f64 != value || whole == i64::MAX {
            return match value as f32 {
                short if f64::from(short) == value => self.put(0xca, short.to_bits().into(), 4),
                _ => self.put(0xcb, value.to_bits(), 8),
            };
        }
        if (-32..128).contains(&whole) {
            return self.0.push(whole as u8);
        }
        let (tag, bits) =
            if whole < 0 { (0xd0, 65 - whole.leading_ones()) } else { (0xcc, 64 - whole.leading_zeros()) };
        let width = bits.div_ceil(8).next_power_of_two();
        self.put(tag + width.ilog2() as u8, whole as u64, width as usize);
    }

    fn table(&mut self, lua: &mut Lua, table: Slot, depth: usize) -> Result {
        let mut len = 0;
        let mut highest = 0.0;
        lua.for_each(table, |lua, key, _| {
            let index = lua
                .number(key)
                .filter(|&index| lua.kind(key) == Kind::Number && index >= 1.0 && index.fract() == 0.0);
            len += 1;
            highest = index.unwrap_or(f64::INFINITY).max(highest);
            Ok(true)
        })?;
        let is_array = highest == len as f64;
        let (short, long) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
        if len < 16 {
            self.0.push(short | len as u8)
        } else {
            self.long_header(long, len)
        }
        if !is_array {
            let pair = |lua: &mut Lua, key, value| {
                self.value(lua, key, depth)?;
                self.value(lua, value, depth).map(|()| true)
            };
            return lua.for_each(table, pair).map(drop);
        }
        (1..).take(len).try_for_each(|index| {
            let item = lua.get_index(table, index)?;
            self.value(lua, item, depth).map(|()| lua.pop())
        })
    }
}

/// Without a limit and an offset, returns every value. Otherwise the next offset comes first, or -1 at the end.
fn unpack(lua: &mut Lua, limit: i64, offset: i64) -> Result<Returns> {
    let packed = lua.string_argument(1)?;
    if offset < 0 || limit < 0 {
        return Err(Error::message(format!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        )));
    }
    let past_end =
        || Error::message(format!("Start offset {offset} greater than input length {}.", packed.len()));
    let mut unpacker = Unpacker(packed.get(offset as usize..).ok_or_else(past_end)?);
    let takes_all = limit == 0 && offset == 0;
    let first = lua.top() + 1;
    lua.push_nil()?;
    while !unpacker.0.is_empty() && (takes_all || i64::from(lua.top() - first) < limit) {
        unpacker.value(lua, 0)?;
    }
    lua.push_number(if unpacker.0.is_empty() { -1.0 } else { (packed.len() - unpacker.0.len()) as f64 })?;
    lua.replace(first);
    Ok(Returns::Values(lua.top() - first + Slot::from(!takes_all)))
}

struct Unpacker<'p>(&'p [u8]);

impl<'p> Unpacker<'p> {
    fn take(&mut self, len: u64) -> Result<&'p [u8]> {
        self.0.split_off(..len as usize).ok_or_else(|| Error::message("Missing bytes in input."))
    }

    fn unsigned(&mut self, width: u64) -> Result<u64> {
        Ok(self.take(width)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    fn value(&mut self, lua: &mut Lua, depth: usize) -> Result {
        lua.work(4)?;
        match self.unsigned(1)? as u8 {
            tag @ (..0x80 | 0xe0..) => lua.push_number((tag as i8).into()),
            tag @ 0x80..0xa0 => self.table(lua, (tag & 15).into(), tag < 0x90, depth),
            tag @ 0xa0..0xc0 => lua.push_string(self.take((tag & 31).into())?),
            0xc0 => lua.push_nil(),
            tag @ (0xc2 | 0xc3) => lua.push_boolean(tag == 0xc3),
            0xca => lua.push_number(f32::from_bits(self.unsigned(4)? as u32).into()),
            0xcb => lua.push_number(f64::from_bits(self.unsigned(8)?)),
            tag @ 0xcc..=0xcf => lua.push_number(self.unsigned(1 << (tag - 0xcc))? as f64),
            tag @ 0xd0..=0xd3 => {
                let width = 1 << (tag - 0xd0);
                let unused = 64 - 8 * width;
                lua.push_number(((self.unsigned(width)? << unused) as i64 >> unused) as f64)
            }
            tag @ 0xd9..=0xdb => {
                lua.push_string(self.unsigned(1 << (tag - 0xd9)).and_then(|len| self.take(len))?)
            }
            tag @ 0xdc..=0xdf => {
                self.unsigned(2 << (tag & 1)).and_then(|len| self.table(lua, len, tag >= 0xde, depth))
            }
            _ => Err(Error::message("Bad data format in input.")),
        }
    }

    fn table(&mut self, lua: &mut Lua, len: u64, is_map: bool, depth: usize) -> Result {
        if depth == MAX_UNPACK_DEPTH {
            return Err(Error::message(format!("Input is nested more than {MAX_UNPACK_DEPTH} levels deep.")));
        }
        // The length is not trusted with an allocation.
        let table = lua.push_table(if is_map { 0 } else { len.min(64) as usize })?;
        for index in (1..=i32::MAX).take(len as usize) {
            self.value(lua, depth + 1)?;
            if is_map {
                self.value(lua, depth + 1)?;
                lua.set(table)?;
            } else {
                lua.set_index(table, index)?;
            }
        }
        Ok(())
    }
}
