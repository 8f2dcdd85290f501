use super::network::Network;

#[test]
fn wait_counts_the_replicas_that_have_this_clients_writes() {
    let mut network = Network::with_replicas(2);
    network.isolated.push(2);
    network[0].check("SET a 1 => OK\nWAIT 1 0 =>");
    network.settle();
    assert_eq!(network[0].run("WAIT 2 300"), "1");
    let reader = network[0].connect();
    assert_eq!(network[0].run_as(reader, "WAIT 2 0"), "2");
    network.advance(300);
    assert_eq!(network[0].run("MULTI\nWAIT 2 0\nEXEC"), "1 OK QUEUED [1]");
}

#[test]
fn waitaof_waits_for_the_disks() {
    let mut network = Network::with_replicas(1);
    network[0].check(
        "WAITAOF 1 0 0 => -ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.
        CONFIG SET appendonly yes => OK",
    );
    network[1].check("CONFIG SET appendonly yes appendfsync no => OK");
    network.advance(100);
    network[0].check("SET a 1 => OK\nWAITAOF 1 1 2000 =>");
    network.advance(2000);
    assert_eq!(network[0].run("WAITAOF 1 1 0"), "[1 0]");
    network[1].check("CONFIG SET appendfsync everysec => OK");
    network.advance(1100);
    assert_eq!(network[0].run(""), "[1 1]");
}

#[test]
fn a_full_sync_replaces_the_replicas_aof() {
    let mut network = Network::of(2);
    network[0].run("SET a 1");
    network[1].run("CONFIG SET appendonly yes\nSET old 1");
    network.follow(1, 0);
    network.advance(200);
    network[0].run("SET b 2");
    network.advance(200);
    network[1].check("DEBUG LOADAOF => OK\nMGET a b old => [\"1\" \"2\" nil]");
}

#[test]
fn a_shutdown_waits_for_replicas_but_not_for_ever() {
    let mut network = Network::with_replicas(1);
    let other = network[0].connect();
    network.isolated.push(1);
    network[0].check("SET a 1 => OK\nSHUTDOWN =>");
    network.advance(1000);
    assert!(network[0].run_as(other, "INFO server").contains("shutdown_in_milliseconds:9000"));
    assert_eq!(network[0].run_as(other, "SHUTDOWN ABORT"), "OK");
    assert_eq!(network[0].run("SHUTDOWN"), "-ERR Errors trying to SHUTDOWN. Check logs.");
    network.advance(9900);
    assert!(!network[0].engine.stopping);
    network.advance(200);
    assert!(network[0].engine.stopping);

    let mut network = Network::with_replicas(1);
    network[0].run("SET a 1\nSHUTDOWN");
    network.settle();
    assert!(network[0].engine.stopping);
    network[1].check("GET a => \"1\"");
}
