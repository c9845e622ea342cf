//! A session's temporary tables: which statements are about them, and where those run.
//!
//! A statement on temporary tables alone runs on the connection of its first one. Any other runs where it
//! would without them, and has their rows in its text.

use super::schema::{self, Destination};
use super::violation::{FailedWrite, is_broken_key};
use super::{Outcome, Session};
use crate::host::BoxFuture;
use crate::sql::bind::Context;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::schema::{ObjectKind, TableName, TemporaryTable};
use crate::sql::syntax::definition::{Action, Change};
use crate::sql::types::{Severity, Value};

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

    fn get_mut(&mut self, name: &TableName) -> Option<&mut TemporaryTable> {
        self.0.iter_mut().find(|table| table.name.is_same(name))
    }

    fn remove(&mut self, name: &TableName) -> Option<TemporaryTable> {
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

impl Session {
    /// The box breaks the recursion in the type of the future.
    pub(super) fn query_with_temporary<'a>(
        &'a mut self,
        query: &'a Query,
        parameters: &'a [Value<'_>],
    ) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(async move {
            if self.transaction.is_some() || !self.settings.autocommit {
                self.open().check_alive()?;
                let written = query.written_temporary().and_then(|it| self.temporary.get_mut(it));
                written.map_or(Ok(()), TemporaryTable::join_transaction)?;
            }
            let Some(table) = self.temporary.home_of(query) else {
                return self.query(query, parameters).await;
            };
            let run = |_: &_| match self.run_plan(&table.catalog(), query, parameters) {
                Err(ref error) if is_broken_key(error) => {
                    let catalog = &table.catalog();
                    let failed = FailedWrite { session: self, catalog, query, parameters, error };
                    table.atomically(|| failed.explain())
                }
                ran => ran,
            };
            let ran = table.connection.serve(self.client.interrupt(), run)?;
            self.take_note(ran).await
        })
    }

    /// As in MySQL, a change commits the open transaction unless it says `TEMPORARY`, and no rollback undoes it.
    pub(super) async fn change_temporary(
        &mut self,
        change: &Change,
        context: &Context,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        let mut outcome = Outcome::affected(0);
        for (object, action) in &change.actions {
            let name = context.table_name(object)?;
            if !matches!(
                action,
                Action::CreateTable { .. } | Action::Drop { is_temporary: true, .. }
            ) {
                self.commit().await?;
            }
            let is_new = self.temporary.get(&name).is_none();
            match action {
                Action::Drop { if_exists, .. } if is_new => {
                    let unknown = Code::NoTableToDrop
                        .error(format!("Unknown table '{}.{}'", name.database, name.name));
                    if !if_exists {
                        return Err(unknown);
                    }
                    self.warn(Severity::Note, unknown);
                }
                Action::Drop { .. } => drop(self.temporary.remove(&name)),
                _ => {
                    if is_new {
                        self.add_temporary(name.clone())?;
                    }
                    let step = Change {
                        actions: vec![(object.clone(), action.clone())],
                        has_escape: change.has_escape,
                    };
                    let changed = self.define_temporary(&name, &step, context, parameters).await;
                    outcome = changed
                        .inspect_err(|_| drop(is_new.then(|| self.temporary.remove(&name))))?;
                }
            }
        }
        Ok(outcome)
    }

    /// Refuses a statement in which one name would stand for a temporary table and for a lasting one.
    pub(super) fn check_names_differ(&self, change: &Change, context: &Context) -> Result<()> {
        let (object, Action::CreateTable { is_temporary, .. }) = &change.actions[0] else {
            return Ok(());
        };
        let name = context.table_name(object)?;
        let Some(query) = schema::Needs::of(change, context)?.query else { return Ok(()) };
        let is_ambiguous = match self.temporary.get(&name) {
            Some(_) => !is_temporary,
            None => *is_temporary && query.survey.tables.iter().any(|it| it.is_same(&name)),
        };
        if is_ambiguous {
            return Err(SqlError::unsupported(format!(
                "CREATE TABLE ... SELECT where '{}' is both a temporary table and a lasting one",
                name.name
            )));
        }
        Ok(())
    }

    fn add_temporary(&mut self, name: TableName) -> Result<()> {
        if self.temporary.0.len() == MAX_TEMPORARY_TABLES {
            return Err(SqlError::unsupported(format!(
                "more than {MAX_TEMPORARY_TABLES} temporary tables in a session"
            )));
        }
        self.temporary.0.push(TemporaryTable::new(name, self.engine.store.private_connection()?));
        Ok(())
    }

    /// Carries out one action on the connection of a temporary table.
    async fn define_temporary(
        &mut self,
        name: &TableName,
        step: &Change,
        context: &Context,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        let renamed = match &step.actions[0].1 {
            Action::Rename(to) => Some(context.table_name(to)?),
            _ => None,
        };
        if let Some(taken) =
            renamed.as_ref().filter(|to| !to.is_same(name) && self.temporary.get(to).is_some())
        {
            return Err(schema::table_exists(&taken.name));
        }
        let system_tables = self.system_tables_of(step, context, parameters).await?;
        let view = self.view_of(std::slice::from_ref(&name.database), false).await?;
        let table = self.temporary.get(name).expect("the caller has found or made it");
        let mut report = table.atomically(|| {
            let destination = Destination::Temporary(table, &view);
            let report =
                schema::apply(self, destination, step, context, parameters, system_tables)?;
            check_definition(table, renamed.as_ref().unwrap_or(name)).map(|()| report)
        })?;
        if let Some((table, to)) = self.temporary.get_mut(name).zip(renamed) {
            table.name = to;
        }
        report.notes.drain(..).for_each(|note| self.warn(Severity::Note, note));
        match report.filling {
            Some(insert) => self.query_with_temporary(&insert, parameters).await,
            None => Ok(Outcome::affected(report.copied_rows)),
        }
    }
}

/// Refuses what MySQL does not allow in a temporary table.
fn check_definition(table: &TemporaryTable, name: &TableName) -> Result<()> {
    let catalog = table.catalog();
    let definition = catalog.table(name)?.unwrap_or_default();
    if !definition.foreign_keys.is_empty()
        || definition.partitioning.is_some()
        || catalog.indexes(name)?.iter().any(|index| index.is_fulltext)
    {
        return Err(SqlError::unsupported(
            "a foreign key, a FULLTEXT key or partitions in a temporary table",
        ));
    }
    Ok(())
}
