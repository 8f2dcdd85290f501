//! Short requests that ask for a great deal. Each is refused within `PATIENCE`, and under a cap on memory.

use crate::support::{Client, Server, encode};

const MEGABYTE: usize = 1 << 20;
/// The requests here ask for gigabytes.
const MOST_GROWTH: usize = 96 * MEGABYTE;
const HUGE: i64 = i64::MAX / 2;

/// Checks at the end that the server has stayed small and still answers.
struct Capped {
    server: Server,
    resident_at_start: usize,
}

impl Capped {
    fn start(flags: &[&str]) -> Self {
        let server = Server::mayfly(flags);
        let (mut client, text) = (server.client(), "x".repeat(10_000));
        for line in [
            format!("SET text {text}"),
            format!("HSET hash f {text}"),
            format!("SADD set {text}"),
            format!("ZADD zset 1 {text}"),
            format!("XADD stream 1 f {text}"),
            format!("RPUSH list{}", " text".repeat(20_000)),
            "GEOADD geo 1 1 a".into(),
            "SETRANGE big 1000000 x".into(),
        ] {
            assert!(!client.run(&line).is_error());
        }
        Self { resident_at_start: server.memory("VmHWM"), server }
    }

    fn client(&self) -> Client {
        self.server.client()
    }

    #[track_caller]
    fn closes(&self, request: impl AsRef<[u8]>) {
        let mut client = self.client();
        client.write(request);
        assert!(client.read_until_closed().len() < MEGABYTE);
    }

    #[track_caller]
    fn refuses(&self, words: &[&str], reason: &str) {
        let reply = self.client().call(words);
        assert!(reply.is_error() && reply.text().contains(reason), "{:.60}: {reply:?}", words.join(" "));
    }

    #[track_caller]
    fn refuses_line(&self, line: &str, reason: &str) {
        self.refuses(&line.split(' ').collect::<Vec<_>>(), reason);
    }

    #[track_caller]
    fn finish(self) {
        assert_eq!(self.client().run("STRLEN text").integer(), 10_000);
        let growth = self.server.memory("VmHWM").saturating_sub(self.resident_at_start);
        assert!(growth < MOST_GROWTH, "the server grew by {growth} bytes");
    }
}

fn command(line: &str) -> Vec<u8> {
    encode(&line.split(' ').collect::<Vec<_>>())
}

#[test]
fn a_reply_stops_growing_at_the_clients_limits() {
    let many = |text: &str| text.repeat(100_000);
    let ids: String = (1..20).map(|id| format!(" {id}")).collect();
    let requests = [
        command(&format!("MGET{}", many(" text"))),
        command(&format!("MGET{}", many(" big"))),
        command(&format!("HMGET hash{}", many(" f"))),
        command(&format!("XREAD STREAMS{}{}", many(" stream"), many(" 0"))),
        command(&format!("SORT list BY nosort{}", many(" GET *"))),
        format!("MULTI\r\n{}INCR done\r\nEXEC\r\n", "LRANGE list 0 -1\r\n".repeat(10_000)).into(),
        format!("MULTI\r\n{}EXEC\r\n", "GET big\r\nAPPEND big x\r\n".repeat(200)).into(),
        [
            command(&format!("CLIENT SETNAME {}", many("n"))),
            command(&format!("CLIENT LIST ID{}", ids.repeat(5000))),
        ]
        .concat(),
        encode(&["EVAL", "local t = {('x'):rep(1000)} for i = 1, 40 do t = {t, t} end return t", "0"]),
    ];
    for (flag, limit, counter) in [
        ("--maxmemory-clients", "4mb", "evicted_clients"),
        ("--client-output-buffer-limit", "normal 4mb 0 0", "client_output_buffer_limit_disconnections"),
    ] {
        let capped = Capped::start(&[flag, limit]);
        requests.iter().for_each(|request| capped.closes(request));
        assert_eq!(capped.client().info_number(counter), requests.len() as u64);
        assert_eq!(capped.client().run("GET done").text(), "1", "the transaction ran to its end");
        capped.finish();
    }
}

#[test]
fn a_script_cannot_pile_up_replies() {
    let capped = Capped::start(&["--lua-memory-limit", "8mb"]);
    let sort = "local gets = {} for i = 1, 1000, 2 do gets[i], gets[i + 1] = 'get', '*' end
        return redis.call('sort', 'list', 'by', 'nosort', unpack(gets))";
    capped.refuses(&["EVAL", sort, "0"], "too large for a script");
    for script in [
        "local all = {} while true do all[#all + 1] = redis.call('lrange', 'list', 0, -1) end",
        "return ('x'):rep(2^30)",
    ] {
        capped.refuses(&["EVAL", script, "0"], "memory");
    }
    capped.finish();
}

#[test]
fn a_script_cannot_pile_up_messages() {
    let capped = Capped::start(&["--maxmemory-clients", "8mb"]);
    let mut listeners: Vec<_> = (0..50).map(|_| capped.client()).collect();
    listeners.iter_mut().for_each(|listener| drop(listener.run("SUBSCRIBE news")));
    let publish = "local text = ('x'):rep(10000) for i = 1, 3000 do redis.call('publish', 'news', text) end";
    assert!(capped.client().call(&["EVAL", publish, "0"]).is_null());
    listeners.iter_mut().for_each(|listener| assert_eq!(listener.read_until_closed(), b""));
    capped.finish();
}

