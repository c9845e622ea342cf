//! Choosing, creating and dropping databases, and changing their schemas.
//!
//! As in MySQL, each change commits the open transaction first, and is committed at once.

use super::schema::Destination;
use super::temporary::split_change;
use crate::sql::schema::{LoadedTables, TableName};
use std::sync::Arc;
use std::time::Duration;

use super::{Outcome, Session, schema};
use crate::replication::{Creation, Removal};
use crate::sql::bind::Context;
use crate::sql::builtins::Only;
use crate::sql::caller::Caller;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::default_collation_statements;
use crate::sql::syntax::definition::{Change, DatabaseOptions};
use crate::sql::types::{Collation, Severity, Value};
use crate::store::Commit;

/// Creates or drops one database.
pub(super) struct DatabaseWriter<'a> {
    caller: Caller<'a>,
    name: &'a str,
    lock_wait: Duration,
}

impl DatabaseWriter<'_> {
    /// Returns whether the database is known to be new.
    pub async fn create(mut self, if_not_exists: bool) -> Result<bool> {
        let name = self.name;
        let replication = &self.caller.engine.replication;
        match replication.create_database(name, if_not_exists, self.lock_wait).await? {
            Creation::Made(commit) => self.caller.acknowledge(commit).await.map(|()| true),
            Creation::Shared(commit) => self.caller.acknowledge(commit).await.map(|()| false),
            Creation::Existed => {
                let complaint = Code::DatabaseExists
                    .error(format!("Can't create database '{name}'; database exists"));
                self.found_done(if_not_exists, complaint).await.map(|()| false)
            }
        }
    }

    /// Returns the commit that is still to be acknowledged, if the database was there.
    async fn remove(self, if_exists: bool) -> Result<Option<Commit>> {
        let name = self.name;
        let Caller { engine, client, .. } = self.caller;
        match engine.replication.drop_database(name, if_exists, self.lock_wait, client).await? {
            Removal::Made(commit) => Ok(Some(commit)),
            Removal::Interrupted => Err(SqlError::interrupted()),
            Removal::Absent => {
                let complaint = Code::NoDatabaseToDrop
                    .error(format!("Can't drop database '{name}'; database doesn't exist"));
                self.found_done(if_exists, complaint).await.map(|()| None)
            }
        }
    }

    /// Ends a statement that found nothing to do, with `complaint` as an error, or as a note if it
    /// `is_allowed`.
    async fn found_done(mut self, is_allowed: bool, complaint: SqlError) -> Result<()> {
        self.caller.acknowledge_latest().await?;
        if !is_allowed {
            return Err(complaint);
        }
        self.caller.warn(Severity::Note, complaint);
        Ok(())
    }
}

impl Session {
    pub async fn use_database(&mut self, name: &str) -> Result<()> {
        self.check_usable()?;
        self.engine.refresh(&mut self.login);
        self.rights(&self.context).check_looking(name)?;
        let name = if self.engine.is_system_database(name) {
            name.to_ascii_lowercase()
        } else {
            let history = self.engine.store.history();
            if history.shown().database(name).is_none() {
                history.wait_for_announcement().await;
            }
            let view = history.view().await;
            view.database(name).ok_or_else(|| SqlError::unknown_database(name))?.to_owned()
        };
        self.set_database(Some(name));
        Ok(())
    }

    pub(super) fn set_database(&mut self, name: Option<String>) {
        self.activity.lock().database.clone_from(&name);
        self.context.database = name;
    }

    pub(super) async fn database_writer<'a>(
        &'a mut self,
        name: &'a str,
        claims_name: bool,
    ) -> Result<DatabaseWriter<'a>> {
        self.before_database_change(name, claims_name).await?;
        let lock_wait = self.settings.lock_wait_timeout;
        Ok(DatabaseWriter { caller: self.caller(), name, lock_wait })
    }

    pub(super) async fn create_database(
        &mut self,
        name: &str,
        if_not_exists: bool,
        options: DatabaseOptions,
    ) -> Result<Outcome> {
        // A dump of a whole MySQL server says `IF NOT EXISTS` of its own `mysql`, which must not hide ours.
        let is_new =
            self.database_writer(name, !if_not_exists).await?.create(if_not_exists).await?;
        if is_new && options.collation.is_some_and(|it| it != Collation::DEFAULT) {
            return self.alter_database(name, options).await;
        }
        Ok(Outcome::affected(is_new.into()))
    }

    pub(super) async fn alter_database(
        &mut self,
        name: &str,
        options: DatabaseOptions,
    ) -> Result<Outcome> {
        self.commit().await?;
        let altered = self.lock(name).await.and_then(|()| {
            self.with_writer(|session, writer| {
                let mut statements =
                    options.collation.into_iter().flat_map(default_collation_statements);
                Ok(statements.try_for_each(|sql| writer.schema(session.scope(&[]), &sql))?)
            })
        });
        self.conclude(altered).await.map(|()| Outcome::affected(1))
    }

    pub(super) async fn drop_database(&mut self, name: &str, if_exists: bool) -> Result<()> {
        let if_exists = if_exists || self.context.speaks_influx;
        let Some(commit) = self.database_writer(name, false).await?.remove(if_exists).await? else {
            return Ok(());
        };
        if self.context.database.as_ref().is_some_and(|current| current.eq_ignore_ascii_case(name))
        {
            self.set_database(None);
        }
        self.caller().acknowledge(commit).await
    }

    pub(super) async fn change_schema(
        &mut self,
        change: &Change,
        context: &Context,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        let (temporary, lasting) = split_change(change, context, self.temporary.all())?;
        self.check_names_differ(change, context)?;
        if temporary.actions.is_empty() {
            return self.change_lasting(change, context, parameters).await;
        } else if !lasting.actions.is_empty() {
            self.change_lasting(&lasting, context, parameters).await?;
        }
        self.change_temporary(&temporary, context, parameters).await
    }

    async fn change_lasting(
        &mut self,
        change: &Change,
        context: &Context,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        let schema::Needs { database, view, .. } = schema::Needs::of(change, context)?;
        let mut read = view.iter().flat_map(|survey| &survey.tables);
        if let Some(TableName { name, .. }) = read.find(|it| self.temporary.get(it).is_some()) {
            return Err(Code::ViewOfTemporary
                .error(format!("View's SELECT refers to a temporary table '{name}'")));
        }
        self.commit().await?;
        let system_tables = self.system_tables_of(change, context, parameters).await?;
        let changed = self.lock(&database).await.and_then(|()| {
            self.with_writer(|session, writer| {
                session.engine.given_keys.forget(&database);
                schema::apply(
                    session,
                    Destination::Lasting(writer),
                    change,
                    context,
                    parameters,
                    system_tables,
                )
            })
        });
        self.note_intent(changed.as_ref().ok().and_then(|report| report.intent.clone()));
        let report = self.conclude(changed).await?;
        report.notes.into_iter().for_each(|note| self.warn(Severity::Note, note));
        Ok(Outcome::affected(report.copied_rows))
    }

    /// The system tables that the query of a `CREATE TABLE … SELECT` reads.
    pub(super) async fn system_tables_of(
        &mut self,
        change: &Change,
        context: &Context,
        parameters: &[Value<'_>],
    ) -> Result<Option<Arc<LoadedTables>>> {
        let query = schema::Needs::of(change, context)?.query;
        let Some(query) = query.filter(|it| self.needs_system_tables(it)) else { return Ok(None) };
        let run = Some((parameters, Only::default()));
        Ok(Some(Arc::new(self.load_system_tables(&query, run).await?)))
    }
}
