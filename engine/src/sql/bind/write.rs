//! `UPDATE` and `DELETE`.

use super::Binder;
use super::assign::{BoundWrite, Target};
use super::compare;
use super::convert::{self, predicate};
use super::plan::Effect;
use super::query::by_position;
use super::scope::{Clause, Relation, Scope, unknown_column};
use super::steps::{Part, not_updatable, row_key};
use crate::replication::cross_cluster::Operation as Verb;
use crate::sql::emit::tree::{
    Action, CommonTable, Expr, Measure, Operation, Query, Select, Source, Subquery, Write,
};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::tree::{
    self as syntax, Assignment, ChosenRows, Delete, ObjectName, Resolution, TableReference, Update,
};

impl Binder<'_> {
    pub(super) fn update(&mut self, update: &Update) -> Result<BoundWrite> {
        let outer_tables = self.scopes.common_tables.len();
        let with = self.with(&update.with)?;
        self.scopes.push(Scope::default());
        let mut bound = match &update.tables {
            syntax::Source::Table(table) => self.update_table(update, table, with)?,
            join => self.update_join(update, join, with)?,
        };
        self.scopes.pop();
        self.scopes.common_tables.truncate(outer_tables);
        bound.plan.effect = Effect::Update;
        Ok(bound)
    }

    fn update_table(
        &mut self,
        update: &Update,
        table: &TableReference,
        with: Vec<CommonTable>,
    ) -> Result<BoundWrite> {
        let target = self.target(table, update.resolution)?;
        self.enter(target.visible().clone())?;
        let from = update.from.as_ref().map(|source| self.from(source)).transpose()?;
        let rows = self.rows_of_table(&target, &update.rows)?;
        let assigned =
            self.assignments(&target, &Vec::from_iter(&update.assignments), from.is_none())?;
        let mut values = self.complete_update(&target, assigned)?;
        if values.is_empty() {
            let first = target.table.columns.iter().find(|it| it.generated.is_none());
            values.extend(first.map(|column| (column.clone(), target.old_value(column))));
        }
        let mut plan = target.plan(Effect::Update, Verb::Update);
        if self.goes_row_by_row(&target, &rows, from.is_none() && update.returning.is_empty())? {
            return self.one_by_one(
                Query { with, ..rows },
                vec![Part { joined: target, values }],
                plan,
            );
        }
        if from.is_some() && rows.limit.is_some() {
            return Err(SqlError::unsupported("LIMIT in UPDATE ... FROM"));
        }
        let condition = condition_of(&target, rows)?;
        let returning = self.returning(&target, &update.returning, &mut plan)?;
        let action = Action::Update { assignments: self.counted(&target, values), from, condition };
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
        &mut self,
        update: &Update,
        join: &syntax::Source,
        with: Vec<CommonTable>,
    ) -> Result<BoundWrite> {
        let rows = self.rows_of_join(
            join,
            &update.rows,
            update.returning.is_empty() && update.from.is_none(),
        )?;
        let mut by_table: Vec<(Relation, Vec<&Assignment>)> = Vec::new();
        self.scopes.current().clause = Clause::Values;
        for assignment in &update.assignments {
            let name = &assignment.columns[0];
            let field = self.scopes.field(name)?;
            let mut relations = self.scopes.current().relations.iter();
            let relation = relations
                .find(|relation| relation.fields.iter().any(|it| it.is_same_column(&field)));
            let relation = relation.ok_or_else(|| unknown_column(name, Clause::Values))?;
            match by_table.iter_mut().find(|(known, _)| known.alias == relation.alias) {
                Some((_, assignments)) => assignments.push(assignment),
                None => by_table.push((relation.clone(), vec![assignment])),
            }
        }
        let mut parts = Vec::new();
        for (relation, assignments) in by_table {
            let joined = self.joined_target(relation, update.resolution)?;
            let assigned = self.assignments(&joined, &assignments, false)?;
            parts.push(Part { values: self.complete_update(&joined, assigned)?, joined });
        }
        let plan = parts[0].joined.plan(Effect::Update, Verb::Update);
        parts.retain(|part| !part.values.is_empty());
        self.one_by_one(Query { with, ..rows }, parts, plan)
    }

    pub(super) fn delete(&mut self, delete: &Delete) -> Result<BoundWrite> {
        let outer_tables = self.scopes.common_tables.len();
        let with = self.with(&delete.with)?;
        self.scopes.push(Scope::default());
        let bound = match &delete.tables {
            syntax::Source::Table(table) if delete.targets.is_empty() => {
                self.delete_from_table(delete, table, with)?
            }
            join => {
                let rows = self.rows_of_join(join, &delete.rows, delete.returning.is_empty())?;
                let parts =
                    delete.targets.iter().map(|name| self.deleted_part(name, delete.resolution));
                let parts: Vec<_> = parts.collect::<Result<_>>()?;
                let plan = parts[0].joined.plan(Effect::Delete, Verb::Delete);
                self.one_by_one(Query { with, ..rows }, parts, plan)?
            }
        };
        self.scopes.pop();
        self.scopes.common_tables.truncate(outer_tables);
        Ok(bound)
    }

    fn delete_from_table(
        &mut self,
        delete: &Delete,
        table: &TableReference,
        with: Vec<CommonTable>,
    ) -> Result<BoundWrite> {
        let target = self.target(table, delete.resolution)?;
        self.enter(target.visible().clone())?;
        let rows = self.rows_of_table(&target, &delete.rows)?;
        let mut plan = target.plan(Effect::Delete, Verb::Delete);
        if self.goes_row_by_row(&target, &rows, delete.returning.is_empty())? {
            return self.one_by_one(
                Query { with, ..rows },
                vec![Part { joined: target, values: Vec::new() }],
                plan,
            );
        }
        let action = Action::Delete { condition: condition_of(&target, rows)? };
        let returning = self.returning(&target, &delete.returning, &mut plan)?;
        Ok(BoundWrite {
            write: Some(Write { with, resolution: "", table: target.usage, action, returning }),
            plan,
        })
    }

    /// Whether a write to one table finds its rows first. Only one that `is_plain` can.
    fn goes_row_by_row(&self, target: &Target, rows: &Query, is_plain: bool) -> Result<bool> {
        let is_elsewhere = self.catalog()?.elsewhere(&target.name).is_some();
        if is_elsewhere && !is_plain {
            return Err(SqlError::unsupported(
                "RETURNING or FROM in a write to a temporary table that reads a lasting one",
            ));
        }
        // The order shows in the keys that clash, and in what triggers do.
        Ok(is_elsewhere || !rows.order.is_empty() && is_plain && !self.is_stored())
    }

    fn deleted_part(&mut self, name: &ObjectName, resolution: Resolution) -> Result<Part> {
        let relation = self
            .scopes
            .current()
            .relations
            .iter()
            .find(|relation| relation.is_named(name))
            .cloned();
        let unknown =
            || Code::UnknownTableIn.error(format!("Unknown table '{}' in MULTI DELETE", name.name));
        Ok(Part {
            joined: self.joined_target(relation.ok_or_else(unknown)?, resolution)?,
            values: Vec::new(),
        })
    }

    fn joined_target(&mut self, relation: Relation, resolution: Resolution) -> Result<Target> {
        let (database, table) =
            relation.table.as_deref().ok_or_else(|| not_updatable(&relation.name))?;
        let name = ObjectName { database: Some(database.clone()), name: table.name.clone() };
        let alone =
            self.target(&TableReference { name, alias: None, hints: Vec::new() }, resolution)?;
        if table.is_view {
            return Err(SqlError::unsupported("a write to a view in a join"));
        }
        let written = self.inputs.and_then(|it| it.written_temporary);
        let is_in_reach = match written {
            Some(written) => written.is_same(&alone.name),
            None => {
                self.catalog()?.is_main(database)
                    && self.catalog()?.elsewhere(&alone.name).is_none()
            }
        };
        if !is_in_reach {
            return Err(SqlError::unsupported(
                "a write to a join that changes tables of two databases, or a temporary table and another; \
                 put its table's name before the first column that is set",
            ));
        }
        Ok(Target { relation, ..alone })
    }

    fn rows_of_join(
        &mut self,
        join: &syntax::Source,
        rows: &ChosenRows,
        is_plain: bool,
    ) -> Result<Query> {
        if self.is_stored() || !is_plain {
            return Err(SqlError::unsupported(
                "a write to a join in a trigger, or with RETURNING or FROM",
            ));
        }
        if !rows.order.is_empty() || rows.limit.is_some() {
            return Err(
                Code::GlobalPrivilege.error("Incorrect usage of a join and ORDER BY or LIMIT")
            );
        }
        let source = self.from(join)?;
        self.chosen_rows(source, rows)
    }

    fn rows_of_table(&mut self, target: &Target, rows: &ChosenRows) -> Result<Query> {
        let source = self.rows_in(target.usage.clone(), &target.relation)?;
        let mut query = self.chosen_rows(source, rows)?;
        let condition = &mut query.first.select_mut().condition;
        let of_view = target.view.as_ref().and_then(|view| view.condition.clone());
        *condition = convert::all(of_view.into_iter().chain(condition.take()));
        Ok(query)
    }

    /// A query for the rows, with no columns yet.
    fn chosen_rows(&mut self, from: Source, rows: &ChosenRows) -> Result<Query> {
        let condition = self.clause(Clause::Where, rows.condition.as_ref())?;
        let order = by_position(self.order(&rows.order)?, &[]);
        if self.scopes.current().has_aggregate {
            return Err(Code::MisplacedAggregate.error("Invalid use of group function"));
        }
        let limit = rows.limit.as_ref().map(|limit| self.limit(limit)).transpose()?;
        Ok(Query {
            order,
            limit,
            ..Select { from: Some(from), condition, ..Select::default() }.into()
        })
    }
}

/// The rows as a condition on their table. SQLite takes a limit only in a `SELECT`.
fn condition_of(target: &Target, mut rows: Query) -> Result<Option<Expr>> {
    if rows.limit.is_none() {
        return Ok(rows.first.select_mut().condition.take());
    }
    let key = row_key(&target.relation, &target.table)?;
    rows.first.select_mut().items.clone_from(&key);
    let subquery = Subquery { query: rows.into(), measure: Measure::LEAF };
    Ok(Some(predicate(Operation::InQuery(subquery), vec![compare::row(key)])))
}
