//! The values that a write gives the columns of its table.

use super::{NewValue, WriteBinder};
use crate::sql::bind::convert::predicate;
use crate::sql::bind::plan::Slot;
use crate::sql::bind::scope::{Clause, unknown_column};
use crate::sql::bind::stored::{default_value, implicit_default, no_default, now};
use crate::sql::bind::{convert, survey};
use crate::sql::builtins::Purity;
use crate::sql::emit::tree::{Expr, Operation};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Column, Table};
use crate::sql::syntax::tree::{self as syntax, Assignment};
use crate::sql::types::{DataType, Type};

impl WriteBinder<'_, '_> {
    /// An expression or `DEFAULT`, in the stored form of its column.
    pub(super) fn value_for(
        &mut self,
        column: &Column,
        syntax: &syntax::Expr,
        row: u64,
    ) -> Result<Expr> {
        if *syntax == syntax::Expr::Default(None) {
            let zero = || Expr::constant(implicit_default(column), convert::target_type(column));
            return default_value(column)
                .or_else(|| self.is_lenient().then(zero))
                .ok_or_else(|| no_default(column));
        }
        let mut value = self.binder.value(syntax)?;
        // The conversion goes by each value, so one plan serves whichever of the parameters are NULL.
        if let Operation::Slot(index) = *value.operation()
            && matches!(syntax, syntax::Expr::Parameter(_))
            && Slot::is_plain(&value.of)
        {
            let text = Type::of_value(&"".into()).sent_in(self.binder.context.connection);
            value.of = Type { data_type: DataType::Any, nullable: true, ..text };
            self.binder.slots[index].of = value.of.clone();
        }
        if self.binder.is_stored() {
            return Ok(convert::store(value, column, row));
        }
        Ok(convert::store_given(value, column, row, self.binder.context.mode))
    }

    /// Binds what follows `SET`. With `in_order`, each value sees the assignments before it, as in MySQL.
    pub(super) fn assignments(
        &mut self,
        assignments: &[&Assignment],
        in_order: bool,
    ) -> Result<Vec<NewValue>> {
        let target = self.target;
        self.binder.scopes.current().clause = Clause::Values;
        let mut assigned: Vec<NewValue> = Vec::new();
        for Assignment { columns, value } in assignments {
            if let Some(name) = columns
                .iter()
                .find(|it| it.table.as_ref().is_some_and(|it| !target.visible().is_named(it)))
            {
                return Err(unknown_column(name, Clause::Values));
            }
            let columns: Vec<_> =
                columns.iter().map(|it| target.named_column(&it.name)).collect::<Result<_>>()?;
            if in_order {
                refuse_second_draw(&assigned, value)?;
            }
            for (column, value) in self.assigned_values(columns, value)? {
                if in_order {
                    let field = target
                        .relation
                        .field(&column.name)
                        .expect("the column is one of the table's");
                    self.binder.scopes.current().replace(&field, &read_back(&column, &value));
                }
                assigned.retain(|(other, _)| other.name != column.name);
                assigned.push((column, value));
            }
        }
        Ok(assigned)
    }

    fn assigned_values(
        &mut self,
        columns: Vec<Column>,
        value: &syntax::Expr,
    ) -> Result<Vec<NewValue>> {
        if let Some(column) = columns.iter().find(|column| column.generated.is_some()) {
            let is_default = *value == syntax::Expr::Default(None);
            return if is_default {
                Ok(Vec::new())
            } else {
                Err(value_for_generated(&self.target.table, column))
            };
        }
        let values = match (&columns[..], value) {
            ([column], _) => vec![self.value_for(column, value, 1)?],
            (_, syntax::Expr::Row(parts)) if parts.len() == columns.len() => {
                let pairs = columns.iter().zip(parts);
                pairs
                    .map(|(column, part)| self.value_for(column, part, 1))
                    .collect::<Result<_>>()?
            }
            (_, syntax::Expr::Subquery(query)) => {
                let parts = self.binder.subquery_row(query, columns.len())?;
                parts
                    .into_iter()
                    .zip(&columns)
                    .map(|(part, column)| convert::store(part, column, 1))
                    .collect()
            }
            _ => return Err(convert::wrong_width(columns.len())),
        };
        Ok(columns.into_iter().zip(values).collect())
    }

    /// Adds what the table does by itself to a row that is updated: its triggers' changes, and its times.
    pub(super) fn complete_update(&mut self, mut assigned: Vec<NewValue>) -> Result<Vec<NewValue>> {
        let target = self.target;
        let differs = |(column, new): &NewValue| {
            let of = new.of.clone();
            let new = Expr::new(Operation::Collate("BINARY"), vec![new.clone()], of);
            predicate(Operation::Infix(" IS NOT "), vec![new, target.old_value(column)])
        };
        let changes = convert::any(assigned.iter().map(differs));
        for column in target.table.columns.iter().filter(|column| column.on_update_now) {
            if let Some(changes) =
                changes.as_ref().filter(|_| assigned.iter().all(|(it, _)| it.name != column.name))
            {
                assigned.push((
                    column.clone(),
                    convert::choose(changes.clone(), now(column), target.old_value(column)),
                ));
            }
        }
        self.refuse_ignoring_in_triggers()?;
        self.run_before_triggers("UPDATE", &mut assigned)?;
        let adjusts = self.is_lenient();
        let guarded = assigned.into_iter().map(|(column, value)| {
            let value = target.guard_null(&column, value, adjusts);
            (column, value)
        });
        Ok(guarded.collect())
    }

    /// The assignments for SQLite, which counts the rows that it found. They count those that came out
    /// different, as MySQL does.
    pub(super) fn counted(&self, assigned: Vec<NewValue>) -> Vec<(String, Expr)> {
        let count = convert::integer(assigned.len() as i64);
        let pairs = assigned.into_iter().map(|(column, new)| {
            let of = new.of.clone();
            let arguments = vec![new.clone(), self.target.old_value(&column), count.clone()];
            (
                column.name,
                if self.binder.is_stored() {
                    new
                } else {
                    Expr::sqlite_call("understudy_assign", arguments, of)
                },
            )
        });
        pairs.collect()
    }
}

pub(in crate::sql::bind) fn value_for_generated(table: &Table, column: &Column) -> SqlError {
    Code::GeneratedValue.error(format!(
        "The value specified for generated column '{}' in table '{}' is not allowed.",
        column.name, table.name
    ))
}

/// A new value, as an expression that reads its column.
pub(super) fn read_back(column: &Column, value: &Expr) -> Expr {
    let of = Type { nullable: value.of.nullable, ..column.of() };
    // A constant would be taken for a client's literal.
    Expr::sqlite_call("unlikely", vec![value.clone()], of)
}

/// A new value is worked out again wherever it is read, which one such as `UUID()` does not survive.
pub(super) fn refuse_second_draw(assigned: &[NewValue], reader: &syntax::Expr) -> Result<()> {
    let mut drawn = assigned.iter().filter(|(_, value)| value.measure().purity == Purity::Volatile);
    match drawn.find(|(column, _)| survey::mentions(reader, &column.name)) {
        Some((column, _)) => Err(SqlError::unsupported(format!(
            "reading '{}' in the write that gives it a random value",
            column.name
        ))),
        None => Ok(()),
    }
}
