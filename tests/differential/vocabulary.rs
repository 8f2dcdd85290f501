//! The words that templates draw on. They are few, so that commands meet each other's data.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// The year 2100 in Unix seconds. Absolute deadlines lie just after it.
pub const FAR_FUTURE: i64 = 4_102_444_800;

const KEY_TYPES: [&str; 9] = ["str", "num", "hash", "list", "set", "zset", "geo", "hll", "stream"];

/// Words are separated by commas. `junk` may replace any argument, so it holds no number that would
/// be a short TTL, and none that would be a valid but huge size.
const WORDS: &[(&str, &str)] = &[
    (
        "junk",
        ",x,-1,0,-0,1.5,+1, 1,01,nan,inf,(,NX,COUNT,9223372036854775807,-9223372036854775808,9223372036854775808",
    ),
    ("member", "a,b,c,d,e,f,g,aa,ab,B,,1,2,3,-7,010,4294967296,é\0\r\n"),
    ("digits", "0,1,2,3,4,5,6,7,-1,-40000,70000,5000000000,9223372036854775807,-9223372036854775808"),
    ("text", "a,hello,hello world,ohmytext,mynewtext,,0,12,-3,1.5,007,\0\x7f\r\n"),
    ("int", "0,1,2,-1,5,-10,100,4294967296,9223372036854775807,-9223372036854775808"),
    ("float", "0,1,-1,0.5,0.1,-2.25,3.0e3,1e17,1e-5,.5,5.,inf,0x10"),
    ("score", "0,1,1,2,3,-1,1.5,0.1,-2.25,1e20,1e-7,9007199254740993,inf,-inf,+inf"),
    ("weight", "0,1,2,-1,0.5,inf"),
    ("bound", "-inf,-inf,+inf,+inf,0,1,2,3,(1,(2,(0,1.5,-1,(-inf,(inf"),
    ("lex", "-,-,+,+,[a,(a,[b,(c,[e,[aa,[,("),
    ("index", "0,0,1,2,3,5,-1,-1,-2,-3,-6,100,-100"),
    ("count", "0,1,1,2,3,5,100"),
    ("offset", "0,1,2,7,8,9,15,31,64,100,1000"),
    ("bit", "0,1"),
    ("width", "u1,u4,u8,i8,i5,u16,i32,u63,i64"),
    ("position", "0,1,7,8,13,100,#0,#1,#3"),
    ("pattern", "*,*,a*,?,*1,[a-c],[^a]*,s*,\\a,h*2"),
    ("kind", "string,hash,list,set,zset,stream,STRING"),
    ("db", "0,0,0,1"),
    ("xxh", "f7042be43fb80714,F7042BE43FB80714,0000000000000000,f7"),
    ("slot", "0,0,1,2,3,5,9,62,63,64,65,127,128,4096,18446744073709551612,18446744073709551614"),
    ("edge", "-,+,+,+,0,2,100"),
    ("decimal", "0.07,1.0,-0.0,2.5,0.3,-7.9,123456.789,0.0000001,1.50,100000000000000000000.0,1e30,-inf"),
    ("corner", "-20,-1,1,12,14,16,37,39,60"),
    ("side", "LEFT,RIGHT"),
    ("wait", "0.002"),
    ("lon", "13.361389,15.087269,13.5,12.758489,0,-122.27,179.9,-179.9"),
    ("lat", "38.115556,37.502669,38,38.788135,0,37.8,85,-85"),
    ("distance", "0,1,100,200,500,5000,20000"),
    ("unit", "m,km,km,KM,mi,ft"),
    ("place", "a,b,c,d,e"),
    ("group", "g1,g1,g1,g2"),
    ("consumer", "alice,bob"),
    ("channel", "news,sport"),
    ("digest", "e0e1f9fabfc9d4800c877a703b823ac0578ff8db,ffffffffffffffffffffffffffffffffffffffff"),
    ("lookup", "#,num*,str*,hash1->*,hash*->a,absent*"),
];

const REGEX_PARTS: &[&str] = &[
    "a",
    "a",
    "b",
    "B",
    "e",
    "l",
    "1",
    ".",
    ".",
    "^",
    "$",
    "*",
    "+",
    "?",
    "|",
    "(",
    ")",
    "(a|b)",
    "(l*)",
    "{2}",
    "{1,2}",
    "{2,}",
    "{,1}",
    "[a-e]",
    "[^a]",
    "[]a]",
    "[a-]",
    "[[:digit:]]",
    "[[:upper:]]",
    "[",
    r"\d",
    r"\w",
    r"\s",
    r"\.",
    r"\<",
    r"\>",
    r"\x61",
    r"\n",
    "(?i)",
    "é",
];

