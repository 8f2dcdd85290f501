//! Cargo's build script. It compiles the Lua 5.1 of the `lua-src` crate with one line changed.
//!
//! Lua interns every string, and hashes at most 32 of its bytes. Records that differ only elsewhere then share one
//! chain, so reading many takes quadratic time. Hashing every byte, as Redis's Lua does, also gives tables the
//! order that they have there.

use std::path::{Path, PathBuf};
use std::{env, fs};

const SAMPLING: &str = "size_t step = (l>>5)+1;";
const EVERY_BYTE: &str = "size_t step = 1;";

/// `lua-src` does not tell where its sources are, so this has it build them and reads the compiler's record of that.
fn find_sources(out: &Path) -> PathBuf {
    let flags = env::var("CFLAGS").unwrap_or_default();
    set_compiler_flags(&format!("{flags} -MD -g0"));
    let stock = lua_src::Build::new().out_dir(out.join("stock")).opt_level("0").build(lua_src::Lua51);
    set_compiler_flags(&flags);
    let record = files_in(stock.lib_dir(), "lstring.d").pop().expect("the compiler takes -MD");
    // A Make rule, whose first prerequisite is the source file.
    let rule = fs::read_to_string(record).expect("the record is readable").replace("\\\n", "");
    let (_, prerequisites) = rule.split_once(": ").expect("the rule has a target");
    let (folder, _) = prerequisites.split_once("lstring.c").expect("the rule names its source");
    folder.trim_start().replace("\\ ", " ").into()
}

#[allow(unsafe_code)]
fn set_compiler_flags(flags: &str) {
    // SAFETY: no other thread is running.
    unsafe { env::set_var("CFLAGS", flags) };
}

fn files_in(folder: &Path, suffix: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).expect("the folder is readable");
    let mut paths: Vec<_> = entries.map(|entry| entry.expect("the folder is readable").path()).collect();
    paths.retain(|path| path.to_string_lossy().ends_with(suffix));
    paths.sort();
    paths
}

fn main() {
    println!("cargo::rerun-if-changed=src/script/lua/build.rs");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets it"));
    let sources = find_sources(&out);

    let strings = fs::read_to_string(sources.join("lstring.c")).expect("the source is readable");
    assert!(strings.contains(SAMPLING), "Lua's string hash is not the one that this script changes");
    let changed = out.join("lstring.c");
    fs::write(&changed, strings.replace(SAMPLING, EVERY_BYTE)).expect("OUT_DIR is writable");

    let mut build = cc::Build::new();
    build.warnings(false).include(&sources).define("LUA_USE_LINUX", None);
    if env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_some() {
        build.define("LUA_USE_APICHECK", None);
    }
    let unchanged = files_in(&sources, ".c").into_iter().filter(|path| !path.ends_with("lstring.c"));
    // `mlua-sys` calls into it too, and comes later on the linker's command line.
    build.link_lib_modifier("+whole-archive");
    build.files(unchanged).file(changed).compile("lua5.1");
}
