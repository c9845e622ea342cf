//! The rights that each statement needs, all in one place.
//!
//! Nothing new is open by oversight: a new kind of statement does not compile until it is listed
//! here, and a new procedure or system table needs administration unless it is in [`MONITORING`].

use super::Session;
use crate::accounts::Right;
use crate::sql::aliases::{self, Namespace};
use crate::sql::dialect::{
    Action, Command, Contents, Control, Edit, Named, Query, SeriesAction, SeriesStatement, Show,
    TableName, Variable, VariableScope,
};
use crate::sql::error::Result;
use crate::sql::system_tables::is_system_database;

/// The procedures and system tables that show no client's data and change nothing, so that
/// `SELECT ON *.*` is enough.
const MONITORING: &[&str] = &[
    "understudy.cluster_status",
    "understudy.mesh_status",
    "cross_cluster_databases",
    "cross_cluster_metrics",
    "cross_cluster_queues",
    "cross_cluster_receivers",
    "understudy.tree_status",
    "understudy.trigger_status",
    "tree_topology",
];

impl Session {
    pub(super) fn authorize(&mut self, command: &Command) -> Result<()> {
        self.engine.refresh(&mut self.login);
        let login = &self.login;
        match command {
            Command::Nothing | Command::UnlockTables => Ok(()),
            Command::LockTables { tables, writes: true } => {
                tables.iter().try_for_each(|it| login.require(Right::Write, Some(&it.database)))
            }
            Command::LockTables { tables, .. } | Command::Checksum(tables) => {
                tables.iter().try_for_each(|it| login.require(Right::Read, Some(&it.database)))
            }
            Command::Query(query) | Command::Evaluate(query) => self.authorize_query(query),
            // Whose connection it is decides the rest.
            Command::Kill { id, .. } => self.authorize_query(id),
            Command::Change(change) => {
                login.require(Right::Schema, Some(&change.database))?;
                change
                    .actions
                    .iter()
                    .try_for_each(|(_, action)| self.authorize_action(action, &change.database))
            }
            Command::Control(Control::Begin { lock: true, .. }) => self
                .context
                .database
                .as_ref()
                .map_or(Ok(()), |it| login.require(Right::Write, Some(it))),
            Command::Control(_) => Ok(()),
            Command::Set { assignments, values } => {
                if assignments
                    .iter()
                    .any(|it| matches!(it.variable, Variable::System(VariableScope::Global, _)))
                {
                    login.require(Right::Administer, None)?;
                }
                values.as_ref().map_or(Ok(()), |query| self.authorize_query(query))
            }
            Command::Show(show) => self.authorize_show(show),
            Command::Call { procedure, arguments } => {
                self.authorize_built_in(aliases::resolve(Namespace::Procedure, procedure))?;
                arguments.as_ref().map_or(Ok(()), |query| self.authorize_query(query))
            }
            Command::Use(database) => self.authorize_looking(database),
            Command::CreateDatabase { name, .. } | Command::DropDatabase { name, .. } => {
                login.require(Right::Schema, Some(name))
            }
            Command::Series(SeriesStatement { database, action }) => match action {
                SeriesAction::ShowDatabases(query) => self.authorize_query(query),
                SeriesAction::ShowMeasurements | SeriesAction::ShowPolicies => {
                    login.require_any(database)
                }
                SeriesAction::Delete(_) => login.require(Right::Write, Some(database)),
                _ => login.require(Right::Schema, Some(database)),
            },
            Command::Account(change) => {
                change.edits.iter().try_for_each(|(named, edit)| match edit {
                    Edit::SetPassword(Some(_)) => self.authorize_own_account(named),
                    Edit::Grant { database, .. } | Edit::Revoke { database, .. } => {
                        login.require(Right::Administer, database.as_deref())
                    }
                    _ => login.require(Right::Administer, None),
                })
            }
        }
    }

    fn authorize_query(&self, query: &Query) -> Result<()> {
        let (login, survey) = (&self.login, &query.survey);
        for database in &survey.databases {
            if login.grants().allow(Right::Administer, None) || is_system_database(database) {
                continue;
            }
            if !survey.only_adds {
                login.require(Right::Read, Some(database))?;
            }
            // A locking read holds up every writer of its database.
            if survey.locks && survey.target.is_none() {
                login.require(Right::Write, Some(database))?;
            }
        }
        if let Some(database) = &survey.target {
            login.require(Right::Write, Some(database))?;
        }
        survey.tables.iter().try_for_each(|table| self.authorize_system_table(table))
    }

    /// `information_schema` is open to all, and shows each account only what it may see.
    fn authorize_system_table(&self, table: &TableName) -> Result<()> {
        if self.login.grants().allow(Right::Administer, None)
            || table.database.eq_ignore_ascii_case("information_schema")
            || !is_system_database(&table.database)
        {
            return Ok(());
        }
        self.authorize_built_in(&table.system_name())
    }

    fn authorize_built_in(&self, name: &str) -> Result<()> {
        let monitors = MONITORING.iter().any(|known| known.eq_ignore_ascii_case(name));
        self.login.require(if monitors { Right::Read } else { Right::Administer }, None)
    }

    fn authorize_action(&self, action: &Action, database: &str) -> Result<()> {
        match action {
            Action::CreateTable { contents: Contents::Selected { query, .. }, .. } => {
                self.authorize_query(query)
            }
            Action::CreateTable { contents: Contents::Like(table), .. } => {
                self.authorize_looking(&table.database)
            }
            // A trigger runs whatever the rights of the account that fires it.
            Action::CreateTrigger { .. } => {
                self.login.require(Right::Read, Some(database))?;
                self.login.require(Right::Write, Some(database))
            }
            _ => Ok(()),
        }
    }

    fn authorize_show(&self, show: &Show) -> Result<()> {
        match show {
            Show::Query { query, database, .. } => {
                database.as_ref().map_or(Ok(()), |database| self.authorize_looking(database))?;
                self.authorize_query(query)
            }
            Show::Create(_, TableName { database, .. }) | Show::CreateDatabase(database) => {
                self.authorize_looking(database)
            }
            Show::Grants(named) => self.authorize_own_account(named),
            Show::Warnings { .. } => Ok(()),
        }
    }

    pub(super) fn authorize_looking(&self, database: &str) -> Result<()> {
        if is_system_database(database) { Ok(()) } else { self.login.require_any(database) }
    }

    fn authorize_own_account(&self, named: &Named) -> Result<()> {
        if named.as_ref().is_none_or(|name| *name == self.login.account) {
            return Ok(());
        }
        self.login.require(Right::Administer, None)
    }

    /// Whether this session may see and kill one of `user`'s.
    pub(in crate::sql) fn oversees(&self, user: &str) -> bool {
        self.login.account.user == user || self.login.grants().allow(Right::Administer, None)
    }
}
