//! `maxmemory-clients`: a bound on all clients' buffers together, kept by closing the largest.
//!
//! A bound that nobody has asked for, and that no container makes necessary, closes only clients that have stalled.

use std::sync::atomic::Ordering::Relaxed;

use super::registry::Registry;
use super::{Client, ClientFlags};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::context::ClientId;
use crate::memory;

/// Summing takes time for each client, so it is paid for by a good deal of traffic for each.
const TRAFFIC_PER_CLIENT: usize = 4 << 10;
/// A slow reader's socket takes bytes only every few seconds.
const LONGEST_PATIENCE: Nanos = 5 * SECOND;
/// For clients whose output keeps growing, and when buffers are far over the bound.
const SHORTEST_PATIENCE: Nanos = 200 * MILLISECOND;
/// A client with more than this fraction of the bound is looked at in each round.
const HOLDER_SHARE: usize = 64;

const EXEMPT: ClientFlags = ClientFlags::NO_EVICT.union(ClientFlags::REPLICA).union(ClientFlags::PRIMARY);
const LISTENING: ClientFlags = ClientFlags::SUBSCRIBED.union(ClientFlags::MONITOR);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ClientsBound {
    /// Zero for none.
    pub bytes: usize,
    /// It holds for clients that keep reading or writing too.
    pub is_strict: bool,
}

impl Client {
    /// Counts `elapsed` as stalled if it holds buffers, and has neither taken nor sent anything `since` then.
    fn note_progress(&mut self, since: Nanos, elapsed: Nanos) {
        let has_moved = self.connection.has_moved.swap(false, Relaxed) || self.last_active >= since;
        let holds_buffers =
            self.output_len() > 0 || self.connection.unread.load(Relaxed) > 0 || self.transaction.is_some();
        let is_stalled = holds_buffers && !has_moved && !self.is(ClientFlags::POSTPONED);
        self.stalled_for = if is_stalled { self.stalled_for + elapsed } else { 0 };
    }
}

impl Registry {
    /// Bytes held for clients, deleted values and messages that only their unsent replies keep alive included.
    pub fn memory(&self) -> usize {
        self.iter().map(Client::allocated).sum::<usize>() + memory::usage().orphaned
    }

    /// Notes bytes that may stay in a buffer, so that a burst is caught before the next tick.
    #[inline]
    pub fn note_traffic(&mut self, bytes: usize) {
        self.unchecked_traffic += bytes;
    }

    #[inline]
    pub fn is_memory_check_due(&self) -> bool {
        let limit = self.limits.all_clients.bytes;
        limit != 0 && self.unchecked_traffic > limit / 16 + self.len() * TRAFFIC_PER_CLIENT
    }

    /// Comes at each tick. Stalls are counted in ticks, so the time for which the server itself was busy is not.
    pub fn note_progress(&mut self, last_tick: Nanos, tick_length: Nanos) {
        if self.limits.all_clients.bytes != 0 && !self.limits.all_clients.is_strict {
            for client in self.iter_mut() {
                client.note_progress(last_tick, tick_length);
            }
        }
    }

    /// Leaves a round's replies and messages only the room that the largest clients do not hold, or a quarter.
    #[inline]
    pub fn begin_round(&mut self) {
        if !self.holders.is_empty() {
            let held: usize = self.holders.iter().filter_map(|&id| self.get(id)).map(Client::allocated).sum();
            self.piled = self.piled.max(held.min(self.limits.all_clients.bytes / 4 * 3));
        }
    }

    /// Counts a long reply from now, although its connection has yet to get it.
    #[cold]
    pub fn note_long_reply(&mut self, bytes: usize) {
        self.current().connection.unsent_buffers.fetch_add(bytes, Relaxed);
        if self.limits.all_clients.is_strict {
            self.piled += bytes;
        }
    }

    /// The clients to close so that the rest fit the bound, each with its size.
    pub fn check_memory(&mut self) -> Vec<(usize, ClientId)> {
        let ClientsBound { bytes: limit, is_strict } = self.limits.all_clients;
        self.unchecked_traffic = 0;
        self.holders.clear();
        self.held = if limit == 0 { 0 } else { self.memory() };
        if is_strict && self.held > limit / 4 {
            let holders =
                self.iter().filter(|client| client.allocated() > limit / HOLDER_SHARE && !client.is(EXEMPT));
            self.holders = holders.map(|client| client.id).collect();
        }
        if self.held <= limit {
            return Vec::new();
        }
        // Which client keeps which deleted value alive is not known, so each answers for what it shares.
        let orphaned = memory::usage().orphaned;
        let size_of = |client: &Client| client.allocated() + client.shared_output().min(orphaned);
        // One long reply is no reason for haste, but many are.
        let others = self.held.saturating_sub(self.iter().map(size_of).max().unwrap_or(0));
        let patience = (LONGEST_PATIENCE as f64 * limit as f64 / others.max(limit) as f64) as Nanos;
        let may_close = |client: &&Client| {
            let patience = if client.is(LISTENING) { 0 } else { patience };
            !client.is(EXEMPT) && (is_strict || client.stalled_for >= patience.max(SHORTEST_PATIENCE))
        };
        let mut sizes: Vec<_> =
            self.iter().filter(may_close).map(|client| (size_of(client), client.id)).collect();
        // A client that may not be closed must not cost every small one its connection.
        let closable = sizes.iter().map(|&(size, _)| size).sum::<usize>();
        if closable <= limit {
            return Vec::new();
        }
        let mut excess = if is_strict { self.held } else { self.held.min(closable) } - limit;
        sizes.sort_unstable();
        let mut victims = Vec::new();
        while excess > 0
            && let Some((size, id)) = sizes.pop()
        {
            victims.push((size, id));
            excess = excess.saturating_sub(size);
        }
        victims
    }
}
