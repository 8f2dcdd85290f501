//! A compiled script or function, and running it.

use std::cell::RefCell;
use std::rc::Rc;

use super::error::{Error, OUT_OF_MEMORY, Result};
use super::library::registration::Loading;
use super::library::system::Random;
use super::lua::{self, Interpreter, Lua, REGISTRY, Returns, Slot};
use super::sandbox::Fixed;
use super::{Host, ScriptFlags, replies};
use crate::resp::{Argv, Protocol, Reply, Request};

/// A script that leaves this much more than twice the live data behind is followed by a full collection.
const GARBAGE_ALLOWANCE: usize = 1 << 20;
/// Larger buffers are not kept for the next script.
const KEPT_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Script,
    Function,
}

/// What natives remember, for one interpreter.
#[derive(Default)]
pub struct Locals {
    pub interruption: Option<&'static str>,
    pub work: usize,
    pub loading: Option<Loading>,
    /// Set by `redis.setresp`.
    pub protocol: Protocol,
    /// Reused for each command that a script calls.
    pub request: Request,
    pub reply: Reply,
    pub random: Random,
    pub has_tuned_collector: bool,
    /// Where the error that ended the script was raised.
    error_position: Option<String>,
    live_memory: usize,
    places: Rc<RefCell<Places>>,
}

/// The places for compiled functions in the registry.
#[derive(Default)]
struct Places {
    count: i32,
    /// Still filled, until the interpreter next runs.
    released: Vec<i32>,
    free: Vec<i32>,
}

/// Keeps a Lua function alive.
pub struct Anchor {
    place: i32,
    places: Rc<RefCell<Places>>,
}

impl Anchor {
    /// Pops the function.
    pub fn new(lua: &mut Lua) -> Result<Self> {
        let places = Rc::clone(&lua.locals().places);
        let reused = places.borrow_mut().free.pop();
        let place = reused.unwrap_or_else(|| {
            places.borrow_mut().count += 1;
            Fixed::End as i32 + places.borrow().count
        });
        let anchor = Self { place, places };
        lua.set_index(REGISTRY, place).map(|()| anchor)
    }
}

impl Drop for Anchor {
    fn drop(&mut self) {
        self.places.borrow_mut().released.push(self.place);
    }
}

pub struct Program {
    pub kind: Kind,
    /// A function's name, or a script's SHA-1 digest.
    pub name: String,
    /// None for a script without a `#!` line.
    pub flags: Option<ScriptFlags>,
    pub(super) function: Anchor,
    pub(super) interpreter: Rc<Interpreter>,
}

pub struct Invocation<'a> {
    pub keys: Argv<'a>,
    pub arguments: Argv<'a>,
    pub memory_limit: usize,
}

/// An error in place of a script's reply.
pub struct Failure {
    pub line: Vec<u8>,
    /// It came from a command, and is in the error statistics already.
    pub is_counted: bool,
}

impl Program {
    /// On failure, what has been written to `reply` is of no use.
    pub fn run(
        &self,
        host: &mut dyn Host,
        call: &Invocation,
        reply: &mut Reply,
    ) -> std::result::Result<(), Failure> {
        self.interpreter.enter(Some(host), call.memory_limit, |lua| {
            let outcome = match self.call(lua, call) {
                Ok(result) => match replies::error_in(lua, result) {
                    Some(failure) => Err(failure),
                    None => replies::write(lua, result, reply).map_err(|error| self.failure(lua, error)),
                },
                Err(error) => Err(self.failure(lua, error)),
            };
            tidy(lua);
            outcome
        })
    }

    fn call(&self, lua: &mut Lua, call: &Invocation) -> Result<Slot> {
        let handler = lua.push_fixed(Fixed::ErrorHandler)?;
        let function = lua.get_index(REGISTRY, self.function.place)?;
        if self.kind == Kind::Function {
            push_list(lua, call.keys)?;
            push_list(lua, call.arguments)?;
        } else {
            set_inputs(lua, |lua| push_list(lua, call.keys), |lua| push_list(lua, call.arguments))?;
        }
        lua.call(function, handler, 0)?;
        lua.check_interruption().map(|()| function)
    }

