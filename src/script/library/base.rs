//! Guards and replacements for Lua's base, coroutine and table libraries.
//!
//! They keep views read-only, keep bytecode out, and keep every long loop within reach of SCRIPT KILL.

use std::ffi::CString;

use super::prelude::*;
use crate::script::sandbox::{Fixed, read_only};

/// Lua's limit on a C function's stack.
const MAX_RESULTS: i64 = 8000;
/// Quicksort's worst case stays short up to here; longer lists are compared where the hook sees it.
const UNWATCHED_SORT: usize = 10_000;

pub fn define(lua: &mut Lua, globals: Slot) -> Result {
    lua.set_fixed(Fixed::Next, |lua| lua.get_field(globals, "next").map(drop))?;
    lua.define(
        globals,
        &[
            ("rawset", refuse_view),
            ("setmetatable", refuse_view),
            ("rawget", look_through_view),
            ("next", look_through_view),
            ("pairs", pairs),
            ("unpack", unpack),
            ("pcall", |_| Ok(Returns::WrappedThen(unwrap_error))),
            ("xpcall", xpcall),
            ("loadstring", loadstring),
            ("load", load),
            ("collectgarbage", collectgarbage),
        ],
    )?;
    lua.set_fixed(Fixed::NextInView, |lua| lua.get_field(globals, "next").map(drop))
}

/// Each new coroutine starts a fresh count of instructions, so a tree of short ones would never reach the hook.
pub fn define_coroutine(lua: &mut Lua, table: Slot) -> Result {
    lua.define(table, &[("create", watched), ("wrap", watched)])
}

pub fn define_table(lua: &mut Lua, table: Slot) -> Result {
    lua.define(table, &[("insert", insert), ("remove", remove), ("sort", sort), ("foreachi", foreachi)])
}

/// Calls the wrapped function unless the script has to stop.
fn watched(lua: &mut Lua) -> Result<Returns> {
    lua.work(16)?;
    lua.check_interruption().map(|()| Returns::Wrapped)
}

fn watch_callback(lua: &mut Lua, slot: Slot) -> Result<Returns> {
    if lua.kind(slot) == Kind::Function {
        lua.push_native(watched, slot)?;
        lua.replace(slot);
    }
    Ok(Returns::Wrapped)
}

fn refuse_view(lua: &mut Lua) -> Result<Returns> {
    if lua.behind_view(1)?.is_some() { Err(read_only()) } else { Ok(Returns::Wrapped) }
}

fn look_through_view(lua: &mut Lua) -> Result<Returns> {
    if lua.behind_view(1)?.is_some() {
        lua.replace(1);
    }
    Ok(Returns::Wrapped)
}

fn pairs(lua: &mut Lua) -> Result<Returns> {
    lua.require(1, Kind::Table)?;
    let next = if lua.behind_view(1)?.is_some() { Fixed::NextInView } else { Fixed::Next };
    lua.push_fixed(next)?;
    lua.push_copy(1)?;
    lua.push_nil().map(|()| Returns::Values(3))
}

fn index(lua: &Lua, slot: Slot, default: usize) -> Result<i32> {
    let index = lua.optional_integer(slot, default as i64)?;
    i32::try_from(index).map_err(|_| Error::argument(slot, "index out of range"))
}

fn unpack(lua: &mut Lua) -> Result<Returns> {
    lua.require(1, Kind::Table)?;
    let first = index(lua, 2, 1)?;
    let last = index(lua, 3, lua.len(1))?;
    if i64::from(last) - i64::from(first) + i64::from(lua.top()) >= MAX_RESULTS {
        return Err(Error::message("too many results to unpack"));
    }
    (first..=last).try_for_each(|index| lua.get_index(1, index).map(drop))?;
    lua.results()
}

/// `pcall` gives the text of an error table, as scripts from before such tables expect.
fn unwrap_error(lua: &mut Lua) -> Result<Returns> {
    if !lua.is_true(1) && lua.kind(2) == Kind::Table {
        let text = lua.get_field(2, "err")?;
        if lua.kind(text) == Kind::String { lua.replace(2) } else { lua.pop() }
    }
    Ok(Returns::Values(lua.top()))
}

/// A handler for the hook's error would run with the hook switched off, so it is not called.
fn xpcall(lua: &mut Lua) -> Result<Returns> {
    fn handle(lua: &mut Lua) -> Result<Returns> {
        Ok(if lua.check_interruption().is_ok() { Returns::Wrapped } else { Returns::Values(lua.top()) })
    }
    if lua.kind(2) == Kind::Function {
        lua.push_native(handle, 2)?;
        lua.replace(2);
    }
    Ok(Returns::Wrapped)
}

