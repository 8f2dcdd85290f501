//! The only code that touches Lua's C API: an interpreter, and the way in and out of it.
//!
//! Lua reports errors with `longjmp`, which must never cross a Rust frame that has something to drop. So:
//! - While Rust code runs, the allocator does not fail; `Lua` checks the memory limit itself, beforehand.
//! - Rust code uses raw table access only, and runs Lua code only under `lua_pcall`.
//! - Scripts cannot make userdata, so a collection runs no finalizer.
//! - A native function *returns* its error, and `trampoline`, which owns nothing, raises it.
#![allow(unsafe_code)]

mod stack;

pub use stack::{Kind, Lua, REGISTRY, Slot};

use std::alloc::{self, Layout};
use std::cell::{Cell, UnsafeCell};
use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};
use std::rc::Rc;

use mlua_sys::{self as ffi, lua_State};

use super::Host;
use super::error::{Error, Result};
use super::program::Locals;

/// Instructions between two looks at whether the script should stop.
const HOOK_PERIOD: c_int = 1000;
/// Enough for any of Lua's objects.
const ALIGNMENT: usize = 8;

/// A Lua function written in Rust. Its arguments are in the slots from 1.
pub type Native = fn(&mut Lua) -> Result<Returns>;

pub enum Returns {
    /// This many values from the top of the stack.
    Values(Slot),
    /// Whatever the function that it wraps gives for the same arguments.
    Wrapped,
    /// Runs the wrapped C function, and then another native on the stack that it leaves.
    WrappedThen(Native),
}

/// Reached from any of the interpreter's threads, as the allocator's argument.
#[derive(Default)]
struct Shared {
    used: Cell<usize>,
    limit: Cell<usize>,
    /// Lua's own code is running, so an allocation may fail.
    may_fail: Cell<bool>,
    has_hit_limit: Cell<bool>,
    is_entered: Cell<bool>,
    /// Valid while `is_entered`.
    host: Cell<Option<NonNull<dyn Host>>>,
    /// Reached only through the innermost `Lua`.
    locals: UnsafeCell<Locals>,
}

pub struct Interpreter {
    state: NonNull<lua_State>,
    shared: Rc<Shared>,
}

impl Interpreter {
    /// With the base, table, string and math libraries as Lua ships them.
    pub fn new() -> Self {
        let shared = Rc::<Shared>::default();
        // SAFETY: `shared` outlives the state. Opening a library fails only if an allocation does.
        let state = unsafe {
            let state = ffi::lua_newstate(allocate, Rc::as_ptr(&shared).cast_mut().cast());
            for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math] {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, HOOK_PERIOD);
            NonNull::new_unchecked(state)
        };
        Self { state, shared }
    }

    pub fn used_memory(&self) -> usize {
        self.shared.used.get()
    }

    /// Lends out the empty main stack. The interpreter may hold `memory_limit` bytes meanwhile.
    #[inline]
    pub fn enter<T>(
        &self,
        host: Option<&mut dyn Host>,
        memory_limit: usize,
        action: impl FnOnce(&mut Lua) -> T,
    ) -> T {
        assert!(!self.shared.is_entered.replace(true), "a script cannot start another");
        // SAFETY: only the lifetime changes, and the pointer is withdrawn below.
        self.shared
            .host
            .set(unsafe { std::mem::transmute::<Option<&mut dyn Host>, Option<NonNull<dyn Host>>>(host) });
        self.shared.limit.set(memory_limit);
        // SAFETY: nothing else is using the main thread, and its base frame has the usual free slots.
        let mut lua = unsafe { Lua::new(self.state.as_ptr(), &self.shared, ffi::LUA_MINSTACK) };
        let result = action(&mut lua);
        lua.truncate(0);
        self.shared.host.set(None);
        self.shared.is_entered.set(false);
        result
    }
}

impl Drop for Interpreter {
    fn drop(&mut self) {
        // SAFETY: `enter` borrows the interpreter, so nothing is using the state.
        unsafe { ffi::lua_close(self.state.as_ptr()) }
    }
}

unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: this is the pointer given to `lua_newstate`.
    let shared = unsafe { &*shared.cast::<Shared>() };
    let used = (shared.used.get() - old).saturating_add(new);
    if new > old && shared.may_fail.get() && used > shared.limit.get() {
        shared.has_hit_limit.set(true);
        return ptr::null_mut();
    }
    shared.used.set(used);
    // SAFETY: Lua passes each block's size, and a null block exactly with size 0. The limit bounds `new`.
    unsafe {
        let layout = |size| Layout::from_size_align_unchecked(size, ALIGNMENT);
        let moved = match (old, new) {
            (0, 0) => return ptr::null_mut(),
            (_, 0) => {
                alloc::dealloc(block.cast(), layout(old));
                return ptr::null_mut();
            }
            (0, _) => alloc::alloc(layout(new)),
            _ => alloc::realloc(block.cast(), layout(old), new),
        };
        if moved.is_null() { alloc::handle_alloc_error(layout(new)) } else { moved.cast() }
    }
}

/// Runs Rust code for Lua. None means that an error is on top of the stack, to be raised.
///
/// # Safety
/// `state` is the running thread, inside a C function or hook that has `free` unused slots.
#[inline]
unsafe fn run_native(state: *mut lua_State, free: Slot, native: Native) -> Option<Returns> {
    // SAFETY: the allocator's argument is the `Shared` that outlives the state.
    let (shared, mut lua) = unsafe {
        let mut shared = ptr::null_mut();
        ffi::lua_getallocf(state, &mut shared);
        let shared = &*shared.cast::<Shared>();
        (shared, Lua::new(state, shared, free))
    };
    shared.may_fail.set(false);
    let returns = native(&mut lua).map_err(|error| lua.push_error(error)).ok();
    if let Some(Returns::Values(count)) = returns {
        assert!((0..=lua.top()).contains(&count), "results are on the stack");
    }
    shared.may_fail.set(true);
    returns
}

/// The C function behind every native. Upvalue 1 is the native; upvalue 2 is its payload, or what it wraps.
unsafe extern "C-unwind" fn trampoline(state: *mut lua_State) -> c_int {
    // SAFETY: `Lua::push_native` made this closure. This frame owns nothing, so errors may jump over it.
    unsafe {
        let native =
            std::mem::transmute::<*mut c_void, Native>(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        let mut returns = run_native(state, ffi::LUA_MINSTACK, native);
        if let Some(Returns::WrappedThen(next)) = returns {
            call_wrapped(state);
            returns = run_native(state, 0, next);
        }
        match returns {
            Some(Returns::Values(count)) => count,
            Some(_) => call_wrapped(state),
            None => ffi::lua_error(state),
        }
    }
}

/// # Safety
/// Only for `trampoline`; errors jump out of it.
unsafe fn call_wrapped(state: *mut lua_State) -> c_int {
    let wrapped = ffi::lua_upvalueindex(2);
    // SAFETY: a C function without upvalues needs nothing but the stack, so it can run in this frame,
    // which keeps the caller's name and line in its errors.
    unsafe {
        ffi::luaL_checkstack_(state, 1, c"too many arguments".as_ptr());
        if let Some(function) = ffi::lua_tocfunction(state, wrapped) {
            if ffi::lua_getupvalue(state, wrapped, 1).is_null() {
                return function(state);
            }
            ffi::lua_pop(state, 1);
        }
        ffi::lua_pushvalue(state, wrapped);
        ffi::lua_insert(state, 1);
        ffi::lua_call(state, ffi::lua_gettop(state) - 1, ffi::LUA_MULTRET);
        ffi::lua_gettop(state)
    }
}

unsafe extern "C-unwind" fn hook(state: *mut lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua gives a hook the free slots of a C function, and lets it raise. This frame owns nothing.
    unsafe {
        let stops =
            run_native(state, ffi::LUA_MINSTACK, |lua| lua.poll().map(|()| Returns::Values(0))).is_none();
        // Failing at every instruction leaves a script no way to catch the error and go on.
        ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, if stops { 1 } else { HOOK_PERIOD });
        if stops {
            ffi::lua_error(state);
        }
    }
}

impl Lua<'_> {
    /// Leaves the value for `error` on top of the stack, even if the stack or the memory is full.
    #[cold]
    fn push_error(&mut self, error: Error) {
        if !matches!(error, Error::Raised) {
            self.truncate(self.argument_count());
            // Only a stack without one free slot can refuse; its top value then stands in for the error.
            drop(self.without_limit(|lua| error.push(lua)));
        }
    }

    /// For the little that must be done even when memory is full.
    pub fn without_limit<T>(&mut self, action: impl FnOnce(&mut Self) -> T) -> T {
        let limit = self.shared.limit.replace(isize::MAX as usize);
        let result = action(self);
        self.shared.limit.set(limit);
        result
    }
}
