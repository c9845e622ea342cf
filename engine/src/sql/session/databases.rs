//! Creating, altering and dropping databases.
//!
//! As in MySQL, each change commits the open transaction first, and is committed at once.

use std::time::Duration;

use super::{Outcome, Session};
use crate::replication::{Creation, Removal};
use crate::sql::caller::Caller;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::default_collation_statements;
use crate::sql::syntax::definition::DatabaseOptions;
use crate::sql::types::{Collation, Severity};
use crate::store::Commit;

/// Creates or drops one database.
pub(super) struct DatabaseWriter<'a> {
    caller: Caller<'a>,
    name: &'a str,
    lock_wait: Duration,
}

impl<'a> DatabaseWriter<'a> {
    /// See [`Session::before_database_change`].
    pub async fn start(session: &'a mut Session, name: &'a str, claims_name: bool) -> Result<Self> {
        session.before_database_change(name, claims_name).await?;
        let lock_wait = session.settings.lock_wait_timeout;
        Ok(DatabaseWriter { caller: session.caller(), name, lock_wait })
    }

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

/// Runs one statement about a whole database.
pub(super) struct DatabaseStatement<'a> {
    pub session: &'a mut Session,
    pub name: &'a str,
}

impl DatabaseStatement<'_> {
    pub async fn create(
        &mut self,
        if_not_exists: bool,
        options: DatabaseOptions,
    ) -> Result<Outcome> {
        // A dump of a whole MySQL server says `IF NOT EXISTS` of its own `mysql`, which must not hide ours.
        let writer = DatabaseWriter::start(self.session, self.name, !if_not_exists).await?;
        let is_new = writer.create(if_not_exists).await?;
        if is_new && options.collation.is_some_and(|it| it != Collation::DEFAULT) {
            return self.alter(options).await;
        }
        Ok(Outcome::affected(is_new.into()))
    }

    pub async fn alter(&mut self, options: DatabaseOptions) -> Result<Outcome> {
        self.session.commit().await?;
        let altered = self.session.lock(self.name).await.and_then(|()| {
            self.session.with_writer(|session, writer| {
                let mut statements =
                    options.collation.into_iter().flat_map(default_collation_statements);
                Ok(statements.try_for_each(|sql| writer.schema(session.scope(&[]), &sql))?)
            })
        });
        self.session.conclude(altered).await.map(|()| Outcome::affected(1))
    }

    pub async fn remove(&mut self, if_exists: bool) -> Result<()> {
        let if_exists = if_exists || self.session.context.speaks_influx;
        let writer = DatabaseWriter::start(self.session, self.name, false).await?;
        let Some(commit) = writer.remove(if_exists).await? else {
            return Ok(());
        };
        let current = self.session.context.database.as_ref();
        if current.is_some_and(|current| current.eq_ignore_ascii_case(self.name)) {
            self.session.set_database(None);
        }
        self.session.caller().acknowledge(commit).await
    }
}
