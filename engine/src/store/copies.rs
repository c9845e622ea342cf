//! Databases that are copies of another cluster's. This node logs each change to such a copy as a record of
//! its own, so its standbys, its epochs and its recovery treat the copy like any other database.
//!
//! A copy has a *marker*: a setting that commits with each change to the copy, and holds whatever
//! replication needs in order to resume. While the marker exists, clients cannot write the database or take
//! its name. Every change states the marker that it expects to find. If other work has changed the copy
//! first, the change fails instead of taking effect twice.
//!
//! A new copy is built from pages in a *stage*: a database under a name that no client can use. A single
//! record then replaces the old copy with the stage.

use std::sync::Arc;

use super::catalog::{Catalog, WriteConnection, fold, staged_name};
use super::changes::Applier;
use super::pages::{DatabaseId, Draft, PAGE_BYTES, PageNumber, Pages};
use super::{Commit, History, StoreContext, StoreError, staged_for};
use crate::log::{Body, Changes, Remarks};
use crate::marks::Mark;

/// The rest of a marker's key is its database's name in lower case.
pub(crate) const MARKER_PREFIX: &str = "copy/";

pub(crate) fn marker_key(database: &str) -> String {
    format!("{MARKER_PREFIX}{}", fold(database))
}

/// A transaction of another log, and the marker that says that it has been applied.
pub(crate) struct ForeignTransaction<'a> {
    pub changes: Changes<'a>,
    pub marker: String,
}

/// A database under construction. Once this is dropped, nobody can finish it.
pub(crate) struct Stage {
    history: Arc<History>,
    name: String,
    id: DatabaseId,
    next_page: PageNumber,
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.history.stages.ids.lock().remove(&self.id);
        self.history.stages.released.notify_one();
    }
}

/// The arguments of [`History::replace_copy`].
pub(crate) struct Replacement<'a> {
    pub database: &'a str,
    /// The stage that takes the copy's place. With `None`, no database has that name afterwards.
    pub with: Option<Stage>,
    /// A name under which the present copy lives on, as an ordinary database.
    pub keep_as: Option<&'a str>,
    /// The marker that the copy must have now, or `None` for a database that is not a copy yet.
    pub expected: Option<&'a str>,
    pub marker: &'a str,
}

impl StoreContext {
    /// Refuses a client's write to a copy.
    pub(super) fn check_not_copy(
        &self,
        catalog: &Catalog,
        database: &str,
    ) -> Result<(), StoreError> {
        if catalog.settings.contains_key(&marker_key(database)) {
            return Err(StoreError::ReadOnly(self.copy_refusal.into()));
        }
        Ok(())
    }
}

impl Catalog {
    fn check_marker(&self, database: &str, expected: Option<&str>) -> Result<(), StoreError> {
        let found = self.settings.get(&marker_key(database)).map(String::as_str);
        if found == expected { Ok(()) } else { Err(StoreError::Overtaken) }
    }
}

