//! `INSERT`, `REPLACE`, `UPDATE` and `DELETE`.
//!
//! Each finds its [`Target`] first, and then binds what it does to that table with a [`WriteBinder`].

mod assign;
mod chosen;
mod delete;
mod insert;
mod steps;
mod target;
mod triggers;
mod update;
mod view;

pub(super) use assign::value_for_generated;
pub(super) use delete::delete;
pub(super) use insert::insert;
pub(super) use update::update;

use std::rc::Rc;

use self::target::Target;
use super::Binder;
use super::plan::Plan;
use super::scope::{Clause, Field, Relation, Scope};
use crate::sql::emit;
use crate::sql::emit::tree::{Expr, Write};
use crate::sql::error::{Result, SqlError};
use crate::sql::schema::Column;
use crate::sql::syntax::tree::{Item, Resolution};
use crate::sql::types::SqlMode;

/// A bound write. The plan has all but its SQL, unless the write is one that finds its rows first.
pub(super) struct BoundWrite {
    pub write: Option<Write>,
    pub plan: Plan,
}

impl BoundWrite {
    pub fn into_plan(self) -> Result<Plan> {
        let sql = self.write.as_ref().map(emit::write).transpose()?;
        Ok(Plan { sql: sql.unwrap_or(self.plan.sql), ..self.plan })
    }
}

/// A column and its new value, in stored form.
type NewValue = (Column, Expr);

/// Binds what a write does to one table. An update of a join has one for each table that it changes.
struct WriteBinder<'b, 'a> {
    binder: &'b mut Binder<'a>,
    target: &'b Target,
}

impl WriteBinder<'_, '_> {
    /// Whether a bad value is adjusted, and not refused.
    fn is_lenient(&self) -> bool {
        self.target.resolution == Resolution::Ignore
            || !self.binder.context.mode.contains(SqlMode::STRICT)
    }

    fn returning(&mut self, items: &[Item], plan: &mut Plan) -> Result<Vec<Expr>> {
        let target = self.target;
        if items.is_empty() {
            return Ok(Vec::new());
        }
        if target.view.is_some() {
            return Err(SqlError::unsupported("RETURNING in a write to a view"));
        }
        // There SQLite knows the table only by its own name.
        let alias: Rc<str> = target.name.name.as_str().into();
        let relation =
            Relation::of_table(&target.relation.name, alias, &target.name.database, &target.table);
        self.binder.scopes.push(Scope::of(relation));
        self.binder.items(items, Clause::Values)?;
        let fields = self.binder.scopes.pop().results;
        plan.columns = fields.iter().map(Field::for_client).collect();
        Ok(fields.into_iter().map(|field| field.value).collect())
    }
}
