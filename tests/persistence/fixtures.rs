//! Files that earlier releases wrote must still load.
//!
//! `MAYFLY_ADD_FIXTURES=1 cargo test --test persistence fixtures` adds this release's.

use std::fs;
use std::path::Path;

use crate::support::{Program, Value};
use crate::{AOF, answers, copy_data, run_all, start_on_copy, with_sample};

#[test]
fn the_files_of_every_release_hold_the_sample() {
    let (server, fixtures) =
        (with_sample(Program::Mayfly), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures"));
    let expected = answers(&server);
    if std::env::var_os("MAYFLY_ADD_FIXTURES").is_some() {
        let folder = fixtures.join(env!("CARGO_PKG_VERSION"));
        fs::create_dir(&folder).unwrap();
        copy_data(server.folder(), &folder);
        run_all(&mut server.client(), &["HPEXPIREAT hash 4102444802000 FIELDS 1 a", "SAVE"]);
        fs::copy(server.folder().join("dump.rdb"), folder.join("field-ttl.rdb")).unwrap();
    }
    let releases: Vec<_> = fs::read_dir(fixtures).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!releases.is_empty());
    for release in releases {
        for (flags, deadline) in [
            (["--dbfilename", "dump.rdb"], "-1"),
            (AOF, "-1"),
            (["--dbfilename", "field-ttl.rdb"], "4102444802000"),
        ] {
            let loaded = start_on_copy(Program::Mayfly, &release, &flags);
            assert_eq!(answers(&loaded), expected, "{release:?} {flags:?}");
            let deadlines = Value::Items(b'*', vec![Value::Line(b':', deadline.into())]);
            assert_eq!(loaded.client().run("HPEXPIRETIME hash FIELDS 1 a"), deadlines);
        }
    }
}
