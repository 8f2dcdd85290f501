//! Long strings that stay in the buffer they arrived in.

use super::rig::{Rig, render};
use crate::engine::{Batch, Turn};
use crate::memory;
use crate::resp::{Limits, encode_command};

const SIZE: usize = 100_000;

/// Sends a command with `tail` behind it. Returns the batch, and whether the key `k` now lies in its old buffer.
fn send(rig: &mut Rig, command: &[&[u8]], tail: &[u8], capacity: usize) -> (Box<Batch>, bool) {
    let (mut batches, mut bytes) = ([Box::<Batch>::default()], Vec::new());
    encode_command(&mut bytes, command.iter().copied());
    (batches[0].client, batches[0].limits) = (Rig::MAIN, Limits::NONE);
    let buffer = batches[0].input.buffer();
    buffer.reserve_exact(capacity);
    buffer.extend([&bytes, tail].concat());
    let place = buffer.as_ptr_range();
    assert!(batches[0].prepare());
    rig.engine.run_batches(&mut batches, Turn::Short);
    let stayed = rig.engine.cx.db.string(b"k").unwrap().is_some_and(|value| place.contains(&value.as_ptr()));
    let [batch] = batches;
    (batch, stayed)
}

fn value() -> Vec<u8> {
    (0..SIZE).map(|index| b'a' + (index % 23) as u8).collect()
}

#[test]
fn an_adopted_value_reads_changes_counts_and_goes_like_a_copied_one() {
    let value = value();
    let outcomes = [(SIZE + 100, true), (2 * SIZE, false)].map(|(capacity, adopts)| {
        let mut rig = Rig::new();
        rig.record_effects();
        rig.run("SET other 1 EX 100");
        let empty = memory::allocated();
        assert_eq!(send(&mut rig, &[b"SET", b"k", &value, b"EX", b"10"], b"", capacity).1, adopts);
        let (used, usage) = (memory::allocated() - empty, rig.run("MEMORY USAGE k"));
        assert!(used > SIZE && rig.call(&[b"GET", b"k"]) == [b"$100000\r\n", &value[..], b"\r\n"].concat());
        rig.check(
            r#"COPY k copy => 1
            SETRANGE k 99999 s => 100000
            APPEND k ! => 100001
            GETRANGE k -3 -1 => "rs!"
            GETRANGE copy 0 2 => "abc"
            DEL k copy => 2"#,
        );
        assert_eq!((memory::allocated(), memory::usage().orphaned), (empty, 0));
        (used, usage, rig.take_effects())
    });
    assert!(outcomes[0] == outcomes[1]);
}

#[test]
fn an_adopted_value_is_changed_in_place() {
    let mut rig = Rig::new();
    assert!(send(&mut rig, &[b"SET", b"k", &value()], b"", SIZE + 100).1);
    let place = |rig: &mut Rig| rig.engine.cx.db.string(b"k").unwrap().unwrap().as_ptr();
    let before = place(&mut rig);
    rig.check("SETRANGE k 1 X => 100000\nGETRANGE k 0 2 => \"aXc\"");
    assert_eq!(place(&mut rig), before);
}

#[test]
fn a_queued_or_paused_command_keeps_its_long_value() {
    let (mut rig, value) = (Rig::new(), value());
    rig.run("MULTI");
    assert!(!send(&mut rig, &[b"SET", b"k", &value], b"", SIZE + 100).1);
    rig.check("EXEC => [OK]\nSTRLEN k => 100000\nDEL k => 1\nCLIENT PAUSE 10 WRITE => OK");
    let mut batches = [send(&mut rig, &[b"SET", b"k", &value], b"", SIZE + 100).0];
    rig.advance(20);
    rig.engine.run_batches(&mut batches, Turn::Short);
    assert!(*rig.engine.cx.db.string(b"k").unwrap().unwrap() == *value);
}

#[test]
fn what_follows_a_long_value_is_kept_whether_or_not_the_buffer_is() {
    let value = value();
    let cases: [(&[&[u8]], &str, bool); 4] = [
        (&[b"SET", b"k", &value], "OK", true),
        (&[b"MSET", b"a", b"1", b"k", &value], "OK", true),
        (&[b"SET", b"k", &value, b"XX"], "nil", false),
        (&[b"SET", &value, b"short"], "OK", false),
    ];
    for (command, expected, adopts) in cases {
        let mut rig = Rig::new();
        let (mut batch, stayed) = send(&mut rig, command, b"\r\n*2\r\n$4\r\nECHO\r\n$5\r\nhe", SIZE + 100);
        assert_eq!((render(&batch.reply.take_bytes()).as_str(), stayed), (expected, adopts));
        assert!(!batch.prepare());
        batch.input.buffer().extend(b"llo\r\n");
        assert!(batch.prepare());
        let mut batches = [batch];
        rig.engine.run_batches(&mut batches, Turn::Short);
        assert_eq!(batches[0].reply.take_bytes(), b"$5\r\nhello\r\n");
    }
}
