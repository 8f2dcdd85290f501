//! MONITOR: a line for every command, to the clients that have asked for it.

use std::collections::BTreeSet;

use super::Context;
use super::client::{ClientFlags, ClientId, Peer};
use super::command::Flags;
use super::command_table::Resolved;
use crate::resp::Argv;
use crate::words;

#[derive(Default)]
pub struct Monitors {
    clients: BTreeSet<ClientId>,
    /// The client whose script is running, and the depth at which it was called.
    script: Option<(ClientId, usize)>,
}

impl Monitors {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.clients.is_empty()
    }
}

/// Scripts are shown before they run, so that the commands they call come after them.
fn is_script(command: Resolved) -> bool {
    command.spec.flags.contains(Flags::SKIP_MONITOR)
}

impl Context {
    pub fn start_monitoring(&mut self) {
        self.client_mut().flags |= ClientFlags::MONITOR;
        self.monitors.clients.insert(self.client().id);
    }

    pub(super) fn stop_monitoring(&mut self, id: ClientId) {
        self.monitors.clients.remove(&id);
        self.clients.get_mut(id).into_iter().for_each(|client| client.flags -= ClientFlags::MONITOR);
    }

    /// Comes before a command while there are monitors. If true, `finish_monitored` must follow the command.
    #[cold]
    pub(super) fn begin_monitored(&mut self, command: Resolved, argv: Argv) -> bool {
        let id = self.client().id;
        // A blocked command was shown when it arrived.
        if command.spec.flags.contains(Flags::ADMIN) || self.blocking.is_waiting(id) {
            return false;
        }
        if is_script(command) {
            self.show_to_monitors(command, argv);
            self.monitors.script.get_or_insert((id, self.depth));
        }
        true
    }

    pub(super) fn finish_monitored(&mut self, command: Resolved, argv: Argv) {
        if is_script(command) {
            self.monitors.script.take_if(|&mut (_, depth)| depth == self.depth);
        } else {
            self.show_to_monitors(command, argv);
        }
    }

    fn show_to_monitors(&mut self, command: Resolved, argv: Argv) {
        let source = match &self.client().peer {
            _ if self.monitors.script.is_some_and(|(id, _)| id == self.client().id) => "lua".into(),
            Peer::Unix { path } => format!("unix:{path}"),
            peer => peer.addresses().0,
        };
        let (seconds, micros) = (self.wall_micros / 1_000_000, self.wall_micros % 1_000_000);
        let mut line = format!("{seconds}.{micros:06} [{} {source}]", self.db.selected());
        command.spec.redacted(argv).for_each(|argument| line.extend([" ", &words::quote(argument)]));
        for &id in &self.monitors.clients {
            self.clients.send(id, |output| output.simple(&line));
        }
    }
}
