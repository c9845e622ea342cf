//! A transaction in which operations are checked and merged.

use rusqlite::Connection;

use super::line_protocol::{check_measurement, check_name};
use super::measurement::{Conflicts, Measurement};
use super::operation::policy_tag;
use super::policies::{self, Policies};
use super::state::State;
use super::sweep::Sweep;
use super::work::Work;
use super::{
    Condition, Mutation, Operation, Origin, Points, Result, Selection, SeriesError, Stamp, books,
    tending,
};
use crate::marks::Mark;
use crate::store::{Commit, Store, Transaction};

/// Keeps a stored condition well within what the JSON reader takes.
const CONDITION_DEPTH_MAX: usize = 48;

/// Holds a database's write lock. After an error, drop it.
pub(crate) struct Merger {
    work: Work,
    /// As the last commit left it; `None` if the database had no books.
    committed: Option<State>,
    state: State,
    slice_rows: usize,
}

impl Merger {
    /// Waits for the lock, and first finishes a removal that is under way.
    pub async fn open(store: &Store, database: &str) -> Result<Merger> {
        loop {
            let mut work = Work::new(store.begin(database).await?);
            let committed = work.read(State::load)?;
            if committed.is_none() {
                books::SCHEMA.iter().try_for_each(|sql| work.schema(sql))?;
            }
            let state = committed.clone().unwrap_or_default();
            let mut merger = Merger { work, committed, state, slice_rows: slice_rows(store) };
            let Some(sweep) = merger.state.sweep.take() else { return Ok(merger) };
            Mark::SweepContinued.hit();
            merger.state.sweep = sweep.advance(&mut merger.work, merger.slice_rows)?;
            // Waiting for the disk lets other tasks run, and bounds what a sweep keeps in memory.
            merger.commit().await?.wait_durable().await?;
        }
    }

    /// Returns a commit that is after the last slice.
    pub async fn finish_sweep(store: &Store, database: &str) -> Result<Commit> {
        Merger::open(store, database).await?.commit().await
    }

    /// The latest operation that the database has seen.
    pub fn latest(&self) -> Stamp {
        self.state.latest
    }

    /// A removal needs more transactions, which the next [`Merger::open`] runs. Merge nothing
    /// more in this one.
    pub fn is_sweeping(&self) -> bool {
        self.state.sweep.is_some()
    }

    pub fn transaction(&mut self) -> &mut Transaction {
        &mut self.work.transaction
    }

    /// Checks an operation that this node is asked to make, and adds what only it can know.
    pub fn admit(&mut self, operation: &mut Operation, conflicts: Conflicts) -> Result<()> {
        self.work.read(|sqlite| match operation {
            Operation::Write(points) => admit_points(sqlite, points, conflicts),
            Operation::Mutation(mutation) => admit_mutation(sqlite, mutation),
        })
    }

    /// Merges an operation that is later than the last drop of the database, or is that drop.
    pub fn merge(&mut self, stamp: Stamp, operation: &Operation) -> Result<()> {
        assert!(!self.is_sweeping(), "a sweep ends before the next operation");
        self.state.latest = self.state.latest.max(stamp);
        match operation {
            Operation::Write(points) => self.write(stamp, points),
            Operation::Mutation(mutation) => {
                if matches!(mutation, Mutation::PutPolicy { duration_ns: 1.., .. }) {
                    self.ask_for_tending();
                }
                let removal = self.work.change(|sqlite| record(sqlite, stamp, mutation))?;
                let Some(selection) = removal else { return Ok(()) };
                let sweep = self.work.read(|sqlite| Sweep::new(sqlite, selection, stamp))?;
                self.state.sweep = sweep.advance(&mut self.work, self.slice_rows)?;
                if self.is_sweeping() {
                    self.ask_for_tending();
                }
                Ok(())
            }
        }
    }

    fn ask_for_tending(&mut self) {
        let database = self.transaction().database().to_owned();
        tending::ask_for(&database, self.transaction().remarks());
    }

