//! `metrics-port`.

use std::net::Ipv4Addr;

use crate::support::{Client, Server, wait_until};

fn connect(port: u16) -> Client {
    Client::connect((Ipv4Addr::LOCALHOST, port).into()).unwrap()
}

fn send(port: u16, request: &str) -> String {
    let mut client = connect(port);
    // The server may close the connection first.
    drop(client.try_write(request));
    String::from_utf8(client.read_until_closed()).unwrap()
}

pub fn get(port: u16, path: &str) -> String {
    send(port, &format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"))
}

#[test]
fn metrics_follow_what_clients_do() {
    let server = Server::mayfly(&["--maxmemory", "100mb"]);
    let (port, mut client) = (server.open_port("metrics-port"), server.client());
    client.ok("SET kept v EX 1000");
    client.ok("SET brief v PX 1");
    client.call(&["EVAL", r#"return {err='A"B\\ oops'}"#, "0"]);
    wait_until("the key expires", || client.info_number("expired_keys") == 1);
    let page = get(port, "/metrics?unused=1");
    for sample in [
        "redis_up 1\n",
        "redis_connected_clients 1\n",
        "redis_commands_total{cmd=\"set\"} 2\n",
        "redis_db_keys{db=\"db0\"} 1\n",
        "redis_expired_keys_total 1\n",
        "redis_memory_max_bytes 104857600\n",
        r#"redis_errors_total{err="A\"B\\"} 1"#,
        "mayfly_command_duration_seconds_bucket{cmd=\"set\",le=\"+Inf\"} 2\n",
        "mayfly_expiry_lag_seconds_total ",
        "mayfly_evictions_total{cause=\"maxmemory\"} 0\n",
        "mayfly_memory_resident_to_limit_ratio 0.",
    ] {
        assert!(page.contains(&format!("\n{sample}")), "no {sample} in {page}");
    }
}

#[test]
fn prefixes_are_named_only_when_that_is_allowed_and_stay_text() {
    let server = Server::mayfly(&[]);
    let (port, mut client) = (server.open_port("metrics-port"), server.client());
    for n in 0..60 {
        client.call(&["GET", &format!("<b>\"secret\n:{n}")]);
    }
    assert!(get(port, "/").contains("Keys under prefix 1 are asked for and never set"));
    assert!(!(get(port, "/") + &get(port, "/metrics")).contains("secret"));
    client.ok("CONFIG SET metrics-prefixes yes");
    let page = get(port, "/");
    assert!(page.contains(r"<td>&lt;b&gt;&quot;secret\n:<td") && !page.contains("<b>"), "{page}");
    let sample = r#"mayfly_prefix_misses{prefix="<b>\"secret\\n:",cause="unknown"} 60"#;
    assert!(get(port, "/metrics").contains(sample));
}

#[test]
fn each_request_gets_its_status() {
    let server = Server::mayfly(&[]);
    let port = server.open_port("metrics-port");
    for (response, status) in [
        (get(port, "/healthz"), 200),
        (get(port, "/readyz"), 200),
        (get(port, "/"), 200),
        (get(port, "/other"), 404),
        (send(port, "POST /metrics HTTP/1.0\r\n\r\n"), 405),
        (send(port, "*1\r\n$4\r\nPING\r\n"), 400),
        (send(port, &format!("GET /{}", "x".repeat(8192 - 5))), 431),
    ] {
        assert!(response.starts_with(&format!("HTTP/1.1 {status} ")), "{response}");
    }
    assert!(send(port, "HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
}

#[test]
fn silent_connections_are_limited_and_cost_clients_nothing() {
    let server = Server::mayfly(&[]);
    let port = server.open_port("metrics-port");
    let silent: Vec<_> = (0..64).map(|_| connect(port)).collect();
    assert_eq!(get(port, "/healthz"), "");
    assert_eq!(server.client().run("PING"), "+PONG\r\n");
    drop(silent);
    wait_until("there is room again", || get(port, "/healthz").ends_with("ok\n"));
}
