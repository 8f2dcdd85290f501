//! What a blocking command waits for, and for how long.

use super::Context;
use crate::clock::{MILLISECOND, Nanos};
use crate::resp::{Argv, CommandError, Outcome, Request, number};
use crate::value::Type;

/// How long to wait, in milliseconds; zero is for ever.
#[derive(Clone, Copy)]
pub struct Timeout(i64);

impl Timeout {
    pub const NEVER: Self = Self(0);

    pub fn from_seconds(text: &[u8], now: i64) -> Outcome<Self> {
        let seconds = number::parse_double(text)
            .ok_or(CommandError::Message("timeout is not a float or out of range"))?;
        Self::checked((seconds * 1000.0).ceil() as i64, now)
    }

    pub fn from_millis(text: &[u8], now: i64) -> Outcome<Self> {
        Self::checked(
            number::parse_integer(text)
                .ok_or(CommandError::Message("timeout is not an integer or out of range"))?,
            now,
        )
    }

    fn checked(millis: i64, now: i64) -> Outcome<Self> {
        if millis < 0 {
            return Err(CommandError::Message("timeout is negative"));
        }
        millis.checked_add(now).map(|_| Self(millis)).ok_or(CommandError::Message("timeout is out of range"))
    }

    pub fn nanos(self) -> Nanos {
        (self.0 as Nanos).saturating_mul(MILLISECOND)
    }

    /// When a wait that starts `now` ends.
    pub fn deadline(self, now: Nanos) -> Option<Nanos> {
        (self.0 > 0).then(|| now.saturating_add(self.nanos()))
    }
}

pub struct Wait {
    /// In the selected database.
    pub keys: Request,
    /// The command runs again when one of the keys changes and holds this type...
    pub kind: Type,
    /// ...or, with this, whatever has become of it.
    pub wakes_when_gone: bool,
    pub timeout: Timeout,
    /// It also runs again at this time, though no key has changed.
    pub retry_at: Option<Nanos>,
}

impl Wait {
    pub fn for_keys(keys: Argv, kind: Type, timeout: Timeout) -> Self {
        Self { keys: keys.iter().collect(), kind, wakes_when_gone: false, timeout, retry_at: None }
    }
}

impl Context {
    /// False inside a transaction or a script, where `block` times out at once.
    pub fn may_block(&self) -> bool {
        !self.is_nested() && self.call.caller.may_block
    }

    /// Has the client wait once the command returns, without a reply. When a key changes, the command runs
    /// again with the arguments `retry`. When the time is up, the reply is a null array.
    pub fn block(&mut self, wait: Wait, retry: Argv) {
        if self.may_block() {
            self.call.wait = Some(Box::new((wait, retry.iter().collect())));
        } else {
            self.reply.null_array();
        }
    }
}
