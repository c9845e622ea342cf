//! Keeps the log that each known backup still needs, so that its next run can continue where the last ended.
//!
//! The holds belong to this node alone, like its log, so they are stored in a file and are not replicated.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::host::{Host, Timestamp};
use crate::log::{FileError, Holds, Position, StateFile};
use crate::store::Store;

/// The name of a hold that keeps the whole log from the start of the process until the file has been read.
const STARTING_HOLD: &str = "backups";
/// The most backups that are remembered. Without a limit, a script that backs up into a new directory each
/// time would make the file grow for ever.
const BACKUPS_MAX: usize = 64;
const DIRECTORY_CHARACTERS_MAX: usize = 500;

/// A random number that identifies a backup directory, even after the directory has been moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct BackupId(pub u32);

impl fmt::Display for BackupId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:08x}", self.0)
    }
}

/// How far a backup has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct BackupMark {
    pub id: BackupId,
    /// The backup's path at its last run, on the machine that ran it.
    pub directory: String,
    /// The backup needs the records after this position.
    pub position: Position,
    pub until: Timestamp,
    /// Whether the last run used `--follow`. Such a backup should never be far behind.
    #[serde(default)]
    pub follows: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct BackupStatus {
    pub mark: BackupMark,
    /// Whether the log has lost records that the backup needs, so that its next run will leave a gap.
    pub is_cut_loose: bool,
    /// The time since the mark's `until`.
    pub age: Duration,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct BackupsFile {
    backups: BTreeMap<BackupId, BackupMark>,
}

impl StateFile for BackupsFile {
    const NAME: &str = "backups";
    const VERSION: u32 = 1;
}

#[derive(Clone)]
pub(crate) struct BackupHolds {
    host: Host,
    store: Arc<Store>,
    /// The contents of the file on disk. The lock is held while the file is written.
    file: Arc<tokio::sync::Mutex<BackupsFile>>,
}

fn hold_name(id: BackupId) -> String {
    format!("backups/{id}")
}

impl BackupHolds {
    pub fn hold_everything(holds: &Holds) {
        holds.set(STARTING_HOLD, Position::ZERO);
    }

    pub async fn open(host: &Host, store: &Arc<Store>) -> Result<BackupHolds, FileError> {
        let disk = host.disk.clone();
        let root = store.root().to_owned();
        let file = host.blocking(move || BackupsFile::load(&*disk, &root)).await?;
        let file = file.unwrap_or_default();
        for mark in file.backups.values().filter(|mark| !is_cut_loose(store, mark)) {
            store.holds().set_until_cut_loose(&hold_name(mark.id), mark.position);
        }
        store.holds().release(STARTING_HOLD);
        Ok(BackupHolds { host: host.clone(), store: store.clone(), file: Arc::new(file.into()) })
    }

    /// Keeps the log after `mark`, and releases the earlier log that the same backup needed before.
    pub async fn keep(&self, mut mark: BackupMark) -> Result<(), FileError> {
        mark.directory = mark.directory.chars().take(DIRECTORY_CHARACTERS_MAX).collect();
        let change = move |backups: &mut BTreeMap<BackupId, BackupMark>| {
            backups.remove(&mark.id);
            let stalest = backups.values().min_by_key(|other| other.until).map(|other| other.id);
            if let Some(stalest) = stalest.filter(|_| backups.len() >= BACKUPS_MAX) {
                backups.remove(&stalest);
            }
            backups.insert(mark.id, mark);
        };
        self.change(change).await
    }

    /// Forgets the backups with this id or directory, and returns them.
    pub async fn forget(&self, name: String) -> Result<Vec<BackupMark>, FileError> {
        self.change(move |backups| {
            let is_meant = |id: &BackupId, mark: &mut BackupMark| {
                id.to_string() == name || mark.directory == name
            };
            backups.extract_if(.., is_meant).map(|(_, mark)| mark).collect()
        })
        .await
    }

    pub async fn status(&self) -> Vec<BackupStatus> {
        let describe = |mark: &BackupMark| BackupStatus {
            mark: mark.clone(),
            is_cut_loose: is_cut_loose(&self.store, mark),
            age: self.host.wall_time().since(mark.until),
        };
        self.file.lock().await.backups.values().map(describe).collect()
    }

    /// Changes the file and then the holds, even if the caller stops waiting.
    async fn change<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut BTreeMap<BackupId, BackupMark>) -> T + Send + 'static,
    ) -> Result<T, FileError> {
        let mut saved = self.file.clone().lock_owned().await;
        let BackupHolds { host, store, .. } = self.clone();
        let save = move || {
            let mut file = saved.clone();
            let output = change(&mut file.backups);
            file.save(&*host.disk, store.root())?;
            for mark in file.backups.values().filter(|mark| !is_cut_loose(&store, mark)) {
                store.holds().set_until_cut_loose(&hold_name(mark.id), mark.position);
            }
            for id in saved.backups.keys().filter(|id| !file.backups.contains_key(id)) {
                store.holds().release(&hold_name(*id));
            }
            *saved = file;
            Ok(output)
        };
        self.host.blocking(save).await
    }
}

fn is_cut_loose(store: &Store, mark: &BackupMark) -> bool {
    mark.position < store.history().log().oldest().previous()
}
