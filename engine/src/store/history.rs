//! One log and the databases that it produces. A snapshot replaces the whole of it.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::catalog::{Catalog, staged_name};
use super::manifest::{Layout, Manifest};
use super::open_stages::OpenStages;
use super::pages::Pages;
use super::timeline::{CheckpointPressure, Reach, Timeline};
use super::versions::{Horizon, Versions};
use super::{Acknowledger, StoreContext, StoreError, TableFilter, journal};
use crate::host::{Signal, Task};
use crate::log::{Body, Doing, FileError, Halt, Log, LogWriter, Position, Record, StateFile, Tip};
use crate::marks::Mark;

/// How the replay task is doing.
#[derive(Clone, Copy, Default)]
pub(super) struct Replay {
    /// Replay has the next record but is deliberately not applying it, for example because of a delay or a
    /// pause.
    pub is_held_back: bool,
    pub needs_snapshot: Option<Position>,
    /// Replay has failed on the record that the operator named with `--set-aside-from`, and has stopped
    /// there.
    pub has_given_up: bool,
    pub has_ended: bool,
}

pub(crate) struct History {
    pub(super) context: Arc<StoreContext>,
    pub(super) layout: Layout,
    pub(super) log: LogWriter,
    /// The tables that the databases keep empty.
    pub filter: TableFilter,
    pub(super) timeline: Mutex<Timeline>,
    /// The last checkpoint. Locked for the length of the next one.
    pub(super) manifest: tokio::sync::Mutex<Manifest>,
    pub(super) checkpoint_due: Notify,
    /// Wakes the replay task: the log has records that the databases lack.
    pub(super) copied: Notify,
    /// Ends the replay task's pause between batches early, because a caller is waiting for records to be
    /// applied.
    pub(super) awaited: Notify,
    /// Changes after each replayed batch.
    pub(super) replay: Signal<Replay>,
    pub(super) stages: OpenStages,
    tasks: Mutex<Vec<Task>>,
}

impl History {
    /// Recovers the history in `layout`: the last checkpoint, and then the log after it.
    pub(super) async fn open(
        context: Arc<StoreContext>,
        layout: Layout,
        give_up_at: Option<Position>,
    ) -> Result<Arc<History>, StoreError> {
        let host = context.host.clone();
        let job_context = context.clone();
        let job_layout = layout.clone();
        let (mut manifest, catalog) =
            host.blocking(move || open_files(&job_context, &job_layout)).await?;
        let wanted = context.wanted_filter();
        if manifest.position() == Position::ZERO {
            manifest.filter = wanted.clone();
        } else if context.follower.is_none() && !manifest.filter.is_empty() {
            return Err(StoreError::Filtered {
                what: "the data directory",
                tables: manifest.filter.to_string(),
                advice: "it can only go on following its source",
            });
        }
        let log =
            LogWriter::open(&host, layout.log(), &context.config, manifest.lineage.clone()).await?;
        if let Acknowledger::Cluster { .. } = context.acknowledger {
            log.recover_acknowledged(manifest.acknowledged.unwrap_or(manifest.position()));
        }
        assert!(
            log.tip().position >= manifest.position(),
            "recovery refuses a log that is too short"
        );
        let doubted_until = log.tip().position;
        let needs_snapshot = (manifest.filter != wanted).then(|| log.tip().position);
        let history = Arc::new(History {
            context,
            layout,
            log,
            filter: manifest.filter.clone(),
            timeline: Mutex::new(Timeline {
                installed: manifest.lineage.tip(),
                catalogs: Versions::new(manifest.position(), Arc::new(catalog)),
                shown: manifest.lineage.tip(),
                hidden: VecDeque::new(),
                doubted_until,
                expects_announcements: false,
                heard_coverage: None,
                horizon: Horizon::default(),
                pressure: CheckpointPressure::default(),
                epoch: None,
                new_generation: None,
                needs_term: true,
                watchers: Vec::new(),
            }),
            manifest: manifest.into(),
            checkpoint_due: Notify::new(),
            copied: Notify::new(),
            awaited: Notify::new(),
            replay: Signal::new(Replay { needs_snapshot, ..Replay::default() }),
            stages: OpenStages::default(),
            tasks: Mutex::default(),
        });
        *history.tasks.lock() = vec![
            host.spawn(history.clone().replay(give_up_at.filter(|&it| it <= doubted_until))),
            host.spawn(history.clone().maintain()),
            host.spawn(history.clone().watch_files()),
        ];
        if let Err(halt) = history.settle().await {
            history.abandon().await;
            return Err(StoreError::Unrecoverable(halt));
        }
        history.begin_generation_if_inherited();
        Ok(history)
    }

    /// Stops with everything that `reach` allows in the database files, which any SQLite can then open.
    pub(super) async fn close(self: &Arc<History>, reach: Reach) -> Result<(), StoreError> {
        self.log.close().await;
        let settled = self.settle().await;
        let mut manifest = self.manifest.lock().await;
        self.end_tasks();
        settled?;
        self.checkpoint(&mut manifest, reach).await
    }

    /// Stops without a checkpoint. Nothing touches the directory afterwards.
    pub(super) async fn abandon(&self) {
        self.log.close().await;
        let _no_checkpoint_runs = self.manifest.lock().await;
        self.end_tasks();
    }

    pub(super) fn end_tasks(&self) {
        self.tasks.lock().clear();
        self.replay.update(|replay| replay.has_ended = true);
    }

