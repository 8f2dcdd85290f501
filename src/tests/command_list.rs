//! Holds the command list in `docs/compatibility.md` to the command table.

use std::collections::BTreeMap;
use std::fs;

use crate::admin::all_specs;

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/compatibility.md");
const MARKER: &str = "<!-- The rest is generated: UPDATE_DOCS=1 cargo test --lib command_list -->\n";

fn command_list() -> String {
    let mut groups = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (group, row) in all_specs() {
        groups.entry(group.name).or_default().insert(row.name, row);
    }
    let mut text = String::new();
    for (group, rows) in groups {
        text += &format!("\n### {group}\n\n");
        for (name, row) in rows {
            let usage = format!("{} {}", name.replace('|', " ").to_uppercase(), row.syntax);
            text += &format!("- `{}`: {}\n", usage.trim_end(), row.summary);
        }
    }
    text
}

#[test]
fn the_documented_commands_are_those_of_the_table() {
    let page = fs::read_to_string(PATH).unwrap();
    let (prose, listed) = page.split_once(MARKER).expect("the page has its marker");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(PATH, [prose, MARKER, &command_list()].concat()).unwrap();
    } else {
        assert!(
            listed == command_list(),
            "docs/compatibility.md is stale; run UPDATE_DOCS=1 cargo test --lib command_list"
        );
    }
}
