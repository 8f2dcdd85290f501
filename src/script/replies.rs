//! Turns commands' replies into Lua values, and Lua values into replies.

use super::error::{Error, Result};
use super::lua::{Kind, Lua, Slot};
use super::program::Failure;
use crate::resp::{Protocol, Reply, number};

/// How deep tables may nest in a reply.
const MAX_DEPTH: usize = 1000;
/// Marks the table for an error that is in the statistics already.
const COUNTED: &str = "ignore_error_stats_update";

/// Pushes the first reply in `bytes`, which come from this server, and moves past it.
pub fn push(lua: &mut Lua, bytes: &mut &[u8]) -> Result {
    let malformed = || Error::Reply("The command gave no reply that a script can use");
    let end = bytes.iter().position(|&byte| byte == b'\r').ok_or_else(malformed)?;
    let (&kind, line) =
        bytes.split_off(..end + 2).and_then(|line| line[..end].split_first()).ok_or_else(malformed)?;
    let integer = number::parse_integer(line);
    match (kind, integer.and_then(|count| usize::try_from(count).ok())) {
        (b'$', Some(len)) => lua.push_string(&bytes.split_off(..len + 2).ok_or_else(malformed)?[..len]),
        (b':', _) => lua.push_number(integer.map_or_else(|| parse_float(line), |integer| integer as f64)),
        (b'$' | b'*', None) => lua.push_boolean(false),
        (b'*' | b'>', Some(len)) => {
            let table = lua.push_table(len)?;
            (1..).take(len).try_for_each(|index| push(lua, bytes).and_then(|()| lua.set_index(table, index)))
        }
        (b'+', _) => lua.push_tagged("ok", |lua| lua.push_string(line)),
        (b'-', _) => {
            push_error(lua, line)?;
            lua.set_field(lua.top(), COUNTED, |lua| lua.push_boolean(true))
        }
        (b'_', _) => lua.push_nil(),
        (b'#', _) => lua.push_boolean(line == b"t"),
        (b',', _) => lua.push_tagged("double", |lua| lua.push_number(parse_float(line))),
        (b'(', _) => lua.push_tagged("big_number", |lua| lua.push_string(line)),
        (b'%', Some(len)) => lua.push_tagged("map", |lua| push_pairs(lua, bytes, len, push)),
        (b'~', Some(len)) => {
            lua.push_tagged("set", |lua| push_pairs(lua, bytes, len, |lua, _| lua.push_boolean(true)))
        }
        (b'=', Some(len @ 4..)) => {
            let text = &bytes.split_off(..len + 2).ok_or_else(malformed)?[..len];
            lua.push_tagged("verbatim_string", |lua| {
                lua.push_tagged("string", |lua| lua.push_string(&text[4..]))?;
                lua.set_field(lua.top(), "format", |lua| lua.push_string(&text[..3]))
            })
        }
        // Scripts do not see attributes.
        (b'|', Some(len)) => {
            push_pairs(lua, bytes, len, push).map(|()| lua.pop()).and_then(|()| push(lua, bytes))
        }
        _ => Err(malformed()),
    }
}

fn parse_float(text: &[u8]) -> f64 {
    number::parse_double(text).unwrap_or(f64::NAN)
}

fn push_pairs(
    lua: &mut Lua,
    bytes: &mut &[u8],
    len: usize,
    value: fn(&mut Lua, &mut &[u8]) -> Result,
) -> Result {
    let table = lua.push_table(0)?;
    (0..len).try_for_each(|_| {
        push(lua, bytes)?;
        value(lua, bytes)?;
        lua.set(table)
    })
}

/// Pushes the table for an error line. A line of one word is a message without a code.
pub fn push_error(lua: &mut Lua, line: &[u8]) -> Result {
    let (code, mut text) =
        memchr::memchr(b' ', line).map_or((&b"ERR"[..], line), |end| (&line[..end], &line[end + 1..]));
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    lua.push_tagged("err", |lua| lua.push_string([code, b" ", text].concat()))
}

/// The error that the value stands for, if it does.
#[inline]
pub fn error_in(lua: &mut Lua, slot: Slot) -> Option<Failure> {
    if lua.kind(slot) != Kind::Table {
        return None;
    }
    let top = lua.top();
    let failure = lua.without_limit(|lua| {
        let line = lua.get_field(slot, "err").ok()?;
        let line = lua.string(line)?.to_vec();
        Some(Failure {
            line,
            is_counted: lua.get_field(slot, COUNTED).is_ok_and(|counted| lua.is_true(counted)),
        })
    });
    lua.truncate(top);
    failure
}

/// Writes a script's result. No metamethod runs, and the reply counts against the memory limit.
pub fn write(lua: &mut Lua, slot: Slot, reply: &mut Reply) -> Result {
    let has_booleans = lua.locals().protocol == Protocol::Resp3;
    Writer { reply, has_booleans, depth: 0 }.value(lua, slot)
}

struct Writer<'r> {
    reply: &'r mut Reply,
    has_booleans: bool,
    depth: usize,
}

