//! The names of tables and variables, as a statement gives them.

use super::Context;
use super::cursor::{Cursor, quote_name};
use crate::sql::aliases::{self, Namespace};
use crate::sql::error::Result;

#[derive(Clone, Debug)]
pub(in crate::sql) struct TableName {
    pub database: String,
    pub name: String,
}

impl Cursor<'_> {
    pub fn table_name(&mut self, context: &Context) -> Result<TableName> {
        let (database, name) = self.qualified_name()?;
        TableName::new(database, name, context)
    }
}

impl TableName {
    pub(super) fn new(
        database: Option<String>,
        name: String,
        context: &Context,
    ) -> Result<TableName> {
        match aliases::resolve(Namespace::BareTable, &name) {
            ours if ours != name => {
                let (database, name) = ours.split_once('.').expect("ours names its database");
                Ok(TableName { database: database.to_owned(), name: name.to_owned() })
            }
            _ => Ok(TableName { database: context.database_or_current(database)?, name }),
        }
    }

    /// The name under which a system table is kept.
    pub fn system_name(&self) -> String {
        let name = format!("{}.{}", self.database, self.name).to_ascii_lowercase();
        aliases::resolve(Namespace::Table, &name).to_owned()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum VariableScope {
    Unstated,
    Session,
    /// Also `PERSIST`: whatever can be set globally is kept.
    Global,
    /// `SET TRANSACTION` with no scope.
    NextTransaction,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum Variable {
    User(String),
    System(VariableScope, String),
}

/// `(a, b)`.
pub(in crate::sql) fn name_list(names: &[String]) -> String {
    format!("({})", names.iter().map(|name| quote_name(name)).collect::<Vec<_>>().join(", "))
}
