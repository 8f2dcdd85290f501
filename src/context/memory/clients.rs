//! `maxmemory-clients`: a bound on all clients' buffers together, kept by closing the largest.

use crate::context::{ClientFlags, Close, Context};
use crate::memory;

impl Context {
    /// Bytes held for clients, deleted values that only their unsent replies keep alive included.
    pub fn client_memory(&self) -> usize {
        self.clients.iter().map(|client| client.allocated()).sum::<usize>() + memory::usage().orphaned
    }

    /// Notes output that is about to be queued, so that a burst is caught before the next tick.
    #[inline]
    pub fn note_output(&mut self, bytes: usize) {
        self.stats.output_bytes += bytes as u64;
        self.clients.unchecked_output += bytes;
    }

    #[inline]
    pub fn is_client_memory_check_due(&self) -> bool {
        // Summing takes time for each client, so it is paid for by a good deal of output for each.
        const OUTPUT_PER_CLIENT: usize = 4 << 10;
        let limit = self.settings.maxmemory_clients.bytes;
        limit != 0 && self.clients.unchecked_output > limit / 8 + self.clients.len() * OUTPUT_PER_CLIENT
    }

    pub fn enforce_client_memory_limit(&mut self) {
        self.clients.unchecked_output = 0;
        let limit = self.settings.maxmemory_clients.bytes;
        let Some(mut excess @ 1..) = (limit != 0).then(|| self.client_memory().saturating_sub(limit)) else {
            return;
        };
        // Which client keeps which deleted value alive is not known, so each answers for what it shares.
        let orphaned = memory::usage().orphaned;
        let evictable = self
            .clients
            .iter()
            .filter(|client| !client.is(ClientFlags::NO_EVICT | ClientFlags::REPLICA | ClientFlags::PRIMARY));
        let mut sizes: Vec<_> = evictable
            .map(|client| (client.allocated() + client.shared_output().min(orphaned), client.id))
            .collect();
        sizes.sort_unstable();
        // A client that is exempt must not cost every small one its connection.
        if sizes.iter().map(|&(size, _)| size).sum::<usize>() <= limit {
            return;
        }
        while let Some((size, id)) = sizes.pop().filter(|_| excess > 0) {
            tracing::warn!(
                "Closing client {}, which holds {size} bytes: clients are over maxmemory-clients",
                id.0
            );
            self.stats.evicted_clients += 1;
            self.close_client(id, Close::Now);
            excess = excess.saturating_sub(size);
        }
    }
}