impl Writer<'_> {
    fn value(&mut self, lua: &mut Lua, slot: Slot) -> Result {
        if self.reply.is_cut() {
            return Ok(());
        }
        lua.check_memory(self.reply.len())?;
        lua.work(4)?;
        match lua.kind(slot) {
            Kind::String => self.reply.bulk(lua.string(slot).unwrap_or_default()),
            Kind::Number => self.reply.integer(lua.number(slot).map_or(0, truncate)),
            Kind::Boolean if self.has_booleans && self.reply.is_resp3() => {
                self.reply.raw(if lua.is_true(slot) { b"#t\r\n" } else { b"#f\r\n" });
            }
            Kind::Boolean if self.has_booleans || lua.is_true(slot) => self.reply.flag(lua.is_true(slot)),
            Kind::Table if self.depth == MAX_DEPTH => self.error(lua, b"ERR reached lua stack limit", false),
            Kind::Table => {
                let top = lua.top();
                self.depth += 1;
                self.table(lua, slot)?;
                self.depth -= 1;
                lua.truncate(top);
            }
            _ => self.reply.null(),
        }
        Ok(())
    }

    fn error(&mut self, lua: &mut Lua, line: &[u8], is_counted: bool) {
        self.reply.error(line);
        if let Some(host) = lua.host().filter(|_| !is_counted) {
            host.count_error(line);
        }
    }

    fn table(&mut self, lua: &mut Lua, table: Slot) -> Result {
        // One pass shows that most tables are plain lists, which saves asking for each special field.
        let mut len = 0;
        let is_list = lua.for_each(table, |lua, key, _| {
            let is_next = lua.kind(key) == Kind::Number && lua.number(key) == Some(f64::from(len + 1));
            len += i32::from(is_next);
            Ok(is_next)
        })?;
        if !is_list {
            if self.scalar(lua, table)? || self.collection(lua, table)? {
                return Ok(());
            }
            while lua.get_index(table, len + 1).map(|item| !lua.is_nil(item))? {
                lua.pop();
                len += 1;
            }
        }
        self.reply.array(len as usize);
        for index in 1..=len {
            let item = lua.get_index(table, index)?;
            self.value(lua, item)?;
            lua.pop();
        }
        Ok(())
    }

    /// Writes a table that stands for one value; false if it does not.
    fn scalar(&mut self, lua: &mut Lua, table: Slot) -> Result<bool> {
        let top = lua.top();
        if let Some(failure) = error_in(lua, table) {
            self.error(lua, &failure.line, failure.is_counted);
        } else if let Some(status) = field(lua, table, "ok", Kind::String)? {
            self.reply.simple(lua.string(status).unwrap_or_default());
        } else if let Some(double) = field(lua, table, "double", Kind::Number)? {
            self.reply.double(lua.number(double).unwrap_or_default());
        } else if let Some(digits) = field(lua, table, "big_number", Kind::String)? {
            self.big_number(lua.string(digits).unwrap_or_default());
        } else if let Some(verbatim) = field(lua, table, "verbatim_string", Kind::Table)?
            && let Some(format) = field(lua, verbatim, "format", Kind::String)?
            && let Some(text) = field(lua, verbatim, "string", Kind::String)?
        {
            self.verbatim(lua.string(format).unwrap_or_default(), lua.string(text).unwrap_or_default());
        } else {
            lua.truncate(top);
            return Ok(false);
        }
        Ok(true)
    }

    fn big_number(&mut self, digits: &[u8]) {
        let digits: Vec<u8> =
            digits.iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte }).collect();
        if self.reply.is_resp3() {
            self.reply.raw(&[b"(", &*digits, b"\r\n"].concat())
        } else {
            self.reply.bulk(digits)
        }
    }

    fn verbatim(&mut self, format: &[u8], text: &[u8]) {
        if !self.reply.is_resp3() {
            return self.reply.bulk(text);
        }
        let len = number::format_integer(text.len() + 4);
        let format = [format, b"   "].concat();
        [b"=", &*len, b"\r\n", &format[..3], b":", text, b"\r\n"]
            .into_iter()
            .for_each(|part| self.reply.raw(part));
    }

    /// Writes a table that stands for a map or a set; false if it does not.
    fn collection(&mut self, lua: &mut Lua, table: Slot) -> Result<bool> {
        let (items, is_map) = match field(lua, table, "map", Kind::Table)? {
            Some(map) => (Some(map), true),
            None => (field(lua, table, "set", Kind::Table)?, false),
        };
        let Some(items) = items else { return Ok(false) };
        // A weak table can lose entries at any moment, so they are counted as they are written.
        let start = self.reply.mark();
        let bytes_before = self.reply.len();
        let mut len = 0;
        lua.for_each(items, |lua, key, value| {
            len += 1;
            self.value(lua, key)?;
            if is_map { self.value(lua, value) } else { Ok(()) }.map(|()| true)
        })?;
        self.reply.insert(start, |reply| if is_map { reply.map(len) } else { reply.set(len) });
        lua.work((self.reply.len() - bytes_before) / 64).map(|()| true)
    }
}

/// Pushes a field if it is of the given kind.
fn field(lua: &mut Lua, table: Slot, name: &str, kind: Kind) -> Result<Option<Slot>> {
    let slot = lua.get_field(table, name)?;
    if lua.kind(slot) == kind {
        return Ok(Some(slot));
    }
    lua.pop();
    Ok(None)
}

/// As C converts on x86-64, where whatever does not fit becomes the lowest integer.
pub fn truncate(number: f64) -> i64 {
    if number < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}
