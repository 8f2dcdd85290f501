//! When the dump file is written, and what a slow or failing disk means for clients.

use super::Node;
use crate::engine::Shutdown;

fn fill(node: &mut Node, keys: usize, size: usize) {
    for key in 0..keys {
        assert_eq!(node.call(&[b"SET", key.to_string().as_bytes(), &vec![b'v'; size]]), b"+OK\r\n");
    }
}

#[test]
fn save_points_wait_for_both_time_and_changes() {
    let mut node = Node::new(&[("save", "10 2"), ("hz", "1")]);
    node.run("SET a 1");
    node.advance(11_000);
    assert_eq!(node.info("rdb_saves"), "0");
    node.run("SET b 1");
    node.advance(1000);
    node.run("MSET c 1 d 1");
    node.advance(8000);
    assert_eq!([node.info("rdb_saves"), node.info("rdb_changes_since_last_save")], ["1", "2"]);
    node.check("LASTSAVE => 1700000012");
    node.after_power_cut(0).check("DBSIZE => 2");
    node.check("FLUSHALL => OK");
    node.after_power_cut(0).check("DBSIZE => 0");
}

#[test]
fn one_snapshot_runs_at_a_time() {
    let mut node = Node::new(&[]);
    node.check("BGREWRITEAOF => Background append only file rewriting started");
    assert!(node.run("BGSAVE").starts_with("-ERR Another child process is active"));
    node.check("BGSAVE SCHEDULE => Background saving scheduled\nSAVE => OK");
    node.advance(200);
    node.check(
        "BGSAVE => Background saving started
         BGSAVE => -ERR Background save already in progress
         SAVE => -ERR Background save already in progress
         BGREWRITEAOF => Background append only file rewriting scheduled",
    );
    node.advance(200);
    assert_eq!([node.info("rdb_saves"), node.info("aof_rewrites")], ["3", "2"]);
    assert_eq!(node.run("MULTI\nBGSAVE\nEXEC"), "OK QUEUED [Background saving scheduled]");
}

#[test]
fn a_stalled_disk_holds_back_heavy_writers_but_nobody_else() {
    let mut node = Node::new(&[("rdbcompression", "no")]);
    fill(&mut node, 600, 100_000);
    let (expected, reader) = (node.fingerprint().1, node.connect());
    node.storage.is_stalled.set(true);
    node.run("BGSAVE");
    // This would never return if the cron had work all the time.
    node.advance(1000);
    let refill = |key| format!("DEL {key}\nSETRANGE new:{key} 99999 x");
    let done = node.run(&(0..600).map(refill).collect::<Vec<_>>().join("\n")).split(' ').count();
    node.advance(1000);
    assert!((400..800).contains(&done), "{done}");
    assert_eq!(node.run_as(reader, "STRLEN 599\nSET 599 1\nDEL 599"), "100000 OK 1");
    assert!(node.engine.persistence.snapshot.as_ref().unwrap().memory(&node.engine.cx) < 38 << 20);

    node.storage.is_stalled.set(false);
    node.storage.catch_up();
    node.advance(1);
    assert_eq!(node.run_as(reader, "DBSIZE"), "600");
    assert_eq!(node.after_power_cut(0).fingerprint().1, expected);
}

#[test]
fn the_walk_rests_during_a_sync_and_writers_go_on() {
    let mut node = Node::new(&[("rdbcompression", "no")]);
    fill(&mut node, 300, 100_000);
    let expected = node.fingerprint().1;
    node.storage.are_step_syncs_stalled.set(true);
    node.run("BGSAVE");
    node.advance(1000);
    let saved = node.info_number("current_save_keys_processed");
    assert!((160..200).contains(&saved), "{saved}");

    let deletes: Vec<_> = (0..300).map(|key| format!("DEL {key}")).collect();
    assert_eq!(node.run(&deletes[..200].join("\n")).split(' ').count(), 200);
    node.run(&deletes[200..].join("\n"));
    node.advance(1);
    assert_eq!(node.engine.cx.db.key_count(), 0);
    node.storage.are_step_syncs_stalled.set(false);
    node.storage.catch_up();
    node.advance(1);
    assert_eq!(node.after_power_cut(0).fingerprint().1, expected);
}

#[test]
fn a_save_uncaches_as_much_of_the_old_file_as_it_has_written() {
    let mut node = Node::new(&[("rdbcompression", "no")]);
    node.run("SAVE");
    fill(&mut node, 300, 100_000);
    node.storage.are_step_syncs_stalled.set(true);
    node.run("BGSAVE");
    node.advance(1000);
    let temporary = node.disk().names().into_iter().find(|name| name.starts_with("temp-")).unwrap();
    let written = node.disk().get(&temporary).len() as u64;
    let uncached: Vec<_> = node.disk().state().uncached.clone().into_iter().collect();
    let [(path, len)] = &uncached[..] else { panic!("{uncached:?}") };
    assert!(path.ends_with("dump.rdb") && (written - (2 << 20)..=written).contains(len), "{uncached:?}");
}

