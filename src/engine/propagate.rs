//! Tells watchers, subscribers, blocked clients, the AOF and the replicas what has happened to keys.

use super::Engine;
use super::checks::Checks;
use crate::clients::{ClientFlags, Clients, Notification};
use crate::keyspace::{Record, Subkeys};
use crate::resp::Argv;

impl Engine {
    /// Follows each command, nested or not: acts on the journal, and adds the command to the step's effects.
    #[inline(always)]
    pub(super) fn propagate(&mut self, argv: Argv, changed_data: impl FnOnce(&Self) -> bool) {
        self.drain_journal();
        if self.cx.effects.is_enabled() {
            let changed_data = changed_data(self);
            self.cx.effects.finish_command(self.cx.db.selected(), argv, changed_data);
        }
    }

    /// Follows a client's command or a job's step: sends the events of the keys that changed, ends the step in the
    /// AOF and the replication stream, and wakes blocked clients.
    #[inline]
    pub fn after_command(&mut self) {
        self.end_step();
        if self.clients.blocking.has_ready_keys() && !self.cx.is_in_command() {
            self.serve_blocked_clients();
        }
    }

    /// Ends an atomic step, unless a command is still running.
    #[inline]
    pub(super) fn end_step(&mut self) {
        self.drain_journal();
        if self.cx.effects.is_enabled() && !self.cx.is_in_command() && self.cx.effects.finish_step() {
            self.note_written();
        }
    }

    /// Acts on what has happened to keys so far.
    #[inline]
    pub fn drain_journal(&mut self) {
        if !self.cx.db.journal.is_empty() {
            self.act_on_journal();
        }
    }

    fn act_on_journal(&mut self) {
        let lines = self.cx.db.journal.take();
        let classes = self.cx.settings.notify_keyspace_events;
        for (record, database, bytes) in lines.iter() {
            match record {
                Record::Changed => self.key_changed(database, bytes, true),
                Record::Reaped => self.key_changed(database, bytes, false),
                Record::Ready => self.clients.blocking.note_change(database, bytes),
                Record::Event(event) => {
                    self.clients.notify(Notification { classes, database, key: bytes, event })
                }
                Record::SubkeyEvent(event, key_len) => {
                    let (key, subkeys) = bytes.split_at(key_len);
                    self.clients
                        .notify_subkeys(Notification { classes, database, key, event }, Subkeys(subkeys));
                }
                Record::Effect => self.cx.effects.add_encoded(database, bytes),
                Record::AlsoPropagate => self.cx.effects.also_propagate(database, bytes),
            }
        }
        self.cx.db.journal.recycle(lines);
    }

    fn key_changed(&mut self, database: usize, key: &[u8], is_by_command: bool) {
        if is_by_command && self.checks.contains(Checks::LOCAL_WRITES) {
            let is_local =
                !self.client().is(ClientFlags::PRIMARY) && !self.checks.contains(Checks::UNAVAILABLE);
            self.replication.local_keys.note_change(&self.cx.db, database, key, is_local);
        }
        let Clients { registry, watches, blocking, tracking, .. } = &mut self.clients;
        let author = is_by_command.then(|| registry.current().id);
        watches.touch(registry, &self.cx.db, database, key);
        blocking.note_change(database, key);
        tracking.invalidate(registry, key, author);
    }
}
