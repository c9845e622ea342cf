//! Brings the database files up to the log, so that the log can be trimmed and a restart is short.
//!
//! 1. Pin the latest position and wait until the log is durable that far.
//! 2. Write the changed pages to a journal, and sync it.
//! 3. Replace the manifest. From here on, recovery finishes this checkpoint.
//! 4. Play the journal into the files, and sync them.
//! 5. Remove the journal.
//!
//! Writers and readers go on throughout. A checkpoint waits for no quorum, or a lost standby could
//! fill the log. The manifest says instead how much of what the files hold was acknowledged. Under
//! automatic failover a checkpoint takes only what is acknowledged, as long as that makes room in the log.

use std::sync::Arc;

use super::manifest::{DatabaseFile, Manifest};
use super::timeline::{CheckpointPressure, Reach};
use super::{Acknowledger, History, StoreError, View, journal};
use crate::log::{FileError, Position, StateFile};
use crate::marks::Mark;

impl History {
    /// Counts `log_bytes` of newly installed records toward the next checkpoint, and starts it if it is
    /// due.
    pub(super) fn add_pressure(&self, pressure: &mut CheckpointPressure, log_bytes: u64) {
        let config = &self.context.config;
        let pool_bytes = self.context.pool.held_bytes();
        pressure.log_bytes += log_bytes;
        pressure.pool_low_bytes = pressure.pool_low_bytes.min(pool_bytes);
        if pressure.log_bytes >= config.checkpoint_bytes
            || pool_bytes - pressure.pool_low_bytes >= config.page_memory_bytes / 2
            || self.log.is_full()
        {
            *pressure = CheckpointPressure { log_bytes: 0, pool_low_bytes: pool_bytes };
            self.checkpoint_due.notify_one();
        }
    }

