//! Choosing, creating and dropping databases, and changing their schemas.
//!
//! As in MySQL, each change commits the open transaction first, and is committed at once.

use super::transaction::lock_wait_timeout;
use super::{Outcome, Session, WarningLevel, schema};
use crate::series::Mutation;
use crate::sql::dialect::Change;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::system_tables::{check_not_system, is_system_database};
use crate::sql::types::Value;

impl Session {
    pub async fn use_database(&mut self, name: &str) -> Result<()> {
        self.check_usable()?;
        self.engine.refresh(&mut self.login);
        self.authorize_looking(name)?;
        let name = if is_system_database(name) {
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

    pub(super) async fn before_database_change(&mut self, name: &str) -> Result<()> {
        self.commit().await?;
        self.check_writable()?;
        if self.settings.transactions.read_only {
            return Err(super::transaction::read_only_transaction());
        }
        check_not_system(name)
    }

    /// Ends a statement that found nothing to do, with `complaint` as an error, or as a note if it
    /// `is_allowed`. The statement may be the retry of a change that is not acknowledged yet, so this first
    /// waits for that.
    async fn found_done(&mut self, is_allowed: bool, complaint: SqlError) -> Result<()> {
        self.acknowledge(self.engine.store.latest()).await?;
        if !is_allowed {
            return Err(complaint);
        }
        self.warn(WarningLevel::Note, complaint);
        Ok(())
    }

    pub(super) async fn create_database(
        &mut self,
        name: &str,
        if_not_exists: bool,
    ) -> Result<Outcome> {
        self.before_database_change(name).await?;
        let store = self.engine.store.clone();
        // In a mesh, other nodes may lack a database that this one has, or the reverse. So with
        // `IF NOT EXISTS` or `IF EXISTS`, the mutation is sent to them even if it changes nothing here.
        let created = if !self.is_in_mesh() {
            store.create_database(name).await?
        } else if if_not_exists || store.latest().database(name).is_none() {
            return self.mutate(name, Mutation::CreateDatabase {}).await;
        } else {
            None
        };
        let Some(commit) = created else {
            let complaint = Code::DatabaseExists
                .error(format!("Can't create database '{name}'; database exists"));
            return self.found_done(if_not_exists, complaint).await.map(|()| Outcome::affected(0));
        };
        self.acknowledge(commit).await.map(|()| Outcome::affected(1))
    }

    pub(super) async fn drop_database(&mut self, name: &str, if_exists: bool) -> Result<()> {
        self.before_database_change(name).await?;
        let store = self.engine.store.clone();
        let if_exists = if_exists || self.context.speaks_influx;
        let lock_wait = self.settings.lock_wait_timeout;
        let dropped = if !self.is_in_mesh() {
            let dropped = self.unless_killed(lock_wait, store.drop_database(name)).await?;
            dropped.ok_or_else(|| lock_wait_timeout(name))??
        } else if if_exists || store.latest().database(name).is_some() {
            Some(
                self.engine
                    .replication
                    .submit(name, Mutation::DropDatabase {}.into(), lock_wait)
                    .await?,
            )
        } else {
            None
        };
        let Some(commit) = dropped else {
            let complaint = Code::NoDatabaseToDrop
                .error(format!("Can't drop database '{name}'; database doesn't exist"));
            return self.found_done(if_exists, complaint).await;
        };
        if self.context.database.as_ref().is_some_and(|current| current.eq_ignore_ascii_case(name))
        {
            self.set_database(None);
        }
        self.acknowledge(commit).await
    }

    pub(super) async fn change_schema(
        &mut self,
        change: &Change,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        self.commit().await?;
        let changed = self.lock(&change.database).await.and_then(|()| {
            self.with_writer(|session, writer| schema::apply(session, writer, change, parameters))
        });
        self.note_intent(changed.as_ref().ok().and_then(|report| report.intent.clone()));
        let report = self.conclude(changed).await?;
        report.notes.into_iter().for_each(|note| self.warn(WarningLevel::Note, note));
        Ok(Outcome::affected(report.copied_rows))
    }
}
