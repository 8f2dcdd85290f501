//! The `struct` library: values to and from binary records.

use super::prelude::*;

const MAX_INTEGER_SIZE: usize = 32;

pub fn define(lua: &mut Lua, table: Slot) -> Result {
    lua.define(table, &[("pack", pack), ("unpack", unpack), ("size", size)])
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Integer {
        is_signed: bool,
    },
    Float,
    Padding,
    /// With size 0: the whole string when packing, and as long as the previous value says when unpacking.
    Characters,
    Terminated,
}

struct Format<'f> {
    rest: &'f [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'f> Format<'f> {
    fn new(lua: &mut Lua<'f>) -> Result<Self> {
        let rest = lua.string_argument(1)?;
        lua.work(rest.len()).map(|()| Self { rest, is_big_endian: cfg!(target_endian = "big"), alignment: 1 })
    }

    fn count(&mut self, default: usize) -> Result<usize> {
        let (digits, rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        let count = digits
            .iter()
            .try_fold(0i32, |count, digit| count.checked_mul(10)?.checked_add((digit - b'0').into()));
        let count = count.ok_or_else(|| Error::message("integral size overflow"))?;
        Ok(if digits.is_empty() { default } else { count as usize })
    }

    /// The next field, where it starts if the last ended at `offset`, and its size.
    fn next(&mut self, offset: usize) -> Result<Option<(Field, usize, usize)>> {
        while let Some(&option) = self.rest.split_off_first().filter(|&&option| option != 0) {
            let integer = Field::Integer { is_signed: option.is_ascii_lowercase() };
            let (field, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.count(4)? {
                    size @ ..=MAX_INTEGER_SIZE => (integer, size),
                    size => {
                        let text = format!("integral size {size} is larger than limit of {MAX_INTEGER_SIZE}");
                        return Err(Error::message(text));
                    }
                },
                b'f' => (Field::Float, 4),
                b'd' => (Field::Float, 8),
                b'x' => (Field::Padding, 1),
                b'c' => return Ok(Some((Field::Characters, offset, self.count(1)?))),
                b's' => (Field::Terminated, 0),
                control => {
                    self.control(control)?;
                    continue;
                }
            };
            let mask = size.clamp(1, self.alignment) - 1;
            return Ok(Some((field, offset + ((mask + 1 - (offset & mask)) & mask), size)));
        }
        Ok(None)
    }

    fn control(&mut self, option: u8) -> Result {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.count(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => return Err(Error::message(format!("alignment {other} is not a power of 2"))),
            },
            _ => return Err(Error::argument(1, format!("invalid format option '{}'", char::from(option)))),
        }
        Ok(())
    }

    fn write(&self, output: &mut Vec<u8>, bits: u64, size: usize) {
        let bytes = (0..size).map(|index| bits.unbounded_shr(8 * index as u32) as u8);
        if self.is_big_endian { output.extend(bytes.rev()) } else { output.extend(bytes) }
    }

    fn read(&self, bytes: &[u8]) -> u64 {
        let add = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.is_big_endian { bytes.iter().fold(0, add) } else { bytes.iter().rev().fold(0, add) }
    }
}

fn pack(lua: &mut Lua) -> Result<Returns> {
    let mut format = Format::new(lua)?;
    let mut output = Vec::new();
    let mut slot = 1;
    while let Some((field, start, size)) = format.next(output.len())? {
        lua.check_memory(start)?;
        output.resize(start, 0);
        slot += Slot::from(field != Field::Padding);
        match field {
            Field::Padding => output.push(0),
            Field::Integer { .. } => {
                let value = lua.number_argument(slot)?;
                format.write(&mut output, if value < 0.0 { value as i64 as u64 } else { value as u64 }, size);
            }
            Field::Float if size == 4 => {
                format.write(&mut output, (lua.number_argument(slot)? as f32).to_bits().into(), 4)
            }
            Field::Float => format.write(&mut output, lua.number_argument(slot)?.to_bits(), 8),
            Field::Characters | Field::Terminated => {
                let text = lua.string_argument(slot)?;
                let text = if size == 0 { Some(text) } else { text.get(..size) };
                lua.append(&mut output, text.ok_or_else(|| Error::argument(slot, "string too short"))?)?;
                output.extend((field == Field::Terminated).then_some(0));
            }
        }
    }
    one(lua.push_string(output))
}

fn unpack(lua: &mut Lua) -> Result<Returns> {
    let mut format = Format::new(lua)?;
    let data = lua.string_argument(2)?;
    let position @ 1.. = lua.optional_integer(3, 1)? else {
        return Err(Error::argument(3, "offset must be 1 or greater"));
    };
    let mut offset = position as usize - 1;
    while let Some((field, start, mut size)) = format.next(offset)? {
        let too_short = || Error::argument(2, "data string too short");
        let rest = data.get(start..).ok_or_else(too_short)?;
        if field == Field::Terminated {
            size = memchr::memchr(0, rest).ok_or_else(|| Error::message("unfinished string in data"))? + 1;
        } else if field == Field::Characters && size == 0 {
            size = pop_size(lua)?;
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        match field {
            Field::Padding => {}
            Field::Integer { is_signed: false } => lua.push_number(format.read(bytes) as f64)?,
            Field::Integer { is_signed: true } => {
                let unused = 64 - 8 * size.clamp(1, 8);
                lua.push_number(((format.read(bytes) << unused) as i64 >> unused) as f64)?;
            }
            Field::Float if size == 4 => lua.push_number(f32::from_bits(format.read(bytes) as u32).into())?,
            Field::Float => lua.push_number(f64::from_bits(format.read(bytes)))?,
            Field::Characters => lua.push_string(bytes)?,
            Field::Terminated => lua.push_string(&bytes[..size - 1])?,
        }
        offset = start + size;
    }
    lua.push_number((offset + 1) as f64)?;
    lua.results()
}

fn pop_size(lua: &mut Lua) -> Result<usize> {
    let size = lua.number(lua.top()).filter(|_| lua.top() > lua.argument_count());
    let size = size.ok_or_else(|| Error::message("format 'c0' needs a previous size"))?;
    lua.pop();
    Ok(if size < 0.0 { usize::MAX } else { size as usize })
}

fn size(lua: &mut Lua) -> Result<Returns> {
    let mut format = Format::new(lua)?;
    let mut total = 0;
    while let Some((field, start, size)) = format.next(total)? {
        total = match (field, size) {
            (Field::Terminated, _) => return Err(Error::argument(1, "option 's' has no fixed size")),
            (Field::Characters, 0) => return Err(Error::argument(1, "option 'c0' has no fixed size")),
            _ => start + size,
        };
    }
    one(lua.push_number(total as f64))
}
