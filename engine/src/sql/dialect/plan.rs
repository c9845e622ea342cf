//! What a translation finds: where a statement must run, and what running it takes.

use std::sync::Arc;

use super::names::{TableName, Variable};
use crate::accounts::Privileges;
use crate::replication::cross_cluster::Intent;
use crate::sql::error::Result;
use crate::sql::rows::ResultColumn;
use crate::sql::types::{Charset, DataType, Target, Value};

/// What a statement touches, which decides where it runs.
#[derive(Debug, Default)]
pub(in crate::sql) struct Survey {
    pub tables: Vec<TableName>,
    /// Each database that it uses, once.
    pub databases: Vec<String>,
    pub reads_variables: bool,
    /// The database that it writes.
    pub target: Option<String>,
    /// The privileges that it needs on each database.
    pub needs: Vec<(String, Privileges)>,
    /// How often an expression has named a column so far.
    pub(super) columns_named: usize,
    /// It reads a table function or one of SQLite's own tables, which SQLite may find in any of the
    /// statement's databases.
    pub(super) reads_unplaced: bool,
    /// `FOR UPDATE`, or another locking read.
    pub locks: bool,
    pub locks_for_update: bool,
    /// It reads the current database without naming a table, as a pragma does.
    pub inspects: Option<String>,
    /// It runs `integrity_check` or `quick_check`, as a pragma or as a table.
    pub checks_integrity: bool,
    /// The user variables of `SELECT ... INTO`.
    pub into: Vec<String>,
    /// The arguments of `log_records(...)`, and how many `?`s come before them.
    pub log_arguments: Option<(Vec<u8>, usize)>,
}

impl Survey {
    pub(super) fn need(&mut self, privileges: Privileges, database: &str) {
        match self.needs.iter_mut().find(|(known, _)| known.eq_ignore_ascii_case(database)) {
            Some((_, needed)) => *needed |= privileges,
            None => self.needs.push((database.to_owned(), privileges)),
        }
    }

    /// Adds to what the statement needs on the database that it writes.
    pub(super) fn need_on_target(&mut self, privileges: Privileges) {
        if let Some(database) = self.target.clone() {
            self.need(privileges, &database);
        }
    }

    pub(super) fn note_pragma(&mut self, name: &str) {
        let name = name.to_ascii_lowercase();
        self.checks_integrity |= name.ends_with("integrity_check") || name.ends_with("quick_check");
    }
}

#[derive(Default)]
pub(in crate::sql) struct Plan {
    /// In SQLite's dialect, with `?1` for the first slot.
    pub sql: String,
    pub slots: Vec<Slot>,
    /// Empty if the statement returns no rows.
    pub columns: Arc<[ResultColumn]>,
    pub effect: Effect,
    pub intent: Option<Intent>,
    pub insertion: Option<Insertion>,
    /// How many rows an `INSERT IGNORE` lists.
    pub ignorable_rows: u64,
    /// It is an `INSERT` that gives a command to a full-text index, which may be to empty itself.
    pub commands_index: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::sql) enum Effect {
    #[default]
    Read,
    Insert,
    Update,
    Delete,
}

/// A column of a result, as far as the text of its expression tells.
#[derive(Clone, Debug)]
pub(in crate::sql) struct Field {
    pub name: String,
    pub data_type: DataType,
}

pub(in crate::sql) struct Slot {
    pub input: Input,
    pub conversion: Conversion,
    /// The character set to take a string back to, before that.
    pub sent_in: Charset,
}

pub(in crate::sql) enum Input {
    Parameter(usize),
    Variable(Variable),
    Function(SessionFunction),
}

#[derive(Clone, Copy)]
pub(in crate::sql) enum SessionFunction {
    Changes,
    TotalChanges,
    LastInsertRowid,
    ConnectionId,
    CurrentUser,
    Database,
    LastInsertId,
    RowCount,
    User,
    Version,
}

pub(in crate::sql) enum Conversion {
    None,
    /// A result column, which must not round a long number.
    Show,
    Compare(DataType),
    Store(Arc<Target>),
}

impl Conversion {
    pub fn apply<'a>(&self, value: Value<'a>) -> Result<Value<'a>> {
        Ok(match (self, value) {
            (Conversion::Show, Value::Decimal(digits)) => Value::Text(digits),
            (Conversion::None | Conversion::Show, value) => value,
            (Conversion::Compare(data_type), value) => data_type.comparable(value),
            (Conversion::Store(target), value) => target.store(value)?,
        })
    }
}

/// What it takes to report the key that an `INSERT` into a table with generated keys made.
pub(in crate::sql) struct Insertion {
    /// The key of each row, up to the first that is sure to be generated.
    pub keys: Vec<KeySource>,
    /// For more than one row: queries for the highest key, and for the first one above `?1`.
    pub probes: Option<(String, String)>,
}

pub(in crate::sql) enum KeySource {
    Generated,
    Given(i64),
    Slot(usize),
}
