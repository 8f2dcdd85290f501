//! What clients' commands cost in each slot, while `cluster-slot-stats-enabled` asks for that.

use super::Engine;
use crate::clock::Nanos;
use crate::cluster::SlotSet;
use crate::context::{Flags, Resolved};
use crate::resp::Argv;
use crate::slot::{SLOT_COUNT, Slot};

#[derive(Clone, Copy, Default)]
pub struct SlotUse {
    pub time: Nanos,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

/// By slot; empty until something is counted.
#[derive(Default)]
pub struct SlotUsage(Vec<SlotUse>);

impl SlotUsage {
    pub(super) fn forget(&mut self, slots: &SlotSet) {
        if !self.0.is_empty() {
            slots.iter().for_each(|slot| self.0[usize::from(slot)] = SlotUse::default());
        }
    }
}

/// The size of a command in RESP.
fn request_len(argv: Argv) -> u64 {
    let header = |count: usize| 4 + count.checked_ilog10().unwrap_or(0) as usize;
    (header(argv.len()) + argv.iter().map(|word| header(word.len()) + word.len() + 2).sum::<usize>()) as u64
}

impl Engine {
    pub fn slot_use(&self, slot: Slot) -> SlotUse {
        let counted =
            self.membership.as_ref().and_then(|membership| membership.usage.0.get(usize::from(slot)));
        counted.copied().unwrap_or_default()
    }

    /// Runs a client's admitted command, and counts it for its slot.
    #[inline(never)]
    pub(super) fn execute_metered(&mut self, command: Resolved, argv: Argv, is_durable: bool) {
        let slot = self.membership.as_ref().and_then(|membership| membership.current_slot);
        let transaction =
            self.client().transaction.as_ref().filter(|_| command.spec.flags.contains(Flags::RUNS_QUEUE));
        let queued =
            transaction.iter().flat_map(|open| &open.queue).map(|(_, request)| request_len(request.argv()));
        let bytes_in = request_len(argv) + queued.sum::<u64>();
        let started = self.cx.instant();
        let replied = self.cx.reply.len();
        if is_durable {
            self.execute_durably(command, argv);
        } else {
            self.execute(command, argv);
        }
        if let (Some(slot), Some(membership)) = (slot, &mut self.membership) {
            membership.usage.0.resize(SLOT_COUNT, SlotUse::default());
            let usage = &mut membership.usage.0[usize::from(slot)];
            usage.time += self.cx.instant() - started;
            usage.bytes_in += bytes_in;
            usage.bytes_out += self.cx.reply.len().saturating_sub(replied) as u64;
        }
    }
}
