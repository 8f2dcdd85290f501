//! One engine in cluster mode, whose peers exist only in its nodes file and in the packets that a test makes.

mod routing;
mod slots;

use std::cell::{Cell, RefCell};
use std::io;
use std::net::Ipv4Addr;
use std::path::Path;
use std::rc::Rc;

use bytes::Bytes;

use super::rig::{NoHost, Rig};
use crate::cluster::packet::{Beat, Body, BusAddress, Header, Packet, PacketFlags};
use crate::cluster::{LinkId, NodeFlags, NodeId};
use crate::config::{MemorySupply, SetError, Settings};
use crate::engine::{BusEvent, Engine, Host, Process};
use crate::slot::Slot;
use crate::storage::Storage;

const MYSELF: &str = "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa";
const OTHER: &str = "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb";
const REPLICA: &str = "cccccccccccccccccccccccccccccccccccccccc";

#[derive(Default)]
struct ClusterHost {
    nodes_file: RefCell<String>,
    is_disk_full: Cell<bool>,
    sent: RefCell<Vec<Packet>>,
}

impl Host for ClusterHost {
    fn apply_settings(&self, old: &Settings, new: &Settings) -> Result<(), SetError> {
        NoHost.apply_settings(old, new)
    }

    fn rewrite_config(&self, settings: &Settings) -> io::Result<()> {
        NoHost.rewrite_config(settings)
    }

    fn storage(&self) -> Rc<dyn Storage> {
        NoHost.storage()
    }

    fn read_file(&self, _: &Path) -> io::Result<Vec<u8>> {
        Ok(self.nodes_file.borrow().clone().into())
    }

    fn replace_file(&self, _: &Path, contents: &[u8]) -> io::Result<()> {
        if self.is_disk_full.get() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.nodes_file.replace(String::from_utf8(contents.into()).unwrap());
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

    fn send_on_bus(&self, _: LinkId, packet: Bytes) {
        self.sent.borrow_mut().push(Packet::decode(&packet).unwrap());
    }

    fn serve_others(&self, _: &mut Engine) {}
}

/// `MYSELF` has the slots up to 8191, with the keys `b` (3300) and `c` (7365), and `REPLICA` follows it.
/// `OTHER` has the rest, with `a` (15495). The engine is the node with the id given.
fn node(id: &str) -> (Rig, Rc<ClusterHost>) {
    let file = format!(
        "{MYSELF} 10.0.0.1:1@11 master - 0 0 1 connected 0-8191\n\
         {OTHER} 10.0.0.2:2@12 master - 0 0 2 connected 8192-16383\n\
         {REPLICA} 10.0.0.3:3@13 slave {MYSELF} 0 0 1 connected\n"
    );
    let own = |line: &str| {
        if line.starts_with(id) {
            line.replacen(" master", " myself,master", 1).replacen(" slave", " myself,slave", 1)
        } else {
            line.into()
        }
    };
    let host = Rc::new(ClusterHost::default());
    host.nodes_file.replace(file.lines().map(|line| own(line) + "\n").collect());
    let mut rig =
        Rig::on_host(&[("cluster-enabled", "yes"), ("cluster-node-timeout", "3600000")], host.clone(), 1);
    rig.engine.join_cluster(1).unwrap();
    rig.advance(2100);
    (rig, host)
}

fn single_node(directives: &[(&str, &str)]) -> Rig {
    let mut rig = Rig::with(&[directives, &[("cluster-single-node", "yes")]].concat());
    rig.engine.join_cluster(1).unwrap();
    rig
}

/// A packet from `OTHER` or `REPLICA`, as a primary with these slots.
fn packet(sender: &str, epoch: u64, slots: impl IntoIterator<Item = Slot>, body: Body) -> Packet {
    let number = if sender == OTHER { 2 } else { 3 };
    let header = Header {
        sender: NodeId::parse(sender.as_bytes()).unwrap(),
        node_flags: NodeFlags::PRIMARY,
        address: BusAddress {
            ip: format!("10.0.0.{number}"),
            port: number,
            other_port: 0,
            bus_port: 10 + number,
        },
        primary: None,
        current_epoch: epoch,
        config_epoch: epoch,
        slots: slots.into_iter().collect(),
        replication_offset: 0,
        is_cluster_down: false,
        flags: PacketFlags::empty(),
    };
    Packet { header, body }
}

fn claim(sender: &str, epoch: u64, slots: impl IntoIterator<Item = Slot>) -> Packet {
    packet(sender, epoch, slots, Body::Heartbeat(Beat::Pong, Default::default()))
}

fn receive(rig: &mut Rig, packet: Packet) {
    let link = LinkId::Inbound(rig.engine.cluster().unwrap().0.stats.received.iter().sum());
    let ip = Ipv4Addr::LOCALHOST.into();
    let events = [BusEvent::Accepted { remote: ip, local: ip }, BusEvent::Packets(vec![packet])];
    rig.engine.run_bus_events(events.into_iter().map(|event| (link, event)));
    rig.pump();
}
