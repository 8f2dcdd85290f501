use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::rig::Rig;
use crate::clients::{Close, ConnectionStats, Peer};
use crate::clock::MILLISECOND;
use crate::context::ClientId;

fn tcp(remote_port: u16, local_port: u16) -> Peer {
    Peer::Tcp { remote: ([127, 0, 0, 1], remote_port).into(), local: ([127, 0, 0, 1], local_port).into() }
}

#[test]
fn a_client_describes_itself() {
    let mut rig = Rig::new();
    rig.check(
        r#"
        CLIENT ID => 1
        CLIENT GETNAME => nil
        CLIENT SETNAME "a b" => -ERR Client names cannot contain spaces, newlines or special characters.
        CLIENT SETNAME worker => OK
        CLIENT SETINFO lib-name "a\nb" => -ERR lib-name cannot contain spaces, newlines or special characters.
        CLIENT SETINFO lib-ver 1.2 => OK
        CLIENT NO-TOUCH ON => OK
        CLIENT LIST TYPE pubsub => ""
        CLIENT LIST ID 7 => ""
        CLIENT LIST TYPE odd => -ERR Unknown client type 'odd'
        "#,
    );
    rig.skip(3000);
    let line = rig.run("CLIENT INFO");
    for field in [
        "id=1 ",
        " name=worker age=3 idle=0 flags=T ",
        " cmd=client|info user=default ",
        " lib-ver=1.2 io-thread=0 ",
    ] {
        assert!(line.contains(field), "{field} in {line}");
    }
}

#[test]
fn kill_needs_every_filter_to_fit() {
    let mut rig = Rig::new();
    let old = rig.connect_from(tcp(1001, 1));
    rig.skip(5000);
    let [young, subscriber, last] = [1002, 1003, 1004].map(|port| rig.connect_from(tcp(port, 2)));
    rig.run_as(subscriber, "SUBSCRIBE news");
    rig.check(
        "
        CLIENT KILL 127.0.0.1:9 => -ERR No such client
        CLIENT KILL ID 0 => -ERR client-id should be greater than 0
        CLIENT KILL USER nobody => -ERR No such user 'nobody'
        CLIENT KILL ID 2 SKIPME => -ERR syntax error
        CLIENT KILL MAXAGE 5 LADDR 127.0.0.1:2 => 0
        CLIENT KILL MAXAGE 5 => 1
        CLIENT KILL TYPE pubsub USER default => 1
        PUBLISH news x => 0
        CLIENT KILL 127.0.0.1:1002 => OK
        ",
    );
    assert_eq!([old, young, subscriber, last].map(|id| rig.is_closed(id)), [true, true, true, false]);
    assert_eq!(rig.run("CLIENT KILL SKIPME no\nPING"), "2");
    assert!(rig.is_closed(Rig::MAIN));
}

