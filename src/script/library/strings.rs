//! The functions of the `string` library whose C versions can overflow the stack or loop out of reach.

use std::ops::Range;

use super::pattern::Matcher;
use super::prelude::*;
use crate::script::sandbox::Fixed;

pub fn define(lua: &mut Lua, table: Slot) -> Result {
    lua.define(
        table,
        &[
            ("find", find),
            ("match", first_match),
            ("gmatch", gmatch),
            ("gfind", gmatch),
            ("gsub", gsub),
            ("rep", rep),
        ],
    )
}

fn rep(lua: &mut Lua) -> Result<Returns> {
    let text = lua.string_argument(1)?;
    let count = lua.integer_argument(2)?.max(0) as usize;
    let len = text.len().saturating_mul(count);
    lua.check_memory(len)?;
    lua.work(len / 8)?;
    one(lua.push_string(text.repeat(count)))
}

/// The offset that the third argument names.
fn start_in(lua: &Lua, text: &[u8]) -> Result<usize> {
    let position = lua.optional_integer(3, 1)?;
    let len = text.len() as i64;
    Ok(if position < 0 { position + len } else { position - 1 }.clamp(0, len) as usize)
}

fn find(lua: &mut Lua) -> Result<Returns> {
    let text = lua.string_argument(1)?;
    let pattern = lua.string_argument(2)?;
    let start = start_in(lua, text)?;
    let mut matcher = Matcher::new(text, pattern);
    let is_special = |byte: &u8| b"^$*+?.([%-".contains(byte);
    let found = if lua.is_true(4) || !pattern.iter().take_while(|&&byte| byte != 0).any(is_special) {
        lua.work(text.len() / 64)?;
        memchr::memmem::find(&text[start..], pattern)
            .map(|offset| start + offset..start + offset + pattern.len())
    } else {
        let is_anchored = matcher.take_anchor();
        matcher.search(lua, start, is_anchored)?
    };
    let Some(found) = found else { return one(lua.push_nil()) };
    lua.push_number((found.start + 1) as f64)?;
    lua.push_number(found.end as f64)?;
    matcher.push_captures(lua, 0, &found)?;
    lua.results()
}

fn first_match(lua: &mut Lua) -> Result<Returns> {
    let text = lua.string_argument(1)?;
    let mut matcher = Matcher::new(text, lua.string_argument(2)?);
    let start = start_in(lua, text)?;
    let is_anchored = matcher.take_anchor();
    match matcher.search(lua, start, is_anchored)? {
        Some(found) => matcher.push_captures(lua, 1, &found),
        None => lua.push_nil(),
    }?;
    lua.results()
}

/// The iterator's payload is the list of the text, the pattern and the next offset.
fn gmatch(lua: &mut Lua) -> Result<Returns> {
    [1, 2].into_iter().try_for_each(|slot| lua.string_argument(slot).map(drop))?;
    let state = lua.push_table(3)?;
    [1, 2].into_iter().try_for_each(|slot| lua.push_copy(slot).and_then(|()| lua.set_index(state, slot)))?;
    one(lua.push_native(next_match, state))
}

fn next_match(lua: &mut Lua) -> Result<Returns> {
    let state = lua.push_payload()?;
    let text = lua.get_index(state, 1)?;
    let pattern = lua.get_index(state, 2)?;
    let offset = lua.get_index(state, 3)?;
    lua.pin_as_arguments();
    let mut matcher = Matcher::new(lua.string_argument(text)?, lua.string_argument(pattern)?);
    let start = lua.number(offset).unwrap_or(0.0) as usize;
    if let Some(found) = matcher.search(lua, start, false)? {
        lua.push_number((found.end + usize::from(found.is_empty())) as f64)?;
        lua.set_index(state, 3)?;
        matcher.push_captures(lua, 1, &found)?;
    }
    lua.results()
}

fn gsub(lua: &mut Lua) -> Result<Returns> {
    let text = lua.string_argument(1)?;
    let mut matcher = Matcher::new(text, lua.string_argument(2)?);
    let limit = lua.optional_integer(4, i64::MAX)?;
    let is_anchored = matcher.take_anchor();
    let template = lua.argument(3);
    if template.is_none() && !matches!(lua.kind(3), Kind::Function | Kind::Table) {
        return Err(Error::argument(3, "string/function/table expected"));
    }
    let mut output = Vec::new();
    let mut copied = 0;
    let mut next = 0;
    let mut count = 0;
    while count < limit
        && (count == 0 || !is_anchored)
        && let Some(found) = matcher.search(lua, next, is_anchored)?
    {
        lua.append(&mut output, &text[copied..found.start])?;
        match template {
            Some(template) => expand(lua, &matcher, template, (text, &found), &mut output),
            None => look_up(lua, &matcher, (text, &found), &mut output),
        }?;
        copied = found.end;
        next = found.end + usize::from(found.is_empty());
        count += 1;
    }
    lua.append(&mut output, &text[copied..])?;
    lua.push_string(output)?;
    lua.push_number(count as f64)?;
    lua.results()
}

/// A text, and where it matched.
type Found<'f> = (&'f [u8], &'f Range<usize>);

/// Pops a string or a number onto the end of `output`.
fn append_top(lua: &mut Lua, output: &mut Vec<u8>) -> Result {
    let top = lua.top();
    if lua.text(top).is_none() {
        return Err(Error::message(format!("invalid replacement value (a {})", lua.kind(top).name())));
    }
    lua.append(output, lua.string(top).unwrap_or_default()).map(|()| lua.pop())
}

fn expand(
    lua: &mut Lua,
    matcher: &Matcher,
    mut template: &[u8],
    (text, found): Found,
    output: &mut Vec<u8>,
) -> Result {
    lua.work(template.len())?;
    while let Some(escape) = memchr::memchr(b'%', template) {
        lua.append(output, &template[..escape])?;
        match template.get(escape + 1).copied().unwrap_or(0) {
            b'0' => lua.append(output, &text[found.clone()])?,
            digit @ b'1'..=b'9' => {
                matcher.push_capture(lua, usize::from(digit - b'1'), found)?;
                append_top(lua, output)?;
            }
            other => output.push(other),
        }
        template = template.get(escape + 2..).unwrap_or_default();
    }
    lua.append(output, template)
}

/// Asks the function or the table in slot 3.
fn look_up(lua: &mut Lua, matcher: &Matcher, (text, found): Found, output: &mut Vec<u8>) -> Result {
    let value = lua.top() + 1;
    if lua.kind(3) == Kind::Table {
        lua.push_fixed(Fixed::Index)?;
        lua.push_copy(3)?;
        matcher.push_capture(lua, 0, found)?;
    } else {
        lua.push_copy(3)?;
        matcher.push_captures(lua, 1, found)?;
    }
    lua.call(value, 0, output.len())?;
    if lua.is_true(value) {
        return append_top(lua, output);
    }
    lua.pop();
    lua.append(output, &text[found.clone()])
}
