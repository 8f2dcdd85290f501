//! Finds out at the start whether `dir` can be written, instead of at the first save.

use std::fs::{self, File};
use std::io;
use std::path::{self, Path};

use crate::config::{Settings, describe_io_error};

/// Fails if the server is set up to write files there and cannot.
pub fn check(settings: &Settings) -> io::Result<()> {
    let writers = [
        (settings.appendonly, "appendonly"),
        (!settings.save.is_empty(), "save"),
        (settings.warm_restart, "warm-restart"),
        (settings.has_bus(), "cluster-enabled"),
    ];
    let Some((_, directive)) = writers.into_iter().find(|(is_on, _)| *is_on) else { return Ok(()) };
    let folder = path::absolute(&settings.dir)?;
    try_writing(&folder).map_err(|error| {
        let cause = describe_io_error(&error);
        io::Error::other(format!("dir {folder:?} is not writable, which {directive} needs: {cause}"))
    })
}

/// Only trying tells: permissions say nothing of a special file system, or of a network's rules.
fn try_writing(folder: &Path) -> io::Result<()> {
    let path = folder.join(format!(".mayfly-{:016x}.tmp", rand::random::<u64>()));
    File::create_new(&path)?;
    fs::remove_file(path)
}
