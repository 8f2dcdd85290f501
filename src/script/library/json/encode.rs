//! `cjson.encode`.

use super::super::prelude::*;
use super::{ARRAY_MARK, MAX_DEPTH, Setting, require_one_argument};
use crate::resp::number;

pub fn encode(lua: &mut Lua) -> Result<Returns> {
    require_one_argument(lua)?;
    let max_depth = Setting::EncodeDepth.get(lua)?.min(MAX_DEPTH);
    let precision = Setting::Precision.get(lua)? as i32;
    let mut encoder = Encoder { output: Vec::new(), max_depth, precision };
    encoder.value(lua, 1, 1)?;
    one(lua.push_string(encoder.output))
}

struct Encoder {
    output: Vec<u8>,
    max_depth: i64,
    precision: i32,
}

fn refusal(kind: Kind, reason: &str) -> Error {
    Error::message(format!("Cannot serialise {}: {reason}", kind.name()))
}

impl Encoder {
    fn value(&mut self, lua: &mut Lua, slot: Slot, depth: i64) -> Result {
        lua.check_memory(self.output.len())?;
        lua.work(4)?;
        match lua.kind(slot) {
            Kind::String => self.string(lua, slot),
            Kind::Number => self.number(lua, slot),
            Kind::Boolean => lua.append(&mut self.output, if lua.is_true(slot) { b"true" } else { b"false" }),
            Kind::Nil | Kind::Null => lua.append(&mut self.output, b"null"),
            Kind::Table if depth > self.max_depth => {
                Err(Error::message(format!("Cannot serialise, excessive nesting ({depth})")))
            }
            Kind::Table if is_marked_array(lua, slot)? => {
                self.array(lua, slot, lua.len(slot) as i32, depth + 1)
            }
            Kind::Table => match array_len(lua, slot)? {
                0 => self.object(lua, slot, depth + 1),
                len => self.array(lua, slot, len, depth + 1),
            },
            other => Err(refusal(other, "type not supported")),
        }
    }

    fn array(&mut self, lua: &mut Lua, table: Slot, len: i32, depth: i64) -> Result {
        self.output.push(b'[');
        for index in 1..=len {
            if index > 1 {
                self.output.push(b',');
            }
            let item = lua.get_index(table, index)?;
            self.value(lua, item, depth)?;
            lua.pop();
        }
        self.output.push(b']');
        Ok(())
    }

    fn object(&mut self, lua: &mut Lua, table: Slot, depth: i64) -> Result {
        self.output.push(b'{');
        let start = self.output.len();
        lua.for_each(table, |lua, key, value| {
            if self.output.len() > start {
                self.output.push(b',');
            }
            match lua.kind(key) {
                Kind::String => self.string(lua, key)?,
                Kind::Number => {
                    self.output.push(b'"');
                    self.number(lua, key)?;
                    self.output.push(b'"');
                }
                other => return Err(refusal(other, "table key must be a number or string")),
            }
            self.output.push(b':');
            self.value(lua, value, depth).map(|()| true)
        })?;
        self.output.push(b'}');
        Ok(())
    }

    fn string(&mut self, lua: &Lua, slot: Slot) -> Result {
        let mut text = lua.string(slot).unwrap_or_default();
        self.output.push(b'"');
        while let Some(special) =
            text.iter().position(|byte| matches!(byte, ..b' ' | b'"' | b'\\' | b'/' | 0x7f))
        {
            lua.append(&mut self.output, &text[..special])?;
            match text[special] {
                byte @ (b'"' | b'\\' | b'/') => self.output.extend([b'\\', byte]),
                byte @ (8..=10 | 12 | 13) => self.output.extend([b'\\', b"btn_fr"[usize::from(byte) - 8]]),
                byte => self.output.extend(format!("\\u{byte:04x}").bytes()),
            }
            text = &text[special + 1..];
        }
        lua.append(&mut self.output, text).map(|()| self.output.push(b'"'))
    }

    fn number(&mut self, lua: &mut Lua, slot: Slot) -> Result {
        let value = lua.number_argument(slot)?;
        if value.fract() == 0.0 && value != 0.0 && value.abs() < 10f64.powi(self.precision) {
            self.output.extend_from_slice(&number::format_integer(value as i64));
        } else if value.is_finite() {
            self.output.extend(number::format_general(value, self.precision).bytes());
        } else {
            match Setting::EncodeInvalid.get(lua)? {
                0 => return Err(refusal(Kind::Number, "must not be NaN or Inf")),
                1 => self.output.extend(value.to_string().to_lowercase().bytes()),
                _ => self.output.extend(b"null"),
            }
        }
        Ok(())
    }
}

fn is_marked_array(lua: &mut Lua, table: Slot) -> Result<bool> {
    let Some(metatable) = lua.get_metatable(table)? else { return Ok(false) };
    // A script may pass on the view that `getmetatable` gave it.
    let fields = lua.behind_view(metatable)?.unwrap_or(metatable);
    let mark = lua.get_field(fields, ARRAY_MARK)?;
    let is_marked = lua.is_true(mark);
    lua.truncate(metatable - 1);
    Ok(is_marked)
}

/// 0 for a table that is written as an object.
fn array_len(lua: &mut Lua, table: Slot) -> Result<i32> {
    let mut highest = 0;
    let mut count = 0;
    let has_only_indexes = lua.for_each(table, |lua, key, _| {
        let index = lua.number(key).filter(|key| key.fract() == 0.0 && *key >= 1.0);
        highest = highest.max(index.unwrap_or(0.0) as i64);
        count += 1;
        Ok(index.is_some() && lua.kind(key) == Kind::Number)
    })?;
    if !has_only_indexes {
        return Ok(0);
    }
    let is_sparse = highest > count && {
        let ratio = Setting::SparseRatio.get(lua)?;
        ratio > 0 && highest > count * ratio && highest > Setting::SparseSafe.get(lua)?
    };
    match i32::try_from(highest) {
        Ok(len) if !is_sparse => Ok(len),
        _ if Setting::SparseConvert.get(lua)? != 0 => Ok(0),
        _ => Err(refusal(Kind::Table, "excessively sparse array")),
    }
}
