//! The privileges that each statement needs. They are MySQL's.
//!
//! Nothing new can be left unguarded by oversight: a new kind of statement does not compile until it is
//! listed here, a new procedure needs `SUPER` unless it is declared to only monitor, and a system table
//! cannot be declared without its right.

use super::Session;
use super::schema::Needs;
use super::temporary::split_change;
use crate::accounts::Privileges;
use crate::sql::bind::{Context, Survey};
use crate::sql::builtins::{Procedure, Right, SystemTable, SystemVariable, is_reserved_database};
use crate::sql::error::Result;
use crate::sql::file_load::FileLoad;
use crate::sql::query::Query;
use crate::sql::schema::{TableName, TemporaryTable};
use crate::sql::statement::{Instruction, Shown, Statement};
use crate::sql::syntax::GrantLevel;
use crate::sql::syntax::definition::{Action, Change};
use crate::sql::syntax::influxql::{Listed, Listing, PointQuery};
use crate::sql::syntax::tree::{Variable, VariableScope};
use crate::sql::syntax::{AccountChange, Control, Edit, Named, SeriesAction};
use crate::sql::{Engine, Login};

/// Checks statements that were read in `context` against the privileges of `login`.
pub(super) struct Rights<'a> {
    engine: &'a Engine,
    login: &'a Login,
    context: &'a Context,
    /// Using these takes no privilege.
    temporary: &'a [TemporaryTable],
}

impl<'a> Rights<'a> {
    pub fn of(engine: &'a Engine, login: &'a Login, context: &'a Context) -> Rights<'a> {
        Rights { engine, login, context, temporary: &[] }
    }

    /// Unlike [`Rights::of`], this knows the session's temporary tables.
    pub fn of_session(session: &'a Session, context: &'a Context) -> Rights<'a> {
        let temporary = session.temporary.all();
        Rights { temporary, ..Rights::of(&session.engine, &session.login, context) }
    }

    pub fn check(&self, statement: &Statement) -> Result<()> {
        let login = self.login;
        if login.grants().allow(Privileges::all(), None) {
            return Ok(());
        }
        let mut arguments = statement.lock_calls.iter().flat_map(|call| &call.arguments);
        arguments.try_for_each(|query| self.check_query(query))?;
        let on_each = |tables: &[TableName], needed| {
            tables.iter().try_for_each(|table| login.require_on_tables(needed, &table.database))
        };
        match &statement.instruction {
            // `EXECUTE` is checked as the statement that it runs.
            Instruction::Nothing
            | Instruction::UnlockTables
            | Instruction::Flush { with_read_lock: false }
            | Instruction::Execute { .. }
            | Instruction::Deallocate(_) => Ok(()),
            Instruction::Flush { with_read_lock: true } => {
                login.require(Privileges::LOCK_TABLES, None)
            }
            Instruction::LockTables { tables, writes } => tables.iter().try_for_each(|table| {
                let right = if *writes { Privileges::WRITE } else { Privileges::READ };
                if login.grants().has_format_1_right(right, &table.database) {
                    return Ok(());
                }
                login.require(Privileges::LOCK_TABLES | Privileges::SELECT, Some(&table.database))
            }),
            Instruction::Checksum(tables) | Instruction::Check(tables) => {
                on_each(tables, Privileges::SELECT)
            }
            Instruction::Analyze { tables, .. } => tables.iter().try_for_each(|table| {
                self.check_schema(Privileges::SELECT | Privileges::INSERT, &table.database)
            }),
            Instruction::Rows(query)
            | Instruction::Explain(_, query)
            | Instruction::Evaluate(query)
            | Instruction::Prepare { text: query, .. } => self.check_query(query),
            // `Session::kill` makes the remaining check, which depends on who owns the connection.
            Instruction::Kill { id, .. } => self.check_query(id),
            Instruction::Load(load) => self.check_load(load),
            Instruction::Change(change) => self.check_change(change),
            Instruction::Control(Control::Begin { lock: true, .. }) => {
                let database = self.context.database.as_ref();
                database.map_or(Ok(()), |it| login.require_one_of(Privileges::WRITE, it))
            }
            Instruction::Control(_) => Ok(()),
            Instruction::Set { assignments, values } => {
                assignments.iter().try_for_each(|(variable, _)| self.check_setting(variable))?;
                values.as_ref().map_or(Ok(()), |query| self.check_query(query))
            }
            Instruction::Show(shown) => self.check_show(shown),
            Instruction::Call { procedure, arguments } => {
                match Procedure::named(procedure) {
                    Some(procedure) if procedure.only_monitors => self.check_monitoring()?,
                    _ => login.require(Privileges::SUPER, None)?,
                }
                arguments.as_ref().map_or(Ok(()), |query| self.check_query(query))
            }
            Instruction::Use(database) => self.check_looking(database),
            Instruction::CreateDatabase { name, .. } => {
                login.require(Privileges::CREATE, Some(name))
            }
            Instruction::AlterDatabase { name, .. } => login.require(Privileges::ALTER, Some(name)),
            Instruction::DropDatabase { name, .. } => login.require(Privileges::DROP, Some(name)),
            Instruction::Series { database, action } => self.check_series(database, action),
            Instruction::Account(change) => self.check_account_change(change),
        }
    }

    fn check_setting(&self, variable: &Variable) -> Result<()> {
        let needed = match variable {
            Variable::User(_) => return Ok(()),
            Variable::System(VariableScope::Global, _) => Privileges::SUPER,
            Variable::System(_, name) => SystemVariable::named(name, self.engine)?.right,
        };
        if needed.is_empty() { Ok(()) } else { self.login.require(needed, None) }
    }

    pub fn check_load(&self, load: &FileLoad) -> Result<()> {
        self.check_query(&load.insert(&load.data.targets, load.data.targets.len(), None)?)
    }

