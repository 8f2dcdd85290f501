//! Stopping and starting, as a process and inside a program.

use std::fs;
use std::io;
use std::path::Path;

use mayfly::Config;

use crate::support::{Client, Program, Server, Value, free_port, wait_until};

#[test]
fn a_signal_or_shutdown_saves_unless_told_not_to() {
    let mut server = Server::mayfly(&[]);
    for (way, written, kept) in [("TERM", "1", "1"), ("SHUTDOWN", "2", "2"), ("SHUTDOWN NOSAVE", "3", "2")] {
        server.client().ok(&format!("SET k {written}"));
        match way {
            "TERM" => server.signal(way),
            _ => server.client().write(format!("{way}\r\n")),
        }
        assert!(server.wait_for_exit().success());
        server = server.restart();
        assert_eq!(server.client().run("GET k"), Value::bulk(kept), "{way}");
    }
}

#[test]
fn a_server_that_cannot_save_keeps_running_unless_forced() {
    let mut server = Server::mayfly(&[]);
    fs::create_dir(server.folder().join("dump.rdb")).unwrap();
    server.signal("TERM");
    wait_until("the save fails", || server.log().contains("not stopping"));
    let mut client = server.client();
    client.ok("SET k v");
    client.write("SHUTDOWN FORCE\r\n");
    assert!(server.wait_for_exit().success());
}

#[test]
fn a_damaged_dump_file_stops_the_start() {
    let log = Program::Mayfly.launch().file("dump.rdb", "REDIS0010\0\x05ab").try_start().err().unwrap();
    assert!(log.contains("dump.rdb: unexpected end of data at offset") && !log.contains("Ready"), "{log}");
}

fn start_embedded(folder: &Path) -> io::Result<(mayfly::Server, Client)> {
    let config = Config::default().set("port", free_port().to_string()).unwrap();
    let server = match mayfly::Server::start(config.set("dir", folder.to_str().unwrap()).unwrap()) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => return start_embedded(folder),
        started => started?,
    };
    Client::connect(server.addresses()[0]).map(|client| (server, client))
}

#[test]
fn an_embedded_server_starts_loaded_and_reports_what_fails() {
    let folder = tempfile::tempdir().unwrap();
    let (server, mut client) = start_embedded(folder.path()).unwrap();
    client.call(&["EVAL", "for i = 1, 20000 do redis.call('set', i, i) end", "0"]);
    server.stop().unwrap();

    let (server, mut client) = start_embedded(folder.path()).unwrap();
    assert_eq!(client.run("GET 20000"), Value::bulk("20000"));
    let dump = folder.path().join("dump.rdb");
    fs::remove_file(&dump).and_then(|()| fs::create_dir(&dump)).unwrap();
    assert!(server.stop().unwrap_err().to_string().contains("dump.rdb"));
    assert!(start_embedded(folder.path()).err().unwrap().to_string().contains("dump.rdb"));
}