impl History {
    /// Applies `batch` to a copy in one SQLite commit, and logs each of its transactions as one of
    /// this node's. If any fails, none takes effect. Cancelling loses nothing.
    pub async fn commit_foreign(
        self: &Arc<History>,
        name: &str,
        expected: &str,
        batch: &[ForeignTransaction<'_>],
    ) -> Result<Commit, StoreError> {
        self.catalog().check_marker(name, Some(expected))?;
        let (database, mut lock) = self.lock(name).await?;
        self.admit().await?;
        self.catalog().check_marker(name, Some(expected))?;
        let mut applier = match std::mem::take(&mut *lock) {
            WriteConnection::Apply(applier) => applier,
            _ => Box::new(Applier::open(&self.context.connector, &database.pages, Vec::new())?),
        };
        let key = marker_key(name);
        let limit_bytes = self.context.config.max_transaction_bytes;
        let mut bodies = Vec::with_capacity(batch.len());
        for ForeignTransaction { changes, marker } in batch {
            let mut body = Vec::new();
            let mut remarks = Remarks::default();
            remarks.setting(&key, marker);
            Body::Transaction { database: &database.name, changes: Changes::new(&[]) }
                .encode_into(&mut body);
            changes.copy_bare(&mut body)?;
            if body.len() as u64 > limit_bytes {
                return Err(StoreError::TooLarge { limit_bytes });
            }
            self.step_aside_for(body.len());
            self.make_room_for(body.len() as u64);
            applier.apply(*changes)?;
            bodies.push(super::commit::with_remarks(body.into(), &remarks)?);
        }
        let draft = applier.commit()?;
        let sequencer = self.sequencer()?;
        sequencer.catalog().check_marker(name, Some(expected))?;
        let settings = batch.last().map(|last| (key.as_str(), last.marker.as_str()));
        let commit = sequencer.commit_pages(bodies, &database.pages, draft, settings)?;
        *lock = WriteConnection::Apply(applier);
        Ok(commit)
    }

    /// Starts an empty stage for `database`, in place of any earlier one.
    pub async fn stage(self: &Arc<History>, database: &str) -> Result<Stage, StoreError> {
        super::catalog::check_name(database)?;
        self.discard_stage(database).await?;
        let name = staged_name(database);
        let sequencer = self.sequencer()?;
        if sequencer.catalog().get(&name).is_some() {
            return Err(StoreError::Overtaken);
        }
        // Lock the ids before the stage is created. Otherwise `discard_abandoned_stages` could find it in
        // the catalog before its id is registered, and discard it.
        let mut open = self.stages.ids.lock();
        let id = sequencer.commit_to_catalog(Body::CreateDatabase { database: &name })?.position();
        open.insert(id);
        Ok(Stage { history: self.clone(), name, id, next_page: 1 })
    }

    /// Gives back the space of a stage that will not be finished.
    pub async fn discard_stage(self: &Arc<History>, database: &str) -> Result<(), StoreError> {
        self.admit().await?;
        let name = staged_name(database);
        let sequencer = self.sequencer()?;
        if sequencer.catalog().get(&name).is_some() {
            drop(sequencer.commit_to_catalog(Body::DropDatabase { database: &name })?);
        }
        Ok(())
    }

    /// Discards each stage that nothing in this process is filling.
    pub async fn discard_abandoned_stages(self: &Arc<History>) -> Result<(), StoreError> {
        let first_abandoned = |catalog: &Catalog| {
            let open = self.stages.ids.lock();
            let mut stages = catalog.databases().filter(|it| staged_for(&it.name).is_some());
            stages.find(|stage| !open.contains(&stage.pages.id)).map(|stage| stage.name.clone())
        };
        while first_abandoned(&self.catalog()).is_some() {
            self.admit().await?;
            let sequencer = self.sequencer()?;
            let Some(name) = first_abandoned(sequencer.catalog()) else { break };
            drop(sequencer.commit_to_catalog(Body::DropDatabase { database: &name })?);
            Mark::AbandonedStageDiscarded.hit();
        }
        Ok(())
    }

    /// Waits until a [`Stage`] has been dropped since the last such wait.
    pub async fn wait_for_released_stage(&self) {
        self.stages.released.notified().await;
    }

    /// Replaces a copy with a stage, or removes it. It never replaces a database that is not a copy.
    pub async fn replace_copy(
        self: &Arc<History>,
        replacement: Replacement<'_>,
    ) -> Result<Commit, StoreError> {
        let Replacement { database, with, keep_as, expected, marker } = replacement;
        keep_as.map_or(Ok(()), super::catalog::check_name)?;
        if with.is_none() {
            self.discard_stage(database).await?;
        }
        let _no_writer = self.lock(database).await.ok();
        self.admit().await?;
        let sequencer = self.sequencer()?;
        let catalog = sequencer.catalog();
        catalog.check_marker(database, expected)?;
        if catalog.get(&staged_name(database)).map(|staged| staged.pages.id)
            != with.as_ref().map(|stage| stage.id)
        {
            return Err(StoreError::Overtaken);
        }
        let needed = [expected.is_none().then_some(database), keep_as];
        if let Some(taken) = needed.into_iter().flatten().find_map(|name| catalog.get(name)) {
            return Err(StoreError::NameTaken(taken.name.clone()));
        }
        let mut remarks = Remarks::default();
        remarks.setting(&marker_key(database), marker);
        let remarks = remarks.as_changes();
        sequencer.commit_to_catalog(Body::ReplaceDatabase { database, keep_as, remarks })
    }
}

impl Stage {
    /// Adds the next whole pages of a [snapshot of one database](History::snapshot_of).
    pub async fn write(&mut self, images: &[u8]) -> Result<(), StoreError> {
        self.history.admit().await?;
        let catalog = self.history.catalog();
        let first = self.next_page;
        let is_ours = |catalog: &Catalog| {
            catalog.get(&self.name).is_some_and(|staged| staged.pages.id == self.id)
        };
        let staged = catalog.get(&self.name).filter(|_| is_ours(&catalog));
        let pages = &staged.ok_or(StoreError::Overtaken)?.pages;
        self.history.make_room_for(images.len() as u64);
        let draft = draft_of(pages, first, images)?;
        let body = Body::Pages { database: &self.name, first, images }.encode();
        let sequencer = self.history.sequencer()?;
        if !is_ours(sequencer.catalog()) {
            return Err(StoreError::Overtaken);
        }
        drop(sequencer.commit_pages([body], pages, Some(draft), None)?);
        self.next_page += (images.len() / PAGE_BYTES) as PageNumber;
        Ok(())
    }
}

/// Builds a draft from the whole pages in `bytes`, numbered from `first`. No connection is ever open on a
/// stage, so its pages can change without going through SQLite.
pub(super) fn draft_of(
    pages: &Pages,
    first: PageNumber,
    bytes: &[u8],
) -> Result<Draft, StoreError> {
    let mut draft = Draft::new(pages);
    let (images, rest) = bytes.as_chunks();
    if !rest.is_empty() || !(1..=draft.count() + 1).contains(&first) {
        return Err(StoreError::BadSnapshot("its pages are not whole and in order"));
    }
    for (number, image) in (first..).zip(images) {
        draft.write(pages, number, image)?;
    }
    Ok(draft)
}
