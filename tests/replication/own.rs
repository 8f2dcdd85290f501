//! What needs real sockets and files.

use crate::support::{Client, Program, Server, wait_until};
use crate::{catch_up, follow};

const FLAGS: [&str; 6] = ["--save", "", "--rdbcompression", "no", "--enable-debug-command", "yes"];
/// Together more than the sockets, the snapshot's buffers and the loader's pipe hold.
const BIG_KEYS: usize = 320;

fn write_big_keys(client: &mut Client) {
    for key in 0..BIG_KEYS {
        assert_eq!(client.call(&["SET", &key.to_string(), &"x".repeat(100_000 + key)]), "+OK\r\n");
    }
}

#[test]
fn a_big_snapshot_arrives_in_either_form_while_writes_go_on() {
    let primary = Server::mayfly(&FLAGS);
    let mut writer = primary.client();
    write_big_keys(&mut writer);
    for is_diskless in ["yes", "no"] {
        writer.ok(&format!("CONFIG SET repl-diskless-sync {is_diskless}"));
        let replica =
            Server::mayfly(&["--save", "", "--replicaof", "127.0.0.1", &primary.port().to_string()]);
        let (mut reader, mut count) = (replica.client(), 0);
        wait_until("the link is up", || {
            count = writer.run("APPEND 7 y").integer();
            reader.info("master_link_status") == "up"
        });
        assert_eq!(writer.run("WAIT 1 0").integer(), 1);
        assert_eq!(
            (reader.run("DBSIZE").integer(), reader.run("STRLEN 7").integer()),
            (BIG_KEYS as i64, count)
        );
    }
    let names = || std::fs::read_dir(primary.folder()).unwrap().map(|entry| entry.unwrap().file_name());
    wait_until("the temporary file has gone", || names().eq(["output.log"]));
}

#[test]
fn a_replica_that_does_not_read_is_dropped_and_costs_no_key() {
    for has_data_at_sync in [false, true] {
        let primary = Server::mayfly(&FLAGS);
        let (mut writer, mut stalled) = (primary.client(), primary.client());
        writer.ok("CONFIG SET maxmemory 48mb maxmemory-policy allkeys-lru repl-timeout 3600");
        writer.call(&["CONFIG", "SET", "client-output-buffer-limit", "replica 20mb 0 0"]);
        if has_data_at_sync {
            write_big_keys(&mut writer);
            stalled.ok("REPLCONF capa eof");
        }
        stalled.write("PSYNC ? -1\r\n");
        wait_until("it is a replica", || writer.info("connected_slaves") == "1");
        write_big_keys(&mut writer);
        wait_until("it is dropped", || writer.info("connected_slaves") == "0");
        assert_eq!(writer.info("client_output_buffer_limit_disconnections"), "1");
        assert_eq!(
            (writer.info_number("evicted_keys"), writer.run("DBSIZE").integer()),
            (0, BIG_KEYS as i64)
        );
        wait_until("its memory is back", || writer.info_number("mem_total_replication_buffers") < 2 << 20);
    }
}

#[test]
fn acknowledgements_count_while_the_output_is_backed_up() {
    let primary = Server::mayfly(&FLAGS);
    let (mut writer, mut stalled) = (primary.client(), primary.client());
    stalled.write("PSYNC ? -1\r\n");
    wait_until("it is online", || writer.run("INFO replication").text().contains("state=online"));
    write_big_keys(&mut writer);
    for offset in [5, 6] {
        stalled.write(format!("REPLCONF ACK {offset}\r\n"));
        wait_until("it is heard", || writer.info("slave0").contains(&format!("offset={offset},")));
    }
}

#[test]
fn a_rewritten_config_remembers_the_role_and_a_stop_loses_no_write() {
    let mut primary = Server::mayfly(&FLAGS);
    let replica = Program::Mayfly.launch().file("redis.conf", "save 3600 1\n").start();
    follow(&replica, &primary);
    catch_up(&replica, &primary);
    replica.client().ok("CONFIG REWRITE");
    replica.client().ok("SAVE");
    let replica = replica.restart();
    catch_up(&replica, &primary);
    assert_eq!(primary.client().info("sync_partial_ok"), "1");

    write_big_keys(&mut primary.client());
    primary.signal("TERM");
    assert!(primary.wait_for_exit().success());
    assert_eq!(replica.client().run("DBSIZE").integer(), BIG_KEYS as i64);
    replica.client().ok("REPLICAOF NO ONE");
    replica.client().ok("CONFIG REWRITE");
    assert_eq!(replica.restart().client().info("role"), "master");
}
