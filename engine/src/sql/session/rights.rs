//! The privileges that each statement needs, all in one place. They are MySQL's.
//!
//! Nothing new can be left unguarded by oversight: a new kind of statement does not compile until it is
//! listed here, and a new procedure or system table needs `SUPER` unless it is in [`MONITORING`].

use super::Session;
use crate::accounts::Privileges;
use crate::sql::aliases::{self, Namespace};
use crate::sql::dialect::{
    AccountChange, Action, Change, Command, Contents, Control, Edit, Named, ObjectKind, Query,
    Repartition, SeriesAction, SeriesStatement, Show, Survey, TableName, Variable, VariableScope,
};
use crate::sql::error::Result;
use crate::sql::system_tables::is_system_database;

/// The procedures and system tables that change nothing and show no password's hash, so that
/// `SELECT ON *.*` is enough.
const MONITORING: &[&str] = &[
    "understudy.cluster_status",
    "understudy.mesh_status",
    "cross_cluster_databases",
    "cross_cluster_metrics",
    "cross_cluster_queues",
    "cross_cluster_received_tasks",
    "cross_cluster_receivers",
    "cross_cluster_sent_tasks",
    "understudy.set_aside_histories",
    "understudy.tree_status",
    "understudy.trigger_status",
    "tree_fanouts",
    "tree_reverse_hosts",
    "tree_should_wait",
    "tree_topology",
];

impl Session {
    pub(super) fn authorize(&mut self, command: &Command) -> Result<()> {
        self.engine.refresh(&mut self.login);
        let login = &self.login;
        if login.grants().allow(Privileges::all(), None) {
            return Ok(());
        }
        match command {
            Command::Nothing | Command::UnlockTables => Ok(()),
            Command::LockTables { tables, writes } => tables.iter().try_for_each(|table| {
                let right = if *writes { Privileges::WRITE } else { Privileges::READ };
                if login.grants().has_format_1_right(right, &table.database) {
                    return Ok(());
                }
                login.require(Privileges::LOCK_TABLES | Privileges::SELECT, Some(&table.database))
            }),
            Command::Checksum(tables) => tables
                .iter()
                .try_for_each(|table| login.require_on_tables(Privileges::SELECT, &table.database)),
            Command::Query(query) | Command::Evaluate(query) => self.authorize_query(query),
            // `Session::kill` makes the remaining check, which depends on who owns the connection.
            Command::Kill { id, .. } => self.authorize_query(id),
            Command::Change(change) => self.authorize_change(change),
            Command::Control(Control::Begin { lock: true, .. }) => {
                let database = self.context.database.as_ref();
                database.map_or(Ok(()), |it| login.require_one_of(Privileges::WRITE, it))
            }
            Command::Control(_) => Ok(()),
            Command::Set { assignments, values } => {
                if assignments
                    .iter()
                    .any(|it| matches!(it.variable, Variable::System(VariableScope::Global, _)))
                {
                    login.require(Privileges::SUPER, None)?;
                }
                values.as_ref().map_or(Ok(()), |query| self.authorize_query(query))
            }
            Command::Show(show) => self.authorize_show(show),
            Command::Call { procedure, arguments } => {
                let name = aliases::resolve(Namespace::Procedure, procedure);
                self.authorize_built_in(name, Privileges::SUPER)?;
                arguments.as_ref().map_or(Ok(()), |query| self.authorize_query(query))
            }
            Command::Use(database) => self.authorize_looking(database),
            Command::CreateDatabase { name, .. } => login.require(Privileges::CREATE, Some(name)),
            Command::DropDatabase { name, .. } => login.require(Privileges::DROP, Some(name)),
            Command::Series(statement) => self.authorize_series(statement),
            Command::Account(change) => self.authorize_account_change(change),
        }
    }

    fn authorize_query(&self, query: &Query) -> Result<()> {
        let survey = &query.survey;
        self.authorize_rows(survey)?;
        // A locking read holds up every writer of its database.
        if survey.locks && survey.target.is_none() {
            let mut enough = Privileges::WRITE;
            enough.set(Privileges::INSERT, !survey.locks_for_update);
            for database in survey.databases.iter().filter(|it| !is_system_database(it)) {
                self.login.require_one_of(enough, database)?;
            }
        }
        survey.tables.iter().try_for_each(|table| self.authorize_system_table(table))
    }

