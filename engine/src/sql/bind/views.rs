//! Writes through a view, which go to the one table that the view selects from.

use super::Binder;
use super::assign::Target;
use super::assign::WrittenView;
use super::convert;
use super::scope::{Clause, Relation, Scope, Scopes, unknown_column};
use super::steps::not_updatable;
use super::{Context, Inputs, Plan, Survey};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Catalog, Origin};
use crate::sql::schema::{Column, StoredView, TableName};
use crate::sql::syntax::tree::{ColumnName, Query, Resolution, Source, Term};
use crate::sql::syntax::{Quoting, quote_name};
use crate::sql::types::{DataType, Type};

impl Target {
    /// The columns that the statement can name.
    pub fn visible(&self) -> &Relation {
        self.view.as_ref().map_or(&self.relation, |view| &view.relation)
    }

    /// The table's column that the statement knows by this name.
    pub fn named_column(&self, name: &str) -> Result<Column> {
        let Some(view) = &self.view else { return self.column(name) };
        let unknown =
            || unknown_column(&ColumnName { table: None, name: name.to_owned() }, Clause::Values);
        let origin = view.relation.field(name).ok_or_else(unknown)?.origin;
        let computed =
            || Code::ColumnNotUpdatable.error(format!("Column '{name}' is not updatable"));
        self.column(&origin.ok_or_else(computed)?.origin)
    }
}

impl Binder<'_> {
    /// The table behind a view that the statement calls `alias`. `None` if the write is left to the view's
    /// `INSTEAD OF` triggers.
    pub(super) fn through_view(
        &mut self,
        name: &TableName,
        alias: &str,
        resolution: Resolution,
    ) -> Result<Option<Target>> {
        let catalog = self.catalog()?;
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
        let mut binder = Binder::new(&context, self.catalog, None);
        binder.scopes = Scopes::beside(&self.scopes, &Relation::default());
        let base = binder.target(table, resolution)?;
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

/// Whether a write to the view would be accepted.
pub(in crate::sql) fn is_updatable(catalog: &Catalog, view: &TableName) -> bool {
    let inputs = Inputs {
        type_of: &|_| Ok(Type::of(DataType::Any)),
        fires_triggers: true,
        system_tables: None,
        written_temporary: None,
    };
    let plan = || {
        let text = format!("DELETE FROM {}.{}", quote_name(&view.database), quote_name(&view.name));
        let source = crate::sql::syntax::Source::new(text.into(), Quoting::default())?;
        Plan::new(&source.cursor().row_statement()?, &Context::default(), catalog, inputs)
    };
    plan().is_ok()
}

/// The tables that the source of a view in `database` names.
pub(in crate::sql) fn tables_of_view(origin: &Origin, database: &str) -> Result<Vec<TableName>> {
    let query = origin.source()?.cursor().query()?;
    Ok(Survey::of_view(&query, &origin.context(database))?.tables)
}
