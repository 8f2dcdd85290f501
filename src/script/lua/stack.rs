//! A checked view of one call's Lua stack. None of its methods lets Lua raise an error.
//!
//! Every `unsafe` block here relies on the same facts: `state` is live and running, `top` is its real top,
//! slots are checked against it, and `grow` has made room for whatever is pushed.

use std::ffi::{CStr, c_char, c_void};
use std::{ptr, slice};

use mlua_sys::{self as ffi, lua_State};

use super::{Native, Shared, trampoline};
use crate::script::Host;
use crate::script::error::{Error, Result};
use crate::script::program::Locals;

/// A position on the stack, from 1.
pub type Slot = i32;

/// A table that scripts cannot reach; it serves wherever a table's slot does.
pub const REGISTRY: Slot = ffi::LUA_REGISTRYINDEX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Absent,
    Nil,
    Boolean,
    /// The one userdata that scripts see: `cjson.null`.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

/// A function that is running.
pub struct Frame {
    pub is_native: bool,
    /// What its caller calls it.
    pub name: Option<String>,
    pub is_method: bool,
    pub source: String,
    pub short_source: String,
    pub line: i32,
}

/// The arguments cannot be popped, so their strings live for `'a`.
pub struct Lua<'a> {
    state: *mut lua_State,
    pub(super) shared: &'a Shared,
    arguments: Slot,
    top: Slot,
    capacity: Slot,
}

/// A call to the C API on `$lua`'s state.
macro_rules! api {
    ($lua:ident.$function:ident($($argument:expr),*)) => {
        // SAFETY: see the top of this file.
        unsafe { ffi::$function($lua.state $(, $argument)*) }
    };
}

impl<'a> Lua<'a> {
    /// # Safety
    /// `state` is the running thread of `shared`'s interpreter, and has `free` unused slots.
    #[inline]
    pub(super) unsafe fn new(state: *mut lua_State, shared: &'a Shared, free: Slot) -> Self {
        // SAFETY: the state is live.
        let top = unsafe { ffi::lua_gettop(state) };
        Self { state, shared, arguments: top, top, capacity: top + free }
    }

    /// None while a library is being loaded.
    #[inline]
    pub fn host(&mut self) -> Option<&mut dyn Host> {
        // SAFETY: `enter` holds the host's borrow, and other `Lua`s wait inside a call that borrows them.
        self.shared.host.get().map(|mut host| unsafe { host.as_mut() } as &mut dyn Host)
    }

    #[inline]
    pub fn locals(&mut self) -> &mut Locals {
        // SAFETY: other `Lua`s wait inside a call that borrows them.
        unsafe { &mut *self.shared.locals.get() }
    }

    pub fn used_memory(&self) -> usize {
        self.shared.used.get()
    }

    /// Fails unless `bytes` more fit under the memory limit.
    #[inline]
    pub fn check_memory(&self, bytes: usize) -> Result {
        if self.shared.used.get().saturating_add(bytes) <= self.shared.limit.get() {
            return Ok(());
        }
        self.shared.has_hit_limit.set(true);
        Err(Error::Memory)
    }

    /// Whether memory has been refused since this was last asked.
    pub fn has_hit_limit(&mut self) -> bool {
        self.shared.has_hit_limit.take()
    }

    pub fn collect_garbage(&mut self) {
        api!(self.lua_gc(ffi::LUA_GCCOLLECT, 0));
    }

    /// Undoes whatever a script has told the collector.
    pub fn reset_collector(&mut self) {
        for option in [ffi::LUA_GCSETPAUSE, ffi::LUA_GCSETSTEPMUL, ffi::LUA_GCRESTART] {
            api!(self.lua_gc(option, 200));
        }
    }

    #[inline]
    pub fn top(&self) -> Slot {
        self.top
    }

    #[inline]
    pub fn argument_count(&self) -> Slot {
        self.arguments
    }

    /// Makes all that is on the stack count as arguments.
    pub fn pin_as_arguments(&mut self) {
        assert!(self.frame_exists(), "the main stack has to be emptied again");
        self.arguments = self.top;
    }