#[test]
fn padding_and_copies_cannot_outgrow_maxmemory() {
    let capped = Capped::start(&["--maxmemory", "16mb"]);
    for line in [
        "SETRANGE new 500000000 x",
        "SETBIT new 4000000000 1",
        "BITFIELD new SET u8 4000000000 1",
        "SORT list BY * ALPHA",
        "SORT list BY nosort GET * GET * STORE new",
    ] {
        capped.refuses_line(line, "OOM");
    }
    let mut client = capped.client();
    assert_eq!(client.run("EXISTS new").integer(), 0);
    client.ok("MULTI");
    (0..200).for_each(|key| drop(client.run(&format!("SETRANGE {key} 10000000 x"))));
    assert!(client.run("EXEC").items()[2..].iter().all(|reply| reply.is_error()));
    capped.finish();
}

#[test]
fn a_key_is_migrated_once_however_often_it_is_named() {
    let (capped, target) = (Capped::start(&["--rdbcompression", "no"]), Server::mayfly(&[]));
    let line = format!("MIGRATE 127.0.0.1 {}  0 60000 COPY KEYS{}", target.port(), " big".repeat(2000));
    capped.client().ok(&line);
    assert_eq!(target.client().run("STRLEN big").integer(), 1_000_001);
    capped.finish();
}

#[test]
fn huge_counts_and_offsets_are_refused_or_cost_nothing() {
    let capped = Capped::start(&[]);
    for (line, reason) in [
        ("SRANDMEMBER set -N", "too large"),
        ("HRANDFIELD hash -N WITHVALUES", "too large"),
        ("ZRANDMEMBER zset -N", "too large"),
        ("SETRANGE text N x", "maximum allowed size"),
        ("SETBIT text N 1", "out of range"),
        ("BITFIELD text SET u8 #N 1", "out of range"),
        ("LCS big big", "Insufficient memory"),
        ("ZUNION N zset", "syntax"),
        ("SINTERCARD N set", "Number of keys"),
        ("LMPOP N list LEFT", "syntax"),
        ("EVAL return N", "Number of keys"),
        ("HTTL hash FIELDS N f", "ERR"),
        ("XAUTOCLAIM stream g c 0 0 COUNT N", "COUNT"),
        ("ACL GENPASS N", "4096"),
    ] {
        let words: Vec<_> = line.split(' ').map(with_huge).collect();
        capped.refuses_line(&words.join(" "), reason);
    }
    for line in [
        "SRANDMEMBER set N",
        "LPOS list text RANK N COUNT N MAXLEN N",
        "ZRANGE zset -inf +inf BYSCORE LIMIT N N",
        "XRANGE stream - + COUNT N",
        "GEOSEARCH geo FROMLONLAT 0 0 BYBOX N N km COUNT N",
        "SCAN 0 COUNT N",
        "SORT list ALPHA LIMIT N N",
        "GETRANGE text -N N",
        "MEMORY USAGE list SAMPLES N",
        "SPOP set N",
        "ZPOPMIN zset N",
        "LPOP list N",
    ] {
        assert!(
            !capped.client().call(&line.split(' ').map(with_huge).collect::<Vec<_>>()).is_error(),
            "{line}"
        );
    }
    capped.client().ok("CONFIG SET proto-max-bulk-len 1000000gb");
    capped.refuses_line("SETRANGE text 100000000000000 x", "maximum allowed size");
    capped.finish();
}

fn with_huge(word: &str) -> String {
    word.strip_suffix('N').filter(|sign| sign.len() < 2).map_or(word.into(), |sign| format!("{sign}{HUGE}"))
}

#[test]
fn deep_nesting_is_refused() {
    let capped = Capped::start(&[]);
    for (script, reason) in [
        ("return cjson.decode(('['):rep(1e6))", "nested"),
        ("local t = {} t[1] = t return cjson.encode(t)", "nesting"),
        ("return cmsgpack.unpack(('\\145'):rep(1e6))", "ERR"),
        ("local function f() return 1 + f() end return f()", "stack overflow"),
        ("local function f() return ('a'):gsub('a', f) end return f()", "stack overflow"),
        (&format!("return {}", "(".repeat(100_000)), "syntax levels"),
    ] {
        capped.refuses(&["EVAL", script, "0"], reason);
    }
    capped.finish();
}

#[test]
fn patterns_do_not_take_exponential_time() {
    let capped = Capped::start(&[]);
    let mut client = capped.client();
    client.ok(&format!("SET {} v", "a".repeat(100_000)));
    for pattern in ["a*", "*?", "*[a-b]"] {
        assert_eq!(client.run(&format!("KEYS {}c", pattern.repeat(20_000))), "*0\r\n");
    }
    capped.finish();
}

#[test]
fn announced_sizes_are_refused_before_anything_is_allocated() {
    let capped = Capped::start(&[]);
    for request in ["*2147483648\r\n", "*1\r\n$536870913\r\n", &"x".repeat(70_000)] {
        let mut client = capped.client();
        client.write(request);
        assert!(client.read().text().starts_with("ERR Protocol error"));
    }
    capped.finish();
    let launch = crate::support::Program::Mayfly.launch().flags(&["--databases", "2000000000"]);
    assert!(launch.try_start().is_err_and(|log| log.contains("100000")));
}
