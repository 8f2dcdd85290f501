//! What scripts must not be able to do.

use super::Rig;

#[test]
fn shared_tables_cannot_be_changed() {
    let mut rig = Rig::new();
    let changes = [
        "x = 1",
        "redis = nil",
        "rawset(_G, 'x', 1)",
        "setmetatable(_G, nil)",
        "table.insert(_G, 1)",
        "string.len = nil",
        "rawset(redis, 'call', 1)",
        "rawget(_G, 'math').pi = 3",
        "select(2, pairs(_G)).x = 1",
        "getmetatable(_G).__index = {}",
        "loadstring('x = 1')()",
        "coroutine.wrap(function() x = 1 end)()",
        // CVE-2022-24735 and CVE-2025-46818: code left behind for another user.
        "getmetatable('').__index = {}",
        "getmetatable('').__index.rep = nil",
    ];
    for change in changes {
        assert!(rig.eval(change).contains("Attempt to modify a readonly table"), "{change}");
    }
    assert_eq!(rig.eval("local n = 0 for _ in pairs(bit) do n = n + 1 end return n"), "12");
}

#[test]
fn files_environments_and_finalizers_are_out_of_reach() {
    let mut rig = Rig::new();
    // `newproxy` is the way to a finalizer (CVE-2024-46981); `package` was CVE-2022-0543.
    for name in
        ["io", "debug", "package", "require", "dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy"]
    {
        assert!(rig.eval(&format!("return {name}")).contains("nonexistent global variable"), "{name}");
    }
    assert_eq!(
        rig.eval("local names = {} for name in pairs(os) do names[#names+1] = name end return names"),
        "[\"clock\"]"
    );
}

#[test]
fn bytecode_is_refused() {
    let mut rig = Rig::new();
    rig.check_scripts(
        r#"
        return select(2, loadstring(string.dump(function() end))) => "binary chunks are not accepted"
        local s = string.dump(function() end) return select(2, load(function() local p = s s = nil return p end)) => "binary chunks are not accepted"
        "#,
    );
    assert!(rig.eval("\x1bLuaQ").contains("binary chunks are not accepted"));
}

#[test]
fn input_from_published_advisories_is_harmless() {
    Rig::with(&[("lua-memory-limit", "8mb")]).check_scripts(
        r#"
        return unpack({1}, 0, 2147483647) --[[CVE-2025-46817]] => -too many results to unpack
        return unpack({1}, -2147483648, 2147483647) --[[CVE-2025-46817]] => -too many results to unpack
        return {unpack({1}, -2147483648, -2147483648)} --[[CVE-2025-46817]] => []
        return loadstring('return [' .. ('='):rep(2^31)) --[[CVE-2025-46819]] => -not enough memory
        local s = 'error("x")' return select(2, pcall(load(function() collectgarbage() local p = s s = nil return p end))) --[[CVE-2025-49844]] => "(load):1: x"
        return bit.tohex(65535, -2147483648) --[[CVE-2024-31449]] => "0000FFFF"
        return cjson.encode(('\0'):rep(2^21)) --[[CVE-2022-24834]] => -not enough memory
        local s = ('x'):rep(2^21) return cmsgpack.pack(s, s, s, s) --[[CVE-2022-24834]] => -not enough memory
        return cmsgpack.unpack(('\1'):rep(10000)) --[[CVE-2018-11218]] => -stack overflow
        return struct.unpack('bc0', '\255') --[[CVE-2018-11219]] => -data string too short
        return struct.pack('>I2147483648', 1) --[[CVE-2015-8080, CVE-2020-14147]] => -integral size overflow
        local p = 'p' .. (',p'):rep(190) return loadstring('local function f(' .. p .. ',...) return 1 end return f()')() --[[CVE-2014-5461]] => 1
        "#,
    );
}

#[test]
fn the_memory_limit_holds_and_memory_comes_back() {
    let mut rig = Rig::with(&[("lua-memory-limit", "2mb")]);
    let greedy = [
        "local t = {} for i = 1, 1e9 do t[i] = {} end",
        "local s = 'x' while true do s = s .. s end",
        "local t = {} while true do table.insert(t, 1) end",
        "return ('x'):rep(1e18)",
        "return (('x'):rep(1e4):gsub('.', ('y'):rep(1e4)))",
        "local t = {} for i = 1, 60 do t = {t, t} end return t",
        "local t = {} while true do t[#t+1] = coroutine.create(function() end) end",
    ];
    for script in greedy {
        assert!(rig.eval(script).contains("not enough memory"), "{script}");
        assert!(rig.info_number("used_memory_lua") < 200_000, "{script}");
    }
    rig.eval("collectgarbage('stop')");
    assert_eq!(rig.eval("for i = 1, 1e5 do local t = {i} end return 1"), "1");
}

#[test]
fn deep_recursion_is_an_error() {
    let mut rig = Rig::new();
    rig.check_scripts(
        r#"
        local function f() return 1 + f() end return f() => -stack overflow
        local function f() return (('x'):gsub('.', f)) end return f() => -stack overflow
        local function f() return coroutine.wrap(f)() end return f() => -stack overflow
        return assert(loadstring('return ' .. ('('):rep(1e5))) => -too many syntax levels
        error() => -ERR nil
        error({}) => -ERR unknown error
        "#,
    );
    let reply = rig.call(&[b"EVAL", b"local t = {} t[1] = t return t", b"0"]);
    assert!(reply.ends_with(b"*1\r\n-ERR reached lua stack limit\r\n"));
}
