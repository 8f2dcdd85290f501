//! Whether a command may run now. The checks come in Redis's order, which decides the error a client sees.

use super::checks::Checks;
use super::memory_limit::BIG_WRITE;
use super::{Engine, Permissions};
use crate::acl::Place;
use crate::clients::ClientFlags;
use crate::config::Allow;
use crate::context::{Flags, Resolved};
use crate::keyspace::Room;
use crate::resp::{Argv, CommandError, Outcome};

const DEBUG_NOT_ALLOWED: &str = "DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can \
    run it from a local connection, otherwise you need to set this option in the configuration file, and then restart \
    the server.";

/// Where a command comes from.
pub enum Origin<'a> {
    Client,
    /// EXEC runs it. It was admitted when it was queued, but the user may have changed since.
    Transaction,
    /// It was admitted before it blocked, and one of its keys has changed.
    Woken,
    Script(&'a mut Permissions),
    Primary,
    /// The AOF, during a load.
    Log,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Run,
    /// With `execute_durably`.
    RunDurably,
    /// With `execute_metered`.
    RunMetered,
    RunMeteredDurably,
    /// Into the client's transaction.
    Queue,
    /// Until a pause ends, or a snapshot has caught up.
    Postpone,
    /// After other clients have had a turn; eviction has to catch up.
    Retry,
}

impl Admission {
    #[inline]
    pub fn runs_now(self) -> bool {
        !matches!(self, Self::Queue | Self::Postpone | Self::Retry)
    }
}

impl Engine {
    /// The one gate before every command. For a client's write, it also evicts keys to make room.
    #[inline(always)]
    pub fn admit(&mut self, origin: Origin, command: Resolved, argv: Argv) -> Outcome<Admission> {
        debug_assert_eq!(self.checks, self.checks_in_force(), "the checks are stale");
        self.check_form(&origin, command, argv)?;
        if !self.client().is(ClientFlags::UNRESTRICTED) {
            let place = match origin {
                Origin::Client if self.client().transaction.is_some() => Place::Queue,
                Origin::Transaction => Place::Exec,
                Origin::Script(_) => Place::Script,
                _ => Place::TopLevel,
            };
            self.check_access(place, matches!(origin, Origin::Client), command, argv)?;
        }
        match origin {
            Origin::Client => self.schedule_for_client(command, argv),
            Origin::Primary => Ok(self.schedule_for_primary(command)),
            Origin::Script(permissions) => {
                self.check_script_call(command, argv, permissions).map(|()| Admission::Run)
            }
            Origin::Woken => self.route_woken(command, argv).map(|()| Admission::Run),
            Origin::Transaction | Origin::Log => Ok(Admission::Run),
        }
    }

    /// Whether the admission of a command holds for others like it that follow, and nobody watches them singly.
    #[inline]
    pub(super) fn admits_run(&self, command: Resolved) -> bool {
        let flags = command.spec.flags;
        let allowed =
            if flags.contains(Flags::WRITE) { Checks::ALLOW_WRITE_RUNS } else { Checks::ALLOW_READ_RUNS };
        flags.contains(Flags::BATCHABLE)
            && !command.is_renamed
            && allowed.contains(self.checks)
            && self.client().is(ClientFlags::UNRESTRICTED)
            && !self.client().is(ClientFlags::TRACKING)
    }

    /// Whether a setting such as `enable-debug-command` lets the current client in.
    pub fn allows(&self, setting: Allow) -> bool {
        setting == Allow::Yes || (setting == Allow::Local && self.client().peer.is_local())
    }

    /// Whether such a command, with so many arguments, can come from there at all.
    #[inline(always)]
    fn check_form(&self, origin: &Origin, command: Resolved, argv: Argv) -> Outcome {
        let spec = command.spec;
        let has_arity = spec.accepts(argv.len());
        let message = match origin {
            Origin::Client if !has_arity => return Err(CommandError::Arity(spec.name)),
            Origin::Client
                if spec.flags.contains(Flags::PROTECTED)
                    && !self.allows(self.cx.settings.enable_debug_command) =>
            {
                DEBUG_NOT_ALLOWED
            }
            Origin::Script(_) if !has_arity => "Wrong number of args calling Redis command from script",
            Origin::Script(_)
                if spec.flags.intersects(Flags::NOSCRIPT | Flags::PROTECTED | Flags::MAY_RUN_LONG) =>
            {
                "This Redis command is not allowed from script"
            }
            Origin::Transaction | Origin::Script(_) if self.has_met_unknown_write() => {
                "an earlier command was not understood"
            }
            Origin::Primary | Origin::Log if !has_arity => return Err(CommandError::Arity(spec.name)),
            Origin::Primary | Origin::Log
                if !(spec.may_be_logged() || spec.flags.contains(Flags::FROM_PRIMARY)) =>
            {
                "no primary may send this command"
            }
            _ => return Ok(()),
        };
        Err(CommandError::Message(message))
    }