#[test]
fn replies_can_be_dropped() {
    let mut rig = Rig::new();
    assert_eq!(rig.run("CLIENT REPLY SKIP\nINCR a\nINCR a"), "2");
    assert_eq!(rig.run("CLIENT REPLY OFF\nINCR a\nNONSENSE\nCLIENT REPLY SKIP\nINCR a\nINCR a"), "");
    assert_eq!(rig.run("CLIENT REPLY ON\nGET a"), r#"OK "5""#);
    assert_eq!(rig.run("CLIENT REPLY SKIP\nCLIENT REPLY ON\nPING"), "OK PONG");
    assert_eq!(rig.run("CLIENT REPLY OFF\nRESET\nPING"), "RESET PONG");
}

#[test]
fn a_skipped_reply_stays_skipped_while_its_command_waits() {
    let mut rig = Rig::new();
    let other = rig.connect();
    assert_eq!(rig.run_as(other, "CLIENT REPLY SKIP\nBLPOP list 0\nECHO next"), "");
    rig.run("RPUSH list x");
    assert_eq!(rig.received(other), r#""next""#);
    rig.run("CLIENT PAUSE 10 WRITE");
    assert_eq!(rig.run_as(other, "CLIENT REPLY SKIP\nINCR a\nINCR a"), "");
    rig.advance(10);
    assert_eq!(rig.received(other), "2");
}

#[test]
fn unblock_ends_only_a_blocking_command() {
    let mut rig = Rig::new();
    let other = rig.connect();
    rig.run_as(other, "BLPOP list 0\nBLPOP list 0");
    rig.check("CLIENT UNBLOCK 2 => 1\nCLIENT UNBLOCK 2 ERROR => 1\nCLIENT UNBLOCK 2 => 0");
    assert_eq!(rig.received(other), "nil -UNBLOCKED client unblocked via CLIENT UNBLOCK");
    rig.run("CLIENT PAUSE 100 WRITE");
    rig.run_as(other, "SET a 1");
    rig.check("CLIENT UNBLOCK 2 => 0\nCLIENT UNBLOCK -1 => 0");
}

#[test]
fn a_pause_of_writes_lets_reads_through() {
    let mut rig = Rig::new();
    let (writer, transaction) = (rig.connect(), rig.connect());
    assert_eq!(rig.run_as(transaction, "MULTI\nINCR a"), "OK QUEUED");
    rig.run("CLIENT PAUSE 100 WRITE");
    assert_eq!(rig.run_as(writer, "GET a\nINCR a\nPING"), "nil");
    assert_eq!(rig.run_as(transaction, "EXEC"), "");
    assert_eq!(rig.info_number("blocked_clients"), 2);
    rig.check("CLIENT UNPAUSE => OK");
    assert_eq!([writer, transaction].map(|id| rig.received(id)), ["1 PONG", "[2]"]);
}

#[test]
fn a_pause_ends_on_time_and_is_never_shortened() {
    let mut rig = Rig::new();
    assert_eq!(rig.run("CLIENT PAUSE 250 WRITE\nCLIENT PAUSE 10 ALL\nPING"), "OK OK");
    rig.advance(249);
    assert_eq!(rig.received(Rig::MAIN), "");
    rig.advance(1);
    assert_eq!(rig.received(Rig::MAIN), "PONG");
}

#[test]
fn during_a_pause_dead_keys_stay_hidden_and_nothing_spins() {
    let mut rig = Rig::with(&[("maxmemory-policy", "allkeys-lru")]);
    rig.run("SET dead 1 PX 5\nCLIENT PAUSE 1000 WRITE\nCONFIG SET maxmemory 1");
    rig.advance(510);
    rig.check("GET dead => nil\nKEYS * => []\nRANDOMKEY => nil\nTTL dead => -2\nSCAN 0 => [\"0\" []]");
    assert_eq!([rig.info_number("expired_keys"), rig.info_number("evicted_keys")], [0, 0]);
    assert_eq!(rig.engine.next_due(), 600 * MILLISECOND, "only the next tick is due");
    rig.advance(490);
    assert_eq!(rig.info_number("expired_keys"), 1);
}

#[test]
fn no_touch_leaves_the_idle_time() {
    let mut rig = Rig::new();
    rig.run("SET a 1\nCLIENT NO-TOUCH ON");
    rig.skip(5000);
    rig.check("GET a => \"1\"\nOBJECT IDLETIME a => 5\nTOUCH a => 1\nOBJECT IDLETIME a => 0");
}

#[test]
fn a_leaving_client_that_takes_no_replies_keeps_its_place_for_a_limited_time() {
    for (timeout, seconds, is_half_closed) in [("0", 30, false), ("0", 30, true), ("5", 5, false)] {
        let mut rig = Rig::with(&[("timeout", timeout), ("maxclients", "1")]);
        rig.disconnect(Rig::MAIN);
        let (id, link) = (ClientId(99), Arc::<ConnectionStats>::default());
        rig.engine.connect(id, Peer::Internal, Arc::clone(&link));
        link.unsent.store(1000, Relaxed);
        link.is_half_closed.store(is_half_closed, Relaxed);
        if !is_half_closed {
            rig.engine.close_client(id, Close::AfterReplies);
        }
        assert!(rig.engine.clients.registry.is_full(1));
        let mut is_cut_off = false;
        // Progress in the third second starts the time afresh.
        for second in 1..=seconds + 4 {
            assert!(!is_cut_off, "cut off before second {second}");
            link.has_traffic.store(second == 3, Relaxed);
            rig.skip(1000);
            rig.engine.run_jobs();
            rig.engine.drain_notices(|_, notice| is_cut_off |= notice.close == Some(Close::Now));
        }
        assert!(is_cut_off);
    }
}

#[test]
fn output_that_a_connection_has_yet_to_take_counts_against_its_limit() {
    let mut rig = Rig::with(&[("client-output-buffer-limit", "normal 1000 0 0")]);
    let mut mailbox = Vec::new();
    for (is_taken, stays) in [(true, true), (false, true), (false, false)] {
        rig.engine.clients.registry.send(Rig::MAIN, |output| output.bulk([b'x'; 600]));
        rig.engine.drain_notices(|_, notice| mailbox.extend((!is_taken).then_some(notice)));
        assert_eq!(rig.engine.clients.registry.get(Rig::MAIN).is_some(), stays);
    }
}
