//! Resident memory under loads that once took it far past its limits.

use crate::support::{Client, Server, encode, wait_until};

const MEGABYTE: usize = 1 << 20;

fn subscribers(server: &Server, count: usize, channel: impl Fn(usize) -> String) -> Vec<Client> {
    let mut clients: Vec<_> = (0..count).map(|_| server.client()).collect();
    for (index, client) in clients.iter_mut().enumerate() {
        client.call(&["SUBSCRIBE", &channel(index)]);
    }
    clients
}

#[test]
fn stalled_subscribers_keep_to_maxmemory_clients_and_their_memory_goes_back() {
    // Short messages are copied for each subscriber, and long ones shared.
    for (len, channels) in [(1100, 1), (100_000, 8)] {
        let server = Server::mayfly(&["--maxmemory-clients", "24mb"]);
        let stalled = subscribers(&server, 8, |index| (index % channels).to_string());
        let mut publisher = server.client();
        let before = server.memory("VmRSS");
        let message = "m".repeat(len);
        let count = 200_000 / len;
        for round in 0.. {
            publisher.write(encode(&["PUBLISH", &(round % channels).to_string(), &message]).repeat(count));
            for _ in 0..count {
                publisher.read();
            }
            if publisher.info_number("evicted_clients") >= 3 {
                break;
            }
            assert!(round < 2000, "nobody is closed");
        }
        let growth = server.memory("VmHWM") - before;
        assert!(growth < 34 * MEGABYTE, "it grew by {growth} bytes for messages of {len}");
        drop(stalled);
        wait_until("the memory is back", || server.memory("VmRSS") < before + 6 * MEGABYTE);
    }
}

#[test]
fn a_client_that_reads_gets_a_reply_longer_than_the_default_bound() {
    let server = Server::mayfly(&["--maxmemory", "32mb"]);
    let mut client = server.client();
    client.call(&["SET", "k", &"x".repeat(10_000)]);
    assert_eq!(client.run(&format!("MGET{}", " k".repeat(7000))).items().len(), 7000);
}

#[test]
fn an_upload_past_maxmemory_clients_is_stopped_as_it_arrives() {
    let server = Server::mayfly(&["--maxmemory-clients", "8mb", "--hz", "1"]);
    let before = server.memory("VmRSS");
    assert!(server.client().try_write(encode(&["SET", "k", &"v".repeat(100 * MEGABYTE)])).is_err());
    assert_eq!(server.client().info_number("evicted_clients"), 1);
    assert!(server.memory("VmHWM") - before < 16 * MEGABYTE);
}

/// Where jemalloc has 64 kB pages, it packs values of these sizes into slabs, which need compacting.
#[test]
fn resident_memory_follows_the_limit_as_long_values_shift_in_size() {
    const LIMIT: usize = 64 * MEGABYTE;
    let server = Server::mayfly(&["--maxmemory", "64mb", "--maxmemory-policy", "allkeys-random"]);
    let mut client = server.client();
    client.ok("CONFIG SET value-compression no");
    let before = server.memory("VmRSS");
    for len in [20_000, 40_000, 80_000, 160_000] {
        let value = "v".repeat(len);
        for key in 0..LIMIT / len {
            assert_eq!(client.call(&["SET", &format!("{len}:{key}"), &value]), "+OK\r\n");
        }
    }
    let growth = server.memory("VmHWM") - before;
    assert!(growth < LIMIT * 115 / 100, "it grew by {growth} bytes");
}

#[test]
fn long_compressed_values_are_expanded_as_their_readers_take_them() {
    let server = Server::mayfly(&["--enable-debug-command", "yes"]);
    let mut writer = server.client();
    let value: String = (0..600_000).map(|number| format!("record {number:06} ")).collect();
    writer.call(&["SET", "k", &value]);
    writer.ok("DEBUG COMPRESS-ALL");
    assert_eq!(writer.info_number("compressed_values"), 1);
    let before = server.memory("VmRSS");
    let mut readers: Vec<_> = (0..8).map(|_| server.client()).collect();
    for reader in &mut readers {
        reader.write("MGET k missing k\r\nPING\r\n");
    }
    wait_until("all have been served", || writer.info_number("keyspace_hits") == 16);
    writer.ok("FLUSHALL");
    // One plain copy may have been made, since the value was read often.
    assert!(server.memory("VmRSS") < before + 2 * value.len());
    for reader in &mut readers {
        let reply = reader.read();
        let [first, missing, second] = reply.items() else { panic!("there are three values") };
        assert!(first.bytes() == value.as_bytes() && missing.is_null() && second.bytes() == value.as_bytes());
        assert_eq!(reader.read(), "+PONG\r\n");
    }
}

#[test]
fn overwriting_every_key_during_a_save_keeps_to_the_limit() {
    const KEYS: usize = 10_000;
    let flags = ["--maxmemory", "48mb", "--value-compression", "no", "--rdbcompression", "no"];
    let server = Server::mayfly(&flags);
    let mut client = server.client();
    let write_all = |client: &mut Client| {
        let value = "v".repeat(4000);
        for key in 0..KEYS {
            assert_eq!(client.call(&["SET", &key.to_string(), &value]), "+OK\r\n");
        }
    };
    write_all(&mut client);
    let before = server.memory("VmRSS");
    // The walk is slowed, so that it is the writes that have the old values saved.
    client.ok("CONFIG SET rdb-key-save-delay 500");
    assert!(!client.run("BGSAVE").is_error());
    write_all(&mut client);
    wait_until("the save ends", || client.info("rdb_bgsave_in_progress") == "0");
    let growth = server.memory("VmHWM") - before;
    assert!(growth < 20 * MEGABYTE, "it grew by {growth} bytes");
}
