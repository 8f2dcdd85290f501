use super::rig::Rig;

/// Runs `commands`, and gives each notification that they cause as `channel message`, without `__` and `@0__`.
fn published(rig: &mut Rig, classes: &str, commands: &str) -> Vec<String> {
    let listener = rig.connect();
    rig.run_as(listener, &format!("CONFIG SET notify-keyspace-events {classes}\nPSUBSCRIBE *"));
    rig.run(commands);
    let received = rig.received(listener);
    rig.disconnect(listener);
    let messages = received.split(r#"["pmessage" "*" "__"#).skip(1);
    messages.map(|text| text.replace("@0__", "").replace(['"', ']'], "").trim().to_owned()).collect()
}

#[test]
fn replacing_a_value_is_announced_and_changing_it_is_not() {
    let mut rig = Rig::new();
    rig.run("SADD set a\nSET a 1\nSET b 1\nSET c 1");
    assert!(published(&mut rig, "Eoc", "INCR a\nAPPEND a 1\nSET new 1\nSET a 1 NX").is_empty());
    assert_eq!(
        published(&mut rig, "Koc$", "SET a 2\nSUNIONSTORE b set"),
        ["keyspace:a overwritten", "keyspace:a set", "keyspace:b overwritten", "keyspace:b type_changed"]
    );
    assert_eq!(
        published(&mut rig, "Kcg", "COPY set c REPLACE\nRENAME a c"),
        [
            "keyspace:c copy_to",
            "keyspace:c type_changed",
            "keyspace:a rename_from",
            "keyspace:c rename_to",
            "keyspace:c type_changed"
        ]
    );
}

#[test]
fn subkey_channels_name_the_fields_that_changed() {
    let mut rig = Rig::new();
    assert_eq!(
        published(&mut rig, "hSTIV", "HSET h a 1 1:b, 2"),
        [
            "subkeyspace:h hset|1:a,4:1:b,",
            "subkeyevent:hset 1:h|1:a,4:1:b,",
            r"subkeyspaceitem:h\na hset",
            r"subkeyspaceitem:h\n1:b, hset",
            "subkeyspaceevent:hset|h 1:a,4:1:b,"
        ]
    );
    assert_eq!(published(&mut rig, "hS", "HDEL h a missing a"), ["subkeyspace:h hdel|1:a"]);
    assert!(published(&mut rig, "$S", "HSETEX h PX 5 FIELDS 1 c 1").is_empty());
    rig.skip(6);
    assert_eq!(published(&mut rig, "hS", "HGET h c"), ["subkeyspace:h hexpired|1:c"]);
}
