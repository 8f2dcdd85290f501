//! The globals that scripts see.
//!
//! Stock Lua has no read-only tables, so each shared table hides behind an empty *view* that forwards reads
//! and refuses writes. The functions that bypass metatables know about views (`library/base.rs`).

use super::error::{Error, Result};
use super::library::{api, base, bit, json, msgpack, packing, registration, strings, system};
use super::lua::{Interpreter, Kind, Lua, REGISTRY, Returns, Slot};
use super::program::{self, locate_error};

/// Values at fixed places in the registry.
#[derive(Clone, Copy)]
pub enum Fixed {
    /// From each view to the table behind it.
    Views = 1,
    Globals,
    GlobalsView,
    /// The globals while a library is being loaded.
    LoadingGlobals,
    ErrorHandler,
    KeysName,
    ArgvName,
    /// Lua's own `next`, and the one that looks through views.
    Next,
    NextInView,
    /// `a < b` and `a[b]` as Lua functions.
    Less,
    Index,
    /// Lua makes these strings where it could not report a lack of memory, so they have to exist already.
    Messages,
    /// The metatable that `cjson.decode` can give to arrays.
    JsonArray,
    /// The first place for compiled functions.
    End,
}

/// They read files, write to the terminal, change other scripts' environments, or make finalizers.
const REMOVED: [&str; 6] = ["dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy"];
const MESSAGES: [&str; 3] =
    ["C stack overflow", "cannot resume non-suspended coroutine", "error in error handling"];

impl Lua<'_> {
    #[inline]
    pub fn push_fixed(&mut self, fixed: Fixed) -> Result<Slot> {
        self.get_index(REGISTRY, fixed as i32)
    }

    pub fn set_fixed(&mut self, fixed: Fixed, push: impl FnOnce(&mut Self) -> Result) -> Result {
        push(self)?;
        self.set_index(REGISTRY, fixed as i32)
    }

    /// If `slot` holds a view, pushes the table behind it.
    #[inline]
    pub fn behind_view(&mut self, slot: Slot) -> Result<Option<Slot>> {
        if self.kind(slot) != Kind::Table || self.get_metatable(slot)?.is_none() {
            return Ok(None);
        }
        self.pop();
        let views = self.push_fixed(Fixed::Views)?;
        self.push_copy(slot)?;
        self.get(views);
        self.replace(views);
        if self.kind(views) == Kind::Table {
            return Ok(Some(views));
        }
        self.pop();
        Ok(None)
    }

    /// Makes scripts see another table of globals.
    pub fn show_globals(&mut self, globals: Fixed) -> Result {
        let view = self.push_fixed(Fixed::GlobalsView)?;
        let metatable = self.get_metatable(view)?.expect("a view has a metatable");
        self.set_field(metatable, "__index", |lua| lua.push_fixed(globals).map(drop))?;
        self.truncate(view - 1);
        Ok(())
    }
}

pub fn read_only() -> Error {
    Error::message("Attempt to modify a readonly table")
}

pub fn new_interpreter(kind: program::Kind) -> Interpreter {
    let interpreter = Interpreter::new();
    interpreter.enter(None, usize::MAX, |lua| furnish(lua, kind)).expect("there is no limit to run into");
    interpreter
}

fn furnish(lua: &mut Lua, kind: program::Kind) -> Result {
    lua.set_fixed(Fixed::Views, |lua| lua.push_table(0).map(drop))?;
    // What `getmetatable` gives for any view: a view of nothing.
    let nothing = lua.push_table(0)?;
    let blank = lua.push_table(0)?;
    make_view(lua, blank, nothing, blank)?;
    let view = lua.push_table(0)?;
    let globals = lua.swap_globals(view)?;
    make_view(lua, view, globals, blank)?;
    refuse_unknown_names(lua, globals)?;
    lua.set_fixed(Fixed::Globals, |lua| lua.push_copy(globals))?;
    lua.set_fixed(Fixed::GlobalsView, |lua| lua.push_copy(view))?;
    lua.set_field(globals, "_G", |lua| lua.push_copy(view))?;
    REMOVED.iter().try_for_each(|name| lua.set_field(globals, name, Lua::push_nil))?;
    base::define(lua, globals)?;
    add_libraries(lua, globals, blank, kind)?;
    protect_string_metatable(lua, globals, blank)?;
    add_json_array_metatable(lua, blank)?;
    if kind == program::Kind::Function {
        add_loading_globals(lua, blank)?;
    }
    add_helpers(lua)
}

