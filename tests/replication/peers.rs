//! Mayfly follows Redis and Valkey, and they follow it, under random writes of every family.

#[path = "../differential/families.rs"]
mod families;
#[path = "../differential/template.rs"]
mod template;
#[path = "../differential/vocabulary.rs"]
mod vocabulary;

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;

use self::families::{Dialect, FAMILIES, Family, KEYS};
use self::vocabulary::Source;
use crate::support::{Client, Program, Server, Value, wait_until};
use crate::{catch_up, follow};

const SHORT_LIVES: &[&str] = &["PEXPIRE key (1|5|20)", "SET str text PX (1|3|10)", "SET serial text EX 1000"];

struct Load {
    source: Source,
    families: Vec<&'static Family>,
}

impl Load {
    fn new(peer: Program, seed: u64) -> Self {
        let foreign = if peer == Program::Valkey { Dialect::Redis } else { Dialect::Valkey };
        let families = FAMILIES.iter().filter(|family| family.dialect != foreign).collect();
        Self { source: Source::new(seed), families }
    }

    fn send(&mut self, client: &mut Client, templates: &[&str], count: usize) {
        for _ in 0..count {
            let Some(template) = templates.choose(&mut self.source.rng) else { return };
            client.call(&template::expand(template, &mut self.source));
        }
    }

    /// Writes for a while, and compares the servers after each family.
    fn run(&mut self, primary: &Server, replica: &Server) {
        let mut client = primary.client();
        for family in self.families.clone() {
            for _ in 0..8 {
                self.send(&mut client, &KEYS.builders(), 3);
                self.send(&mut client, &KEYS.all(), 4);
                self.send(&mut client, SHORT_LIVES, 2);
                self.send(&mut client, &family.builders(), 6);
                self.send(&mut client, &family.all(), 25);
            }
            // Keys may die between the two readings, but a real difference stays.
            let mut attempts = 0..20;
            wait_until("the data agrees", || {
                catch_up(replica, primary);
                let (expected, found) = (self.data(primary), self.data(replica));
                if attempts.next().is_none() {
                    let differing =
                        expected.keys().chain(found.keys()).find(|&key| expected.get(key) != found.get(key));
                    let [expected, found] =
                        [&expected, &found].map(|data| differing.map(|key| data.get(key)));
                    let programs = (replica.program(), primary.program());
                    assert_eq!(found, expected, "{differing:?} after {}, {programs:?}", family.name);
                }
                expected == found
            });
        }
    }

    fn data(&self, server: &Server) -> BTreeMap<String, Vec<String>> {
        let (mut client, mut data) = (server.client(), BTreeMap::new());
        for database in 0..2 {
            client.ok(&format!("SELECT {database}"));
            for key in client.run("KEYS *").items().iter().map(Value::bytes) {
                data.insert(format!("{database} {}", key.escape_ascii()), self.contents(&mut client, key));
            }
        }
        data
    }

    fn contents(&self, client: &mut Client, key: &[u8]) -> Vec<String> {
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
                pairs
                    .items()
                    .chunks(2)
                    .map(|pair| format!("{pair:?} {:?}", deadline(pair[0].bytes())))
                    .collect()
            }
            "stream" => {
                let groups = ask("XINFO GROUPS _", &[]);
                let groups = if groups.is_error() { &[] } else { groups.items() };
                let mut lines = vec![show(&ask("XRANGE _ - +", &[]))];
                lines
                    .extend(groups.iter().map(|group| show(&ask("XPENDING _", &[group.items()[1].bytes()]))));
                lines
            }
            _ => Vec::new(),
        };
        lines.sort();
        lines.push(show(&ask("PEXPIRETIME _", &[])));
        lines
    }
}

fn start(program: Program, is_diskless: &str) -> Server {
    program.launch().flags(&["--repl-diskless-sync", is_diskless, "--repl-diskless-sync-delay", "0"]).start()
}

/// A full sync, a cut link, and then a failover, after which the old primary follows.
fn follow_and_swap(peer: Program) {
    let seed: u64 = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    for (index, is_diskless) in ["yes", "no"].into_iter().enumerate() {
        for (first, second) in [(peer, Program::Mayfly), (Program::Mayfly, peer)] {
            let (primary, replica) = (start(first, is_diskless), start(second, is_diskless));
            let (mut load, mut client) = (Load::new(peer, seed * 2 + index as u64), primary.client());
            // Valkey cannot read the form in which Redis 7.4 and Mayfly save deadlines on fields.
            let can_sync =
                |family: &&Family| second != Program::Valkey || !family.name.contains("field-ttls");
            for family in load.families.clone().into_iter().filter(can_sync) {
                load.send(&mut client, &family.builders(), 20);
            }
            follow(&replica, &primary);
            catch_up(&replica, &primary);
            assert_eq!(replica.client().run("CLIENT KILL TYPE master").integer(), 1);
            load.run(&primary, &replica);
            assert_eq!([client.info("sync_full"), client.info("sync_partial_ok")], ["1", "1"]);

            client.ok("FAILOVER");
            wait_until("the roles are swapped", || client.info("master_failover_state") == "no-failover");
            load.run(&replica, &primary);
            assert_eq!(replica.client().info("sync_full"), "0");
            let mayfly = if first == peer { &replica } else { &primary };
            assert_eq!(mayfly.client().info("unexpected_error_replies"), "0");
        }
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn mayfly_and_redis_follow_each_other() {
    follow_and_swap(Program::Redis);
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn mayfly_and_valkey_follow_each_other() {
    follow_and_swap(Program::Valkey);
}
