//! Streams and consumer groups.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::rig::{Rig, render};

/// A rig whose stream `s` has the entries 1-0 to `len`-0.
fn with_entries(len: usize, directives: &[(&str, &str)]) -> Rig {
    let mut rig = Rig::with(directives);
    (1..=len).for_each(|id| _ = rig.run(&format!("XADD s {id} f {id}")));
    rig
}

#[test]
fn ids_only_grow() {
    Rig::new().check(
        r#"
        XADD s 0-0 f v => -ERR The ID specified in XADD must be greater than 0-0
        XADD s NOMKSTREAM * f v => nil
        XADD s * f v g => -ERR wrong number of arguments for 'xadd' command
        XADD s 1-2-* f v => -ERR Invalid stream ID specified as stream command argument
        EXISTS s => 0
        XADD s 0-* f v => "0-1"
        XADD s 5-* f v => "5-0"
        XADD s 5 f v => -ERR The ID specified in XADD is equal or smaller than the target stream top item
        XADD s * f v => "1700000000000-0"
        XADD s * f v => "1700000000000-1"
        XSETID s 5 => -ERR The ID specified in XSETID is smaller than the target stream top item
        XSETID s 18446744073709551615-18446744073709551614 ENTRIESADDED 9223372036854775807 => OK
        XADD s * f v => "18446744073709551615-18446744073709551615"
        XADD s * f v => -ERR The stream has exhausted the last possible ID, unable to add more items
        XTRIM s MAXLEN 0 => 5
        TYPE s => stream
        "#,
    );
}