/// The first is the one whose SHA-1 is among the digests.
const SCRIPTS: &[&str] = &[
    "return 1",
    "return {KEYS, ARGV, #KEYS, 3.99, -3.99, true, false, nil, 'unreached'}",
    "return {tonumber(ARGV[1]), tostring(tonumber(ARGV[1])), string.len(ARGV[1])}",
    "return redis.call('set', KEYS[1], 1 / 3)",
    "return {redis.pcall('incrby', KEYS[1], ARGV[1]), redis.call('get', KEYS[1])}",
    "return redis.call('incrby', KEYS[1], ARGV[1])",
    "return {redis.status_reply(ARGV[1]), {ok = ARGV[1]}, {err = 'MINE ' .. #ARGV}}",
    "return redis.error_reply(ARGV[1])",
    "return {{double = 1.5}, {map = {a = 1}}, {set = {a = true}}, {big_number = '123'}}",
    "redis.setresp(3) return {true, false, redis.call('get', KEYS[1])}",
    "return redis.sha1hex(ARGV[1])",
    "return cjson.encode({ARGV, 0.1, 1e15, {}, {a = cjson.null}})",
    "return cjson.decode(ARGV[1])",
    "local json = cjson.new() json.decode_array_with_array_mt(#ARGV > 1) return json.encode(json.decode('[[],{}]'))",
    "return {cmsgpack.pack(ARGV, 1.5, -200), cmsgpack.unpack(cmsgpack.pack(ARGV))}",
    "return {struct.pack('>I2s', #ARGV, ARGV[1]), struct.unpack('<i2', 'ab')}",
    "return {bit.tohex(bit.bxor(#ARGV[1], -256)), bit.lshift(#ARGV, 30)}",
    "return undefined",
    "leak = 1",
    "error(ARGV[1])",
    "return redis.call('absent')",
    "return redis.call('get', {})",
    "return (",
    "#!lua flags=no-writes\nreturn redis.call('del', KEYS[1])",
];

const LIBRARY: &str = "#!lua name=shop
    redis.register_function('put', function(keys, args) return redis.call('append', keys[1], args[1]) end)
    redis.register_function{function_name = 'peek', flags = {'no-writes'},
        callback = function(keys) return redis.call('mget', unpack(keys)) end}";

pub struct Source {
    pub rng: StdRng,
    /// The time part of the newest stream ID.
    stream_time: u64,
}

impl Source {
    pub fn new(seed: u64) -> Self {
        Self { rng: StdRng::seed_from_u64(seed), stream_time: 0 }
    }

    pub fn word(&mut self, name: &str) -> Vec<u8> {
        let rng = &mut self.rng;
        let text = match name {
            "key" => return self.key(None),
            _ if KEY_TYPES.contains(&name) => return self.key(Some(name)),
            // Around the lengths at which encodings change.
            "member" | "text" if rng.random_bool(0.03) => {
                "w".repeat(*[44, 45, 64, 65, 200, 9000].choose(rng).unwrap())
            }
            "script" => SCRIPTS.choose(rng).unwrap().to_string(),
            "array" if rng.random_bool(0.94) => format!("array{}", rng.random_range(1..=2)),
            "array" => return self.key(None),
            "regex" => (0..rng.random_range(1..5)).map(|_| *REGEX_PARTS.choose(rng).unwrap()).collect(),
            "library" => LIBRARY.into(),
            "serial" => rng.random_range(0..5000).to_string(),
            "seconds" | "millis" | "unixtime" | "unixmillis" => self.deadline(name).to_string(),
            "newid" => {
                self.stream_time += rng.random_range(0..=1);
                format!("{}-{}", self.stream_time, ["*", "*", "0", "1"].choose(rng).unwrap())
            }
            "futureid" => format!("{FAR_FUTURE}000-{}", rng.random_range(0..20)),
            "id" => {
                let time = rng.random_range(0..=self.stream_time + 1);
                format!("{time}{}", ["", "-0", "-0", "-1"].choose(rng).unwrap())
            }
            "from" | "to" => match rng.random_range(0..4) {
                0 => return self.word("id"),
                1 => return [b"(".to_vec(), self.word("id")].concat(),
                _ => if name == "from" { "-" } else { "+" }.into(),
            },
            _ => {
                let (_, words) =
                    WORDS.iter().find(|row| row.0 == name).unwrap_or_else(|| panic!("no {name}"));
                words.split(',').collect::<Vec<_>>().choose(rng).unwrap().to_string()
            }
        };
        text.into()
    }

    /// Now and then a key meant for another type.
    fn key(&mut self, kind: Option<&str>) -> Vec<u8> {
        let any = KEY_TYPES.choose(&mut self.rng).unwrap();
        let kind = kind.filter(|_| self.rng.random_bool(0.94)).unwrap_or(any);
        format!("{kind}{}", [1, 1, 1, 2, 2, 3].choose(&mut self.rng).unwrap()).into()
    }

    /// Past, or too far off to arrive. Relative ones rarely repeat, as GT and LT would race on a tie.
    fn deadline(&mut self, name: &str) -> i64 {
        let rng = &mut self.rng;
        match name {
            _ if rng.random_bool(0.08) => *[0, -5].choose(rng).unwrap(),
            "seconds" => rng.random_range(100..1_000_000) * 100,
            "millis" => rng.random_range(100..1_000_000) * 100_000,
            _ if rng.random_bool(0.08) => 1000,
            "unixtime" => FAR_FUTURE + rng.random_range(0..3),
            _ => FAR_FUTURE * 1000 + rng.random_range(0..6) * 499,
        }
    }
}
