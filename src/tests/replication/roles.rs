use super::network::Network;

const READONLY: &str = "-READONLY You can't write against a read only replica.";

#[test]
fn after_a_promotion_the_others_resume_unless_they_are_ahead() {
    for (last_write, syncs) in [("PING", (0, 2)), ("SET lost 1", (1, 1))] {
        let mut network = Network::with_replicas(2);
        network[0].run("SET a 1");
        network.settle();
        network[1].check("REPLICAOF NO ONE => OK\nSET b 2 => OK");
        network[0].run(last_write);
        network.follow(2, 1);
        network.follow(0, 1);
        network.advance(200);
        assert_eq!(network.syncs(1), syncs);
        for node in 0..3 {
            network[node].check("MGET a b lost => [\"1\" \"2\" nil]");
        }
    }
}

#[test]
fn writes_in_the_transaction_that_demotes_force_a_full_sync() {
    let mut network = Network::with_replicas(1);
    network[1].check("REPLICAOF NO ONE => OK");
    network[0].run("MULTI\nSET lost 1\nREPLICAOF node 2\nEXEC");
    network.advance(200);
    network[0].check("EXISTS lost => 0");
}

#[test]
fn blocked_clients_are_released_when_a_primary_becomes_a_replica() {
    let mut network = Network::of(2);
    let waiter = network[0].connect();
    network[0].run_as(waiter, "BLPOP list 0");
    network.follow(0, 1);
    assert!(network[0].received(waiter).starts_with("-UNBLOCKED") && network[0].is_closed(waiter));
    assert!(network[0].run("HELLO").contains(r#""role" "replica""#));
    network.settle();
    network[0].run("XREAD BLOCK 0 STREAMS stream $");
    network[1].run("XADD stream 1-1 a b");
    network.settle();
    assert_eq!(network[0].run(""), r#"[["stream" [["1-1" ["a" "b"]]]]]"#);
}

#[test]
fn stale_and_read_only_replicas_refuse_commands_and_scripts() {
    let mut network = Network::with_replicas(1);
    let down = "-MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.";
    let replica = &mut network[1];
    assert!(replica.run("EVAL \"return redis.call('set', 'a', 1)\" 0").starts_with(READONLY));
    replica.check(&format!(
        r##"EVAL "#!lua\nreturn 1" 0 => {READONLY}
        CONFIG SET replica-serve-stale-data no => OK
        MULTI => OK
        GET a => QUEUED"##
    ));
    network.cut(1);
    let (replica, stale) = (&mut network[1], r"#!lua flags=no-writes,allow-stale\n");
    replica.check(&format!(
        r#"EXEC => -EXECABORT Transaction discarded because of: {}
        GET a => {down}
        EVAL "return 1" 0 => {down}
        EVAL "{stale}return redis.call('echo', 'a')" 0 => "a"
        EVAL "{stale}return redis.pcall('get', 'a')" 0 => -ERR Can not execute the command on a stale replica"#,
        &down[1..],
    ));
}

#[test]
fn writes_need_enough_recent_replicas() {
    let mut network = Network::with_replicas(1);
    let refusal = "-NOREPLICAS Not enough good replicas to write.";
    network[0].check("CONFIG SET min-replicas-to-write 1 min-replicas-max-lag 2 => OK\nSET a 1 => OK");
    network.pass(3100);
    network[0].check(&format!("SET a 2 => {refusal}\nGET a => \"1\""));
    assert!(network[0].run("EVAL \"redis.call('del', 'a')\" 0").starts_with(refusal));
    network.settle();
    network[0].check("SET a 2 => OK");
}

#[test]
fn a_failover_holds_writes_and_loses_none() {
    let mut network = Network::with_replicas(2);
    let writer = network[0].connect();
    network[0].check(
        "FAILOVER TO node 9 => -ERR FAILOVER target HOST and PORT is not a replica.
        SET a 1 => OK
        FAILOVER TO node 3 => OK",
    );
    assert_eq!(network[0].run_as(writer, "SET a 2"), "");
    network.advance(200);
    assert_eq!(network[0].received(writer), READONLY);
    network[2].check("INCR a => 2");
    network.advance(200);
    network[1].check("GET a => \"2\"");
    assert_eq!((network.syncs(2), network[0].info("master_failover_state")), ((0, 1), "no-failover".into()));
}

#[test]
fn a_failover_that_cannot_finish_leaves_the_primary_as_it_was() {
    for options in ["TIMEOUT 500", "TO node 2 TIMEOUT 500 FORCE"] {
        let mut network = Network::with_replicas(1);
        network.isolated.push(1);
        network[0].check(&format!("SET a 1 => OK\nFAILOVER {options} => OK\nSET a 2 =>"));
        network.advance(700);
        assert_eq!(network[0].run("GET a"), "OK \"2\"");
        network[0].check("FAILOVER ABORT => -ERR No failover in progress.");
    }
}
