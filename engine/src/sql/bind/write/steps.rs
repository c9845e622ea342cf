//! Writes that first find their rows and the new values, and then write the rows one by one.
//!
//! SQLite writes one table in a statement, in an order of its own, and its `REPLACE` fires no trigger for
//! the rows that it removes.

use super::target::{Target, not_updatable};
use super::{BoundWrite, NewValue, WriteBinder};
use crate::sql::bind::convert::predicate;
use crate::sql::bind::plan::{Plan, Step};
use crate::sql::bind::scope::Relation;
use crate::sql::bind::stored::default_value;
use crate::sql::bind::{Binder, convert};
use crate::sql::emit;
use crate::sql::emit::RowList;
use crate::sql::emit::tree::{Action, Expr, Operation, Query, Term, Write};
use crate::sql::error::{Result, SqlError};
use crate::sql::schema::{Column, Table};
use crate::sql::syntax::tree::Resolution;

/// The expressions that identify a row of the relation.
pub(super) fn row_key(relation: &Relation, table: &Table) -> Result<Vec<Expr>> {
    let names = Table::rowid_name(&[table])
        .map_or_else(|| table.primary_key.clone(), |name| vec![name.to_owned()]);
    let key: Vec<_> = names.iter().filter_map(|name| Some(relation.field(name)?.value)).collect();
    if key.is_empty() { Err(not_updatable(&relation.name)) } else { Ok(key) }
}

/// What a write to a join does to one of its tables: it updates it, or with no values deletes from it.
pub(super) struct Part {
    /// The table as the join has it.
    pub joined: Target,
    pub values: Vec<NewValue>,
}

/// The parameter for a column of a row that was found.
fn found(binder: &Binder, index: usize, of: &Expr) -> Expr {
    Expr::new(Operation::Slot(binder.slots.len() + index), Vec::new(), of.of.clone())
}

impl WriteBinder<'_, '_> {
    /// Inserts the rows of `write` one by one. A `REPLACE` first deletes the rows that are in the way of each.
    pub(super) fn insert_one_by_one(
        &mut self,
        mut write: Write,
        mut plan: Plan,
    ) -> Result<BoundWrite> {
        let Action::Insert { columns, rows, .. } = &mut write.action else {
            unreachable!("it is an insert")
        };
        if self.binder.is_stored() || !write.returning.is_empty() {
            return Err(SqlError::unsupported(
                "this write in a trigger, or with RETURNING, since it is made one row at a time",
            ));
        }
        let columns: Vec<_> =
            columns.iter().map(|name| self.target.column(name)).collect::<Result<_>>()?;
        let parameter = |(index, column)| {
            found(self.binder, index, &convert::null(&convert::target_type(column)))
        };
        let row = Vec::from_iter(columns.iter().enumerate().map(parameter));
        let mut list = RowList::default();
        list.push(&row)?;
        let rows = Query {
            with: std::mem::take(&mut write.with),
            ..std::mem::replace(rows, Term::Values(list).into())
        };
        let mut writes = Vec::new();
        if self.target.resolution == Resolution::Replace {
            write.resolution = "";
            writes.extend(self.clash(&columns, &row)?.map(|condition| Write {
                with: Vec::new(),
                resolution: "",
                table: write.table.clone(),
                action: Action::Delete { condition: Some(condition) },
                returning: Vec::new(),
            }));
        }
        for write in writes.iter().chain([&write]) {
            plan.steps.push(Step {
                sql: emit::write(write)?,
                columns: 0..row.len(),
                key_columns: 0,
            });
        }
        Ok(BoundWrite { write: None, plan: Plan { sql: emit::query(&rows)?, ..plan } })
    }

    /// The condition that a stored row has a unique key of the new `row`.
    fn clash(&self, columns: &[Column], row: &[Expr]) -> Result<Option<Expr>> {
        let target = self.target;
        let is_equal = |name: &Option<String>| {
            let column = target.table.column(name.as_ref()?).filter(|it| it.generated.is_none())?;
            let given = columns
                .iter()
                .position(|it| it.name == column.name)
                .map(|index| row[index].clone());
            Some(predicate(
                Operation::Infix(" = "),
                vec![target.old_value(column), given.or_else(|| default_value(column))?],
            ))
        };
        let keys = target.table.keys(&self.binder.catalog()?.indexes(&target.name)?);
        let tests = keys.iter().filter(|key| key.is_unique).map(|key| {
            convert::all(
                key.columns
                    .iter()
                    .map(is_equal)
                    .collect::<Option<Vec<_>>>()
                    .filter(|_| key.condition.is_none())?,
            )
        });
        let tests = tests.collect::<Option<Vec<_>>>().ok_or_else(|| {
            SqlError::unsupported(
                "REPLACE in a temporary table or one with triggers, if a unique key has more than \
                 plain columns",
            )
        })?;
        Ok(convert::any(tests))
    }
}

pub(super) fn one_by_one(
    binder: &mut Binder,
    mut rows: Query,
    parts: Vec<Part>,
    mut plan: Plan,
) -> Result<BoundWrite> {
    let mut items = Vec::new();
    for Part { joined, values } in parts {
        let start = items.len();
        let found_key = row_key(&joined.relation, &joined.table)?;
        let key_columns = found_key.len();
        items.extend(found_key.into_iter().chain(values.iter().map(|(_, value)| value.clone())));
        let parameter = |index: usize| found(binder, index, &items[start + index]);
        let alias = joined.usage.alias.clone();
        let relation = Relation::of_table("", alias, &joined.name.database, &joined.table);
        let alone = Target { relation, ..joined };
        let key = row_key(&alone.relation, &alone.table)?.into_iter().enumerate();
        let condition = convert::all(
            key.map(|(index, it)| predicate(Operation::Infix(" = "), vec![it, parameter(index)])),
        );
        let values = Vec::from_iter(
            values
                .into_iter()
                .zip(key_columns..)
                .map(|((column, _), index)| (column, parameter(index))),
        );
        let (resolution, action) = match values.is_empty() {
            true => ("", Action::Delete { condition }),
            false => (
                alone.sqlite_resolution(),
                Action::Update {
                    assignments: WriteBinder { binder, target: &alone }.counted(values),
                    from: None,
                    condition,
                },
            ),
        };
        let mut table = alone.usage;
        table.hint.clear();
        let sql = emit::write(&Write {
            with: Vec::new(),
            resolution,
            table,
            action,
            returning: Vec::new(),
        })?;
        plan.steps.push(Step { sql, columns: start..items.len(), key_columns });
    }
    if items.is_empty() {
        return Err(SqlError::unsupported("an update of a join that sets only generated columns"));
    }
    rows.first.select_mut().items = items;
    Ok(BoundWrite { write: None, plan: Plan { sql: emit::query(&rows)?, ..plan } })
}
