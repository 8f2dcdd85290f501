//! Commands of every family with extreme values among their arguments: nothing may panic, and the data must
//! survive a snapshot.

use std::ops::Range;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::persistence::families::{FAMILIES, KEYS};
use super::persistence::template::expand;
use super::persistence::vocabulary::Source;
use super::rig::{Rig, render};
use crate::resp::encode_command;

fn episode(seed: u64) {
    let extremes: Vec<_> = include_str!("extremes.txt").split_whitespace().collect();
    let (mut source, family) = (Source::new(seed), &FAMILIES[seed as usize % FAMILIES.len()]);
    let mut rig = Rig::with(&[("proto-max-bulk-len", "1mb"), ("enable-debug-command", "yes")]);
    if source.rng.random() {
        rig.check(
            "CONFIG SET list-max-listpack-size 2 zset-max-listpack-entries 0 stream-node-max-entries 2 => OK",
        );
        rig.check("CONFIG SET hash-max-listpack-entries 0 set-max-listpack-entries 0 => OK");
    }
    rig.record_effects();
    let lines = [family.all(), family.all(), family.builders(), KEYS.all()].concat();
    let mut client = rig.connect();
    for _ in 0..400 {
        let mut words = expand(lines.choose(&mut source.rng).unwrap(), &mut source);
        while words.len() > 2 && source.rng.random() {
            let at = source.rng.random_range(2..words.len());
            words[at] = extremes.choose(&mut source.rng).unwrap().as_bytes().into();
        }
        let mut request = Vec::new();
        encode_command(&mut request, words.iter().map(Vec::as_slice));
        println!("seed {seed}: {:.200}", render(&request));
        if render(&rig.send_bytes(client, &request)).is_empty() {
            rig.disconnect(client);
            client = rig.connect();
        }
        rig.advance(source.rng.random_range(0..3));
    }
    let digest = rig.run("DEBUG DIGEST");
    rig.check(&format!("DEBUG RELOAD => OK\nDEBUG DIGEST => {digest}"));
}

fn episodes(seeds: Range<u64>) {
    let failed: Vec<_> = seeds.filter(|&seed| std::panic::catch_unwind(|| episode(seed)).is_err()).collect();
    assert_eq!(failed, [0; 0]);
}

#[test]
fn no_extreme_argument_does_harm() {
    episodes(0..FAMILIES.len() as u64);
}

#[test]
#[ignore = "takes a minute"]
fn many_more_seeds() {
    episodes(100..1000);
}