    fn authorize_rows(&self, survey: &Survey) -> Result<()> {
        // The `_series_` tables hold the retention policies and the deletes, so writing a row there can
        // remove points.
        let writes = survey.needs.iter().any(|(_, needed)| needed.intersects(Privileges::WRITE));
        let is_metadata_table =
            |table: &&TableName| table.name.to_ascii_lowercase().starts_with("_series_");
        if writes && !self.login.grants().are_from_format_1 {
            for table in survey.tables.iter().filter(is_metadata_table) {
                let needed = Privileges::ALTER | Privileges::DROP | Privileges::DELETE;
                self.login.require_on_tables(needed, &table.database)?;
            }
        }
        survey.needs.iter().try_for_each(|(database, privileges)| {
            let mut privileges = *privileges;
            // Under grants from format 1, the right to write without the right to read allows only inserting.
            let only_inserts = privileges - Privileges::DELETE == Privileges::INSERT;
            if self.login.grants().are_from_format_1 && !only_inserts {
                privileges |= Privileges::SELECT;
            }
            let allowed = self.login.require_on_tables(privileges, database);
            allowed.or_else(|denial| is_system_database(database).then_some(()).ok_or(denial))
        })
    }

    /// `information_schema` is open to all, and shows each account only what it may see.
    fn authorize_system_table(&self, table: &TableName) -> Result<()> {
        if table.database.eq_ignore_ascii_case("information_schema")
            || !is_system_database(&table.database)
        {
            return Ok(());
        }
        match &*table.system_name() {
            "understudy.accounts" => self.login.require(Privileges::CREATE_USER, None),
            // The log and the set-aside records hold the rows of every database.
            name => self.authorize_built_in(name, Privileges::SUPER | Privileges::SELECT),
        }
    }

    fn authorize_built_in(&self, name: &str, otherwise: Privileges) -> Result<()> {
        if !MONITORING.iter().any(|known| known.eq_ignore_ascii_case(name)) {
            return self.login.require(otherwise, None);
        }
        let controls = self.login.grants().allow(Privileges::SUPER, None);
        if controls { Ok(()) } else { self.login.require(Privileges::SELECT, None) }
    }

    fn authorize_change(&self, change: &Change) -> Result<()> {
        let login = &self.login;
        let database = &*change.database;
        let owns_schema = login.grants().has_format_1_right(Privileges::SCHEMA, database);
        if !owns_schema {
            login.require_on_tables(schema_privileges(change), database)?;
        }
        change.actions.iter().try_for_each(|(_, action)| match action {
            Action::CreateTable { contents: Contents::Selected { query, .. }, .. } => {
                self.authorize_query(query)
            }
            Action::CreateTable { contents: Contents::Like(model), .. }
                if owns_schema || is_system_database(&model.database) =>
            {
                self.authorize_looking(&model.database)
            }
            Action::CreateTable { contents: Contents::Like(model), .. } => {
                login.require_on_tables(Privileges::SELECT, &model.database)
            }
            Action::CreateView { at, .. } if !owns_schema => {
                self.authorize_rows(&change.survey_view(*at)?)
            }
            // Check the trigger's body now, because it later runs whatever the privileges of the account that
            // fires it.
            Action::CreateTrigger { at, .. } => self.authorize_rows(&change.survey_trigger(*at)?),
            _ => Ok(()),
        })
    }

    fn authorize_series(&self, statement: &SeriesStatement) -> Result<()> {
        let SeriesStatement { database, action } = statement;
        let privileges = match action {
            SeriesAction::ShowDatabases(query) => return self.authorize_query(query),
            SeriesAction::ShowMeasurements | SeriesAction::ShowPolicies => {
                return self.login.require_any(database);
            }
            SeriesAction::Delete(_) => Privileges::DELETE,
            // A new default decides how long other accounts' points are kept.
            SeriesAction::CreatePolicy(policy) if policy.make_default => {
                Privileges::CREATE | Privileges::ALTER
            }
            SeriesAction::CreateDatabase(Some(_))
                if self.engine.store.latest().database(database).is_some() =>
            {
                Privileges::CREATE | Privileges::ALTER
            }
            SeriesAction::CreateDatabase(_) | SeriesAction::CreatePolicy(_) => Privileges::CREATE,
            SeriesAction::AlterPolicy(_) => Privileges::ALTER,
            SeriesAction::DropPolicy(_) | SeriesAction::DropMeasurement(_) => Privileges::DROP,
        };
        self.login.require(privileges, Some(database))
    }

