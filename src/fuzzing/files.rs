//! Files and payloads: one that is accepted must also be usable.

use super::node::Node;
use super::rig::Rig;
use crate::persist::rdb::format::checksum;

const MANIFEST: &[u8] = b"file a.aof seq 1 type i\n";

/// Users that load are saved as a file that loads, and that gives the same users.
pub fn acl(file: &[u8]) {
    let mut node = Node::new(&[("aclfile", "users.acl")]);
    node.disk.put("users.acl", file);
    let (cx, path) = (&mut node.rig.cx, "users.acl".as_ref());
    if cx.load_users(path).is_err() {
        return;
    }
    cx.save_users(path).unwrap();
    let saved = node.disk.get("users.acl");
    cx.load_users(path).unwrap();
    cx.save_users(path).unwrap();
    assert_eq!(node.disk.get("users.acl").escape_ascii().to_string(), saved.escape_ascii().to_string());
    for line in
        ["ACL GETUSER u", "ACL DRYRUN u COPY a b", "ACL DRYRUN u PUBLISH a b", "AUTH u p", "SORT a BY b"]
    {
        node.rig.run(line);
    }
}

/// The input is a dump file without its checksum.
pub fn rdb(file: &[u8]) {
    let node = Node::new(&[]);
    node.disk.put("dump.rdb", &sealed(file));
    load_and_use(node);
}

/// The input is a DUMP payload without its checksum.
pub fn restore(payload: &[u8]) {
    let (mut node, payload) = (Node::new(&[]), sealed(payload));
    if payload[0] >= 0xf0 {
        node.send(Rig::MAIN, &[b"FUNCTION".as_slice(), b"RESTORE", &payload]);
    } else if node.send(Rig::MAIN, &[b"RESTORE".as_slice(), b"k", b"0", &payload]) == "OK" {
        node.exercise(b"k");
    }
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
            node.rig.cx.db.databases()[0].dict().iter().map(|item| item.key().to_vec()).collect();
        keys.sort();
        keys.iter().take(4).for_each(|key| node.exercise(key));
        node.rig.advance(100);
        node.rig.run("SAVE");
    }
}
