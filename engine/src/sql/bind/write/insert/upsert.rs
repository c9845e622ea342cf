//! `ON DUPLICATE KEY UPDATE` and `ON CONFLICT`.

use super::InsertBinder;
use super::layout::Layout;
use crate::sql::bind::query::{BoundQuery, wrong_value_count};
use crate::sql::bind::scope::{Clause, EXCLUDED, Field, Relation, Scope, dynamic};
use crate::sql::bind::write::WriteBinder;
use crate::sql::bind::write::target::Target;
use crate::sql::emit::tree::{Expr, Operation, Upsert};
use crate::sql::error::Result;
use crate::sql::schema::Column;
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{self as syntax, Insert};

impl InsertBinder<'_, '_> {
    pub(super) fn upserts(
        &mut self,
        insert: &Insert,
        selected: Option<&BoundQuery>,
    ) -> Result<Vec<Upsert>> {
        let target = self.write.target;
        let mut upserts = Vec::new();
        if insert.on_duplicate.is_empty() && insert.on_conflict.is_empty() {
            return Ok(upserts);
        }
        self.write.binder.scopes.push(new_row_scope(insert, target, self.layout, selected)?);
        if !insert.on_duplicate.is_empty() {
            let upsert = self.write.upsert(&insert.on_duplicate, None, true)?;
            for key in self.write.keys_checked_first()? {
                upserts.push(Upsert { key, ..upsert.clone() });
            }
            upserts.push(upsert);
        }
        for conflict in &insert.on_conflict {
            let mut upsert =
                self.write.upsert(&conflict.assignments, conflict.condition.as_ref(), false)?;
            self.write.binder.scopes.push(Scope::of(Relation::of_table(
                &target.relation.name,
                "".into(),
                "",
                &target.table,
            )));
            upsert.key = conflict
                .key
                .iter()
                .map(|part| self.write.binder.value(&part.key))
                .collect::<Result<_>>()?;
            upsert.key_condition =
                self.write.binder.clause(Clause::Where, conflict.key_condition.as_ref())?;
            self.write.binder.scopes.pop();
            upserts.push(upsert);
        }
        self.write.binder.scopes.pop();
        Ok(upserts)
    }
}

impl WriteBinder<'_, '_> {
    /// A new row may clash with several rows, and MySQL updates the one that its first key finds. SQLite checks
    /// the keys that an upsert names in their order, and then the others.
    fn keys_checked_first(&self) -> Result<Vec<Vec<Expr>>> {
        let mut keys = self.target.table.keys(&self.binder.catalog()?.indexes(&self.target.name)?);
        keys.retain(|key| key.is_unique);
        keys.pop();
        let column = |name: &Option<String>| {
            Some(Expr::new(Operation::Sqlite(quote_name(name.as_ref()?)), Vec::new(), dynamic()))
        };
        let whole = keys.iter().filter(|key| key.condition.is_none());
        Ok(whole.filter_map(|key| key.columns.iter().map(column).collect()).collect())
    }

    fn upsert(
        &mut self,
        assignments: &[syntax::Assignment],
        condition: Option<&syntax::Expr>,
        in_order: bool,
    ) -> Result<Upsert> {
        self.binder.scopes.push(Scope::of(self.target.visible().clone()));
        let condition = self.binder.clause(Clause::Where, condition)?;
        let assigned = self.assignments(&Vec::from_iter(assignments), in_order)?;
        self.binder.scopes.pop();
        let assigned = if assigned.is_empty() { assigned } else { self.complete_update(assigned)? };
        Ok(Upsert { assignments: self.counted(assigned), condition, ..Upsert::default() })
    }
}

/// The names under which an upsert knows the row that it could not insert.
fn new_row_scope(
    insert: &Insert,
    target: &Target,
    layout: &Layout,
    selected: Option<&BoundQuery>,
) -> Result<Scope> {
    let excluded =
        Relation::of_table(EXCLUDED, EXCLUDED.into(), &target.name.database, &target.table);
    let renamed = |column: &Column, name: &str| {
        excluded.field(&column.name).map(|it| Field::new(name, it.value))
    };
    let mut scope = Scope::default();
    let mut add = |relation: &str, fields: Vec<Field>| {
        scope.columns.extend(fields.iter().cloned());
        scope.relations.push(Relation { name: relation.to_owned(), fields, ..Relation::default() });
    };
    match &insert.row_alias {
        Some((alias, names)) if names.is_empty() => add(alias, excluded.fields.clone()),
        Some((_, names)) if names.len() != layout.given.len() => return Err(wrong_value_count(1)),
        Some((alias, names)) => add(
            alias,
            layout.given.iter().zip(names).filter_map(|(it, name)| renamed(it, name)).collect(),
        ),
        None => {}
    }
    // A column that the `SELECT` reads is known there by the column that it goes to.
    for (field, column) in selected.iter().flat_map(|it| &it.columns).zip(&layout.given) {
        if let Some(origin) = &field.origin {
            add(&origin.alias, renamed(column, &origin.name).into_iter().collect());
        }
    }
    scope.relations.insert(0, excluded);
    Ok(scope)
}
