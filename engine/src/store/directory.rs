//! The data directory: which node it belongs to, and which of the histories in it is in use. Every call
//! blocks.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::StoreError;
use super::manifest::{Layout, Manifest};
use crate::host::{DiskLock, Host, Timestamp};
use crate::log::{Doing, FileError, Level, LogWriter, NodeId, Position, StateFile};

pub(super) const HISTORY_PREFIX: &str = "history-";
pub(super) const LOCK: &str = "lock";
/// An empty file that is there from the start of a [restore](super::Restoration) to its end.
pub(super) const RESTORE_MARKER: &str = "restoring";

/// Replacing this file is the one step that switches a node from one history to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct NodeFile {
    pub id: NodeId,
    /// The number of the history in use; 0 until the first is complete.
    pub current: u64,
    pub set_aside: Vec<SetAsideEntry>,
    /// The number of the last tail that was set aside. Tails and histories share one series of numbers.
    #[serde(default)]
    pub last_tail: u64,
    /// The format level of the newest build that has opened the directory.
    #[serde(default)]
    pub level: Level,
}

impl StateFile for NodeFile {
    const NAME: &str = "node";
    const VERSION: u32 = 2;
}

impl NodeFile {
    /// The number for the next history or tail.
    pub fn next_number(&self) -> u64 {
        self.current.max(self.last_tail) + 1
    }
}

/// How much of a history was set aside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum SetAsideKind {
    /// Its log and its databases. It may hold writes that a client was promised.
    #[default]
    Whole,
    /// Only the records after the fork, which were never acknowledged.
    Tail,
}

/// A history that lost a fork.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct SetAsideEntry {
    pub number: u64,
    pub time: Timestamp,
    /// The records after `fork`, up to `end`, are not known to be in the history that won.
    pub fork: Position,
    pub end: Position,
    #[serde(default)]
    pub kind: SetAsideKind,
}

#[derive(Clone)]
pub(super) struct Directory {
    pub host: Host,
    pub root: PathBuf,
}

impl Directory {
    /// Locks the directory, creating it and a first history if they do not exist.
    pub fn claim(&self) -> Result<(DiskLock, NodeFile), StoreError> {
        let disk = &*self.host.disk;
        let root = self.root.as_path();
        disk.ensure_directory(root).doing("create", root)?;
        let lock = self.lock()?;
        if disk.list(root).doing("list", root)?.iter().any(|name| name == RESTORE_MARKER) {
            return Err(StoreError::UnfinishedRestore(self.root.clone()));
        }
        Ok((lock, self.recover()?))
    }

    pub fn lock(&self) -> Result<DiskLock, StoreError> {
        match self.host.disk.lock(&self.root.join(LOCK)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Err(StoreError::InUse(self.root.clone()))
            }
            lock => Ok(lock.doing("lock", &self.root)?),
        }
    }

    /// Finds the history in use, or creates the first one. The caller holds the directory's lock.
    pub fn recover(&self) -> Result<NodeFile, StoreError> {
        let disk = &*self.host.disk;
        let root = self.root.as_path();
        // A killed process may have renamed a file here without syncing its name.
        disk.sync_directory(root).doing("sync", root)?;
        let mut node = match NodeFile::load(disk, root)? {
            Some(node) => node,
            None if self.histories()?.is_empty() => {
                let node = NodeFile {
                    id: NodeId(self.host.random_u64()),
                    current: 0,
                    set_aside: Vec::new(),
                    last_tail: 0,
                    level: Level::CURRENT,
                };
                node.save(disk, root)?;
                node
            }
            None => {
                return Err(FileError::damaged(root, "it has a history but no `node` file").into());
            }
        };
        self.sweep(&node)?;
        // From here on, an older build refuses the directory instead of misreading its log.
        if node.level < Level::CURRENT {
            node.level = Level::CURRENT;
            node.save(disk, root)?;
        }
        if node.current == 0 {
            node.current = 1;
            self.complete(&self.start(node.current)?, &Manifest::default())?;
            node.save(disk, root)?;
        }
        Ok(node)
    }

    pub fn layout(&self, number: u64) -> Layout {
        Layout(self.root.join(format!("{HISTORY_PREFIX}{number:06}")))
    }

    /// Creates the directory for a new history's database files.
    pub fn start(&self, number: u64) -> Result<Layout, FileError> {
        let layout = self.layout(number);
        self.host.disk.ensure_directory(&layout.databases()).doing("create", layout.root())?;
        Ok(layout)
    }

    /// Gives a new history, whose database files are synced, its log and its manifest.
    pub fn complete(&self, layout: &Layout, manifest: &Manifest) -> Result<(), FileError> {
        let disk = &*self.host.disk;
        disk.sync_directory(&layout.databases()).doing("sync", &layout.databases())?;
        LogWriter::create(&self.host, &layout.log(), manifest.lineage.tip())?;
        manifest.save(disk, layout.root())
    }

    /// Removes the histories that `node` does not name: unfinished ones, and replaced ones.
    pub fn sweep(&self, node: &NodeFile) -> Result<(), FileError> {
        let is_named = |number| {
            number == node.current || node.set_aside.iter().any(|loser| loser.number == number)
        };
        let histories = self.histories()?;
        if node.current != 0 && !histories.contains(&node.current) {
            return Err(FileError::damaged(
                &self.root,
                format!("history {} is missing", node.current),
            ));
        }
        histories
            .into_iter()
            .filter(|&number| !is_named(number))
            .try_for_each(|number| self.remove(number))
    }

    pub fn remove(&self, number: u64) -> Result<(), FileError> {
        let layout = self.layout(number);
        self.host.disk.remove_directory(layout.root()).doing("remove", layout.root())?;
        // The history's number may be used again, so sync the removal: power loss must not bring its files
        // back.
        self.host.disk.sync_directory(&self.root).doing("sync", &self.root)
    }

    fn histories(&self) -> Result<Vec<u64>, FileError> {
        let root: &Path = &self.root;
        let names = self.host.disk.list(root).doing("list", root)?;
        Ok(names
            .iter()
            .filter_map(|name| name.strip_prefix(HISTORY_PREFIX)?.parse().ok())
            .collect())
    }
}

/// The directory of log segments under `root`, which is either a data directory or the directory of one
/// history. For a data directory, it is that of the history in use. Returns `None` if `root` is neither.
pub(crate) fn log_directory(host: &Host, root: &Path) -> Result<Option<PathBuf>, FileError> {
    let directory = Directory { host: host.clone(), root: root.to_owned() };
    Ok(match NodeFile::load(&*host.disk, root)? {
        Some(node) => Some(directory.layout(node.current).log()),
        None => Manifest::load(&*host.disk, root)?.map(|_| Layout(root.to_owned()).log()),
    })
}
