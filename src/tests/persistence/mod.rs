//! Snapshots and the AOF, on a simulated disk.

mod aof;
mod big_keys;
#[path = "../../../tests/differential/families.rs"]
pub mod families;
mod faults;
mod load_limit;
pub mod random;
mod snapshots;
#[path = "../../../tests/differential/template.rs"]
pub mod template;
#[path = "../../../tests/differential/vocabulary.rs"]
pub mod vocabulary;
mod warm;

use std::io;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;

use super::disk::{FakeDisk, FakeStorage};
use super::rig::Rig;

const ALWAYS: &[(&str, &str)] = &[("appendonly", "yes"), ("appendfsync", "always")];
const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

/// An engine with a disk, and no save points unless it is given some.
struct Node {
    rig: Rig,
    storage: Rc<FakeStorage>,
    directives: Vec<(&'static str, &'static str)>,
}

impl Node {
    fn new(directives: &[(&'static str, &'static str)]) -> Self {
        Self::start(directives, FakeDisk::default(), 0).unwrap()
    }

    /// Returns with the load under way, `millis` after the start of time.
    fn loading(directives: &[(&'static str, &'static str)], disk: FakeDisk, millis: u64) -> Self {
        let mut rig = Rig::with(&[&[("save", ""), ("enable-debug-command", "yes")], directives].concat());
        let storage = Rc::new(FakeStorage::on(disk));
        rig.engine.persistence.storage = storage.clone();
        rig.skip(millis);
        rig.engine.cx.sync_clocks();
        rig.engine.load_at_start();
        Self { rig, storage, directives: directives.to_vec() }
    }

    fn start(directives: &[(&'static str, &'static str)], disk: FakeDisk, millis: u64) -> io::Result<Self> {
        let mut node = Self::loading(directives, disk, millis);
        node.engine.finish_load_now();
        node.engine.persistence.failure.take().map_or(Ok(node), Err)
    }

    fn disk(&self) -> &FakeDisk {
        &self.storage.disk
    }

    fn millis(&self) -> u64 {
        self.time.elapsed.get() / 1_000_000
    }

    /// The server that starts `millis` after a power cut.
    fn after_power_cut(&self, millis: u64) -> Self {
        Self::start(&self.directives, self.disk().after_power_cut(0), self.millis() + millis).unwrap()
    }
}

impl Rig {
    /// Stands for all data, with each key's exact deadline.
    pub fn fingerprint(&mut self) -> (String, Vec<String>) {
        let client = self.connect();
        let digest = self.run_as(client, "DEBUG DIGEST");
        assert_eq!(digest.len(), 40, "{digest}");
        let keys = self.engine.cx.db.databases().iter().enumerate().flat_map(|(index, database)| {
            let describe = move |item: crate::value::Item| {
                format!("{index} {} {:?}", item.key().escape_ascii(), item.deadline())
            };
            database.dict().iter().map(describe)
        });
        let libraries = self.engine.scripts.libraries.iter().map(|library| library.name.clone());
        let mut names: Vec<_> = keys.chain(libraries).collect();
        names.sort();
        (digest, names)
    }
}

impl Deref for Node {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Rig {
        &mut self.rig
    }
}
