//! The directories that a command is given.

use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::admin::permissions::is_own_name;

/// Parses a path argument. Refuses a URL, which would otherwise pass for a path and create a directory such
/// as `s3:`.
pub(super) fn local_path(text: &str) -> Result<PathBuf, String> {
    match text.split_once("://") {
        Some((scheme, _)) if !scheme.contains('/') => Err(format!(
            "that is a URL, and this must be a directory on this machine; mount the {scheme} \
             storage, or copy the directory there afterwards"
        )),
        _ => Ok(text.into()),
    }
}

/// If the command runs as root in another user's directory, gives the files that it made to that user, who
/// could not read them otherwise.
pub(super) fn hand_to_owner(directory: &Path) -> io::Result<()> {
    let owner = match fs::metadata(directory) {
        Ok(owner) if rustix::process::geteuid().is_root() && owner.uid() != 0 => owner,
        _ => return Ok(()),
    };
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if entry.file_name().to_str().is_some_and(is_own_name) {
            hand_over(&entry.path(), &owner)?;
        }
    }
    Ok(())
}

/// Changes the owner of `path` and of everything under it. Follows no symbolic link, and skips a file with a
/// second hard link, since that could be any of root's files.
fn hand_over(path: &Path, owner: &fs::Metadata) -> io::Result<()> {
    let found = fs::symlink_metadata(path)?;
    if found.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| hand_over(&entry?.path(), owner))?;
    } else if found.nlink() > 1 {
        return Ok(());
    }
    lchown(path, Some(owner.uid()), Some(owner.gid()))
}
