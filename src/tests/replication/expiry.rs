use super::network::Network;

#[test]
fn a_replica_whose_clock_is_ahead_hides_keys_but_deletes_none() {
    let mut network = Network::of(2);
    network[1].time.wall_at_start.update(|wall| wall + 2_000_000_000);
    network[0].run("SET loaded 1 EX 100\nHSET hash brief 1 lasting 1\nHEXPIRE hash 100 FIELDS 1 brief");
    network.follow(1, 0);
    network.advance(100);
    network[0].run("SET streamed 1 EX 100\nINCR streamed\nINCR loaded\nHINCRBY hash brief 1");
    network.advance(1000);
    network[1].check("MGET loaded streamed => [nil nil]\nHKEYS hash => [\"lasting\"]\nDBSIZE => 3");
    assert_eq!(network[1].fingerprint(), network[0].fingerprint());
    network[0].run("PERSIST loaded\nHPERSIST hash FIELDS 1 brief");
    network.settle();
    network[1].check("GET loaded => \"2\"\nHGET hash brief => \"2\"\nREPLICAOF NO ONE => OK");
    network[1].advance(1);
    network[1].check("DBSIZE => 2");
}

#[test]
fn the_primary_deletes_what_expires_or_is_evicted() {
    let mut network = Network::with_replicas(1);
    network[1].check("CONFIG SET maxmemory 1 maxmemory-policy allkeys-lru default-ttl 1 => OK");
    network[0].run("SET a 1 PX 50\nSET b 1\nHSET hash a 1 b 2\nHPEXPIRE hash 50 FIELDS 1 a");
    network.settle();
    network.pass(100);
    network[1].check("DBSIZE => 3\nTTL b => -1");
    network.settle();
    network[1].check("DBSIZE => 2");
    assert_eq!(network[1].fingerprint(), network[0].fingerprint());
    network[0].check("CONFIG SET maxmemory 1 maxmemory-policy allkeys-lru => OK");
    network.advance(100);
    network[1].check("DBSIZE => 0");
    assert_eq!(network[1].info("evicted_keys"), "0");
}

#[test]
fn a_replica_evicts_only_if_told_to() {
    let mut network = Network::with_replicas(1);
    network[1].run("CONFIG SET maxmemory 1 maxmemory-policy allkeys-lru replica-ignore-maxmemory no");
    network[0].run("SET a 1");
    network.advance(100);
    assert_eq!(network[1].info("evicted_keys"), "1");
}

#[test]
fn a_writable_replica_expires_its_own_keys_only() {
    let mut network = Network::with_replicas(1);
    network[1].run("CONFIG SET replica-read-only no\nSET own 1 PX 50\nSET taken 1 PX 50\nSET kept 1 PX 50");
    network[1].run("PERSIST kept\nHSET hash a 1\nHPEXPIRE hash 50 FIELDS 1 a");
    network[0].run("SET taken 2 PX 50\nSET foreign 1 PX 50");
    network.settle();
    assert_eq!(network[1].info("slave_expires_tracked_keys"), "2");
    network.pass(300);
    network[1].check("DBSIZE => 3");
    network.settle();
    network[1].check("KEYS * => [\"kept\"]\nDBSIZE => 1");
}
