use super::network::Network;
use crate::context::ClientId;
use crate::tests::rig::Rig;

const FILL: &str = "EVAL \"for i = 1, 2000 do redis.call('set', i, i) end\" 0";

#[test]
fn a_replica_gets_the_data_and_then_the_writes_in_either_form() {
    for is_diskless in ["yes", "no"] {
        let mut network = Network::of(2);
        network[0].run(&format!("CONFIG SET repl-diskless-sync {is_diskless}\nSELECT 3\nSET a 1"));
        network[1].check("SET old 1 => OK");
        network.follow(1, 0);
        while !network.is_up(1) {
            network[0].run("INCR a");
            network.carry(5);
        }
        network.settle();
        assert_eq!(network[1].fingerprint(), network[0].fingerprint());
        network[1]
            .check("EXISTS old => 0\nSET b 1 => -READONLY You can't write against a read only replica.");
        let offset = network[0].info("master_repl_offset");
        network[1].check(&format!(r#"ROLE => ["slave" "node" 1 "connected" {offset}]"#));
        network.advance(1100);
        network[0].check(&format!(r#"ROLE => ["master" {offset} [["node" "2" "{offset}"]]]"#));
        assert!(network[0].run("CLIENT LIST TYPE replica").contains("flags=S"));
        assert!(network[1].run("CLIENT LIST TYPE master").contains("flags=M"));
    }
}

#[test]
fn a_dropped_link_resumes_for_as_long_as_the_backlog_reaches() {
    let mut network = Network::with_replicas(1);
    network[0].run("CONFIG SET repl-backlog-size 16kb\nSELECT 5\nINCR a");
    network.settle();
    network[0].run("MULTI\nINCR a\nINCR a\nEXEC");
    (0..2).for_each(|_| _ = network.carry(45));
    network.cut(1);
    network[1].check("SELECT 5 => OK\nGET a => \"1\"");
    network.advance(200);
    network[1].check("GET a => \"3\"");
    assert_eq!(network.syncs(0), (1, 1));

    network.cut(1);
    network[0].run(FILL);
    network.advance(200);
    assert_eq!((network[1].run("DBSIZE"), network.syncs(0)), ("2001".into(), (2, 1)));
}

#[test]
fn a_sync_that_fails_halfway_leaves_the_old_data() {
    let mut network = Network::of(2);
    network[0].run(FILL);
    network[1].check("SET old 1 => OK");
    network.follow(1, 0);
    (0..15).for_each(|_| _ = network.carry(500));
    assert_eq!(network[1].info("async_loading"), "1");
    network[1].check("KEYS * => [\"old\"]\nBGSAVE => -LOADING Redis is loading the dataset in memory");
    network.cut(1);
    network[1].check("REPLICAOF NO ONE => OK\nKEYS * => [\"old\"]");
    assert_eq!(network[1].info("async_loading"), "0");
}

#[test]
fn without_memory_for_both_the_old_data_goes_first() {
    let mut network = Network::of(2);
    network[0].run(FILL);
    network[1].check("SET old 1 => OK");
    network.confine(1, 1000);
    network.follow(1, 0);
    (0..15).for_each(|_| _ = network.carry(500));
    network[1].check("GET 1 => -LOADING Redis is loading the dataset in memory");
    network.cut(1);
    network[1].check("DBSIZE => 0");
    network.advance(200);
    network[1].check("DBSIZE => 2000");
}

#[test]
fn a_chained_replica_syncs_in_the_middle_of_a_stream() {
    let mut network = Network::of(3);
    network.follow(2, 1);
    network.follow(1, 0);
    network.advance(300);
    network[0].run("SELECT 7\nSET a 1");
    network.settle();
    network.restart(2, Some(1));
    network.advance(100);
    let subscriber = network[2].connect();
    network[2].run_as(subscriber, "SUBSCRIBE news");
    network[0].run("SET b 2\nPUBLISH news hello");
    network.settle();
    assert_eq!(network[2].received(subscriber), r#"["message" "news" "hello"]"#);
    assert_eq!(network[2].fingerprint(), network[0].fingerprint());
    assert_eq!(network[2].info("master_repl_offset"), network[0].info("master_repl_offset"));
}

#[test]
fn either_side_resumes_after_a_restart_on_its_dump_file() {
    let mut network = Network::with_replicas(1);
    network[0].run("SELECT 2\nINCR a\nSET brief 1 PX 50");
    network.settle();
    network[1].check("SAVE => OK");
    network[0].run("INCR a");
    network.restart(1, Some(0));
    network.settle();
    assert_eq!(network.syncs(0), (1, 1));

    network[0].check("SAVE => OK");
    network[0].skip(100);
    network.restart(0, None);
    network.advance(200);
    assert_eq!(network.syncs(0), (0, 1));
    network[1].check("SELECT 2 => OK\nGET a => \"2\"\nDBSIZE => 1");
}

#[test]
fn silence_ends_the_link_on_both_sides_and_an_idle_link_stays() {
    let mut network = Network::with_replicas(1);
    for node in 0..2 {
        network[node].check("CONFIG SET repl-timeout 3 repl-ping-replica-period 1 timeout 1 => OK");
        network[node].run("SUBSCRIBE spares-this-client");
    }
    network.advance(8000);
    assert_eq!((network.is_up(1), network.syncs(0)), (true, (1, 0)));
    network.isolated.push(1);
    network.advance(4200);
    assert!(!network.is_up(1) && network[0].engine.replication.replicas.is_empty());
    network.isolated.clear();
    network.advance(1200);
    assert_eq!((network.is_up(1), network.syncs(0)), (true, (1, 1)));
}

#[test]
fn a_replica_logs_in_and_tries_again_with_backoff() {
    let mut network = Network::of(2);
    network[0].run("ACL SETUSER copier on >secret +psync +replconf +ping\nCONFIG SET requirepass other");
    network[1].check("CONFIG SET masteruser copier masterauth wrong => OK");
    network.follow(1, 0);
    network.advance(5000);
    assert!((5..12).contains(&network[0].info_number("acl_access_denied_auth")));
    network[1].check("CONFIG SET masterauth secret => OK");
    network.advance(1200);
    assert!(network.is_up(1));
}

#[test]
fn a_primary_that_talks_nonsense_costs_the_link_and_no_data() {
    let full_sync = format!("+FULLRESYNC {} 0\r\n", "a".repeat(40));
    for nonsense in [
        "+CONTINUE\r\n".into(),
        "+FULLRESYNC short 0\r\n".into(),
        "x".repeat(5000),
        format!("{full_sync}$-1\r\n"),
        format!("{full_sync}$0\r\n"),
        format!("{full_sync}$12\r\nREDIS0010\x00\x01a"),
    ] {
        let mut network = Network::of(1);
        network[0].run("SET a 1\nREPLICAOF node 9");
        let (rig, link) = (&mut network[0], ClientId(1 << 32));
        assert!(rig.open_link(link));
        let sent = rig.send_bytes(link, ("+OK\r\n".repeat(5) + &nonsense).as_bytes());
        assert!(rig.engine.replication.upstream.is_some() && !sent.is_empty());
        rig.engine.finish_load_now();
        rig.check("GET a => \"1\"");
        assert!(rig.is_closed(link), "{nonsense:.80}");
    }
}

#[test]
fn an_idle_backlog_is_freed_and_writes_then_cost_nothing() {
    let mut rig = Rig::with(&[("repl-backlog-ttl", "2")]);
    let replica = rig.connect();
    rig.send_bytes(replica, b"PSYNC ? -1\r\n");
    let id = rig.info("master_replid");
    rig.advance(3000);
    rig.disconnect(replica);
    assert_eq!(rig.info("repl_backlog_active"), "1");
    rig.advance(2200);
    assert!(!rig.engine.cx.effects.is_enabled() && !rig.engine.replication.is_engaged());
    assert_ne!(rig.info("master_replid"), id);
}

#[test]
fn a_sync_evicts_as_it_goes_unless_the_replica_ignores_maxmemory() {
    for ignores in ["no", "yes"] {
        let mut network = Network::of(2);
        network[0].run("EVAL \"for i = 1, 10000 do redis.call('set', i, string.rep('x', 300)) end\" 0");
        // Both nodes count the same heap.
        let limit = network[0].engine.cx.db.counted_memory() + (1 << 20);
        network[1].run(&format!(
            "SET old 1\nCONFIG SET maxmemory {limit} maxmemory-policy allkeys-lru replica-ignore-maxmemory {ignores}"
        ));
        network[1].run("CONFIG SET value-compression no");
        network.follow(1, 0);
        let mut peak = 0;
        network[1].time.cost_of_reading.set(crate::clock::SLICE);
        while !network.is_up(1) {
            network.carry(16_000);
            network[1].engine.run_jobs();
            peak = peak.max(network[1].engine.cx.db.counted_memory());
        }
        assert_eq!(peak < limit + (1 << 19), ignores == "no");
        assert_eq!(network[1].run("DBSIZE") == "10000", ignores == "yes");
        network[1].check("EXISTS old => 0");
        assert!(network[1].engine.cx.db.key_count() > 2000);
    }
}
