//! Running as a service: the environment, logs, checks, supervision and scarce resources.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::support::{Client, Launch, PATIENCE, Program, Server, Value, wait_until};

const PROGRAM: &str = env!("CARGO_BIN_EXE_mayfly");

/// Starts the program through a command that runs its last arguments.
fn through(words: &[&str]) -> Launch {
    let words: Vec<String> = words.iter().chain([&PROGRAM]).map(|&word| word.into()).collect();
    Program::Mayfly.launch().command_line(&words)
}

/// Whether the program succeeds, and what it prints.
fn run_in(folder: &Path, arguments: &str) -> (bool, String) {
    let output = Program::Mayfly.command().current_dir(folder).args(arguments.split(' ')).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn variables_configure_it_and_a_rewrite_keeps_their_secrets_out() {
    let variables = ["env", "MAYFLY_HZ=33", "MAYFLY_REQUIREPASS=hunter2", "MAYFLY_PORT=tcp://127.0.0.1:1"];
    let server = through(&variables).file("redis.conf", "hz 5\n").start();
    let mut client = server.client();
    client.ok("AUTH hunter2");
    assert_eq!(client.info_number("hz"), 33);
    client.ok("CONFIG REWRITE");
    let file = fs::read_to_string(server.folder().join("redis.conf")).unwrap();
    assert!(file.starts_with("hz 33\n") && !file.contains("hunter2") && !file.contains("user "), "{file}");
}

#[test]
fn every_json_log_line_parses() {
    const NAME: &str = "\"\\\n\u{1b}é.sock";
    let server = Server::mayfly(&["--log-format", "json", "--unixsocket", NAME]);
    let lines: Vec<serde_json::Value> =
        server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().all(|line| line["pid"] == server.pid() && line["timestamp"].is_string()));
    assert_eq!(lines[0]["level"], "notice");
    assert!(lines.iter().any(|line| line["message"].as_str().unwrap().ends_with(NAME)));
}

