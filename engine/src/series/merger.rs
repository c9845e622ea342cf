//! A transaction in which operations are checked and merged.

use rusqlite::Connection;

use super::admission::{admit_mutation, admit_points};
use super::late_writes::LaterDeletes;
use super::measurement::Measurement;
use super::operation::policy_tag;
use super::points::{POLICY_TAG, Section};
use super::rows::tag_of;
use super::state::MergeState;
use super::sweep::{Sweep, has_candidates};
use super::transaction::SeriesTransaction;
use super::{
    Conflicts, Mutation, Operation, Origin, Points, Rejections, Result, Selection, Stamp,
    maintenance, metadata, policies, tag_index,
};
use crate::host::Timestamp;
use crate::log::SqliteValue;
use crate::marks::Mark;
use crate::store::{Commit, Store, Transaction};

/// Merges operations into one database, whose write lock it holds. After an error, drop the merger.
pub(crate) struct Merger {
    work: SeriesTransaction,
    /// The state as the last commit left it, or `None` if the database had no metadata tables.
    committed: Option<MergeState>,
    state: MergeState,
    slice_rows: usize,
    has_spared_points: bool,
    has_begun_sweep: bool,
    /// Kept from one write to the next, until a mutation changes them.
    later_deletes: Option<LaterDeletes>,
}

impl Merger {
    /// Waits for the database's write lock.
    pub async fn begin(store: &Store, database: &str) -> Result<Merger> {
        let mut work = SeriesTransaction::new(store.begin(database).await?);
        let committed = work.read(MergeState::load)?;
        if committed.is_none() {
            metadata::SCHEMA.iter().try_for_each(|sql| work.schema(sql))?;
        }
        Ok(Merger {
            work,
            state: committed.clone().unwrap_or_default(),
            committed,
            slice_rows: slice_rows(store),
            has_spared_points: false,
            has_begun_sweep: false,
            later_deletes: None,
        })
    }

    /// Like [`Merger::begin`], but first finishes any removal that `operation` must wait for.
    pub async fn open(store: &Store, database: &str, operation: &Operation) -> Result<Merger> {
        Merger::sweep_until(store, database, |merger| merger.can_merge(operation)).await
    }

    async fn sweep_until(
        store: &Store,
        database: &str,
        is_ready: impl Fn(&Merger) -> bool,
    ) -> Result<Merger> {
        loop {
            let mut merger = Merger::begin(store, database).await?;
            if is_ready(&merger) {
                return Ok(merger);
            }
            Mark::SweepContinued.hit();
            let sweep = merger.state.sweep.take().expect("only a sweep is waited for");
            merger.state.sweep = sweep.advance(&mut merger.work, merger.slice_rows)?;
            // Waiting for the disk lets other tasks run, and bounds what a sweep keeps in memory.
            merger.commit().await?.wait_durable().await?;
        }
    }

    /// Finishes any removal that is under way, and returns a commit that is after its last slice.
    pub async fn finish_sweep(store: &Store, database: &str) -> Result<Commit> {
        Merger::sweep_until(store, database, |merger| !merger.is_sweeping()).await?.commit().await
    }

    /// The latest operation that the database has seen.
    pub fn latest(&self) -> Stamp {
        self.state.latest
    }

    /// Whether a removal needs more transactions.
    pub fn is_sweeping(&self) -> bool {
        self.state.sweep.is_some()
    }

    /// Whether this transaction has begun such a removal. The caller must see to [`Merger::finish_sweep`].
    pub fn has_begun_sweep(&self) -> bool {
        self.has_begun_sweep
    }

    /// Whether `operation` need not wait for the removal that is under way, if there is one.
    pub fn can_merge(&self, operation: &Operation) -> bool {
        let is_write = matches!(operation, Operation::Write(_));
        self.state.sweep.as_ref().is_none_or(|sweep| is_write && sweep.allows_writes())
    }

