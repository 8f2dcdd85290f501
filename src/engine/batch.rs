//! The message that carries requests to the executor, and their replies back.

use super::plan::Plan;
use crate::clock::Nanos;
use crate::context::ClientId;
use crate::resp::{Input, Limits, ProtocolError, Reply};

/// Why the engine has handed a batch back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Progress {
    /// It is finished, or has had its share; whatever is left can come again.
    #[default]
    Ready,
    /// The client is blocked or paused until a notice resumes it. If it leaves, its commands are dropped.
    Waiting,
    /// Its next write waits for a snapshot to catch up, and must run even if the client has stopped sending.
    HeldUp,
    /// The next command must run in a `Turn::Long`.
    NeedsLongTurn,
    /// The link to the primary has used all that it can.
    NeedsInput,
    /// The client is closing.
    Closed,
}

/// Why a connection cannot go on.
#[derive(Clone, Copy, Debug)]
pub enum Refusal {
    Protocol(ProtocolError),
    QueryBufferLimit,
}

/// It goes back and forth with its buffers, so the steady state allocates nothing.
#[derive(Default)]
pub struct Batch {
    pub client: ClientId,
    pub input: Input,
    pub reply: Reply,
    pub progress: Progress,
    /// Bytes read since the engine last saw the batch.
    pub bytes_read: usize,
    pub refusal: Option<Refusal>,
    /// The time since the client was last active; the engine sets it.
    pub turnaround: Nanos,
    /// What the client's further input is held to; the engine sets it.
    pub limits: Limits,
    /// The first command that has not run.
    pub(super) next: usize,
    pub(super) plan: Plan,
}

impl Batch {
    /// Whether the engine has anything to do, after looking for new commands if the old ones have run.
    #[inline(always)]
    pub fn prepare(&mut self) -> bool {
        if self.next == self.input.len() && self.refusal.is_none() {
            if self.next > 0 {
                self.drop_commands();
            }
            if self.input.buffered() > 0 {
                self.parse();
            }
        }
        self.next < self.input.len() || self.refusal.is_some()
    }

    #[inline(never)]
    fn parse(&mut self) {
        self.refusal = self.input.parse(self.limits).err().map(Refusal::Protocol);
        if self.input.len() == 0 {
            // Blank lines must not pile up.
            self.input.drop_commands();
        }
    }

    /// Whether nothing of the client's is left in it, so that another may use it.
    #[inline]
    pub fn is_spent(&mut self) -> bool {
        if self.next > 0 && self.next == self.input.len() {
            self.drop_commands();
        }
        self.input.buffered() == 0 && self.refusal.is_none()
    }

    /// Follows the running of `count` commands of the run that ends at `end`.
    #[inline(always)]
    pub(super) fn advance(&mut self, count: usize, end: usize) {
        self.next += count;
        if self.next == end {
            self.plan.finish_run();
        }
    }

    #[inline]
    pub(super) fn drop_commands(&mut self) {
        self.next = 0;
        self.plan.clear();
        self.input.drop_commands();
    }

    pub fn allocated(&self) -> usize {
        size_of::<Self>() + self.input.allocated() + self.reply.allocated() + self.plan.allocated()
    }
}