#[test]
fn a_long_string_on_its_way_to_the_disk_holds_back_nobody() {
    let mut node = Node::new(&[]);
    node.run("SETRANGE long 20000000 x");
    node.storage.is_stalled.set(true);
    node.run("BGSAVE");
    node.advance(1);
    node.check("SET a 1 => OK\nSETRANGE long 10000000 y => 20000001");
    assert!((2 << 20..3 << 20).contains(&node.info_number("current_save_buffer_size")));
}

#[test]
fn a_full_disk_refuses_writes_keeps_the_last_file_and_recovers() {
    let mut node = Node::new(&[("save", "3600 1")]);
    node.check("SET a 1 => OK\nSAVE => OK\nSET a 2 => OK");
    node.disk().state().room = Some(20);
    node.run("BGSAVE");
    node.advance(6000);
    for refused in ["SET a 3", "PING"] {
        assert!(node.run(refused).starts_with("-MISCONF Redis is configured to save"));
    }
    assert!(node.run("EVAL \"return redis.call('del', 'a')\" 0").starts_with("-MISCONF"));
    node.check("GET a => \"2\"\nSHUTDOWN => -ERR Errors trying to SHUTDOWN. Check logs.");
    assert_eq!(node.disk().names(), ["dump.rdb"]);
    node.after_power_cut(0).check("GET a => \"1\"");

    node.disk().state().room = None;
    node.advance(5000);
    node.check("SET a 3 => OK");
    node.after_power_cut(0).check("GET a => \"2\"");
}

#[test]
fn stopping_saves_in_place_of_a_background_save() {
    let mut node = Node::new(&[("save", "3600 1")]);
    node.run("SET a 1\nBGSAVE\nSET a 2");
    node.engine.shut_down(Shutdown::default()).unwrap();
    node.after_power_cut(0).check("GET a => \"2\"");
}

#[test]
fn a_load_refuses_clients_drops_dead_keys_and_is_never_saved_half_done() {
    let mut node = Node::new(&[]);
    node.run("SET short 1 PX 50\nSET long 1 PX 500\nHSET h a 1 b 2\nHPEXPIRE h 500 FIELDS 1 a\nSAVE");
    let (file, disk) = (node.disk().get("dump.rdb"), node.disk());
    assert!(file.starts_with(b"REDIS0012"));

    let mut stopped = Node::loading(&[("save", "1 1")], disk.clone(), 100);
    stopped.check("GET long => -LOADING Redis is loading the dataset in memory");
    assert_eq!(stopped.info_number("loading_total_bytes"), file.len() as u64);
    stopped.run("SHUTDOWN");
    assert!(stopped.engine.stopping && disk.get("dump.rdb") == file);

    let mut loaded = node.after_power_cut(100);
    loaded.check("DBSIZE => 2\nPTTL long => 400");
    assert_eq!(loaded.info("rdb_last_load_keys_expired"), "1");
    loaded.advance(402);
    assert_eq!([loaded.info("expired_keys"), loaded.info("expired_subkeys")], ["1", "1"]);
}

#[test]
fn a_failed_load_names_the_place_and_changes_nothing() {
    let mut node = Node::new(&[]);
    node.run("SET a 1\nSELECT 9\nSET b 1\nSAVE\nSET b 2");
    let error = Node::start(&[("databases", "4")], node.disk().clone(), 0).err().unwrap().to_string();
    assert!(error.starts_with("./dump.rdb: cannot load database 9 with 'databases 4' at offset"), "{error}");

    let file = node.disk().get("dump.rdb");
    node.disk().put("dump.rdb", &file[..file.len() - 3]);
    assert!(node.run("DEBUG RELOAD NOSAVE").contains("unexpected end of data at offset"));
    node.check("GET b => \"2\"\nDEBUG RELOAD => OK\nGET b => \"2\"");
}

#[test]
fn loaded_keys_can_be_evicted_under_every_kind_of_policy() {
    for policy in ["allkeys-lru", "allkeys-lfu", "allkeys-s3fifo"] {
        let mut node = Node::new(&[("maxmemory-policy", policy)]);
        fill(&mut node, 50, 1);
        node.check("DEBUG RELOAD => OK");
        assert!((0..10_000).any(|_| !node.engine.cx.db.evict()), "{policy}");
        node.check("DBSIZE => 0");
    }
}
