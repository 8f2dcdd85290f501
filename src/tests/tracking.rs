use super::rig::Rig;
use crate::context::ClientId;

/// A rig and a RESP3 client that tracks with `options`.
fn tracking(options: &str) -> (Rig, ClientId) {
    let mut rig = Rig::new();
    let cache = rig.connect();
    rig.run_as(cache, "HELLO 3");
    assert_eq!(rig.run_as(cache, &format!("CLIENT TRACKING ON {options}")), "OK");
    (rig, cache)
}

fn invalidations(keys: &[&str]) -> String {
    keys.iter().map(|key| format!(r#">["invalidate" ["{key}"]]"#)).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_read_earns_one_invalidation() {
    let (mut rig, cache) = tracking("");
    rig.run_as(cache, "MGET a b\nSET written 1");
    rig.run("SET a 1\nSET a 2\nDEL b\nSET written 2");
    assert_eq!(rig.received(cache), invalidations(&["a"]));
    assert_eq!(
        rig.run_as(cache, "MULTI\nSET b 1\nPING\nEXEC"),
        format!("OK QUEUED QUEUED [OK PONG] {}", invalidations(&["b"]))
    );
    assert_eq!(rig.info_number("tracking_total_items"), 0);
}

#[test]
fn expiry_and_eviction_invalidate_even_under_noloop() {
    let (mut rig, cache) = tracking("NOLOOP");
    assert_eq!(rig.run_as(cache, "GET a\nSET a 1 PX 10\nSET b 1\nEXISTS a b"), "nil OK OK 2");
    rig.advance(110);
    assert_eq!(rig.received(cache), invalidations(&["a"]));
    rig.run("CONFIG SET maxmemory-policy allkeys-random maxmemory 1");
    assert_eq!(rig.received(cache), invalidations(&["b"]));
}

#[test]
fn flushes_and_swaps_invalidate_everything() {
    let (mut rig, cache) = tracking("");
    for command in ["FLUSHALL", "FLUSHDB", "SWAPDB 0 1"] {
        rig.run_as(cache, "GET a");
        rig.run(&format!("{command}\nSET a 1"));
        assert_eq!(rig.received(cache), r#">["invalidate" nil]"#, "{command}");
    }
}

#[test]
fn caching_covers_one_command_or_one_transaction() {
    for (options, answer, tracked) in [("OPTIN", "YES", &["a", "c", "d"][..]), ("OPTOUT", "NO", &["b", "e"])]
    {
        let (mut rig, cache) = tracking(options);
        let caching = format!("CLIENT CACHING {answer}");
        rig.run_as(cache, &format!("{caching}\nGET a\nGET b\n{caching}\nMULTI\nGET c\nGET d\nEXEC\nGET e"));
        rig.run("MSET a 1 b 1 c 1 d 1 e 1");
        assert_eq!(rig.received(cache), invalidations(tracked));
    }
}

#[test]
fn broadcasts_are_gathered_by_prefix() {
    let (mut rig, cache) = tracking("BCAST NOLOOP PREFIX a: PREFIX b:");
    rig.run("MSET a:1 x b:1 x a:2 x c:1 x");
    assert_eq!(rig.received(cache), r#">["invalidate" ["a:1" "a:2"]] >["invalidate" ["b:1"]]"#);
    assert_eq!(rig.run_as(cache, "SET a:1 own"), "OK");
    assert!(
        rig.run_as(cache, "CLIENT TRACKING ON BCAST PREFIX a")
            .contains("overlaps with an existing prefix 'a:'")
    );
    assert!(
        rig.run("CLIENT TRACKING ON BCAST PREFIX x PREFIX xy").contains("'x' overlaps with another provided")
    );
    assert_eq!(
        rig.run_as(cache, "CLIENT TRACKINGINFO"),
        r#"{"flags" ~["on" "bcast" "noloop"] "redirect" 0 "prefixes" ["a:" "b:"]}"#
    );
    rig.disconnect(cache);
    assert_eq!([rig.info_number("tracking_clients"), rig.info_number("tracking_total_prefixes")], [0, 0]);
}

#[test]
fn invalidations_can_go_to_a_resp2_subscriber() {
    let (mut rig, cache) = tracking("");
    let listener = rig.connect();
    rig.run_as(listener, "SUBSCRIBE __redis__:invalidate");
    assert_eq!(rig.run_as(cache, "CLIENT TRACKING ON REDIRECT 3\nCLIENT GETREDIR\nEXISTS a b"), "OK 3 0");
    rig.run("SET a 1");
    assert_eq!(rig.received(listener), r#"["message" "__redis__:invalidate" ["a"]]"#);
    rig.disconnect(listener);
    rig.run("SET b 1");
    assert_eq!(rig.received(cache), r#">["tracking-redir-broken" 3]"#);
}

#[test]
fn a_full_table_invalidates_what_it_forgets() {
    let (mut rig, cache) = tracking("");
    rig.run("CONFIG SET tracking-table-max-keys 2");
    assert_eq!(rig.run_as(cache, "EXISTS a b c d"), format!("0 {}", invalidations(&["a", "b"])));
    assert_eq!(rig.info_number("tracking_total_keys"), 2);
    assert_eq!(rig.run_as(cache, "RESET\nCLIENT GETREDIR"), "RESET -1");
    assert_eq!(rig.info_number("tracking_total_keys"), 0);
}

#[test]
fn clients_that_have_gone_do_not_pile_up_under_a_key() {
    let (mut rig, _) = tracking("");
    for _ in 0..100 {
        let passing = rig.connect();
        rig.run_as(passing, "CLIENT TRACKING ON\nGET a");
        rig.disconnect(passing);
    }
    assert!(rig.info_number("tracking_total_items") <= 4);
}

#[test]
fn a_woken_command_replies_before_the_invalidation_it_causes() {
    let (mut rig, cache) = tracking("");
    rig.run_as(cache, "LLEN to\nBLMOVE from to LEFT LEFT 0");
    rig.run("RPUSH from x");
    assert_eq!(rig.received(cache), format!(r#""x" {}"#, invalidations(&["to"])));
}

#[test]
fn a_script_tracks_what_it_reads_and_not_what_it_declares() {
    let (mut rig, cache) = tracking("");
    rig.run_as(cache, r#"EVAL_RO "return redis.call('GET', 'read')" 1 declared"#);
    rig.run("MSET declared 1 read 1");
    assert_eq!(rig.received(cache), invalidations(&["read"]));
}
