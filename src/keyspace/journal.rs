//! What has happened to keys during the current command, for the layers above to act on afterwards.
//!
//! Only what someone listens for is recorded, so with no listener a write costs a branch.

use std::ops::Range;

use crate::config::{EventClasses, Settings};
use crate::resp::{encode_command, number};

/// A keyspace notification.
#[derive(Clone, Copy)]
pub struct Event {
    pub class: EventClasses,
    pub name: &'static str,
}

impl Event {
    pub const DEL: Self = Self::generic("del");
    pub const EXPIRE: Self = Self::generic("expire");
    pub(super) const EXPIRED: Self = Self::new(EventClasses::EXPIRED, "expired");
    pub(super) const EVICTED: Self = Self::new(EventClasses::EVICTED, "evicted");
    pub(super) const KEY_MISS: Self = Self::new(EventClasses::KEY_MISS, "keymiss");
    pub const NEW: Self = Self::new(EventClasses::NEW, "new");

    pub const fn new(class: EventClasses, name: &'static str) -> Self {
        Self { class, name }
    }

    pub const fn generic(name: &'static str) -> Self {
        Self::new(EventClasses::GENERIC, name)
    }
}

/// What a journal line says about its bytes.
#[derive(Clone, Copy)]
pub enum Record {
    /// A command changed this key.
    Changed,
    /// This key, or part of it, expired or was evicted.
    Reaped,
    /// Clients that are blocked on this key should try again.
    Ready,
    Event(Event),
    /// This encoded command repeats what the keyspace did on its own.
    Effect,
    /// The same, for what must come after the command's own effects.
    AlsoPropagate,
}

#[derive(Default)]
pub struct Lines {
    lines: Vec<(Record, usize, Range<usize>)>,
    bytes: Vec<u8>,
}

impl Lines {
    /// Each record with its database and bytes.
    pub fn iter(&self) -> impl Iterator<Item = (Record, usize, &[u8])> {
        self.lines.iter().map(|(record, database, range)| (*record, *database, &self.bytes[range.clone()]))
    }

    #[inline(never)]
    fn push(&mut self, record: Record, database: usize, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.lines.push((record, database, start..self.bytes.len()));
    }
}

pub struct Journal {
    lines: Lines,
    events: EventClasses,
    /// Someone watches, tracks or waits for keys.
    pub wants_changes: bool,
    /// There is an AOF or a replica to feed.
    pub wants_effects: bool,
}

impl Default for Journal {
    fn default() -> Self {
        Self {
            lines: Lines::default(),
            events: EventClasses::empty(),
            wants_changes: false,
            wants_effects: false,
        }
    }
}

impl Journal {
    /// A larger buffer is not kept for the next command.
    const KEPT_BYTES: usize = 64 << 10;

    pub(super) fn configure(&mut self, settings: &Settings) {
        let events = settings.notify_keyspace_events;
        let published = events.intersects(EventClasses::KEYSPACE | EventClasses::KEYEVENT);
        self.events = if published { events } else { EventClasses::empty() };
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.lines.lines.is_empty()
    }

    /// Takes the lines so far. `recycle` gives their buffers back.
    pub fn take(&mut self) -> Lines {
        std::mem::take(&mut self.lines)
    }

    pub fn recycle(&mut self, mut lines: Lines) {
        if self.is_empty() && lines.bytes.capacity().max(lines.lines.capacity()) <= Self::KEPT_BYTES {
            lines.lines.clear();
            lines.bytes.clear();
            self.lines = lines;
        }
    }

    #[inline]
    pub(super) fn event(&mut self, database: usize, key: &[u8], event: Event) {
        if self.events.intersects(event.class) {
            self.lines.push(Record::Event(event), database, |bytes| bytes.extend_from_slice(key));
        }
    }

    #[inline]
    pub(super) fn changed(&mut self, database: usize, key: &[u8]) {
        if self.wants_changes {
            self.lines.push(Record::Changed, database, |bytes| bytes.extend_from_slice(key));
        }
    }

    pub(super) fn ready(&mut self, database: usize, key: &[u8]) {
        if self.wants_changes {
            self.lines.push(Record::Ready, database, |bytes| bytes.extend_from_slice(key));
        }
    }

    /// Records a deadline that the command did not ask for.
    #[cold]
    pub(super) fn gave_deadline(&mut self, database: usize, key: &[u8], deadline: i64) {
        if self.wants_effects {
            let effect = [b"PEXPIREAT", key, &number::format_integer(deadline)];
            self.lines
                .push(Record::AlsoPropagate, database, |bytes| encode_command(bytes, effect.into_iter()));
        }
    }

    /// Records a change that no command asked for, and the command that repeats it.
    #[inline]
    pub(super) fn reaped(&mut self, database: usize, key: &[u8], event: Event, effect: &[&[u8]]) {
        if self.wants_changes {
            self.lines.push(Record::Reaped, database, |bytes| bytes.extend_from_slice(key));
        }
        self.event(database, key, event);
        if self.wants_effects {
            self.lines.push(Record::Effect, database, |bytes| encode_command(bytes, effect.iter().copied()));
        }
    }
}
