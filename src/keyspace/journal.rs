//! What has happened to keys during the current command, for the layers above to act on afterwards.
//!
//! Only what someone listens for is recorded, so with no listener a write costs a branch.

use std::ops::Range;

use crate::config::{EventClasses, Settings};
use crate::resp::{encode_command, number};
use crate::value::Type;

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
    const OVERWRITTEN: Self = Self::new(EventClasses::OVERWRITTEN, "overwritten");
    const TYPE_CHANGED: Self = Self::new(EventClasses::TYPE_CHANGED, "type_changed");

    pub const fn new(class: EventClasses, name: &'static str) -> Self {
        Self { class, name }
    }

    pub const fn generic(name: &'static str) -> Self {
        Self::new(EventClasses::GENERIC, name)
    }
}

/// The parts of a value that an event concerns, listed as subscribers get them: `3:foo,5:hello`.
#[derive(Clone, Copy)]
pub struct Subkeys<'a>(pub &'a [u8]);

impl Subkeys<'_> {
    fn write<'n>(list: &mut Vec<u8>, names: impl Iterator<Item = &'n [u8]>) {
        for (index, name) in names.enumerate() {
            if index > 0 {
                list.push(b',');
            }
            list.extend_from_slice(&number::format_integer(name.len()));
            list.push(b':');
            list.extend_from_slice(name);
        }
    }
}

impl<'a> Iterator for Subkeys<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let colon = memchr::memchr(b':', self.0)?;
        let len = number::parse_integer(&self.0[..colon])?;
        let (name, rest) = self.0[colon + 1..].split_at(len as usize);
        self.0 = rest.get(1..).unwrap_or_default();
        Some(name)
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
    /// The bytes are a key of this length, and then its `Subkeys`.
    SubkeyEvent(Event, usize),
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
    /// The classes whose events are also published with their subkeys.
    subkey_events: EventClasses,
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
            subkey_events: EventClasses::empty(),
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
        let published_on =
            |channels| if events.intersects(channels) { events } else { EventClasses::empty() };
        self.events = published_on(EventClasses::KEYSPACE | EventClasses::KEYEVENT);
        self.subkey_events = published_on(EventClasses::SUBKEY_CHANNELS);
    }

    #[inline]
    pub(super) fn wants_events(&self, classes: EventClasses) -> bool {
        self.events.intersects(classes)
    }

    #[inline]
    pub fn wants_subkeys(&self, event: Event) -> bool {
        self.subkey_events.intersects(event.class)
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

    /// Announces that a value of type `new` has taken the place of the key's old one, if it had any.
    pub(super) fn overwritten(&mut self, database: usize, key: &[u8], old: Option<Type>, new: Type) {
        let Some(old) = old else { return };
        self.event(database, key, Event::OVERWRITTEN);
        if old != new {
            self.event(database, key, Event::TYPE_CHANGED);
        }
    }

    #[inline]
    pub(super) fn subkey_event<'n>(
        &mut self,
        database: usize,
        key: &[u8],
        event: Event,
        names: impl ExactSizeIterator<Item = &'n [u8]>,
    ) {
        if self.wants_subkeys(event) && names.len() > 0 {
            self.lines.push(Record::SubkeyEvent(event, key.len()), database, |bytes| {
                bytes.extend_from_slice(key);
                Subkeys::write(bytes, names);
            });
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

    /// Records a deadline that a read has moved. It comes before any change that the command then makes.
    pub(super) fn renewed(&mut self, database: usize, key: &[u8], deadline: i64) {
        if self.wants_effects {
            let effect = [b"PEXPIREAT", key, &number::format_integer(deadline)];
            self.lines.push(Record::Effect, database, |bytes| encode_command(bytes, effect.into_iter()));
        }
    }

    /// Records a change that no command asked for, and the command that repeats it: its name, the key, and any
    /// subkeys.
    #[inline]
    pub(super) fn reaped(&mut self, database: usize, key: &[u8], event: Event, effect: &[&[u8]]) {
        if self.wants_changes {
            self.lines.push(Record::Reaped, database, |bytes| bytes.extend_from_slice(key));
        }
        self.event(database, key, event);
        self.subkey_event(database, key, event, effect.iter().skip(2).copied());
        if self.wants_effects {
            self.lines.push(Record::Effect, database, |bytes| encode_command(bytes, effect.iter().copied()));
        }
    }
}
