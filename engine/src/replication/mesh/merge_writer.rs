//! Merges entries and logs them, both this node's own and its peers'.
//!
//! An entry, the rows that it merged and the progress that counts it are one record, so a crash keeps all
//! three or none. Creating or dropping a database takes more than one record. A setting names that database
//! as *unsettled* until the last record is logged, so that a restart can finish the work.

use std::sync::Arc;

use tokio::sync::MutexGuard;

use super::Mesh;
use super::entry::{EntryAction, Id, MeshEntry};
use super::progress::{VersionVector, Watermark};
use super::settings::{self, MEMBER_PREFIX, dropped_key, stamp_text, text_stamp};
use crate::host::Timestamp;
use crate::log::{DecodeError, Halt, Remarks};
use crate::marks::Mark;
use crate::replication::note_tags::MESH_ENTRY_NOTE;
use crate::series::{
    Conflicts, Merger, Mutation, Operation, Origin, Rejections, SeriesError, Stamp,
};
use crate::store::{Commit, StoreError};

const UNSETTLED_KEY: &str = "mesh/unsettled";

type Result<T, E = SeriesError> = std::result::Result<T, E>;

/// On whose behalf this node makes an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Author {
    Client,
    /// Another system, which has already accepted the operation and sends it to `/internal/replicate`.
    Forwarder,
    /// A retention policy. Its delete is stamped just after the latest stamp that the database has seen. With
    /// the present time as its stamp, it could be later than a drop that this node has not heard of, and
    /// would bring the database back.
    Expiry,
}

/// What became of an operation that this node was asked to make.
pub(crate) struct MergeOutcome {
    pub commit: Commit,
    /// The lines that were left out of a write.
    pub rejections: Rejections,
}

/// Merges entries and adds them to the log. It holds the mesh's `clock` lock, so only one exists at a time.
pub(super) struct MergeWriter<'a> {
    mesh: &'a Mesh,
    clock: MutexGuard<'a, Stamp>,
    /// The transaction that the last entries went into.
    open: Option<Merger>,
    /// What that transaction will add to this node's progress when it commits.
    gained: VersionVector,
    /// Whether a removal needs more transactions. They run without the lock, so that other databases need not
    /// wait for them.
    has_begun_sweep: bool,
}

impl Mesh {
    /// Waits for the right to add to the log. If the caller's work must not stop between two records, it must
    /// run under [`crate::host::Host::uncancellable`].
    pub(super) async fn merge_writer(&self) -> MergeWriter<'_> {
        MergeWriter {
            mesh: self,
            clock: self.clock.lock().await,
            open: None,
            gained: VersionVector::default(),
            has_begun_sweep: false,
        }
    }

    /// Merges and logs an operation as a new entry of this node's own.
    pub(in crate::replication) async fn make(
        self: &Arc<Mesh>,
        database: &str,
        operation: Operation,
        author: Author,
    ) -> Result<MergeOutcome> {
        if author != Author::Expiry && operation.is_removal() {
            self.time.confirm_clock().await?;
        }
        let mesh = self.clone();
        let database = database.to_owned();
        self.host
            .uncancellable(async move {
                let _not_held = mesh.own_writes.read().await;
                let mut merge_writer =
                    mesh.merge_writer().await.ready_for(&database, &operation).await?;
                let mut outcome = merge_writer.make(database.clone(), operation, author).await?;
                let has_begun_sweep = merge_writer.has_begun_sweep;
                drop(merge_writer);
                if has_begun_sweep {
                    let swept = mesh.finish_sweep(&database).await;
                    outcome.commit = swept.map_err(SeriesError::after_logging)?;
                }
                Ok(outcome)
            })
            .await
    }

    /// Sets a setting on every node, except where the setting already has a greater value.
    pub(in crate::replication) async fn share(
        &self,
        key: &str,
        value: &str,
    ) -> Result<Commit, StoreError> {
        let _not_held = self.own_writes.read().await;
        let mut merge_writer = self.merge_writer().await;
        self.check_intake()?;
        let shared = merge_writer.share(key, Stamp::default(), |_| value.to_owned()).await;
        shared.map_err(SeriesError::into_store_error)
    }

    /// Merges a peer's entries, skipping those that this node already has.
    pub(super) async fn take(self: &Arc<Mesh>, entries: Vec<MeshEntry>) -> Result<()> {
        let mesh = self.clone();
        let take = async move {
            let mut merge_writer = mesh.merge_writer().await;
            for entry in entries {
                if let EntryAction::Series { database, operation } = &entry.action
                    && merge_writer.needs(entry.id)?
                {
                    merge_writer = merge_writer.ready_for(database, operation).await?;
                }
                // Another session may have brought the entry during that wait.
                if merge_writer.needs(entry.id)? {
                    merge_writer.merge_entry(&entry).await?;
                }
                if std::mem::take(&mut merge_writer.has_begun_sweep) {
                    mesh.sweep_begun.notify_one();
                }
            }
            merge_writer.commit().await
        };
        self.host.uncancellable(take).await
    }

    async fn finish_sweep(&self, database: &str) -> Result<Commit> {
        match Merger::finish_sweep(&self.store, database).await {
            // An operation that had waited for the same removal has dropped the database.
            Err(_) if self.store.latest().database(database).is_none() => Ok(self.store.latest()),
            swept => swept,
        }
    }

    fn publish(&self, commit: &Commit, gained: &VersionVector) {
        if !gained.is_empty() {
            self.head.update(|Watermark { position, progress }| {
                *position = commit.position();
                Arc::make_mut(progress).merge(gained);
            });
        }
    }
}

