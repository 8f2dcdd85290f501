//! Whether a command may run now. The checks come in Redis's order, which decides the error a client sees.

use super::Context;
use super::client::ClientFlags;
use super::command::Flags;
use super::command_table::Resolved;
use super::memory::Room;
use crate::config::Allow;
use crate::resp::{Argv, CommandError, Outcome};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Run,
    /// With `execute_durably`.
    RunDurably,
    /// Into the client's transaction.
    Queue,
    /// Until a pause ends, or a snapshot has caught up.
    Postpone,
    /// After other clients have had a turn; eviction has to catch up.
    Retry,
}

impl Context {
    /// Whether a setting such as `enable-debug-command` lets the current client in.
    pub fn allows(&self, setting: Allow) -> bool {
        setting == Allow::Yes || (setting == Allow::Local && self.client().peer.is_local())
    }

    /// Decides on a command that the current client has sent, evicting keys to make room for it.
    #[inline(always)]
    pub fn admit(&mut self, command: Resolved, argv: Argv) -> Outcome<Admission> {
        let mut own = command.spec.flags;
        if !command.spec.accepts(argv.len()) {
            return Err(CommandError::Arity(command.spec.name));
        }
        if own.contains(Flags::PROTECTED) && !self.allows(self.settings.enable_debug_command) {
            return Err(CommandError::Message(DEBUG_NOT_ALLOWED));
        }
        if !self.client().is(ClientFlags::UNRESTRICTED) {
            self.admit_restricted(command, argv)?;
        }
        if own.contains(Flags::MAY_RUN_LONG) {
            own = self.flags_with_script(command, argv);
        }
        let (flags, queued) = match &self.client().transaction {
            None => (own, false),
            Some(_) if own.contains(Flags::NO_MULTI) => {
                return Err(CommandError::Message("Command not allowed inside a transaction"));
            }
            Some(transaction) if own.contains(Flags::RUNS_QUEUE) => (own | transaction.flags, false),
            Some(_) => (own, !own.contains(Flags::NOT_QUEUED)),
        };
        if self.settings.maxmemory.bytes != 0
            && (queued || flags.intersects(Flags::WRITE | Flags::MAY_RUN_LONG))
        {
            let room = self.make_room_for_write();
            self.scripts.is_memory_full = room == Room::Full;
            match room {
                Room::Full if flags.contains(Flags::DENYOOM) => return Err(CommandError::OutOfMemory),
                // Queuing takes memory too, whatever the command.
                Room::Full if queued => return Err(CommandError::OutOfMemory),
                Room::Behind if flags.intersects(Flags::DENYOOM | Flags::MAY_RUN_LONG) => {
                    return Ok(Admission::Retry);
                }
                _ => {}
            }
        }
        if self.client().is(ClientFlags::SUBSCRIBED | ClientFlags::MONITOR | ClientFlags::REPLICA) {
            self.admit_from_listener(command)?;
        }
        if let Some(busy) = self.scripts.busy.as_ref().filter(|_| !own.contains(Flags::ALLOW_BUSY)) {
            return Err(busy.error());
        }
        if self.pause.holds_back(flags) && !self.client().is(ClientFlags::REPLICA) {
            return Ok(Admission::Postpone);
        }
        if self.persistence.is_gated {
            return self.admit_at_gate(command, flags, queued);
        }
        Ok(if queued { Admission::Queue } else { Admission::Run })
    }

    /// Subscribers, monitors and replicas may run only some commands.
    fn admit_from_listener(&self, command: Resolved) -> Outcome {
        let (flags, client) = (command.spec.flags, self.client());
        if client.is(ClientFlags::SUBSCRIBED)
            && !self.reply.is_resp3()
            && !flags.contains(Flags::WHILE_SUBSCRIBED)
        {
            return Err(only_subscriptions(command.spec.name));
        }
        if client.is(ClientFlags::MONITOR | ClientFlags::REPLICA)
            && flags.intersects(Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE)
        {
            return Err(CommandError::Message("Replica can't interact with the keyspace"));
        }
        Ok(())
    }

    /// Answers a command that was not admitted. Inside MULTI, that dooms the transaction.
    #[cold]
    pub fn reject(&mut self, command: Option<Resolved>, error: CommandError) {
        self.end_caching_exception();
        if let Some(command) = command {
            self.stats.commands[usize::from(command.id)].rejected += 1;
        }
        if command.is_some_and(|command| command.spec.flags.contains(Flags::RUNS_QUEUE)) {
            self.discard_transaction();
            let text = error.text();
            let reason = text.strip_prefix(b"ERR ").unwrap_or(&text);
            return self.reply_error(&CommandError::quoting(
                "EXECABORT Transaction discarded because of: ",
                reason,
                "",
            ));
        }
        if let Some(transaction) = &mut self.client_mut().transaction {
            transaction.doom();
        }
        self.reply_error(&error);
    }
}

const DEBUG_NOT_ALLOWED: &str = "DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can \
    run it from a local connection, otherwise you need to set this option in the configuration file, and then restart \
    the server.";

#[cold]
fn only_subscriptions(name: &str) -> CommandError {
    CommandError::line(format!(
        "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
    ))
}
