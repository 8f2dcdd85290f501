//! Clients that write faster than they read, and the limits on their buffers.

use crate::support::{Client, Server, Value, encode, wait_until};

const MEGABYTE: usize = 1 << 20;

fn store_megabyte(client: &mut Client) {
    assert_eq!(client.run(&format!("SETRANGE big {} x", MEGABYTE - 1)).integer(), MEGABYTE as i64);
}

#[test]
fn a_huge_pipeline_may_be_written_before_anything_is_read() {
    // Both directions carry far more than the sockets' buffers hold.
    const COUNT: usize = 40_000;
    let server = Server::mayfly(&[]);
    let mut client = server.client();
    let payload = |index: usize| format!("{index:01000}");
    for index in 0..COUNT {
        client.write(encode(&["ECHO", &payload(index)]));
    }
    for index in 0..COUNT {
        assert_eq!(client.read(), Value::bulk(payload(index)));
    }
}

#[test]
fn a_client_that_does_not_read_is_paused_while_others_are_served() {
    const COUNT: i64 = 200;
    let server = Server::mayfly(&[]);
    let [mut slow, mut other] = [server.client(), server.client()];
    store_megabyte(&mut other);
    slow.write("INCR done\r\nGET big\r\n".repeat(COUNT as usize));
    wait_until("the pipeline has begun", || other.run("EXISTS done").integer() == 1);
    for _ in 0..2 * COUNT {
        assert!(other.run("INCRBY done 0").integer() < COUNT / 2);
    }
    for done in 1..=COUNT {
        assert_eq!(slow.read().integer(), done);
        assert_eq!(slow.read().bytes().len(), MEGABYTE);
    }
}

#[test]
fn a_paused_client_that_leaves_is_forgotten() {
    let server = Server::mayfly(&[]);
    let [mut slow, mut other] = [server.client(), server.client()];
    store_megabyte(&mut other);
    slow.write("GET big\r\n".repeat(200));
    slow.read();
    drop(slow);
    wait_until("it has left", || other.info_number("connected_clients") == 1);
}

#[test]
fn a_subscriber_that_does_not_read_is_closed_at_its_limit() {
    for limit in ["pubsub 1mb 0 0", "pubsub 0 1mb 1"] {
        let server = Server::mayfly(&["--client-output-buffer-limit", limit]);
        let [mut subscriber, mut publisher] = [server.client(), server.client()];
        subscriber.run("SUBSCRIBE news");
        let message = "m".repeat(100_000);
        for _ in 0..300 {
            publisher.call(&["PUBLISH", "news", &message]);
        }
        wait_until("the subscriber is closed", || publisher.run("PUBLISH news m").integer() == 0);
        assert!(subscriber.read_until_closed().len() < 300 * message.len());
        assert_eq!(publisher.info_number("client_output_buffer_limit_disconnections"), 1, "{limit}");
    }
}

#[test]
fn a_reply_past_the_output_limit_closes_its_client() {
    let server = Server::mayfly(&["--client-output-buffer-limit", "normal 2mb 0 0"]);
    let mut client = server.client();
    store_megabyte(&mut client);
    assert_eq!(client.run("GET big").bytes().len(), MEGABYTE);
    client.write("MGET big big big\r\n");
    assert_eq!(client.read_until_closed(), b"");
    assert_eq!(server.client().info_number("client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn input_past_the_query_buffer_limit_closes_its_client() {
    let server = Server::mayfly(&["--client-query-buffer-limit", "1mb"]);
    let mut observer = server.client();
    store_megabyte(&mut observer);
    let one_argument = encode(&["SET", "k", &"v".repeat(8 * MEGABYTE)]);
    let behind_unread_replies = "GET big\r\n".repeat(MEGABYTE).into_bytes();
    let queued = [b"MULTI\r\n".to_vec(), encode(&["SET", "k", &"v".repeat(1000)]).repeat(8000)].concat();
    for (closed, request) in (1..).zip([one_argument, behind_unread_replies, queued]) {
        let mut client = server.client();
        // The server may close the connection before all of this is written.
        drop(client.try_write(request));
        wait_until("it is closed", || {
            observer.info_number("client_query_buffer_limit_disconnections") == closed
        });
        client.read_until_closed();
    }
    assert_eq!(observer.run("EXISTS k").integer(), 0);
}

#[test]
fn a_closing_client_that_does_not_read_holds_its_place_until_it_is_cut_off() {
    const COUNT: usize = 40;
    let server = Server::mayfly(&["--maxclients", "2"]);
    let [mut leaving, mut other] = [server.client(), server.client()];
    store_megabyte(&mut other);
    let (id, keys) = (leaving.run("CLIENT ID").integer(), " big".repeat(COUNT));
    leaving.write(format!("MULTI\r\nMGET{keys}\r\nCLIENT KILL ID {id} SKIPME no\r\nEXEC\r\n"));
    let is_full = || {
        let mut newcomer = server.client();
        newcomer.write("PING\r\n");
        !newcomer.try_read().is_ok_and(|reply| reply == "+PONG\r\n")
    };
    wait_until("it is closing", || other.info_number("connected_clients") == 1);
    wait_until("its replies are stuck", is_full);
    other.ok("CONFIG SET timeout 1");
    wait_until("it is cut off", || other.run("PING") == "+PONG\r\n" && !is_full());
    assert!(leaving.read_until_closed().len() < COUNT * MEGABYTE);
}

#[test]
fn writes_held_up_by_a_snapshot_run_although_the_client_has_finished_sending() {
    const KEYS: usize = 64;
    let server = Server::mayfly(&["--rdbcompression", "no", "--stop-writes-on-bgsave-error", "no"]);
    let [mut observer, mut writer] = [(); 2].map(|()| server.client());
    for key in 0..KEYS {
        observer.run(&format!("SETRANGE {key} {MEGABYTE} x"));
    }
    // The save cannot open a pipe until someone reads it, so the values that the writes replace pile up.
    let pipe = server.folder().join(format!("temp-{}.rdb", &observer.info("run_id")[..12]));
    nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
    observer.run("BGSAVE");
    writer.write(
        (0..KEYS).map(|key| format!("SET {key} new\r\nSETRANGE {key} {MEGABYTE} y\r\n")).collect::<String>(),
    );
    writer.finish_writing();
    wait_until("the writer is held up", || observer.run("CLIENT LIST").text().contains("flags=b"));
    (0..10).for_each(|_| _ = observer.run("PING"));
    // The save then fails, which ends the snapshot.
    drop(std::fs::File::open(&pipe).unwrap());
    assert_eq!(writer.read_until_closed(), format!("+OK\r\n:{}\r\n", MEGABYTE + 1).repeat(KEYS).into_bytes());
}
