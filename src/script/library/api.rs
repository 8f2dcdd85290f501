//! The `redis` table.

use super::prelude::*;
use crate::resp::{Protocol, Request, number};
use crate::script::{Host, replies};

const VERSION: &str = "8.8.0";
const VERSION_NUMBER: u32 = 0x08_08_00;
/// What calling a command counts for, in `Lua::work`'s steps.
const COMMAND_WORK: usize = 256;

/// The part that a library also has while it is being loaded.
pub fn define_common(lua: &mut Lua, table: Slot) -> Result {
    lua.set_field(table, "REDIS_VERSION", |lua| lua.push_string(VERSION))?;
    let levels = [("LOG_DEBUG", 0), ("LOG_VERBOSE", 1), ("LOG_NOTICE", 2), ("LOG_WARNING", 3)];
    define_numbers(lua, table, &levels)?;
    define_numbers(lua, table, &[("REDIS_VERSION_NUM", VERSION_NUMBER)])?;
    lua.define(table, &[("log", log)])
}

pub fn define(lua: &mut Lua, table: Slot) -> Result {
    define_common(lua, table)?;
    let targets =
        [("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)];
    define_numbers(lua, table, &targets)?;
    lua.define(
        table,
        &[
            ("call", call),
            ("pcall", protected_call),
            ("error_reply", error_reply),
            ("status_reply", status_reply),
            ("sha1hex", sha1hex),
            ("setresp", setresp),
            ("set_repl", set_repl),
            ("acl_check_cmd", acl_check_cmd),
        ],
    )
}

/// Effects are always what is replicated, and no debugger is ever attached.
pub fn define_for_scripts(lua: &mut Lua, table: Slot) -> Result {
    define(lua, table)?;
    lua.define(
        table,
        &[
            ("replicate_commands", |lua| one(lua.push_boolean(true))),
            ("breakpoint", |lua| one(lua.push_boolean(false))),
            ("debug", |_| Ok(Returns::Values(0))),
        ],
    )
}

fn define_numbers(lua: &mut Lua, table: Slot, numbers: &[(&str, u32)]) -> Result {
    numbers
        .iter()
        .try_for_each(|&(name, value)| lua.set_field(table, name, |lua| lua.push_number(value.into())))
}

fn host<'l>(lua: &'l mut Lua) -> Result<&'l mut dyn Host> {
    lua.host().ok_or(Error::Reply("This cannot be called while a library is being loaded"))
}

/// The arguments as a command, in the interpreter's buffer.
fn take_request(lua: &mut Lua) -> Result<Request> {
    if lua.argument_count() == 0 {
        return Err(Error::Reply("Please specify at least one argument for this redis lib call"));
    }
    let mut request = std::mem::take(&mut lua.locals().request);
    let mut len = 0;
    request.clear();
    for slot in 1..=lua.argument_count() {
        match lua.kind(slot) {
            Kind::String => {
                let text = lua.string(slot).unwrap_or_default();
                len += text.len();
                lua.check_memory(len)?;
                request.push(text);
            }
            Kind::Number => request.push(&match lua.number(slot).unwrap_or_default() {
                whole if whole.fract() == 0.0 && whole.abs() <= (1u64 << 62) as f64 => {
                    number::format_integer(whole as i64)
                }
                other => number::format_double(other),
            }),
            _ => return Err(Error::Reply("Lua redis lib command arguments must be strings or integers")),
        }
    }
    Ok(request)
}

/// Pushes the reply; false if it is an error.
fn run_command(lua: &mut Lua) -> Result<bool> {
    lua.work(COMMAND_WORK)?;
    lua.check_interruption()?;
    let request = take_request(lua)?;
    let mut reply = std::mem::take(&mut lua.locals().reply);
    reply.clear();
    reply.protocol = lua.locals().protocol;
    host(lua)?.call(request.argv(), &mut reply);
    lua.check_memory(reply.len())?;
    let joined = if reply.as_contiguous().is_some() { Vec::new() } else { reply.take_bytes() };
    let mut bytes = reply.as_contiguous().filter(|_| joined.is_empty()).unwrap_or(&joined);
    let is_error = bytes.starts_with(b"-");
    replies::push(lua, &mut bytes)?;
    let locals = lua.locals();
    locals.request = request;
    locals.reply = reply;
    Ok(!is_error)
}

