//! All that a data command may touch, and the rows that describe commands.

mod allowance;
mod call;
mod command;
mod command_table;
mod effects;
mod keys;
mod name;
mod run;
mod time;
mod wait;

pub use allowance::{Allowance, size_bound, size_ceiling};
pub use call::{CallState, Caller, ClientId, Topic};
pub(crate) use command::flags;
pub use command::{Categories, CommandSpec, Family, Flags, Group, Handler, Row, RunHandler};
pub use command_table::{CommandTable, Resolved};
pub use effects::{Effects, Targets};
pub use keys::{Access, KeySpec};
pub use run::{REPLY_SHARE, RunEnd, Unfinished};
pub use wait::{Timeout, Wait};

use rand::RngExt;

use crate::clock::Clock;
use crate::config::Settings;
use crate::keyspace::Keyspace;
use crate::resp::{CommandError, Outcome, Reply, number};
use crate::words::hex;

/// The Redis version whose commands and replies this server matches. Clients gate features on it.
pub const REDIS_VERSION: &str = "8.8.0";
pub const MAYFLY_VERSION: &str = env!("CARGO_PKG_VERSION");

pub struct Context {
    pub db: Keyspace,
    /// Where the current command's reply goes.
    pub reply: Reply,
    pub effects: Effects,
    /// Changed only through `Engine::configure`.
    pub settings: Settings,
    pub time: time::Time,
    pub call: CallState,
}

impl Context {
    pub fn new(db: Keyspace, settings: Settings, clock: Clock) -> Self {
        Self {
            db,
            reply: Reply::default(),
            effects: Effects::default(),
            settings,
            time: time::Time::new(clock),
            call: CallState::default(),
        }
    }

    /// Forty hexadecimal digits.
    pub fn random_id(&mut self) -> String {
        hex(&self.db.rng.random::<[u8; 20]>())
    }

    /// Whether any command is running.
    #[inline]
    pub fn is_in_command(&self) -> bool {
        self.call.depth > 0
    }

    /// Whether the current command was called by another, as under EXEC or a script.
    pub fn is_nested(&self) -> bool {
        self.call.depth > 1
    }

    /// Whether the command comes from the AOF or the primary, where it has passed its checks already.
    #[inline]
    pub fn is_replaying(&self) -> bool {
        self.call.caller.is_replaying
    }

    /// Reads a database index.
    pub fn database_index(&self, text: &[u8]) -> Outcome<usize> {
        let index = number::parse_integer(text).ok_or(CommandError::NotAnInteger)?;
        let index =
            i32::try_from(index).map_err(|_| CommandError::OutOfRange(i32::MIN.into(), i32::MAX.into()))?;
        usize::try_from(index)
            .ok()
            .filter(|&index| index < self.db.databases().len())
            .ok_or(CommandError::NoSuchDatabase)
    }
}
