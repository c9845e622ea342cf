//! Decides whether a lost transaction can be applied again. The *winner* is the history that won the fork.
//!
//! Take the winner, and apply the earlier lost transactions that have no conflict. A transaction can be
//! applied if every row that it changed is then as the transaction found it, and every key that it took is
//! free.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::params_from_iter;

use super::LostRecord;
use super::change::{RedoStep, RowChange, StoredRow};
use super::schemas::{DatabaseSchema, ForeignKey, Name, Schemas, name};
use crate::log::Position;
use crate::sql::error::Result;
use crate::sql::schema::Table;
use crate::sql::syntax::quote_name;
use crate::sql::types::Value;

/// The most conflicts that are listed for one transaction. It is commented out in any case.
const CONFLICTS_MAX: usize = 100;

/// Values of a table's key or of other columns, in a form that can be compared.
type KeyValues = (Name, String);

/// What one or more lost transactions have done.
#[derive(Default)]
struct Effects {
    /// The tables and databases that they created. A database has an empty table name.
    made: BTreeSet<Name>,
    /// The rows that they wrote.
    written: BTreeSet<KeyValues>,
    /// The winner's rows that they updated or deleted.
    taken_over: BTreeSet<KeyValues>,
    /// The parent keys that they wrote, to which foreign keys can refer.
    parents: BTreeSet<KeyValues>,
}

#[derive(Default)]
pub(super) struct ConflictChecker {
    applied: Effects,
    /// The rows written by transactions that are left out, each with the position of the first such
    /// transaction.
    left_out: BTreeMap<KeyValues, Position>,
}

impl ConflictChecker {
    /// Fills in `lost.conflicts`. Transactions must be passed in log order.
    pub fn decide(&mut self, lost: &mut LostRecord, schemas: &mut Schemas) -> Result<()> {
        let database = lost.database.unwrap_or_default();
        let present = schemas.present(database)?;
        let mut case = TransactionCheck {
            checker: self,
            schemas,
            database,
            present: &present,
            own: Default::default(),
            conflicts: Default::default(),
        };
        lost.steps.iter().try_for_each(|step| case.check_step(step))?;
        for step in &lost.steps {
            if let (RedoStep::Row(change), true) = (step, case.conflicts.is_empty()) {
                case.check_keys(change)?;
            }
        }
        let TransactionCheck { own, conflicts, .. } = case;
        if conflicts.is_empty() {
            self.applied.made.extend(own.made);
            self.applied.written.extend(own.written);
            self.applied.taken_over.extend(own.taken_over);
            self.applied.parents.extend(own.parents);
        } else {
            for row in own.written {
                self.left_out.entry(row).or_insert(lost.record.position);
            }
        }
        lost.conflicts = conflicts;
        Ok(())
    }
}

/// The state of checking one transaction.
struct TransactionCheck<'a> {
    checker: &'a ConflictChecker,
    schemas: &'a Schemas,
    database: &'a str,
    present: &'a DatabaseSchema,
    own: Effects,
    conflicts: Vec<String>,
}

