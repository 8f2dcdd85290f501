//! One connection, with keys of its own and a model of what they hold.

use std::time::{Duration, SystemTime};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::support::{Client, Server, Value, encode};
use crate::text;

const FIELD_BYTES: usize = 200;

/// A value with a TTL, which may also be evicted at any time.
#[derive(Default)]
struct Cached {
    version: u64,
    text: &'static str,
    deadline: u128,
}

pub struct User {
    id: usize,
    client: Client,
    count: i64,
    /// The one element of its list, and the score in its sorted set.
    turn: i64,
    cached: Cached,
    /// Its field in the hash that all users share.
    field: &'static str,
    /// For each request that is under way, the replies that would be right.
    expected: Vec<Vec<String>>,
}

fn now() -> u128 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis()
}

fn bulk(text: impl ToString) -> String {
    String::from_utf8(Value::bulk(text.to_string()).raw()).unwrap()
}

impl User {
    pub fn connect(server: &Server, id: usize) -> Self {
        let mut client = server.client();
        assert_eq!(client.run("PING"), "+PONG\r\n");
        Self { id, client, count: 0, turn: 0, cached: Cached::default(), field: "", expected: Vec::new() }
    }

    pub fn create_keys(&mut self, rng: &mut StdRng) {
        let id = self.id;
        self.field = text::random(rng, FIELD_BYTES);
        self.ask(&format!("HSET big:hash {id} {}", self.field), ":1\r\n");
        self.ask(&format!("ZADD big:zset 0 {id}"), ":1\r\n");
        self.ask(&format!("SADD big:set {id}:0"), ":1\r\n");
        for line in [format!("HSET h:{id} n 0"), format!("RPUSH l:{id} 0"), format!("ZADD z:{id} 0 m")] {
            self.ask(&line, ":1\r\n");
        }
        self.check();
    }

    fn ask(&mut self, line: &str, reply: impl Into<String>) {
        self.client.write(encode(&line.split(' ').collect::<Vec<_>>()));
        self.expected.push(vec![reply.into()]);
    }

    fn cached_text(&self) -> String {
        format!("{}:{}:{}", self.id, self.cached.version, self.cached.text)
    }

    pub fn send(&mut self, rng: &mut StdRng) {
        let id = self.id;
        match rng.random_range(0..12) {
            0..3 => self.cache(rng),
            3..6 => self.read_cache(),
            6 => {
                self.count += 1;
                self.ask(&format!("HINCRBY h:{id} n 1"), format!(":{}\r\n", self.count));
            }
            7 => self.ask(&format!("EVAL return(redis.call('hget',KEYS[1],'n')) 1 h:{id}"), bulk(self.count)),
            8 => {
                self.turn += 1;
                self.ask("MULTI", "+OK\r\n");
                self.ask(&format!("RPUSH l:{id} {}", self.turn), "+QUEUED\r\n");
                self.ask(&format!("LPOP l:{id}"), "+QUEUED\r\n");
                self.ask(&format!("ZINCRBY z:{id} 1 m"), "+QUEUED\r\n");
                self.ask("EXEC", format!("*3\r\n:2\r\n{}{}", bulk(self.turn - 1), bulk(self.turn)));
                self.ask(&format!("ZINCRBY big:zset 1 {id}"), bulk(self.turn));
                self.ask(&format!("SADD big:set {id}:{}", self.turn), ":1\r\n");
                self.ask(&format!("SREM big:set {id}:{}", self.turn - 1), ":1\r\n");
            }
            9 => {
                self.ask(&format!("HGET big:hash {id}"), bulk(self.field));
                self.field = text::random(rng, FIELD_BYTES);
                self.ask(&format!("HSET big:hash {id} {}", self.field), ":0\r\n");
            }
            _ => {
                let key = format!("filler:{}", rng.random::<u64>());
                let len = rng.random_range(1..20_000);
                self.ask(&format!("SET {key} {} EX 300", text::random(rng, len)), "+OK\r\n");
            }
        }
    }

    fn cache(&mut self, rng: &mut StdRng) {
        let deadline = now() + [20, 500, 3000, 60_000].choose(rng).unwrap();
        let len = rng.random_range(0..2000);
        self.cached = Cached { version: self.cached.version + 1, text: text::random(rng, len), deadline };
        self.ask(&format!("SET c:{} {} PXAT {deadline}", self.id, self.cached_text()), "+OK\r\n");
    }

    fn read_cache(&mut self) {
        // The server reads its wall clock now and then, and may be a moment behind.
        let may_live = now() <= self.cached.deadline + 2;
        self.ask(&format!("GET c:{}", self.id), "$-1\r\n");
        let live = may_live.then(|| bulk(self.cached_text()));
        self.expected.last_mut().unwrap().extend(live);
    }

    /// Reads the replies that are due, and returns how many they were.
    pub fn check(&mut self) -> usize {
        let expected = std::mem::take(&mut self.expected);
        for right in &expected {
            let reply = self.client.read();
            assert!(
                right.iter().any(|right| reply == right.as_str()),
                "user {}: {reply:?}, not {right:?}",
                self.id
            );
        }
        expected.len()
    }

    /// Hangs up in the middle of something that must leave no trace, and connects again.
    pub fn leave_abruptly(&mut self, server: &Server, rng: &mut StdRng) {
        let id = self.id;
        self.client.write(match rng.random_range(0..5) {
            0 => format!(
                "*3\r\n$3\r\nSET\r\n${}\r\nh:{id}\r\n$90000\r\n{}",
                format!("h:{id}").len(),
                "x".repeat(30_000)
            ),
            1 => format!("WATCH h:{id}\r\nMULTI\r\nDEL h:{id} l:{id}\r\n"),
            2 => format!("BLPOP nothing:{} 0\r\n", rng.random::<u64>()),
            3 => format!("SUBSCRIBE news:{}\r\n", rng.random::<u64>()),
            _ => format!("GET c:{id}\r\n").repeat(100),
        });
        // A zero linger time sends a reset.
        self.client.socket().set_linger(rng.random_bool(0.5).then_some(Duration::ZERO)).unwrap();
        self.client = server.client();
    }
}
