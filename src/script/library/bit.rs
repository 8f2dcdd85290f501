//! The `bit` library: operations on 32 bits, with signed results.

use super::prelude::*;

pub fn define(lua: &mut Lua, table: Slot) -> Result {
    lua.define(
        table,
        &[
            ("tobit", |lua| unary(lua, |bits| bits)),
            ("bnot", |lua| unary(lua, |bits| !bits)),
            ("bswap", |lua| unary(lua, u32::swap_bytes)),
            ("band", |lua| fold(lua, |all, bits| all & bits)),
            ("bor", |lua| fold(lua, |all, bits| all | bits)),
            ("bxor", |lua| fold(lua, |all, bits| all ^ bits)),
            ("lshift", |lua| shift(lua, u32::wrapping_shl)),
            ("rshift", |lua| shift(lua, u32::wrapping_shr)),
            ("arshift", |lua| shift(lua, |bits, count| (bits as i32).wrapping_shr(count) as u32)),
            ("rol", |lua| shift(lua, u32::rotate_left)),
            ("ror", |lua| shift(lua, u32::rotate_right)),
            ("tohex", tohex),
        ],
    )
}

/// Adding 2^52 + 2^51 rounds a number and leaves its low 32 bits at the end of the mantissa.
fn bits(lua: &Lua, slot: Slot) -> Result<u32> {
    lua.number_argument(slot).map(|number| (number + (3u64 << 51) as f64).to_bits() as u32)
}

fn result(bits: u32, lua: &mut Lua) -> Result<Returns> {
    one(lua.push_number((bits as i32).into()))
}

fn unary(lua: &mut Lua, apply: fn(u32) -> u32) -> Result<Returns> {
    result(apply(bits(lua, 1)?), lua)
}

fn shift(lua: &mut Lua, apply: fn(u32, u32) -> u32) -> Result<Returns> {
    result(apply(bits(lua, 1)?, bits(lua, 2)?), lua)
}

fn fold(lua: &mut Lua, apply: fn(u32, u32) -> u32) -> Result<Returns> {
    let combine = |all, slot| bits(lua, slot).map(|bits| apply(all, bits));
    result((2..=lua.argument_count()).try_fold(bits(lua, 1)?, combine)?, lua)
}

/// A negative width asks for upper case.
fn tohex(lua: &mut Lua) -> Result<Returns> {
    let value = bits(lua, 1)?;
    let width = if lua.argument_count() < 2 { 8 } else { bits(lua, 2)? as i32 };
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    one(lua.push_string(&digits[8 - width.unsigned_abs().min(8) as usize..]))
}
