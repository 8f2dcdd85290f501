//! What the targets in `tests/fuzz` run. None of it opens a socket or a file that an input names.

mod commands;
#[path = "../tests/disk.rs"]
pub mod disk;
#[path = "../../tests/differential/families.rs"]
pub mod families;
mod files;
mod lua;
mod node;
#[path = "../tests/rig.rs"]
pub mod rig;
mod seeds;
#[path = "../../tests/differential/template.rs"]
pub mod template;
#[path = "../../tests/differential/vocabulary.rs"]
pub mod vocabulary;

pub use crate::cluster::fuzzing::bus;
pub use crate::server::config_files::fuzzing::config;
pub use commands::commands;
pub use files::{acl, aof, rdb, restore};
pub use lua::lua;
pub use seeds::prepare;

use crate::resp::{Input, Limits, ProtocolError};
use node::Node;

/// Bytes frame the same however they are split, and whatever they ask for gets well-formed replies.
pub fn resp(input: &[u8]) {
    let Some((&piece, bytes)) = input.split_first() else { return };
    let limits = Limits { max_bulk: 1 << 20, authenticated: piece < 128, ..Limits::NONE };
    let whole = frame(bytes, usize::MAX, limits);
    assert_eq!(frame(bytes, usize::from(piece % 128) + 1, limits), whole);
    if piece.is_multiple_of(32) && !whole.0.is_empty() {
        Node::new(&[]).send_bytes(rig::Rig::MAIN, bytes);
    }
}

fn frame(bytes: &[u8], piece: usize, limits: Limits) -> (Vec<Vec<Vec<u8>>>, Result<(), ProtocolError>) {
    let (mut input, mut commands) = (Input::default(), Vec::new());
    let outcome = bytes.chunks(piece).try_for_each(|piece| {
        input.buffer().extend_from_slice(piece);
        loop {
            input.parse(limits)?;
            let found = input.len();
            commands.extend((0..found).map(|index| input.command(index).iter().map(Vec::from).collect()));
            input.drop_commands();
            if found == 0 {
                return Ok(());
            }
        }
    });
    (commands, outcome)
}