    /// The task that checkpoints and trims the log.
    pub(super) async fn maintain(self: Arc<History>) {
        let host = &self.context.host;
        let interval = self.context.config.checkpoint_interval_ms.get();
        let mut timer = host.sleep(interval);
        let mut is_due = false;
        drop(self.context.shared_files.lock().await);
        loop {
            let mut manifest = self.manifest.lock().await;
            let round = async {
                if is_due || self.log.is_full() {
                    let reach = self.usual_reach();
                    self.checkpoint(&mut manifest, reach).await?;
                    // The records that would end a doubt may be the very ones that the log has no room for.
                    if reach == Reach::Acknowledged && self.log.is_full() {
                        self.log.trim(manifest.position(), &self.context.holds).await?;
                        if self.log.is_full() {
                            Mark::CheckpointForced.hit();
                            self.checkpoint(&mut manifest, Reach::Durable).await?;
                        }
                    }
                    timer = host.sleep(interval);
                }
                Ok::<_, StoreError>(self.log.trim(manifest.position(), &self.context.holds).await?)
            };
            match round.await {
                Ok(()) => {}
                Err(StoreError::File(error)) => return self.log.fail_on(&error),
                Err(error) => return self.log.fail(&error),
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

    pub(super) fn usual_reach(&self) -> Reach {
        match self.context.acknowledger {
            Acknowledger::Cluster { elects } if elects(&self.catalog().settings) => {
                Reach::Acknowledged
            }
            _ => Reach::Durable,
        }
    }

    /// Runs one checkpoint. `manifest` is that of the last checkpoint, and is updated to describe this one.
    pub(super) async fn checkpoint(
        self: &Arc<History>,
        manifest: &mut Manifest,
        reach: Reach,
    ) -> Result<(), StoreError> {
        self.check_failure()?;
        let (view, lineage) = match reach {
            Reach::Durable => self.view_latest().await?,
            Reach::Acknowledged => self.view_shown(),
        };
        let allowed = manifest.position()..=self.log.acknowledged().max(manifest.position());
        if reach == Reach::Acknowledged && !allowed.contains(&view.position()) {
            return Ok(());
        }
        assert!(view.position() >= manifest.position(), "a checkpoint never goes back");
        assert!(view.position() <= self.log.durable(), "the files are never ahead of the log");
        let acknowledged = self.acknowledged_short_of(&view);
        if view.position() == manifest.position() {
            if std::mem::replace(&mut manifest.acknowledged, acknowledged) != acknowledged {
                self.run_step(&view, manifest, History::save_manifest).await?;
            }
            return Ok(());
        }
        let next = Manifest { lineage, acknowledged, ..manifest.clone() };
        let next = self.run_step(&view, &next, History::write_journal).await?;
        Mark::CheckpointJournalled.hit();
        self.run_step(&view, &next, History::save_manifest).await?;
        Mark::CheckpointCommitted.hit();
        self.run_step(&view, &next, History::play_journal).await?;
        Mark::CheckpointPlayed.hit();
        self.run_step(&view, &next, History::remove_journal).await?;
        *manifest = next;
        Ok(())
    }

    /// Runs one step of a checkpoint. If the process is out of file descriptors, only that step is retried.
    /// Restarting from an earlier step would rewrite a journal that the manifest may already name, or look
    /// for one that has been removed.
    async fn run_step<T: Send + 'static>(
        self: &Arc<History>,
        view: &View,
        manifest: &Manifest,
        step: fn(&History, &View, &Manifest) -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        let history = self.clone();
        let view = view.clone();
        let manifest = manifest.clone();
        self.context.host.blocking_with_descriptors(move || step(&history, &view, &manifest)).await
    }

    /// The value of `acknowledged` for a manifest of `view`: the acknowledged position if it is before the
    /// view's position, and otherwise `None`.
    pub(super) fn acknowledged_short_of(&self, view: &View) -> Option<Position> {
        Some(self.log.acknowledged()).filter(|&acknowledged| acknowledged < view.position())
    }

    /// Step 2. `manifest` still lists the files as the last checkpoint left them.
    fn write_journal(&self, view: &View, manifest: &Manifest) -> Result<Manifest, FileError> {
        let old_files = manifest.files_by_id();
        let mut manifest = manifest.clone();
        let disk = &*self.context.host.disk;
        let position = view.position();
        let horizon = self.horizon();
        let mut files = Vec::new();
        let mut dirty = Vec::new();
        for database in view.catalog().databases() {
            let pages = &database.pages;
            let numbers = pages.dirty_at(position)?;
            for &number in &numbers {
                pages.preserve(number, position, &horizon)?;
            }
            let untouched = old_files.get(&pages.id).filter(|_| numbers.is_empty());
            let written = untouched.map_or(position, |file| file.written);
            files.push(DatabaseFile { written, ..DatabaseFile::of(database, position) });
            dirty.push((pages.clone(), numbers));
        }
        manifest.databases = files;
        manifest.settings = view.catalog().settings.clone();
        manifest.journal_pages = journal::write(disk, &self.layout, position, &dirty)?;
        Ok(manifest)
    }

    /// Step 3.
    fn save_manifest(&self, _: &View, manifest: &Manifest) -> Result<(), FileError> {
        manifest.save(&*self.context.host.disk, self.layout.root())
    }

    /// Step 4.
    fn play_journal(&self, view: &View, manifest: &Manifest) -> Result<(), FileError> {
        let disk = &*self.context.host.disk;
        if !journal::play(disk, &self.layout, manifest)? {
            return Err(FileError::damaged(
                self.layout.root(),
                "the checkpoint's journal has vanished",
            ));
        }
        let horizon = self.horizon();
        for database in view.catalog().databases() {
            database.pages.settle(view.position(), &horizon)?;
        }
        Ok(())
    }

    /// Step 5.
    fn remove_journal(&self, _: &View, manifest: &Manifest) -> Result<(), FileError> {
        journal::sweep(&*self.context.host.disk, &self.layout, manifest)
    }
}
