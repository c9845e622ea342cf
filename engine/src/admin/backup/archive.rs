//! A backup directory. Every call blocks.
//!
//! ```text
//! backup             the index: what has been copied and checked
//! chain-000001/
//!   manifest, pages  a snapshot
//!   log/             the records after it
//! ```
//!
//! A later backup adds records to the last chain. Where the server's log no longer continues that
//! one, it starts another, and the older chains still serve their own stretch of time.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::admin::OperatorError;
use crate::host::{DiskLock, File, Host, OpenMode, Timestamp};
use crate::log::{Doing, FileError, Lineage, Position, StateFile};
use crate::replication::{BackupId, BackupMark};

/// A chunk is at most this long.
const CHUNK_BYTES_MAX: u32 = 16 << 20;

#[derive(Default, Serialize, Deserialize)]
struct Index {
    /// The id by which a server knows which backup it keeps log for. A run that finds no id adds one.
    #[serde(default)]
    id: Option<BackupId>,
    chains: Vec<Chain>,
}

impl StateFile for Index {
    const NAME: &str = "backup";
    const VERSION: u32 = 1;
}

/// A snapshot and the log after it. Every state from the snapshot to the end of that log can be restored.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Chain {
    pub number: u64,
    /// The position of the snapshot. If it is zero, the snapshot is empty and the log holds the whole
    /// history.
    pub first: Position,
    /// By the server's clock, nothing in the snapshot was committed after this.
    pub since: Timestamp,
    /// The lineage of the chain's log, up to its last record.
    pub(in crate::admin) lineage: Lineage,
    /// Everything that was acknowledged by this time is in the chain. It is zero if no such time is known. It
    /// can be earlier than `since`, if the snapshot came from a copy that was out of touch with its source.
    pub(in crate::admin) until: Timestamp,
}

impl Chain {
    pub fn last(&self) -> Position {
        self.lineage.tip().position
    }

    pub fn known_until(&self) -> Option<Timestamp> {
        Some(self.until).filter(|until| *until > Timestamp(0))
    }
}

pub(crate) struct Archive {
    pub(in crate::admin) host: Host,
    root: PathBuf,
    index: Index,
    _lock: Option<DiskLock>,
}

impl Archive {
    /// Opens a backup for reading; `None` if the directory holds none.
    pub fn open(host: &Host, root: &Path) -> Result<Option<Archive>, FileError> {
        let archive =
            |index| Archive { host: host.clone(), root: root.to_owned(), index, _lock: None };
        Ok(Index::load(&*host.disk, root)?.map(archive))
    }

    /// Opens a backup in order to add to it, or starts one in an empty directory.
    pub fn claim(host: &Host, root: &Path) -> Result<Archive, OperatorError> {
        let disk = &*host.disk;
        let shown = root.display();
        disk.ensure_directory(root).doing("create", root)?;
        let is_ours =
            |name: &String| ["lock", "backup.draft", "lost+found"].contains(&name.as_str());
        if Index::load(disk, root)?.is_none()
            && !disk.list(root).doing("list", root)?.iter().all(is_ours)
        {
            return Err(OperatorError::Impossible(format!(
                "{shown} is neither empty nor a backup"
            )));
        }
        let lock = match disk.lock(&root.join("lock")) {
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {
                return Err(OperatorError::Impossible(format!(
                    "another backup is writing to {shown}"
                )));
            }
            lock => lock.doing("lock", root)?,
        };
        let mut index = Index::load(disk, root)?.unwrap_or_default();
        index.id.get_or_insert_with(|| BackupId(host.random_u64() as u32));
        index.save(disk, root)?;
        Ok(Archive { host: host.clone(), root: root.to_owned(), index, _lock: Some(lock) })
    }

    /// Oldest first.
    pub fn chains(&self) -> &[Chain] {
        &self.index.chains
    }

    /// The mark that tells a server how much log to keep for this backup; `None` before the first chain.
    pub(in crate::admin) fn mark(&self) -> Option<BackupMark> {
        let chain = self.chains().last()?;
        Some(BackupMark {
            id: self.index.id?,
            directory: self.root.display().to_string(),
            position: chain.last(),
            until: chain.until,
            follows: false,
        })
    }

    pub(in crate::admin) fn directory(&self, number: u64) -> PathBuf {
        self.root.join(format!("chain-{number:06}"))
    }

    pub fn log_directory(&self, chain: &Chain) -> PathBuf {
        self.directory(chain.number).join("log")
    }

    /// Creates an empty directory for a new chain, and returns the chain's number.
    pub(in crate::admin) fn start_chain(&self) -> Result<u64, FileError> {
        let number = self.chains().last().map_or(1, |chain| chain.number + 1);
        let directory = self.directory(number);
        match self.host.disk.remove_directory(&directory).doing("remove", &directory) {
            Err(error) if !error.is_not_found() => return Err(error),
            _ => self.host.disk.ensure_directory(&directory).doing("create", &directory)?,
        }
        Ok(number)
    }

    /// Saves `chain` in the index, which makes its files part of the backup. They must already be durable.
    pub(in crate::admin) fn record(&mut self, chain: &Chain) -> Result<(), FileError> {
        self.index.chains.retain(|other| other.number != chain.number);
        self.index.chains.push(chain.clone());
        self.index.save(&*self.host.disk, &self.root)
    }

    pub(in crate::admin) fn pages(
        &self,
        number: u64,
        mode: OpenMode,
    ) -> Result<PagesFile, FileError> {
        let path = self.directory(number).join("pages");
        Ok(PagesFile {
            file: self.host.disk.open(&path, mode).doing("open", &path)?,
            path,
            offset: 0,
        })
    }
}

/// A snapshot's chunks as they were sent, each after its length. Every page has its own checksum.
pub(in crate::admin) struct PagesFile {
    file: Arc<dyn File>,
    path: PathBuf,
    offset: u64,
}

impl PagesFile {
    pub fn append(&mut self, chunk: &[u8]) -> Result<(), FileError> {
        let framed = [&(chunk.len() as u32).to_le_bytes(), chunk].concat();
        self.file.write_at(&framed, self.offset).doing("write", &self.path)?;
        self.offset += framed.len() as u64;
        Ok(())
    }

    pub fn sync(&self) -> Result<(), FileError> {
        self.file.sync().doing("sync", &self.path)
    }

    /// Reads the next chunk; `None` after the last.
    pub fn next_chunk(&mut self) -> Result<Option<Vec<u8>>, FileError> {
        let left_bytes = self.file.size().doing("measure", &self.path)?.saturating_sub(self.offset);
        if left_bytes == 0 {
            return Ok(None);
        }
        let mut length = [0; 4];
        self.file.read_at(&mut length, self.offset).doing("read", &self.path)?;
        let length = u32::from_le_bytes(length);
        if length > CHUNK_BYTES_MAX || 4 + u64::from(length) > left_bytes {
            return Err(FileError::damaged(&self.path, "a chunk runs past its end"));
        }
        let mut chunk = vec![0; length as usize];
        self.file.read_at(&mut chunk, self.offset + 4).doing("read", &self.path)?;
        self.offset += 4 + u64::from(length);
        Ok(Some(chunk))
    }
}
