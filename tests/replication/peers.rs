//! Mayfly follows Redis and Valkey, and they follow it, under random writes of every family.

use crate::load::{Load, assert_same_data};
use crate::support::{Program, Server, setting, wait_until};
use crate::{catch_up, follow};

/// Writes for a while, and compares the servers after each family.
fn run(load: &mut Load, primary: &Server, replica: &Server) {
    let mut client = primary.client();
    for family in load.families.clone() {
        load.write(&mut client, family);
        assert_same_data(replica, primary, family.name, || catch_up(replica, primary));
    }
}

fn start(program: Program, is_diskless: &str) -> Server {
    program.launch().flags(&["--repl-diskless-sync", is_diskless, "--repl-diskless-sync-delay", "0"]).start()
}

/// A full sync, a cut link, and then a failover, after which the old primary follows.
fn follow_and_swap(peer: Program) {
    let seed = setting("SEED", 1);
    for (index, is_diskless) in ["yes", "no"].into_iter().enumerate() {
        for (first, second) in [(peer, Program::Mayfly), (Program::Mayfly, peer)] {
            let (primary, replica) = (start(first, is_diskless), start(second, is_diskless));
            let (mut load, mut client) = (Load::new(peer, seed * 2 + index as u64), primary.client());
            load.build(&mut client);
            follow(&replica, &primary);
            catch_up(&replica, &primary);
            assert_eq!(replica.client().run("CLIENT KILL TYPE master").integer(), 1);
            run(&mut load, &primary, &replica);
            assert_eq!([client.info("sync_full"), client.info("sync_partial_ok")], ["1", "1"]);

            client.ok("FAILOVER");
            wait_until("the roles are swapped", || client.info("master_failover_state") == "no-failover");
            run(&mut load, &replica, &primary);
            assert_eq!(replica.client().info("sync_full"), "0");
            for server in [&primary, &replica] {
                assert_eq!(server.client().info("unexpected_error_replies"), "0", "{}", server.log());
            }
        }
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn mayfly_and_redis_follow_each_other() {
    follow_and_swap(Program::Redis);
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn mayfly_and_valkey_follow_each_other() {
    follow_and_swap(Program::Valkey);
}

#[test]
#[ignore = "needs Redis 8.8"]
fn a_replica_of_redis_halts_at_a_vector_set_and_recovers_once_it_has_gone() {
    let primary = start(Program::Redis, "yes");
    let replica = Server::mayfly(&[]);
    let mut leader = primary.client();
    let mut follower = replica.client();
    follow(&replica, &primary);
    catch_up(&replica, &primary);
    for line in ["MULTI", "INCR done", "VADD vectors VALUES 2 1 2 e", "EXEC"] {
        leader.run(line);
    }
    wait_until("the replica halts", || follower.info("master_link_halted") == "1");
    assert_eq!(leader.run("WAIT 1 50").integer(), 0);
    assert!(follower.run("GET done").is_null() && replica.log().contains("VADD"));

    follow(&replica, &primary);
    wait_until("the snapshot is refused", || {
        follower.info("master_link_halt_reason").contains("\"vectors\"")
    });
    leader.run("DEL vectors");
    follow(&replica, &primary);
    wait_until("the halt ends", || follower.info("master_link_halted") == "0");
    assert_eq!([follower.run("GET done").text(), leader.info("sync_full")], ["1", "3"]);
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn each_peer_follows_the_commands_that_only_the_other_has() {
    for peer in Program::PEERS {
        let primary = Server::mayfly(&[]);
        let replica = start(peer, "yes");
        follow(&replica, &primary);
        catch_up(&replica, &primary);
        let mut client = primary.client();
        for line in [
            "MSET a abc b bcd emptied x",
            "BITOP DIFF d a b",
            "BITOP ONE emptied missing",
            "GEOADD places 1 1 inside 9 9 outside",
            "GEOSEARCHSTORE found places BYPOLYGON 4 0 0 0 2 2 2 2 0",
            "ZUNIONSTORE counts 2 places found AGGREGATE COUNT",
            "ZINTERSTORE a 2 places missing AGGREGATE COUNT",
            "INCREX n",
        ] {
            assert!(!client.run(line).is_error(), "{line}");
        }
        assert_same_data(&replica, &primary, "newer options", || catch_up(&replica, &primary));
        let mut load = Load::held_by(peer, setting("SEED", 1));
        let known = Load::new(peer, 0).families;
        load.families.retain(|family| known.iter().all(|other| other.name != family.name));
        assert!(!load.families.is_empty());
        run(&mut load, &primary, &replica);
        assert_eq!(replica.client().info("unexpected_error_replies"), "0", "{}", replica.log());
    }
}
