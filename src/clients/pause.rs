//! CLIENT PAUSE, and the clients whose next command has to wait.

use super::registry::Registry;
use super::{Client, ClientFlags};
use crate::clock::Nanos;
use crate::context::ClientId;

#[derive(Default)]
pub struct Pause {
    until: Option<Nanos>,
    stops_reads: bool,
    postponed: Vec<ClientId>,
}

impl Pause {
    #[inline]
    pub fn until(&self) -> Option<Nanos> {
        self.until
    }

    #[inline]
    pub fn stops_reads(&self) -> bool {
        self.stops_reads
    }

    /// Never shortens or loosens a pause that is under way.
    pub fn begin(&mut self, until: Nanos, stops_reads: bool) {
        self.until = self.until.max(Some(until));
        self.stops_reads |= stops_reads;
    }

    pub fn end(&mut self) {
        self.until = None;
        self.stops_reads = false;
    }

    /// Makes a client wait for `resume_postponed`.
    pub fn postpone(&mut self, client: &mut Client) {
        client.flags |= ClientFlags::POSTPONED;
        self.postponed.push(client.id);
    }

    /// Lets the postponed clients try again.
    pub fn resume_postponed(&mut self, registry: &mut Registry, now: Nanos) {
        for id in std::mem::take(&mut self.postponed) {
            registry.resume(id, now);
        }
    }
}