impl MergeWriter<'_> {
    /// If `operation` must wait for a removal in its database, gives up the lock until that has finished.
    async fn ready_for(mut self, database: &str, operation: &Operation) -> Result<Self> {
        let mesh = self.mesh;
        while mesh.store.latest().database(database).is_some()
            && !self.open(database).await?.can_merge(operation)
        {
            self.commit().await?;
            drop(self);
            drop(mesh.finish_sweep(database).await?);
            self = mesh.merge_writer().await;
        }
        Ok(self)
    }

    /// Whether this node lacks a peer's entry. Every piece of a full sync is merged.
    fn needs(&self, Id { origin, sequence }: Id) -> Result<bool> {
        let next = self.next(origin);
        if sequence > next {
            return Err(DecodeError::Invalid("an entry that leaves a gap").into());
        }
        Ok(sequence == 0 || sequence == next)
    }

    fn next(&self, origin: Origin) -> u64 {
        1 + self.mesh.head.read(|head| head.progress.of(origin)).max(self.gained.of(origin))
    }

    fn own_entry(&self, stamp: Stamp, action: EntryAction) -> MeshEntry {
        let origin = self.mesh.origin;
        MeshEntry::new(Id { origin, sequence: self.next(origin) }, stamp, action)
    }

    fn stamp_after(&self, seen: Stamp) -> Stamp {
        Stamp::after(seen.max(*self.clock), self.mesh.time.now(), self.mesh.origin)
    }

    fn dropped(&self, database: &str) -> Stamp {
        self.mesh.store.latest().setting(&dropped_key(database)).map(text_stamp).unwrap_or_default()
    }

    async fn make(
        &mut self,
        database: String,
        mut operation: Operation,
        author: Author,
    ) -> Result<MergeOutcome> {
        let Mesh { store, origin, .. } = self.mesh;
        if author != Author::Forwarder {
            self.mesh.check_intake()?;
        }
        let mut seen = self.dropped(&database);
        let needs_database = !matches!(
            operation,
            Operation::Mutation(Mutation::CreateDatabase {} | Mutation::DropDatabase {})
        );
        let mut rejections = Rejections::default();
        if needs_database || store.latest().database(&database).is_some() {
            let (conflicts, now) = match author {
                Author::Client => (Conflicts::Refuse, self.mesh.time.time_for_admission()),
                Author::Forwarder | Author::Expiry => (Conflicts::SetAside, None),
            };
            let merger = self.open(&database).await?;
            rejections = merger.admit(&mut operation, conflicts, now)?;
            seen = seen.max(merger.latest());
        }
        if matches!(&operation, Operation::Write(points) if points.is_empty()) {
            self.open = None;
            return Ok(MergeOutcome { commit: store.latest(), rejections });
        }
        let stamp = match author {
            Author::Expiry => Stamp::after(seen, Timestamp(0), *origin),
            Author::Client | Author::Forwarder => self.stamp_after(seen),
        };
        if author != Author::Expiry && operation.is_removal() {
            self.mesh.time.check_removal_stamp(stamp)?;
        }
        let entry = self.own_entry(stamp, EntryAction::Series { database, operation });
        let logged = async {
            self.merge_entry(&entry).await?;
            self.commit().await
        };
        match logged.await {
            Ok(()) => Ok(MergeOutcome { commit: store.latest(), rejections }),
            Err(error) if self.mesh.head.read(|head| head.progress.holds(entry.id)) => {
                Err(error.after_logging())
            }
            Err(error) => Err(error),
        }
    }

    /// Logs an entry that sets `key` on every node. The entry's stamp is later than `after`, and is passed to
    /// `value`.
    pub async fn share(
        &mut self,
        key: &str,
        after: Stamp,
        value: impl FnOnce(Stamp) -> String,
    ) -> Result<Commit> {
        let stamp = self.stamp_after(after);
        self.merge_entry(
            &self.own_entry(
                stamp,
                EntryAction::Setting { key: key.to_owned(), value: value(stamp) },
            ),
        )
        .await?;
        Ok(self.mesh.store.latest())
    }

    async fn merge_entry(&mut self, entry: &MeshEntry) -> Result<()> {
        // An announcement does not advance the clock. A node announces itself before any peer could tell it
        // that its clock is wrong, so that stamp may be far ahead.
        if !matches!(&entry.action, EntryAction::Setting { key, .. } if key.starts_with(MEMBER_PREFIX))
        {
            *self.clock = entry.stamp.max(*self.clock);
        }
        let (database, operation) = match &entry.action {
            EntryAction::Series { database, operation } => (database, operation),
            EntryAction::Setting { key, value } => {
                let merged = settings::merge(self.mesh.store.latest().settings(), key, value);
                let changes: Vec<_> =
                    merged.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
                self.log_alone(entry, &changes).await?;
                if !changes.is_empty() && key.starts_with(MEMBER_PREFIX) {
                    self.mesh.members.changed.notify_one();
                }
                return Ok(());
            }
        };
        if entry.stamp <= self.dropped(database) {
            return self.log_alone(entry, &[]).await;
        }
        if matches!(operation, Operation::Mutation(Mutation::DropDatabase {})) {
            let key = dropped_key(database);
            let stamp = stamp_text(entry.stamp);
            self.log_alone(entry, &[(&key, &stamp), (UNSETTLED_KEY, database)]).await?;
            return self.settle().await;
        }
        if self.mesh.store.latest().database(database).is_none() {
            self.create(database).await?;
        }
        let merger = self.open(database).await?;
        merger.merge(entry.stamp, operation)?;
        if entry.id.sequence > 0 {
            merger.transaction().remarks().note(MESH_ENTRY_NOTE, &entry.bytes);
            self.gained.raise(entry.id);
        }
        // A mutation may remove a whole batch of rows, which is enough for one transaction, so commit at
        // once.
        if matches!(operation, Operation::Mutation(_)) { self.commit().await } else { Ok(()) }
    }

    async fn open(&mut self, database: &str) -> Result<&mut Merger> {
        let is_other =
            |open: &mut Merger| !open.transaction().database().eq_ignore_ascii_case(database);
        if self.open.as_mut().is_some_and(is_other) {
            self.commit().await?;
        }
        Ok(match &mut self.open {
            Some(merger) => merger,
            closed => closed.insert(Merger::begin(&self.mesh.store, database).await?),
        })
    }

    /// Creates the database that an entry needs. An entry can arrive before the one that created its
    /// database, if the two have different origins.
    async fn create(&mut self, database: &str) -> Result<()> {
        self.commit().await?;
        self.log(VersionVector::default(), &[(UNSETTLED_KEY, database)], Remarks::default())
            .await?;
        drop(self.mesh.store.create_database(database).await?);
        let dropped = self.dropped(database);
        let merger = self.open(database).await?;
        merger.transaction().remarks().setting(UNSETTLED_KEY, "");
        if dropped == Stamp::default() {
            Ok(())
        } else {
            merger.merge(dropped, &Mutation::DropDatabase {}.into())
        }
    }

    /// Finishes the creation or drop of the unsettled database, if there is one.
    ///
    /// If the database has merged nothing later than its last drop, it is dropped whole; otherwise the drop
    /// is merged into it. A database that was created for an entry, and never got that entry, is dropped too.
    pub async fn settle(&mut self) -> Result<()> {
        let latest = self.mesh.store.latest();
        let Some(database) = latest.setting(UNSETTLED_KEY) else { return Ok(()) };
        if latest.database(database).is_some() {
            let dropped = self.dropped(database);
            // A restart may find the drop itself half merged.
            if self.open(database).await?.is_sweeping() {
                self.open = None;
                drop(self.mesh.finish_sweep(database).await?);
            }
            let merger = self.open(database).await?;
            if merger.latest() <= dropped {
                self.open = None;
                drop(self.mesh.store.drop_database(database).await?);
            } else {
                merger.merge(dropped, &Mutation::DropDatabase {}.into())?;
                self.commit().await?;
            }
        }
        self.log(VersionVector::default(), &[(UNSETTLED_KEY, "")], Remarks::default()).await
    }

    async fn commit(&mut self) -> Result<()> {
        let Some(mut merger) = self.open.take() else { return Ok(()) };
        if merger.has_spared_points() {
            Mark::ExpiryVoided.hit();
            self.gained.raise(self.next_offer());
        }
        let gained = std::mem::take(&mut self.gained);
        gained.log(merger.transaction().remarks());
        self.has_begun_sweep |= merger.has_begun_sweep();
        self.mesh.publish(&merger.commit().await?, &gained);
        Ok(())
    }

    /// Logs an entry that changes no rows. Even an entry that changes nothing here is logged, so that it can
    /// be passed on to other peers.
    async fn log_alone(&mut self, entry: &MeshEntry, settings: &[(&str, &str)]) -> Result<()> {
        self.commit().await?;
        let mut remarks = Remarks::default();
        if entry.id.sequence > 0 {
            remarks.note(MESH_ENTRY_NOTE, &entry.bytes);
        } else if settings.is_empty() {
            return Ok(());
        }
        self.log(VersionVector::from_iter([entry.id]), settings, remarks).await
    }

    /// Logs progress and settings in one record. No transaction may be open.
    pub async fn log(
        &mut self,
        reached: VersionVector,
        settings: &[(&str, &str)],
        mut remarks: Remarks,
    ) -> Result<()> {
        let gained = self.mesh.head.read(|head| reached.beyond(&head.progress));
        gained.log(&mut remarks);
        settings.iter().for_each(|(key, value)| remarks.setting(key, value));
        self.mesh.publish(&self.mesh.store.history().commit_remarks(&remarks).await?, &gained);
        Ok(())
    }

    /// The id of an entry that will never exist in any log. Once this node's progress includes that id, a
    /// peer can catch up only by taking a full sync. That is how peers get data for which there is no entry.
    fn next_offer(&self) -> Id {
        let origin = Origin { incarnation: !self.mesh.origin.incarnation, ..self.mesh.origin };
        Id { origin, sequence: self.next(origin) }
    }

    pub async fn offer_full_sync(&mut self, settings: &[(&str, &str)]) -> Result<()> {
        self.log(VersionVector::from_iter([self.next_offer()]), settings, Remarks::default()).await
    }
}

impl SeriesError {
    /// Converts an error from a removal whose first record is already logged. A restart finishes the removal,
    /// so if the server has stopped, the outcome is unknown and must not be reported as a refusal.
    pub(in crate::replication) fn after_logging(self) -> SeriesError {
        match self {
            SeriesError::Store(StoreError::ReadOnly(_)) => {
                StoreError::OutcomeUnknown(Halt::Closed).into()
            }
            SeriesError::Store(StoreError::Halted(halt)) => StoreError::OutcomeUnknown(halt).into(),
            other => other,
        }
    }

    pub(in crate::replication) fn into_store_error(self) -> StoreError {
        match self {
            SeriesError::Store(error) => error,
            other => StoreError::Refused(other.to_string()),
        }
    }
}
