//! An engine whose only world is a disk in memory. Its host refuses connections, as hosts do by default.

use std::cell::RefCell;
use std::io;
use std::path::Path;
use std::rc::Rc;

use super::disk::{FakeDisk, FakeStorage};
use super::rig::{NoHost, Rig, render};
use crate::clock::MICROSECOND;
use crate::config::{MemorySupply, SetError, Settings};
use crate::context::ClientId;
use crate::engine::{Engine, Host, Process};
use crate::keyspace::DefragWalk;
use crate::resp::encode_command;
use crate::storage::Storage;

/// Low limits make inputs quick, and let short ones reach the large encodings.
const SMALL: &[(&str, &str)] = &[
    ("save", ""),
    ("databases", "3"),
    ("proto-max-bulk-len", "1mb"),
    ("lua-memory-limit", "4mb"),
    ("busy-reply-threshold", "1"),
    ("maxmemory-clients", "8mb"),
    ("list-max-listpack-size", "3"),
    ("hash-max-listpack-entries", "5"),
    ("set-max-listpack-entries", "5"),
    ("set-max-intset-entries", "6"),
    ("zset-max-listpack-entries", "5"),
    ("stream-node-max-entries", "3"),
];

#[derive(Default)]
struct Sandbox {
    disk: FakeDisk,
    /// Stands for any small file.
    file: RefCell<Vec<u8>>,
}

impl Host for Sandbox {
    fn apply_settings(&self, old: &Settings, new: &Settings) -> Result<(), SetError> {
        let limits = |of: &Settings| {
            (of.proto_max_bulk_len, of.lua_memory_limit, of.busy_reply_threshold, of.maxmemory_clients.bytes)
        };
        if limits(old) == limits(new) { Ok(()) } else { Err(SetError::failed("a limit", "it is fixed")) }
    }

    fn rewrite_config(&self, settings: &Settings) -> io::Result<()> {
        NoHost.rewrite_config(settings)
    }

    fn storage(&self) -> Rc<dyn Storage> {
        Rc::new(FakeStorage::on(self.disk.clone()))
    }

    fn read_file(&self, _: &Path) -> io::Result<Vec<u8>> {
        Ok(self.file.borrow().clone())
    }

    fn replace_file(&self, _: &Path, contents: &[u8]) -> io::Result<()> {
        self.file.replace(contents.into());
        Ok(())
    }

    fn process(&self) -> Process {
        NoHost.process()
    }

    fn memory_supply(&self) -> MemorySupply {
        NoHost.memory_supply()
    }

    fn resident_memory(&self) -> usize {
        NoHost.resident_memory()
    }

    /// Ends every slow script, also one that has written.
    fn serve_others(&self, engine: &mut Engine) {
        if let Some(busy) = &mut engine.scripts.busy {
            busy.is_killed = true;
        }
    }
}

pub struct Node {
    pub rig: Rig,
    pub disk: FakeDisk,
    /// Those that may have asked for a snapshot.
    replicas: Vec<ClientId>,
    /// With `FUZZ_TRACE` set, commands and replies are printed.
    traces: bool,
}

impl Node {
    /// Starting an engine takes longer than most inputs, so those that leave nothing behind share one.
    pub fn shared(action: impl FnOnce(&mut Self)) {
        thread_local!(static NODE: RefCell<Node> = Node::new(&[]).into());
        NODE.with_borrow_mut(|node| {
            node.replicas.clear();
            action(node);
        });
    }

    pub fn new(directives: &[(&str, &str)]) -> Self {
        let host = Rc::<Sandbox>::default();
        let disk = host.disk.clone();
        let rig = Rig::on_host(&[SMALL, directives].concat(), host, 1);
        rig.time.cost_of_reading.set(20 * MICROSECOND);
        Self { rig, disk, replicas: Vec::new(), traces: std::env::var_os("FUZZ_TRACE").is_some() }
    }

    /// Loads what is on the disk. False if it is refused.
    pub fn load(&mut self) -> bool {
        self.rig.engine.load_at_start();
        self.rig.engine.finish_load_now();
        self.rig.engine.persistence.failure.take().is_none()
    }

    /// Panics unless all that the client receives is well formed. A replica's snapshot is not RESP.
    pub fn send_bytes(&mut self, client: ClientId, bytes: &[u8]) -> String {
        let output = self.rig.send_bytes(client, bytes);
        let may_sync = bytes.windows(4).any(|word| word.eq_ignore_ascii_case(b"sync"));
        self.replicas.extend(may_sync.then_some(client));
        if self.replicas.contains(&client) { String::new() } else { render(&output) }
    }

    pub fn send(&mut self, client: ClientId, arguments: &[impl AsRef<[u8]>]) -> String {
        let mut bytes = Vec::new();
        encode_command(&mut bytes, arguments.iter().map(AsRef::as_ref));
        if self.traces {
            eprintln!("{}> {}", client.0, render(&bytes));
        }
        let reply = self.send_bytes(client, &bytes);
        if self.traces {
            eprintln!("{reply:.300}");
        }
        reply
    }

    pub fn defragment(&mut self) {
        let mut walk = DefragWalk::default();
        while walk.step(&mut self.rig.engine.cx.db) {}
    }

    /// Reads and changes a value of any type in every way that could trip over a broken invariant.
    pub fn exercise(&mut self, key: &[u8]) {
        let uses = match &*self.send(Rig::MAIN, &[b"TYPE", key]) {
            "string" => "GET k,PFCOUNT k,PFADD k a,PFMERGE k k,INCR k,APPEND k a",
            "list" => "LRANGE k 0 -1,LINSERT k BEFORE a b,LREM k -2 a,LSET k 1 a,RPOP k 2",
            "set" => "SMEMBERS k,SRANDMEMBER k -3,SADD k 1 a,SUNION k k,SPOP k 2",
            "zset" => "ZRANGE k 0 -1,ZRANK k a,ZINCRBY k 1 a,ZRANGEBYLEX k - +,GEOPOS k a,ZPOPMAX k 2",
            "hash" => {
                "HGETALL k,HRANDFIELD k -3,HTTL k FIELDS 1 a,HPEXPIRE k 5 FIELDS 1 a,HSET k b 1,HDEL k a"
            }
            "stream" => {
                "XINFO STREAM k FULL,XINFO GROUPS k,XINFO CONSUMERS k g1,XREVRANGE k + -,XPENDING k g1,\
                 XADD k * a b,XREADGROUP GROUP g1 bob STREAMS k >,XREADGROUP GROUP g1 alice STREAMS k 0,\
                 XAUTOCLAIM k g1 bob 0 0,XDEL k 1-0,XGROUP DELCONSUMER k g1 alice,XTRIM k MAXLEN 1"
            }
            _ => return,
        };
        for line in
            ["DUMP k", "COPY k copy REPLACE", "MEMORY USAGE k", "PTTL k"].into_iter().chain(uses.split(','))
        {
            let words: Vec<_> =
                line.split(' ').map(|word| if word == "k" { key } else { word.as_bytes() }).collect();
            self.send(Rig::MAIN, &words);
        }
    }
}
