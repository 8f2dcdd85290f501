//! The latest commands that were slow, or had a large request or reply. SLOWLOG shows the first kind.

use std::collections::VecDeque;

use crate::config::Settings;
use crate::context::{Context, Flags, Resolved};
use crate::resp::{Argv, Request};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LogKind {
    Slow,
    LargeRequest,
    LargeReply,
}

impl LogKind {
    /// The least cost that is logged, if any is, and how many entries are kept.
    pub(super) fn limits(self, settings: &Settings) -> (Option<u64>, usize) {
        let (least, max_len) = match self {
            Self::Slow => (settings.slowlog_log_slower_than, settings.slowlog_max_len),
            Self::LargeRequest => {
                (settings.commandlog_request_larger_than, settings.commandlog_large_request_max_len)
            }
            Self::LargeReply => {
                (settings.commandlog_reply_larger_than, settings.commandlog_large_reply_max_len)
            }
        };
        (least.try_into().ok(), max_len)
    }
}

pub struct LoggedCommand {
    pub id: u64,
    pub unix_seconds: i64,
    /// Microseconds or bytes.
    pub cost: u64,
    pub arguments: Request,
    pub address: String,
    pub client_name: String,
}

#[derive(Default)]
struct Log {
    entries: VecDeque<LoggedCommand>,
    next_id: u64,
}

/// One log of each kind.
#[derive(Default)]
pub struct CommandLogs([Log; 3]);

impl CommandLogs {
    /// Newest first.
    pub fn entries(&self, kind: LogKind) -> &VecDeque<LoggedCommand> {
        &self.0[kind as usize].entries
    }

    pub fn clear(&mut self, kind: LogKind) {
        self.0[kind as usize].entries = VecDeque::new();
    }

    /// Adds a command if it cost enough, and says whether it did. `client` gives the sender's address and name.
    pub fn record(
        &mut self,
        cx: &Context,
        kind: LogKind,
        command: Resolved,
        argv: Argv,
        cost: u64,
        client: impl FnOnce() -> (String, String),
    ) -> bool {
        let (least, max_len) = kind.limits(&cx.settings);
        if least.is_none_or(|least| cost < least) || command.spec.flags.contains(Flags::SKIP_SLOWLOG) {
            return false;
        }
        let (address, client_name) = client();
        let log = &mut self.0[kind as usize];
        log.entries.push_front(LoggedCommand {
            id: log.next_id,
            unix_seconds: cx.wall_micros() / 1_000_000,
            cost,
            arguments: abridged(command, argv, &cx.settings),
            address,
            client_name,
        });
        log.next_id += 1;
        log.entries.truncate(max_len);
        true
    }
}

fn abridged(command: Resolved, argv: Argv, settings: &Settings) -> Request {
    let most = settings.slowlog_entry_max_argc;
    let kept = if argv.len() > most { most - 1 } else { argv.len() };
    let mut arguments = Request::default();
    for argument in command.spec.redacted(argv).take(kept) {
        match argument.split_at_checked(settings.slowlog_entry_max_string_len) {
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
