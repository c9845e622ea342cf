//! Makes the plan of a whole statement.

use super::plan::Plan;
use super::variables::AssignedTypes;
use super::{Binder, Context, Inputs, write};
use crate::sql::emit;
use crate::sql::error::{Result, SqlError};
use crate::sql::rows::ResultColumn;
use crate::sql::schema::Catalog;
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::RowStatement;
use crate::sql::types::DataType;

/// How often a statement is bound to find the types of the variables that it assigns.
const MAX_PASSES: usize = 6;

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
            RowStatement::Insert(insert) => return write::insert(self, insert)?.into_plan(),
            RowStatement::Update(update) => return write::update(self, update)?.into_plan(),
            RowStatement::Delete(delete) => return write::delete(self, delete)?.into_plan(),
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
        let faster = self.by_tag_index(syntax, &bound.query)?;
        let mut plan = Plan {
            sql: emit::query(faster.as_ref().unwrap_or(&bound.query))?,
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
        Ok(statement.column_names().map(str::to_owned).collect())
    }
}
