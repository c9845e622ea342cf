//! What running a statement takes.

use std::sync::Arc;

use super::variables::AssignedTypes;
use super::{Binder, Context, Inputs};
use crate::replication::cross_cluster::Intent;
use crate::sql::emit;
use crate::sql::error::{Result, SqlError};
use crate::sql::rows::ResultColumn;
use crate::sql::schema::Catalog;
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{RowStatement, Variable};
use crate::sql::types::{DataType, Type, Value};

/// How often a statement is bound to find the types of the variables that it assigns.
const MAX_PASSES: usize = 6;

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

impl Plan {
    pub fn new<'a>(
        statement: &RowStatement,
        context: &'a Context,
        catalog: &'a Catalog<'a>,
        inputs: Inputs<'a>,
    ) -> Result<Plan> {
        let mut assigned = AssignedTypes::new();
        for _ in 0..MAX_PASSES {
            let mut binder = Binder::new(context, Some(catalog), Some(inputs));
            binder.assigned.clone_from(&assigned);
            let plan = binder.plan(statement)?;
            if binder.assigned == assigned {
                return Ok(Plan {
                    slots: binder.slots,
                    fires_triggers: inputs.fires_triggers,
                    ..plan
                });
            }
            assigned = binder.assigned;
        }
        Err(SqlError::unsupported("a variable whose type grows with each := in a statement"))
    }
}

impl Binder<'_> {
    fn plan(&mut self, statement: &RowStatement) -> Result<Plan> {
        let sql = match statement {
            RowStatement::Select(query) => return self.whole_query(query),
            RowStatement::Insert(insert) => return self.insert(insert)?.into_plan(),
            RowStatement::Update(update) => return self.update(update)?.into_plan(),
            RowStatement::Delete(delete) => return self.delete(delete)?.into_plan(),
            RowStatement::Explain(inner) => format!("EXPLAIN QUERY PLAN {}", self.plan(inner)?.sql),
            // The store's guard decides which pragmas may run.
            RowStatement::Pragma { name, argument } => {
                format!("PRAGMA {} {argument}", quote_name(&name.name))
            }
        };
        let names = self.sqlite_columns(&sql)?;
        let columns = names.iter().map(|name| ResultColumn::new(name, DataType::Any)).collect();
        Ok(Plan { sql, columns, ..Plan::default() })
    }

    fn whole_query(&mut self, syntax: &crate::sql::syntax::tree::Query) -> Result<Plan> {
        let mut bound = self.query(syntax)?;
        let mut plan = Plan {
            sql: emit::query(&bound.query)?,
            columns: bound.columns.iter().map(|column| column.for_client()).collect(),
            is_unlimited: syntax.limit.is_none() && syntax.into.is_empty(),
            ..Plan::default()
        };
        if super::query::counts_found_rows(syntax) {
            bound.query.limit = None;
            bound.query.order.clear();
            plan.count_sql = Some(format!("SELECT count(*) FROM ({})", emit::query(&bound.query)?));
        }
        Ok(plan)
    }

    /// The names of the columns that a statement in SQLite's dialect returns.
    pub(super) fn sqlite_columns(&self, sql: &str) -> Result<Vec<String>> {
        let connection = self.catalog()?.connection;
        let statement = crate::store::with_memory_limit(|| connection.prepare(sql))?;
        Ok(statement.column_names().into_iter().map(str::to_owned).collect())
    }
}