#[test]
fn check_config_looks_at_everything_and_touches_nothing() {
    let server = Server::mayfly(&[]);
    let folder = tempfile::tempdir().unwrap();
    let file = format!("port {}\nappendonly yes\nlogfile m.log\npidfile m.pid\ndynamic-hz no", server.port());
    fs::write(folder.path().join("my.conf"), file).unwrap();
    for (arguments, is_valid, text) in [
        ("--check-config my.conf", true, "is valid"),
        ("my.conf --check-config", true, "dynamic-hz"),
        ("my.conf --hz often --check-config", false, "hz 'often'"),
        ("my.conf --check-config --user app +nonsense", false, "user app"),
        ("my.conf --check-config --tls-port 1", false, "tls-cert-file"),
    ] {
        let (succeeded, output) = run_in(folder.path(), arguments);
        assert!(succeeded == is_valid && output.contains(text), "{arguments}: {output}");
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn the_health_check_uses_the_port_the_socket_and_the_password() {
    let launch = Program::Mayfly.launch().file("password", "hunter2\n");
    let mut server = launch.flags(&["--requirepass-file", "password", "--unixsocket", "m.sock"]).start();
    let (folder, port) = (server.folder().to_owned(), server.port());
    let check = |flags: &str| run_in(&folder, &format!("--health-check --port {port} {flags}"));
    assert_eq!(check("--requirepass-file password"), (true, String::new()));
    assert!(check("--port 0 --unixsocket m.sock --requirepass hunter2").0);
    assert!(matches!(check("--requirepass wrong"), (false, text) if text.contains("WRONGPASS")));
    server.signal("TERM");
    server.wait_for_exit();
    assert!(!check("--unixsocket m.sock").0);
}

#[test]
fn a_daemon_is_ready_when_its_starter_returns_and_removes_its_pidfile() {
    let folder = tempfile::tempdir().unwrap();
    let flags = "--daemonize yes --port 0 --unixsocket m.sock --pidfile m.pid";
    assert!(run_in(folder.path(), flags).0);
    let mut client = Client::connect_unix(&folder.path().join("m.sock")).unwrap();
    let (second, pid) = (run_in(folder.path(), flags), client.info("process_id"));
    let written = fs::read_to_string(folder.path().join("m.pid"));
    client.write("SHUTDOWN NOSAVE\r\n");
    assert!(!second.0 && second.1.contains("cannot listen"), "{second:?}");
    assert_eq!(written.unwrap(), pid + "\n");
    wait_until("the pidfile is gone", || !folder.path().join("m.pid").exists());
}

#[test]
fn systemd_is_told_of_readiness_and_of_the_stop() {
    let launch =
        through(&["env", "NOTIFY_SOCKET=notify"]).flags(&["--supervised", "auto", "--daemonize", "yes"]);
    let socket = UnixDatagram::bind(launch.folder().join("notify")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let (mut server, mut message) = (launch.start(), [0; 100]);
    socket.recv(&mut message).unwrap();
    assert!(message.starts_with(b"READY=1\n"));
    assert_eq!(server.client().info_number("process_id"), u64::from(server.pid()));
    server.signal("TERM");
    socket.recv(&mut message).unwrap();
    assert!(message.starts_with(b"STOPPING=1\n"));
}

#[test]
fn the_start_tells_how_the_server_is_set_up() {
    let cache =
        "--maxmemory 192Mi --maxmemory-policy allkeys-lfu --warm-restart yes --requirepass hunter2 --save";
    for (flags, expected) in [
        (cache, &["192.0 MB", "allkeys-lfu", "dump.rdb.warm", "a password is required"][..]),
        ("--maxmemory 0 --appendonly yes", &["no limit", "appendonlydir", "dump.rdb", "no password"]),
        ("--save", &["nothing is saved"]),
    ] {
        let log = Server::mayfly(&flags.split(' ').collect::<Vec<_>>()).log();
        assert!(expected.iter().all(|text| log.contains(text)) && !log.contains("hunter2"), "{log}");
    }
}

/// Not even root can create a file in `/proc`.
#[test]
#[cfg(target_os = "linux")]
fn a_dir_that_cannot_be_written_is_noticed_if_it_is_needed() {
    let check = |flags: &str| run_in(Path::new("/proc"), &format!("--check-config {flags}"));
    assert!(matches!(check("--save 60 1"), (false, text) if text.contains("not writable")));
    assert!(matches!(check("--save --warm-restart yes"), (false, text) if text.contains("warm-restart")));
    assert!(check("--save").0);
    assert!(Server::mayfly(&["--dir", "/proc"]).log().contains("not writable"));
}

#[test]
fn a_rotated_password_is_picked_up_and_fails_no_health_check() {
    let launch = Program::Mayfly.launch().file("password", "old\n").file("redis.conf", "");
    let server = launch.flags(&["--requirepass-file", "password", "--masterauth", "old"]).start();
    let file = server.folder().join("password");
    let mut open = server.client();
    open.ok("AUTH old");

    fs::write(&file, "").unwrap();
    wait_until("the empty file is noticed", || server.log().contains("Keeping the old password"));
    server.client().ok("AUTH old");

    fs::write(&file, "hunter2\n").unwrap();
    let check = format!("--health-check --port {} --requirepass-file password", server.port());
    assert_eq!(run_in(server.folder(), &check), (true, String::new()));
    assert!(server.client().run("AUTH old").is_error());
    assert_eq!(open.run("CONFIG GET masterauth").items()[1], Value::bulk("hunter2"));
    open.ok("CONFIG REWRITE");
    assert!(!fs::read_to_string(server.folder().join("redis.conf")).unwrap().contains("hunter2"));
}

#[test]
fn in_the_image_no_user_overrides_the_password() {
    let launch =
        || through(&["env", "MAYFLY_IN_IMAGE=yes", "REDIS_PASSWORD=secret"]).flags(&["--bind", "127.0.0.1"]);
    assert!(launch().start().client().run("PING").is_error());
    let refusal = launch().file("redis.conf", "user default on nopass +@all").try_start().err().unwrap();
    assert!(refusal.contains("REDIS_PASSWORD would be ignored"), "{refusal}");
}

#[test]
fn the_program_configures_jemalloc() {
    let mut command = Program::Mayfly.command();
    let output = command.env("_RJEM_MALLOC_CONF", "confirm_conf:true").arg("--version").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("narenas:1,"), "{output:?}");
}

#[test]
fn without_file_descriptors_it_neither_spins_nor_crashes_and_recovers() {
    let server = through(&["sh", "-c", "ulimit -n 40 && exec \"$0\" \"$@\""]).start();
    let mut first = server.client();
    first.ok("SET k v");
    let mut crowd: Vec<_> = (0..60).map(|_| server.client()).collect();
    wait_until("descriptors run out", || server.log().contains("Cannot accept connections"));

    let mut cpu = || ["used_cpu_sys", "used_cpu_user"].map(|field| first.info(field).parse::<f64>().unwrap());
    let before: f64 = cpu().iter().sum();
    std::thread::sleep(Duration::from_millis(600));
    assert!(cpu().iter().sum::<f64>() - before < 0.1, "it spins");
    assert_eq!(server.log().matches("Cannot accept").count(), 1);
    assert!(first.run("SAVE").is_error());

    let mut waiting = crowd.pop().unwrap();
    drop(crowd);
    assert_eq!(waiting.run("GET k"), Value::bulk("v"));
    wait_until("saving works again", || !first.run("SAVE").is_error());
}

/// The server and its clients get a network namespace of their own, with a second address on loopback.
#[test]
fn protected_mode_turns_away_other_addresses_until_there_is_a_password() {
    const ENTER: [&str; 3] = ["-rn", "bash", "-ec"];
    const SET_UP: &str = "ip link set lo up; ip address add 198.51.100.1/32 dev lo";
    if !Command::new("unshare").args(ENTER).arg(SET_UP).output().is_ok_and(|output| output.status.success()) {
        return eprintln!("skipped: cannot make a network namespace");
    }
    let script = format!(
        r#"{SET_UP}
        "$0" --bind '*' --port 7000 --save '' --daemonize yes --pidfile m.pid >/dev/null
        trap 'kill $(<m.pid)' EXIT
        ask() {{ exec 3<>/dev/tcp/$1/7000; echo -n "$2" >&3; read -rt 60 reply <&3; echo "${{reply:0:3}}"; }}
        ask 198.51.100.1 ''
        ask 127.0.0.1 $'CONFIG SET requirepass secret\n'
        ask 198.51.100.1 $'PING\n'
        ask 198.51.100.1 $'AUTH secret\n'"#
    );
    let folder = tempfile::tempdir().unwrap();
    let output =
        Command::new("unshare").current_dir(&folder).args(ENTER).args([&script, PROGRAM]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "-DE\n+OK\n-NO\n+OK\n", "{output:?}");
}
