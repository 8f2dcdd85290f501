//! Replication between real processes.
//!
//! The tests with Redis and Valkey run with `cargo test --test replication -- --ignored`.

#[path = "../support/mod.rs"]
pub mod support;

pub mod load;
mod own;
mod peers;
mod source;

use support::{Client, Program, Server, wait_until};

fn follow(replica: &Server, primary: &Server) {
    replica.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
}

/// Returns once the replica has all that the primary has been sent so far.
fn catch_up(replica: &Server, primary: &Server) {
    let (mut follower, mut leader) = (replica.client(), primary.client());
    wait_until("the replica has caught up", || {
        let position =
            |client: &mut Client| (client.info("master_replid"), client.info("master_repl_offset"));
        if replica.program() == Program::Mayfly {
            assert_eq!(follower.info("master_link_halted"), "0", "{}", replica.log());
        }
        follower.info("master_link_status") == "up" && position(&mut follower) == position(&mut leader)
    });
}
