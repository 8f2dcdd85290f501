//! Tells those who watch commands: monitors, the command logs, the latency monitor, HOTKEYS and tracking.

use super::Engine;
use crate::clients::ClientFlags;
use crate::clock::{MICROSECOND, Nanos};
use crate::context::{ClientId, Flags, Resolved};
use crate::resp::{Argv, Mark};
use crate::stats::{HotKeys, LogKind, Notable, Reading};

impl Engine {
    /// Comes before a command while there are monitors. True if it is to be shown.
    #[cold]
    pub(super) fn begin_monitored(&mut self, command: Resolved, argv: Argv) -> bool {
        // A blocked command was shown when it arrived.
        if command.spec.flags.contains(Flags::ADMIN) || self.clients.blocking.is_waiting(self.client().id) {
            return false;
        }
        self.clients.monitors.before_command(&mut self.clients.registry, &self.cx, command, argv);
        true
    }

    /// Whether the command that has just run may concern a log.
    #[inline(always)]
    pub(super) fn is_notable(&self, argv: Argv, elapsed: Nanos) -> bool {
        elapsed >= self.notable.duration || argv.extent() + self.cx.reply.len() >= self.notable.size
    }

    pub(super) fn refresh_notable(&mut self) {
        let wants_all = self.active_hot_keys().is_some();
        self.notable = if wants_all { Notable::EVERYTHING } else { Notable::new(&self.cx.settings) };
    }

    /// Follows a command whose reply began at `mark`. Most commands never come here.
    #[cold]
    pub(super) fn observe(
        &mut self,
        command: Resolved,
        argv: Argv,
        elapsed: Nanos,
        mark: Mark,
        is_monitored: bool,
    ) {
        let flags = command.spec.flags;
        let id = self.client().id;
        self.latency.record(
            &self.cx,
            if flags.contains(Flags::FAST) { "fast-command" } else { "command" },
            elapsed,
        );
        if !self.client().is(ClientFlags::BLOCKED) && self.is_notable(argv, elapsed) {
            let request_len = argv.encoded_len() as u64;
            let reply_len = self.cx.reply.len_since(mark) as u64;
            self.log_if_slow(id, command, argv, elapsed);
            self.log_command(LogKind::LargeRequest, id, command, argv, request_len);
            self.log_command(LogKind::LargeReply, id, command, argv, reply_len);
            // A script counts through the commands that it calls.
            if let Some(session) = &mut self.hot_keys
                && session.is_active()
                && !flags.contains(Flags::MAY_RUN_LONG)
            {
                let started = self.cx.instant();
                session.record(command, argv, elapsed, request_len + reply_len);
                session.own_nanos += self.cx.read_clock() - started;
            }
        }
        if is_monitored {
            self.clients.monitors.after_command(&mut self.clients.registry, &self.cx, command, argv);
        }
        self.clients.tracking.note_reads(id, command, argv);
        if !self.cx.is_in_command() && !flags.contains(Flags::KEEPS_CACHING) {
            self.clients.tracking.end_caching_exception(self.clients.registry.current());
        }
    }

    pub(super) fn log_if_slow(&mut self, id: ClientId, command: Resolved, argv: Argv, elapsed: Nanos) {
        if self.log_command(LogKind::Slow, id, command, argv, elapsed / MICROSECOND) {
            self.stats.count_slow_call(command, elapsed);
        }
    }

    fn log_command(&mut self, kind: LogKind, id: ClientId, command: Resolved, argv: Argv, cost: u64) -> bool {
        let registry = &self.clients.registry;
        self.command_logs.record(&self.cx, kind, command, argv, cost, || {
            let client = registry.get(id).unwrap_or(registry.current());
            (client.peer.addresses().0, client.name.clone())
        })
    }

    pub fn active_hot_keys(&self) -> Option<&HotKeys> {
        self.hot_keys.as_deref().filter(|session| session.is_active())
    }

    pub fn start_hot_keys(&mut self, session: HotKeys) {
        self.hot_keys = Some(Box::new(session));
        self.refresh_notable();
    }

    /// False if no keys were being tracked.
    pub fn stop_hot_keys(&mut self) -> bool {
        let end = self.reading();
        let Some(session) = self.hot_keys.as_mut().filter(|session| session.is_active()) else {
            return false;
        };
        session.end = Some(end);
        self.refresh_notable();
        self.refresh_checks();
        true
    }

    /// The time, and the process's use of the CPU.
    pub fn reading(&self) -> Reading {
        let process = self.host.process();
        Reading { instant: self.cx.instant(), user_time: process.user_time, system_time: process.system_time }
    }
}
