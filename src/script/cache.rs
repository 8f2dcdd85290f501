//! The scripts that EVAL and SCRIPT LOAD have compiled.

use std::cell::Cell;
use std::rc::Rc;

use foldhash::HashMap;

use super::lua::Interpreter;
use super::program::{self, Anchor, Kind, Program};
use super::{sandbox, shebang};
use crate::resp::{CommandError, Outcome};

/// Some clients send a new script with every EVAL, so only this many of those are kept.
const MAX_EVICTABLE: usize = 500;
const COMPILE_FAILED: &str = "ERR Error compiling script (new function): ";

type Digest = [u8; 40];

struct Script {
    program: Rc<Program>,
    source: Rc<[u8]>,
    digest: Digest,
    last_used: Cell<u64>,
}

#[derive(Default)]
pub struct ScriptCache {
    /// Made on first use.
    interpreter: Option<Rc<Interpreter>>,
    by_digest: HashMap<Digest, Rc<Script>>,
    /// Spares EVAL the SHA-1.
    by_source: HashMap<Rc<[u8]>, Rc<Script>>,
    /// Those that SCRIPT LOAD has not asked for.
    evictable: Vec<Rc<Script>>,
    uses: u64,
    source_bytes: usize,
}

impl ScriptCache {
    pub fn len(&self) -> usize {
        self.by_digest.len()
    }

    pub fn interpreter_memory(&self) -> usize {
        self.interpreter.as_deref().map_or(0, Interpreter::used_memory)
    }

    pub fn source_memory(&self) -> usize {
        self.source_bytes
    }

    fn find(&self, digest: &[u8]) -> Option<&Rc<Script>> {
        self.by_digest.get(&Digest::try_from(digest).ok()?.map(|digit| digit.to_ascii_lowercase()))
    }

    /// Does not count as a use.
    pub fn peek(&self, digest: &[u8]) -> Option<&Program> {
        self.find(digest).map(|script| &*script.program)
    }

    pub fn source(&self, digest: &[u8]) -> Option<&[u8]> {
        self.find(digest).map(|script| &*script.source)
    }

    pub fn get(&mut self, digest: &[u8]) -> Option<Rc<Program>> {
        self.uses += 1;
        self.find(digest).map(|script| script.used(self.uses))
    }

    /// For EVAL. `evictions` counts the scripts that make way.
    #[inline]
    pub fn get_or_compile(
        &mut self,
        source: &[u8],
        memory_limit: usize,
        evictions: &mut u64,
    ) -> Outcome<Rc<Program>> {
        self.uses += 1;
        if let Some(script) = self.by_source.get(source) {
            return Ok(script.used(self.uses));
        }
        *evictions += self.make_room_for(source, memory_limit);
        let script = self.compile(source, memory_limit)?;
        if self.evictable.len() == MAX_EVICTABLE {
            self.evict();
            *evictions += 1;
        }
        self.evictable.push(Rc::clone(&script));
        Ok(script.used(self.uses))
    }

    /// For SCRIPT LOAD: the script stays until the cache is flushed.
    pub fn keep(&mut self, source: &[u8], memory_limit: usize, evictions: &mut u64) -> Outcome<Rc<Program>> {
        if !self.by_source.contains_key(source) {
            *evictions += self.make_room_for(source, memory_limit);
        }
        let script =
            self.by_source.get(source).cloned().map_or_else(|| self.compile(source, memory_limit), Ok)?;
        self.evictable.retain(|other| !Rc::ptr_eq(other, &script));
        Ok(script.used(self.uses))
    }

    /// The sources may take as much as the interpreter, to which comments cost nothing. Returns how many went.
    fn make_room_for(&mut self, source: &[u8], memory_limit: usize) -> u64 {
        let before = self.evictable.len();
        while self.source_bytes + source.len() > memory_limit && !self.evictable.is_empty() {
            self.evict();
        }
        (before - self.evictable.len()) as u64
    }

    fn evict(&mut self) {
        let oldest = (0..self.evictable.len()).min_by_key(|&index| self.evictable[index].last_used.get());
        if let Some(script) = oldest.map(|index| self.evictable.swap_remove(index)) {
            self.by_digest.remove(&script.digest);
            self.by_source.remove(&script.source);
            self.source_bytes -= script.source.len();
        }
    }

    fn compile(&mut self, source: &[u8], memory_limit: usize) -> Outcome<Rc<Script>> {
        let (flags, code) = shebang::script_flags(source)?;
        if self.source_bytes + source.len() > memory_limit {
            return Err(compile_error(COMPILE_FAILED, b"not enough memory"));
        }
        let interpreter =
            self.interpreter.get_or_insert_with(|| Rc::new(sandbox::new_interpreter(Kind::Script)));
        let function = interpreter.enter(None, memory_limit, |lua| {
            let compiled = lua.compile(code, c"@user_script").and_then(|()| Anchor::new(lua));
            let function = compiled.map_err(|error| program::describe(lua, error).line);
            program::tidy(lua);
            function.map_err(|line| compile_error(COMPILE_FAILED, &line))
        })?;
        let name = sha1_smol::Sha1::from(source).digest().to_string();
        let digest = name.as_bytes().try_into().expect("a digest has forty digits");
        let program =
            Program { kind: Kind::Script, name, flags, function, interpreter: Rc::clone(interpreter) };
        let script =
            Rc::new(Script { program: program.into(), source: source.into(), digest, last_used: 0.into() });
        self.by_digest.insert(digest, Rc::clone(&script));
        self.by_source.insert(Rc::clone(&script.source), Rc::clone(&script));
        self.source_bytes += source.len();
        Ok(script)
    }
}

impl Script {
    fn used(&self, now: u64) -> Rc<Program> {
        self.last_used.set(now);
        Rc::clone(&self.program)
    }
}

pub(super) fn compile_error(context: &str, line: &[u8]) -> CommandError {
    CommandError::quoting(context, line.strip_prefix(b"ERR ").unwrap_or(line), "")
}
