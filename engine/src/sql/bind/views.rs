//! What the system tables say of a view, and only the binder can tell.

use super::{Context, Inputs, Plan, Survey};
use crate::sql::error::Result;
use crate::sql::schema::{Catalog, Origin, TableName};
use crate::sql::syntax::{Quoting, quote_name, row_statement};
use crate::sql::types::{DataType, Type};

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
        Plan::new(&row_statement(&mut source.cursor())?, &Context::default(), catalog, inputs)
    };
    plan().is_ok()
}

/// The tables that the source of a view in `database` names.
pub(in crate::sql) fn tables_of_view(origin: &Origin, database: &str) -> Result<Vec<TableName>> {
    let query = origin.source()?.cursor().query()?;
    Ok(Survey::of_view(&query, &origin.context(database))?.tables)
}
