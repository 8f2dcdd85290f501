//! The libraries that scripts can use.

use super::Rig;

#[test]
fn json() {
    Rig::new().check_scripts(
        r#"
        return cjson.encode({1, 0.1, 1e20, 'a/\n', {}, {a=cjson.null}}) == '[1,0.1,1e+20,"a\\/\\n",{},{"a":null}]' => 1
        return cjson.decode('{"a": [1, "\\ud83d\\ude00", -2e1]}').a[2] == '\240\159\152\128' => 1
        return cjson.encode({[1000]=1}) => -excessively sparse array
        local own = cjson.new() own.encode_number_precision(2) return own.encode(1.234) .. cjson.encode(1.234) => "1.21.234"
        return cjson.decode('[1,]') => -Expected value but found T_ARR_END at character 4
        return cjson.decode('"\\ud83d"') => -invalid unicode escape code
        return cjson.decode(('['):rep(100000)) => -too many nested data structures (1001)
        local t = {} t[1] = t return cjson.encode(t) => -excessive nesting (1001)
        "#,
    );
}

#[test]
fn msgpack_struct_and_bit() {
    Rig::new().check_scripts(
        r#"
        return cmsgpack.pack({1, -33, 256, 0.5, 'a', {k=true}}) == '\150\1\208\223\205\1\0\202\63\0\0\0\161a\129\161k\195' => 1
        return {cmsgpack.unpack(cmsgpack.pack(-129, 2^40, {'x'}))} => [-129 1099511627776 ["x"]]
        return {cmsgpack.unpack_one('\1\2', 0)} => [1 1]
        return cmsgpack.unpack('\221\255\255\255\255') => -Missing bytes in input.
        return cmsgpack.unpack('\129\192\1') => -table index is nil
        return cmsgpack.unpack(('\145'):rep(100000)) => -nested more than 1000
        return {struct.unpack('>hBc0s', struct.pack('>hBc0s', -2, 3, 'abc', 'de'))} => [-2 "abc" "de" 10]
        return struct.size('!4bi') => 8
        return {bit.band(-1, 255), bit.lshift(1, 31), bit.arshift(-8, 1), bit.tohex(255, -4)} => [255 -2147483648 -4 "00FF"]
        "#,
    );
}

#[test]
fn patterns() {
    Rig::new().check_scripts(
        r#"
        return {('key:12:x'):find('(%d+):()')} => [5 7 "12" 8]
        return {('a.b'):find('.', 1, true)} => [2 2]
        return {('  a b '):match('^%s*(.-)%s*$')} => ["a b"]
        return {('f(a(b))c'):match('%b()'), ('THE (quick)'):match('%f[%l]%a+'), ('abab'):match('(ab)%1')} => ["(a(b))" "quick" "ab"]
        local t = {} for k, v in ('a=1, b=2'):gmatch('(%w+)=(%w+)') do t[#t+1] = v .. k end return t => ["1a" "2b"]
        return {('abc'):gsub('', '-')} => ["-a-b-c-" 4]
        return {('a b c'):gsub('%w', {a=1, b=false}, 2)} => ["1 b c" 2]
        return {('ab'):gsub('(a)(b)', '%2%1%0%%')} => ["baab%" 1]
        return {('ab'):gsub('.', string.upper)} => ["AB" 2]
        return ('a'):find('[a') => -malformed pattern (missing ']')
        return ('a'):rep(300000):find(('a?'):rep(300000)) => -pattern too complex
        "#,
    );
}

#[test]
fn tables_and_random_numbers() {
    Rig::new().check_scripts(
        r#"
        local t = {1, 3} table.insert(t, 2, 2) table.insert(t, 4) return {table.remove(t, 1), table.remove(t), t} => [1 4 [2 3]]
        local t = {} for i = 1, 20000 do t[i] = -i end table.sort(t) return {t[1], t[20000]} => [-20000 -1]
        math.randomseed(10) return math.random(1000000) => 878852
        local parts, i = {'return ', '7'}, 0 return load(function() i = i + 1 return parts[i] end)() => 7
        return {xpcall(function() error({}) end, type)} => [nil "table"]
        return coroutine.wrap(function() coroutine.yield(redis.call('ping')) end)() => PONG
        "#,
    );
}

#[test]
fn json_can_keep_empty_arrays_apart_from_empty_objects() {
    Rig::new().check(
        r#"
        EVAL "return cjson.encode(cjson.decode('[[],{}]'))" 0 => "[{},{}]"
        EVAL "return cjson.decode_array_with_array_mt(true)" 0 => 1
        EVAL "return cjson.encode(cjson.decode('[[],{}]'))" 0 => "[[],{}]"
        EVAL "return cjson.encode(setmetatable({x = 1}, getmetatable(cjson.decode('[]'))))" 0 => "[]"
        EVAL "return (pcall(function() getmetatable(cjson.decode('[]')).__index = {} end))" 0 => nil
        "#,
    );
}

/// A hash that skipped the bytes in which these keys differ would give each set of them the same order.
#[test]
fn every_byte_of_a_string_counts_in_its_hash() {
    let script = "local keys, order = {}, {} \
        for n = 1, 50 do keys[string.char(n) .. ARGV[1] .. string.rep('x', 400)] = n end \
        for _, n in pairs(keys) do order[#order + 1] = n end return order";
    let mut rig = Rig::new();
    let [a, b, c] = [b"a", b"b", b"c"].map(|mark| rig.call(&[b"EVAL", script.as_bytes(), b"0", mark]));
    assert!(a.starts_with(b"*50") && a != b && b != c);
}
