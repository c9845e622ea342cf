//! Snapshots for replication: a whole history at one position, as a manifest and a stream of checksummed
//! pages. One node reads the snapshot while writes continue, and another installs it in a single atomic
//! step.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OwnedMutexGuard;

use super::changes::Applier;
use super::directory::{Directory, NodeFile, SetAsideEntry, SetAsideKind};
use super::manifest::{DatabaseFile, Layout, Manifest};
use super::pages::{Image, PAGE_BYTES, PageNumber, Pages, Trailer, offset_of};
use super::timeline::Reach;
use super::versions::Horizon;
use super::{History, Store, StoreContext, StoreError, View, staged_for};
use crate::bounds::Bound;
use crate::host::{File, OpenMode};
use crate::log::{Doing, FileError, Halt, Lineage, Position};
use crate::marks::Mark;

/// The files of a manifest that are still to come, and the next page of the first.
struct RemainingPages {
    files: VecDeque<DatabaseFile>,
    next_page: PageNumber,
}

impl RemainingPages {
    fn new(manifest: &Manifest) -> RemainingPages {
        RemainingPages { files: manifest.databases.iter().cloned().collect(), next_page: 1 }
    }

    /// Moves on by up to `limit` pages within one file, and returns the file and those pages.
    fn take(&mut self, limit: PageNumber) -> Option<(DatabaseFile, std::ops::Range<PageNumber>)> {
        let file = self.files.front()?.clone();
        let pages =
            self.next_page..self.next_page.saturating_add(limit).min(file.pages.saturating_add(1));
        self.next_page = pages.end;
        if pages.end > file.pages {
            self.files.pop_front();
            self.next_page = 1;
        }
        Some((file, pages))
    }
}

/// Checks that chunks are the pages that a manifest promises.
pub(crate) struct PageCheck(RemainingPages);

impl Manifest {
    pub fn check(&self) -> PageCheck {
        PageCheck(RemainingPages::new(self))
    }
}

impl PageCheck {
    pub fn take(&mut self, chunk: &[u8]) -> Result<(), StoreError> {
        self.next(chunk).map(drop)
    }

    /// Checks the next chunk, and returns the file that it belongs to and the numbers of its pages.
    fn next(
        &mut self,
        chunk: &[u8],
    ) -> Result<(DatabaseFile, std::ops::Range<PageNumber>), StoreError> {
        let (images, rest): (&[Image], _) = chunk.as_chunks();
        let taken = self.0.take(images.len() as PageNumber);
        let fits = |numbers: &std::ops::Range<_>| {
            !images.is_empty() && rest.is_empty() && numbers.len() == images.len()
        };
        let Some((database, numbers)) = taken.filter(|(_, numbers)| fits(numbers)) else {
            return Err(StoreError::BadSnapshot("its pages do not match its manifest"));
        };
        for (number, image) in numbers.clone().zip(images) {
            if Trailer::read(image, database.id)
                != Some(Trailer { position: database.written, number })
            {
                return Err(StoreError::BadSnapshot("a page fails its checksum"));
            }
        }
        Ok((database, numbers))
    }

    pub fn finish(&self) -> Result<(), StoreError> {
        if self.0.files.is_empty() {
            Ok(())
        } else {
            Err(StoreError::BadSnapshot("it ends too early"))
        }
    }
}

/// A snapshot that is being read, in order to be sent.
pub(crate) struct Snapshot {
    history: Arc<History>,
    pub view: View,
    pub manifest: Manifest,
    remaining: RemainingPages,
}

impl History {
    /// A snapshot of all that is durable, for a standby.
    pub async fn snapshot(self: &Arc<History>) -> Result<Snapshot, Halt> {
        // If this node is a copy, let it first apply the records that it has, so that the snapshot is not
        // behind the node that receives it.
        drop(self.view().await);
        Ok(self.snapshot_where(self.view_latest().await?, |_| true))
    }

    /// A snapshot of all that is acknowledged, for a copy that already has the log up to `held`.
    pub async fn acknowledged_snapshot(
        self: &Arc<History>,
        held: Position,
    ) -> Result<Snapshot, Halt> {
        drop(self.view().await);
        self.wait_visible(held.min(self.applied())).await?;
        Ok(self.snapshot_where(self.view_acknowledged().await?, |_| true))
    }

    /// An acknowledged snapshot with the pages of one database, if that exists.
    pub async fn snapshot_of(self: &Arc<History>, database: &str) -> Result<Snapshot, Halt> {
        let state = self.view_acknowledged().await?;
        Ok(self.snapshot_where(state, |name| name.eq_ignore_ascii_case(database)))
    }

    async fn take_over_records(&self, old: &History, until: Position) -> Result<(), StoreError> {
        let mut reader = old.log.reader(self.log.tip().position);
        while reader.position() < until {
            let mut records = reader.read().await?;
            records.retain(|record| record.position <= until);
            self.append_copies(records)
                .await
                .map_err(|error| StoreError::Refused(error.to_string()))?;
        }
        Ok(self.settle().await?)
    }

