//! Blocks clients, and runs their commands again when their keys change.

use std::rc::Rc;

use super::{Engine, Origin, Shutdown};
use crate::clients::{Awaited, ClientFlags, Waiter};
use crate::context::{ClientId, Resolved, Timeout};
use crate::resp::{CommandError, Request};
use crate::value;

impl Engine {
    /// Acts on what `Context::block` has left.
    #[cold]
    pub(super) fn block_on_keys(&mut self, command: Resolved) {
        let Some((wait, retry)) = self.cx.call.wait.take().map(|request| *request) else { return };
        let timeout = wait.timeout;
        self.block(command, retry, Awaited::Keys { database: self.cx.db.selected(), wait }, timeout);
    }

    /// Makes the current client wait, without a reply. It must be one that `may_block`.
    pub(super) fn block(&mut self, command: Resolved, request: Request, awaited: Awaited, timeout: Timeout) {
        self.client_mut().flags |= ClientFlags::BLOCKED;
        let waiter = Waiter {
            command,
            request: Rc::new(request),
            awaited,
            deadline: timeout.deadline(self.cx.instant()),
        };
        self.clients.blocking.add(self.client().id, waiter);
        self.refresh_checks();
    }

    /// Ends a client's wait with an error, or as if its time were up. False if it was not waiting.
    pub fn unblock(&mut self, id: ClientId, error: Option<CommandError>) -> bool {
        let Some(waiter) = self.clients.blocking.remove(id) else { return false };
        self.stats.count_calls(waiter.command, 1, 0, self.cx.settings.latency_tracking);
        if error.is_some() {
            self.stats.count_failure(waiter.command);
        }
        self.log_if_slow(id, waiter.command, waiter.request.argv(), 0);
        self.as_client(id, |engine| {
            engine.client_mut().flags -= ClientFlags::BLOCKED;
            engine.clients.tracking.end_caching_exception(engine.clients.registry.current());
            engine.client_mut().traffic.commands += 1;
            match (&error, &waiter.awaited) {
                (Some(error), _) => engine.reply_error(error),
                (None, Awaited::Keys { .. }) => engine.cx.reply.null_array(),
                (None, Awaited::Quorum(quorum)) => engine.report_tally(*quorum),
                (None, Awaited::Shutdown) => engine.reply_error(&Shutdown::FAILED),
            }
        });
        self.clients.registry.resume(id, self.cx.instant());
        true
    }

    pub fn time_out_blocked_clients(&mut self) {
        while let Some(id) = self.clients.blocking.overdue(self.cx.instant()) {
            self.unblock(id, None);
        }
    }

    /// Runs one blocked command again whose own time for that has come. False if there is none.
    pub(super) fn retry_blocked_client(&mut self) -> bool {
        let Some((id, waiter)) = self.clients.blocking.take_due_retry(self.cx.instant()) else {
            return false;
        };
        let command = waiter.command;
        let request = Rc::clone(&waiter.request);
        self.retry(id, command, request);
        self.refresh_checks();
        true
    }

    pub(super) fn serve_blocked_clients(&mut self) {
        while let Some((database, key)) = self.clients.blocking.take_ready_key() {
            let mut cursor = 0;
            loop {
                // Each client that is served may change what the key holds.
                let kind = self.cx.db.in_database(database, |db| db.inspect(&key).map(value::type_of));
                let Some((id, waiter)) =
                    self.clients.blocking.next_to_wake(database, &key, kind, &mut cursor)
                else {
                    break;
                };
                self.retry(id, waiter.command, Rc::clone(&waiter.request));
            }
            self.end_step();
        }
        self.refresh_checks();
    }

    fn retry(&mut self, id: ClientId, command: Resolved, request: Rc<Request>) {
        self.refresh_checks();
        let mut is_served = false;
        self.as_client(id, |engine| {
            engine.client_mut().flags -= ClientFlags::BLOCKED;
            match engine.admit(Origin::Woken, command, request.argv()) {
                Ok(_) => {
                    engine.call(command, request.argv());
                }
                Err(error) => engine.reject(Some(command), error),
            }
            engine.end_step();
            is_served = !engine.client().is(ClientFlags::BLOCKED);
        });
        if is_served {
            self.clients.blocking.remove(id);
            self.clients.registry.resume(id, self.cx.instant());
        }
    }
}