fn collectgarbage(lua: &mut Lua) -> Result<Returns> {
    lua.locals().has_tuned_collector |=
        matches!(lua.argument(1), Some(b"stop" | b"setpause" | b"setstepmul"));
    lua.poll().map(|()| Returns::Wrapped)
}

fn loadstring(lua: &mut Lua) -> Result<Returns> {
    let source = lua.string_argument(1)?;
    compile(lua, source, source)
}

/// Reads the whole source first, so that no script code runs inside the parser.
fn load(lua: &mut Lua) -> Result<Returns> {
    lua.require(1, Kind::Function)?;
    let mut source = Vec::new();
    loop {
        lua.work(16)?;
        lua.push_copy(1)?;
        let piece = lua.top();
        if let Err(error) = lua.call(piece, 0, source.len()) {
            return load_failure(lua, error);
        }
        match lua.text(piece).map(<[u8]>::to_vec) {
            Some(text) if !text.is_empty() => lua.append(&mut source, &text)?,
            None if !lua.is_nil(piece) => {
                return load_failure(lua, Error::message("reader function must return a string"));
            }
            _ => break,
        }
        lua.pop();
    }
    compile(lua, &source, b"=(load)")
}

fn compile(lua: &mut Lua, source: &[u8], default_name: &[u8]) -> Result<Returns> {
    lua.work(source.len())?;
    let name = lua.argument(2).unwrap_or(default_name);
    let name: Vec<u8> = name.iter().copied().take_while(|&byte| byte != 0).take(256).collect();
    match lua.compile(source, &CString::new(name).unwrap_or_default()) {
        Ok(()) => Ok(Returns::Values(1)),
        Err(error) => load_failure(lua, error),
    }
}

fn load_failure(lua: &mut Lua, error: Error) -> Result<Returns> {
    error.push(lua)?;
    lua.push_nil()?;
    lua.push_copy(lua.top() - 1).map(|()| Returns::Values(2))
}

/// The length of the list in slot 1. A few keys far apart can make it huge.
fn list_len(lua: &Lua) -> Result<i32> {
    lua.require(1, Kind::Table)?;
    i32::try_from(lua.len(1))
        .ok()
        .filter(|&len| len < i32::MAX)
        .ok_or_else(|| Error::argument(1, "array too big"))
}

fn move_item(lua: &mut Lua, from: i32, to: i32) -> Result {
    lua.work(2)?;
    lua.get_index(1, from)?;
    lua.set_index(1, to)
}

fn insert(lua: &mut Lua) -> Result<Returns> {
    let end = list_len(lua)? + 1;
    refuse_view(lua)?;
    let position = match lua.argument_count() {
        2 => end,
        3 => lua.number_argument(2).and_then(|_| index(lua, 2, 0))?,
        _ => return Err(Error::message("wrong number of arguments to 'insert'")),
    };
    (position..end).rev().try_for_each(|from| move_item(lua, from, from + 1))?;
    lua.push_copy(lua.argument_count())?;
    lua.set_index(1, position).map(|()| Returns::Values(0))
}

fn remove(lua: &mut Lua) -> Result<Returns> {
    let len = list_len(lua)?;
    let position = index(lua, 2, len as usize)?;
    if !(1..=len).contains(&position) {
        return Ok(Returns::Values(0));
    }
    lua.get_index(1, position)?;
    (position..len).try_for_each(|to| move_item(lua, to + 1, to))?;
    lua.push_nil()?;
    one(lua.set_index(1, len))
}

fn sort(lua: &mut Lua) -> Result<Returns> {
    let len = list_len(lua)? as usize;
    // Lua adds two positions to find the middle.
    if len > i32::MAX as usize / 2 {
        return Err(Error::argument(1, "array too big"));
    }
    lua.work(len)?;
    if len <= UNWATCHED_SORT {
        return Ok(Returns::Wrapped);
    }
    if lua.is_nil(2) {
        lua.push_fixed(Fixed::Less)?;
        if lua.top() > 2 {
            lua.replace(2);
        }
        return Ok(Returns::Wrapped);
    }
    watch_callback(lua, 2)
}

fn foreachi(lua: &mut Lua) -> Result<Returns> {
    list_len(lua)?;
    watch_callback(lua, 2)
}