    /// Gives a measurement's tags the indexes that they lack.
    pub fn index_tags(&mut self, measurement: &str) -> Result<()> {
        let table = self.work.read(|sqlite| Measurement::load(sqlite, measurement))?.table();
        table.map_or(Ok(()), |table| tag_index::create_lacking(&mut self.work, &table))
    }

    pub fn transaction(&mut self) -> &mut Transaction {
        &mut self.work.transaction
    }

    /// Whether this transaction has kept points that a void expiry selects. An expiry is void if its policy
    /// has changed since. A node that merged the expiry before that change has removed the points, and only a
    /// full sync brings them back there.
    pub fn has_spared_points(&self) -> bool {
        self.has_spared_points
    }

    /// Checks an operation that a client has asked this node to make, and fills in what only this node can
    /// know. Returns the lines that it removed from a write, which may leave the write empty.
    pub fn admit(
        &mut self,
        operation: &mut Operation,
        conflicts: Conflicts,
        now: Option<Timestamp>,
    ) -> Result<Rejections> {
        self.work.read(|sqlite| match operation {
            Operation::Write(points) => admit_points(sqlite, points, conflicts, now),
            Operation::Mutation(mutation) => {
                admit_mutation(sqlite, mutation).map(|()| Rejections::default())
            }
        })
    }

    /// Merges an operation that is later than the last drop of the database, or is that drop.
    pub fn merge(&mut self, stamp: Stamp, operation: &Operation) -> Result<()> {
        assert!(self.can_merge(operation), "the caller has waited for the sweep");
        self.state.latest = self.state.latest.max(stamp);
        self.later_deletes
            .take_if(|it| !matches!(operation, Operation::Write(_)) || !it.suffice_for(stamp));
        match operation {
            Operation::Write(points) => self.write(stamp, points),
            Operation::Mutation(Mutation::Delete(expiry))
                if self.work.read(|sqlite| policies::is_void(sqlite, expiry))? =>
            {
                self.pass_over(stamp, expiry)
            }
            Operation::Mutation(mutation) => {
                if matches!(mutation, Mutation::PutPolicy { duration_ns: 1.., .. }) {
                    self.request_maintenance();
                }
                let removal = self.work.change(|sqlite| record(sqlite, stamp, mutation))?;
                let Some(selection) = removal else { return Ok(()) };
                let sweep =
                    self.work.read(|sqlite| Sweep::new(sqlite, selection, stamp, mutation))?;
                self.state.sweep = sweep.advance(&mut self.work, self.slice_rows)?;
                if self.is_sweeping() {
                    self.has_begun_sweep = true;
                    self.request_maintenance();
                }
                Ok(())
            }
        }
    }

    fn request_maintenance(&mut self) {
        let database = self.transaction().database().to_owned();
        maintenance::ask_for(&database, self.transaction().remarks());
    }

    /// Records a void expiry without carrying it out, because the expiry may also select points of a write
    /// that arrives later.
    fn pass_over(&mut self, stamp: Stamp, expiry: &Selection) -> Result<()> {
        self.has_spared_points |= self.work.change(|sqlite| {
            let set_aside = "SELECT 1 FROM _series_set_aside WHERE time <= ?1";
            Ok(metadata::keep_delete(sqlite, expiry, stamp)?
                && (has_candidates(sqlite, expiry)?
                    || sqlite.prepare_cached(set_aside)?.exists([expiry.to])?))
        })?;
        Ok(())
    }

