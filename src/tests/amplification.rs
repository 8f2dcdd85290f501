//! Short requests must not make up much memory: in replies, in effects, or by decompressing.

use super::rig::Rig;

const MB: usize = 1 << 20;

fn dump(rig: &mut Rig, key: &[u8]) -> Vec<u8> {
    let reply = rig.call(&[b"DUMP", key]);
    reply[reply.iter().position(|&byte| byte == b'\n').unwrap() + 1..reply.len() - 2].to_vec()
}

#[test]
fn dumps_in_a_transaction_count_against_the_limit_of_a_reply() {
    let mut rig = Rig::with(&[("rdbcompression", "no"), ("client-output-buffer-limit", "normal 0 0 0")]);
    rig.run("SETRANGE k 500000 x\nSETRANGE big 3000000 x\nCONFIG SET maxmemory-clients 2mb");
    assert!(dump(&mut rig, b"big").len() > 3_000_000);
    assert_eq!(rig.run(&format!("MULTI\n{}EXEC", "DUMP k\n".repeat(10))), "");
    assert!(rig.is_closed(Rig::MAIN));
}

#[test]
fn restore_does_not_decompress_past_maxmemory() {
    let mut rig = Rig::new();
    rig.run(&format!("SETRANGE k {} x", 3 * MB));
    let payload = dump(&mut rig, b"k");
    rig.run("DEL k\nCONFIG SET maxmemory 2mb");
    assert!(rig.call(&[b"RESTORE", b"k", b"0", &payload]).starts_with(b"-OOM the command would take"));
    rig.run("CONFIG SET maxmemory 4mb");
    assert_eq!(rig.call(&[b"RESTORE", b"k", b"0", &payload]), b"+OK\r\n");
}

#[test]
fn effects_do_not_repeat_a_long_key_for_each_element() {
    let (mut rig, mut replica, key) = (Rig::new(), Rig::new(), "k".repeat(10_000));
    rig.record_effects();
    let pairs: String = (0..500).map(|n| format!(" f{n} v")).collect();
    rig.run(&format!("HSETEX {key} EX 100 FIELDS 500{pairs}\nHEXPIRE {key} 200 FIELDS 1 f7"));
    rig.check(&format!("HSETEX {key} KEEPTTL FIELDS 500{pairs} => 1"));
    rig.run(&format!("RPUSH l{pairs}\nHSET hv f {}", "x".repeat(300)));
    rig.check(&format!("SORT l BY nosort GET h*->f STORE {key}2 => 1000"));
    let effects = rig.take_effects();
    assert!(effects.len() < 40 * key.len(), "{}", effects.len());
    replica.send_bytes(Rig::MAIN, &effects);
    let reads = format!("HTTL {key} FIELDS 2 f7 f8\nLRANGE {key}2 0 -1");
    assert_eq!(replica.run(&reads), rig.run(&reads));
}

#[test]
fn script_sources_are_held_to_the_limit_of_lua() {
    let mut rig = Rig::with(&[("lua-memory-limit", "2mb")]);
    let source = |n: usize| format!("--{n}{}", " ".repeat(MB / 2)).into_bytes();
    (10..20).for_each(|n| assert_eq!(rig.call(&[b"EVAL", &source(n), b"0"]), b"$-1\r\n"));
    (1..=3).for_each(|n| assert!(rig.call(&[b"SCRIPT", b"LOAD", &source(n)]).starts_with(b"$40")));
    assert_eq!(rig.info("evicted_scripts"), "10");
    assert!(rig.call(&[b"SCRIPT", b"LOAD", &source(4)]).ends_with(b"not enough memory\r\n"));
}