    /// The log, for reading and waiting. Records enter it only through this history's methods.
    pub fn log(&self) -> &Arc<Log> {
        &self.log
    }

    /// Stops all writing until a restart, because of `cause`.
    pub fn fail(&self, cause: &dyn std::fmt::Display) {
        self.log.fail(cause);
    }

    /// Fails if a write, a sync or a replay has failed.
    pub fn check_failure(&self) -> Result<(), Halt> {
        self.log.halt().filter(Halt::is_failure).map_or(Ok(()), Err)
    }

    /// Describes damage that a read has found in a database's file, if any. Without this the node would
    /// look healthy: reads that do not touch the damaged page still succeed, and the read that failed may
    /// have been for a peer.
    pub fn damage(&self) -> Option<String> {
        self.catalog().databases().find_map(|database| database.pages.damage().map(str::to_owned))
    }

    /// The catalog after the last installed record.
    pub(super) fn catalog(&self) -> Arc<Catalog> {
        self.timeline.lock().catalogs.latest().clone()
    }

    pub(super) fn horizon(&self) -> Horizon {
        let mut timeline = self.timeline.lock();
        self.raise_floor(&mut timeline);
        timeline.horizon.clone()
    }

    /// Advances the state at which new readers start to the last one that is installed, durable, and either
    /// acknowledged or in doubt.
    pub(super) fn raise_floor(&self, timeline: &mut Timeline) {
        if !timeline.hidden.is_empty() {
            let end = self.log.acknowledged().max(timeline.doubted_until).min(self.log.durable());
            while let Some(state) = timeline.hidden.pop_front_if(|state| state.position <= end) {
                timeline.shown = state;
            }
        }
        let shown = timeline.shown.position;
        assert!(shown >= timeline.horizon.floor, "what readers see never goes back");
        assert!(shown <= timeline.installed.position, "readers see only what is installed");
        timeline.horizon.floor = shown;
    }

    /// Installs a record that is not a transaction, this node's own or a copied one.
    pub(super) fn install_in_catalog(&self, timeline: &mut Timeline, record: &Record, body: Body) {
        assert_eq!(record.position, timeline.installed.position.next(), "no record is skipped");
        let mut catalog = Catalog::clone(timeline.catalogs.latest());
        match body {
            Body::Term { .. } => {}
            Body::Setting { key, value } => {
                catalog.put_setting(key, value);
                timeline.notice_barrier(key, value, record.tip());
            }
            Body::CreateDatabase { database } => {
                let id = record.position;
                let pool = self.context.pool.clone();
                let pages = Pages::create(id, self.layout.database(database, id), pool);
                catalog.insert(database, database, Arc::new(pages));
            }
            Body::DropDatabase { database } => {
                catalog.remove(database);
                // The checkpoint is what gives the file's space back.
                self.checkpoint_due.notify_one();
            }
            Body::ReplaceDatabase { database, keep_as, remarks } => {
                match keep_as {
                    Some(name) => catalog.rename(database, name),
                    None => catalog.remove(database),
                }
                catalog.rename(&staged_name(database), database);
                remarks
                    .settings()
                    .flatten()
                    .for_each(|(key, value)| catalog.put_setting(key, value));
                self.checkpoint_due.notify_one();
            }
            Body::Remarks { remarks } => {
                remarks
                    .settings()
                    .flatten()
                    .for_each(|(key, value)| catalog.put_setting(key, value));
            }
            Body::Transaction { .. } | Body::Pages { .. } => {
                unreachable!("it is installed as pages")
            }
        }
        timeline.catalogs.push(record.position, Arc::new(catalog), &timeline.horizon);
        self.mark_installed(timeline, record.tip(), record.size_bytes());
    }

    pub(super) fn mark_installed(&self, timeline: &mut Timeline, tip: Tip, log_bytes: u64) {
        assert!(tip.position >= timeline.installed.position, "records are installed in order");
        timeline.installed = tip;
        timeline.hidden.push_back(tip);
        self.raise_floor(timeline);
        timeline.catalogs.prune(&timeline.horizon);
        self.add_pressure(&mut timeline.pressure, log_bytes);
    }
}

/// Finishes an interrupted checkpoint and opens the database files. Blocks.
fn open_files(context: &StoreContext, layout: &Layout) -> Result<(Manifest, Catalog), FileError> {
    let disk = &*context.host.disk;
    let root = layout.root();
    // A killed process may have renamed the manifest without syncing its name.
    disk.sync_directory(root).doing("sync", root)?;
    let manifest = Manifest::load(disk, root)?;
    let manifest = manifest.ok_or_else(|| FileError::damaged(root, "it has no manifest"))?;
    for (key, value) in &manifest.settings {
        (context.check_setting)(key, value).map_err(|detail| {
            let detail = format!("its setting {key} cannot be read: {detail}");
            FileError::damaged(&root.join(Manifest::NAME), detail)
        })?;
    }
    if journal::play(disk, layout, &manifest)? {
        Mark::CheckpointRedone.hit();
    }
    let mut catalog = Catalog::default();
    catalog.settings = manifest.settings.clone();
    for file in &manifest.databases {
        let path = layout.database(file.first_name(), file.id);
        let pool = context.pool.clone();
        let pages = Pages::open(file.id, path, pool, (file.written, file.pages))?;
        catalog.insert(&file.name, file.first_name(), Arc::new(pages));
    }
    journal::sweep(disk, layout, &manifest)?;
    Ok((manifest, catalog))
}
