//! `maxmemory-clients`: a bound on all clients' buffers together, kept by closing the largest.

use super::ClientFlags;
use super::registry::Registry;
use crate::context::ClientId;
use crate::memory;

/// Summing takes time for each client, so it is paid for by a good deal of output for each.
const OUTPUT_PER_CLIENT: usize = 4 << 10;

impl Registry {
    /// Bytes held for clients, deleted values that only their unsent replies keep alive included.
    pub fn memory(&self) -> usize {
        self.iter().map(|client| client.allocated()).sum::<usize>() + memory::usage().orphaned
    }

    /// Notes output that is about to be queued, so that a burst is caught before the next tick.
    #[inline]
    pub fn note_output(&mut self, bytes: usize) {
        self.unchecked_output += bytes;
    }

    #[inline]
    pub fn is_memory_check_due(&self, limit: usize) -> bool {
        limit != 0 && self.unchecked_output > limit / 8 + self.len() * OUTPUT_PER_CLIENT
    }

    /// The clients to close so that the rest fit `limit`, each with its size.
    pub fn check_memory(&mut self, limit: usize) -> Vec<(usize, ClientId)> {
        self.unchecked_output = 0;
        let mut excess = if limit == 0 { 0 } else { self.memory().saturating_sub(limit) };
        if excess == 0 {
            return Vec::new();
        }
        // Which client keeps which deleted value alive is not known, so each answers for what it shares.
        let orphaned = memory::usage().orphaned;
        let evictable = self
            .iter()
            .filter(|client| !client.is(ClientFlags::NO_EVICT | ClientFlags::REPLICA | ClientFlags::PRIMARY));
        let mut sizes: Vec<_> = evictable
            .map(|client| (client.allocated() + client.shared_output().min(orphaned), client.id))
            .collect();
        // A client that is exempt must not cost every small one its connection.
        if sizes.iter().map(|&(size, _)| size).sum::<usize>() <= limit {
            return Vec::new();
        }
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
