//! Which stream of writes the data comes from, and how far: equal ids and offsets mean equal data.

use super::backlog::Backlog;
use super::{Action, Replication};
use crate::clock::SECOND;
use crate::context::{Context, Targets};
use crate::rdb::Aux;
use crate::resp::number;

/// A larger buffer of effects is not kept for the next round.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct History {
    pub id: String,
    /// The stream that this one has branched from, and after how many bytes.
    pub parent: Option<(String, u64)>,
    /// The bytes of the stream so far, without the effects of this round.
    pub(super) offset: u64,
    /// Without one, writes are not counted, and the id and offset say nothing about the data.
    pub backlog: Option<Backlog>,
    /// On a replica, the database that the stream has selected at `offset`.
    pub(super) database: usize,
}

impl History {
    pub(super) fn new(id: String) -> Self {
        Self { id, ..Self::default() }
    }

    #[inline]
    pub(super) fn append(&mut self, bytes: &[u8]) {
        if let Some(backlog) = &mut self.backlog {
            backlog.append(bytes);
            self.offset += bytes.len() as u64;
        }
    }

    /// Goes on under a new id.
    pub(super) fn branch(&mut self, id: String) {
        let old = std::mem::replace(&mut self.id, id);
        self.parent = self.backlog.is_some().then_some((old, self.offset));
    }

    /// Whether a replica that has `offset` bytes of the stream `id` can be sent the rest.
    pub(super) fn continues(&self, id: &[u8], offset: u64) -> bool {
        let is = |known: &String| id.eq_ignore_ascii_case(known.as_bytes());
        (is(&self.id) || self.parent.as_ref().is_some_and(|(parent, end)| is(parent) && offset <= *end))
            && self.backlog.as_ref().is_some_and(|backlog| (backlog.start()..=self.offset).contains(&offset))
    }
}

pub(super) fn parse_id(text: &[u8]) -> Option<String> {
    (text.len() == 40 && text.iter().all(u8::is_ascii_alphanumeric))
        .then(|| String::from_utf8_lossy(text).into_owned())
}

pub(super) fn parse_offset(text: &[u8]) -> Option<u64> {
    number::parse_integer(text)?.try_into().ok()
}

fn field<'a>(aux: &'a Aux, name: &str) -> Option<&'a [u8]> {
    aux.iter().find(|(known, _)| known == name.as_bytes()).map(|(_, value)| &value[..])
}

impl Replication {
    #[inline]
    pub fn offset(&self, cx: &Context) -> u64 {
        self.history.offset + cx.effects.buffered(Targets::REPLICAS).len() as u64
    }

    /// Moves the effects so far to the backlog.
    pub(super) fn absorb_effects(&mut self, cx: &mut Context) {
        let effects = cx.effects.output(Targets::REPLICAS);
        self.history.append(effects);
        effects.clear();
        effects.shrink_to(KEPT_BYTES);
    }

    /// Begins a history that has nothing in common with the one before.
    pub(super) fn restart_history(&mut self, cx: &mut Context, id: String, offset: u64, has_backlog: bool) {
        self.close_replicas();
        let backlog = has_backlog.then(|| Backlog::new(offset));
        self.history = History { id, parent: None, offset, backlog, database: 0 };
        self.last_needed = cx.instant();
        self.choose_feed(cx);
    }

    /// Keeps anyone from continuing the present history.
    pub(super) fn forget_history(&mut self, cx: &mut Context) {
        let id = cx.random_id();
        let offset = self.offset(cx);
        self.restart_history(cx, id, offset, false);
    }

    /// A primary's stream is made of its effects; a replica passes on what it is sent.
    pub(super) fn choose_feed(&mut self, cx: &mut Context) {
        let has_own_stream = self.history.backlog.is_some() && !self.is_replica();
        cx.effects.enable(Targets::REPLICAS, has_own_stream);
    }

    pub fn release_idle_backlog(&mut self, cx: &mut Context) {
        let ttl = cx.settings.repl_backlog_ttl * SECOND;
        if self.is_replica() || !self.replicas.is_empty() {
            self.last_needed = cx.instant();
        } else if self.history.backlog.is_some() && ttl != 0 && cx.instant() - self.last_needed > ttl {
            tracing::info!("Replication backlog freed after {} seconds without replicas", ttl / SECOND);
            self.forget_history(cx);
        }
    }

    /// The fields that let whoever loads a snapshot of this instant continue the stream.
    pub fn history_fields(&self, cx: &Context, is_applying_stream: bool) -> Vec<(&'static str, String)> {
        let history = &self.history;
        // Half way through a step, the data is ahead of the offset.
        let is_mid_step = cx.effects.has_open_step() || is_applying_stream;
        if history.backlog.is_none() || is_mid_step {
            return Vec::new();
        }
        let database = cx.effects.selected(Targets::REPLICAS).unwrap_or(history.database);
        vec![
            ("repl-stream-db", database.to_string()),
            ("repl-id", history.id.clone()),
            ("repl-offset", self.offset(cx).to_string()),
        ]
    }

    /// Continues the stream at the point where a snapshot that has just been loaded was taken.
    pub(super) fn adopt_history(&mut self, cx: &mut Context, id: String, offset: u64, aux: &Aux) {
        self.restart_history(cx, id, offset, true);
        let database = field(aux, "repl-stream-db").and_then(|text| cx.database_index(text).ok());
        self.history.database = database.unwrap_or(0);
    }

    /// Follows the load of the dump file at the start.
    pub fn resume_history(&mut self, cx: &mut Context, aux: &Aux) {
        let Some(id) = field(aux, "repl-id").and_then(parse_id) else { return };
        let Some(offset) = field(aux, "repl-offset").and_then(parse_offset) else { return };
        self.adopt_history(cx, id, offset, aux);
        if !self.is_replica() {
            // The last run may have gone on past the file.
            let id = cx.random_id();
            self.history.branch(id);
        }
    }

    /// Follows the dropping of the old data in the middle of a sync.
    pub fn note_data_dropped(&mut self, cx: &mut Context) {
        let id = cx.random_id();
        self.restart_history(cx, id, 0, false);
        self.actions.push_back(Action::RestartAof);
    }
}
