//! The rows that an `INSERT` gives its table.

use super::InsertBinder;
use crate::sql::bind::convert;
use crate::sql::bind::query::{BoundQuery, worked_out_once, wrong_value_count};
use crate::sql::bind::scope::{Field, Relation, Scope};
use crate::sql::bind::stored::{default_value, implicit_default};
use crate::sql::bind::write::assign::{read_back, refuse_second_draw, value_for_generated};
use crate::sql::builtins::{Caller, KEY_FUNCTION};
use crate::sql::emit;
use crate::sql::emit::RowList;
use crate::sql::emit::tree::{Expr, Operation, Query, Select, Term};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::Column;
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree as syntax;
use crate::sql::types::{SqlMode, Value};

impl InsertBinder<'_, '_> {
    pub(super) fn listed_rows(&mut self, rows: &[Vec<syntax::Expr>]) -> Result<Query> {
        let layout = self.layout;
        let mut list = RowList::default();
        self.write.binder.scopes.push(Scope::default());
        for (row, number) in rows.iter().zip(1..) {
            if row.len() != layout.given.len() {
                return Err(wrong_value_count(number));
            }
            let mut values = Vec::with_capacity(row.len() + layout.added.len());
            for (column, value) in layout.given.iter().zip(row) {
                match value {
                    syntax::Expr::Default(None) if layout.key.as_ref() == Some(&column.name) => {
                        values.push(convert::null(&convert::target_type(column)));
                    }
                    _ if column.generated.is_none() => {
                        values.push(self.listed_value(&values, (column, value), number)?)
                    }
                    syntax::Expr::Default(None) | syntax::Expr::Literal(Value::Null) => {}
                    // A dump has values for generated columns too.
                    _ if self.write.is_lenient() => {}
                    _ => return Err(value_for_generated(&self.write.target.table, column)),
                }
            }
            list.push(&self.whole_row(values)?)?;
        }
        self.write.binder.scopes.pop();
        Ok(Term::Values(list).into())
    }

    /// The value that follows `earlier` in a row. It may name a column, which stands for the row's value so far.
    fn listed_value(
        &mut self,
        earlier: &[Expr],
        (column, syntax): (&Column, &syntax::Expr),
        row: u64,
    ) -> Result<Expr> {
        let target = self.write.target;
        let depth = self.write.binder.scopes.depth();
        // Few rows name a column, so a bulk load is spared the making of a scope for each value.
        match self.write.value_for(column, syntax, row) {
            Err(error) if error.code == Code::UnknownColumn => {
                self.write.binder.scopes.unwind(depth)
            }
            value => return value,
        }
        let assigned = Vec::from_iter(self.layout.columns().cloned().zip(earlier.iter().cloned()));
        refuse_second_draw(&assigned, syntax)?;
        let so_far = |column: &Column| {
            let given =
                assigned.iter().find(|(it, _)| it.name == column.name).map(|it| it.1.clone());
            let zero = || Expr::constant(implicit_default(column), convert::target_type(column));
            let mut value = given.or_else(|| default_value(column)).unwrap_or_else(zero);
            if column.auto_increment {
                value = Expr::sqlite_call("ifnull", vec![value, zero()], column.of());
            }
            Field::new(&column.name, read_back(column, &value))
        };
        let stored = target.table.columns.iter().filter(|it| it.generated.is_none());
        let name = target.relation.name.clone();
        let fields = stored.filter(|_| target.view.is_none()).map(so_far).collect();
        self.write.binder.scopes.push(Scope::of(Relation { name, fields, ..Relation::default() }));
        let value = self.write.value_for(column, syntax, row)?;
        self.write.binder.scopes.pop();
        Ok(value)
    }

    pub(super) fn selected_rows(&mut self, selected: &BoundQuery) -> Result<Query> {
        if let Some(column) =
            self.layout.given.iter().find(|it| it.generated.is_some() && !self.write.is_lenient())
        {
            return Err(value_for_generated(&self.write.target.table, column));
        }
        let mut select = selected.clone().into_select(&mut self.write.binder.scopes);
        let pairs = select
            .items
            .into_iter()
            .zip(&self.layout.given)
            .filter(|(_, column)| column.generated.is_none());
        let values = pairs.map(|(item, column)| convert::store(item, column, 1)).collect();
        select.items = self.whole_row(values)?;
        Ok(select.into())
    }

