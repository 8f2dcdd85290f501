//! Fingerprints of data, equal to those that Redis gives.

use sha1_smol::Sha1;

use super::{Item, Object};
use crate::table::Payload;
use crate::words::hex;

#[derive(Default)]
pub struct Digest([u8; 20]);

impl Digest {
    pub fn of_sequence<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut digest = Self::default();
        for part in parts {
            digest.append(part);
        }
        digest
    }

    /// Takes in one of several things whose order does not matter.
    pub fn include(&mut self, bytes: &[u8]) {
        self.0.iter_mut().zip(Sha1::from(bytes).digest().bytes()).for_each(|(own, new)| *own ^= new);
    }

    /// Takes in the next of several things whose order matters.
    pub fn append(&mut self, bytes: &[u8]) {
        self.include(bytes);
        self.0 = Sha1::from(self.0).digest().bytes();
    }

    /// Redis's number for a type, or a database's index.
    pub fn append_number(&mut self, number: usize) {
        self.append(&(number as u32).to_be_bytes());
    }

    /// Whether there is a deadline counts, but not when it is.
    pub fn append_item(&mut self, item: Item) {
        match item.payload() {
            Payload::Inline(bytes) => self.append_string(bytes),
            Payload::Compressed(compressed) => self.append_string(&compressed.expand()),
            Payload::Object(value) => value.digest(self),
        }
        if item.deadline().is_some() {
            self.include(b"!!expire!!");
        }
    }

    pub fn append_string(&mut self, bytes: &[u8]) {
        self.append_number(0);
        self.append(bytes);
    }

    pub fn text(&self) -> String {
        hex(&self.0)
    }

    /// Takes in a digest of one of several things whose order does not matter.
    pub fn include_digest(&mut self, other: &Self) {
        self.include(&other.0);
    }
}
