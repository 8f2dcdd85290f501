//! Starting, refusing to start, and stopping.

use std::net::{Ipv4Addr, TcpListener};

use crate::support::{Program, Server};

fn output_of(flag: &str) -> String {
    let output = Program::Mayfly.command().arg(flag).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The one line with which the server refuses to start.
#[track_caller]
fn refusal(flags: &[&str], config: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("my.conf"), format!("port 0\n{config}")).unwrap();
    let output = Program::Mayfly.command().current_dir(&folder).arg("my.conf").args(flags).output().unwrap();
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), complaint.lines().count()), (Some(1), 1), "{complaint}");
    complaint
}

#[track_caller]
fn assert_mentions(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "expected {parts:?} in {text}");
}

#[test]
fn help_and_version_describe_the_program() {
    assert_mentions(&output_of("--help"), &["Usage:", "redis.conf", "--port", "--maxmemory"]);
    for flag in ["--version", "-v"] {
        assert_mentions(&output_of(flag), &["mayfly", env!("CARGO_PKG_VERSION"), "8.8.0"]);
    }
}

#[test]
fn a_taken_port_is_named() {
    let taken = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    assert_mentions(&refusal(&["--port", &port], ""), &[&port, "already in use"]);
}

#[test]
fn bad_settings_are_named_with_their_place() {
    assert_mentions(&refusal(&["--maxmemory", "plenty"], ""), &["maxmemory", "plenty"]);
    assert_mentions(&refusal(&[], "# comment\nhz often\n"), &["my.conf", "3", "hz"]);
    assert_mentions(&refusal(&[], "maxmemroy 1gb\n"), &["did you mean", "maxmemory"]);
    assert_mentions(&refusal(&[], "loadmodule a.so\n"), &["loadmodule"]);
    assert_mentions(&refusal(&[], "include absent.conf\n"), &["absent.conf"]);
    assert_mentions(&refusal(&["--logfile", "absent/m.log"], ""), &["absent/m.log"]);
    assert_mentions(&refusal(&["--unixsocket", "my.conf"], ""), &["my.conf", "cannot listen"]);
    assert_mentions(&refusal(&[], ""), &["nowhere to listen"]);
}

#[test]
fn sigterm_and_sigint_stop_it_cleanly() {
    for signal in ["TERM", "INT"] {
        let mut server = Server::mayfly(&[]);
        let mut client = server.client();
        client.ok("SET k v");
        server.signal(signal);
        assert_eq!(server.wait_for_exit().code(), Some(0));
        assert_eq!(client.read_until_closed(), b"");
        assert_mentions(&server.log(), &[&format!("SIG{signal}")]);
    }
}

#[test]
fn sighup_is_ignored() {
    let mut server = Server::mayfly(&[]);
    server.signal("HUP");
    server.client().ok("SET k v");
    server.signal("TERM");
    assert_eq!(server.wait_for_exit().code(), Some(0));
}

#[test]
fn shutdown_answers_what_came_before_it_and_nothing_after() {
    let mut server = Server::mayfly(&[]);
    let mut client = server.client();
    client.write("PING\r\nSHUTDOWN NOSAVE\r\nPING\r\n");
    assert_eq!(client.read_until_closed(), b"+PONG\r\n");
    assert_eq!(server.wait_for_exit().code(), Some(0));
}

#[test]
fn a_client_that_does_not_read_cannot_hold_up_the_exit() {
    let mut server = Server::mayfly(&[]);
    let mut client = server.client();
    client.write("SETRANGE big 1000000 x\r\n".to_owned() + &"GET big\r\n".repeat(200));
    client.read();
    server.signal("TERM");
    assert_eq!(server.wait_for_exit().code(), Some(0));
}

#[test]
fn each_signal_saves_as_its_directive_says() {
    let flags = ["--save", "", "--shutdown-on-sigterm", "SAVE now failover"];
    for (signal, saves) in [("TERM", true), ("INT", false)] {
        let mut server = Server::mayfly(&flags);
        let mut client = server.client();
        assert_eq!(client.run("CONFIG GET shutdown-on-sigterm").items()[1].text(), "save now failover");
        assert_mentions(&server.log(), &["Ignoring the shutdown options"]);
        assert!(client.run("SHUTDOWN FAILOVER").is_error());
        assert!(client.call(&["CONFIG", "SET", "shutdown-on-sigint", "save nosave"]).is_error());
        server.signal(signal);
        assert!(server.wait_for_exit().success());
        assert_eq!(server.folder().join("dump.rdb").exists(), saves);
    }
}
