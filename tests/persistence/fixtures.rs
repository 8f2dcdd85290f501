//! Files that earlier releases wrote must still load.
//!
//! `MAYFLY_ADD_FIXTURES=1 cargo test --test persistence fixtures` adds this release's, and changes none that exist.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::{Client, Program, Server, Value, free_port, wait_until};
use crate::{AOF, answers, copy_data, run_all, start_on_copy, with_sample};

const THIS_RELEASE: &str = env!("CARGO_PKG_VERSION");
const DEBUG: [&str; 2] = ["--enable-debug-command", "yes"];

/// What `load_big_keys` does not cover. Each has the queries for what a digest leaves out.
struct Data {
    commands: &'static [&'static str],
    queries: &'static [&'static str],
}

const OLDER_TYPES: Data = Data {
    commands: &[
        "PFADD sparse a b c",
        "GEOADD places 13.4 52.5 berlin",
        "SETBIT bits 4000 1",
        "PEXPIREAT big:set 4102444800000",
        "XGROUP CREATE big:stream group 0",
        "XREADGROUP GROUP group alice COUNT 3 STREAMS big:stream >",
    ],
    queries: &["PFCOUNT sparse", "PEXPIRETIME big:set", "XPENDING big:stream group"],
};
const FIELD_TTLS: Data = Data {
    commands: &[
        "HSETEX small PXAT 4102444802000 FIELDS 1 a 1",
        "HPEXPIREAT big:hash 4102444803000 FIELDS 1 7",
    ],
    queries: &["HPEXPIRETIME small FIELDS 1 a", "HPEXPIRETIME big:hash FIELDS 2 7 8"],
};
const NEWER_TYPES: Data = Data {
    commands: &[
        "ARSET array 0 text 17 1.5",
        "ARSET array 5000000000 far",
        "ARINSERT ring a b",
        // An ID in the future makes the next one predictable, and keeps its producer from being forgotten.
        "XADD once 4102444800000-0 a 0",
        "XCFGSET once IDMP-DURATION 500 IDMP-MAXSIZE 7",
        "XADD once IDMP till 17 * a 1",
        "XNACK big:stream group FAIL IDS 1 2-1",
    ],
    queries: &[
        "ARNEXT ring",
        "XADD once IDMP till 17 * a 2",
        "XREADGROUP GROUP group alice STREAMS big:stream 0",
    ],
};
const EVERYTHING: &[Data] = &[OLDER_TYPES, FIELD_TTLS, NEWER_TYPES];

/// A kind of file, with a folder of its own in each release's fixtures.
struct Format {
    folder: &'static str,
    flags: &'static [&'static str],
    data: &'static [Data],
    /// A file that a clean stop leaves, and how it begins.
    file: (&'static str, &'static str),
}

const SAVE: &[&str] = &["--save", "3600 1"];
const FORMATS: [Format; 6] = [
    Format { folder: "rdb-10", flags: SAVE, data: &[OLDER_TYPES], file: ("dump.rdb", "REDIS0010") },
    Format {
        folder: "rdb-12",
        flags: SAVE,
        data: &[OLDER_TYPES, FIELD_TTLS],
        file: ("dump.rdb", "REDIS0012"),
    },
    Format { folder: "rdb-14", flags: SAVE, data: EVERYTHING, file: ("dump.rdb", "REDIS0014") },
    Format {
        folder: "rdb-80",
        flags: &["--save", "3600 1", "--rdb-format", "valkey"],
        data: &[OLDER_TYPES, FIELD_TTLS],
        file: ("dump.rdb", "VALKEY080"),
    },
    Format {
        folder: "aof",
        flags: &["--save", "", "--appendonly", "yes"],
        data: EVERYTHING,
        file: ("appendonlydir/appendonly.aof.manifest", "file "),
    },
    Format {
        folder: "warm-restart",
        flags: &["--save", "", "--warm-restart", "yes", "--maxmemory-policy", "allkeys-s3fifo"],
        data: EVERYTHING,
        file: ("dump.rdb.warm", "REDIS0014"),
    },
];

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

/// Has `write` fill the fixture's folder if it is to be added. Returns that folder in each release that has it.
fn releases_with(folder: &str, file: &str, write: impl FnOnce(&Path)) -> Vec<PathBuf> {
    let ours = fixtures().join(THIS_RELEASE).join(folder);
    if std::env::var_os("MAYFLY_ADD_FIXTURES").is_some() && !ours.join(file).exists() {
        fs::create_dir_all(&ours).unwrap();
        write(&ours);
    }
    assert!(ours.join(file).exists(), "release {THIS_RELEASE} has no fixture {folder}/{file}");
    let folders = fs::read_dir(fixtures()).unwrap().map(|release| release.unwrap().path().join(folder));
    folders.filter(|folder| folder.exists()).collect()
}

