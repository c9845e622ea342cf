//! Brings the database files up to the log, so that the log can be trimmed and a restart is short.
//!
//! 1. Pin the latest position and wait until the log is durable that far.
//! 2. Write the changed pages to a journal, and sync it.
//! 3. Replace the manifest. From here on, recovery finishes this checkpoint.
//! 4. Play the journal into the files, sync them, and remove it.
//!
//! Writers and readers go on throughout. A checkpoint waits for no quorum, or a lost standby could
//! fill the log. The manifest says instead how much of what the files hold was acknowledged.

use std::sync::Arc;

use super::manifest::{DatabaseFile, Manifest};
use super::timeline::Pressure;
use super::{History, StoreError, View, journal};
use crate::log::{FileError, Position, StateFile};

impl History {
    /// Takes note of installed records, and starts a checkpoint if one is due.
    pub(super) fn add_pressure(&self, pressure: &mut Pressure, log_bytes: u64) {
        let (config, pool_bytes) = (&self.context.config, self.context.pool.held_bytes());
        pressure.log_bytes += log_bytes;
        pressure.pool_low_bytes = pressure.pool_low_bytes.min(pool_bytes);
        if pressure.log_bytes >= config.checkpoint_bytes
            || pool_bytes - pressure.pool_low_bytes >= config.page_memory_bytes / 2
            || self.log.is_full()
        {
            *pressure = Pressure { log_bytes: 0, pool_low_bytes: pool_bytes };
            self.checkpoint_due.notify_one();
        }
    }

    /// The task that checkpoints and trims the log.
    pub(super) async fn maintain(self: Arc<History>) {
        let (host, interval) =
            (&self.context.host, self.context.config.checkpoint_interval_ms.get());
        let mut timer = host.sleep(interval);
        let mut is_due = false;
        loop {
            let mut manifest = self.manifest.lock().await;
            let round = async {
                if is_due || self.log.is_full() {
                    self.checkpoint(&mut manifest).await?;
                    timer = host.sleep(interval);
                }
                Ok::<_, StoreError>(self.log.trim(manifest.position(), &self.context.holds).await?)
            };
            if let Err(error) = round.await {
                return self.log.fail(&error);
            }
            drop(manifest);
            is_due = tokio::select! {
                biased;
                () = self.checkpoint_due.notified() => true,
                () = &mut timer => true,
                () = self.log.rolled() => false,
            };
        }
    }

    /// `manifest` is the last checkpoint's, and becomes this one's.
    pub(super) async fn checkpoint(
        self: &Arc<History>,
        manifest: &mut Manifest,
    ) -> Result<(), StoreError> {
        self.check_failure()?;
        let (view, lineage) = self.view_latest().await?;
        let (host, acknowledged) = (&self.context.host, self.acknowledged_short_of(&view));
        if view.position() == manifest.position() {
            if std::mem::replace(&mut manifest.acknowledged, acknowledged) != acknowledged {
                let (disk, layout, next) =
                    (host.disk.clone(), self.layout.clone(), manifest.clone());
                host.blocking(move || next.save(&*disk, layout.root())).await?;
            }
            return Ok(());
        }
        let next = Manifest { lineage, acknowledged, ..manifest.clone() };
        let (history, pinned) = (self.clone(), view.clone());
        let next = host.blocking(move || history.prepare(&pinned, next)).await?;
        let history = self.clone();
        *manifest = host.blocking(move || history.finish(&view, &next).map(|()| next)).await?;
        Ok(())
    }

    /// What a manifest of `view` says of acknowledgement.
    pub(super) fn acknowledged_short_of(&self, view: &View) -> Option<Position> {
        Some(self.log.acknowledged()).filter(|&acknowledged| acknowledged < view.position())
    }

    /// Steps 2 and 3. `manifest` still lists the files as the last checkpoint left them.
    fn prepare(&self, view: &View, mut manifest: Manifest) -> Result<Manifest, FileError> {
        let (disk, position, horizon) = (&*self.context.host.disk, view.position(), self.horizon());
        let (mut files, mut dirty) = (Vec::new(), Vec::new());
        for database in view.catalog().databases() {
            let pages = &database.pages;
            let numbers = pages.dirty_at(position)?;
            for &number in &numbers {
                pages.preserve(number, position, &horizon)?;
            }
            let untouched = manifest.database(pages.id).filter(|_| numbers.is_empty());
            let written = untouched.map_or(position, |file| file.written);
            files.push(DatabaseFile { written, ..DatabaseFile::of(database, position) });
            dirty.push((pages.clone(), numbers));
        }
        manifest.databases = files;
        manifest.settings = view.catalog().settings.clone();
        manifest.journal_pages = journal::write(disk, &self.layout, position, &dirty)?;
        manifest.save(disk, self.layout.root())?;
        Ok(manifest)
    }

    /// Step 4.
    fn finish(&self, view: &View, manifest: &Manifest) -> Result<(), FileError> {
        let disk = &*self.context.host.disk;
        if !journal::play(disk, &self.layout, manifest)? {
            return Err(FileError::damaged(
                self.layout.root(),
                "the checkpoint's journal has vanished",
            ));
        }
        let horizon = self.horizon();
        for database in view.catalog().databases() {
            database.pages.settle(disk, view.position(), &horizon)?;
        }
        journal::sweep(disk, &self.layout, manifest)
    }
}
