//! How a key that a snapshot has yet to save differs from what it was.

use super::Saver;
use crate::table::Payload;
use crate::value::rdb::{Charge, Encoder, Freeze, Freezer, Heading, STEP_BYTES, Usage, tag};
use crate::value::{Item, SaveCursor, StoredStr, Str, StringUndo, Value};

/// A longer string is saved in pieces. Sharing it with the writer's thread would make the next change copy it all.
const MAX_WHOLE_STRING: usize = 256 << 10;

pub(in crate::keyspace) struct Original {
    database: usize,
    key: Box<[u8]>,
    deadline: Option<i64>,
    usage: Usage,
    past: Past,
    /// The saver has been given a part of it.
    pub(super) is_begun: bool,
    /// Its share of `Barrier::data_bytes`.
    pub(super) data_bytes: usize,
    _charge: Charge,
}

/// How to get the value as it was.
enum Past {
    Unchanged,
    String(StringUndo),
    /// The value keeps its old members itself. `start` is what comes before them.
    Frozen {
        tag: u8,
        start: Encoder,
    },
    Copy {
        tag: u8,
        start: Encoder,
        copy: Value,
        cursor: SaveCursor,
    },
}

/// A value as it is now, wherever it is held.
pub(super) type Present<'a> = Payload<'a, &'a mut Value>;

/// The value of an entry that holds no object.
pub(super) fn inline_payload(item: Item<'_>) -> Present<'_> {
    match item.payload() {
        Payload::Compressed(compressed) => Payload::Compressed(compressed),
        _ => Payload::Inline(item.inline()),
    }
}

fn reborrow<'a>(present: &'a Present) -> Payload<'a, &'a Value> {
    match present {
        Payload::Inline(bytes) => Payload::Inline(bytes),
        Payload::Compressed(compressed) => Payload::Compressed(*compressed),
        Payload::Object(value) => Payload::Object(value),
    }
}

/// None for a compressed string. That has not been changed, and is saved whole by sharing it.
fn string_of<'a>(present: &'a Present) -> Option<&'a [u8]> {
    StoredStr::of_payload(reborrow(present))?.as_plain().map(Str::bytes)
}

impl Original {
    pub(super) fn new(heading: Heading, freezer: &Freezer) -> Box<Self> {
        let Heading { database, key, deadline, usage } = heading;
        Box::new(Self {
            database,
            key: key.into(),
            deadline,
            usage,
            past: Past::Unchanged,
            is_begun: false,
            data_bytes: 0,
            _charge: freezer.charge(size_of::<Self>() + key.len()),
        })
    }

    /// Comes before a string changes in place.
    pub(super) fn string_undo(&mut self, string: &[u8], freezer: &Freezer) -> &mut StringUndo {
        if let Past::Unchanged = self.past {
            self.past = Past::String(StringUndo::new(string, freezer));
        }
        let Past::String(undo) = &mut self.past else { unreachable!("a string was no collection") };
        undo
    }

    /// Comes before a collection changes. False if it cannot be frozen, and has to be saved first.
    pub(super) fn freeze(&mut self, value: &mut Value, freezer: &Freezer) -> bool {
        if let Past::Unchanged = self.past {
            let tag = value.tag(freezer.version);
            let mut start = Encoder::new(freezer.version);
            let cursor = value.begin_save(&mut start);
            self.past = match value.freeze(cursor, freezer) {
                Freeze::Whole => return false,
                Freeze::InPlace => Past::Frozen { tag, start },
                Freeze::Shared(copy) => Past::Copy { tag, start, copy, cursor },
            };
        }
        true
    }

    /// Saves the key or its next part. True once it is complete.
    ///
    /// No other key may be begun, unless this one is an inline string or cannot be frozen: those take one call.
    pub(super) fn save_part(
        &mut self,
        mut present: Present,
        saver: &mut dyn Saver,
        freezer: &Freezer,
    ) -> bool {
        if !self.is_begun && !self.begin(&mut present, saver, freezer) {
            return true;
        }
        let out = saver.part();
        let limit = out.len() + STEP_BYTES;
        let is_complete = match (&mut self.past, &mut present) {
            (Past::String(undo), present) => {
                undo.save_piece(string_of(present).expect("a string is changed only into a string"), out)
            }
            (Past::Frozen { .. }, Payload::Object(value)) => value.save_frozen(out, limit),
            (Past::Copy { copy, cursor, .. }, _) => match copy.save_step(out, *cursor, limit) {
                Some(next) => {
                    *cursor = next;
                    false
                }
                None => true,
            },
            _ => unreachable!("a value that is begun is frozen"),
        };
        if is_complete {
            saver.end();
        }
        is_complete
    }

    /// False if it has saved the key whole instead.
    fn begin(&mut self, present: &mut Present, saver: &mut dyn Saver, freezer: &Freezer) -> bool {
        if let Some(string) = string_of(present) {
            if string.len() > MAX_WHOLE_STRING {
                self.string_undo(string, freezer);
            }
        } else if let Payload::Object(value) = present {
            self.freeze(value, freezer);
        }
        let heading =
            Heading { database: self.database, key: &self.key, deadline: self.deadline, usage: self.usage };
        match (&mut self.past, &*present) {
            (Past::Unchanged, present) => saver.save(heading, reborrow(present)),
            (Past::String(undo), _) if undo.len() <= MAX_WHOLE_STRING => {
                let string = string_of(present).expect("a string is changed only into a string");
                saver.save(heading, Payload::Inline(&undo.restore(string)));
            }
            (Past::String(_), _) => {
                saver.begin(heading, tag::STRING);
                self.is_begun = true;
            }
            (Past::Frozen { tag, start } | Past::Copy { tag, start, .. }, _) => {
                saver.begin(heading, *tag);
                saver.part().append(std::mem::replace(start, Encoder::new(freezer.version)));
                self.is_begun = true;
            }
        }
        self.is_begun
    }

    /// The copy that shares the value's blocks, if one was made.
    pub(super) fn into_copy(self) -> Option<Value> {
        if let Past::Copy { copy, .. } = self.past { Some(copy) } else { None }
    }
}