    fn authorize_show(&self, show: &Show) -> Result<()> {
        match show {
            Show::Query { query, database, .. } => {
                database.as_ref().map_or(Ok(()), |database| self.authorize_looking(database))?;
                self.authorize_query(query)
            }
            // `authorize_definition` makes the remaining check, which depends on the kind of object.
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

    /// Whether the session may see how an object is defined, in a database that it may look at.
    pub(super) fn authorize_definition(&self, kind: ObjectKind, database: &str) -> Result<()> {
        let needed = match kind {
            ObjectKind::View => Privileges::SELECT | Privileges::SHOW_VIEW,
            ObjectKind::Trigger => Privileges::TRIGGER,
            ObjectKind::Table | ObjectKind::Index => return Ok(()),
        };
        let rights = [Privileges::READ, Privileges::WRITE, Privileges::SCHEMA];
        if rights.into_iter().any(|right| self.login.grants().has_format_1_right(right, database)) {
            return Ok(());
        }
        self.login.require_on_tables(needed, database)
    }

    pub(super) fn authorize_account_change(&self, change: &AccountChange) -> Result<()> {
        change.edits.iter().try_for_each(|(named, edit)| match edit {
            Edit::SetPassword(password) if !password.is_empty() => {
                self.authorize_own_account(named)
            }
            // An account can grant and revoke only the privileges that it has itself.
            Edit::Grant { database, privileges } | Edit::Revoke { database, privileges } => {
                self.login.require(*privileges | Privileges::GRANT_OPTION, database.as_deref())
            }
            _ => self.login.require(Privileges::CREATE_USER, None),
        })
    }

    fn authorize_own_account(&self, named: &Named) -> Result<()> {
        if self.login.is_current() && named.as_ref().is_none_or(|it| *it == self.login.account) {
            return Ok(());
        }
        self.login.require(Privileges::CREATE_USER, None)
    }

    /// Checks that the session may see or kill a session of `user`. It always may for its own user, and needs
    /// `privilege` for any other.
    pub(in crate::sql) fn authorize_other_session(
        &self,
        user: Option<&str>,
        privilege: Privileges,
    ) -> Result<()> {
        if self.login.is_current() && user == Some(&self.login.account.user) {
            return Ok(());
        }
        self.login.require(privilege, None)
    }
}

/// What a schema change needs on its own database.
fn schema_privileges(change: &Change) -> Privileges {
    let is_alter_table = change.starts_with("ALTER TABLE");
    let of_action = |(_, action): &(String, Action)| match action {
        Action::CreateTable { contents: Contents::Selected { .. }, .. } => {
            Privileges::CREATE | Privileges::INSERT
        }
        Action::CreateTable { .. } | Action::CreateVirtualTable { .. } => Privileges::CREATE,
        Action::CreateView { or_replace: true, .. } => Privileges::CREATE_VIEW | Privileges::DROP,
        Action::CreateView { .. } => Privileges::CREATE_VIEW,
        Action::CreateTrigger { .. } | Action::Drop { kind: ObjectKind::Trigger, .. } => {
            Privileges::TRIGGER
        }
        Action::DropIndex { .. } if is_alter_table => Privileges::ALTER,
        Action::CreateIndex { .. } | Action::DropIndex { .. } => Privileges::INDEX,
        Action::Drop { .. } | Action::Truncate => Privileges::DROP,
        Action::Rename(_) => {
            Privileges::ALTER | Privileges::DROP | Privileges::CREATE | Privileges::INSERT
        }
        Action::Repartition(Repartition::Truncate(_)) => Privileges::DROP,
        Action::Repartition(Repartition::Drop(_)) => Privileges::ALTER | Privileges::DROP,
        Action::Alter(_) | Action::Repartition(_) => Privileges::ALTER,
        Action::Maintain("ANALYZE") => Privileges::SELECT | Privileges::INSERT,
        Action::Maintain(_) => Privileges::INDEX,
    };
    let mut privileges: Privileges = change.actions.iter().map(of_action).collect();
    // `ALTER TABLE t DISABLE KEYS` has no action.
    if change.actions.is_empty() {
        privileges |= Privileges::ALTER;
    }
    if change.has_keyword("REFERENCES") {
        privileges |= Privileges::REFERENCES;
    }
    privileges
}