    fn check_query(&self, query: &Query) -> Result<()> {
        let over_temporary = query.over_temporary(self.temporary)?;
        let survey = &over_temporary.as_ref().unwrap_or(query).survey;
        self.check_rows(survey)?;
        // A locking read holds up every writer of its database.
        if survey.locks && survey.target.is_none() {
            let mut enough = Privileges::WRITE;
            enough.set(Privileges::INSERT, !survey.locks_for_update);
            for database in survey.databases.iter().filter(|it| !is_reserved_database(it)) {
                self.login.require_one_of(enough, database)?;
            }
        }
        Ok(())
    }

    fn check_rows(&self, survey: &Survey) -> Result<()> {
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
            allowed.or_else(|denial| is_reserved_database(database).then_some(()).ok_or(denial))
        })
    }

    /// This is checked as the table is loaded, since a user's database may come to hide it or cease to.
    pub fn check_system_table(&self, table: &SystemTable) -> Result<()> {
        match table.right {
            Right::Open => Ok(()),
            Right::Monitor => self.check_monitoring(),
            Right::Global(needed) => self.login.require(needed, None),
        }
    }

    fn check_monitoring(&self) -> Result<()> {
        let controls = self.login.grants().allow(Privileges::SUPER, None);
        if controls { Ok(()) } else { self.login.require(Privileges::SELECT, None) }
    }

    fn owns_schema(&self, database: &str) -> bool {
        self.login.grants().has_format_1_right(Privileges::SCHEMA, database)
    }

    fn check_schema(&self, needed: Privileges, database: &str) -> Result<()> {
        if self.owns_schema(database) {
            Ok(())
        } else {
            self.login.require_on_tables(needed, database)
        }
    }

    fn check_change(&self, change: &Change) -> Result<()> {
        let Needs { database, privileges, row_privileges, model, query, view, trigger } =
            Needs::of(change, self.context)?;
        let (temporary, lasting) = split_change(change, self.context, self.temporary)?;
        if !lasting.actions.is_empty() {
            self.check_schema(privileges, &database)?;
        }
        if temporary.actions.iter().any(|(_, action)| matches!(action, Action::CreateTable { .. }))
        {
            self.login.require(Privileges::CREATE_TEMPORARY_TABLES, Some(&database))?;
        }
        let owns_schema = self.owns_schema(&database);
        if !row_privileges.is_empty() {
            self.login.require_on_tables(row_privileges, &database)?;
            self.check_schema(Privileges::ALTER | Privileges::DROP, &database)?;
        }
        match model {
            Some(model) if owns_schema || is_reserved_database(&model) => {
                self.check_looking(&model)?
            }
            Some(model) => self.login.require_on_tables(Privileges::SELECT, &model)?,
            None => {}
        }
        query.iter().try_for_each(|query| self.check_query(query))?;
        // A trigger's body is checked now, because it later runs whatever the privileges of the account that
        // fires it.
        view.iter().filter(|_| !owns_schema).chain(&trigger).try_for_each(|it| self.check_rows(it))
    }

    fn check_series(&self, database: &str, action: &SeriesAction) -> Result<()> {
        let privileges = match action {
            SeriesAction::ShowDatabases => return Ok(()),
            SeriesAction::ShowMeasurements | SeriesAction::ShowPolicies => {
                return self.login.require_any(database);
            }
            // The names of measurements are no secret to an account that may use the database at all.
            SeriesAction::Query(query) => {
                return match &**query {
                    PointQuery::Show(Listing {
                        subject: Listed::Measurements,
                        condition: None,
                        ..
                    }) => self.login.require_any(database),
                    _ => self.login.require_on_tables(Privileges::SELECT, database),
                };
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

    fn check_show(&self, shown: &Shown) -> Result<()> {
        match shown {
            Shown::Query { query, database, .. } => {
                database.as_ref().map_or(Ok(()), |database| self.check_looking(database))?;
                self.check_query(query)
            }
            // `Login::require_definition` makes the remaining check, which depends on the kind of object.
            Shown::Create(_, TableName { database, .. })
            | Shown::CreateDatabase { name: database, .. } => self.check_looking(database),
            Shown::Grants(named) => self.check_own_account(named),
            Shown::ReplicaStatus { .. } | Shown::BinaryLogStatus => self.check_monitoring(),
            Shown::Diagnostics(_) => Ok(()),
        }
    }

    pub fn check_looking(&self, database: &str) -> Result<()> {
        if is_reserved_database(database) { Ok(()) } else { self.login.require_any(database) }
    }

    pub fn check_account_change(&self, change: &AccountChange) -> Result<()> {
        change.edits.iter().try_for_each(|(named, edit)| match edit {
            Edit::SetPassword(password) if !password.is_empty() => self.check_own_account(named),
            // An account can grant and revoke only the privileges that it has itself.
            Edit::Grant { level, privileges } | Edit::Revoke { level, privileges } => {
                let database = granted_database(level, self.context)?;
                self.login.require(*privileges | Privileges::GRANT_OPTION, database.as_deref())
            }
            _ => self.login.require(Privileges::CREATE_USER, None),
        })
    }

    fn check_own_account(&self, named: &Named) -> Result<()> {
        if self.login.is_current() && named.as_ref().is_none_or(|it| *it == self.login.account) {
            return Ok(());
        }
        self.login.require(Privileges::CREATE_USER, None)
    }
}

/// The database that a grant is on, or `None` for the whole server.
pub(super) fn granted_database(level: &GrantLevel, context: &Context) -> Result<Option<String>> {
    match level {
        GrantLevel::Global => Ok(None),
        GrantLevel::Database(named) => context.database_or_current(named.clone()).map(Some),
    }
}
