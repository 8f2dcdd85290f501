//! DEBUG DIGEST and DIGEST-VALUE: fingerprints of data, equal to those that Redis 7.4 gives.

use sha1_smol::Sha1;

use super::prelude::*;
use crate::value::{Item, Value};
use crate::words::hex;

#[derive(Default)]
struct Digest([u8; 20]);

impl Digest {
    fn of_sequence<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut digest = Self::default();
        parts.into_iter().for_each(|part| digest.append(part));
        digest
    }

    /// Takes in one of several things whose order does not matter.
    fn include(&mut self, bytes: &[u8]) {
        self.0.iter_mut().zip(Sha1::from(bytes).digest().bytes()).for_each(|(own, new)| *own ^= new);
    }

    /// Takes in the next of several things whose order matters.
    fn append(&mut self, bytes: &[u8]) {
        self.include(bytes);
        self.0 = Sha1::from(self.0).digest().bytes();
    }

    /// Redis's number for a type, or a database's index.
    fn append_number(&mut self, number: usize) {
        self.append(&(number as u32).to_be_bytes());
    }

    /// Whether there is a deadline counts, but not when it is.
    fn append_item(&mut self, item: Item) {
        match item.object() {
            Some(value) => self.append_value(value),
            None => self.append_string(item.inline()),
        }
        if item.deadline().is_some() {
            self.include(b"!!expire!!");
        }
    }

    fn append_string(&mut self, bytes: &[u8]) {
        self.append_number(0);
        self.append(bytes);
    }

    fn append_value(&mut self, value: &Value) {
        match value {
            Value::String(blob) => self.append_string(blob),
            Value::List(list) => {
                self.append_number(1);
                list.iter().for_each(|element| self.append(&element.text()));
            }
            Value::Set(set) => {
                self.append_number(2);
                set.iter().for_each(|member| self.include(&member.text()));
            }
            Value::SortedSet(set) => {
                self.append_number(3);
                for (member, score) in set.iter() {
                    self.include(&Self::of_sequence([member, &number::format_double(score)]).0);
                }
            }
            Value::Hash(hash) => {
                self.append_number(4);
                for field in hash.iter() {
                    let mut digest = Self::of_sequence([&*field.name.text(), &field.value.text()]);
                    if field.deadline.is_some() {
                        digest.include(b"!!hexpire!!");
                    }
                    self.include(&digest.0);
                }
            }
            Value::Stream(stream) => {
                self.append_number(6);
                for entry in (0..stream.log().node_count()).flat_map(|rank| stream.log().node_entries(rank)) {
                    self.append(format!("{}.{}", entry.id.millis, entry.id.sequence).as_bytes());
                    entry.fields.flat_map(<[_; 2]>::from).for_each(|part| self.append(&part.text()));
                }
            }
        }
    }

    fn text(&self) -> String {
        hex(&self.0)
    }
}

/// Dead keys count until they are deleted, so that a replica agrees with its primary.
pub fn digest(cx: &mut Context, _: &mut Args) -> Outcome {
    let mut total = Digest::default();
    for (index, database) in cx.db.databases().iter().enumerate() {
        if !database.dict().is_empty() {
            total.append_number(index);
        }
        for item in database.dict().iter() {
            let mut digest = Digest::of_sequence([item.key()]);
            digest.append_item(item);
            total.include(&digest.0);
        }
    }
    cx.reply.simple(total.text());
    Ok(())
}

pub fn digest_value(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.array(args.remaining());
    for key in args.rest().iter() {
        let mut digest = Digest::default();
        if let Some(item) = cx.db.dict().get(key) {
            digest.append_item(item);
        }
        cx.reply.simple(digest.text());
    }
    Ok(())
}