    #[cold]
    fn failure(&self, lua: &mut Lua, error: Error) -> Failure {
        let mut failure = describe(lua, error);
        let position = lua.locals().error_position.take().map(|position| format!(", on {position}"));
        failure.line.extend(format!(" script: {}{}.", self.name, position.unwrap_or_default()).bytes());
        failure
    }
}

fn set_inputs(
    lua: &mut Lua,
    keys: impl Fn(&mut Lua) -> Result,
    arguments: impl Fn(&mut Lua) -> Result,
) -> Result {
    let globals = lua.push_fixed(Fixed::Globals)?;
    lua.push_fixed(Fixed::KeysName)?;
    keys(lua)?;
    lua.set(globals)?;
    lua.push_fixed(Fixed::ArgvName)?;
    arguments(lua)?;
    lua.set(globals).map(|()| lua.pop())
}

fn push_list(lua: &mut Lua, items: Argv) -> Result {
    let table = lua.push_table(items.len())?;
    items.iter().zip(1..).try_for_each(|(item, index)| {
        lua.push_string(item)?;
        lua.set_index(table, index)
    })
}

/// The handler for errors that no script catches; it runs before the stack unwinds.
pub fn locate_error(lua: &mut Lua) -> Result<Returns> {
    let frame = lua.frame(1).and_then(|frame| if frame.is_native { lua.frame(2) } else { Some(frame) });
    lua.locals().error_position = frame.map(|frame| format!("{}:{}", frame.source, frame.line));
    Ok(Returns::Values(lua.top().min(1)))
}

/// The error line for what went wrong.
pub fn describe(lua: &mut Lua, error: Error) -> Failure {
    let plain = |text: &[u8]| Failure { line: [b"ERR ", text].concat(), is_counted: false };
    let top = lua.top();
    match lua.check_interruption().err().unwrap_or(error) {
        Error::Memory => plain(OUT_OF_MEMORY.as_bytes()),
        Error::Reply(text) => plain(text.as_bytes()),
        Error::Message(text) | Error::Argument(_, text) => plain(text.as_bytes()),
        Error::Raised => match lua.kind(top) {
            lua::Kind::Table => replies::error_in(lua, top).unwrap_or_else(|| plain(b"unknown error")),
            lua::Kind::Boolean => plain(lua.is_true(top).to_string().as_bytes()),
            kind => plain(lua.text(top).unwrap_or(kind.name().as_bytes())),
        },
    }
}

/// Leaves nothing of one use of the interpreter to the next.
#[inline]
pub fn tidy(lua: &mut Lua) {
    lua.truncate(0);
    let locals = lua.locals();
    locals.interruption = None;
    locals.protocol = Protocol::Resp2;
    if locals.request.allocated() + locals.reply.allocated() > KEPT_BYTES {
        (locals.request, locals.reply) = Default::default();
    }
    let allowed = 2 * locals.live_memory + GARBAGE_ALLOWANCE;
    let has_released = !locals.places.borrow().released.is_empty();
    if std::mem::take(&mut locals.has_tuned_collector) {
        lua.reset_collector();
    }
    let collects = lua.has_hit_limit() || lua.used_memory() > allowed;
    if collects || has_released {
        lua.without_limit(|lua| sweep(lua, collects)).expect("the stack is empty and there is no limit");
    }
}

#[cold]
fn sweep(lua: &mut Lua, collects: bool) -> Result {
    let places = Rc::clone(&lua.locals().places);
    let Places { released, free, .. } = &mut *places.borrow_mut();
    for &place in &*released {
        lua.push_nil()?;
        lua.set_index(REGISTRY, place)?;
    }
    free.append(released);
    if collects {
        set_inputs(lua, |lua| lua.push_nil(), |lua| lua.push_nil())?;
        lua.collect_garbage();
        lua.locals().live_memory = lua.used_memory();
    }
    Ok(())
}
