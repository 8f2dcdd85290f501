//! How natives fail, and the checks and small conveniences that they share.

use super::lua::{Kind, Lua, Native, Returns, Slot};

pub type Result<T = ()> = std::result::Result<T, Error>;

pub const OUT_OF_MEMORY: &str = "not enough memory (lua-memory-limit)";
/// Steps of a native's loops between two looks at whether the script should stop.
const WORK_PER_POLL: usize = 4096;

#[derive(Debug)]
pub enum Error {
    /// A string, after the caller's position.
    Message(Box<str>),
    /// What is wrong with an argument.
    Argument(Slot, Box<str>),
    /// A table such as `redis.error_reply` makes, with the code `ERR`.
    Reply(&'static str),
    Memory,
    /// The value on top of the stack.
    Raised,
}

impl Error {
    #[cold]
    pub fn message(text: impl Into<Box<str>>) -> Self {
        Self::Message(text.into())
    }

    #[cold]
    pub fn argument(slot: Slot, text: impl Into<Box<str>>) -> Self {
        Self::Argument(slot, text.into())
    }

    /// Pushes the value that Lua code will catch.
    pub fn push(self, lua: &mut Lua) -> Result {
        let text = match self {
            Self::Raised => return Ok(()),
            Self::Memory => return lua.push_string(OUT_OF_MEMORY),
            Self::Reply(text) => return lua.push_tagged("err", |lua| lua.push_string(format!("ERR {text}"))),
            Self::Message(text) => text.into(),
            Self::Argument(slot, text) => {
                let (name, is_method) =
                    lua.frame(0).map_or((None, false), |frame| (frame.name, frame.is_method));
                let position = slot - Slot::from(is_method);
                let name = name.as_deref().unwrap_or("?");
                format!("bad argument #{position} to '{name}' ({text})")
            }
        };
        match lua.frame(1).filter(|caller| caller.line > 0) {
            Some(caller) => lua.push_string(format!("{}:{}: {text}", caller.short_source, caller.line)),
            None => lua.push_string(text),
        }
    }
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Null => "userdata",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }
}

/// For a native whose one result has just been pushed.
#[inline]
pub fn one(pushed: Result) -> Result<Returns> {
    pushed.map(|()| Returns::Values(1))
}

impl<'a> Lua<'a> {
    /// Fails if the script has to stop.
    pub fn poll(&mut self) -> Result {
        if self.locals().interruption.is_none() {
            self.locals().interruption = match self.host() {
                Some(host) => host.interruption(),
                None => self.locals().loading.as_mut().and_then(|loading| loading.interruption()),
            };
        }
        self.check_interruption()
    }

    #[inline]
    pub fn check_interruption(&mut self) -> Result {
        self.locals().interruption.map_or(Ok(()), |reason| Err(Error::Reply(reason)))
    }

    /// Counts steps of a few nanoseconds each. Lua's hook does not see time spent in natives.
    #[inline]
    pub fn work(&mut self, steps: usize) -> Result {
        let work = &mut self.locals().work;
        *work = work.saturating_add(steps);
        if *work < WORK_PER_POLL {
            return Ok(());
        }
        *work = 0;
        self.poll()
    }

    /// Adds to a buffer that counts against the memory limit.
    #[inline]
    pub fn append(&self, buffer: &mut Vec<u8>, bytes: &[u8]) -> Result {
        self.check_memory(buffer.len() + bytes.len()).map(|()| buffer.extend_from_slice(bytes))
    }

    pub fn is_nil(&self, slot: Slot) -> bool {
        matches!(self.kind(slot), Kind::Absent | Kind::Nil)
    }

    fn expected(&self, slot: Slot, kind: Kind) -> Error {
        Error::argument(slot, format!("{} expected, got {}", kind.name(), self.kind(slot).name()))
    }

    pub fn require(&self, slot: Slot, kind: Kind) -> Result {
        if self.kind(slot) == kind { Ok(()) } else { Err(self.expected(slot, kind)) }
    }

    pub fn string_argument(&self, slot: Slot) -> Result<&'a [u8]> {
        self.argument(slot).ok_or_else(|| self.expected(slot, Kind::String))
    }

    pub fn number_argument(&self, slot: Slot) -> Result<f64> {
        self.number(slot).ok_or_else(|| self.expected(slot, Kind::Number))
    }

    pub fn integer_argument(&self, slot: Slot) -> Result<i64> {
        self.number_argument(slot).map(|number| number as i64)
    }

    pub fn optional_integer(&self, slot: Slot, default: i64) -> Result<i64> {
        if slot > self.argument_count() || self.is_nil(slot) {
            Ok(default)
        } else {
            self.integer_argument(slot)
        }
    }

    /// Pushes `table[name]`, and returns its slot.
    pub fn get_field(&mut self, table: Slot, name: &str) -> Result<Slot> {
        self.push_string(name).map(|()| self.get(table))
    }

    /// Sets `table[name]` to what `push` pushes.
    pub fn set_field(&mut self, table: Slot, name: &str, push: impl FnOnce(&mut Self) -> Result) -> Result {
        self.push_string(name)?;
        push(self)?;
        self.set(table)
    }

    /// Pushes a table with one field.
    pub fn push_tagged(&mut self, tag: &str, push: impl FnOnce(&mut Self) -> Result) -> Result {
        let table = self.push_table(0)?;
        self.set_field(table, tag, push)
    }

    /// Puts natives in `table`. Each wraps the function that it replaces.
    pub fn define(&mut self, table: Slot, natives: &[(&str, Native)]) -> Result {
        natives.iter().try_for_each(|&(name, native)| {
            let replaced = self.get_field(table, name)?;
            self.set_field(table, name, |lua| lua.push_native(native, replaced)).map(|()| self.pop())
        })
    }

    /// Returns all that the native has pushed.
    pub fn results(&self) -> Result<Returns> {
        Ok(Returns::Values(self.top() - self.argument_count()))
    }
}
