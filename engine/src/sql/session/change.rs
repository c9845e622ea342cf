//! Runs the statements that change a schema, or the definitions of temporary tables.
//!
//! As in MySQL, a change of a schema commits the open transaction first, and is committed at once.

use std::sync::Arc;

use super::query::QueryStatement;
use super::run::Runner;
use super::schema::{self, Destination};
use super::system::needs_system_tables;
use super::temporary::split_change;
use super::{Outcome, Session};
use crate::sql::bind::Context;
use crate::sql::builtins::Only;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::schema::{LoadedTables, TableName, TemporaryTable};
use crate::sql::syntax::definition::{Action, Change};
use crate::sql::types::{Severity, Value};

/// Finds where each part of a change is made, and has [`schema::apply`] make it there.
pub(super) struct SchemaStatement<'a> {
    pub session: &'a mut Session,
    pub context: &'a Context,
    pub parameters: &'a [Value<'a>],
}

impl SchemaStatement<'_> {
    pub async fn run(&mut self, change: &Change) -> Result<Outcome> {
        let (temporary, lasting) =
            split_change(change, self.context, self.session.temporary.all())?;
        self.check_names_differ(change)?;
        if temporary.actions.is_empty() {
            return self.change_lasting(change).await;
        } else if !lasting.actions.is_empty() {
            self.change_lasting(&lasting).await?;
        }
        self.change_temporary(&temporary).await
    }

    /// Refuses a statement in which one name would stand for a temporary table and for a lasting one.
    fn check_names_differ(&self, change: &Change) -> Result<()> {
        let (object, Action::CreateTable { is_temporary, .. }) = &change.actions[0] else {
            return Ok(());
        };
        let name = self.context.table_name(object)?;
        let Some(query) = schema::Needs::of(change, self.context)?.query else { return Ok(()) };
        let is_ambiguous = match self.session.temporary.get(&name) {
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

    async fn change_lasting(&mut self, change: &Change) -> Result<Outcome> {
        let schema::Needs { database, view, .. } = schema::Needs::of(change, self.context)?;
        let mut read = view.iter().flat_map(|survey| &survey.tables);
        if let Some(TableName { name, .. }) =
            read.find(|it| self.session.temporary.get(it).is_some())
        {
            return Err(Code::ViewOfTemporary
                .error(format!("View's SELECT refers to a temporary table '{name}'")));
        }
        self.session.commit().await?;
        let system_tables = self.system_tables_of(change).await?;
        let SchemaStatement { context, parameters, .. } = *self;
        let changed = self.session.lock(&database).await.and_then(|()| {
            self.session.with_writer(|session, writer| {
                session.engine.given_keys.forget(&database);
                let destination = Destination::Lasting(writer);
                let runner = &Runner::of(session);
                schema::apply(runner, destination, change, context, parameters, system_tables)
            })
        });
        self.session.note_intent(changed.as_ref().ok().and_then(|report| report.intent.clone()));
        let report = self.session.conclude(changed).await?;
        report.notes.into_iter().for_each(|note| self.session.warn(Severity::Note, note));
        Ok(Outcome::affected(report.copied_rows))
    }

    /// As in MySQL, a change commits the open transaction unless it says `TEMPORARY`, and no rollback undoes it.
    async fn change_temporary(&mut self, change: &Change) -> Result<Outcome> {
        let mut outcome = Outcome::affected(0);
        for (object, action) in &change.actions {
            let name = self.context.table_name(object)?;
            if !matches!(
                action,
                Action::CreateTable { .. } | Action::Drop { is_temporary: true, .. }
            ) {
                self.session.commit().await?;
            }
            let is_new = self.session.temporary.get(&name).is_none();
            match action {
                Action::Drop { if_exists, .. } if is_new => {
                    let unknown = Code::NoTableToDrop
                        .error(format!("Unknown table '{}.{}'", name.database, name.name));
                    if !if_exists {
                        return Err(unknown);
                    }
                    self.session.warn(Severity::Note, unknown);
                }
                Action::Drop { .. } => drop(self.session.temporary.remove(&name)),
                _ => {
                    if is_new {
                        self.session.temporary.add(name.clone(), &self.session.engine.store)?;
                    }
                    let step = Change {
                        actions: vec![(object.clone(), action.clone())],
                        has_escape: change.has_escape,
                    };
                    let changed = self.define_temporary(&name, &step).await;
                    outcome = changed.inspect_err(|_| {
                        drop(is_new.then(|| self.session.temporary.remove(&name)))
                    })?;
                }
            }
        }
        Ok(outcome)
    }

    /// Carries out one action on the connection of a temporary table.
    async fn define_temporary(&mut self, name: &TableName, step: &Change) -> Result<Outcome> {
        let renamed = match &step.actions[0].1 {
            Action::Rename(to) => Some(self.context.table_name(to)?),
            _ => None,
        };
        if let Some(taken) = renamed
            .as_ref()
            .filter(|to| !to.is_same(name) && self.session.temporary.get(to).is_some())
        {
            return Err(schema::table_exists(&taken.name));
        }
        let system_tables = self.system_tables_of(step).await?;
        let view = self.session.view_of(std::slice::from_ref(&name.database), false).await?;
        let table = self.session.temporary.get(name).expect("the caller has found or made it");
        let mut report = table.atomically(|| {
            let destination = Destination::Temporary(table, &view);
            let runner = &Runner::of(self.session);
            let report = schema::apply(
                runner,
                destination,
                step,
                self.context,
                self.parameters,
                system_tables,
            )?;
            check_definition(table, renamed.as_ref().unwrap_or(name)).map(|()| report)
        })?;
        if let Some((table, to)) = self.session.temporary.get_mut(name).zip(renamed) {
            table.name = to;
        }
        report.notes.drain(..).for_each(|note| self.session.warn(Severity::Note, note));
        match report.filling {
            Some(insert) => self.statement_of(&insert).run_with_temporary().await,
            None => Ok(Outcome::affected(report.copied_rows)),
        }
    }

    /// The system tables that the query of a `CREATE TABLE … SELECT` reads.
    async fn system_tables_of(&mut self, change: &Change) -> Result<Option<Arc<LoadedTables>>> {
        let query = schema::Needs::of(change, self.context)?.query;
        let Some(query) = query.filter(|it| needs_system_tables(&self.session.engine, it)) else {
            return Ok(None);
        };
        let tables = self.statement_of(&query).load_system_tables(Only::default()).await?;
        Ok(Some(Arc::new(tables)))
    }

    fn statement_of<'a>(&'a mut self, query: &'a Query) -> QueryStatement<'a> {
        QueryStatement { session: self.session, query, parameters: self.parameters }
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
