//! Values that compress themselves.

mod dictionaries;
mod invisible;
mod room;
mod when;

use std::ops::Range;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::rig::Rig;
use crate::resp::encode_command;

const ALWAYS: &[(&str, &str)] = &[("value-compression", "always"), ("enable-debug-command", "yes")];
/// Long enough for `always` to get to a value.
const COLD_MILLIS: u64 = 11_000;

/// About 600 bytes of JSON. Each `kind` has field names and words of its own, so alone a record hardly shrinks.
pub fn record(kind: u64, number: usize) -> Vec<u8> {
    thread_local! {
        static WORDS: Vec<Vec<String>> = (0..8).map(words).collect();
    }
    let mut rng = SmallRng::seed_from_u64(number as u64);
    WORDS.with(|kinds| {
        let (names, values) = kinds[kind as usize].split_at(24);
        let mut text = format!("{{\"id\":{number}");
        for name in names {
            text += &format!(",\"{name}\":\"{}\"", values[..6].choose(&mut rng).unwrap());
        }
        (text + "}").into_bytes()
    })
}

fn words(kind: u64) -> Vec<String> {
    let mut rng = SmallRng::seed_from_u64(kind);
    (0..30).map(|_| (0..10).map(|_| rng.random_range('a'..='z')).collect()).collect()
}

fn document(len: usize) -> Vec<u8> {
    (0..).flat_map(|number| record(0, number)).take(len).collect()
}

impl Rig {
    /// Sends a command for each number, and expects no error.
    fn send_each(&mut self, numbers: Range<usize>, command: impl Fn(usize) -> Vec<Vec<u8>>) {
        for chunk in numbers.collect::<Vec<_>>().chunks(50) {
            let mut bytes = Vec::new();
            for &number in chunk {
                encode_command(&mut bytes, command(number).iter().map(Vec::as_slice));
            }
            let replies = self.send_bytes(Self::MAIN, &bytes);
            assert!(!replies.contains(&b'-'), "{}: {}", chunk[0], replies.escape_ascii());
        }
    }

    pub fn set_records(&mut self, kind: u64, numbers: Range<usize>) {
        self.send_each(numbers, |n| vec![b"SET".into(), format!("{kind}:{n}").into(), record(kind, n)]);
    }

    pub fn holds_records(&mut self, kind: u64, mut numbers: Range<usize>) -> bool {
        numbers.all(|n| self.call(&[b"GET", format!("{kind}:{n}").as_bytes()]) == bulk(&record(kind, n)))
    }

    fn usage(&mut self, key: &str) -> usize {
        self.run(&format!("MEMORY USAGE {key} SAMPLES 0")).parse().unwrap()
    }
}

fn bulk(bytes: &[u8]) -> Vec<u8> {
    [format!("${}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
}