impl TransactionCheck<'_> {
    fn has(&self, is_there: impl Fn(&Effects) -> bool) -> bool {
        is_there(&self.own) || is_there(&self.checker.applied)
    }

    fn conflict(&mut self, reason: String) {
        if self.conflicts.len() < CONFLICTS_MAX && !self.conflicts.contains(&reason) {
            self.conflicts.push(reason);
        }
    }

    fn check_step(&mut self, step: &RedoStep) -> Result<()> {
        match step {
            RedoStep::Row(change) => return self.check_row(change),
            RedoStep::ByHand(what) => self.conflict(format!("it {what}; do that by hand")),
            RedoStep::Definition { table: None, .. } => {
                self.own.made.insert(name(self.database, ""));
            }
            RedoStep::Definition { table: Some(table), .. } => {
                let database = name(self.database, "");
                if self.present.tables.contains_key(&table.to_ascii_lowercase()) {
                    self.conflict(format!("the winner has a table {table} too"));
                } else if !self.schemas.has_database(self.database)
                    && !self.has(|effects| effects.made.contains(&database))
                {
                    self.conflict(format!("the winner has no database {}", self.database));
                }
                self.own.made.insert(name(self.database, table));
            }
            RedoStep::Rebuild(_) => {}
        }
        Ok(())
    }

    fn check_row(&mut self, RowChange { table, before, after, .. }: &RowChange) -> Result<()> {
        let own_name = name(self.database, &table.name);
        let present = self.present;
        let winner = present.tables.get(&own_name.1).map(|it| &*it.table);
        let lacks =
            |winner: &Table| table.columns.iter().find(|it| winner.column(&it.name).is_none());
        let obstacle = match winner.map(lacks) {
            None if self.has(|effects| effects.made.contains(&own_name)) => None,
            None => Some(format!("the winner has no table {}", table.name)),
            Some(lacking) => {
                lacking.map(|it| format!("the winner's {} has no {}", table.name, it.name))
            }
        };
        let winner = winner.filter(|_| obstacle.is_none());
        obstacle.into_iter().for_each(|reason| self.conflict(reason));
        for (row, was_there) in [(before, true), (after, false)] {
            let Some(row) = row else { continue };
            let key = self.identity(table, row);
            let is_known = self.has(|effects| effects.written.contains(&key));
            if let Some(position) = self.checker.left_out.get(&key) {
                let row = after.as_ref().unwrap_or(row).shown(table);
                let reason =
                    format!("{} {row} follows position {position}, which is left out", table.name);
                self.conflict(reason);
            } else if let Some(winner) = winner.filter(|_| !is_known) {
                let found = match row.key(table, &table.primary_key) {
                    _ if table.primary_key.is_empty() && !was_there => Vec::new(),
                    Some(key) if !key.is_empty() => self.find(winner, &table.primary_key, key)?,
                    _ => self.find_rowid(winner, row.rowid)?,
                };
                let is_ours = |it: &&StoredRow| self.is_taken_over(winner, it);
                match found.iter().find(|it| !is_ours(it)) {
                    None if !was_there => {}
                    Some(theirs) if was_there && is_same((row, table), (theirs, winner)) => {
                        self.own.taken_over.insert(self.identity(winner, theirs));
                    }
                    theirs => self.conflict(versions(
                        table,
                        before,
                        after,
                        theirs.map(|it| it.shown(winner)),
                    )),
                }
            }
            self.own.written.insert(key);
        }
        for key in
            present.foreign_keys.iter().filter(|key| key.parent.eq_ignore_ascii_case(&table.name))
        {
            let values = after.as_ref().and_then(|row| row.key(table, &key.parent_columns));
            self.own.parents.extend(values.map(|values| self.parent_key(key, &values)));
        }
        Ok(())
    }

    /// Checks unique and foreign keys. They need hold only once all of the transaction's rows are written, so
    /// this runs after every row has been checked.
    fn check_keys(&mut self, RowChange { table, before, after, .. }: &RowChange) -> Result<()> {
        let present = self.present;
        let table_of = |name: &str| present.tables.get(&name.to_ascii_lowercase());
        let Some(winner) = table_of(&table.name) else { return Ok(()) };
        let changed = |row: &Option<StoredRow>, other: &Option<StoredRow>, columns: &[String]| {
            let of = |row: &Option<StoredRow>| row.as_ref()?.key(table, columns);
            of(row).filter(|values| Some(values) != of(other).as_ref())
        };
        for columns in &winner.unique {
            let Some(values) = changed(after, before, columns) else { continue };
            if let Some(theirs) = self.find_theirs(&winner.table, columns, values)? {
                self.conflict(versions(table, before, after, Some(theirs)));
            }
        }
        for key in &present.foreign_keys {
            let [child, parent] =
                [&key.child, &key.parent].map(|it| &*table_of(it).expect("it is listed").table);
            if key.child == winner.table.name
                && let Some(values) = changed(after, before, &key.columns)
                && !self.has(|effects| effects.parents.contains(&self.parent_key(key, &values)))
                && self.find(parent, &key.parent_columns, values)?.is_empty()
            {
                let row = after.as_ref().map(|row| row.shown(table)).unwrap_or_default();
                self.conflict(format!(
                    "{} {row} has no parent in the winner's {}",
                    key.child, key.parent
                ));
            }
            if key.parent == winner.table.name
                && let Some(values) = changed(before, after, &key.parent_columns)
                && !self.own.parents.contains(&self.parent_key(key, &values))
                && let Some(theirs) = self.find_theirs(child, &key.columns, values)?
            {
                let row = before.as_ref().map(|row| row.shown(table)).unwrap_or_default();
                self.conflict(format!(
                    "{} {row} is the parent of the winner's {} {theirs}",
                    key.parent, key.child
                ));
            }
        }
        Ok(())
    }

    fn identity(&self, table: &Table, row: &StoredRow) -> KeyValues {
        let key = row.key(table, &table.primary_key).filter(|key| !key.is_empty());
        let key = match key {
            Some(key) => comparable(table, &table.primary_key, &key),
            None => format!("rowid {}", row.rowid),
        };
        (name(self.database, &table.name), key)
    }

    fn parent_key(&self, key: &ForeignKey, values: &[Value]) -> KeyValues {
        let parent = name(self.database, &key.parent);
        let values = comparable(&self.present.tables[&parent.1].table, &key.parent_columns, values);
        (parent, format!("{:?} {values}", key.parent_columns))
    }

    fn is_taken_over(&self, table: &Table, row: &StoredRow) -> bool {
        let key = self.identity(table, row);
        self.has(|effects| effects.taken_over.contains(&key))
    }

    /// Finds a row of the winner that has these values and that the lost transactions do not change, and
    /// formats it for a message.
    fn find_theirs(
        &self,
        table: &Table,
        columns: &[String],
        values: Vec<Value>,
    ) -> Result<Option<String>> {
        let found = self.find(table, columns, values)?;
        Ok(found.iter().find(|row| !self.is_taken_over(table, row)).map(|row| row.shown(table)))
    }

    fn find_rowid(&self, table: &Table, rowid: i64) -> Result<Vec<StoredRow>> {
        let Some(column) = Table::rowid_name(&[table]) else { return Ok(Vec::new()) };
        self.find(table, &[column.to_owned()], vec![rowid.into()])
    }

    fn find(
        &self,
        table: &Table,
        columns: &[String],
        values: Vec<Value>,
    ) -> Result<Vec<StoredRow>> {
        let names = Vec::from_iter(table.columns.iter().map(|column| quote_name(&column.name)));
        let tests = Vec::from_iter(columns.iter().map(|column| quote_name(column) + " = ?"));
        let sql = format!(
            "SELECT {}, {} FROM {} WHERE {}",
            Table::rowid_name(&[table]).unwrap_or("0"),
            names.join(", "),
            quote_name(&table.name),
            tests.join(" AND ")
        );
        self.schemas.read(self.database, |sqlite| {
            let mut select = sqlite.prepare_cached(&sql)?;
            let rows = select.query_map(params_from_iter(values), |row| {
                let value = |index| Ok(Some(Value::from(row.get_ref(index)?).into_owned()));
                let values = (1..=names.len()).map(value).collect::<rusqlite::Result<_>>()?;
                Ok(StoredRow { rowid: row.get(0)?, values })
            })?;
            Ok(rows.collect::<rusqlite::Result<_>>()?)
        })
    }
}

