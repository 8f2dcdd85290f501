//! Files and payloads: one that is accepted must also be usable.

use super::node::Node;
use super::rig::Rig;
use crate::rdb;
use crate::value::rdb::format::checksum;

const MANIFEST: &[u8] = b"file a.aof seq 1 type i\n";

/// Users that load are saved as a file that loads, and that gives the same users.
pub fn acl(file: &[u8]) {
    Node::shared(|node| {
        node.rig.engine.host.replace_file("users.acl".as_ref(), file).unwrap();
        if node.rig.engine.load_users("users.acl".as_ref()).is_err() {
            return;
        }
        let saved = saved_users(node);
        node.rig.engine.load_users("users.acl".as_ref()).unwrap();
        assert_eq!(saved_users(node), saved);
        let client = node.rig.connect();
        node.send_bytes(
            client,
            b"ACL GETUSER u\nACL DRYRUN u COPY a b\nAUTH u p\nPUBLISH a b\nSORT a BY b\n",
        );
        node.rig.disconnect(client);
    });
}

fn saved_users(node: &Node) -> String {
    node.rig.engine.save_users("users.acl".as_ref()).unwrap();
    node.rig.engine.host.read_file("users.acl".as_ref()).unwrap().escape_ascii().to_string()
}

/// The input is a dump file without its checksum.
pub fn rdb(file: &[u8]) {
    let file = sealed(file);
    if rdb::read(&file[..], true, |_| Ok(())).is_ok() {
        let node = Node::new(&[]);
        node.disk.put("dump.rdb", &file);
        load_and_use(node);
    }
}

/// The input is a DUMP payload without its checksum.
pub fn restore(payload: &[u8]) {
    let payload = sealed(payload);
    Node::shared(|node| {
        if payload[0] >= 0xf0 {
            node.send(Rig::MAIN, &[b"FUNCTION".as_slice(), b"RESTORE", &payload, b"FLUSH"]);
        } else if node.send(Rig::MAIN, &[b"RESTORE".as_slice(), b"k", b"0", &payload]) == "OK" {
            node.exercise(b"k");
        }
        node.send(Rig::MAIN, &["DEL", "k", "copy"]);
    });
}

/// The input is a log, or a manifest if it starts like one.
pub fn aof(file: &[u8]) {
    let node = Node::new(&[("appendonly", "yes")]);
    let (manifest, log) = if file.starts_with(b"f") { (file, &b""[..]) } else { (MANIFEST, file) };
    node.disk.put("appendonlydir/appendonly.aof.manifest", manifest);
    node.disk.put("appendonlydir/a.aof", log);
    load_and_use(node);
}

fn sealed(bytes: &[u8]) -> Vec<u8> {
    let mut sum = checksum();
    sum.update(bytes);
    [bytes, &sum.finalize().to_le_bytes()].concat()
}

fn load_and_use(mut node: Node) {
    if node.load() {
        let mut keys: Vec<_> =
            node.rig.engine.cx.db.databases()[0].dict().iter().map(|item| item.key().to_vec()).collect();
        keys.sort();
        keys.iter().take(4).for_each(|key| node.exercise(key));
        node.rig.advance(100);
        node.rig.run("SAVE");
    }
}
