//! Judges the errors of commands that come from a primary or the AOF, where nobody reads the reply.
//!
//! Such a command has succeeded once. If it fails here, either the data differs from what it ran on, as
//! `redis.set_repl` or a write to a replica can bring about, or this server does not understand it. An unknown
//! option can surface as almost any error, so only the first kind is listed, and all else counts as the second.

use super::Engine;
use super::checks::Checks;
use crate::clients::ClientFlags;
use crate::config::PropagationErrors;
use crate::context::{Flags, Resolved};
use crate::resp::{Argv, CommandError};
use crate::words;

/// How the errors begin that tell of the data, not of the arguments.
const ABOUT_DATA: &[&str] = &[
    "WRONGTYPE",
    "NOGROUP",
    "BUSYGROUP",
    "BUSYKEY",
    "INVALIDOBJ",
    "ERR no such key",
    "ERR index out of range",
    "ERR increment ",
    "ERR hash value is not",
    "ERR resulting score is not",
    "ERR One or more scores can't",
    "ERR could not decode requested zset member",
    "ERR The specified key",
    "ERR The XGROUP subcommand requires the key",
    "ERR The ID specified in X",
    "ERR The entries_added specified in XSETID",
    "ERR The stream has exhausted",
    "ERR Library ",
    "ERR Function ",
];

const QUOTED_BYTES: usize = 160;

pub(super) struct ReplayFault {
    /// None if it is the outermost command that was refused.
    command: Option<&'static str>,
    error: Vec<u8>,
    pub is_understood: bool,
}

impl ReplayFault {
    /// `argv` is the outermost command.
    pub fn describe(&self, argv: Argv) -> String {
        let name = self.command.map_or(argv.get(0).unwrap_or_default(), str::as_bytes);
        let quote = |text: &[u8]| words::quote(&text[..text.len().min(QUOTED_BYTES)]);
        format!("{} fails with {}", quote(&name.to_ascii_uppercase()), quote(&self.error))
    }
}

fn is_understood(command: Option<Resolved>, error: &CommandError) -> bool {
    let Some(command) = command else { return false };
    // Without options, it is the stored value that is no number.
    let is_about_number =
        command.spec.arity > 0 && matches!(error, CommandError::NotAnInteger | CommandError::NotAFloat);
    let text = error.text();
    !command.spec.flags.contains(Flags::SELECTS_DATABASE)
        && (is_about_number || ABOUT_DATA.iter().any(|start| text.starts_with(start.as_bytes())))
}

impl Engine {
    /// Follows each error. `command` is the one that ran and gave it.
    #[cold]
    pub(super) fn note_replay_fault(&mut self, command: Option<Resolved>, error: &CommandError) {
        let is_log = self.checks.contains(Checks::UNAVAILABLE) && self.client().is(ClientFlags::INTERNAL);
        if !(is_log || self.client().is(ClientFlags::PRIMARY)) || self.has_met_unknown_write() {
            return;
        }
        let is_understood = is_understood(command, error);
        if self.replay_fault.is_none() || !is_understood {
            let command = command.map(|command| command.spec.name);
            self.replay_fault = Some(ReplayFault { command, error: error.text().into(), is_understood });
        }
    }

    /// Whether the rest of the transaction or script that is being replayed must be left undone.
    #[inline]
    pub(super) fn has_met_unknown_write(&self) -> bool {
        self.replay_fault.as_ref().is_some_and(|fault| !fault.is_understood)
    }

    /// Whether `propagation-error-behavior` lets the server go on after a command that did not suit the data.
    pub(super) fn ignores_replay_errors(&self, is_from_primary: bool) -> bool {
        match self.cx.settings.propagation_error_behavior {
            PropagationErrors::Ignore => true,
            PropagationErrors::Panic => false,
            PropagationErrors::PanicOnReplicas => !is_from_primary,
        }
    }
}