/// The `values` of a table's `columns`, in a form that is the same where their collations make them equal.
fn comparable(table: &Table, columns: &[String], values: &[Value]) -> String {
    let parts = columns.iter().zip(values).map(|(name, value)| match (table.column(name), value) {
        (Some(column), Value::Text(text)) => hex::encode(column.collation.sort_key(text)),
        _ => format!("{value:?}"),
    });
    Vec::from_iter(parts).join(" ")
}

/// Whether the two rows agree in every column that ours has. The winner's table may have more columns.
fn is_same((ours, table): (&StoredRow, &Table), (theirs, winner): (&StoredRow, &Table)) -> bool {
    ours.written(table).all(|(column, value)| {
        match (value, winner.position(&column.name).and_then(|index| theirs.values[index].as_ref()))
        {
            (Value::Integer(whole), Some(Value::Real(real))) => *whole as f64 == *real,
            (value, other) => Some(value) == other,
        }
    })
}

fn versions(
    table: &Table,
    before: &Option<StoredRow>,
    after: &Option<StoredRow>,
    winner: Option<String>,
) -> String {
    let ours = match [before, after].map(|row| row.as_ref().map(|row| row.shown(table))) {
        [Some(before), Some(after)] => format!("changes {before} to {after}"),
        [Some(before), None] => format!("deletes {before}"),
        [None, after] => format!("inserts {}", after.unwrap_or_default()),
    };
    let winner = winner.unwrap_or_else(|| "no such row".to_owned());
    format!("in {} it {ours}, and the winner has {winner}", table.name)
}
