//! Bounds on what a command may make from a short request.

use super::Context;
use crate::config::Settings;
use crate::memory;
use crate::resp::{Argv, CommandError, Outcome};
use crate::table::MAX_INLINE;

/// Less than this is always built; the ordinary checks see it afterwards.
const FLOOR: usize = 1 << 20;

/// The limit on a reply or a new value where nothing else sets a lower one.
pub fn size_ceiling(settings: &Settings) -> usize {
    settings.proto_max_bulk_len.saturating_mul(2).max(1 << 30)
}

/// The bound that a directive sets, where zero means none.
pub fn size_bound(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit.max(FLOOR) }
}

impl Context {
    /// The longest that a command may make a string.
    #[inline]
    pub fn max_string_len(&self) -> usize {
        if self.is_replaying() { usize::MAX } else { self.settings.proto_max_bulk_len }
    }

    /// How many bytes a command may make up from a short request, as padding or as copies of stored values.
    pub fn allowance(&self) -> Allowance {
        let bytes = match self.settings.maxmemory.bytes {
            // What is replayed has been allowed before.
            _ if self.is_replaying() => usize::MAX,
            0 => size_ceiling(&self.settings),
            // Nothing is evicted, and nothing else is refused, inside a transaction or a script.
            _ if self.is_nested() && self.db.is_over_memory_limit() => FLOOR,
            maxmemory => size_bound(maxmemory),
        };
        Allowance {
            bytes,
            largest_value: if self.is_replaying() { usize::MAX } else { self.db.limit.largest_value() },
        }
    }

    /// Refuses a write whose arguments would not fit even if every key were evicted for them.
    #[cold]
    pub fn check_fit(&self, argv: Argv) -> Outcome {
        let bytes = argv.iter().map(|argument| stored_size(argument.len())).sum::<usize>();
        if bytes > self.db.limit.largest_value() { Err(CommandError::OutOfMemory) } else { Ok(()) }
    }
}

/// A long string is rounded up to its block. A short one may share a block with others.
fn stored_size(len: usize) -> usize {
    if len > MAX_INLINE { memory::block_size(len) } else { len }
}

pub struct Allowance {
    bytes: usize,
    largest_value: usize,
}

impl Allowance {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[cold]
    pub fn exceeded() -> CommandError {
        CommandError::line("OOM the command would take more memory than is allowed")
    }

    #[inline]
    pub fn spend(&mut self, bytes: usize) -> Outcome {
        let left = self.bytes.checked_sub(bytes);
        self.bytes = left.ok_or_else(Self::exceeded)?;
        Ok(())
    }

    /// Pays for making a string `new_len` bytes long.
    #[inline]
    pub fn lengthen(mut self, old_len: usize, new_len: usize) -> Outcome {
        /// The longest string that a dump file may hold.
        const MAX_STRING: usize = 1 << 31;
        if new_len > MAX_STRING {
            return Err(CommandError::StringTooLong);
        }
        if new_len > FLOOR && stored_size(new_len) > self.largest_value {
            return Err(Self::exceeded());
        }
        self.spend(new_len.saturating_sub(old_len))
    }
}
