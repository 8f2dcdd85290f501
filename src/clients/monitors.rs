//! MONITOR: a line for every command, to the clients that have asked for it.

use std::collections::BTreeSet;

use super::registry::Registry;
use super::{Client, ClientFlags, Peer};
use crate::context::{ClientId, Context, Flags, Resolved};
use crate::resp::Argv;
use crate::words;

#[derive(Default)]
pub struct Monitors {
    clients: BTreeSet<ClientId>,
    /// The client whose script is running, and the depth at which it was called.
    script: Option<(ClientId, usize)>,
}

/// Scripts are shown before they run, so that the commands they call come after them.
fn is_script(command: Resolved) -> bool {
    command.spec.flags.contains(Flags::SKIP_MONITOR)
}

impl Monitors {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.clients.is_empty()
    }

    pub fn start(&mut self, client: &mut Client) {
        client.flags |= ClientFlags::MONITOR;
        self.clients.insert(client.id);
    }

    pub(super) fn stop(&mut self, client: &mut Client) {
        client.flags -= ClientFlags::MONITOR;
        self.clients.remove(&client.id);
    }

    /// Comes before a command of the current client that is to be shown. `after_command` must follow.
    pub fn before_command(&mut self, registry: &mut Registry, cx: &Context, command: Resolved, argv: Argv) {
        if is_script(command) {
            self.show(registry, cx, command, argv);
            self.script.get_or_insert((registry.current().id, cx.call.depth));
        }
    }

    pub fn after_command(&mut self, registry: &mut Registry, cx: &Context, command: Resolved, argv: Argv) {
        if !is_script(command) {
            self.show(registry, cx, command, argv);
        } else if self.script.is_some_and(|(_, depth)| depth == cx.call.depth) {
            self.script = None;
        }
    }

    fn show(&self, registry: &mut Registry, cx: &Context, command: Resolved, argv: Argv) {
        let client = registry.current();
        let source = match &client.peer {
            _ if self.script.is_some_and(|(id, _)| id == client.id) => "lua".into(),
            Peer::Unix { path } => format!("unix:{path}"),
            peer => peer.addresses().0,
        };
        let seconds = cx.wall_micros() / 1_000_000;
        let micros = cx.wall_micros() % 1_000_000;
        let mut line = format!("{seconds}.{micros:06} [{} {source}]", cx.db.selected());
        for argument in command.spec.redacted(argv) {
            line.extend([" ", &words::quote(argument)]);
        }
        for &id in &self.clients {
            registry.send(id, |output| output.simple(&line));
        }
    }
}
