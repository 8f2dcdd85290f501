//! The redis crate, in both protocols.
#![cfg(test)]

use std::collections::{HashMap, HashSet};

use redis::{Client, Commands, Connection, RedisResult, Script};

/// A connection in each protocol, to a database that is emptied first.
fn connections(database: u8) -> impl Iterator<Item = Connection> {
    let port = std::env::var("TEST_SERVER_PORT").expect("TEST_SERVER_PORT is set");
    ["resp2", "resp3"].into_iter().map(move |protocol| {
        let client = Client::open(format!("redis://127.0.0.1:{port}/{database}?protocol={protocol}"));
        let mut connection = client.unwrap().get_connection().unwrap();
        redis::cmd("FLUSHDB").exec(&mut connection).unwrap();
        connection
    })
}

#[test]
fn replies_convert_to_rust_types() -> RedisResult<()> {
    for mut redis in connections(1) {
        let () = redis.hset_multiple("stock", &[("nuts", 3), ("bolts", 4)])?;
        let stock: HashMap<String, u32> = redis.hgetall("stock")?;
        assert_eq!(stock, HashMap::from([("nuts".into(), 3), ("bolts".into(), 4)]));
        let () = redis.zadd("scores", "a", 1.5)?;
        let scores: Vec<(String, f64)> = redis.zrange_withscores("scores", 0, -1)?;
        assert_eq!(scores, [("a".into(), 1.5)]);
        let () = redis.sadd("ids", (0..1000).collect::<Vec<u32>>())?;
        assert_eq!(redis.sscan("ids")?.collect::<RedisResult<HashSet<u32>>>()?.len(), 1000);
        assert_eq!(redis.get::<_, String>("ids").unwrap_err().code(), Some("WRONGTYPE"));
    }
    Ok(())
}

#[test]
fn transactions_and_scripts() -> RedisResult<()> {
    for mut redis in connections(2) {
        let (total,): (u32,) =
            redis::pipe().atomic().set_ex("n", 1, 1000).ignore().incr("n", 2).query(&mut redis)?;
        assert_eq!(total, 3);
        let script = Script::new("return redis.call('incrby', KEYS[1], ARGV[1])");
        assert_eq!(script.key("n").arg(4).invoke::<u32>(&mut redis)?, 7);
    }
    Ok(())
}

#[test]
fn pubsub() -> RedisResult<()> {
    for (mut listening, mut publisher) in connections(3).zip(connections(3)) {
        let mut subscriber = listening.as_pubsub();
        subscriber.subscribe("news")?;
        assert_eq!(publisher.publish::<_, _, u32>("news", "hello")?, 1);
        assert_eq!(subscriber.get_message()?.get_payload::<String>()?, "hello");
    }
    Ok(())
}
