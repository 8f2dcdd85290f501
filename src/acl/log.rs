//! The recent denials, for ACL LOG.

use std::collections::VecDeque;

use crate::context::Context;

/// A denial is counted into a like one among this many of the newest entries...
const GROUPING_DEPTH: usize = 10;
/// ...if that was last updated at most this long ago.
const GROUPING_MILLIS: u64 = 60_000;
/// Of a key, channel or user name, so that denied clients cannot fill memory through the log.
const KEPT_BYTES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
    /// A TLS certificate names no user that can log in.
    Certificate,
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Command => "command",
            Self::Key => "key",
            Self::Channel => "channel",
            Self::Certificate => "tls-cert",
        }
    }
}

/// Where a command was about to run.
#[derive(Clone, Copy)]
pub enum Place {
    TopLevel,
    /// Between MULTI and EXEC.
    Queue,
    Exec,
    Script,
}

impl Place {
    fn name(self) -> &'static str {
        match self {
            Self::TopLevel => "toplevel",
            Self::Queue | Self::Exec => "multi",
            Self::Script => "lua",
        }
    }
}

#[derive(PartialEq)]
pub struct Incident {
    pub reason: Reason,
    pub place: &'static str,
    pub object: Vec<u8>,
    pub user: Vec<u8>,
}

pub struct Entry {
    pub incident: Incident,
    pub id: u64,
    pub count: u64,
    /// The latest client, as in CLIENT LIST.
    pub client: String,
    /// Unix milliseconds.
    pub created: i64,
    pub updated: i64,
}

#[derive(Default)]
pub struct Log {
    /// Newest first.
    pub entries: VecDeque<Entry>,
    next_id: u64,
    /// How many denials there have been, by `Reason`.
    pub counts: [u64; 5],
}

impl Log {
    fn add(&mut self, incident: Incident, client: String, now: i64) {
        let is_like =
            |entry: &Entry| entry.incident == incident && now.abs_diff(entry.updated) <= GROUPING_MILLIS;
        let like = self.entries.iter().take(GROUPING_DEPTH).position(is_like);
        let (id, count, created) = match like.and_then(|position| self.entries.remove(position)) {
            Some(earlier) => (earlier.id, earlier.count + 1, earlier.created),
            None => {
                self.next_id += 1;
                (self.next_id - 1, 1, now)
            }
        };
        self.entries.push_front(Entry { incident, id, count, client, created, updated: now });
    }

    /// `client` describes who was denied, as CLIENT LIST does.
    pub fn record(
        &mut self,
        cx: &Context,
        reason: Reason,
        place: Place,
        object: &[u8],
        user: &[u8],
        client: String,
    ) {
        self.counts[reason as usize] += 1;
        let [object, user] = [object, user].map(|text| text[..text.len().min(KEPT_BYTES)].to_vec());
        self.add(Incident { reason, place: place.name(), object, user }, client, cx.db.now());
        self.entries.truncate(cx.settings.acllog_max_len);
    }
}