#[test]
fn ranges_and_trims() {
    with_entries(10, &[("stream-node-max-entries", "3")]).check(
        r#"
        XRANGE s (2 4 => [["3-0" ["f" "3"]] ["4-0" ["f" "4"]]]
        XREVRANGE s (8-0 - COUNT 2 => [["7-0" ["f" "7"]] ["6-0" ["f" "6"]]]
        XRANGE s 9 2 => []
        XRANGE s - + COUNT 0 => nil
        XRANGE s - (0-0 => -ERR invalid end ID for the interval
        XTRIM s MAXLEN ~ 8 => 0
        XTRIM s MAXLEN ~ 0 LIMIT 5 => 3
        XTRIM s MAXLEN 1 LIMIT 5 => -ERR syntax error, LIMIT cannot be used without the special ~ option
        XTRIM s MINID ~ 9 => 3
        XTRIM s MINID 9 => 2
        XDEL s 9 x => -ERR Invalid stream ID specified as stream command argument
        XDEL s 10 10 1 => 1
        XREAD STREAMS s missing + + => [["s" [["9-0" ["f" "9"]]]]]
        "#,
    );
}

#[test]
fn pending_entries_are_listed_claimed_and_acknowledged() {
    let mut rig = with_entries(4, &[]);
    rig.run("XGROUP CREATE s g 0\nXREADGROUP GROUP g ann COUNT 3 STREAMS s >");
    rig.skip(50);
    rig.check(
        r#"
        XINFO GROUPS s => [["name" "g" "consumers" 1 "pending" 3 "last-delivered-id" "3-0" "entries-read" 3 "lag" 1]]
        XCLAIM s g bob 51 1 => []
        XCLAIM s g bob 50 1 => [["1-0" ["f" "1"]]]
        XPENDING s g => [3 "1-0" "3-0" [["ann" "2"] ["bob" "1"]]]
        XPENDING s g IDLE 1 - + 1 => [["2-0" "ann" 50 1]]
        XPENDING s g - + 9 bob => [["1-0" "bob" 0 2]]
        XPENDING s g + - 9 => []
        XDEL s 2 => 1
        XREADGROUP GROUP g ann COUNT 1 STREAMS s 0 => [["s" [["2-0" nil]]]]
        XAUTOCLAIM s g bob 10 - COUNT 1 => ["3-0" [] ["2-0"]]
        XAUTOCLAIM s g bob 10 - JUSTID => ["0-0" ["3-0"] []]
        XINFO CONSUMERS s g => [["name" "ann" "pending" 0 "idle" 0 "inactive" 50] ["name" "bob" "pending" 2 "idle" 0 "inactive" 0]]
        XACK s g 1 1 2 => 1
        XGROUP DELCONSUMER s g bob => 1
        XPENDING s g => [0 nil nil nil]
        XGROUP SETID s g 1 ENTRIESREAD 1 => OK
        XINFO GROUPS s => [["name" "g" "consumers" 1 "pending" 0 "last-delivered-id" "1-0" "entries-read" 1 "lag" nil]]
        XREADGROUP GROUP g ann STREAMS s t > > => -NOGROUP No such key 't' or consumer group 'g' in XREADGROUP with GROUP option
        XPENDING s g => [0 nil nil nil]
        "#,
    );
}

#[test]
fn xread_waits_for_what_follows_the_moment_it_was_sent() {
    let mut rig = with_entries(1, &[]);
    let (first, second) = (rig.connect(), rig.connect());
    rig.run_as(second, "HELLO 3");
    assert_eq!(rig.run_as(first, "XREAD BLOCK 0 STREAMS t s + $"), "");
    assert_eq!(rig.run_as(second, "XREAD BLOCK 100 STREAMS s 2"), "");
    rig.run("XADD s 2 f v");
    assert_eq!(rig.received(first), r#"[["s" [["2-0" ["f" "v"]]]]]"#);
    rig.advance(99);
    assert_eq!(rig.received(second), "");
    rig.advance(2);
    assert_eq!(rig.received(second), "nil");
    rig.run_as(second, "XREAD BLOCK 0 STREAMS s $");
    rig.run("DEL s\nSET s text\nDEL s\nXADD s 3 f v");
    assert_eq!(rig.received(second), r#"{"s" [["3-0" ["f" "v"]]]}"#);
}

#[test]
fn waiting_consumers_are_served_in_turn_and_learn_of_their_group_going() {
    let no_group = "-NOGROUP No such key 's' or consumer group 'g' in XREADGROUP with GROUP option";
    let wrong_type = "-WRONGTYPE Operation against a key holding the wrong kind of value";
    for (change, error) in [
        ("XGROUP DESTROY s g", no_group),
        ("DEL s", no_group),
        ("FLUSHALL", no_group),
        ("SET s v", wrong_type),
    ] {
        let mut rig = Rig::new();
        let (first, second) = (rig.connect(), rig.connect());
        rig.run("XGROUP CREATE s g $ MKSTREAM");
        rig.run_as(first, "XREADGROUP GROUP g ann BLOCK 0 STREAMS s >");
        rig.run_as(second, "XREADGROUP GROUP g bob BLOCK 0 STREAMS s >");
        rig.run("XADD s 1 f v");
        assert_eq!([rig.received(first), rig.received(second)], [r#"[["s" [["1-0" ["f" "v"]]]]]"#, ""]);
        rig.run(change);
        assert_eq!(rig.received(second), error, "{change}");
    }
}

#[test]
fn changes_are_announced() {
    let mut rig = Rig::with(&[("notify-keyspace-events", "Kt")]);
    let listener = rig.connect();
    rig.run_as(listener, "SUBSCRIBE __keyspace@0__:s");
    rig.run(
        "XGROUP CREATE s g $ MKSTREAM\nXADD s 1 f v\nXADD s MAXLEN 1 2 f v\nXREADGROUP GROUP g c STREAMS s >",
    );
    rig.run(
        "XDEL s 1\nXDEL s 2\nXSETID s 9\nXGROUP SETID s g 0\nXGROUP DELCONSUMER s g c\nXGROUP DESTROY s g",
    );
    assert_eq!(
        rig.received(listener).replace(r#"["message" "__keyspace@0__:s" ""#, "").replace("\"]", ""),
        "xgroup-create xadd xadd xtrim xgroup-createconsumer xdel xsetid xgroup-setid xgroup-delconsumer xgroup-destroy"
    );
}

#[test]
fn effects_state_their_results() {
    let mut rig = with_entries(4, &[("stream-node-max-entries", "2")]);
    rig.record_effects();
    for (command, effects) in [
        ("XGROUP CREATE s g $", "[SELECT 0] [XGROUP CREATE s g $]"),
        ("XADD s MAXLEN ~ 2 LIMIT 9 4-* f v", "[XADD s MAXLEN = 3 4-1 f v]"),
        ("XTRIM s MINID ~ 5", "[XTRIM s MAXLEN = 0]"),
        ("XREADGROUP GROUP g c STREAMS s >", "[XGROUP CREATECONSUMER s g c]"),
        ("XREADGROUP GROUP g c STREAMS s >", ""),
        ("XADD s * f v", "[XADD s 1700000000000-0 f v]"),
        (
            "XREADGROUP GROUP g c STREAMS s >",
            "[MULTI] [XCLAIM s g c 0 1700000000000-0 TIME 1700000000000 RETRYCOUNT 1 FORCE JUSTID LASTID \
             1700000000000-0] [XGROUP SETID s g 1700000000000-0 ENTRIESREAD 6] [EXEC]",
        ),
    ] {
        rig.run(command);
        assert_eq!(render(&rig.take_effects()).replace('"', ""), effects);
    }
}

#[test]
fn lag_counts_what_is_left_after_a_trim_or_a_deletion() {
    let mut rig = with_entries(1, &[]);
    let lag = |rig: &mut Rig| rig.run("XINFO GROUPS s").split_once("\"lag\" ").unwrap().1.replace(']', "");
    rig.run("XGROUP CREATE s g 0\nXREADGROUP GROUP g c STREAMS s >");
    for id in 2..50 {
        rig.run(&format!("XADD s MAXLEN 10 {id} f v"));
    }
    for (command, expected) in [
        ("PING", "10"),
        ("XREADGROUP GROUP g c COUNT 1 STREAMS s >", "9"),
        ("XDEL s 45", "nil"),
        ("XREADGROUP GROUP g c STREAMS s >", "0"),
        ("XADD s 50 f v\nXADD s 51 f v", "2"),
        ("XTRIM s MAXLEN 0", "0"),
    ] {
        rig.run(command);
        assert_eq!(lag(&mut rig), expected, "{command}");
    }
}

#[test]
fn deleting_keeps_drops_or_respects_references() {
    let mut rig = with_entries(6, &[]);
    rig.run("XGROUP CREATE s g 0\nXGROUP CREATE s h 0");
    rig.run("XREADGROUP GROUP g c COUNT 5 STREAMS s >\nXREADGROUP GROUP h c STREAMS s >");
    rig.record_effects();
    for (command, reply, effects) in [
        ("XDELEX s IDS 2 1 9", "[1 -1]", "[SELECT 0] [XDEL s 1-0]"),
        ("XDELEX s ACKED IDS 1 6", "[2]", ""),
        ("XDELEX s DELREF IDS 1 1", "[-1]", "[MULTI] [XACK s g 1-0] [XACK s h 1-0] [EXEC]"),
        ("XACKDEL s g ACKED IDS 3 3 4 6", "[2 2 -1]", "[XACK s g 3-0 4-0]"),
        ("XACKDEL s h ACKED IDS 1 3", "[1]", "[MULTI] [XACK s h 3-0] [XDEL s 3-0] [EXEC]"),
        ("XACK s h 4 6", "2", "[XACK s h 4 6]"),
        ("XTRIM s MAXLEN 0 ACKED", "1", "[XTRIM s MINID = 4-1 ACKED]"),
        ("XTRIM s MAXLEN 2 DELREF", "1", "[MULTI] [XTRIM s MAXLEN = 2] [XACK s g 2-0] [XACK s h 2-0] [EXEC]"),
        ("XDELEX s IDS 2 5", "-ERR The `numids` parameter must match the number of arguments", ""),
        ("XACKDEL s absent IDS 1 5", "[-1]", ""),
    ] {
        assert_eq!(rig.run(command), reply, "{command}");
        assert_eq!(render(&rig.take_effects()).replace('"', ""), effects, "{command}");
    }
}

#[test]
fn released_entries_are_claimed_first_in_the_order_of_their_release() {
    let mut rig = with_entries(4, &[]);
    rig.run("XGROUP CREATE s g 0\nXREADGROUP GROUP g ann COUNT 3 STREAMS s >");
    rig.skip(50);
    rig.check(
        r#"
        XNACK s g SILENT IDS 2 3 4 => 1
        XNACK s g FATAL IDS 1 2 => 1
        XPENDING s g IDLE 51 - + 9 => [["2-0" "" -1 9223372036854775807] ["3-0" "" -1 0]]
        XPENDING s g => [3 "1-0" "3-0" [["ann" "1"]]]
        XREADGROUP GROUP g bob CLAIM 50 COUNT 1 STREAMS s > => [["s" [["3-0" ["f" "3"] 1700000000050 0]]]]
        XCLAIM s g bob 999 2 JUSTID => ["2-0"]
        XREADGROUP GROUP g bob CLAIM 50 STREAMS s > => [["s" [["1-0" ["f" "1"] 50 1] ["4-0" ["f" "4"] 0 0]]]]
        XREADGROUP GROUP g bob CLAIM 1 STREAMS s > => nil
        "#,
    );
}

#[test]
fn a_waiting_consumer_claims_what_falls_idle_or_is_released_but_not_in_a_pause() {
    let mut rig = with_entries(0, &[]);
    let waiter = rig.connect();
    let wait = "XREADGROUP GROUP g bob CLAIM 500 BLOCK 0 STREAMS s >";
    rig.run("XGROUP CREATE s g 0 MKSTREAM");
    assert_eq!(rig.run_as(waiter, wait), "");
    rig.advance(200);
    rig.run("MULTI\nXADD s 1 f v\nXREADGROUP GROUP g ann STREAMS s >\nEXEC");
    rig.advance(499);
    assert_eq!(rig.received(waiter), "");
    rig.advance(2);
    assert!(rig.received(waiter).starts_with(r#"[["s" [["1-0" ["f" "v"] 50"#));

    assert_eq!(rig.run_as(waiter, wait), "");
    rig.run("XNACK s g FAIL IDS 1 1");
    assert!(rig.received(waiter).ends_with(" 2]]]]"));

    assert_eq!(rig.run_as(waiter, wait), "");
    rig.run("CLIENT PAUSE 1000 WRITE");
    rig.advance(900);
    assert_eq!(rig.received(waiter), "");
    rig.advance(200);
    assert!(rig.received(waiter).ends_with(" 3]]]]"));
}

/// The fields of XINFO STREAM from `idmp-duration` to `iids-duplicates`.
fn idempotence(rig: &mut Rig) -> String {
    let report = rig.run("XINFO STREAM s");
    let words = report.split(' ').skip_while(|word| !word.contains("idmp-duration"));
    words.skip(1).step_by(2).take(6).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_message_is_added_once_while_the_stream_remembers_it() {
    let mut rig = Rig::with(&[("stream-idmp-duration", "5"), ("stream-idmp-maxsize", "2")]);
    rig.check(
        r#"
        XADD s IDMP p a * f v => "1700000000000-0"
        XADD s IDMP p a * other fields => "1700000000000-0"
        XADD s IDMPAUTO q * f v g w => "1700000000000-1"
        XADD s IDMPAUTO q * g w f v => "1700000000000-1"
        XADD s IDMP p b * f v => "1700000000000-2"
        XADD s IDMP p c * f v => "1700000000000-3"
        XADD s IDMP p a * f v => "1700000000000-4"
        XADD s IDMP p a 9-* f v => -ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs
        XIDMPRECORD s p a 1700000000000-0 => -ERR IID already exists for this producer with a different stream ID
        XCFGSET s IDMP-MAXSIZE 2 => OK
        "#,
    );
    rig.advance(4999);
    assert_eq!(idempotence(&mut rig), "5 2 2 3 5 2");
    let held = crate::memory::allocated();
    rig.advance(200);
    assert!(crate::memory::allocated() < held, "the sweep forgets them without a lookup");
    assert_eq!(idempotence(&mut rig), "5 2 0 0 5 2");
    rig.record_effects();
    rig.run("XADD s IDMP p a MAXLEN 0 * f v\nXCFGSET s IDMP-DURATION 9");
    assert_eq!(
        render(&rig.take_effects()).replace('"', "").replace("1700000005199-0", "ID"),
        "[MULTI] [SELECT 0] [XADD s ID f v] [XIDMPRECORD s p a ID] [XTRIM s MAXLEN = 0] [EXEC] \
         [XCFGSET s IDMP-DURATION 9]"
    );
    assert_eq!(idempotence(&mut rig), "9 2 0 0 6 2");
}

#[test]
fn idmpauto_hashes_as_redis_does() {
    let mut rig = Rig::new();
    let id = rig.run("XADD s IDMPAUTO p * a 1 bb 22");
    // From the DUMP of such a stream in Redis 8.8.
    let iid = b"\xe0\xb4\xf3gC\xbc\x93\x00NM\xca\xaa\xa5A\"\x1a";
    assert_eq!(render(&rig.call(&[b"XADD", b"s", b"IDMP", b"p", iid, b"*", b"f", b"v"])), id);
}

/// `#` stands for a recent id, `%` for a small number and `@` for one of a few names.
const COMMANDS: &[&str] = &[
    "XADD s # f %",
    "XADD s # f % @ v",
    "XADD s #-* f v",
    "XADD s MAXLEN ~ 1% #-* f v",
    "XADD s MINID ~ # LIMIT % #-* f v",
    "XTRIM s MAXLEN ~ 1%",
    "XTRIM s MAXLEN 1%",
    "XDEL s # #",
    "XGROUP CREATE s @ # MKSTREAM",
    "XGROUP SETID s @ #",
    "XGROUP DELCONSUMER s @ @",
    "XREADGROUP GROUP @ @ COUNT % STREAMS s >",
    "XREADGROUP GROUP @ @ COUNT % NOACK STREAMS s >",
    "XREADGROUP GROUP @ @ COUNT % STREAMS s #",
    "XACK s @ # #",
    "XCLAIM s @ @ % # # IDLE % LASTID #",
    "XCLAIM s @ @ % # FORCE JUSTID RETRYCOUNT %",
    "XAUTOCLAIM s @ @ % # COUNT %",
    "XREADGROUP GROUP @ @ COUNT % CLAIM % STREAMS s >",
    "XADD s DELREF MAXLEN ~ 1% #-* f v",
    "XADD s ACKED MAXLEN % #-* f v",
    "XTRIM s MINID ~ # LIMIT % ACKED",
    "XDELEX s DELREF IDS 2 # #",
    "XACKDEL s @ ACKED IDS 3 # # #",
    "XNACK s @ SILENT IDS 2 # # FORCE",
];

/// XINFO STREAM FULL, without node counts and the times that a replica takes from its own clock.
fn replicated_state(rig: &mut Rig) -> String {
    let report = rig.run("XINFO STREAM s FULL COUNT 0");
    let words: Vec<_> = report.split(' ').collect();
    let is_local = |name: &str| name.contains("radix-tree") || name.ends_with("-time\"");
    words.windows(2).filter(|pair| !is_local(pair[0])).map(|pair| pair[1]).collect::<Vec<_>>().join(" ")
}

#[test]
fn replaying_the_effects_gives_the_same_stream_in_other_nodes() {
    for seed in 0..4 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut primary = Rig::with(&[("stream-node-max-entries", "3")]);
        let mut replica = Rig::with(&[("stream-node-max-entries", "7")]);
        primary.record_effects();
        for step in 0..1000 {
            let template = COMMANDS.choose(&mut rng).unwrap();
            let fill = |symbol| match symbol {
                '#' => (step / 3 + rng.random_range(0..12)).to_string(),
                '%' => rng.random_range(0..10).to_string(),
                '@' => rng.random_range('a'..='c').to_string(),
                _ => symbol.to_string(),
            };
            let command: String = template.chars().map(fill).collect();
            primary.run(&command);
            replica.send_bytes(Rig::MAIN, &primary.take_effects());
            assert_eq!(replicated_state(&mut primary), replicated_state(&mut replica), "{command}");
            primary.skip(1);
            replica.skip(1);
        }
        assert!(replicated_state(&mut replica).contains("consumers"));
    }
}
