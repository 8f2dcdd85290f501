//! Kills the server at random moments, while it logs and rewrites.

use std::thread;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::{Client, Server, Value};

const KILLS: usize = 12;
const COUNTERS: [&str; 3] = ["a", "b", "c"];

fn number(reply: Value) -> u64 {
    let Value::Line(b':', digits) = reply else { panic!("{reply:?} is no number") };
    String::from_utf8(digits).unwrap().parse().unwrap()
}

/// Counts until the server dies, and returns the last count that was acknowledged.
fn count(mut client: Client, key: &str, mut acknowledged: u64) -> u64 {
    let transaction = format!("MULTI\r\nRPUSH list-{key} x\r\nINCR {key}\r\nEXEC\r\n");
    while client.try_write(&transaction).is_ok()
        && let Some(Ok(Value::Items(_, mut replies))) = (0..4).map(|_| client.try_read()).last()
    {
        acknowledged = number(replies.remove(1));
    }
    acknowledged
}

#[test]
fn no_acknowledged_write_is_lost_under_always() {
    let mut server = Server::mayfly(&["--appendonly", "yes", "--appendfsync", "always", "--save", ""]);
    let (mut rng, mut counts) = (StdRng::seed_from_u64(5), [0; 3]);
    server.client().call(&["EVAL", "for i = 1, 2000 do redis.call('set', i, i) end", "0"]);
    for _ in 0..KILLS {
        let writers = [0, 1, 2].map(|index| {
            let client = server.client();
            thread::spawn(move || count(client, COUNTERS[index], counts[index]))
        });
        let mut client = server.client();
        let rewriter = thread::spawn(move || {
            while client.try_write("BGREWRITEAOF\r\n").is_ok() && client.try_read().is_ok() {
                thread::sleep(Duration::from_millis(5));
            }
        });
        thread::sleep(Duration::from_micros(rng.random_range(0..80_000)));
        server = server.restart();
        rewriter.join().unwrap();
        let mut client = server.client();
        for ((writer, key), count) in writers.into_iter().zip(COUNTERS).zip(&mut counts) {
            let acknowledged = writer.join().unwrap();
            *count = number(client.run(&format!("INCRBY {key} 0")));
            assert!((acknowledged..=acknowledged + 1).contains(count), "{count} of {acknowledged}");
            assert_eq!(number(client.run(&format!("LLEN list-{key}"))), *count, "half a transaction");
        }
    }
    assert!(counts.iter().all(|&count| count > 0), "nothing was written");
}
