//! A data directory while a restore fills it.
//!
//! A half-finished restore looks like a valid store that merely ends too early, so a server would start on
//! it. A marker file prevents that: it is made durable before anything else is written, and is removed
//! last.

use std::path::Path;
use std::sync::Arc;

use super::directory::{Directory, HISTORY_PREFIX, LOCK, RESTORE_MARKER};
use super::{SetUp, Store, StoreError, StoreOptions};
use crate::config::StorageConfig;
use crate::host::{DiskLock, Host, OpenMode};
use crate::log::{Doing, FileError};

pub(crate) struct Restoration {
    store: Arc<Store>,
}

impl Restoration {
    /// Opens an empty store in `root`. The directory must be empty, except for files left by an interrupted
    /// restore.
    pub async fn begin(host: &Host, root: &Path, set_up: SetUp) -> Result<Restoration, StoreError> {
        let directory = Directory { host: host.clone(), root: root.to_owned() };
        let claiming = directory.clone();
        let job = move || Ok::<_, StoreError>((claiming.clear_for_restore()?, claiming.recover()?));
        let claim = host.blocking(job).await?;
        let store = Store::assemble(
            directory,
            claim,
            StoreOptions::plain(StorageConfig::default(), set_up),
        );
        Ok(Restoration { store: store.await? })
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// Closes the store and removes the marker file, so that a server can start on the directory.
    pub async fn finish(self) -> Result<(), StoreError> {
        let _held_until_the_marker_is_gone = self.store.disk_lock.lock().take();
        self.store.close().await?;
        let Directory { host, root } = self.store.directory.clone();
        let job = move || {
            let marker = root.join(RESTORE_MARKER);
            host.disk.remove_file(&marker).doing("remove", &marker)?;
            host.disk.sync_directory(&root).doing("sync", &root)
        };
        Ok(self.store.context.host.blocking(job).await?)
    }

    /// Stops without removing the marker file, so that only another restore can use the directory.
    pub async fn abandon(self) {
        self.store.history().abandon().await;
    }
}

impl Directory {
    /// Locks the directory and marks it, and removes all that an earlier restore has made.
    fn clear_for_restore(&self) -> Result<DiskLock, StoreError> {
        let disk = &*self.host.disk;
        let root = self.root.as_path();
        disk.ensure_directory(root).doing("create", root)?;
        // Check once before locking, so that no lock file is created in a directory that holds other data.
        self.leftover_restore_files()?;
        let lock = self.lock()?;
        let litter = self.leftover_restore_files()?;
        let marker = root.join(RESTORE_MARKER);
        disk.open(&marker, OpenMode::Create).doing("create", &marker)?;
        disk.sync_directory(root).doing("sync", root)?;
        let remove = |name: &String| -> Result<(), FileError> {
            let path = root.join(name);
            match name.starts_with(HISTORY_PREFIX) {
                true => disk.remove_directory(&path).doing("remove", &path),
                false => disk.remove_file(&path).doing("remove", &path),
            }
        };
        litter.iter().try_for_each(remove)?;
        disk.sync_directory(root).doing("sync", root)?;
        Ok(lock)
    }

    /// The names that an interrupted restore has left. Fails if the directory holds anything else.
    fn leftover_restore_files(&self) -> Result<Vec<String>, StoreError> {
        let mut names = self.host.disk.list(&self.root).doing("list", &self.root)?;
        let was_interrupted = names.iter().any(|name| name == RESTORE_MARKER);
        names.retain(|name| ![RESTORE_MARKER, LOCK, "lost+found"].contains(&name.as_str()));
        let is_litter = |name: &String| {
            was_interrupted
                && (name.starts_with(HISTORY_PREFIX) || name == "node" || name == "node.draft")
        };
        match names.iter().all(is_litter) {
            true => Ok(names),
            false => Err(StoreError::NotEmpty(self.root.clone())),
        }
    }
}
