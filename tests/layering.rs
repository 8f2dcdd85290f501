//! Holds the source to the layers that `docs/architecture.md` describes.

use std::fs;
use std::path::{Path, PathBuf};

/// From the top. A module imports only from the rows below its own.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["server"],
    &["admin"],
    &["engine"],
    &["cluster", "replication", "persistence", "clients", "acl", "stats"],
    &["commands"],
    &["context"],
    &["rdb", "aof", "script"],
    &["keyspace"],
    &["value"],
    &["table", "resp", "config"],
    &["memory", "storage", "clock", "glob", "slot", "words"],
];

/// Only `server` and `cli` may touch files or sockets, or start threads.
const SYSTEM: &[&str] = &[
    "std::fs",
    "tokio::",
    "thread::spawn",
    "thread::Builder",
    "thread::scope",
    "thread::{",
    "TcpStream",
    "TcpListener",
    "std::process::Command",
    ".canonicalize(",
    ".is_dir(",
];

/// Below `server`, only `clock` may ask the system for the time.
const SYSTEM_TIME: &[&str] = &["Instant::now", "SystemTime", "thread::sleep"];

struct Source {
    path: PathBuf,
    module: String,
    /// Without comments and tests.
    code: String,
}

fn collect(folder: &Path, files: &mut Vec<PathBuf>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        if ["tests", "fuzzing", "lib", "main"].contains(&name) {
            continue;
        }
        if path.is_dir() {
            collect(&path, files);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
}

fn sources() -> Vec<Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut files = Vec::new();
    collect(&root, &mut files);
    assert!(files.len() > 200, "found only {} files", files.len());
    let read = |file: PathBuf| {
        let text = fs::read_to_string(&file).unwrap();
        let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let code = product
            .lines()
            .filter(|line| !line.trim_start().starts_with("//"))
            .collect::<Vec<_>>()
            .join("\n");
        let path = file.strip_prefix(&root).unwrap().to_owned();
        let module = path.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs").to_owned();
        Source { path, module, code }
    };
    files.into_iter().map(read).collect()
}

fn layer_of(module: &str) -> Option<usize> {
    LAYERS.iter().position(|row| row.contains(&module))
}

/// The top-level modules that `code` names but `module` may not use.
fn forbidden_imports<'a>(module: &str, code: &'a str) -> Vec<&'a str> {
    let own = layer_of(module).unwrap_or_else(|| panic!("{module} is in no layer"));
    let mut forbidden = Vec::new();
    for rest in code.split("crate::").skip(1) {
        let name = rest.split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap();
        // `crate::{a, b}` gives an empty name, which is in no layer.
        if name != module && layer_of(name).is_none_or(|layer| layer <= own) {
            forbidden.push(name);
        }
    }
    forbidden
}

#[test]
fn the_check_finds_imports_from_above_and_from_beside() {
    let code = "use crate::engine::Engine; use crate::acl::User; use crate::context::Context; use crate::clients::Peer;";
    assert_eq!(forbidden_imports("clients", code), ["engine", "acl"]);
    assert_eq!(forbidden_imports("engine", "use crate::{admin, acl};"), [""]);
}

#[test]
fn a_module_imports_only_from_the_layers_below_it() {
    for Source { path, module, code } in sources() {
        assert_eq!(forbidden_imports(&module, &code), [""; 0], "in {}", path.display());
        // A path that climbs to the crate's root would get round the check.
        let depth = path.iter().count() - usize::from(path.ends_with("mod.rs"));
        assert!(
            !code.contains(&"super::".repeat(depth)),
            "{} leaves its module with `super`",
            path.display()
        );
    }
}

#[test]
fn only_their_own_folders_add_methods_to_the_engine_and_the_context() {
    for Source { path, module, code } in sources() {
        for (owner, block) in [("engine", "impl Engine {"), ("context", "impl Context {")] {
            assert!(module == owner || !code.contains(block), "{} has `{block}`", path.display());
        }
    }
}

#[test]
fn nothing_below_the_server_does_io_starts_a_thread_or_reads_a_clock() {
    for Source { path, module, code } in sources() {
        if layer_of(&module) <= layer_of("server") {
            continue;
        }
        let time = if module == "clock" { &[] } else { SYSTEM_TIME };
        for name in SYSTEM.iter().chain(time) {
            assert!(!code.contains(name), "{} uses {name}", path.display());
        }
    }
}
