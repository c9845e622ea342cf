//! Sets who may read a data directory or a backup, including files that existed before the command ran.

use std::io;
use std::path::Path;

use crate::host::{Host, Readers};

/// The names that a server or a backup creates at the top of its directory. Anything else there belongs to
/// the user, and keeps its permissions.
const OWN_NAMES: [&str; 8] =
    ["backup", "backups", "bulletin", "hints", "lock", "node", "pause", "role"];
const OWN_PREFIXES: [&str; 2] = ["history-", "chain-"];

/// Makes `directory`, and Understudy's own files in it, readable by `readers` and nobody else.
pub(crate) fn set_readers(host: &Host, directory: &Path, readers: Readers) {
    descend(host, directory, readers, &is_own_name);
}

pub(crate) fn is_own_name(name: &str) -> bool {
    OWN_NAMES.contains(&name) || OWN_PREFIXES.iter().any(|start| name.starts_with(start))
}

fn descend(host: &Host, path: &Path, readers: Readers, is_own: &dyn Fn(&str) -> bool) {
    match host.disk.set_readers(path, readers) {
        // Only warn, because a mounted volume may belong to another user. The files created in it are still
        // protected.
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            tracing::warn!("cannot set who may read {}: {error}", path.display());
        }
        _ => {}
    }
    for name in host.disk.list(path).unwrap_or_default().iter().filter(|name| is_own(name)) {
        descend(host, &path.join(name), readers, &|_| true);
    }
}
