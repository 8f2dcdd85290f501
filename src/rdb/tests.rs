//! Files written from one engine and read into another, and hand-made data in the encodings that are only read.

use std::io;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::tests::rig::{Rig, START, render};
use crate::value::Element;
use crate::value::rdb::format::{self, tag};
use crate::value::rdb::listpack::{self, ListpackWriter};
use crate::value::rdb::lzf::{Compressor, decompress};
use crate::value::rdb::{Heading, STEP_BYTES};

fn rig() -> Rig {
    Rig::with(&[
        ("enable-debug-command", "yes"),
        ("hash-max-listpack-entries", "16"),
        ("zset-max-listpack-entries", "16"),
    ])
}

fn random_text(rng: &mut SmallRng) -> Vec<u8> {
    match rng.random_range(0..4) {
        0 => (rng.random::<i64>() >> rng.random_range(0..64)).to_string().into_bytes(),
        1 => b"abc".repeat(rng.random_range(0..20)),
        _ => (0..rng.random_range(0..40)).map(|_| rng.random()).collect(),
    }
}

/// Adds a key of each type, with about `size` elements.
fn populate(rig: &mut Rig, rng: &mut SmallRng, size: usize, has_field_deadlines: bool) {
    let mut run = |words: String, texts: &[&[u8]]| {
        let reply =
            rig.call(&words.split(' ').map(str::as_bytes).chain(texts.iter().copied()).collect::<Vec<_>>());
        assert_ne!(reply[0], b'-', "{words}");
    };
    run(format!("SELECT {}", rng.random_range(0..16)), &[]);
    run(format!("SET string{size}"), &[&random_text(rng).repeat(size)]);
    run(format!("PEXPIRE string{size} 5000"), &[]);
    for index in 1..=size {
        let (a, b) = (&random_text(rng)[..], &random_text(rng)[..]);
        run(format!("RPUSH list{size}"), &[a]);
        run(format!("SADD set{size}"), &[a]);
        run(format!("SADD integers{size} {}", rng.random::<i32>()), &[]);
        run(format!("ZADD zset{size} {}", rng.random::<f64>()), &[a]);
        run(format!("HSET hash{size}"), &[a, b]);
        if has_field_deadlines && index % 2 == 1 {
            run(format!("HPEXPIRE hash{size} {index}000 FIELDS 1"), &[a]);
        }
        run(
            format!("XADD stream{size} {}-{}", index / 3 + 1, index % 3),
            &[if index % 4 == 0 { a } else { b"f" }, b],
        );
    }
    for group in ["g", "h"] {
        run(format!("XGROUP CREATE stream{size} {group} 0"), &[]);
        run(format!("XGROUP CREATECONSUMER stream{size} {group} idle"), &[]);
        run(format!("XREADGROUP GROUP {group} one COUNT 1 STREAMS stream{size} >"), &[]);
        run(format!("XREADGROUP GROUP {group} rest STREAMS stream{size} >"), &[]);
    }
    run(format!("XDEL stream{size} 1-1"), &[]);
}

/// Writes a chunk for each step, and gives the size of the largest too.
fn save(rig: &Rig, compresses: bool) -> (Vec<u8>, usize) {
    let databases = rig.engine.cx.db.databases();
    let mut chunk =
        Chunk::new(Version::holding(databases.iter().any(|database| database.hashes_with_field_ttl() > 0)));
    let (mut writer, mut largest) = (Writer::new(Vec::new(), compresses, true), 0);
    let mut flush = |chunk: &mut Chunk| {
        largest = largest.max(chunk.len());
        writer.write(chunk).unwrap();
        chunk.clear();
    };
    chunk.header();
    chunk.aux(b"ctime", b"1");
    flush(&mut chunk);
    for (index, database) in databases.iter().enumerate().rev() {
        for item in database.dict().iter() {
            let usage = Usage::IdleSeconds(7);
            let heading = Heading { database: index, key: item.key(), deadline: item.deadline(), usage };
            if let Some(value) = item.object() {
                chunk.heading(heading, value.tag(chunk.encoder.version));
                let mut cursor = value.begin_save(&mut chunk.encoder);
                while let Some(next) = value.save_step(&mut chunk.encoder, cursor, STEP_BYTES) {
                    flush(&mut chunk);
                    cursor = next;
                }
            } else {
                chunk.entry(heading, item.payload());
            }
            flush(&mut chunk);
        }
    }
    (writer.finish().unwrap(), largest)
}

