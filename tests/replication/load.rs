//! Random writes of every family that a peer knows, and a comparison of the data that they leave.

#[path = "../differential/families.rs"]
pub mod families;
#[path = "../differential/template.rs"]
mod template;
#[path = "../differential/vocabulary.rs"]
mod vocabulary;

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;

use self::families::{Dialect, FAMILIES, Family, KEYS};
use self::vocabulary::Source;
use crate::support::{Client, Program, Server, Value};

const SHORT_LIVES: &[&str] = &["PEXPIRE key (1|5|20)", "SET str text PX (1|3|10)", "SET serial text EX 1000"];

/// Words in the names of Redis's own families that leave data for which Valkey has no place.
const REDIS_ONLY_DATA: &[&str] = &["array", "stream", "group"];

const STREAM_FIELDS: &[&str] = &["last-generated-id", "max-deleted-entry-id", "entries-added"];
/// Not the number of consumers: the peers neither log nor replicate one that a fruitless claim has created.
const GROUP_FIELDS: &[&str] = &["name", "last-delivered-id"];

pub struct Load {
    source: Source,
    pub families: Vec<&'static Family>,
}

impl Load {
    pub fn new(peer: Program, seed: u64) -> Self {
        let foreign = if peer == Program::Valkey { Dialect::Redis } else { Dialect::Valkey };
        let families = FAMILIES.iter().filter(|family| family.dialect != foreign).collect();
        Self { source: Source::new(seed), families }
    }

    /// Every family whose results `peer` can hold, whether or not it knows the commands.
    pub fn held_by(peer: Program, seed: u64) -> Self {
        let needs_redis = |family: &Family| {
            family.dialect == Dialect::Redis && REDIS_ONLY_DATA.iter().any(|word| family.name.contains(word))
        };
        let families =
            FAMILIES.iter().filter(|family| peer == Program::Redis || !needs_redis(family)).collect();
        Self { source: Source::new(seed), families }
    }

    fn send(&mut self, client: &mut Client, templates: &[&str], count: usize) {
        for _ in 0..count {
            let Some(template) = templates.choose(&mut self.source.rng) else { return };
            client.call(&template::expand(template, &mut self.source));
        }
    }

    /// Leaves keys of every family.
    pub fn build(&mut self, client: &mut Client) {
        for family in self.families.clone() {
            self.send(client, &family.builders(), 20);
        }
    }

    /// Sends a few hundred commands, most of them from one family.
    pub fn write(&mut self, client: &mut Client, family: &Family) {
        for _ in 0..8 {
            self.send(client, &KEYS.builders(), 3);
            self.send(client, &KEYS.all(), 4);
            self.send(client, SHORT_LIVES, 2);
            self.send(client, &family.builders(), 6);
            self.send(client, &family.all(), 25);
            self.send(client, &["MULTI"], 1);
            self.send(client, &family.builders(), 3);
            self.send(client, &["EXEC"], 1);
            self.send(client, &family.all(), 3);
        }
    }
}

/// `refresh` comes before each comparison. Keys may die between two readings, but a real difference stays.
pub fn assert_same_data(copy: &Server, original: &Server, context: &str, mut refresh: impl FnMut()) {
    for attempts_left in (0..20).rev() {
        refresh();
        let expected = data(original, original.program());
        let found = data(copy, original.program());
        let Some(key) = expected.keys().chain(found.keys()).find(|&key| expected.get(key) != found.get(key))
        else {
            return;
        };
        if attempts_left == 0 {
            let programs = format!("{:?} to {:?}", original.program(), copy.program());
            assert_eq!(found.get(key), expected.get(key), "{key} after {context}, {programs}");
        }
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
}

/// `author` is the server that took the writes.
fn data(server: &Server, author: Program) -> BTreeMap<String, Vec<String>> {
    let (mut client, mut data) = (server.client(), BTreeMap::new());
    for database in 0..2 {
        client.ok(&format!("SELECT {database}"));
        for key in client.run("KEYS *").items().iter().map(Value::bytes) {
            data.insert(format!("{database} {}", key.escape_ascii()), contents(&mut client, key, author));
        }
    }
    data
}

fn contents(client: &mut Client, key: &[u8], author: Program) -> Vec<String> {
    let mut ask = |line: &str, last: &[&[u8]]| {
        let words = line.split(' ').map(|word| if word == "_" { key } else { word.as_bytes() });
        client.call(&words.chain(last.iter().copied()).collect::<Vec<_>>())
    };
    let show = |value: &Value| format!("{value:?}");
    let mut lines = match &*ask("TYPE _", &[]).text() {
        "string" => vec![show(&ask("GET _", &[]))],
        "list" => vec![show(&ask("LRANGE _ 0 -1", &[]))],
        "set" => ask("SMEMBERS _", &[]).items().iter().map(show).collect(),
        "zset" => {
            // The servers spell some scores differently.
            let score = |value: &Value| value.text().parse::<f64>().unwrap() + 0.0;
            let pairs = ask("ZRANGE _ 0 -1 WITHSCORES", &[]);
            pairs.items().chunks(2).map(|pair| format!("{:?} {}", pair[0], score(&pair[1]))).collect()
        }
        "hash" => {
            let pairs = ask("HGETALL _", &[]);
            let mut deadline = |field| ask("HPEXPIRETIME _ FIELDS 1", &[field]);
            pairs.items().chunks(2).map(|pair| format!("{pair:?} {:?}", deadline(pair[0].bytes()))).collect()
        }
        "array" => vec![show(&ask("ARSCAN _ 0 18446744073709551614", &[])), show(&ask("ARNEXT _", &[]))],
        "stream" => {
            let mut lines = vec![show(&ask("XRANGE _ - +", &[]))];
            lines.extend(chosen_fields(&ask("XINFO STREAM _", &[]), STREAM_FIELDS));
            for group in or_none(&ask("XINFO GROUPS _", &[])) {
                let name = group.items()[1].bytes();
                lines.push(chosen_fields(group, GROUP_FIELDS).join(" "));
                // The third item is the idle time.
                for pending in or_none(&ask("XPENDING _", &[name, b"-", b"+", b"1000"])) {
                    let id = pending.items()[0].bytes();
                    // Redis does not pass on an XDELEX DELREF that finds only references to a deleted entry.
                    if author == Program::Redis && or_none(&ask("XRANGE _", &[id, id])).is_empty() {
                        continue;
                    }
                    // Neither peer passes on the deliveries of a consumer that reads its history again.
                    let deliveries = (author == Program::Mayfly).then(|| &pending.items()[3]);
                    lines.push(format!("{name:?} {:?} {deliveries:?}", &pending.items()[..2]));
                }
            }
            lines
        }
        "none" => Vec::new(),
        other => panic!("no way to compare the type {other}"),
    };
    lines.sort();
    lines.push(show(&ask("PEXPIRETIME _", &[])));
    lines
}

/// A reply's items, or none if the key has just died.
fn or_none(reply: &Value) -> &[Value] {
    if reply.is_error() { &[] } else { reply.items() }
}

fn chosen_fields(map: &Value, names: &[&str]) -> Vec<String> {
    let pairs = or_none(map).chunks(2).filter(|pair| names.contains(&&*pair[0].text()));
    pairs.map(|pair| format!("{pair:?}")).collect()
}
