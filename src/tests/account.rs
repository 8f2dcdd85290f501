//! The bounds on memory that is not data, inside a container and outside one.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::rig::{NoHost, Rig};
use crate::clients::ConnectionStats;
use crate::config::{MemorySupply, SetError, Settings};
use crate::context::ClientId;
use crate::engine::{Engine, Host, Process};
use crate::storage::Storage;

const MB: usize = 1 << 20;

struct Container(Cell<Option<usize>>);

impl Host for Container {
    fn apply_settings(&self, old: &Settings, new: &Settings) -> Result<(), SetError> {
        NoHost.apply_settings(old, new)
    }

    fn rewrite_config(&self, settings: &Settings) -> io::Result<()> {
        NoHost.rewrite_config(settings)
    }

    fn storage(&self) -> Rc<dyn Storage> {
        NoHost.storage()
    }

    fn process(&self) -> Process {
        NoHost.process()
    }

    fn memory_supply(&self) -> MemorySupply {
        MemorySupply { container: self.0.get(), ..NoHost.memory_supply() }
    }

    fn resident_memory(&self) -> usize {
        NoHost.resident_memory()
    }

    fn serve_others(&self, _: &mut Engine) {}
}

fn in_container(limit: usize) -> (Rig, Rc<Container>) {
    let container = Rc::new(Container(Cell::new(Some(limit))));
    (
        Rig::on_host(
            &[("maxmemory-policy", "allkeys-lru"), ("value-compression", "no")],
            container.clone(),
            1,
        ),
        container,
    )
}

fn fill(rig: &mut Rig, bytes: usize) {
    for key in 0..bytes / 100_000 {
        assert_eq!(rig.run(&format!("SETRANGE {key} 99999 x")), "100000");
    }
}

/// A client with this many bytes of replies that its socket has not taken.
fn holding(rig: &mut Rig, command: &str, bytes: usize) -> (ClientId, Arc<ConnectionStats>) {
    let id = rig.connect();
    rig.run_as(id, command);
    let connection = Arc::clone(&rig.engine.clients.registry.get(id).unwrap().connection);
    connection.unsent.store(bytes, Relaxed);
    connection.unsent_buffers.store(bytes, Relaxed);
    (id, connection)
}

#[test]
fn the_limit_follows_the_container_s_while_running_unless_it_was_given() {
    let (mut rig, container) = in_container(72 * MB);
    fill(&mut rig, 40 * MB);
    for (limit, maxmemory) in [(Some(40 * MB), 24 * MB), (Some(136 * MB), 96 * MB), (None, 0)] {
        container.0.set(limit);
        rig.advance(1200);
        assert_eq!(rig.info_number("maxmemory"), maxmemory as u64);
        assert!((20 * MB..24 * MB).contains(&rig.engine.cx.db.counted_memory()));
    }
    rig.run("CONFIG SET maxmemory 30mb");
    container.0.set(Some(20 * MB));
    rig.advance(1200);
    assert_eq!(rig.info_number("maxmemory"), 30 * MB as u64);
}

#[test]
fn in_a_container_buffers_get_only_the_room_that_data_leaves() {
    let script = "EVAL \"local t = {} for i = 1, 100 do t[i] = i .. ('x'):rep(100000) end return #t\" 0";
    let (mut rig, _) = in_container(72 * MB);
    let (reader, connection) = holding(&mut rig, "PING", 12 * MB);
    rig.advance(200);
    assert!(!rig.is_closed(reader));
    assert_eq!(rig.run(script), "100");
    rig.run("SCRIPT FLUSH");
    fill(&mut rig, 60 * MB);
    connection.note_traffic();
    rig.advance(100);
    assert!(rig.is_closed(reader));
    assert!(rig.run(script).contains("memory"));
    rig.advance(100);
    let clients = rig.engine.clients.registry.limits.all_clients.bytes;
    assert!(
        clients > 4 * MB && 8 * MB + 48 * MB * 115 / 100 + clients * 5 / 4 <= 72 * MB + MB / 2,
        "{clients}"
    );
}

#[test]
fn a_reply_gets_only_the_room_that_other_clients_leave() {
    let mut rig = Rig::with(&[("maxmemory-clients", "8mb")]);
    rig.call(&[b"SET", b"k", &[b'x'; 10_000]]);
    let request = format!("MGET{}", " k".repeat(500));
    let (holder, connection) = holding(&mut rig, "PING", 5 * MB);
    rig.advance(100);
    for (held, is_closed) in [(5 * MB, true), (0, false)] {
        connection.unsent_buffers.store(held, Relaxed);
        let reader = rig.connect();
        rig.send_bytes(reader, format!("{request}\n").as_bytes());
        assert_eq!((rig.is_closed(reader), rig.is_closed(holder)), (is_closed, false));
    }
}

#[test]
fn outside_a_container_the_default_closes_only_clients_that_have_stalled() {
    let mut rig = Rig::with(&[("maxmemory", "128mb"), ("client-output-buffer-limit", "pubsub 0 0 0")]);
    let (reader, connection) = holding(&mut rig, "PING", 70 * MB);
    let (small, _) = holding(&mut rig, "PING", MB);
    let pass = |rig: &mut Rig, ticks: usize, period: usize| {
        for tick in 0..ticks {
            if tick % period == 0 {
                connection.note_traffic();
            }
            rig.advance(100);
        }
    };
    pass(&mut rig, 200, 30);
    assert!(!rig.is_closed(reader));
    let (subscriber, _) = holding(&mut rig, "SUBSCRIBE news", 65 * MB);
    pass(&mut rig, 4, 1);
    assert_eq!([reader, small, subscriber].map(|id| rig.is_closed(id)), [false, false, true]);
    rig.advance(5200);
    assert_eq!([reader, small].map(|id| rig.is_closed(id)), [true, false]);
}

#[test]
fn the_tracking_table_keeps_to_its_share_and_is_freed_without_traffic() {
    let mut rig = Rig::with(&[("maxmemory", "64mb")]);
    let reader = rig.connect();
    rig.run_as(reader, "HELLO 3\nCLIENT TRACKING ON");
    let mut invalidated = 0;
    for (count, width) in [(30_000, 8), (100, 50_000)] {
        let reads: String = (0..count).map(|n| format!("GET {n:0width$}\n")).collect();
        invalidated += rig.run_as(reader, &reads).matches("invalidate").count();
        assert!((MB..=2 * MB).contains(&rig.engine.clients.tracking.allocated()));
    }
    assert_eq!(invalidated + rig.engine.clients.tracking.key_count(), 30_100);
    rig.run("CONFIG SET maxmemory 0");
    rig.run_as(reader, &(0..30_000).map(|n| format!("GET {n}\n")).collect::<String>());
    rig.disconnect(reader);
    assert!(rig.engine.clients.tracking.is_in_use());
    rig.advance(1);
    assert!(!rig.engine.clients.tracking.is_in_use());
}
