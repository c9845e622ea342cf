//! Notices files that are removed under a running node.
//!
//! Writes to an open file that has been unlinked still succeed, but are lost when the process ends. Nothing
//! in the commit path would notice, so a task checks periodically that the files still exist.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::History;
use super::directory::NodeFile;
use super::manifest::Manifest;
use crate::log::{Position, StateFile};

const LOOK_INTERVAL: Duration = Duration::from_secs(2);

/// What must be on the disk.
#[derive(Clone, PartialEq)]
struct ExpectedFiles {
    checkpoint: Position,
    database_files: usize,
    active_segment: PathBuf,
}

impl History {
    /// The task that halts the node if its files are gone.
    pub(super) async fn watch_files(self: Arc<History>) {
        let host = &self.context.host;
        loop {
            host.sleep(LOOK_INTERVAL).await;
            let Some(expected) = self.expected_files() else {
                // A checkpoint is running, and may be the only job that is stuck on a disk that hangs.
                // Probe the disk with a timed job, so that the hang is detected.
                let disk = host.disk.clone();
                let root = self.layout.root().to_owned();
                let _ =
                    self.log.with_hang_detection(0, host.blocking(move || disk.list(&root))).await;
                continue;
            };
            let history = self.clone();
            let sought = expected.clone();
            let look = host.blocking(move || history.first_missing(&sought));
            let missing = self.log.with_hang_detection(0, look).await;
            // The node itself may have removed a file meanwhile.
            if let Some(path) = missing.filter(|_| self.expected_files() == Some(expected)) {
                return self.log.lose_files(&format_args!("{} is gone", path.display()));
            }
        }
    }

    /// `None` during a checkpoint.
    fn expected_files(&self) -> Option<ExpectedFiles> {
        let manifest = self.manifest.try_lock().ok()?;
        Some(ExpectedFiles {
            checkpoint: manifest.position(),
            database_files: manifest.databases.len(),
            active_segment: self.log.active_segment(),
        })
    }

    /// The first expected file that is missing. Any other error is left for the code that uses the files to
    /// report. Blocks.
    fn first_missing(&self, expected: &ExpectedFiles) -> Option<PathBuf> {
        let disk = &*self.context.host.disk;
        let lacks = |directory: &Path, is_whole: &dyn Fn(&[String]) -> bool| {
            let names = disk.list(directory);
            names.map_or_else(|it| it.kind() == std::io::ErrorKind::NotFound, |it| !is_whole(&it))
        };
        let root = self.layout.root().parent()?;
        let node_file = root.join(NodeFile::NAME);
        // The directory may have been removed and created again by another server, so compare the node id.
        if NodeFile::load(disk, root).is_ok_and(|it| it.is_none_or(|it| it.id != self.context.node))
        {
            return Some(node_file);
        }
        for path in [self.layout.root().join(Manifest::NAME), expected.active_segment.clone()] {
            if lacks(path.parent()?, &|names| names.iter().any(|name| path.ends_with(name))) {
                return Some(path);
            }
        }
        let databases = self.layout.databases();
        lacks(&databases, &|names| names.len() >= expected.database_files)
            .then(|| databases.join("*.sqlite"))
    }
}
