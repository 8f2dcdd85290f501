//! Changing files so that a crash leaves them whole.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use crate::config::text;

/// Replaces a file with what `edit` makes of it, in one step, so a crash leaves the old file or the new one.
pub fn replace_file(path: &Path, edit: impl FnOnce(&[u8]) -> Vec<u8>) -> io::Result<()> {
    // Replace what a symbolic link points to, not the link.
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let (existing, metadata) = match fs::metadata(&path) {
        Ok(metadata) if metadata.is_file() => (text::read_limited(File::open(&path)?)?, Some(metadata)),
        Ok(_) => return Err(io::Error::other("It is not a regular file")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => (Vec::new(), None),
        Err(error) => return Err(error),
    };

    let temporary = path.with_file_name(format!(".mayfly-{:016x}.tmp", rand::random::<u64>()));
    let replaced =
        write_like(&temporary, &edit(&existing), metadata).and_then(|()| fs::rename(&temporary, &path));
    if replaced.is_err() {
        // The first error is the one worth reporting.
        fs::remove_file(&temporary).ok();
    }
    replaced?;
    sync_folder(&path.with_file_name("."))
}

/// Creates a file with the owner and permissions of `original`. Until then it is private, as it may hold a password.
fn write_like(path: &Path, contents: &[u8], original: Option<Metadata>) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(contents)?;
    if let Some(original) = original {
        // Only root may give a file away; anyone else keeps at least the group, if allowed.
        fchown(&file, Some(original.uid()), Some(original.gid()))
            .or_else(|_| fchown(&file, None, Some(original.gid())))
            .ok();
        file.set_permissions(original.permissions())?;
    }
    file.sync_all()
}

/// Makes the names in a folder durable.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    match File::open(path)?.sync_all() {
        // Some network and shared file systems cannot do it.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EBADF)) => Ok(()),
        outcome => outcome,
    }
}
