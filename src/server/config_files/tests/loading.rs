use super::{directory, from_flags, get, load, load_main};
use crate::server::Config;

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let text = "port 7000\n# café\n\nrequirepass \"é b\"\nhash-max-listpack-value 1kb\n";
    let expected = load(text).unwrap().settings;
    assert_eq!((expected.port, &expected.requirepass[..]), (7000, "é b".as_bytes()));

    let marked = format!("\u{feff}{text}");
    let mut variants: Vec<Vec<u8>> = vec![
        marked.clone().into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        b"\tPORT\t7000 \n  # caf\xe9 isn't\nRequirePass '\xc3\xa9 b'\nhash-max-ziplist-value \"1KB\"".into(),
    ];
    for text in [text, &marked] {
        variants.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        variants.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
    }
    for variant in variants {
        assert_eq!(load(&variant).unwrap().settings, expected, "{}", variant.escape_ascii());
    }
}

#[test]
fn errors_name_the_line_and_the_cause_but_no_secret() {
    for (line, cause) in [
        ("maxmemory 12x", "maxmemory '12x': argument must be a memory value"),
        ("maxmemroy 1", "unknown directive 'maxmemroy'; did you mean 'maxmemory'?"),
        ("tcp_keepalive 1", "unknown directive 'tcp_keepalive'; did you mean 'tcp-keepalive'?"),
        ("frobnicate 1", "unknown directive 'frobnicate'"),
        ("port 1 # mine", "port: wrong number of arguments (a comment needs a line of its own)"),
        ("bind ::1 # mine", "bind: Invalid bind address. (a comment needs a line of its own)"),
        ("port \"1\\n\"", "port '1\\n': argument couldn't be parsed into an integer"),
        ("unixsocketperm 1000", "unixsocketperm '1000': argument must be between 0 and 777 inclusive"),
        ("dir /no/such/place", "dir '/no/such/place': No such file or directory"),
        ("include /no/such/file", "cannot read '/no/such/file': No such file or directory"),
        (
            "cluster-announce-hostname a,b",
            "cluster-announce-hostname 'a,b': Hostnames may only contain alphanumeric characters, hyphens or dots",
        ),
        ("loadmodule a.so", "loadmodule: Mayfly cannot load modules"),
        ("requirepass \"hunter2", "unbalanced quotes"),
        ("requirepass hunter 2", "requirepass: wrong number of arguments"),
        ("requirepass=hunter2", "'requirepass' must be followed by a plain space and then its value"),
        ("requirepasshunter2", "'requirepass' must be followed by a plain space and then its value"),
        ("requirpass:hunter2", "unknown directive 'requirpass'; did you mean 'requirepass'?"),
    ] {
        let error = load(format!("# first\r\n\r\n{line}")).unwrap_err();
        assert_eq!(error.to_string(), format!("standard input, line 3: {cause}"));
    }
}

#[test]
fn ignored_directives_are_named_once() {
    let text = "save 9 1\nsave 3 10\ndynamic-hz yes\ndynamic-hz no\nappendonly no\nslaveof NO ONE\nrdb-del-sync-files no";
    let (settings, warnings) = load(text).unwrap().into_parts();
    assert_eq!(get(&settings, "save"), "9 1 3 10");
    assert_eq!(
        warnings,
        ["Ignoring directives that have no effect in Mayfly: dynamic-hz, rdb-del-sync-files"]
    );
    assert!(load("save 9 1\nsave \"\"").unwrap().into_parts().1.is_empty());
    assert!(load("save 9 1\nsave").unwrap().settings.save.is_empty());
}

#[test]
fn only_the_final_value_is_refused() {
    assert!(from_flags(&["--tls-key-file-pass", "", "-"], "tls-key-file-pass secret").is_ok());
    assert!(from_flags(&["--tls-key-file-pass", "secret", "-"], "tls-key-file-pass \"\"").is_err());
    assert!(Config::default().set("tls-key-file-pass", "secret").is_err());
}

#[test]
fn flags_are_read_as_redis_server_reads_them() {
    for (flags, name, value) in [
        (&["--save", ""][..], "save", ""),
        (&["--save", "--port", "1"], "save", ""),
        (&["--save"], "save", ""),
        (&["--save", "\"\""], "save", ""),
        (&["--save", "''"], "save", ""),
        (&["--cluster-slot-stats-enabled", "cpu", "net"], "cluster-slot-stats-enabled", "cpu net"),
        (&["--bind", "::1", "-10.0.0.1", "--port", "1"], "bind", "::1 -10.0.0.1"),
        (&["--bind", "::1 *"], "bind", "::1 *"),
        (&["--port 1", "--hz", "2"], "port", "1"),
        (&["--requirepass", "--a \"b"], "requirepass", "--a \"b"),
        (&["--requirepass=a=b c"], "requirepass", "a=b c"),
        (&["--port", "1", "-"], "hz", "7"),
        (&["-", "--hz", "8"], "hz", "8"),
    ] {
        assert_eq!(get(&from_flags(flags, "hz 7").unwrap().settings, name), value, "{flags:?}");
    }
    let error = from_flags(&["--port"], "").unwrap_err();
    assert_eq!(error.to_string(), "command line: port: wrong number of arguments");
    assert!(from_flags(&["stray"], "").is_err());
}

#[test]
fn includes_are_read_in_place_and_in_order() {
    let files = directory(&[
        ("main.conf", "hz 1\nport 1\ninclude conf.*/*.conf\ninclude none/*.conf\ntimeout 1"),
        ("conf.d/b.conf", "hz 3\ntimeout 3"),
        ("conf.d/a.conf", "hz 2\nport 2"),
        ("conf.d/.hidden.conf", "nonsense"),
    ]);
    let settings = load_main(&files).unwrap();
    assert_eq!((settings.hz, settings.port, settings.timeout), (3, 2, 1));
}

#[test]
fn an_include_cycle_is_an_error() {
    let files = directory(&[("main.conf", "include other.conf"), ("other.conf", "\ninclude main.conf")]);
    let error = load_main(&files).unwrap_err().to_string();
    assert!(
        error.contains("other.conf, line 2: ") && error.ends_with("main.conf' includes itself"),
        "{error}"
    );
}

#[test]
fn dir_becomes_absolute_and_anchors_includes() {
    let files = directory(&[("data/more.conf", "hz 4")]);
    let root = files.path().canonicalize().unwrap();
    let settings = load(format!("dir '{}'\ndir data\ninclude more.conf", root.display())).unwrap().settings;
    assert_eq!((settings.dir.as_ref(), settings.hz), (&*root.join("data"), 4));
}

#[test]
fn a_password_in_a_legacy_code_page_keeps_its_bytes_and_warns() {
    let (settings, warnings) = load(b"requirepass caf\xe9").unwrap().into_parts();
    assert_eq!(settings.requirepass, b"caf\xe9");
    assert!(warnings[0].starts_with("requirepass is not UTF-8"));
}
