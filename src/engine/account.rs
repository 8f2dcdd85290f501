//! Shares out the memory that is not data, and follows the container's limit as it changes.
//!
//! In a container, buffers draw on one pool: what is left beside the data at its limit, and whatever the data has
//! yet to use. The table for client-side caching and replication have bounds of their own, and come first. Lua and
//! clients each get what the others leave.

use super::Engine;
use crate::clients::Close;
use crate::clock::{Nanos, SECOND};
use crate::config::{MemorySupply, Sizing};
use crate::memory;

const SUPPLY_PERIOD: Nanos = SECOND;
/// Clients and Lua each get at least this fraction of the spare memory, so that neither can shut the other out.
const LEAST_SHARE: usize = 16;
/// A round's replies may pass the clients' bound by a quarter.
const CLIENTS_PERCENT: usize = 80;
/// The least that `lua-memory-limit` can be set to.
const LEAST_FOR_LUA: usize = 1 << 20;

#[derive(Default)]
pub struct Account {
    pub supply: MemorySupply,
    next_look: Nanos,
    /// `lua-memory-limit`, or less if the container has no room for that.
    pub lua_limit: usize,
}

impl Account {
    pub(super) fn new(supply: MemorySupply) -> Self {
        Self { supply, ..Self::default() }
    }
}

impl Engine {
    /// Works the limits out again if the container's has changed.
    pub(super) fn follow_supply(&mut self) {
        if self.cx.instant() < self.account.next_look {
            return;
        }
        self.account.next_look = self.cx.instant() + SUPPLY_PERIOD;
        let supply = self.host.memory_supply();
        if supply != self.account.supply {
            self.account.supply = supply;
            self.configure(self.cx.settings.clone());
        }
    }

    /// Sets the bounds for clients and for Lua.
    pub(super) fn share_out_memory(&mut self) {
        let settings = &self.cx.settings;
        let asked = settings.maxmemory_clients;
        let mut for_clients = asked.bytes;
        let mut is_strict = asked.sizing != Sizing::Automatic && asked.bytes != 0;
        self.account.lua_limit = settings.lua_memory_limit;
        if let Some(spare) = settings.spare_memory(self.account.supply) {
            let heap = memory::usage();
            let unused = self
                .cx
                .db
                .limit
                .data_limit()
                .saturating_sub(heap.pages + heap.large - heap.orphaned.min(heap.large));
            let pool = (spare + unused)
                .saturating_sub(self.clients.tracking.allocated() + self.replication_memory());
            let left_by = |others: usize| pool.saturating_sub(others).max(spare / LEAST_SHARE);
            let cache = &self.scripts.cache;
            let libraries = &self.scripts.libraries;
            let interpreters = [cache.interpreter_memory(), libraries.interpreter_memory()];
            let lua = interpreters[0] + interpreters[1] + cache.source_memory() + libraries.source_memory();
            if asked.sizing == Sizing::Automatic {
                for_clients = left_by(lua) / 100 * CLIENTS_PERCENT;
                is_strict = true;
            }
            // A script's reply, or one to a command that it calls, may be as large again.
            let larger = interpreters[0].max(interpreters[1]);
            let for_lua = left_by(self.clients.registry.held + lua - larger) / 2;
            self.account.lua_limit = settings.lua_memory_limit.min(for_lua.max(LEAST_FOR_LUA));
        }
        let bound = &mut self.clients.registry.limits.all_clients;
        bound.bytes = for_clients;
        bound.is_strict = is_strict;
    }

    /// The backlog, and the longest stretch of the stream that waits for a replica. Replicas share its blocks.
    fn replication_memory(&self) -> usize {
        let backlog = self.replication.history.backlog.as_ref().map_or(0, |backlog| backlog.allocated());
        let replicas =
            self.replication.replicas.iter().filter_map(|replica| self.clients.registry.get(replica.id));
        backlog + replicas.map(|client| client.output_len()).max().unwrap_or(0)
    }

    pub(super) fn enforce_client_memory_limit(&mut self) {
        self.share_out_memory();
        for (size, id) in self.clients.registry.check_memory() {
            tracing::warn!(
                "Closing client {}, which holds {size} bytes: clients are over maxmemory-clients",
                id.0
            );
            self.stats.evicted_clients += 1;
            self.close_client(id, Close::Now);
        }
    }
}
