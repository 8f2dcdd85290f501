//! CLIENT PAUSE: holds back writes, or all commands, and with them expiry and eviction.

use super::Context;
use super::client::{ClientFlags, ClientId};
use super::command::Flags;
use crate::clock::Nanos;

#[derive(Default)]
pub struct Pause {
    until: Option<Nanos>,
    stops_reads: bool,
    /// Writes wait for a failover or a shutdown, whatever CLIENT PAUSE says.
    pub(super) is_held: bool,
    postponed: Vec<ClientId>,
}

impl Pause {
    #[inline]
    pub fn is_active(&self) -> bool {
        self.until.is_some() | self.is_held
    }

    #[inline]
    pub fn until(&self) -> Option<Nanos> {
        self.until
    }

    #[inline]
    pub(super) fn holds_back(&self, flags: Flags) -> bool {
        self.is_active() && (self.stops_reads || flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE))
    }
}

impl Context {
    /// Never shortens or loosens a pause that is under way.
    pub fn pause_clients(&mut self, duration: Nanos, stops_reads: bool) {
        self.pause.until = self.pause.until.max(Some(self.instant.saturating_add(duration)));
        self.pause.stops_reads |= stops_reads;
        self.refresh_modes();
    }

    pub fn unpause_clients(&mut self) {
        (self.pause.until, self.pause.stops_reads) = (None, false);
        self.resume_postponed();
        self.refresh_modes();
    }

    pub(super) fn hold_writes(&mut self, is_held: bool) {
        self.pause.is_held = is_held;
        self.resume_postponed();
        self.refresh_modes();
    }

    /// Lets the postponed clients try again.
    pub(super) fn resume_postponed(&mut self) {
        for id in std::mem::take(&mut self.pause.postponed) {
            self.clients.resume(id, self.instant);
        }
    }

    /// Makes the current client wait for the end of the pause.
    pub fn postpone(&mut self) {
        self.client_mut().flags |= ClientFlags::POSTPONED;
        self.pause.postponed.push(self.client().id);
    }
}
