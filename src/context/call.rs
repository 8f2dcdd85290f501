//! What a command may know about the call that it is part of.

use super::Wait;
use crate::resp::Request;

/// Never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

/// What a subscription names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

#[derive(Default)]
pub struct CallState {
    /// How many commands are running inside one another, as under EXEC or a script.
    pub depth: usize,
    pub caller: Caller,
    /// Left by `Context::block` for the engine, with the arguments to run again.
    pub wait: Option<Box<(Wait, Request)>>,
}

/// The little that data commands need to know about their client. The engine keeps it up to date.
#[derive(Default)]
pub struct Caller {
    /// The command comes from the AOF or the primary, where it has passed its checks already.
    pub is_replaying: bool,
    pub may_block: bool,
    /// Its hard `client-output-buffer-limit`; zero for none.
    pub hard_output_limit: usize,
    /// For a command flagged `READS_UNNAMED_KEYS`.
    pub may_read_any_key: bool,
}
