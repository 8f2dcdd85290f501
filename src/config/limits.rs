//! Memory limits that depend on the machine or the container.

use super::settings::Settings;

/// What an automatic `maxmemory` leaves for the program itself, before taking its share of the rest.
const PROGRAM_BYTES: usize = 8 << 20;
/// Resident memory may exceed the limit by 15%, and buffers come on top.
const AUTOMATIC_PERCENT: usize = 75;
/// An automatic `maxmemory-clients` is half of `maxmemory`, but no less than this.
const LEAST_FOR_CLIENTS: usize = 64 << 20;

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
#[derive(Clone, Copy, Debug, Default)]
pub struct MemorySupply {
    pub ram: usize,
    pub container: Option<usize>,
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
        let container = supply.container.filter(|&limit| limit < supply.ram);
        let safe = container
            .map_or(0, |limit| limit.saturating_sub(PROGRAM_BYTES).max(limit / 4) * AUTOMATIC_PERCENT / 100);
        self.maxmemory.resolve(container.unwrap_or(supply.ram), safe);
        let maxmemory = self.maxmemory.bytes;
        self.maxmemory_clients
            .resolve(maxmemory, if maxmemory == 0 { 0 } else { LEAST_FOR_CLIENTS.max(maxmemory / 2) });
    }
}
