//! First inputs and a dictionary for each target, made by the server itself.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::{env, fs};

use rand::RngExt;

use super::commands::{EDGES, TEMPLATES};
use super::families::{FAMILIES, Family, KEYS};
use super::node::Node;
use super::rig::Rig;
use super::template::expand;
use super::vocabulary::Source;
use crate::rdb::payload;
use crate::resp::encode_command;
use crate::server::config_files::fuzzing::directives;

const ACL_FILE: &str = "user default on nopass ~* &* +@all\n# note\n\
    user u on >p <p >q %R~a* %W~b resetchannels &c? -@all +@read +config|get -get +select|1 (~x +set) (allkeys)\n\
    user v reset off allcommands nocommands clearselectors sanitize-payload \
    #e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855\n";

/// With `FUZZ_SEEDS` set to a folder, fills it with seeds, writes `<folder>.dict`, and exits.
pub fn prepare(target: &str) {
    let Some(folder) = env::var_os("FUZZ_SEEDS").map(PathBuf::from) else { return };
    let seeds = seeds(target);
    fs::create_dir_all(&folder).unwrap();
    seeds
        .iter()
        .zip(0..)
        .for_each(|(seed, number)| fs::write(folder.join(format!("seed-{number}")), seed).unwrap());
    let words = seeds.iter().flat_map(|seed| seed.split(|byte| !byte.is_ascii_graphic()));
    let words: BTreeSet<_> = words.chain(EDGES.split_whitespace().map(str::as_bytes)).collect();
    let entries = words.iter().filter(|word| (2..42).contains(&word.len())).map(|word| {
        format!("\"{}\"\n", word.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>())
    });
    fs::write(folder.with_extension("dict"), entries.collect::<String>()).unwrap();
    std::process::exit(0);
}

fn seeds(target: &str) -> Vec<Vec<u8>> {
    let mut source = Source::new(1);
    let unsealed = |bytes: Vec<u8>| bytes[..bytes.len() - 8].to_vec();
    let families = FAMILIES.iter().chain([&KEYS]);
    match target {
        "resp" => (TEMPLATES
            .iter()
            .map(|line| [vec![source.rng.random_range(0..4) * 16], encoded(line, &mut source)].concat()))
        .chain([b"\x01SET \"a\\x41\\n\" 'b c'\r\n*0\r\nGET a\n".into()])
        .collect(),
        "config" => {
            directives().map(|(name, default)| format!("{name} {default}\r\n# \"a\"\n").into()).collect()
        }
        "bus" => crate::cluster::fuzzing::seeds(),
        "acl" => ACL_FILE.lines().chain([ACL_FILE]).map(Vec::from).collect(),
        "rdb" => families
            .flat_map(|family| [3, 12].map(|commands| filled(family, commands, &mut source)))
            .map(|node| unsealed(node.disk.get("dump.rdb")))
            .collect(),
        "restore" => families
            .flat_map(|family| [3, 30].map(|commands| filled(family, commands, &mut source)))
            .flat_map(|node| {
                node.rig.engine.cx.db.dict().iter().map(|item| payload::dump(item, true)).collect::<Vec<_>>()
            })
            .chain([payload::dump_functions([&source_of_library()[..]].into_iter(), false)])
            .map(unsealed)
            .collect(),
        "aof" => families
            .map(|family| {
                let lines = ["SELECT 0", "MULTI"].into_iter().chain(family.builders()).chain(["EXEC"]);
                lines.flat_map(|line| encoded(line, &mut source)).chain(*b"#TS:1\r\n").collect()
            })
            .chain([b"file a.aof seq 1 type b\nfile \"b c\" seq 2 type h\nfile a.aof seq 3 type i\n".into()])
            .chain([[
                filled(&KEYS, 3, &mut Source::new(2)).disk.get("dump.rdb"),
                b"*1\r\n$4\r\nPING\r\n".into(),
            ]
            .concat()])
            .collect(),
        "lua" => super::lua::USES.iter().zip(0..).map(|(row, index)| [&[index], row.1].concat()).collect(),
        _ => (0..200).map(|_| (0..200).map(|_| source.rng.random()).collect()).collect(),
    }
}

fn source_of_library() -> Vec<u8> {
    Source::new(0).word("library")
}

fn encoded(template: &str, source: &mut Source) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_command(&mut bytes, expand(template, source).iter().map(Vec::as_slice));
    bytes
}

/// Holds data of one family, and has saved it.
fn filled(family: &Family, commands: usize, source: &mut Source) -> Node {
    let mut node = Node::new(&[]);
    for line in family.builders().iter().cycle().take(commands) {
        node.send(Rig::MAIN, &expand(line, source));
    }
    node.rig.run("SAVE");
    node
}
