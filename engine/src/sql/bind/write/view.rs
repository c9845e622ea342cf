//! Writes through a view, which go to the one table that the view selects from.

use super::target::{Target, WrittenView, not_updatable};
use crate::sql::bind::scope::{Clause, Relation, Scope, Scopes};
use crate::sql::bind::{Binder, convert};
use crate::sql::error::{Result, SqlError};
use crate::sql::schema::{StoredView, TableName};
use crate::sql::syntax::tree::{Query, Resolution, Source, Term};

impl Target {
    /// The table behind a view that the statement calls `alias`. `None` if the write is left to the view's
    /// `INSTEAD OF` triggers.
    pub fn through_view(
        outer: &Binder,
        name: &TableName,
        alias: &str,
        resolution: Resolution,
    ) -> Result<Option<Target>> {
        let catalog = outer.catalog()?;
        let Some(object) = catalog.object(name, false)? else { return Ok(None) };
        let view = StoredView::read(&object)?;
        if !catalog.triggers(name)?.is_empty() {
            return Ok(None);
        }
        let origin = view.origin.ok_or_else(|| {
            SqlError::unsupported("a write to a view that is defined in SQLite's dialect")
        })?;
        let Query { with, first: Term::Select(select), rest, limit: None, .. } =
            origin.source()?.cursor().query()?
        else {
            return Err(not_updatable(alias));
        };
        let is_plain = with.is_empty()
            && rest.is_empty()
            && !select.distinct
            && select.groups.is_empty()
            && select.having.is_none();
        let table = match &select.from {
            Some(Source::Table(table)) if is_plain => table,
            Some(Source::Join(_)) if is_plain => {
                return Err(SqlError::unsupported("a write to a view of a join"));
            }
            _ => return Err(not_updatable(alias)),
        };
        let context = origin.context(&name.database);
        let mut binder = Binder::new(&context, outer.catalog, None);
        binder.scopes = Scopes::beside(&outer.scopes, &Relation::default());
        let base = Target::of(&mut binder, table, resolution)?;
        binder.scopes.push(Scope::of(base.visible().clone()));
        let own = binder.clause(Clause::Where, select.condition.as_ref())?;
        binder.items(&select.items, Clause::Items)?;
        let scope = binder.scopes.pop();
        let mut fields = scope.results;
        if scope.has_aggregate || scope.has_window {
            return Err(not_updatable(alias));
        }
        fields.iter_mut().zip(view.names).for_each(|(field, name)| field.name = name);
        let relation = Relation {
            name: alias.to_owned(),
            fields,
            hidden: Vec::new(),
            ..base.relation.clone()
        };
        let inherited = base.view.as_ref().and_then(|view| view.condition.clone());
        let condition = convert::all(inherited.into_iter().chain(own));
        Ok(Some(Target { view: Some(WrittenView { relation, condition }), ..base }))
    }
}