fn call(lua: &mut Lua) -> Result<Returns> {
    if run_command(lua)? { Ok(Returns::Values(1)) } else { Err(Error::Raised) }
}

fn protected_call(lua: &mut Lua) -> Result<Returns> {
    match run_command(lua) {
        Err(error @ Error::Reply(_)) => lua.check_interruption().and_then(|()| one(error.push(lua))),
        outcome => one(outcome.map(drop)),
    }
}

/// For a function that takes one string, and returns an error instead of raising it.
fn with_only_string(lua: &mut Lua, push: fn(&mut Lua, &[u8]) -> Result) -> Result<Returns> {
    if lua.argument_count() != 1 || lua.kind(1) != Kind::String {
        return one(Error::Reply("wrong number or type of arguments").push(lua));
    }
    let text = lua.string_argument(1)?;
    one(push(lua, text))
}

fn error_reply(lua: &mut Lua) -> Result<Returns> {
    with_only_string(lua, |lua, line| replies::push_error(lua, line.strip_prefix(b"-").unwrap_or(line)))
}

fn status_reply(lua: &mut Lua) -> Result<Returns> {
    with_only_string(lua, |lua, line| lua.push_tagged("ok", |lua| lua.push_string(line)))
}

fn sha1hex(lua: &mut Lua) -> Result<Returns> {
    if lua.argument_count() != 1 {
        return Err(Error::Reply("wrong number of arguments"));
    }
    let text = lua.argument(1).unwrap_or_default();
    lua.work(text.len())?;
    one(lua.push_string(sha1_smol::Sha1::from(text).digest().to_string()))
}

fn only_integer(lua: &Lua, otherwise: &'static str) -> Result<i64> {
    if lua.argument_count() == 1 {
        Ok(lua.number(1).unwrap_or(0.0) as i64)
    } else {
        Err(Error::Reply(otherwise))
    }
}

fn setresp(lua: &mut Lua) -> Result<Returns> {
    lua.locals().protocol = match only_integer(lua, "redis.setresp() requires one argument.")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(Error::Reply("RESP version must be 2 or 3.")),
    };
    Ok(Returns::Values(0))
}

fn set_repl(lua: &mut Lua) -> Result<Returns> {
    let targets @ 0..=3 = only_integer(lua, "redis.set_repl() requires one argument.")? else {
        return Err(Error::Reply(
            "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ));
    };
    host(lua)?.replicate_to(targets & 1 != 0, targets & 2 != 0);
    Ok(Returns::Values(0))
}

fn acl_check_cmd(lua: &mut Lua) -> Result<Returns> {
    let request = take_request(lua)?;
    let is_permitted = host(lua)?.is_permitted(request.argv());
    one(lua
        .push_boolean(is_permitted.ok_or(Error::Reply("Invalid command passed to redis.acl_check_cmd()"))?))
}

fn log(lua: &mut Lua) -> Result<Returns> {
    if lua.argument_count() < 2 {
        return Err(Error::Reply("redis.log() requires two arguments or more."));
    }
    let level = lua.number(1).ok_or(Error::Reply("First argument must be a number (log level)."))?;
    let mut line = Vec::new();
    for part in (2..=lua.argument_count()).filter_map(|slot| lua.argument(slot)) {
        lua.append(&mut line, part)?;
        line.push(b' ');
    }
    lua.work(line.len())?;
    // Control characters could forge further log lines.
    let text = || String::from_utf8_lossy(line.trim_ascii_end()).replace(char::is_control, " ");
    match level as i64 {
        0 => tracing::trace!("{}", text()),
        1 => tracing::debug!("{}", text()),
        2 => tracing::info!("{}", text()),
        3 => tracing::warn!("{}", text()),
        _ => return Err(Error::Reply("Invalid log level.")),
    }
    Ok(Returns::Values(0))
}