    fn snapshot_where(
        self: &Arc<History>,
        (view, lineage): (View, Lineage),
        is_wanted: impl Fn(&str) -> bool,
    ) -> Snapshot {
        let databases = view.catalog().databases().filter(|database| is_wanted(&database.name));
        let manifest = Manifest {
            lineage,
            settings: view.catalog().settings.clone(),
            databases: databases
                .map(|database| DatabaseFile::of(database, view.position()))
                .collect(),
            filter: self.filter.clone(),
            acknowledged: self.acknowledged_short_of(&view),
            journal_pages: 0,
        };
        Snapshot {
            history: self.clone(),
            view,
            remaining: RemainingPages::new(&manifest),
            manifest,
        }
    }
}

impl Snapshot {
    /// The next pages, each checked as it is read; `None` after the last.
    pub async fn next_chunk(&mut self) -> Result<Option<Vec<u8>>, StoreError> {
        let Some((file, numbers)) =
            self.remaining.take(Bound::SnapshotChunkPages.get() as PageNumber)
        else {
            return Ok(None);
        };
        let view = self.view.clone();
        let job = move || {
            let pages = &view.catalog().get(&file.name).expect("the manifest is the view's").pages;
            let mut chunk = vec![0; numbers.len() * PAGE_BYTES];
            for (number, image) in numbers.zip(chunk.as_chunks_mut().0) {
                pages.read_with_trailer(number, view.position(), image)?;
            }
            Ok(Some(chunk))
        };
        self.history.context.host.blocking(job).await
    }
}

/// A snapshot that is being received. It builds a new history beside the one in use. If it is dropped
/// unfinished, the node is unchanged, and the next install or start removes the leftover files.
pub(crate) struct Install {
    store: Arc<Store>,
    /// Moves into each blocking job, so the lock is held until the job has really ended.
    staging: Staging,
}

struct Staging {
    node: OwnedMutexGuard<NodeFile>,
    directory: Directory,
    layout: Layout,
    manifest: Manifest,
    check: PageCheck,
    file: Option<Arc<dyn File>>,
    /// The new history takes over the records of the old one up to here.
    kept_until: Position,
    is_finished: bool,
}

impl Drop for Staging {
    fn drop(&mut self) {
        if !self.is_finished {
            Mark::SnapshotAbandoned.hit();
        }
    }
}

impl Store {
    pub async fn install(self: &Arc<Store>, manifest: Manifest) -> Result<Install, StoreError> {
        if manifest
            .databases
            .iter()
            .any(|file| file.pages == 0 || file.written != manifest.position())
        {
            return Err(StoreError::BadSnapshot("its manifest contradicts itself"));
        }
        if !manifest.filter.can_seed(&self.wanted_filter()) {
            return Err(StoreError::Filtered {
                what: "the snapshot",
                tables: manifest.filter.to_string(),
                advice: "seed it from a server that has them",
            });
        }
        let node = self.node_file.clone().lock_owned().await;
        let directory = self.directory.clone();
        self.history().log.halt().map_or(Ok(()), Err)?;
        let job = move || {
            directory.sweep(&node)?;
            let layout = directory.start(node.next_number())?;
            let check = manifest.check();
            Ok::<_, FileError>(Staging {
                node,
                directory,
                layout,
                manifest,
                check,
                file: None,
                kept_until: Position::ZERO,
                is_finished: false,
            })
        };
        let staging = self.context.host.blocking(job).await?;
        Mark::SnapshotBegun.hit();
        Ok(Install { store: self.clone(), staging })
    }

    /// Replaces the history with one that ends at `fork`, and sets the old history aside. No record after
    /// `fork` may have been applied.
    pub(super) async fn set_aside_after(
        self: &Arc<Store>,
        fork: Position,
    ) -> Result<(), StoreError> {
        let history = self.history();
        let mut snapshot = history.snapshot_where(history.view_latest().await?, |_| true);
        let mut install = self.install(snapshot.manifest.clone()).await?;
        while let Some(chunk) = snapshot.next_chunk().await? {
            install = install.write(chunk.into()).await?;
        }
        install.staging.kept_until = fork;
        install.finish().await
    }

