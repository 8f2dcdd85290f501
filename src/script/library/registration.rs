//! `redis.register_function`, which a library calls while it is being loaded.

use std::collections::BTreeMap;

use super::api;
use super::prelude::*;
use crate::clock::{Clock, MILLISECOND, Nanos};
use crate::resp::Keyword;
use crate::script::program::Anchor;
use crate::script::shebang::{self, ScriptFlags};

/// No other client is served during a load, and nobody can kill it.
const TIME_LIMIT: Nanos = 500 * MILLISECOND;

pub struct Registration {
    pub name: String,
    pub flags: ScriptFlags,
    pub description: Option<Vec<u8>>,
    pub function: Anchor,
}

pub struct Loading {
    timer: Option<(Clock, Nanos)>,
    registered: BTreeMap<String, Registration>,
    /// In names and descriptions.
    bytes: usize,
}

impl Loading {
    pub fn new(timer: Option<&Clock>) -> Self {
        let timer = timer.map(|clock| (clock.clone(), clock.clone().monotonic() + TIME_LIMIT));
        Self { timer, registered: BTreeMap::new(), bytes: 0 }
    }

    pub fn interruption(&mut self) -> Option<&'static str> {
        let (clock, deadline) = self.timer.as_mut()?;
        (clock.monotonic() > *deadline).then_some("FUNCTION LOAD timeout")
    }

    pub fn finish(self) -> Vec<Registration> {
        self.registered.into_values().collect()
    }
}

pub fn define(lua: &mut Lua, table: Slot) -> Result {
    api::define_common(lua, table)?;
    lua.define(table, &[("register_function", register_function)])
}

fn register_function(lua: &mut Lua) -> Result<Returns> {
    const NOT_LOADING: Error =
        Error::Reply("redis.register_function can only be called on FUNCTION LOAD command");
    lua.locals().loading.as_ref().ok_or(NOT_LOADING)?;
    let registration = match lua.argument_count() {
        1 => named_arguments(lua)?,
        2 => positional_arguments(lua)?,
        _ => return Err(Error::Reply("wrong number of arguments to redis.register_function")),
    };
    let loading = lua.locals().loading.as_mut().ok_or(NOT_LOADING)?;
    loading.bytes += registration.name.len() + registration.description.as_ref().map_or(0, Vec::len);
    let bytes = loading.bytes;
    if loading.registered.contains_key(&registration.name) {
        return Err(Error::Reply("Function already exists in the library"));
    }
    loading.registered.insert(registration.name.clone(), registration);
    lua.check_memory(bytes).map(|()| Returns::Values(0))
}

fn checked_name(name: &[u8]) -> Result<String> {
    shebang::valid_name(name).map(String::from).ok_or(Error::Reply(shebang::BAD_NAME))
}

fn anchor(lua: &mut Lua, slot: Slot, otherwise: &'static str) -> Result<Anchor> {
    if lua.kind(slot) != Kind::Function {
        return Err(Error::Reply(otherwise));
    }
    lua.push_copy(slot)?;
    Anchor::new(lua)
}

fn text(lua: &mut Lua, slot: Slot, otherwise: &'static str) -> Result<Vec<u8>> {
    lua.text(slot).map(<[u8]>::to_vec).ok_or(Error::Reply(otherwise))
}

fn positional_arguments(lua: &mut Lua) -> Result<Registration> {
    let name = text(lua, 1, "first argument to redis.register_function must be a string")?;
    let function = anchor(lua, 2, "second argument to redis.register_function must be a function")?;
    Ok(Registration { name: checked_name(&name)?, flags: ScriptFlags::empty(), description: None, function })
}

fn named_arguments(lua: &mut Lua) -> Result<Registration> {
    if lua.kind(1) != Kind::Table {
        return Err(Error::Reply(
            "calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).",
        ));
    }
    let mut name = None;
    let mut description = None;
    let mut function = None;
    let mut flags = ScriptFlags::empty();
    lua.for_each(1, |lua, key, value| {
        let key = lua
            .string(key)
            .ok_or(Error::Reply("named argument key given to redis.register_function is not a string"))?;
        match &*Keyword::new(key).to_vec() {
            b"FUNCTION_NAME" => {
                name = Some(text(
                    lua,
                    value,
                    "function_name argument given to redis.register_function must be a string",
                )?);
            }
            b"DESCRIPTION" => {
                description = Some(text(
                    lua,
                    value,
                    "description argument given to redis.register_function must be a string",
                )?);
            }
            b"CALLBACK" => {
                function = Some(anchor(
                    lua,
                    value,
                    "callback argument given to redis.register_function must be a function",
                )?);
            }
            b"FLAGS" => flags = read_flags(lua, value)?,
            _ => return Err(Error::Reply("unknown argument given to redis.register_function")),
        }
        Ok(true)
    })?;
    let name = name.ok_or(Error::Reply("redis.register_function must get a function name argument"))?;
    let function = function.ok_or(Error::Reply("redis.register_function must get a callback argument"))?;
    Ok(Registration { name: checked_name(&name)?, flags, description, function })
}

fn read_flags(lua: &mut Lua, table: Slot) -> Result<ScriptFlags> {
    if lua.kind(table) != Kind::Table {
        return Err(Error::Reply(
            "flags argument to redis.register_function must be a table representing function flags",
        ));
    }
    let mut flags = ScriptFlags::empty();
    for index in 1.. {
        let item = lua.get_index(table, index)?;
        if lua.is_nil(item) {
            break;
        }
        let flag = lua.string(item).and_then(|name| ScriptFlags::named(&name.to_ascii_lowercase()));
        flags |= flag.ok_or(Error::Reply("unknown flag given"))?;
        lua.pop();
    }
    Ok(flags)
}
