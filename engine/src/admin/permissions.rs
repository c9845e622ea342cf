//! Who may read a data directory or a backup that was there before the command.

use std::io;
use std::path::Path;

use crate::host::{Host, Readers};

/// What a server or a backup makes at the top of its directory. Whatever else is there is the
/// user's, and stays as it is.
const OWN_NAMES: [&str; 8] =
    ["backup", "backups", "bulletin", "hints", "lock", "node", "pause", "role"];
const OWN_PREFIXES: [&str; 2] = ["history-", "chain-"];

/// Gives `directory`, and what is ours in it, to `readers` and nobody else.
pub(crate) fn set_readers(host: &Host, directory: &Path, readers: Readers) {
    descend(host, directory, readers, &is_own_name);
}

pub(crate) fn is_own_name(name: &str) -> bool {
    OWN_NAMES.contains(&name) || OWN_PREFIXES.iter().any(|start| name.starts_with(start))
}

fn descend(host: &Host, path: &Path, readers: Readers, is_own: &dyn Fn(&str) -> bool) {
    match host.disk.set_readers(path, readers) {
        // A mounted volume may be another user's. What is made in it is protected all the same.
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            tracing::warn!("cannot set who may read {}: {error}", path.display());
        }
        _ => {}
    }
    for name in host.disk.list(path).unwrap_or_default().iter().filter(|name| is_own(name)) {
        descend(host, &path.join(name), readers, &|_| true);
    }
}