fn load(rig: &mut Rig, file: &[u8], verifies: bool, drop_dead_at: Option<i64>) -> Result<u64, Error> {
    let (mut builder, cx) = (Builder::new(drop_dead_at), &mut rig.engine.cx);
    read(file, verifies, |batch| {
        let stored = builder.build(batch, &cx.settings, |loaded| {
            if let Loaded::Key(key) = loaded {
                cx.db.in_database(key.database % 16, |db| db.edit(key.key).set(key.payload, key.deadline));
            }
            Ok(())
        });
        stored.map_err(io::Error::other)
    })
}

/// The digest, and what it leaves out.
fn contents(rig: &mut Rig) -> Vec<String> {
    let mut facts = vec![rig.run("DEBUG DIGEST")];
    for database in 0..16 {
        rig.run(&format!("SELECT {database}"));
        let mut keys: Vec<_> =
            rig.engine.cx.db.databases()[database].dict().iter().map(|item| item.key().to_vec()).collect();
        keys.sort();
        for key in keys {
            facts.push(render(&rig.call(&[b"PEXPIRETIME", &key])));
            let stream = render(&rig.call(&[b"XINFO", b"STREAM", &key, b"FULL", b"COUNT", b"0"]));
            facts.extend(stream.split_once("last-generated-id").map(|(_, rest)| rest.to_owned()));
            if let Ok(Some(hash)) = rig.engine.cx.db.fields(&key) {
                let mut fields: Vec<_> =
                    hash.iter().map(|field| (field.name.text().to_vec(), field.deadline)).collect();
                fields.sort();
                facts.push(format!("{fields:?}"));
            }
        }
    }
    facts
}

#[test]
fn every_type_survives_a_file() {
    for seed in 0..4 {
        let (mut rng, mut source, mut target) = (SmallRng::seed_from_u64(seed), rig(), rig());
        let is_dated = seed % 2 == 1;
        [1, 9, 150].into_iter().for_each(|size| populate(&mut source, &mut rng, size, is_dated));
        let (file, _) = save(&source, seed < 2);
        assert!(file.starts_with(if is_dated { b"REDIS0012" } else { b"REDIS0010" }));
        assert_eq!(load(&mut target, &file, true, None).unwrap(), file.len() as u64);
        assert_eq!(contents(&mut target), contents(&mut source), "seed {seed}");
    }
}

#[test]
fn big_collections_go_in_bounded_steps() {
    let (mut source, mut target) = (rig(), rig());
    populate(&mut source, &mut SmallRng::seed_from_u64(1), 2500, true);
    source.run("DEL string2500");
    let (file, largest) = save(&source, true);
    assert!(largest < 24_000 && file.len() > 300_000, "{largest} of {}", file.len());
    load(&mut target, &file, true, None).unwrap();
    assert!(contents(&mut target) == contents(&mut source));
}

#[test]
fn dead_keys_and_fields_are_dropped_on_request() {
    let (mut source, mut target) = (rig(), rig());
    source.run(
        "SET a 1 PX 10\nSET b 1 PX 11\nRPUSH l x\nPEXPIRE l 10\nHSET h f 1 g 2\nHPEXPIRE h 10 FIELDS 1 f",
    );
    source.run("HSET gone f 1\nHPEXPIRE gone 10 FIELDS 1 f");
    load(&mut target, &save(&source, true).0, true, Some(START + 11)).unwrap();
    target.check("DBSIZE => 2\nEXISTS b => 1\nHKEYS h => [\"g\"]");
}

#[test]
fn damage_is_refused_or_gives_sound_values() {
    let (mut rng, mut source) = (SmallRng::seed_from_u64(2), rig());
    populate(&mut source, &mut rng, 4, true);
    let (file, _) = save(&source, true);
    let (mut target, mut accepted) = (rig(), 0);
    for len in (0..file.len()).step_by(7) {
        let error = load(&mut target, &file[..len], true, None).unwrap_err();
        assert!(matches!(error.problem, Problem::Truncated) && error.offset <= len as u64, "{error}");
    }
    for _ in 0..600 {
        let mut damaged = file.clone();
        damaged[rng.random_range(0..file.len() - 8)] ^= rng.random_range(1..=255);
        assert!(load(&mut target, &damaged, true, None).is_err());
        target.run("FLUSHALL");
        if load(&mut target, &damaged, false, None).is_ok() {
            accepted += 1;
            let (again, _) = save(&target, false);
            load(&mut target, &again, true, None).unwrap();
        }
    }
    assert!(accepted > 100);
}

