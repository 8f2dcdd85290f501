//! Cached scripts and libraries, the one that is running, and what it may call.

use std::rc::Rc;

use super::Engine;
use crate::clock::Nanos;
use crate::context::{Flags, Resolved};
use crate::resp::{Argv, CommandError, Outcome, Reply, Request};
use crate::script::{self, Kind, Libraries, Program, ScriptCache, ScriptFlags};
use crate::slot::Slot;

#[derive(Default)]
pub struct Scripts {
    pub cache: ScriptCache,
    pub libraries: Libraries,
    /// A script that is over `busy-reply-threshold`. Other clients are served from inside it.
    pub busy: Option<Box<Busy>>,
    /// Eviction could not make room before the current command.
    pub(super) is_memory_full: bool,
    /// Reused for each script's reply.
    pub reply: Reply,
}

pub struct Busy {
    pub program: Rc<Program>,
    pub command: Request,
    pub started: Nanos,
    pub has_written: bool,
    pub is_killed: bool,
}

impl Busy {
    pub fn error(&self) -> CommandError {
        let family = if self.program.kind == Kind::Script { "SCRIPT" } else { "FUNCTION" };
        CommandError::line(format!(
            "BUSY Redis is busy running a script. You can only call {family} KILL or SHUTDOWN NOSAVE."
        ))
    }
}

/// What a running script may do.
pub struct Permissions {
    pub(super) is_read_only: bool,
    pub(super) may_add_data: bool,
    /// In cluster mode: the slot of its keys, once that is known, and whether it may use others of this node.
    pub(super) slot: Option<Slot>,
    pub(super) may_cross_slots: bool,
    pub has_written: bool,
}

impl Scripts {
    /// The flags by which a command that runs a script is admitted: the script's own, if it declares any.
    pub(super) fn flags_of(&self, command: Resolved, argv: Argv) -> Flags {
        let own = command.spec.flags;
        let subject = argv.get(1).unwrap_or_default();
        let declared = match own {
            _ if own.contains(Flags::TAKES_SCRIPT) => {
                script::script_flags(subject).ok().and_then(|(flags, _)| flags)
            }
            _ if own.contains(Flags::TAKES_DIGEST) => {
                self.cache.peek(subject).and_then(|program| program.flags)
            }
            _ if own.contains(Flags::TAKES_FUNCTION) => {
                self.libraries.function(subject).and_then(|program| program.flags)
            }
            _ => None,
        };
        let Some(declared) = declared else { return own };
        let mut flags = own - Flags::MAY_REPLICATE;
        flags.set(Flags::WRITE, !declared.contains(ScriptFlags::NO_WRITES));
        flags.set(Flags::DENYOOM, !declared.intersects(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM));
        flags.set(Flags::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
        flags
    }
}

impl Engine {
    /// Decides on a script that is about to start. `is_read_only` is for the `_RO` commands.
    #[inline]
    pub fn script_permissions(&self, program: &Program, is_read_only: bool) -> Outcome<Permissions> {
        let has_room = !self.scripts.is_memory_full || self.cx.settings.maxmemory.bytes == 0;
        let slot = self.membership.as_ref().and_then(|membership| membership.current_slot);
        let Some(flags) = program.flags else {
            self.check_fresh()?;
            return Ok(Permissions {
                is_read_only,
                may_add_data: has_room,
                slot,
                may_cross_slots: true,
                has_written: false,
            });
        };
        if flags.contains(ScriptFlags::NO_CLUSTER) && self.membership.is_some() {
            return Err(CommandError::Message("Can not run script on cluster, 'no-cluster' flag is set."));
        }
        let may_write = !flags.contains(ScriptFlags::NO_WRITES);
        if may_write && is_read_only {
            return Err(CommandError::Message(
                "Can not execute a script with write flag using *_ro command.",
            ));
        }
        if may_write && !has_room && !flags.contains(ScriptFlags::ALLOW_OOM) {
            return Err(CommandError::line(
                "OOM allow-oom flag is not set on the script, can not run it when used memory > 'maxmemory'",
            ));
        }
        Ok(Permissions {
            is_read_only: !may_write,
            may_add_data: true,
            slot,
            may_cross_slots: flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS),
            has_written: false,
        })
    }
}
