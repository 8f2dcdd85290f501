//! Lua 5.1 scripts and functions. They reach the rest of the server only through `Host`.

mod cache;
mod error;
mod functions;
mod library;
mod lua;
mod program;
mod replies;
mod sandbox;
mod shebang;

pub use cache::ScriptCache;
pub use functions::{Collision, Libraries, Library};
pub use program::{Invocation, Kind, Program};
pub use shebang::{ScriptFlags, script_flags};

use std::time::Duration;

use crate::resp::{Argv, Reply};

/// What a running script asks of the server.
pub trait Host {
    /// Runs a command and writes its reply, which may be an error, in `reply`'s protocol.
    fn call(&mut self, argv: Argv, reply: &mut Reply);

    /// Whether the caller's user may run a command; None if there is no such command.
    fn is_permitted(&mut self, argv: Argv) -> Option<bool>;

    /// Chooses where the effects of further commands go.
    fn replicate_to(&mut self, aof: bool, replicas: bool);

    /// Notes an error that the script has put inside its reply.
    fn count_error(&mut self, line: &[u8]);

    /// Asked every few microseconds. Once it gives a reason, the script ends, whatever it tries.
    fn interruption(&mut self) -> Option<&'static str>;

    /// The processor time that the process has used.
    fn cpu_time(&self) -> Duration;
}
