//! The AOF on a disk that fills up, fails or loses power at any step.

use super::{ALWAYS, Node};

/// Counts up through two rewrites, and returns the last count that was acknowledged.
fn count_through_rewrites(node: &mut Node) -> u64 {
    let mut acknowledged = 0;
    for step in 0..8 {
        if step % 4 == 1 {
            node.run("BGREWRITEAOF");
        }
        acknowledged = node.run("INCR n").parse().unwrap_or(acknowledged);
        if step % 4 == 2 {
            node.advance(1);
        }
    }
    acknowledged
}

fn count_in(node: &mut Node) -> u64 {
    node.run("INCRBY n 0").parse().unwrap()
}

#[test]
fn a_power_cut_at_any_step_loses_no_acknowledged_write() {
    for steps in 0.. {
        let mut node = Node::new(ALWAYS);
        node.disk().state().steps_left = Some(steps);
        let acknowledged = count_through_rewrites(&mut node);
        for unsynced in [0, 7, usize::MAX] {
            let kept = count_in(&mut Node::start(ALWAYS, node.disk().after_power_cut(unsynced), 0).unwrap());
            assert!(
                kept == acknowledged || kept == acknowledged + 1,
                "{kept} of {acknowledged} at step {steps}"
            );
        }
        if node.disk().state().steps_left != Some(0) {
            return assert!(steps > 30 && acknowledged == 8);
        }
    }
}

#[test]
fn after_a_failure_at_any_step_the_server_recovers_by_itself() {
    for fsync in ["always", "everysec"] {
        for steps in 0..60 {
            let mut node = Node::new(&[ALWAYS[0], ("appendfsync", fsync), ("hz", "1")]);
            node.disk().state().steps_left = Some(steps);
            count_through_rewrites(&mut node);
            node.advance(2000);
            node.disk().state().steps_left = None;
            node.advance(7000);
            let count: u64 = node.run("INCR n").parse().unwrap();
            node.advance(1000);
            assert_eq!(count_in(&mut node.after_power_cut(0)), count, "{fsync} at step {steps}");
        }
    }
}

#[test]
fn under_always_a_write_that_does_not_fit_is_answered_with_the_error() {
    let mut node = Node::new(ALWAYS);
    node.run("SET a 1");
    node.disk().state().room = Some(10);
    let error = "-MISCONF Errors writing to the AOF file: no storage space";
    let replies = node.run("ECHO x\nCLIENT REPLY SKIP\nSET c 1\nEXISTS a\nSET b 1\nECHO y");
    assert_eq!(replies, format!("\"x\" 1 {error} \"y\""));
    node.check(&format!("SET a 2 => {error}\nGET a => \"1\"\nPUBLISH news x => 0"));
    assert_eq!(node.info("aof_last_write_status"), "err");
    Node::start(ALWAYS, node.disk().after_power_cut(usize::MAX), 0).unwrap().check("DBSIZE => 1");

    node.disk().state().room = None;
    node.advance(100);
    node.check("SET a 2 => OK");
    assert_eq!(node.after_power_cut(0).fingerprint(), node.fingerprint());
}

#[test]
fn under_any_policy_no_write_that_did_not_fit_is_acknowledged() {
    for fsync in ["always", "everysec", "no"] {
        let mut node = Node::new(&[ALWAYS[0], ("appendfsync", fsync)]);
        node.run("SET a 1");
        node.disk().state().room = Some(40);
        let error = "-MISCONF Errors writing to the AOF file: no storage space";
        // The SETs share one admission.
        let replies = node.run("SET b 1\nSET c 1\nSET d 1\nGET a\nINCR n");
        assert_eq!(replies, format!("{error} {error} {error} \"1\" {error}"), "{fsync}");
    }
}

#[test]
fn a_save_can_be_cancelled_while_it_runs_or_waits() {
    let mut node = Node::new(&[]);
    let idle = "BGSAVE CANCEL => -ERR Background saving is currently not in progress or scheduled";
    node.run("SET a 1");
    node.check(&format!("{idle}\nBGSAVE CANCEL now => -ERR syntax error"));
    assert_eq!(node.run("BGSAVE\nBGSAVE CANCEL"), "Background saving started Background saving cancelled");
    assert!(
        node.run("BGREWRITEAOF\nBGSAVE SCHEDULE\nBGSAVE CANCEL")
            .ends_with("Scheduled background saving cancelled")
    );
    node.advance(300);
    node.check(idle);
    assert!(node.disk().names().iter().all(|name| name.starts_with("appendonlydir/")));
    assert_eq!([node.info("rdb_last_bgsave_status"), node.info("rdb_changes_since_last_save")], ["ok", "1"]);
}