#[test]
fn what_cannot_be_held_is_named() {
    for (file, message) in [
        (
            &b"REDIS0009\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00"[..],
            r#"cannot load data of the module type 'ReJSON-RL' in the key "k" at offset 21"#,
        ),
        (
            b"REDIS0014\xf3\x01kmet\x02\x05\x05\x01x\x00\x00\x02k\n",
            r#"cannot load a module's metadata for the key "k\n" at offset 25"#,
        ),
        (b"REDIS0015\x63\x01k", r#"cannot load a value of unknown type 99 in the key "k" at offset 12"#),
        (b"VALKEY080\x18", "cannot load a value of unknown type 24 at offset 10"),
        (b"REDIS0099", "cannot load RDB version 99 at offset 9"),
        (b"*1\r\n$4\r\nPING", "damaged data (not an RDB file) at offset 9"),
    ] {
        assert_eq!(load(&mut rig(), file, true, None).unwrap_err().to_string(), message);
    }
}

fn sealed(body: &[u8], version: u16) -> Vec<u8> {
    let (covered, mut checksum) = ([body, &version.to_le_bytes()].concat(), format::checksum());
    checksum.update(&covered);
    [&covered[..], &checksum.finalize().to_le_bytes()].concat()
}

/// `head`, then `bytes` as a string.
fn with_string(head: &[u8], bytes: &[u8]) -> Vec<u8> {
    [head, &[0x40, bytes.len() as u8], bytes].concat()
}

fn listpack(head: &[u8], words: &str) -> Vec<u8> {
    let mut pack = ListpackWriter::new();
    words.split_whitespace().for_each(|word| pack.push(Element::new(word.as_bytes())));
    with_string(head, &pack.finish())
}

/// A stream in the oldest encoding: one node at 1-1, with two live entries and a deleted one.
fn old_stream(entries: &str, rest: &[u8]) -> Vec<u8> {
    let head = with_string(&[tag::STREAM_1, 1], &(1u128 << 64 | 1).to_be_bytes());
    [&listpack(&head, &format!("2 1 1 f 0 {entries}")), rest].concat()
}

/// 1-1, a deleted 1-2, and 1-3 with a field name of its own.
const ENTRIES: &str = "2 0 0 a 4  3 0 1 b 4  0 0 2 1 g c 6";

#[test]
fn each_encoding_is_read_and_survives_damage() {
    let ziplist = |head: &[u8]| {
        with_string(head, b"\x16\0\0\0\x12\0\0\0\x04\0\0\x01a\x03\xf2\x02\x01b\x03\xfe\xf6\xff")
    };
    let time = (START + 5).to_le_bytes();
    let (list, pairs) = ("LRANGE k 0 -1", r#"["a" "1" "b" "-10"]"#);
    let (scores, by_score) = ("ZRANGE k 0 -1 WITHSCORES", r#"["b" "-10" "a" "1"]"#);
    let ttls = "HPTTL k FIELDS 2 a b";
    let cases = [
        (ziplist(&[tag::LIST_ZIPLIST]), 6, list, pairs),
        (ziplist(&[tag::LIST_QUICKLIST, 1]), 7, list, pairs),
        (ziplist(&[tag::HASH_ZIPLIST]), 6, "HGETALL k", pairs),
        (ziplist(&[tag::SORTED_SET_ZIPLIST]), 6, scores, by_score),
        (b"\x03\x02\x01a\x011\x01b\x03-10".to_vec(), 6, scores, by_score),
        (with_string(&[tag::HASH_ZIPMAP], b"\x02\x01a\x01\x021..\x01b\x03\0-10\xff"), 2, "HGETALL k", pairs),
        (
            with_string(&[tag::SET_INTSET], b"\x02\0\0\0\x02\0\0\0\xfe\xff\x07\0"),
            6,
            "SMEMBERS k",
            r#"["-2" "7"]"#,
        ),
        (listpack(b"\x12\x02\x01\x01a\x02", "1 b -10"), 10, list, pairs),
        (listpack(&[tag::SET_LISTPACK], "a 1 b -10"), 11, "SMEMBERS k", pairs),
        (listpack(&[tag::HASH_LISTPACK], "a 1 b -10"), 10, "HGETALL k", pairs),
        (listpack(&[tag::SORTED_SET_LISTPACK], "a 1.0 b -10"), 10, scores, by_score),
        (
            listpack(&[&[tag::DATED_HASH_LISTPACK], &time[..]].concat(), &format!("a 1 {} b 2 0", START + 5)),
            12,
            ttls,
            "[5 -1]",
        ),
        ([b"\x16\x02\x01a\x011", &time[..], b"\x01b\x012", &[0xff; 8]].concat(), 80, ttls, "[5 -1]"),
        (old_stream(ENTRIES, &[2, 1, 3, 0]), 9, "XRANGE k - +", r#"[["1-1" ["f" "a"]] ["1-3" ["g" "c"]]]"#),
    ];
    let (mut rng, mut rig) = (SmallRng::seed_from_u64(3), rig());
    for (body, version, query, expected) in cases {
        let mut restore =
            |body: &[u8]| render(&rig.call(&[b"RESTORE", b"k", b"0", &sealed(body, version), b"REPLACE"]));
        for len in 0..body.len() {
            assert_eq!(restore(&body[..len]), "-ERR Bad data format");
            let mut damaged = body.clone();
            damaged[len] = rng.random();
            restore(&damaged);
        }
        assert_eq!(restore(&body), "OK", "type {}", body[0]);
        assert_eq!(rig.run(query), expected, "type {}", body[0]);
    }
}

#[test]
fn values_that_break_a_rule_of_their_type_are_refused() {
    let id = (1u128 << 64 | 1).to_be_bytes();
    let group = |consumers: &[u8]| {
        old_stream(
            ENTRIES,
            &[b"\x02\x01\x03\x01\x01g\x01\x01\x01", &id[..], &[0; 8], &[1], consumers].concat(),
        )
    };
    let owner = |name: u8| [&[1, name][..], &[0; 8], &[1], &id].concat();
    let mut rig = rig();
    let mut restore =
        |body: &[u8]| render(&rig.call(&[b"RESTORE", b"k", b"0", &sealed(body, 10), b"REPLACE"]));
    assert_eq!(restore(&group(&[vec![1], owner(b'c')].concat())), "OK");
    for body in [
        vec![tag::LIST, 0],
        listpack(&[tag::SET_LISTPACK], ""),
        listpack(&[tag::SET_LISTPACK], "a a"),
        listpack(&[tag::HASH_LISTPACK], "a 1 a 2"),
        listpack(&[tag::HASH_LISTPACK], "a 1 b"),
        listpack(&[tag::SORTED_SET_LISTPACK], "a 1 a 2"),
        listpack(&[tag::SORTED_SET_LISTPACK], "a nan"),
        old_stream("2 0 2 a 4  3 0 1 b 4  2 0 0 c 4", &[2, 1, 3, 0]),
        old_stream(ENTRIES, &[2, 1, 2, 0]),
        old_stream(ENTRIES, &[3, 1, 3, 0]),
        group(&[0]),
        group(&[vec![2], owner(b'c'), owner(b'd')].concat()),
        b"\x00\x81\x3f\xff\xff\xff\xff\xff\xff\xffx".to_vec(),
        b"\x00\xc3\x02\x81\x3f\xff\xff\xff\xff\xff\xff\xff\x00x".to_vec(),
        b"\x01\x81\xff\xff\xff\xff\xff\xff\xff\xff\x01x".to_vec(),
    ] {
        assert_eq!(restore(&body), "-ERR Bad data format", "{}", body.escape_ascii());
    }
}

#[test]
fn lzf_round_trips_and_gives_up_on_noise() {
    let (mut rng, mut compressor) = (SmallRng::seed_from_u64(4), Compressor::default());
    for round in 0..60 {
        let input: Vec<u8> =
            (0..round * 10 + 2).flat_map(|_| random_text(&mut rng).repeat(4)).chain([0; 600]).collect();
        let (compressed, mut output) = (compressor.compress(&input).unwrap(), Vec::new());
        assert!(compressed.len() < input.len() / 2);
        decompress(compressed, input.len(), &mut output).unwrap();
        assert_eq!(output, input);
    }
    assert!(compressor.compress(&(0..500).map(|_| rng.random()).collect::<Vec<u8>>()).is_none());
}

#[test]
fn both_spellings_of_an_element_size_are_read() {
    let text = [b'x'; 16_378];
    for (trailer, is_sound) in [(&b"\0\xff\xff"[..], true), (b"\x7f\xff", true), (b"\x7e\xff", false)] {
        let bytes = [&[0xf0], &16_378u32.to_le_bytes()[..], &text, trailer].concat();
        let mut rest = &bytes[..];
        assert_eq!(listpack::next(&mut rest) == Some(Element::Bytes(&text)) && rest.is_empty(), is_sound);
    }
}

#[test]
fn a_small_payload_cannot_stand_for_a_huge_stream() {
    let mut rig = Rig::with(&[("stream-node-max-bytes", "0"), ("stream-node-max-entries", "0")]);
    for _ in 0..2000 {
        rig.call(&[b"XADD", b"k", b"*", &[b'n'; 40_000], b"1"]);
    }
    let dumped = payload::dump(rig.engine.cx.db.dict().get(b"k").unwrap(), false);
    assert_eq!(render(&rig.call(&[b"RESTORE", b"copy", b"0", &dumped])), "-ERR Bad data format");
}
