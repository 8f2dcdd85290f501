use std::thread::sleep;
use std::time::Duration;

use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::contender::Contender;
use crate::options::Options;
use crate::process::{CpuUse, peak_resident_bytes, resident_bytes};
use crate::report::Figure;
use crate::support::{Client, Program, Server, encode};

pub const ABOUT: &str = "60,000 generated orders as JSON, of about 1 kB. Cache: 600,000 reads by Zipf 0.9 in pipelines \
    of 20, each miss refilled, in room for a seventh of the records, under `allkeys-s3fifo` or else `allkeys-lfu`. \
    Store: all of them without a limit, under `value-compression always` where there is that.";

const RECORDS: usize = 60_000;
const READS: usize = 600_000;
const PIPELINE: usize = 20;
const SKEW: f64 = 0.9;
const ROOM_SHARE: usize = 7;
/// Long enough to compress, and to return the pages.
const SETTLING: Duration = Duration::from_secs(15);

type Record = (Vec<u8>, Vec<u8>);

pub fn measure(contender: &Contender, options: &Options) -> Vec<Figure> {
    let mut random = options.random();
    let words: Vec<String> = (0..3000).map(|_| word(&mut random)).collect();
    let records: Vec<Record> =
        (0..RECORDS).map(|number| (format!("order:{number}").into(), order(number, &words).into())).collect();
    let total = records.iter().map(|(key, value)| key.len() + value.len()).sum();
    let policy = if contender.program == Program::Mayfly { "allkeys-s3fifo" } else { "allkeys-lfu" };
    let start = || contender.launch().flags(&["--maxmemory-policy", policy]).start();
    let mut figures = as_cache(&start(), &records, total / ROOM_SHARE, &mut random);
    figures.push(as_store(&start(), &records, total));
    figures
}

fn as_cache(server: &Server, records: &[Record], room: usize, random: &mut SmallRng) -> Vec<Figure> {
    let ranks = WeightedIndex::new((1..=records.len()).map(|rank| (rank as f64).powf(-SKEW))).unwrap();
    let reads: Vec<&Record> = ranks.sample_iter(random).take(READS).map(|rank| &records[rank]).collect();
    let mut client = server.client();
    let empty = resident_bytes(server);
    let limit = client.info_number("used_memory") + room as u64;
    client.ok(&format!("CONFIG SET maxmemory {limit}"));
    let mut warm_misses = 0;
    let cpu = CpuUse::during(server, || {
        for (number, wanted) in reads.chunks(PIPELINE).enumerate() {
            let missing = read(&mut client, wanted);
            write(&mut client, &missing);
            if number * PIPELINE >= READS / 2 {
                warm_misses += missing.len();
            }
        }
    });
    vec![
        Figure::cost("cache: % of reads missed, once warm", 100.0 * warm_misses as f64 / (READS / 2) as f64),
        Figure::cost("cache: CPU ns a read, misses refilled", cpu.total / READS as f64),
        Figure::cost("cache: peak growth of RSS / room", (peak_resident_bytes(server) - empty) / room as f64),
    ]
}

fn as_store(server: &Server, records: &[Record], total: usize) -> Figure {
    let mut client = server.client();
    if server.program() == Program::Mayfly {
        client.ok("CONFIG SET value-compression always");
    }
    let empty = resident_bytes(server);
    let records: Vec<&Record> = records.iter().collect();
    for some in records.chunks(PIPELINE) {
        write(&mut client, some);
    }
    sleep(SETTLING);
    let resident = resident_bytes(server) - empty;
    assert!(records.chunks(PIPELINE).all(|some| read(&mut client, some).is_empty()), "a record was lost");
    Figure::cost("store: resident / stored bytes", resident / total as f64)
}

/// Checks the values, and returns the records that are missing.
fn read<'a>(client: &mut Client, records: &[&'a Record]) -> Vec<&'a Record> {
    client.write(records.iter().flat_map(|(key, _)| encode(&[b"GET", &key[..]])).collect::<Vec<_>>());
    let mut missing = Vec::new();
    for &record in records {
        let reply = client.read();
        if reply.is_null() {
            missing.push(record);
        } else {
            assert!(reply.bytes() == record.1, "a value has changed");
        }
    }
    missing
}

/// A write that is refused shows as a later miss.
fn write(client: &mut Client, records: &[&Record]) {
    let set = |(key, value): &&Record| encode(&[b"SET", &key[..], value, b"EX", b"3600"]);
    client.write(records.iter().flat_map(set).collect::<Vec<_>>());
    for _ in records {
        client.read();
    }
}

fn word(random: &mut SmallRng) -> String {
    let syllable = |random: &mut SmallRng| {
        [*b"bcdfghklmnprstvw".choose(random).unwrap(), *b"aeiou".choose(random).unwrap()].map(char::from)
    };
    (0..random.random_range(2..5)).flat_map(|_| syllable(random)).collect()
}

/// The names of the fields repeat, as in real records. Identifiers, amounts and most of the words do not.
fn order(number: usize, words: &[String]) -> String {
    let mut random = SmallRng::seed_from_u64(number as u64);
    let phrase = |random: &mut SmallRng, count: usize| {
        (0..count).map(|_| words.choose(random).unwrap().as_str()).collect::<Vec<_>>().join(" ")
    };
    let mut lines = Vec::new();
    for _ in 0..random.random_range(1..8) {
        lines.push(format!(
            r#"{{"sku":"SKU-{:06}","title":"{}","quantity":{},"unit_price":{{"amount":{},"currency":"EUR"}},"gift_wrap":false}}"#,
            random.random_range(0..200_000),
            phrase(&mut random, 3),
            random.random_range(1..4),
            random.random_range(100..30_000),
        ));
    }
    format!(
        concat!(
            r#"{{"id":{},"token":"{:032x}","status":"{}","created_at":"2025-{:02}-{:02}T{:02}:{:02}:00Z","#,
            r#""customer":{{"name":"{}","email":"{}@example.com","newsletter":{}}},"#,
            r#""shipping_address":{{"street":"{} {}","city":"{}","postal_code":"{:05}","country":"DE"}},"#,
            r#""lines":[{}],"links":{{"self":"https://shop.example.com/api/v2/orders/{}"}}}}"#,
        ),
        number,
        random.random::<u128>(),
        ["paid", "packed", "shipped", "delivered"].choose(&mut random).unwrap(),
        random.random_range(1..13),
        random.random_range(1..29),
        random.random_range(0..24),
        random.random_range(0..60),
        phrase(&mut random, 2),
        phrase(&mut random, 1),
        random.random::<bool>(),
        phrase(&mut random, 2),
        random.random_range(1..200),
        phrase(&mut random, 1),
        random.random_range(0..100_000),
        lines.join(","),
        number,
    )
}
