//! The latest commands that took longer than `slowlog-log-slower-than`.

use std::collections::VecDeque;

use crate::clock::{MICROSECOND, Nanos};
use crate::context::{Context, Flags, Resolved};
use crate::resp::{Argv, Request};

const MAX_ARGUMENTS: usize = 32;
const MAX_ARGUMENT_BYTES: usize = 128;

pub struct SlowCommand {
    pub id: u64,
    pub unix_seconds: i64,
    pub micros: u64,
    pub arguments: Request,
    pub address: String,
    pub client_name: String,
}

#[derive(Default)]
pub struct SlowLog {
    /// Newest first.
    pub entries: VecDeque<SlowCommand>,
    next_id: u64,
}

fn abridged(command: Resolved, argv: Argv) -> Request {
    let kept = if argv.len() > MAX_ARGUMENTS { MAX_ARGUMENTS - 1 } else { argv.len() };
    let mut arguments = Request::default();
    for argument in command.spec.redacted(argv).take(kept) {
        match argument.split_at_checked(MAX_ARGUMENT_BYTES) {
            None | Some((_, [])) => arguments.push(argument),
            Some((head, rest)) => {
                arguments.push(&[head, format!("... ({} more bytes)", rest.len()).as_bytes()].concat())
            }
        }
    }
    if kept < argv.len() {
        arguments.push(format!("... ({} more arguments)", argv.len() - kept).as_bytes());
    }
    arguments
}

impl SlowLog {
    /// Adds a command if it was slow. `client` gives the address and the name of the client that sent it.
    pub fn record(
        &mut self,
        cx: &Context,
        command: Resolved,
        argv: Argv,
        elapsed: Nanos,
        client: impl FnOnce() -> (String, String),
    ) {
        let micros = elapsed / MICROSECOND;
        let is_slow = u64::try_from(cx.settings.slowlog_log_slower_than).is_ok_and(|least| micros >= least);
        if !is_slow || command.spec.flags.contains(Flags::SKIP_SLOWLOG) {
            return;
        }
        let (address, client_name) = client();
        self.entries.push_front(SlowCommand {
            id: self.next_id,
            unix_seconds: cx.wall_micros() / 1_000_000,
            micros,
            arguments: abridged(command, argv),
            address,
            client_name,
        });
        self.next_id += 1;
        self.entries.truncate(cx.settings.slowlog_max_len);
    }
}