    fn write(&mut self, stamp: Stamp, points: &Points) -> Result<()> {
        let deletes = self.work.read(|sqlite| books::deletes_after(sqlite, stamp))?;
        for section in &points.sections {
            let name = &section.measurement;
            let mut measurement = self.work.read(|sqlite| Measurement::load(sqlite, name))?;
            let deletes = deletes.iter().map(|(_, delete)| delete);
            let deletes: Vec<_> =
                deletes.filter(|delete| delete.covers_measurement(name)).collect();
            if stamp <= measurement.era || !deletes.is_empty() {
                Mark::WriteCameAfterItsDelete.hit();
            }
            if stamp > measurement.era {
                measurement.write(
                    &mut self.work,
                    section,
                    policy_tag(&points.policy),
                    stamp,
                    &deletes,
                )?;
            }
        }
        Ok(())
    }

    pub async fn commit(mut self) -> Result<Commit> {
        if self.committed.as_ref() != Some(&self.state) {
            self.work.change(|sqlite| self.state.save(sqlite))?;
        }
        Ok(self.work.transaction.commit().await?)
    }
}

/// How many rows one transaction takes on, so that it stays far below the limit on its size.
pub(super) fn slice_rows(store: &Store) -> usize {
    (store.config().max_transaction_bytes >> 14).clamp(4, 10_000) as usize
}

/// Enters a mutation in the books, and returns what it removes.
fn record(sqlite: &Connection, stamp: Stamp, mutation: &Mutation) -> Result<Option<Selection>> {
    let everything = Selection::default();
    let deleted = match mutation {
        Mutation::CreateDatabase {} => return Ok(None),
        Mutation::PutPolicy { name, duration_ns, make_default } => {
            return policies::put(sqlite, name, *duration_ns, *make_default, stamp).map(|()| None);
        }
        Mutation::DropDatabase {} => {
            books::keep_drop(sqlite, None, stamp)?;
            return policies::forget_before(sqlite, stamp).map(|()| Some(everything));
        }
        Mutation::DropMeasurement { measurement } => {
            books::keep_drop(sqlite, Some(measurement), stamp)?;
            return Ok(Some(Selection { measurement: Some(measurement.clone()), ..everything }));
        }
        Mutation::DropPolicy { name } => {
            policies::drop(sqlite, name, stamp)?;
            Selection { policy: Some(name.clone()), ..everything }
        }
        Mutation::Delete(selection) => selection.clone(),
    };
    // Outside a mesh no write arrives late.
    if stamp.node != Origin::ALONE.node {
        books::keep_delete(sqlite, &deleted, stamp)?;
    }
    Ok(Some(deleted))
}

fn admit_points(sqlite: &Connection, points: &mut Points, conflicts: Conflicts) -> Result<()> {
    points.policy = Policies::load(sqlite)?.resolve(&points.policy)?;
    for section in &mut points.sections {
        let measurement = Measurement::load(sqlite, &section.measurement)?;
        measurement.check(section, conflicts)?;
        section.era = measurement.era;
    }
    Ok(())
}

fn admit_mutation(sqlite: &Connection, mutation: &Mutation) -> Result<()> {
    let checked = match mutation {
        Mutation::PutPolicy { name, .. } if name.is_empty() => {
            Err("a retention policy needs a name".to_owned())
        }
        Mutation::PutPolicy { duration_ns, .. } if i64::try_from(*duration_ns).is_err() => {
            Err("a retention policy lasts at most 292 years, or for ever".to_owned())
        }
        Mutation::PutPolicy { name, .. } => check_name(name),
        Mutation::DropMeasurement { measurement } => check_measurement(measurement),
        Mutation::Delete(selection) => return admit_delete(sqlite, selection),
        Mutation::CreateDatabase {} | Mutation::DropDatabase {} | Mutation::DropPolicy { .. } => {
            Ok(())
        }
    };
    checked.map_err(SeriesError::Invalid)
}

fn admit_delete(sqlite: &Connection, selection: &Selection) -> Result<()> {
    let is_field = "SELECT EXISTS (SELECT 1 FROM _series_columns WHERE name = ?1 AND kind <> 'tag' \
                    AND is_shown AND (?2 IS NULL OR measurement = ?2))";
    for (tag, depth) in selection.tags.iter().flat_map(Condition::leaves) {
        if depth > CONDITION_DEPTH_MAX {
            return Err(SeriesError::Invalid("the condition is nested too deeply".to_owned()));
        }
        if sqlite
            .prepare_cached(is_field)?
            .query_row((tag, &selection.measurement), |row| row.get(0))?
        {
            return Err(SeriesError::Invalid(format!(
                "\"{tag}\" is a field; a delete selects points by their tags and time only"
            )));
        }
    }
    Ok(())
}