    /// Opens the staged history and makes it the current one.
    async fn switch(&self, mut staging: Staging) -> Result<(), StoreError> {
        let host = &self.context.host;
        let old = self.history();
        let new = History::open(self.context.clone(), staging.layout.clone(), None).await?;
        if let Err(error) = new.take_over_records(&old, staging.kept_until).await {
            new.abandon().await;
            return Err(error);
        }
        let mut node = NodeFile { current: staging.node.next_number(), ..staging.node.clone() };
        let ours = old.log.lineage();
        let theirs = &new.log.lineage();
        let fork = ours.agrees_until(theirs);
        let end = ours.tip().position;
        let finding = match ours.may_agree_until(theirs) > fork {
            _ if old.replay.read(|replay| replay.has_given_up) => "have not been applied",
            true => "are too old to be compared with the source's history",
            false => "are not in the source's history",
        };
        let retire = async {
            old.check_failure()?;
            // Hit the coverage mark first, because the switch may reach the disk even if the process dies
            // during it.
            Mark::SnapshotInstalled.hit();
            if fork == end {
                old.abandon().await;
            } else {
                node.set_aside.push(SetAsideEntry {
                    number: staging.node.current,
                    time: host.wall_time(),
                    fork,
                    end,
                    kind: SetAsideKind::Whole,
                });
                old.close(Reach::Durable).await?;
            }
            self.save_node_file(&node).await
        };
        if let Err(error) = retire.await {
            // The node file on disk may name either history, so the node must stop until a restart reads
            // it.
            old.log.fail(&error);
            new.abandon().await;
            return Err(error);
        }
        assert!(old.log.halt().is_some(), "only one history takes records at a time");
        *self.history.lock() = new;
        *self.set_aside_entries.lock() = node.set_aside.clone();
        *staging.node = node;
        staging.is_finished = true;
        if fork < end {
            Mark::HistorySetAside.hit();
            tracing::warn!(
                "records {} to {end} {finding}; they are set aside in {} and can be \
                 read in understudy.set_aside",
                fork.next(),
                old.layout.root().display()
            );
        }
        Ok(host.blocking(move || staging.directory.sweep(&staging.node)).await?)
    }
}

impl Install {
    pub async fn write(self, chunk: Bytes) -> Result<Install, StoreError> {
        let Install { store, mut staging } = self;
        let staging =
            store.context.host.blocking(move || staging.write(&chunk).map(|()| staging)).await?;
        Ok(Install { store, staging })
    }

    /// Switches to the new history. The old one is removed if it is a proven prefix of the new,
    /// and set aside otherwise. Once started, this goes on even if the caller stops waiting.
    pub async fn finish(self) -> Result<(), StoreError> {
        let Install { store, mut staging } = self;
        staging.check.finish()?;
        let host = store.context.host.clone();
        let context = store.context.clone();
        let job = move || {
            staging.apply_filter(&context)?;
            staging.directory.complete(&staging.layout, &staging.manifest)?;
            Ok::<_, StoreError>(staging)
        };
        let staging = host.blocking(job).await?;
        Mark::SnapshotStaged.hit();
        host.uncancellable(async move { store.switch(staging).await }).await
    }
}

impl Staging {
    /// Empties the tables that this node ignores. The changed pages are written straight into the files,
    /// labelled with the snapshot's position.
    fn apply_filter(&mut self, context: &StoreContext) -> Result<(), StoreError> {
        self.manifest.filter = context.wanted_filter();
        let disk = &*context.host.disk;
        for database in &mut self.manifest.databases {
            let ignored = self.manifest.filter.tables_in(&database.name);
            // A stage is not a whole database yet, and matters only once it replaces one.
            if ignored.is_empty() || staged_for(&database.name).is_some() {
                continue;
            }
            let DatabaseFile { id, written, pages: count, .. } = *database;
            let path = self.layout.database(database.first_name(), id);
            let pages = Pages::open(id, path.clone(), context.pool.clone(), (written, count));
            let pages = Arc::new(pages?);
            let applier = Applier::open(&context.connector, &pages, ignored)?;
            let Some(draft) = applier.empty_ignored()? else { continue };
            Mark::SnapshotFiltered.hit();
            pages.install(draft, written.next(), &Horizon::default());
            let file = disk.open(&path, OpenMode::Write).doing("open", &path)?;
            let mut image = [0; PAGE_BYTES];
            for number in pages.dirty_at(written.next())? {
                pages.read(number, written.next(), &mut image)?;
                Trailer { position: written, number }.write(&mut image, id);
                file.write_at(&image, offset_of(number)).doing("write", &path)?;
            }
            file.sync().doing("sync", &path)?;
            database.pages = pages.extent_at(written.next()).1;
        }
        Ok(())
    }

    fn write(&mut self, chunk: &[u8]) -> Result<(), StoreError> {
        let (database, numbers) = self.check.next(chunk)?;
        let path = self.layout.database(database.first_name(), database.id);
        let file = match self.file.take() {
            Some(file) => file,
            None => {
                self.directory.host.disk.open(&path, OpenMode::Create).doing("create", &path)?
            }
        };
        file.write_at(chunk, offset_of(numbers.start)).doing("write", &path)?;
        if numbers.end > database.pages {
            file.sync().doing("sync", &path)?;
        } else {
            self.file = Some(file);
        }
        Ok(())
    }
}