    #[inline(always)]
    fn schedule_for_client(&mut self, command: Resolved, argv: Argv) -> Outcome<Admission> {
        let mut own = command.spec.flags;
        if own.contains(Flags::MAY_RUN_LONG) {
            own = self.scripts.flags_of(command, argv);
        }
        let (flags, is_queued) = match &self.client().transaction {
            None => (own, false),
            Some(_) if own.contains(Flags::NO_MULTI) => {
                return Err(CommandError::Message("Command not allowed inside a transaction"));
            }
            Some(transaction) if own.contains(Flags::RUNS_QUEUE) => (own | transaction.flags, false),
            Some(_) => (own, !own.contains(Flags::NOT_QUEUED)),
        };
        if self.checks.contains(Checks::CLUSTER) {
            self.route_client(command, argv, flags)?;
        }
        if self.checks.contains(Checks::MEMORY_LIMIT)
            && flags.intersects(Flags::WRITE | Flags::DENYOOM | Flags::MAY_RUN_LONG)
        {
            let is_big = argv.extent() > BIG_WRITE;
            if is_big && own.contains(Flags::DENYOOM) && !command.spec.flags.contains(Flags::MAY_RUN_LONG) {
                self.cx.check_fit(argv)?;
            }
            let room = self.make_room_for_write(is_big);
            self.scripts.is_memory_full = room == Room::Full;
            match room {
                Room::Full if flags.contains(Flags::DENYOOM) => {
                    return Err(CommandError::OutOfMemory);
                }
                Room::Behind if flags.intersects(Flags::DENYOOM | Flags::MAY_RUN_LONG) => {
                    return Ok(Admission::Retry);
                }
                _ => {}
            }
        }
        if self.client().is(ClientFlags::SUBSCRIBED | ClientFlags::MONITOR | ClientFlags::REPLICA) {
            self.check_listener(command)?;
        }
        if self.needs_state_checks() {
            return self.check_state(command, flags, is_queued);
        }
        Ok(if is_queued { Admission::Queue } else { Admission::Run })
    }

