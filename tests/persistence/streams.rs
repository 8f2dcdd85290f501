//! Streams pass between Mayfly and its peers with all their state: as payloads, in files and to replicas.

use crate::support::{Client, Program, Server, Value, wait_until};
use crate::{run_all, start_on_copy};

/// The ids are far in the future, so that no idempotent id grows old.
const WRITES: &[&str] = &[
    "XADD plain 1-1 a 1",
    "XGROUP CREATE plain g 0",
    "XGROUP CREATECONSUMER plain g idle",
    "XADD once 4102444800000-0 a 0",
    "XCFGSET once IDMP-DURATION 500 IDMP-MAXSIZE 7",
    "XADD once IDMP till 17 * a 1",
    "XADD once IDMPAUTO shop MAXLEN 2 * a 2 b 3",
    "XADD once IDMPAUTO shop * b 3 a 2",
    "XADD jobs 1-1 a 1",
    "XADD jobs 2-1 a 2",
    "XADD jobs 3-1 a 3",
    "XADD jobs 4-1 a 4",
    "XADD jobs 5-1 a 5",
    "XADD jobs 6-1 a 6",
    "XGROUP CREATE jobs g 0",
    "XREADGROUP GROUP g ann STREAMS jobs >",
    "XACKDEL jobs g ACKED IDS 1 6-1",
    "XACK jobs g 2-1",
    "XTRIM jobs MINID 4 ACKED",
    "XDELEX jobs DELREF IDS 1 5-1",
    "XNACK jobs g FATAL IDS 1 4-1",
    "XNACK jobs g SILENT IDS 1 1-1",
];
const KEYS: [&str; 3] = ["plain", "once", "jobs"];

/// What shows that state. Some of it writes, so each server is asked once.
const QUERIES: &[&str] = &[
    "XRANGE plain - +",
    "XINFO GROUPS plain",
    "XADD once IDMP till 17 * a 9",
    "XADD once IDMPAUTO shop * a 2 b 3",
    "XRANGE once - +",
    "XRANGE jobs - +",
    "XINFO GROUPS jobs",
    "XPENDING jobs g",
    "XPENDING jobs g IDLE 900000000 - + 9",
];

fn state(server: &Server) -> Vec<Value> {
    let mut client = server.client();
    let mut state = run_all(&mut client, QUERIES);
    // From `idmp-duration` to `iids-added`. Duplicates are not passed on to replicas.
    state.extend_from_slice(&client.run("XINFO STREAM once").items()[14..24]);
    let claimed = client.run("XREADGROUP GROUP g bob CLAIM 900000000 STREAMS jobs >");
    state.extend(claimed.items()[0].items()[1].items().iter().map(|entry| entry.items()[0].clone()));
    state
}

fn copy_key(from: &mut Client, to: &mut Client, key: &str) {
    let payload = from.call(&["DUMP", key]);
    assert_eq!(to.call(&[b"RESTORE".as_slice(), key.as_bytes(), b"0", payload.bytes()]), "+OK\r\n", "{key}");
}

fn pass_on(from: Program, to: Program) {
    let source = from.launch().flags(&["--repl-diskless-sync-delay", "0"]).start();
    let mut client = source.client();
    let replica = to.launch().start();
    let mut follower = replica.client();
    follower.ok(&format!("REPLICAOF 127.0.0.1 {}", source.port()));
    wait_until("the link is up", || follower.info("master_link_status") == "up");
    run_all(&mut client, WRITES);
    client.ok("SET done 1");
    wait_until("the replica has caught up", || follower.run("EXISTS done").integer() == 1);
    assert_eq!(follower.info("unexpected_error_replies"), "0");
    follower.ok("REPLICAOF NO ONE");

    client.ok("SAVE");
    let loaded = start_on_copy(to, source.folder(), &[]);
    let restored = to.launch().start();
    for key in KEYS {
        copy_key(&mut client, &mut restored.client(), key);
    }
    let expected = state(&source);
    for (way, server) in [("replication", replica), ("a file", loaded), ("RESTORE", restored)] {
        assert_eq!(state(&server), expected, "{from:?} to {to:?} by {way}");
    }
}

#[test]
fn released_entries_and_idempotent_ids_are_passed_on() {
    pass_on(Program::Mayfly, Program::Mayfly);
}

#[test]
#[ignore = "needs Redis 8.8"]
fn released_entries_and_idempotent_ids_pass_to_and_from_peers() {
    pass_on(Program::Mayfly, Program::Redis);
    pass_on(Program::Redis, Program::Mayfly);
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn values_at_the_bounds_of_a_back_length_pass_to_and_from_peers() {
    let mayfly = Server::mayfly(&[]);
    for peer in Program::PEERS.map(|peer| peer.launch().start()) {
        for (from, to) in [(&mayfly, &peer), (&peer, &mayfly)] {
            let [mut from, mut to] = [from.client(), to.client()];
            from.run("DEL s");
            to.run("DEL s");
            for len in [125, 126, 16_377, 16_378, 16_379, 2_097_145, 2_097_146, 2_097_147] {
                from.call(&["XADD", "s", "*", "f", &"x".repeat(len)]);
            }
            copy_key(&mut from, &mut to, "s");
            assert!(to.run("XREVRANGE s + -") == from.run("XREVRANGE s + -"), "{:?}", peer.program());
        }
    }
}
