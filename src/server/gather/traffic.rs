//! How batches have been coming.

use crate::clock::Nanos;

/// The most that Linux delivers at once.
const PACKET_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub struct Traffic {
    /// A long batch counts once for each packet, since each may wake the thread.
    pub count: u64,
    /// The least time between two batches of one client.
    pub shortest_turnaround: Nanos,
}

impl Default for Traffic {
    fn default() -> Self {
        Self { count: 0, shortest_turnaround: Nanos::MAX }
    }
}

impl Traffic {
    #[inline]
    pub fn add_batch(&mut self, bytes: usize) {
        self.count += 1 + (bytes / PACKET_BYTES) as u64;
    }

    #[inline]
    pub fn add_turnaround(&mut self, turnaround: Nanos) {
        self.shortest_turnaround = self.shortest_turnaround.min(turnaround);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_counts_once_for_each_packet() {
        for (bytes, packets) in [(0, 1), (60_000, 1), (100_000, 2), (1_000_000, 16)] {
            let mut traffic = Traffic::default();
            traffic.add_batch(bytes);
            assert_eq!(traffic.count, packets, "{bytes}");
        }
    }
}
