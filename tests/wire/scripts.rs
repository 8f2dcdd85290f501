//! A script that runs long: other clients are answered from inside it.

use crate::support::{Client, Server, encode, wait_until};

const SPIN: &str = "while true do end";
const WRITE_AND_SPIN: &str = "redis.call('set', 'k', 1) while true do end";

fn start() -> (Server, Client, Client) {
    let server = Server::mayfly(&["--busy-reply-threshold", "10"]);
    let (caller, other) = (server.client(), server.client());
    (server, caller, other)
}

fn wait_until_busy(client: &mut Client) {
    wait_until("the script is busy", || client.run("PING").text().starts_with("BUSY"));
}

fn start_script(caller: &mut Client, other: &mut Client, script: &str) {
    caller.write(encode(&["EVAL", script, "0"]));
    wait_until_busy(other);
}

#[test]
fn no_script_outlasts_script_kill() {
    let (_server, mut caller, mut other) = start();
    let scripts = [
        SPIN,
        "while true do pcall(function() while true do redis.pcall('ping') end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function f(n) if n > 0 then for i = 1, 2 do pcall(coroutine.wrap(f), n - 1) end end end f(50)",
        "pcall(string.find, ('a'):rep(100), ('a*'):rep(50) .. 'b') redis.call('set', 'k', 1)",
        "table.insert({}, -2^31 + 1, 1)",
        "load(math.random)",
        "local t = {} for i = 1, 60 do t = {t, t} end return t",
        "local t = {} for i = 1, 60 do t = {t, t} end return cjson.encode(t)",
    ];
    for script in scripts {
        start_script(&mut caller, &mut other, script);
        other.ok("SCRIPT KILL");
        assert!(caller.read().text().starts_with("ERR Script killed by user"), "{script}");
        assert_eq!(other.run("EXISTS k").integer(), 0);
    }
    assert!(other.run("SCRIPT KILL").text().starts_with("NOTBUSY"));
}

#[test]
fn a_function_is_shown_and_killed_by_its_own_commands() {
    let (_server, mut caller, mut other) = start();
    caller.call(&[
        "FUNCTION",
        "LOAD",
        &format!("#!lua name=l\nredis.register_function('f', function() {SPIN} end)"),
    ]);
    caller.write("FCALL f 0\r\n");
    wait_until_busy(&mut other);
    assert_eq!(other.run("FUNCTION STATS").items()[1].items()[1].text(), "f");
    assert!(other.run("SCRIPT KILL").text().contains("only call FUNCTION KILL"));
    other.ok("FUNCTION KILL");
    assert!(caller.read().text().contains("killed by user"));
}

#[test]
fn a_script_that_has_written_ends_only_with_the_server() {
    let (mut server, mut caller, mut other) = start();
    start_script(&mut caller, &mut other, WRITE_AND_SPIN);
    assert!(other.run("SCRIPT KILL").text().starts_with("UNKILLABLE"));
    assert!(other.run("SHUTDOWN").text().starts_with("BUSY"));
    other.write("SHUTDOWN NOSAVE\r\n");
    assert!(server.wait_for_exit().success());
}

#[test]
fn sigterm_ends_a_script_and_the_rest_of_its_transaction() {
    let (mut server, mut caller, mut other) = start();
    let script = encode(&["EVAL", WRITE_AND_SPIN, "0"]);
    caller.write([b"MULTI\r\n", &*script, &script, b"EXEC\r\n"].concat());
    wait_until_busy(&mut other);
    server.signal("TERM");
    assert!(server.wait_for_exit().success());
}

#[test]
fn clients_come_and_go_during_a_script() {
    let (server, mut caller, mut other) = start();
    start_script(&mut caller, &mut other, "redis.call('select', 3) while true do redis.call('get', 'k') end");
    drop((caller, other));
    let mut late = server.client();
    (0..20).for_each(|_| wait_until_busy(&mut server.client()));
    late.ok("SCRIPT KILL");
    wait_until("the script has ended", || !late.run("PING").is_error());
    wait_until("the others are forgotten", || late.info_number("connected_clients") == 1);
}

#[test]
fn transactions_of_others_abort_and_the_callers_goes_on() {
    let (_server, mut caller, mut other) = start();
    other.ok("MULTI");
    other.run("INCR theirs");
    caller.write([b"MULTI\r\n", &*encode(&["EVAL", SPIN, "0"]), b"INCR own\r\nEXEC\r\nPING\r\n"].concat());
    wait_until_busy(&mut other);
    assert!(other.run("EXEC").text().starts_with("EXECABORT Transaction discarded because of: BUSY"));
    other.ok("SCRIPT KILL");
    assert_eq!([(); 3].map(|()| caller.read().text()), ["OK", "QUEUED", "QUEUED"]);
    let results = caller.read();
    assert!(results.items()[0].is_error() && results.items()[1].integer() == 1);
    assert_eq!(caller.read().text(), "PONG");
    assert_eq!(other.run("EXISTS theirs").integer(), 0);
}
