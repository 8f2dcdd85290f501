//! The libraries that FUNCTION LOAD has installed.

use std::collections::BTreeMap;
use std::rc::Rc;

use foldhash::HashMap;

use super::cache::compile_error;
use super::library::registration::{Loading, Registration};
use super::lua::{Interpreter, Lua};
use super::program::{self, Kind, Program};
use super::sandbox::{self, Fixed};
use super::shebang;
use crate::clock::Clock;
use crate::resp::{CommandError, Outcome};

/// What becomes of the libraries that are there already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Collision {
    /// All of them go.
    Flush,
    /// One with the name of a new library is an error.
    Refuse,
    /// Refuses too, in the words that Redis has for FUNCTION RESTORE.
    Append,
    /// One with the name of a new library goes.
    Replace,
}

pub struct Function {
    pub program: Rc<Program>,
    pub description: Option<Vec<u8>>,
}

pub struct Library {
    pub name: String,
    /// As it was loaded, with its `#!` line.
    pub source: Box<[u8]>,
    pub functions: Vec<Function>,
}

#[derive(Clone, Default)]
pub struct Libraries {
    /// Made on first use.
    interpreter: Option<Rc<Interpreter>>,
    libraries: BTreeMap<String, Rc<Library>>,
    /// By name in lower case.
    functions: HashMap<Vec<u8>, Rc<Program>>,
}

impl Libraries {
    /// In the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.libraries.values().map(Rc::as_ref)
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn interpreter_memory(&self) -> usize {
        self.interpreter.as_deref().map_or(0, Interpreter::used_memory)
    }

    pub fn source_memory(&self) -> usize {
        self.iter().map(|library| library.source.len()).sum()
    }

    pub fn function(&self, name: &[u8]) -> Option<&Rc<Program>> {
        self.functions.get(name).or_else(|| self.functions.get(&name.to_ascii_lowercase()))
    }

    /// False if there is no such library.
    pub fn delete(&mut self, name: &[u8]) -> bool {
        let library = str::from_utf8(name).ok().and_then(|name| self.libraries.remove(name));
        for function in library.iter().flat_map(|library| &library.functions) {
            self.functions.remove(&function.key());
        }
        library.is_some()
    }

    /// Installs all of the libraries and returns their names, or changes nothing.
    /// Those that have loaded before, here or on the primary, get no `timer` and so no time limit.
    pub fn load(
        &mut self,
        sources: &[&[u8]],
        collision: Collision,
        memory_limit: usize,
        timer: Option<&Clock>,
    ) -> Outcome<Vec<String>> {
        let mut next = if collision == Collision::Flush { Self::default() } else { self.clone() };
        let parsed =
            sources.iter().map(|source| shebang::library_name(source)).collect::<Outcome<Vec<_>>>()?;
        if collision == Collision::Replace {
            for (name, _) in &parsed {
                next.delete(name.as_bytes());
            }
        }
        for (&source, (name, code)) in sources.iter().zip(&parsed) {
            if next.libraries.contains_key(name) {
                let quote = if collision == Collision::Refuse { "'" } else { "" };
                return Err(CommandError::line(format!("ERR Library {quote}{name}{quote} already exists")));
            }
            let functions = next.compile(code, memory_limit, timer)?;
            next.add(Library { name: name.clone(), source: source.into(), functions })?;
        }
        *self = next;
        Ok(parsed.into_iter().map(|(name, _)| name).collect())
    }

    fn add(&mut self, library: Library) -> Outcome {
        if library.functions.is_empty() {
            return Err(CommandError::Message("No functions registered"));
        }
        for function in &library.functions {
            if self.functions.insert(function.key(), Rc::clone(&function.program)).is_some() {
                return Err(CommandError::line(format!(
                    "ERR Function {} already exists",
                    function.program.name
                )));
            }
        }
        self.libraries.insert(library.name.clone(), library.into());
        Ok(())
    }

    fn compile(&mut self, code: &[u8], memory_limit: usize, timer: Option<&Clock>) -> Outcome<Vec<Function>> {
        let interpreter =
            self.interpreter.get_or_insert_with(|| Rc::new(sandbox::new_interpreter(Kind::Function)));
        let registered = interpreter.enter(None, memory_limit, |lua| {
            let registered = register(lua, code, timer);
            program::tidy(lua);
            registered
        })?;
        let finish = |Registration { name, flags, description, function }| {
            let interpreter = Rc::clone(interpreter);
            let program = Program { kind: Kind::Function, name, flags: Some(flags), function, interpreter };
            Function { program: program.into(), description }
        };
        Ok(registered.into_iter().map(finish).collect())
    }
}

impl Function {
    fn key(&self) -> Vec<u8> {
        self.program.name.as_bytes().to_ascii_lowercase()
    }
}

/// Runs a library's code, which sees little besides `redis.register_function`.
fn register(lua: &mut Lua, code: &[u8], timer: Option<&Clock>) -> Outcome<Vec<Registration>> {
    lua.compile(code, c"@user_function").map_err(|error| {
        compile_error("ERR Error compiling function: ", &program::describe(lua, error).line)
    })?;
    let show = |lua: &mut Lua, globals| lua.without_limit(|lua| lua.show_globals(globals));
    lua.locals().loading = Some(Loading::new(timer));
    let outcome = show(lua, Fixed::LoadingGlobals).and_then(|()| lua.call(lua.top(), 0, 0));
    let outcome = outcome.map_err(|error| program::describe(lua, error).line);
    show(lua, Fixed::Globals).expect("the stack is nearly empty and there is no limit");
    let registered = lua.locals().loading.take().map(Loading::finish).unwrap_or_default();
    outcome
        .map(|()| registered)
        .map_err(|line| CommandError::quoting("ERR Error registering functions: ", &line, ""))
}
