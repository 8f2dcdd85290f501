use super::*;

const MOVED_A: &str = "-MOVED 15495 10.0.0.2:2";
const CROSS_SLOT: &str = "-CROSSSLOT Keys in request don't hash to the same slot";
const TRY_AGAIN: &str = "-TRYAGAIN Multiple keys request during rehashing of slot";

#[test]
fn a_command_is_served_only_if_all_its_keys_are_in_one_slot_of_this_node() {
    node(MYSELF).0.check(&format!(
        "MSET b 1 {{b}}2 2 => OK
         GET a => {MOVED_A}
         MGET b c => {CROSS_SLOT}
         ZUNION 2 b c => {CROSS_SLOT}
         XREAD STREAMS a 0 => {MOVED_A}
         SORT b STORE c => {CROSS_SLOT}
         SORT c GET x* => -ERR GET option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots.
         SORT c BY {{c}}* GET # => []
         SPUBLISH a hello => {MOVED_A}
         SELECT 1 => -ERR SELECT is not allowed in cluster mode
         REPLICAOF NO ONE => -ERR REPLICAOF not allowed in cluster mode.
         CONFIG SET cluster-preferred-endpoint-type unknown-endpoint => OK
         GET a => -MOVED 15495 :2"
    ));
}

#[test]
fn each_command_of_a_run_is_routed() {
    let (mut rig, _) = node(MYSELF);
    assert_eq!(rig.run("*2\r\n$4\r\nINCR\r\n$1\r\nb\r\n".repeat(2).as_str()), "1 2");
    let run = |name: &str, keys: &str| -> String {
        keys.chars().map(|key| format!("*2\r\n${}\r\n{name}\r\n$1\r\n{key}\r\n", name.len())).collect()
    };
    assert_eq!(rig.run(&run("INCR", "bcabc")), format!("3 1 {MOVED_A} 4 2"));
    rig.run(&format!(
        "DEL c\nCLUSTER SETSLOT 7365 MIGRATING {OTHER}\nCLUSTER SETSLOT 15495 IMPORTING {OTHER}"
    ));
    assert_eq!(rig.run(&run("GET", "bbcb")), r#""4" "4" -ASK 7365 10.0.0.2:2 "4""#);
    assert_eq!(rig.run(&format!("ASKING\n{}", run("INCR", "aa"))), format!("OK 1 {MOVED_A}"));
}

#[test]
fn a_moving_slot_is_served_by_whichever_end_has_the_keys() {
    node(MYSELF).0.check(&format!(
        "SET b 1 => OK
         CLUSTER SETSLOT 3300 MIGRATING {OTHER} => OK
         GET b => \"1\"
         SET {{b}}2 1 => -ASK 3300 10.0.0.2:2
         MGET b {{b}}2 => {TRY_AGAIN}
         MIGRATE 10.0.0.2 2 {{b}}2 0 1 => NOKEY
         CLUSTER SETSLOT 3300 NODE {OTHER} => -ERR Can't assign hashslot 3300 to a different node while I still hold keys for this hash slot.
         CLUSTER SETSLOT 15495 IMPORTING {OTHER} => OK
         ASKING => OK
         MGET a {{a}}2 => {TRY_AGAIN}
         ASKING => OK
         MULTI => OK
         SET a 1 => QUEUED
         GET a => QUEUED
         EXEC => [OK \"1\"]
         GET a => {MOVED_A}
         CLUSTER SETSLOT 15495 NODE {MYSELF} => OK
         GET a => \"1\"
         CLUSTER BUMPEPOCH => STILL 3"
    ));
}

#[test]
fn asking_lasts_through_a_pause() {
    let (mut rig, _) = node(MYSELF);
    rig.run(&format!("CLUSTER SETSLOT 15495 IMPORTING {OTHER}\nCLIENT PAUSE 100 WRITE"));
    assert_eq!(rig.run("ASKING\nSET a 1"), "OK");
    rig.advance(200);
    assert_eq!(rig.received(Rig::MAIN), "OK");
}

#[test]
fn a_transaction_is_routed_as_a_whole_when_it_runs() {
    let (mut rig, _) = node(MYSELF);
    assert_eq!(rig.run("MULTI\nSET b 1\nSET c 1\nEXEC"), format!("OK QUEUED QUEUED {CROSS_SLOT}"));
    assert!(rig.run("MULTI\nSET a 1\nEXEC").starts_with(&format!("OK {MOVED_A} -EXECABORT")));
    rig.run("MULTI\nSET b 1");
    receive(&mut rig, claim(OTHER, 3, 3000..16384));
    assert_eq!(rig.run("EXEC\nDBSIZE"), "-MOVED 3300 10.0.0.2:2 0");
}

#[test]
fn a_script_reaches_only_this_nodes_keys() {
    let (mut rig, _) = node(MYSELF);
    let mut run = |shebang: &str, key: &str| {
        let script = format!("{shebang}\nreturn redis.call('incr', '{key}')");
        String::from_utf8(rig.call(&[b"EVAL", script.as_bytes(), b"1", b"b"])).unwrap()
    };
    assert_eq!(run("", "c"), ":1\r\n");
    assert!(run("", "a").contains("Script attempted to access a non local key"));
    assert!(run("#!lua", "c").contains("Script attempted to access keys that do not hash to the same slot"));
    assert_eq!(run("#!lua flags=allow-cross-slot-keys", "c"), ":2\r\n");
    assert!(run("#!lua flags=no-cluster", "b").contains("'no-cluster' flag is set"));
}

#[test]
fn a_replica_serves_reads_only_when_asked_to() {
    node(REPLICA).0.check(&format!(
        "GET b => -MOVED 3300 10.0.0.1:1
         READONLY => OK
         GET b => nil
         SET b 1 => -MOVED 3300 10.0.0.1:1
         GET a => {MOVED_A}
         RESET => RESET
         GET b => -MOVED 3300 10.0.0.1:1
         SPUBLISH b hello => 0
         CONFIG GET replicaof => [\"replicaof\" \"\"]"
    ));
}

#[test]
fn a_cluster_that_is_down_serves_what_its_settings_allow() {
    let (mut rig, _) = node(MYSELF);
    let waiter = rig.connect();
    rig.run_as(waiter, "BLPOP b 0");
    rig.check(
        "CLUSTER DELSLOTS 15495 => OK
         GET a => -CLUSTERDOWN Hash slot not served
         GET b => -CLUSTERDOWN The cluster is down
         SPUBLISH b hello => 0
         CONFIG SET cluster-allow-reads-when-down yes => OK
         GET b => nil
         DEL b => -CLUSTERDOWN The cluster is down and only accepts read commands
         CONFIG SET cluster-require-full-coverage no => OK
         DEL b => 0",
    );
    assert_eq!(rig.received(waiter), "-CLUSTERDOWN The cluster is down");
}

#[test]
fn when_a_slot_is_taken_its_waiters_subscribers_and_keys_go() {
    let (mut rig, _) = node(MYSELF);
    let [waiter, stayer, subscriber] = [(); 3].map(|()| rig.connect());
    rig.run_as(waiter, "BLPOP {c}list 0");
    rig.run_as(stayer, "BLPOP {b}list 0");
    rig.run_as(subscriber, "SSUBSCRIBE b\nSSUBSCRIBE c");
    rig.run("SET b 1\nSET c 1");
    rig.record_effects();
    receive(&mut rig, claim(OTHER, 3, 7000..16384));
    rig.advance(1);
    assert_eq!(rig.received(waiter), "-MOVED 7365 10.0.0.2:2");
    assert_eq!(rig.received(stayer), "");
    assert_eq!(rig.received(subscriber), r#"["sunsubscribe" "c" 1]"#);
    assert_eq!(rig.run("KEYS *"), r#"["b"]"#);
    assert_eq!(rig.effects(), "SELECT 0, DEL c");
}

#[test]
fn writes_that_wait_out_a_manual_failover_are_sent_to_the_new_primary() {
    let (mut rig, host) = node(MYSELF);
    let waiter = rig.connect();
    rig.run_as(waiter, "BLPOP c 0");
    receive(&mut rig, packet(REPLICA, 2, [], Body::PauseRequest));
    assert!(host.sent.borrow().last().unwrap().header.flags.contains(PacketFlags::PAUSED));
    assert_eq!(rig.run("GET b\nSET b 1"), "nil");
    receive(&mut rig, claim(REPLICA, 3, 0..8192));
    assert_eq!(rig.received(Rig::MAIN), "-MOVED 3300 10.0.0.3:3");
    assert_eq!(rig.received(waiter), "-MOVED 7365 10.0.0.3:3");
    assert_eq!(rig.info("master_host"), "10.0.0.3");
    assert!(host.nodes_file.borrow().contains(&format!("myself,slave {REPLICA}")));
}

#[test]
fn a_vote_that_cannot_be_written_down_is_not_sent() {
    for is_disk_full in [false, true] {
        let (mut rig, host) = node(OTHER);
        let mut request = packet(REPLICA, 3, 0..8192, Body::VoteRequest);
        request.header.primary = NodeId::parse(MYSELF.as_bytes());
        request.header.flags = PacketFlags::FORCE_VOTE;
        host.is_disk_full.set(is_disk_full);
        receive(&mut rig, request);
        assert_eq!(host.sent.borrow().iter().any(|packet| packet.body == Body::Vote), !is_disk_full);
        assert_eq!(host.nodes_file.borrow().ends_with("lastVoteEpoch 3\n"), !is_disk_full);
        assert_eq!(rig.engine.stopping, is_disk_full);
    }
}

#[test]
fn a_lost_slots_keys_do_not_come_back_with_the_slot() {
    let (mut rig, _) = node(MYSELF);
    rig.run("SET c 1");
    rig.record_effects();
    receive(&mut rig, claim(OTHER, 3, 7000..16384));
    assert_eq!(rig.run(&format!("CLUSTER SETSLOT 7365 NODE {MYSELF}\nGET c")), "OK nil");
    assert_eq!(rig.effects(), "SELECT 0, DEL c");
}
