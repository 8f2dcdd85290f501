//! One server in an episode: its replies, its events and its data.

use std::collections::BTreeMap;

use crate::allowances::is_timed;
use crate::step::{Command, Step};
use crate::support::{Client, Server, Value, encode};

/// The databases that the vocabulary names.
const DATABASES: [&str; 2] = ["0", "1"];

/// Each directive's usual value, and one at which a few elements need the big encoding.
const THRESHOLDS: [(&str, &str, &str); 7] = [
    ("hash-max-listpack-entries", "128", "2"),
    ("set-max-intset-entries", "512", "3"),
    ("set-max-listpack-entries", "128", "2"),
    ("zset-max-listpack-entries", "128", "2"),
    ("list-max-listpack-size", "-2", "2"),
    ("stream-node-max-entries", "100", "3"),
    ("hll-sparse-max-bytes", "3000", "60"),
];

/// A database and a key.
pub type Place = (&'static str, Vec<u8>);
/// Commands that read all of a key, with their replies.
pub type Contents = Vec<(Command, Value)>;

pub struct Node {
    client: Client,
    subscriber: Client,
    inspector: Client,
}

impl Node {
    pub fn new(server: &Server, resp3: bool, small_thresholds: bool, events: &str) -> Self {
        let [mut client, mut subscriber, mut inspector] = [(); 3].map(|()| server.client());
        inspector.ok("FLUSHALL");
        inspector.run("SCRIPT FLUSH");
        inspector.run("FUNCTION FLUSH");
        inspector.ok(&format!("CONFIG SET notify-keyspace-events {events}"));
        for (name, usual, small) in THRESHOLDS {
            inspector.ok(&format!("CONFIG SET {name} {}", if small_thresholds { small } else { usual }));
        }
        if resp3 {
            assert!(!client.run("HELLO 3").is_error());
        }
        subscriber.run("PSUBSCRIBE __key* __subkey*");
        subscriber.read();
        Self { client, subscriber, inspector }
    }

    pub fn run(&mut self, step: &Step) -> Vec<Value> {
        let requests = step.requests();
        self.client.write(requests.concat());
        let mut read =
            || self.client.try_read().unwrap_or_else(|error| panic!("{}: {error}", step.describe()));
        requests.iter().map(|_| read()).collect()
    }

    /// The channels and messages published since the last call.
    pub fn events(&mut self) -> Vec<String> {
        self.subscriber.write(encode(&["PING"]));
        let event = || match self.subscriber.read().items() {
            [_, _, channel, message] => Some(format!("{} {}", channel.text(), message.text())),
            _ => None,
        };
        std::iter::from_fn(event).filter(|event| !is_timed(event)).collect()
    }

    pub fn data(&mut self) -> BTreeMap<Place, Contents> {
        let mut data = BTreeMap::new();
        for database in DATABASES {
            self.inspector.call(&["SELECT", database]);
            let keys = self.inspector.run("KEYS *");
            let keys = keys.items().iter().map(Value::bytes);
            let types = self.ask(keys.clone().map(|key| about(key, "TYPE _")));
            let queries = keys.clone().zip(&types).flat_map(|(key, (_, kind))| {
                ["TYPE _", "PEXPIRETIME _", reader(&kind.text())].map(|line| about(key, line))
            });
            let answers = self.ask(queries);
            data.extend(keys.map(|key| (database, key.to_vec())).zip(answers.chunks(3).map(Vec::from)));
        }
        data
    }

    /// Only for Mayfly.
    pub fn compress_all(&mut self) {
        self.inspector.ok("DEBUG COMPRESS-ALL");
    }

    pub fn delete(&mut self, (database, key): &Place) {
        self.inspector.call(&["SELECT", database]);
        self.inspector.call(&[b"DEL", &key[..]]);
    }

    fn ask(&mut self, commands: impl Iterator<Item = Command>) -> Contents {
        let commands: Vec<_> = commands.collect();
        self.inspector.write(commands.iter().map(|command| encode(&command.0)).collect::<Vec<_>>().concat());
        commands.into_iter().map(|command| (command, self.inspector.read())).collect()
    }
}

fn about(key: &[u8], line: &str) -> Command {
    Command(line.split(' ').map(|word| if word == "_" { key.to_vec() } else { word.into() }).collect())
}

fn reader(kind: &str) -> &'static str {
    match kind {
        "string" => "GET _",
        "hash" => "HGETALL _",
        "list" => "LRANGE _ 0 -1",
        "set" => "SMEMBERS _",
        "zset" => "ZRANGE _ 0 -1 WITHSCORES",
        "array" => "ARSCAN _ 0 18446744073709551614",
        "stream" => "XINFO STREAM _ FULL COUNT 0",
        _ => panic!("no way to read a {kind}"),
    }
}