    fn whole_row(&self, mut values: Vec<Expr>) -> Result<Vec<Expr>> {
        values.extend(self.layout.added.iter().map(|(_, value)| value.clone()));
        if self.layout.has_triggers { Ok(values) } else { self.final_row(values) }
    }

    /// Gives the row its key, and deals with its NULLs.
    fn final_row(&self, values: Vec<Expr>) -> Result<Vec<Expr>> {
        let layout = self.layout;
        let row = layout.columns().zip(values).map(|(column, mut value)| {
            if layout.key.as_ref() != Some(&column.name) {
                return Ok(self.write.target.guard_null(column, value, layout.adjusts_null));
            }
            let of = value.of.clone();
            if column.auto_increment && !self.write.binder.context.mode.contains(SqlMode::NO_AUTO_VALUE_ON_ZERO) {
                value = Expr::sqlite_call("nullif", vec![value, convert::integer(0)], of.clone());
            }
            match (self.write.binder.is_stored(), self.write.target.table.is_rowid(column)) {
                (false, _) => Ok(Expr::sqlite_call(KEY_FUNCTION, vec![value], of)),
                (true, true) => Ok(value),
                (true, false) => Err(SqlError::unsupported(
                    "a trigger that inserts into a table whose AUTO_INCREMENT column is not its whole primary key",
                )),
            }
        });
        row.collect()
    }

    /// A `SELECT` of the rows to insert, whose values may be read several times.
    fn new_rows(&mut self, query: Query) -> Select {
        let query = worked_out_once(query);
        let columns = self
            .layout
            .columns()
            .map(|it| Field::new(&it.name, convert::null(&convert::target_type(it))))
            .collect();
        BoundQuery { query, columns, has_one_row_at_most: false }
            .as_source(&mut self.write.binder.scopes)
    }

    /// Leaves out the rows that fail a check or fit no partition, as SQLite's `OR IGNORE` would.
    pub(super) fn passing_checks(&mut self, query: Query) -> Result<Query> {
        let table = &self.write.target.table;
        let checks = table.checks.iter().filter(|it| it.is_enforced).map(|it| &it.condition.sql);
        let checks = checks.chain(table.partitioning.iter().map(|it| &it.number_sql));
        let checks = Vec::from_iter(checks.map(|sql| format!("({sql})")));
        if checks.is_empty() {
            return Ok(query);
        }
        let query = match query.first {
            // SQLite would merge a list of one row into its reader.
            Term::Values(_) => self.new_rows(query).into(),
            Term::Select(_) => query,
        };
        let mut select = self.new_rows(query);
        // The checks are SQLite's text, so a subquery gives the new row the names that they use.
        let named = |column: &Column, sql: &str| {
            format!("({sql}){} AS {}", column.collate_sql(), quote_name(&column.name))
        };
        let mut values = Vec::new();
        for column in table.columns.iter().filter(|it| it.generated.is_none()) {
            let given =
                self.layout.columns().zip(&select.items).find(|(it, _)| it.name == column.name);
            let value = given.map(|(_, value)| value.clone()).or_else(|| default_value(column));
            let value = value.unwrap_or_else(|| convert::null(&column.of()));
            values.push(named(column, &emit::expression(&value, Caller::Session)?));
        }
        let mut row = format!("SELECT {}", values.join(", "));
        for column in &table.columns {
            if let Some(generated) = &column.generated {
                row = format!("SELECT *, {} FROM ({row})", named(column, &generated.formula.sql));
            }
        }
        let passes =
            format!("NOT EXISTS (SELECT 1 FROM ({row}) WHERE NOT ({}))", checks.join(" AND "));
        select.condition = Some(convert::predicate(Operation::Sqlite(passes), Vec::new()));
        Ok(select.into())
    }

    /// The rows as the table's `BEFORE INSERT` triggers leave them.
    pub(super) fn through_triggers(&mut self, query: Query) -> Result<Query> {
        let mut select = self.new_rows(query);
        let mut row: Vec<_> = self.layout.columns().cloned().zip(select.items).collect();
        self.write.run_before_triggers("INSERT", &mut row)?;
        select.items = self.final_row(row.into_iter().map(|(_, value)| value).collect())?;
        Ok(select.into())
    }
}