/// A key of each type that is too big to be packed, compressed where it can be.
fn load_big_keys(client: &mut Client) {
    let numbers = || (1..=600).map(|number| number.to_string());
    for (command, tail) in [
        ("RPUSH big:list", " an-element-that-takes-up-room"),
        ("SADD big:set", ""),
        ("ZADD big:zset", " #"),
        ("HSET big:hash", " value-#"),
        ("PFADD dense", " a# b# c# d#"),
    ] {
        let arguments: Vec<_> = numbers().map(|number| format!("#{tail}").replace('#', &number)).collect();
        run_all(client, &[&format!("{command} {}", arguments.join(" "))]);
    }
    for number in numbers().take(150) {
        run_all(client, &[&format!("XADD big:stream {number}-1 field {number}")]);
    }
    client.ok(&format!("SET big:string {}", "0123456789abcdef".repeat(20_000)));
    run_all(client, &["DEBUG COMPRESS-ALL"]);
}

impl Format {
    fn server(&self) -> Server {
        let server = Program::Mayfly.launch().flags(self.flags).flags(&DEBUG).start();
        let mut client = server.client();
        load_big_keys(&mut client);
        if self.flags.contains(&"--appendonly") {
            // The big keys go to the base, and the commands to the increment.
            client.run("BGREWRITEAOF");
            wait_until("the rewrite ends", || client.info("aof_rewrite_in_progress") == "0");
        }
        for data in self.data {
            run_all(&mut client, data.commands);
        }
        server
    }

    fn write(&self, folder: &Path) {
        let mut server = self.server();
        server.signal("TERM");
        assert!(server.wait_for_exit().success());
        copy_data(server.folder(), folder);
    }

    fn answers(&self, server: &Server) -> Vec<Value> {
        let queries = self.data.iter().flat_map(|data| data.queries);
        let queries: Vec<_> = ["DBSIZE", "DEBUG DIGEST"].iter().chain(queries).copied().collect();
        run_all(&mut server.client(), &queries)
    }
}

#[test]
fn the_files_of_every_release_hold_the_sample() {
    let server = with_sample(Program::Mayfly);
    let expected = answers(&server);
    let write = |folder: &Path| {
        copy_data(server.folder(), folder);
        run_all(&mut server.client(), &["HPEXPIREAT hash 4102444802000 FIELDS 1 a", "SAVE"]);
        fs::copy(server.folder().join("dump.rdb"), folder.join("field-ttl.rdb")).unwrap();
    };
    for release in releases_with("", "dump.rdb", write) {
        for (flags, deadline) in [
            (["--dbfilename", "dump.rdb"], "-1"),
            (AOF, "-1"),
            (["--dbfilename", "field-ttl.rdb"], "4102444802000"),
        ] {
            let loaded = start_on_copy(Program::Mayfly, &release, &flags);
            assert_eq!(answers(&loaded), expected, "{release:?} {flags:?}");
            let deadlines = Value::Items(b'*', vec![Value::Line(b':', deadline.into())]);
            assert_eq!(loaded.client().run("HPEXPIRETIME hash FIELDS 1 a"), deadlines);
        }
    }
}

#[test]
fn each_format_holds_every_type_that_it_can() {
    for format in FORMATS {
        let expected = format.answers(&format.server());
        let (file, start) = format.file;
        for folder in releases_with(format.folder, file, |folder| format.write(folder)) {
            assert!(fs::read(folder.join(file)).unwrap().starts_with(start.as_bytes()), "{folder:?}");
            let loaded = start_on_copy(Program::Mayfly, &folder, &[format.flags, &DEBUG].concat());
            assert_eq!(format.answers(&loaded), expected, "{folder:?}");
        }
    }
}

#[test]
fn a_cluster_node_keeps_its_id_slots_and_epoch() {
    let start = |folder: &Path| {
        let flags = ["--cluster-enabled", "yes", "--cluster-port", &free_port().to_string()];
        start_on_copy(Program::Mayfly, folder, &flags)
    };
    let write = |folder: &Path| {
        let server = start(folder);
        run_all(&mut server.client(), &["CLUSTER SET-CONFIG-EPOCH 7", "CLUSTER ADDSLOTSRANGE 0 99 500 500"]);
        fs::copy(server.folder().join("nodes.conf"), folder.join("nodes.conf")).unwrap();
    };
    for folder in releases_with("cluster", "nodes.conf", write) {
        let file = fs::read_to_string(folder.join("nodes.conf")).unwrap();
        let nodes = start(&folder).client().run("CLUSTER NODES").text();
        assert_eq!(nodes[..40], file[..40]);
        assert!(nodes.ends_with(" 7 connected 0-99 500\n"), "{nodes}");
    }
}

#[test]
fn an_acl_file_keeps_its_users() {
    const USER: &str = "ACL SETUSER app on >secret ~app:* %R~shared:* &news +@read -keys (~log:* +xadd)";
    let flags = ["--aclfile", "users.acl"];
    let server = Program::Mayfly.launch().flags(&flags).file("users.acl", "").start();
    server.client().ok(USER);
    let write = |folder: &Path| {
        server.client().ok("ACL SAVE");
        copy_data(server.folder(), folder);
    };
    for folder in releases_with("acl", "users.acl", write) {
        let loaded = start_on_copy(Program::Mayfly, &folder, &flags);
        assert_eq!(loaded.client().run("ACL LIST"), server.client().run("ACL LIST"));
    }
}
