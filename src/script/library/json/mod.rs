//! The `cjson` library.

mod decode;
mod encode;

use super::prelude::*;
use crate::script::lua::Native;

/// No setting lets tables nest deeper, since each level takes machine stack.
const MAX_DEPTH: i64 = 2000;

/// A table whose metatable has this field is encoded as an array, even if it is empty.
pub const ARRAY_MARK: &str = "__is_cjson_array";

/// Each instance of the library keeps these in a list, which is the payload of its functions.
#[derive(Clone, Copy)]
enum Setting {
    SparseConvert = 1,
    SparseRatio,
    SparseSafe,
    EncodeDepth,
    DecodeDepth,
    Precision,
    KeepBuffer,
    /// 0 refuses NaN and infinity, 1 writes them, 2 writes null.
    EncodeInvalid,
    DecodeInvalid,
    MarksArrays,
}

const DEFAULTS: [i32; 10] = [0, 2, 10, 1000, 1000, 14, 1, 0, 1, 0];
const ANY: i64 = i32::MAX as i64;

const FUNCTIONS: [(&str, Native); 11] = [
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_sparse_array", |lua| {
        let ratio = Setting::SparseRatio;
        let safe = Setting::SparseSafe;
        configure(
            lua,
            &[
                (Setting::SparseConvert, SWITCH),
                (ratio, Values::Range(0, ANY)),
                (safe, Values::Range(0, ANY)),
            ],
        )
    }),
    ("encode_max_depth", |lua| configure(lua, &[(Setting::EncodeDepth, Values::Range(1, ANY))])),
    ("decode_max_depth", |lua| configure(lua, &[(Setting::DecodeDepth, Values::Range(1, ANY))])),
    ("encode_number_precision", |lua| configure(lua, &[(Setting::Precision, Values::Range(1, 14))])),
    ("encode_keep_buffer", |lua| configure(lua, &[(Setting::KeepBuffer, SWITCH)])),
    ("encode_invalid_numbers", |lua| {
        configure(lua, &[(Setting::EncodeInvalid, Values::Words(&["off", "on", "null"]))])
    }),
    ("decode_invalid_numbers", |lua| configure(lua, &[(Setting::DecodeInvalid, SWITCH)])),
    ("decode_array_with_array_mt", |lua| configure(lua, &[(Setting::MarksArrays, SWITCH)])),
    ("new", |lua| lua.push_table(0).and_then(|table| one(define(lua, table)))),
];

pub fn define(lua: &mut Lua, table: Slot) -> Result {
    let settings = lua.push_table(DEFAULTS.len())?;
    for (value, index) in DEFAULTS.into_iter().zip(1..) {
        lua.push_number(value.into())?;
        lua.set_index(settings, index)?;
    }
    FUNCTIONS
        .into_iter()
        .try_for_each(|(name, native)| lua.set_field(table, name, |lua| lua.push_native(native, settings)))?;
    lua.pop();
    lua.set_field(table, "null", Lua::push_null)?;
    lua.set_field(table, "_NAME", |lua| lua.push_string("cjson"))?;
    lua.set_field(table, "_VERSION", |lua| lua.push_string("2.1.0"))
}

impl Setting {
    fn get(self, lua: &mut Lua) -> Result<i64> {
        let settings = lua.push_payload()?;
        let value = lua.get_index(settings, self as i32).and_then(|value| lua.integer_argument(value));
        lua.truncate(settings - 1);
        value
    }

    fn set(self, lua: &mut Lua, value: i64) -> Result {
        let settings = lua.push_payload()?;
        lua.push_number(value as f64)?;
        lua.set_index(settings, self as i32).map(|()| lua.pop())
    }
}

#[derive(Clone, Copy)]
enum Values {
    Range(i64, i64),
    /// The first two may also be given as booleans, and are shown so.
    Words(&'static [&'static str]),
}

const SWITCH: Values = Values::Words(&["off", "on"]);

impl Values {
    fn read(self, lua: &Lua, slot: Slot) -> Result<i64> {
        match self {
            Self::Range(low, high) => Some(lua.integer_argument(slot)?)
                .filter(|value| (low..=high).contains(value))
                .ok_or_else(|| Error::argument(slot, format!("expected integer between {low} and {high}"))),
            Self::Words(_) if lua.kind(slot) == Kind::Boolean => Ok(lua.is_true(slot).into()),
            Self::Words(words) => {
                let given = lua.string_argument(slot)?;
                let index = words.iter().position(|word| word.as_bytes() == given);
                let invalid =
                    || Error::argument(slot, format!("invalid option '{}'", String::from_utf8_lossy(given)));
                index.map(|index| index as i64).ok_or_else(invalid)
            }
        }
    }
}

/// Changes the settings for which there is an argument, and returns them all.
fn configure(lua: &mut Lua, settings: &[(Setting, Values)]) -> Result<Returns> {
    if lua.argument_count() as usize > settings.len() {
        return Err(Error::argument(settings.len() as Slot + 1, "found too many arguments"));
    }
    for (&(setting, values), slot) in settings.iter().zip(1..) {
        if slot <= lua.argument_count() && !lua.is_nil(slot) {
            values.read(lua, slot).and_then(|value| setting.set(lua, value))?;
        }
        match (values, setting.get(lua)?) {
            (Values::Range(..), value) => lua.push_number(value as f64),
            (Values::Words(_), value @ 0..=1) => lua.push_boolean(value == 1),
            (Values::Words(words), value) => lua.push_string(words[value as usize]),
        }?;
    }
    lua.results()
}

fn require_one_argument(lua: &Lua) -> Result {
    if lua.argument_count() == 1 { Ok(()) } else { Err(Error::argument(1, "expected 1 argument")) }
}