    /// Subscribers, monitors and replicas may run only some commands.
    fn check_listener(&self, command: Resolved) -> Outcome {
        let flags = command.spec.flags;
        let client = self.client();
        if client.is(ClientFlags::SUBSCRIBED)
            && !self.cx.reply.is_resp3()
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

    #[inline]
    fn needs_state_checks(&self) -> bool {
        self.checks.intersects(Checks::BUSY_SCRIPT | Checks::WRITES_HELD | Checks::STATE | Checks::SLOT_USAGE)
    }

    /// What a busy script, a pause, a load, a slow or failing disk, or being a replica means for a client's command.
    /// For EXEC, `flags` include those of the queued commands.
    #[inline(never)]
    fn check_state(&mut self, command: Resolved, flags: Flags, is_queued: bool) -> Outcome<Admission> {
        if let Some(busy) = &self.scripts.busy
            && !command.spec.flags.contains(Flags::ALLOW_BUSY)
        {
            return Err(busy.error());
        }
        let may_write = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        let is_paused = self.checks.contains(Checks::READS_PAUSED)
            || (may_write && self.checks.intersects(Checks::WRITES_HELD));
        if is_paused && !self.client().is(ClientFlags::REPLICA) {
            return Ok(Admission::Postpone);
        }
        if self.client().follows_redirects && flags.intersects(Flags::WRITE | Flags::READONLY) {
            self.redirect_to_primary()?;
        }
        if flags.contains(Flags::WRITE) {
            self.check_writable()?;
        } else if command.spec.flags.contains(Flags::CHECKS_DISK) {
            self.persistence.check_disk(&self.cx.settings)?;
        }
        if !flags.contains(Flags::STALE) || !self.all_have(command, Flags::STALE) {
            self.check_fresh()?;
        }
        if self.checks.contains(Checks::LOADING) && !self.runs_while_loading(command, flags) {
            return Err(CommandError::Loading);
        }
        let admission = if is_queued {
            Admission::Queue
        } else if !may_write {
            Admission::Run
        } else if self.waits_for_snapshot() {
            Admission::Postpone
        } else if self.checks.contains(Checks::DURABLE_WRITES) && self.persistence.aof.error().is_none() {
            Admission::RunDurably
        } else {
            Admission::Run
        };
        Ok(match admission {
            Admission::Run if self.checks.contains(Checks::SLOT_USAGE) => Admission::RunMetered,
            Admission::RunDurably if self.checks.contains(Checks::SLOT_USAGE) => Admission::RunMeteredDurably,
            _ => admission,
        })
    }

    /// On a replica, the error that sends a client to the primary.
    #[cold]
    fn redirect_to_primary(&self) -> Outcome {
        match &self.replication.upstream {
            Some(upstream) => Err(CommandError::line(format!("REDIRECT {}", upstream.address))),
            None => Ok(()),
        }
    }

    /// The error for a write, while the current client may make none.
    fn check_writable(&self) -> Outcome {
        if self.client().is(ClientFlags::PRIMARY) || self.checks.contains(Checks::UNAVAILABLE) {
            return Ok(());
        }
        self.persistence.check_disk(&self.cx.settings)?;
        self.replication.check_writable(&self.cx)
    }

    /// The error for a command that shows data, while that may be out of date and must not be served.
    #[inline]
    pub(super) fn check_fresh(&self) -> Outcome {
        if self.checks.contains(Checks::UNAVAILABLE) {
            Ok(())
        } else {
            self.replication.check_fresh(&self.cx.settings)
        }
    }

    fn runs_while_loading(&self, command: Resolved, flags: Flags) -> bool {
        if self.persistence.is_unavailable() {
            return self.all_have(command, Flags::LOADING);
        }
        // Sentinel must be able to repoint a replica whose sync has stalled; no snapshot can begin meanwhile.
        !flags.contains(Flags::NO_ASYNC_LOADING) || self.all_have(command, Flags::STALE)
    }

    /// Whether a command has a flag, as have all that it runs.
    fn all_have(&self, command: Resolved, flag: Flags) -> bool {
        let runs_queue = command.spec.flags.contains(Flags::RUNS_QUEUE);
        let queue = self.client().transaction.iter().filter(|_| runs_queue).flat_map(|open| &open.queue);
        queue.map(|(queued, _)| queued).chain([&command]).all(|each| each.spec.flags.contains(flag))
    }

    /// Whether the current client's write has to wait until a snapshot keeps less memory.
    #[inline]
    fn waits_for_snapshot(&mut self) -> bool {
        if !self.checks.contains(Checks::SNAPSHOT) {
            return false;
        }
        let client = self.client().id;
        let is_admitted = self.persistence.admits_write(&mut self.cx, client);
        if self.persistence.is_crowded() || self.checks.contains(Checks::CROWDED) {
            self.refresh_checks();
        }
        !is_admitted
    }

    /// A command from the primary may have to wait, but is never refused for the state that this server is in.
    #[inline]
    fn schedule_for_primary(&mut self, command: Resolved) -> Admission {
        if self.checks.contains(Checks::BUSY_SCRIPT) {
            Admission::Retry
        } else if self.checks.intersects(Checks::WRITES_HELD) || self.waits_for_snapshot() {
            Admission::Postpone
        } else if !self.make_room_on_replica() {
            Admission::Retry
        } else if self.client().transaction.is_some() && !command.spec.flags.contains(Flags::NOT_QUEUED) {
            Admission::Queue
        } else {
            Admission::Run
        }
    }

    #[inline]
    fn check_script_call(&self, command: Resolved, argv: Argv, permissions: &mut Permissions) -> Outcome {
        let flags = command.spec.flags;
        if permissions.is_read_only && flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(CommandError::Message("Write commands are not allowed from read-only scripts."));
        }
        if self.checks.intersects(Checks::STATE) {
            // After its first write a script has to be able to finish.
            if flags.contains(Flags::WRITE) && !permissions.has_written {
                self.check_writable()?;
            }
            if !flags.contains(Flags::STALE) && self.check_fresh().is_err() {
                return Err(CommandError::Message("Can not execute the command on a stale replica"));
            }
        }
        if flags.contains(Flags::DENYOOM) && !permissions.may_add_data && !permissions.has_written {
            return Err(CommandError::OutOfMemory);
        }
        if flags.contains(Flags::DENYOOM) && argv.extent() > BIG_WRITE {
            self.cx.check_fit(argv)?;
        }
        if self.checks.contains(Checks::CLUSTER) {
            self.route_script_call(command, argv, permissions)?;
        }
        permissions.has_written |= flags.contains(Flags::WRITE);
        Ok(())
    }

    /// Answers a command that was not admitted. Inside MULTI, that dooms the transaction.
    #[cold]
    pub(super) fn reject(&mut self, command: Option<Resolved>, error: CommandError) {
        self.clients.tracking.end_caching_exception(self.clients.registry.current());
        if let Some(command) = command {
            self.stats.commands[usize::from(command.id)].rejected += 1;
        }
        if command.is_some_and(|command| command.spec.flags.contains(Flags::RUNS_QUEUE)) {
            self.take_transaction();
            if matches!(error, CommandError::Redirect(_)) {
                return self.reply_error(&error);
            }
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

#[cold]
fn only_subscriptions(name: &str) -> CommandError {
    CommandError::line(format!(
        "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
    ))
}
