//! A session's temporary tables: which statements are about them, and where those run.
//!
//! A statement on temporary tables alone runs on the connection of its first one. Any other runs where it
//! would without them, and has their rows in its text.

use crate::sql::bind::Context;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::schema::{ObjectKind, TableName, TemporaryTable};
use crate::sql::syntax::definition::{Action, Change};
use crate::store::Store;

/// Each table has a connection, with a page cache of its own.
const MAX_TEMPORARY_TABLES: usize = 128;

#[derive(Default)]
pub(super) struct TemporaryTables(Vec<TemporaryTable>);

impl TemporaryTables {
    pub fn all(&self) -> &[TemporaryTable] {
        &self.0
    }

    pub fn get(&self, name: &TableName) -> Option<&TemporaryTable> {
        self.0.iter().find(|table| table.name.is_same(name))
    }

    pub fn get_mut(&mut self, name: &TableName) -> Option<&mut TemporaryTable> {
        self.0.iter_mut().find(|table| table.name.is_same(name))
    }

    pub fn add(&mut self, name: TableName, store: &Store) -> Result<()> {
        if self.0.len() == MAX_TEMPORARY_TABLES {
            return Err(SqlError::unsupported(format!(
                "more than {MAX_TEMPORARY_TABLES} temporary tables in a session"
            )));
        }
        self.0.push(TemporaryTable::new(name, store.private_connection()?));
        Ok(())
    }

    pub fn remove(&mut self, name: &TableName) -> Option<TemporaryTable> {
        self.0.extract_if(.., |table| table.name.is_same(name)).next()
    }

    /// The table on whose connection `query` runs, if it uses no database.
    pub fn home_of(&self, query: &Query) -> Option<&TemporaryTable> {
        self.get(query.survey.temporary.first().filter(|_| query.survey.databases.is_empty())?)
    }

    pub fn each(&mut self, act: impl FnMut(&mut TemporaryTable) -> Result<()>) -> Result<()> {
        self.0.iter_mut().try_for_each(act)
    }

    pub fn end_transaction(&mut self, commits: bool) -> Result<()> {
        self.each(|table| table.end_transaction(commits))
    }
}

/// The part of `change` that is about temporary tables, and the rest.
pub(super) fn split_change(
    change: &Change,
    context: &Context,
    tables: &[TemporaryTable],
) -> Result<(Change, Change)> {
    let mut temporary = Change { actions: Vec::new(), has_escape: change.has_escape };
    let mut lasting = temporary.clone();
    let mut names = Vec::from_iter(tables.iter().map(|table| table.name.clone()));
    for (object, action) in &change.actions {
        let is_known = |name| {
            context.table_name(name).is_ok_and(|name| names.iter().any(|it| it.is_same(&name)))
        };
        let is_temporary = match action {
            Action::CreateTable { is_temporary, .. } => *is_temporary,
            Action::Drop { kind, is_temporary, .. } => {
                *is_temporary || *kind == ObjectKind::Table && is_known(object)
            }
            Action::CreateTrigger { trigger, .. } if is_known(&trigger.head.table) => {
                let message =
                    format!("Trigger's '{}' is view or temporary table", trigger.head.table.name);
                return Err(Code::TriggerOnTemporary.error(message));
            }
            Action::CreateVirtualTable { .. }
            | Action::CreateView { .. }
            | Action::CreateTrigger { .. } => false,
            _ => is_known(object),
        };
        if let (Action::Rename(to), true) = (action, is_temporary) {
            names.push(context.table_name(to)?);
        }
        let part = if is_temporary { &mut temporary } else { &mut lasting };
        part.actions.push((object.clone(), action.clone()));
    }
    Ok((temporary, lasting))
}
