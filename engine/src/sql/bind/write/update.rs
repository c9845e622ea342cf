//! `UPDATE`, of one table or of a join.

use super::chosen::{condition_of, rows_of_join};
use super::steps::{Part, one_by_one};
use super::target::Target;
use super::{BoundWrite, WriteBinder};
use crate::replication::cross_cluster::Operation as Verb;
use crate::sql::bind::Binder;
use crate::sql::bind::plan::Effect;
use crate::sql::bind::scope::{Clause, Relation, Scope, unknown_column};
use crate::sql::emit::tree::{Action, CommonTable, Query, Write};
use crate::sql::error::{Result, SqlError};
use crate::sql::syntax::tree::{self as syntax, Assignment, TableReference, Update};

pub(in crate::sql::bind) fn update(binder: &mut Binder, update: &Update) -> Result<BoundWrite> {
    let outer_tables = binder.scopes.common_tables.len();
    let with = binder.with(&update.with)?;
    binder.scopes.push(Scope::default());
    let mut bound = match &update.tables {
        syntax::Source::Table(table) => update_table(binder, update, table, with)?,
        join => update_join(binder, update, join, with)?,
    };
    binder.scopes.pop();
    binder.scopes.common_tables.truncate(outer_tables);
    bound.plan.effect = Effect::Update;
    Ok(bound)
}

fn update_table(
    binder: &mut Binder,
    update: &Update,
    table: &TableReference,
    with: Vec<CommonTable>,
) -> Result<BoundWrite> {
    let target = Target::of(binder, table, update.resolution)?;
    binder.enter(target.visible().clone())?;
    let from = update.from.as_ref().map(|source| binder.from(source)).transpose()?;
    let mut write = WriteBinder { binder, target: &target };
    let rows = write.rows_of_table(&update.rows)?;
    let assigned = write.assignments(&Vec::from_iter(&update.assignments), from.is_none())?;
    let mut values = write.complete_update(assigned)?;
    if values.is_empty() {
        let first = target.table.columns.iter().find(|it| it.generated.is_none());
        values.extend(first.map(|column| (column.clone(), target.old_value(column))));
    }
    let mut plan = target.plan(Effect::Update, Verb::Update);
    if write.goes_row_by_row(&rows, from.is_none() && update.returning.is_empty())? {
        return one_by_one(
            binder,
            Query { with, ..rows },
            vec![Part { joined: target, values }],
            plan,
        );
    }
    if from.is_some() && rows.limit.is_some() {
        return Err(SqlError::unsupported("LIMIT in UPDATE ... FROM"));
    }
    let condition = condition_of(&target, rows)?;
    let returning = write.returning(&update.returning, &mut plan)?;
    let action = Action::Update { assignments: write.counted(values), from, condition };
    let write = Write {
        with,
        resolution: target.sqlite_resolution(),
        table: target.usage,
        action,
        returning,
    };
    Ok(BoundWrite { write: Some(write), plan })
}

fn update_join(
    binder: &mut Binder,
    update: &Update,
    join: &syntax::Source,
    with: Vec<CommonTable>,
) -> Result<BoundWrite> {
    let rows = rows_of_join(
        binder,
        join,
        &update.rows,
        update.returning.is_empty() && update.from.is_none(),
    )?;
    let mut by_table: Vec<(Relation, Vec<&Assignment>)> = Vec::new();
    binder.scopes.current().clause = Clause::Values;
    for assignment in &update.assignments {
        let name = &assignment.columns[0];
        let field = binder.scopes.field(name)?;
        let mut relations = binder.scopes.current().relations.iter();
        let relation =
            relations.find(|relation| relation.fields.iter().any(|it| it.is_same_column(&field)));
        let relation = relation.ok_or_else(|| unknown_column(name, Clause::Values))?;
        match by_table.iter_mut().find(|(known, _)| known.alias == relation.alias) {
            Some((_, assignments)) => assignments.push(assignment),
            None => by_table.push((relation.clone(), vec![assignment])),
        }
    }
    let mut parts = Vec::new();
    for (relation, assignments) in by_table {
        let joined = Target::joined(binder, relation, update.resolution)?;
        let mut write = WriteBinder { binder, target: &joined };
        let assigned = write.assignments(&assignments, false)?;
        parts.push(Part { values: write.complete_update(assigned)?, joined });
    }
    let plan = parts[0].joined.plan(Effect::Update, Verb::Update);
    parts.retain(|part| !part.values.is_empty());
    one_by_one(binder, Query { with, ..rows }, parts, plan)
}
