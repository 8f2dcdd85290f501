//! The executor's end of the channels: takes connections' messages to the engine, and its answers back.

use std::collections::VecDeque;
use std::task::{self, Poll};

use foldhash::HashMap;

use super::bus::BusMessage;
use super::channel::Receiver;
use super::gather::Traffic;
use super::message::{Mailbox, ToConnection, ToExecutor};
use crate::admin::{Overview, Report};
use crate::context::ClientId;
use crate::engine::{Batch, Engine, Progress, Shutdown, Turn};

/// Few enough that the first client's reply is not held up long by the last one's commands.
const MESSAGES_PER_ROUND: usize = 64;

#[expect(clippy::vec_box, reason = "batches travel through channels as boxes")]
pub struct ConnectionRouter {
    inbox: Receiver<ToExecutor>,
    mailboxes: HashMap<ClientId, Mailbox>,
    messages: Vec<ToExecutor>,
    bus_messages: Vec<Box<BusMessage>>,
    batches: Vec<Box<Batch>>,
    /// Batches that have come to a command that may run long.
    pub long_batches: VecDeque<Box<Batch>>,
    /// What has come since the executor last took this.
    pub traffic: Traffic,
}

impl ConnectionRouter {
    pub fn new(inbox: Receiver<ToExecutor>) -> Self {
        Self {
            inbox,
            mailboxes: HashMap::default(),
            messages: Vec::new(),
            bus_messages: Vec::new(),
            batches: Vec::new(),
            long_batches: VecDeque::new(),
            traffic: Traffic::default(),
        }
    }

    #[inline]
    pub fn poll_messages(&mut self, cx: &mut task::Context) -> Poll<()> {
        self.inbox.poll_recv_many(cx, &mut self.messages, MESSAGES_PER_ROUND)
    }

    /// Whether the messages that have been received are more than wake-ups from the server's own threads and timers.
    pub fn has_requests(&self) -> bool {
        self.messages.iter().any(|message| !matches!(message, ToExecutor::Wake))
    }

    pub fn is_idle(&self) -> bool {
        self.inbox.is_empty() && self.long_batches.is_empty()
    }

    /// Takes what has arrived without waiting, batches set aside for a long turn first.
    pub fn take_messages(&mut self) {
        self.batches.extend(self.long_batches.drain(..));
        self.inbox.take_all(&mut self.messages);
    }

    /// Acts on the messages that have been received.
    #[inline(always)]
    pub fn run_round(&mut self, engine: &mut Engine, turn: Turn) {
        let mut messages = std::mem::take(&mut self.messages);
        for message in messages.drain(..) {
            match message {
                ToExecutor::Run(batch) => self.add_batch(batch),
                other => self.act_on(other, engine),
            }
        }
        self.messages = messages;
        // News of a failover comes before the writes that it would turn away.
        if !self.bus_messages.is_empty() {
            engine.run_bus_events(self.bus_messages.drain(..).map(|message| (message.link, message.event)));
        }
        if !self.batches.is_empty() {
            engine.run_batches(&mut self.batches, turn);
        }
    }

    #[inline(always)]
    fn add_batch(&mut self, batch: Box<Batch>) {
        self.traffic.add_batch(batch.bytes_read);
        self.batches.push(batch);
    }

    #[inline(never)]
    fn act_on(&mut self, message: ToExecutor, engine: &mut Engine) {
        match message {
            ToExecutor::Run(batch) => self.add_batch(batch),
            ToExecutor::Connect(arrival) => {
                let limits = engine.connect(arrival.id, arrival.peer, arrival.connection);
                // A connection that has ended sends `Disconnect`, so a failed send needs no handling.
                drop(arrival.mailbox.send(ToConnection::Welcome(Box::new(limits))));
                self.mailboxes.insert(arrival.id, arrival.mailbox);
            }
            ToExecutor::Buffered(bytes) => engine.clients.registry.note_traffic(bytes),
            ToExecutor::Disconnect(id) => {
                self.mailboxes.remove(&id);
                engine.remove_client(id);
            }
            ToExecutor::Stop(_) | ToExecutor::Quit if engine.stopping => {}
            ToExecutor::Linked(arrival) => {
                if engine.link_opened(arrival.id, arrival.peer, arrival.connection) {
                    self.mailboxes.insert(arrival.id, arrival.mailbox);
                }
            }
            ToExecutor::Unlinked(id, error) => {
                if let Some(error) = error {
                    engine.link_ended(id, error);
                }
                self.mailboxes.remove(&id);
                engine.remove_client(id);
            }
            ToExecutor::Stop(signal) => {
                tracing::warn!("Shutting down, as asked by {}", signal.name);
                // A failure is logged, and the server goes on.
                drop(engine.shut_down_with((signal.options)(&engine.cx.settings)));
            }
            ToExecutor::Quit => {
                tracing::warn!("Shutting down, as asked by the embedding program");
                engine.persistence.failure =
                    engine.shut_down(Shutdown { saves: None, is_forced: true }).err();
            }
            ToExecutor::Report(request) => {
                let (sections, reply) = *request;
                engine.cx.sync_clocks();
                drop(reply.send(Report::of(engine, sections)));
            }
            ToExecutor::Bus(message) => self.bus_messages.push(message),
            ToExecutor::Overview(reader, reply) => drop(reply.send(Overview::of(engine, reader))),
            ToExecutor::Wake => {}
        }
    }

    /// Makes every connection write what it has been sent, as far as it can without waiting, and end.
    pub fn hang_up(&mut self) {
        self.mailboxes.clear();
    }

    /// Adds a batch that has run outside of `run_round` to those to be delivered.
    pub fn add_finished(&mut self, batch: Box<Batch>) {
        self.batches.push(batch);
    }

    /// Logs the writes, sends batches back, and then the notices, which must not overtake them.
    #[inline(always)]
    pub fn deliver(&mut self, engine: &mut Engine) {
        engine.commit(&mut self.batches);
        for batch in self.batches.drain(..) {
            self.traffic.add_turnaround(batch.turnaround);
            if batch.progress == Progress::NeedsLongTurn {
                self.long_batches.push_back(batch);
            } else if let Some(mailbox) = self.mailboxes.get(&batch.client) {
                drop(mailbox.send(ToConnection::Done(batch)));
            }
        }
        engine.drain_notices(|id, notice| {
            if let Some(mailbox) = self.mailboxes.get(&id) {
                drop(mailbox.send(ToConnection::Notice(Box::new(notice))));
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;
    use crate::server::message::new_inbox;

    fn has_requests(messages: impl IntoIterator<Item = ToExecutor>) -> bool {
        let (sender, inbox) = new_inbox();
        messages.into_iter().for_each(|message| assert!(sender.send(message).is_ok()));
        let mut router = ConnectionRouter::new(inbox);
        _ = router.poll_messages(&mut task::Context::from_waker(Waker::noop()));
        assert!(router.is_idle());
        router.has_requests()
    }

    #[test]
    fn wake_ups_are_no_requests_and_hide_none() {
        assert!(!has_requests([]));
        assert!(!has_requests([ToExecutor::Wake, ToExecutor::Wake]));
        assert!(has_requests([ToExecutor::Wake, ToExecutor::Run(Box::default()), ToExecutor::Wake]));
    }
}