    fn write(&mut self, stamp: Stamp, points: &Points) -> Result<()> {
        if self.is_sweeping() {
            Mark::WriteDuringSweep.hit();
        }
        let deletes = match self.later_deletes.take() {
            Some(deletes) => deletes,
            None => self.work.read(|sqlite| LaterDeletes::load(sqlite, stamp))?,
        };
        let policy = policy_tag(&points.policy);
        for section in &points.sections {
            let name = &section.measurement;
            let mut measurement = self.work.read(|sqlite| Measurement::load(sqlite, name))?;
            if stamp <= measurement.era {
                Mark::WriteCameAfterItsDelete.hit();
                continue;
            }
            let mut is_spared = false;
            for expiry in deletes.void_expiries(stamp) {
                is_spared = is_spared || selects_any(expiry, section, policy)?;
            }
            // Points that were already here do not count as spared. Otherwise each full sync would set off
            // another in return.
            let changes = is_spared.then(|| self.changed_rows()).transpose()?;
            let columns = self.is_sweeping().then(|| Vec::from_iter(measurement.shown().cloned()));
            measurement.write(&mut self.work, section, policy, stamp, &deletes)?;
            if let (Some(sweep), Some(before)) = (&mut self.state.sweep, columns)
                && !measurement.shown().eq(&before)
            {
                sweep.restart_in(name);
            }
            if let Some(before) = changes {
                self.has_spared_points |= self.changed_rows()? != before;
            }
        }
        self.later_deletes = Some(deletes);
        Ok(())
    }

    fn changed_rows(&mut self) -> Result<u64> {
        self.work.read(|sqlite| Ok(sqlite.total_changes()))
    }

    pub async fn commit(mut self) -> Result<Commit> {
        if self.committed.as_ref() != Some(&self.state) {
            self.work.change(|sqlite| self.state.save(sqlite))?;
        }
        Ok(self.work.transaction.commit().await?)
    }
}

/// How many rows one transaction handles, chosen so that it stays far below `max_transaction_bytes`.
pub(super) fn slice_rows(store: &Store) -> usize {
    (store.config().max_transaction_bytes >> 14).clamp(4, 10_000) as usize
}

/// Records a mutation in the metadata tables, and returns the selection of points that it removes. A full sync
/// repeats old removals, and those have nothing left to remove.
fn record(sqlite: &Connection, stamp: Stamp, mutation: &Mutation) -> Result<Option<Selection>> {
    let everything = Selection::default();
    let deleted = match mutation {
        Mutation::CreateDatabase {} => return Ok(None),
        Mutation::PutPolicy { name, duration_ns, make_default } => {
            return policies::put(sqlite, name, *duration_ns, *make_default, stamp).map(|()| None);
        }
        Mutation::DropDatabase {} => {
            metadata::keep_drop(sqlite, None, stamp)?;
            return policies::forget_before(sqlite, stamp).map(|()| Some(everything));
        }
        Mutation::DropMeasurement { measurement } => {
            let is_new = metadata::keep_drop(sqlite, Some(measurement), stamp)?;
            return Ok(
                is_new.then(|| Selection { measurement: Some(measurement.clone()), ..everything })
            );
        }
        Mutation::DropPolicy { name } => {
            policies::drop(sqlite, name, stamp)?;
            Selection { policy: Some(name.clone()), ..everything }
        }
        Mutation::Delete(selection) => selection.clone(),
    };
    // A delete is kept only for writes that arrive late, and outside a mesh no write does.
    if stamp.node != Origin::ALONE.node && !metadata::keep_delete(sqlite, &deleted, stamp)? {
        return Ok(None);
    }
    Ok(Some(deleted))
}

/// Whether an expiry would remove one of the points of a write under `policy`.
fn selects_any(expiry: &Selection, section: &Section, policy: Option<&str>) -> Result<bool> {
    let mut reader = section.reader();
    let mut values = vec![SqliteValue::Null; section.columns.len()];
    while let Some(time) = reader.next(&mut values)? {
        // In a write that is part of a full sync, each point has its policy among its tags.
        let tag = |name: &str| match policy {
            Some(policy) if name == POLICY_TAG => policy.as_bytes(),
            _ => tag_of(&section.columns, &values, name),
        };
        if expiry.covers(time, &tag) {
            return Ok(true);
        }
    }
    Ok(false)
}
