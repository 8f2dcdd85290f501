//! Memory limits that depend on the machine or the container.

use super::settings::Settings;

/// What an automatic `maxmemory` leaves for the program itself, before taking its share of the rest.
const PROGRAM_BYTES: usize = 8 << 20;
const AUTOMATIC_PERCENT: usize = 75;
/// What data may take of `maxmemory`, with the holes in its pages and what a snapshot keeps.
const DATA_PERCENT: usize = 115;
/// Buffers get this share of `maxmemory` even in a container that has no room for them.
const LEAST_SPARE_PERCENT: usize = 12;
/// Outside a container, an automatic `maxmemory-clients` is half of `maxmemory`, but no less than this.
const LEAST_FOR_CLIENTS: usize = 64 << 20;
/// The table for client-side caching may take this fraction of `maxmemory`, or else `LEAST_FOR_TRACKING`.
const TRACKING_SHARE: usize = 32;
const LEAST_FOR_TRACKING: usize = 1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sizing {
    #[default]
    Automatic,
    Bytes,
    Percent(u8),
}

/// A limit, with how it was asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SizeLimit {
    /// Zero for none. Unless given in bytes, it is known only after `Settings::resolve_limits`.
    pub bytes: usize,
    pub sizing: Sizing,
}

/// The memory that there is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemorySupply {
    pub ram: usize,
    pub container: Option<usize>,
    /// The server runs inside another program, whose needs are not known.
    pub is_shared: bool,
}

impl MemorySupply {
    /// The container's limit, if the server has it to itself.
    fn own_container(self) -> Option<usize> {
        self.container.filter(|&limit| limit < self.ram && !self.is_shared)
    }
}

impl SizeLimit {
    fn resolve(&mut self, whole: usize, automatic: usize) {
        match self.sizing {
            Sizing::Automatic => self.bytes = automatic,
            Sizing::Bytes => {}
            Sizing::Percent(percent) => self.bytes = (whole as u128 * u128::from(percent) / 100) as usize,
        }
    }
}

impl Settings {
    pub fn resolve_limits(&mut self, supply: MemorySupply) {
        let safe = supply
            .own_container()
            .map_or(0, |limit| limit.saturating_sub(PROGRAM_BYTES).max(limit / 4) * AUTOMATIC_PERCENT / 100);
        self.maxmemory.resolve(supply.container.unwrap_or(usize::MAX).min(supply.ram), safe);
        let maxmemory = self.maxmemory.bytes;
        self.maxmemory_clients
            .resolve(maxmemory, if maxmemory == 0 { 0 } else { LEAST_FOR_CLIENTS.max(maxmemory / 2) });
    }

    /// What a container leaves for all buffers while the data is at its limit. None without both limits.
    pub fn spare_memory(&self, supply: MemorySupply) -> Option<usize> {
        let percent = self.maxmemory.bytes / 100;
        let container = supply.own_container().filter(|_| percent != 0)?;
        let left =
            container.saturating_sub(PROGRAM_BYTES).saturating_sub(percent.saturating_mul(DATA_PERCENT));
        Some(left.max(percent * LEAST_SPARE_PERCENT).min(container))
    }

    /// The most that the table for client-side caching may take.
    pub fn tracking_table_max_bytes(&self) -> usize {
        if self.maxmemory.bytes == 0 || self.tracking_table_max_keys == 0 {
            return usize::MAX;
        }
        (self.maxmemory.bytes / TRACKING_SHARE).max(LEAST_FOR_TRACKING)
    }
}
