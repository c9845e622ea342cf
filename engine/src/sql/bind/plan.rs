//! What running a statement takes.

use std::sync::Arc;

use crate::replication::cross_cluster::Intent;
use crate::sql::error::SqlError;
use crate::sql::rows::ResultColumn;
use crate::sql::syntax::tree::Variable;
use crate::sql::types::{DataType, Type, Value};

#[derive(Default)]
pub(in crate::sql) struct Plan {
    /// In SQLite's dialect, with `?1` for the first slot.
    pub sql: String,
    pub slots: Vec<Slot>,
    /// Empty if the statement returns no rows.
    pub columns: Arc<[ResultColumn]>,
    /// If there are any, `sql` only finds the rows to write, and these write them one by one.
    pub steps: Vec<Step>,
    /// For `SQL_CALC_FOUND_ROWS`: a query for the number of rows without the limit.
    pub count_sql: Option<String>,
    /// It is a `SELECT` with no `LIMIT`, so `sql_select_limit` applies.
    pub is_unlimited: bool,
    pub effect: Effect,
    pub intent: Option<Intent>,
    /// It says `IGNORE`, so a bad value is adjusted whatever the mode.
    pub ignores: bool,
    pub generated_key: Option<GeneratedKey>,
    /// How many rows an `INSERT IGNORE` lists.
    pub ignorable_rows: u64,
    /// It is an `INSERT` that gives a command to a full-text index, which may be to empty itself.
    pub commands_index: bool,
    /// The warnings that each run gives.
    pub warnings: Vec<SqlError>,
    /// The plan holds the work of triggers, or would if they fired. This says whether they did.
    pub fires_triggers: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::sql) enum Effect {
    #[default]
    Read,
    Insert,
    /// An insert that first deletes the rows in its way.
    Replace,
    Update,
    Delete,
}

/// A write of one row. Its parameters are the plan's slots, and then some columns of a row that the plan's
/// query found.
pub(in crate::sql) struct Step {
    pub sql: String,
    pub columns: std::ops::Range<usize>,
    /// How many of those columns, from the first, identify the row. None do in an insert.
    pub key_columns: usize,
}

/// The column of an `INSERT`'s table for which keys are generated.
pub(in crate::sql) struct GeneratedKey {
    pub table: String,
    /// A query for the highest key that the table has ever been given.
    pub highest_sql: String,
    /// A query for the lowest key from `?1` on, if the statement may pass over rows.
    pub first_sql: Option<String>,
    pub greatest: i64,
    pub is_auto_increment: bool,
    /// SQLite keeps the counter only of a rowid.
    pub is_rowid: bool,
}

pub(in crate::sql) struct Slot {
    pub input: Input,
    /// The plan is good only for values of this type, unless it is [`DataType::Any`].
    pub of: Type,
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
    FoundRows,
    LastInsertId,
    RowCount,
    User,
    Version,
}

impl Slot {
    /// Whether SQLite's own storage classes tell all about a value of this type.
    pub fn is_plain(of: &Type) -> bool {
        let sample = [
            Value::Null,
            Value::Integer(0),
            Value::Real(0.0),
            "".into(),
            Value::Blob([][..].into()),
        ];
        sample.iter().any(|value| Type::of_value(value).data_type == of.data_type)
    }

    pub fn takes(&self, of: &Type) -> bool {
        self.of == *of || self.of.data_type == DataType::Any && Slot::is_plain(of)
    }
}