    #[inline]
    pub fn kind(&self, slot: Slot) -> Kind {
        if !(1..=self.top).contains(&slot) {
            return Kind::Absent;
        }
        match api!(self.lua_type(slot)) {
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Null,
        }
    }

    pub fn is_true(&self, slot: Slot) -> bool {
        (1..=self.top).contains(&slot) && api!(self.lua_toboolean(slot)) != 0
    }

    /// A number, or a string that reads as one.
    #[inline]
    pub fn number(&self, slot: Slot) -> Option<f64> {
        ((1..=self.top).contains(&slot) && api!(self.lua_isnumber(slot)) != 0)
            .then(|| api!(self.lua_tonumber(slot)))
    }

    /// A string; not a number.
    #[inline]
    pub fn string(&self, slot: Slot) -> Option<&[u8]> {
        (self.kind(slot) == Kind::String).then(|| self.text_at(slot))?
    }

    /// A string, or a number, which becomes one in its slot.
    pub fn text(&mut self, slot: Slot) -> Option<&[u8]> {
        self.text_at(slot)
    }

    /// As `text`, for an argument.
    #[inline]
    pub fn argument(&self, slot: Slot) -> Option<&'a [u8]> {
        (slot <= self.arguments).then(|| self.text_at(slot))?
    }

    /// The caller picks a lifetime for which the slot stays as it is.
    #[inline]
    fn text_at<'t>(&self, slot: Slot) -> Option<&'t [u8]> {
        let mut len = 0;
        let start = (1..=self.top).contains(&slot).then(|| api!(self.lua_tolstring(slot, &mut len)))?;
        // SAFETY: a string neither moves nor is collected while it is on the stack.
        (!start.is_null()).then(|| unsafe { slice::from_raw_parts(start.cast(), len) })
    }

    /// Accounts for one more slot.
    #[inline]
    fn grow(&mut self) -> Result {
        if self.top >= self.capacity {
            let more = [32, 1].into_iter().find(|&more| api!(self.lua_checkstack(more)) != 0);
            self.capacity = self.top + more.ok_or_else(|| Error::message("stack overflow"))?;
        }
        self.top += 1;
        Ok(())
    }

    /// Accounts for `count` slots fewer.
    #[inline]
    fn shrink(&mut self, count: Slot) {
        assert!((0..=self.top - self.arguments).contains(&count), "arguments stay on the stack");
        self.top -= count;
    }

    #[inline]
    pub fn truncate(&mut self, top: Slot) {
        self.shrink(self.top - top);
        api!(self.lua_settop(top));
    }

    #[inline]
    pub fn pop(&mut self) {
        self.truncate(self.top - 1);
    }

    /// Pops a value into `slot`, which must not hold a string argument.
    pub fn replace(&mut self, slot: Slot) {
        self.shrink(1);
        assert!((1..=self.top).contains(&slot) && (slot > self.arguments || self.kind(slot) != Kind::String));
        api!(self.lua_replace(slot));
    }

    pub fn push_nil(&mut self) -> Result {
        self.grow().map(|()| api!(self.lua_pushnil()))
    }

    pub fn push_null(&mut self) -> Result {
        self.grow().map(|()| api!(self.lua_pushlightuserdata(ptr::null_mut())))
    }

    #[inline]
    pub fn push_boolean(&mut self, value: bool) -> Result {
        self.grow().map(|()| api!(self.lua_pushboolean(value.into())))
    }

    #[inline]
    pub fn push_number(&mut self, value: f64) -> Result {
        self.grow().map(|()| api!(self.lua_pushnumber(value)))
    }

    #[inline]
    pub fn push_string(&mut self, bytes: impl AsRef<[u8]>) -> Result {
        let bytes = bytes.as_ref();
        self.check_memory(bytes.len())?;
        self.grow().map(|()| api!(self.lua_pushlstring_(bytes.as_ptr().cast(), bytes.len())))
    }

    pub fn push_copy(&mut self, slot: Slot) -> Result {
        assert!((1..=self.top).contains(&slot));
        self.grow().map(|()| api!(self.lua_pushvalue(slot)))
    }

    /// Pushes a table with room for `len` items in sequence, and returns its slot.
    #[inline]
    pub fn push_table(&mut self, len: usize) -> Result<Slot> {
        self.check_memory(len.saturating_mul(16))?;
        self.grow().map(|()| api!(self.lua_createtable(len.try_into().unwrap_or(0), 0)))?;
        Ok(self.top)
    }

    /// Pushes a function whose payload, or wrapped function, is the value in `payload`; nil if that is absent.
    pub fn push_native(&mut self, native: Native, payload: Slot) -> Result {
        let has_payload = self.kind(payload) != Kind::Absent;
        self.check_memory(0)?;
        self.grow().map(|()| api!(self.lua_pushlightuserdata(native as *mut c_void)))?;
        if has_payload { self.push_copy(payload) } else { self.push_nil() }?;
        self.shrink(1);
        api!(self.lua_pushcclosure(trampoline, 2));
        Ok(())
    }

    /// Pushes the running native's payload, and returns its slot.
    pub fn push_payload(&mut self) -> Result<Slot> {
        assert!(self.arguments > 0 || self.frame_exists(), "only a native has a payload");
        self.grow().map(|()| api!(self.lua_pushvalue(ffi::lua_upvalueindex(2))))?;
        Ok(self.top)
    }

    /// Makes `table` the globals of code compiled from now on, and pushes the table that was.
    pub fn swap_globals(&mut self, table: Slot) -> Result<Slot> {
        self.check_table(table);
        self.grow().map(|()| api!(self.lua_pushvalue(ffi::LUA_GLOBALSINDEX)))?;
        self.push_copy(table)?;
        self.shrink(1);
        api!(self.lua_replace(ffi::LUA_GLOBALSINDEX));
        Ok(self.top)
    }

    #[inline]
    fn check_table(&self, table: Slot) {
        assert!(table == REGISTRY || self.kind(table) == Kind::Table, "the slot holds a table");
    }

    /// What `#` gives.
    pub fn len(&self, table: Slot) -> usize {
        self.check_table(table);
        api!(self.lua_objlen(table))
    }

    /// Pushes `table[index]`, and returns its slot.
    #[inline]
    pub fn get_index(&mut self, table: Slot, index: i32) -> Result<Slot> {
        self.check_table(table);
        // Lua computes `index - 1`, which must not overflow.
        if index == i32::MIN {
            return self.push_number(index.into()).map(|()| self.get(table));
        }
        self.grow().map(|()| api!(self.lua_rawgeti_(table, index)))?;
        Ok(self.top)
    }

    /// Pops a value into `table[index]`.
    #[inline]
    pub fn set_index(&mut self, table: Slot, index: i32) -> Result {
        self.check_table(table);
        self.check_memory(0)?;
        if index == i32::MIN {
            return Err(Error::message("table index is out of range"));
        }
        self.shrink(1);
        api!(self.lua_rawseti_(table, index));
        Ok(())
    }

    /// Replaces the key on top with its value, and returns that slot.
    pub fn get(&mut self, table: Slot) -> Slot {
        self.check_table(table);
        assert!(self.top > self.arguments);
        api!(self.lua_rawget_(table));
        self.top
    }

    /// Pops a value, and the key below it, into `table`.
    #[inline]
    pub fn set(&mut self, table: Slot) -> Result {
        self.check_table(table);
        self.check_memory(0)?;
        match self.kind(self.top - 1) {
            Kind::Nil => return Err(Error::message("table index is nil")),
            Kind::Number if self.number(self.top - 1).is_some_and(f64::is_nan) => {
                return Err(Error::message("table index is NaN"));
            }
            _ => self.shrink(2),
        }
        api!(self.lua_rawset(table));
        Ok(())
    }

    /// Calls `visit` with the slots of each key and value, while it returns true; false if it did not.
    /// `visit` must leave the table and the key as they are.
    #[inline]
    pub fn for_each(
        &mut self,
        table: Slot,
        mut visit: impl FnMut(&mut Self, Slot, Slot) -> Result<bool>,
    ) -> Result<bool> {
        self.check_table(table);
        self.push_nil()?;
        let key = self.top;
        loop {
            self.grow()?;
            if api!(self.lua_next(table)) == 0 {
                self.shrink(2);
                return Ok(true);
            }
            if !visit(self, key, key + 1)? {
                self.truncate(key - 1);
                return Ok(false);
            }
            self.truncate(key);
        }
    }

    /// Pushes the value's metatable, if it has one, and returns its slot.
    #[inline]
    pub fn get_metatable(&mut self, slot: Slot) -> Result<Option<Slot>> {
        assert!((1..=self.top).contains(&slot));
        self.grow()?;
        if api!(self.lua_getmetatable(slot)) == 0 {
            self.shrink(1);
            return Ok(None);
        }
        Ok(Some(self.top))
    }

    /// Pops a table and makes it the metatable of `table`.
    pub fn set_metatable(&mut self, table: Slot) {
        for slot in [table, self.top] {
            self.check_table(slot);
        }
        self.shrink(1);
        api!(self.lua_setmetatable(table));
    }

    /// Replaces the function in `slot`, and the arguments above it, with its first result or its error.
    /// `handler` is a lower slot, or 0. `held` bytes of the caller's count against the limit meanwhile.
    #[inline]
    pub fn call(&mut self, slot: Slot, handler: Slot, held: usize) -> Result {
        assert!(slot > self.arguments && (0..slot).contains(&handler));
        let count = self.top - slot;
        self.shrink(count);
        let limit = self.shared.limit.get();
        self.shared.limit.set(limit.saturating_sub(held));
        self.shared.may_fail.set(true);
        let status = api!(self.lua_pcall(count, 1, handler));
        self.shared.may_fail.set(false);
        self.shared.limit.set(limit);
        Self::outcome(status)
    }

    /// Pushes the function that `source` defines, or the reason why there is none.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> Result {
        if source.starts_with(b"\x1b") {
            self.push_string("binary chunks are not accepted")?;
            return Err(Error::Raised);
        }
        self.grow()?;
        // The parser leaves the chunk's name unanchored for a moment.
        api!(self.lua_gc(ffi::LUA_GCSTOP, 0));
        self.shared.may_fail.set(true);
        let status = api!(self.luaL_loadbuffer(source.as_ptr().cast(), source.len(), name.as_ptr()));
        self.shared.may_fail.set(false);
        api!(self.lua_gc(ffi::LUA_GCRESTART, 0));
        Self::outcome(status)
    }

    fn outcome(status: i32) -> Result {
        match status {
            0 => Ok(()),
            ffi::LUA_ERRMEM => Err(Error::Memory),
            _ => Err(Error::Raised),
        }
    }

    fn frame_exists(&self) -> bool {
        self.activation(0).is_some()
    }

    fn activation(&self, level: i32) -> Option<ffi::lua_Debug> {
        // SAFETY: the record is integers and pointers.
        let mut record = unsafe { std::mem::zeroed() };
        (api!(self.lua_getstack(level, &mut record)) != 0).then_some(record)
    }

    /// Level 0 is the running function, 1 its caller.
    pub fn frame(&self, level: i32) -> Option<Frame> {
        let mut record = self.activation(level)?;
        api!(self.lua_getinfo(c"nSl".as_ptr(), &mut record));
        let read = |text: *const c_char| {
            // SAFETY: each of these is null or a C string that lives as long as the frame.
            (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy())
        };
        Some(Frame {
            is_native: read(record.what)? == "C",
            name: read(record.name).map(String::from),
            is_method: read(record.namewhat).is_some_and(|kind| kind == "method"),
            source: read(record.source)?.into(),
            short_source: read(record.short_src.as_ptr())?.into(),
            line: record.currentline,
        })
    }
}