fn add_libraries(lua: &mut Lua, globals: Slot, blank: Slot, kind: program::Kind) -> Result {
    type Define = fn(&mut Lua, Slot) -> Result;
    let redis: Define = if kind == program::Kind::Script { api::define_for_scripts } else { api::define };
    let libraries: [(&str, Define); 10] = [
        ("coroutine", base::define_coroutine),
        ("table", base::define_table),
        ("string", strings::define),
        ("math", system::define_math),
        ("os", system::define_os),
        ("bit", bit::define),
        ("cjson", json::define),
        ("cmsgpack", msgpack::define),
        ("struct", packing::define),
        ("redis", redis),
    ];
    for (name, define) in libraries {
        let mut library = lua.get_field(globals, name)?;
        if lua.is_nil(library) {
            library = lua.push_table(0)?;
        }
        define(lua, library)?;
        lua.set_field(globals, name, |lua| push_view(lua, library, blank))?;
    }
    lua.set_field(globals, "server", |lua| lua.get_field(globals, "redis").map(drop))
}

fn protect_string_metatable(lua: &mut Lua, globals: Slot, blank: Slot) -> Result {
    lua.push_string("")?;
    let metatable = lua.get_metatable(lua.top())?.expect("strings have a metatable");
    lua.push_tagged("__index", |lua| lua.get_field(globals, "string").map(drop))?;
    let shown = lua.top();
    lua.set_field(metatable, "__metatable", |lua| push_view(lua, shown, blank))
}

/// All scripts share it, so they see it only through a view.
fn add_json_array_metatable(lua: &mut Lua, blank: Slot) -> Result {
    let mut tables = [0; 2];
    for table in &mut tables {
        *table = lua.push_table(0)?;
        lua.set_field(*table, json::ARRAY_MARK, |lua| lua.push_boolean(true))?;
    }
    let [metatable, shown] = tables;
    lua.set_field(metatable, "__metatable", |lua| push_view(lua, shown, blank))?;
    lua.set_fixed(Fixed::JsonArray, |lua| lua.push_copy(metatable))
}

fn add_loading_globals(lua: &mut Lua, blank: Slot) -> Result {
    let globals = lua.push_table(0)?;
    let library = lua.push_table(0)?;
    registration::define(lua, library)?;
    [globals, library].into_iter().try_for_each(|table| refuse_unknown_names(lua, table))?;
    for name in ["redis", "server"] {
        lua.set_field(globals, name, |lua| push_view(lua, library, blank))?;
    }
    lua.set_fixed(Fixed::LoadingGlobals, |lua| lua.push_copy(globals))
}

fn add_helpers(lua: &mut Lua) -> Result {
    lua.set_fixed(Fixed::ErrorHandler, |lua| lua.push_native(locate_error, 0))?;
    lua.set_fixed(Fixed::KeysName, |lua| lua.push_string("KEYS"))?;
    lua.set_fixed(Fixed::ArgvName, |lua| lua.push_string("ARGV"))?;
    lua.set_fixed(Fixed::Less, |lua| lua.compile(b"local a, b = ... return a < b", c"=sort"))?;
    lua.set_fixed(Fixed::Index, |lua| lua.compile(b"local a, b = ... return a[b]", c"=gsub"))?;
    lua.set_fixed(Fixed::Messages, |lua| {
        let table = lua.push_table(0)?;
        MESSAGES.iter().try_for_each(|message| lua.set_field(table, message, |lua| lua.push_boolean(true)))
    })
}

fn push_view(lua: &mut Lua, table: Slot, blank: Slot) -> Result {
    let view = lua.push_table(0)?;
    make_view(lua, view, table, blank)
}

fn make_view(lua: &mut Lua, view: Slot, table: Slot, blank: Slot) -> Result {
    let metatable = lua.push_table(0)?;
    lua.set_field(metatable, "__index", |lua| lua.push_copy(table))?;
    lua.set_field(metatable, "__newindex", |lua| lua.push_native(|_| Err(read_only()), 0))?;
    lua.set_field(metatable, "__metatable", |lua| lua.push_copy(blank))?;
    lua.set_metatable(view);
    let views = lua.push_fixed(Fixed::Views)?;
    lua.push_copy(view)?;
    lua.push_copy(table)?;
    lua.set(views).map(|()| lua.pop())
}

fn refuse_unknown_names(lua: &mut Lua, table: Slot) -> Result {
    fn refuse(lua: &mut Lua) -> Result<Returns> {
        let name = lua.string_argument(2)?;
        let name = String::from_utf8_lossy(&name[..name.len().min(1024)]);
        Err(Error::message(format!("Script attempted to access nonexistent global variable '{name}'")))
    }
    lua.push_tagged("__index", |lua| lua.push_native(refuse, 0)).map(|()| lua.set_metatable(table))
}
