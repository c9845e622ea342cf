//! The bulletin: a cluster's small control state that is not in its log, such as the cursors of its triggers.
//!
//! A replicant cannot add to its log, so this state has a file of its own. The primary posts entries to the
//! bulletin, and sends the whole bulletin down the standby stream. A deposed primary is therefore fenced off
//! from the bulletin just as it is from the log.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::host::{Host, Signal};
use crate::log::{Epoch, FileError, StateFile};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct BulletinEntries {
    /// The epoch of the last post, and a count of posts that never goes back within an epoch.
    pub version: (Epoch, u64),
    /// JSON, by key.
    entries: BTreeMap<String, String>,
}

impl StateFile for BulletinEntries {
    const NAME: &str = "bulletin";
    const VERSION: u32 = 1;
}

impl BulletinEntries {
    pub fn put(&mut self, key: &str, value: &impl Serialize) {
        let json = serde_json::to_string(value).expect("entries have only string keys");
        self.entries.insert(key.to_owned(), json);
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> serde_json::Result<Option<T>> {
        self.entries.get(key).map(|json| serde_json::from_str(json)).transpose()
    }

    /// Takes over another member's entries, if they are newer.
    pub fn adopt(&mut self, other: BulletinEntries) {
        if other.version > self.version {
            self.version = other.version;
            self.entries.extend(other.entries);
        }
    }
}

pub(super) struct Bulletin {
    host: Host,
    root: PathBuf,
    /// The entries as they are on disk.
    pub board: Signal<BulletinEntries>,
    saving: tokio::sync::Mutex<()>,
}

impl Bulletin {
    pub async fn open(host: &Host, root: &Path) -> Result<Arc<Bulletin>, FileError> {
        let disk = host.disk.clone();
        let directory = root.to_owned();
        let board = host.blocking(move || BulletinEntries::load(&*disk, &directory)).await?;
        let host = host.clone();
        let root = root.to_owned();
        let board = board.unwrap_or_default();
        Ok(Arc::new(Bulletin { host, root, board: Signal::new(board), saving: ().into() }))
    }

    /// Lets `change` edit the entries, and syncs the result to disk. The call cannot be cancelled halfway.
    pub async fn change<T: Send + 'static>(
        self: &Arc<Bulletin>,
        change: impl FnOnce(&mut BulletinEntries) -> T + Send + 'static,
    ) -> Result<T, FileError> {
        let bulletin = self.clone();
        let change = async move {
            let _alone = bulletin.saving.lock().await;
            let mut board = bulletin.board.get();
            let output = change(&mut board);
            if bulletin.board.read(|saved| *saved != board) {
                let disk = bulletin.host.disk.clone();
                let root = bulletin.root.clone();
                let save = move || board.save(&*disk, &root).map(|()| board.clone());
                bulletin.board.set(bulletin.host.blocking_with_descriptors(save).await?);
            }
            Ok(output)
        };
        self.host.uncancellable(change).await
    }

    /// Waits until no change is on its way to the disk.
    pub async fn settle(&self) {
        drop(self.saving.lock().await);
    }
}
