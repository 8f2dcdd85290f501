//! The libraries that scripts have: codecs, patterns and formats.

use super::node::Node;
use super::rig::Rig;

/// Each with sample arguments, which a tab separates.
pub const USES: &[(&str, &[u8])] = &[
    ("local v = cjson.decode(ARGV[1]) return {cjson.encode(v), cmsgpack.pack(v), v}", br#"{"a":[1,-2.5e3,null,true,"\ud83d\ude00\n"],"map":{"double":1}}"#),
    ("local v = {cmsgpack.unpack(ARGV[1])} return {cmsgpack.pack(unpack(v)), cjson.encode(v), v}", b"\x93\x01\xa1a\x81\xcd\x01\x02\xcb12345678\xdc\x00\x01\xc0"),
    ("return {cmsgpack.unpack_limit(ARGV[1], ARGV[2], ARGV[3])}", b"\x01\x92\x02\x03\t2\t1"),
    ("return {struct.unpack(ARGV[1], ARGV[2], ARGV[3])}", b">!4bi3Hc2sBc0d\t0123456789abc\0\x01defghijklmnopqrstuv\t1"),
    ("return {struct.pack(unpack(ARGV)), struct.size(ARGV[1])}", b"<I2c3xlf\t7\tabc\t-1\t1.5"),
    ("return {string.find(ARGV[1], ARGV[2], ARGV[3], ARGV[4])}", b"a (b) 12\t^(%a+)%s*%b()().-[%d_]?$\t-8"),
    ("return {string.gsub(unpack(ARGV))}", b"hello hello\t%f[%w](%w+) %1\t<%1%0%%>\t2"),
    ("local t = {} for a in string.gmatch(ARGV[1], ARGV[2]) do t[#t + 1] = a end return t", b"a=1,b=2\t([^,=]*)=(.)"),
    ("return string.format(unpack(ARGV))", b"%5.2f %q %-3d %x %c %10s\t1.5\ta\t3\t4\t65\tb"),
    ("return {string.rep(ARGV[1], ARGV[2]), string.byte(unpack(ARGV))}", b"ab\t2\t-1"),
    ("return {bit.tohex(ARGV[1], ARGV[2]), bit.rol(ARGV[1], ARGV[2]), bit.band(unpack(ARGV))}", b"255\t-4"),
    ("table.insert(ARGV, ARGV[1], 1) table.remove(ARGV, ARGV[2]) return {unpack(ARGV, ARGV[3], ARGV[4])}", b"2\t1\t1\t3"),
    ("return loadstring(ARGV[1])()", b"local t = setmetatable({3, 1}, {__index = function(_, k) return k end}) table.sort(t) return {pcall(coroutine.wrap(function() error(t) end)), table.concat(t), redis.sha1hex(t.a), math.random(3), select('#', cjson.encode(t))}"),
];

pub fn lua(input: &[u8]) {
    let Some((&choice, arguments)) = input.split_first() else { return };
    let script = USES[usize::from(choice) % USES.len()].0.as_bytes();
    let words: Vec<_> =
        [b"EVAL_RO", script, b"0"].into_iter().chain(arguments.split(|&byte| byte == b'\t')).collect();
    Node::shared(|node| _ = node.send(Rig::MAIN, &words));
}
