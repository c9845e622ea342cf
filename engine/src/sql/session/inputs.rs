//! The values that a plan takes from outside: parameters, variables, and functions such as `USER()`.

use std::collections::BTreeMap;

use super::diagnostics::error_count;
use super::user_variables::UserVariables;
use super::{Session, Written};
use crate::replication::Client;
use crate::sql::bind::{Context, Input, SessionFunction};
use crate::sql::builtins::{SessionFacts, SessionSettings, SystemVariable, VariableValue};
use crate::sql::error::{Code, Result};
use crate::sql::schema::Catalog;
use crate::sql::syntax::tree::{Variable, VariableScope};
use crate::sql::types::{Coercibility, Collation, DataType, Type, Value, Warnings};
use crate::sql::{Engine, Login, SERVER_VERSION};
use crate::store::Scope;

/// Reads the part of a session's state that a statement can ask for.
pub(super) struct InputReader<'a> {
    engine: &'a Engine,
    client: &'a Client,
    login: &'a Login,
    context: &'a Context,
    settings: &'a SessionSettings,
    user_variables: &'a UserVariables,
    written: &'a Written,
    previous_warnings: &'a Warnings,
    position: u64,
}

impl InputReader<'_> {
    pub fn of(session: &Session) -> InputReader<'_> {
        InputReader {
            engine: &session.engine,
            client: &session.client,
            login: &session.login,
            context: &session.context,
            settings: &session.settings,
            user_variables: &session.user_variables,
            written: &session.written,
            previous_warnings: &session.previous_warnings,
            position: session.position,
        }
    }

    /// A value as the client would see it, and its type.
    pub fn read<'a>(&'a self, input: &Input, parameters: &'a [Value]) -> Result<(Value<'a>, Type)> {
        let function = match input {
            Input::Parameter(index) => {
                let value = parameters
                    .get(*index)
                    .ok_or_else(|| Code::BadArguments.error("a parameter has no value"))?;
                return Ok((
                    value.borrowed(),
                    Type::of_value(value).sent_in(self.context.connection),
                ));
            }
            Input::Variable(variable) => return self.variable(variable),
            Input::Function(function) => function,
        };
        let account = &self.login.account;
        let text = |value: Value<'a>| {
            let of = Type::of(DataType::Varchar(288));
            (
                value,
                Type {
                    collation: Collation::SYSTEM,
                    coercibility: Coercibility::SystemConstant,
                    ..of
                },
            )
        };
        let number =
            |value: Value<'a>| (value, Type { nullable: false, ..Type::of(DataType::BIGINT) });
        Ok(match function {
            SessionFunction::Changes => number(self.written.changes.into()),
            SessionFunction::TotalChanges => number(self.written.total_changes.into()),
            SessionFunction::LastInsertRowid => number(self.written.last_rowid.into()),
            SessionFunction::ConnectionId => number(i64::from(self.client.id().0).into()),
            SessionFunction::FoundRows => number(self.written.found_rows.into()),
            SessionFunction::LastInsertId => number(self.written.last_insert_id.into()),
            SessionFunction::RowCount => number(self.written.row_count.into()),
            SessionFunction::CurrentUser => {
                text(format!("{}@{}", account.user, account.host).into())
            }
            SessionFunction::Database => text(self.context.database.as_deref().into()),
            SessionFunction::User => {
                text(format!("{}@{}", account.user, self.login.peer.ip()).into())
            }
            SessionFunction::Version => text(SERVER_VERSION.into()),
        })
    }

    /// A variable's value, as a client sees it.
    fn variable(&self, variable: &Variable) -> Result<(Value<'_>, Type)> {
        Ok(match variable {
            Variable::User(name) => self.user_variables.get(name),
            Variable::System(scope, name) => {
                let variable = SystemVariable::named(name, self.engine)?;
                let value =
                    self.with_facts(*scope == VariableScope::Global, |it| variable.read(it));
                value.unwrap_or(VariableValue::Null).typed()
            }
        })
    }

    /// The rows of `SHOW VARIABLES`, aliases among them.
    pub fn shown_variables(&self, is_global: bool) -> BTreeMap<&'static str, String> {
        self.with_facts(is_global, SystemVariable::shown)
    }

    fn with_facts<T>(&self, is_global: bool, look: impl FnOnce(&SessionFacts) -> T) -> T {
        let defaults = is_global.then(|| SessionSettings::new(self.engine));
        let database = self.context.database.as_deref().filter(|_| !is_global);
        look(&SessionFacts {
            engine: self.engine,
            settings: defaults.as_ref().unwrap_or(self.settings),
            last_insert_id: self.written.last_insert_id as u64,
            log_position: self.position,
            warning_count: self.previous_warnings.count,
            error_count: error_count(self.previous_warnings),
            database_collation: &|| self.collation_of(database).ok(),
        })
    }

    fn collation_of(&self, database: Option<&str>) -> Result<Collation> {
        let (view, _) = self.engine.store.history().view_shown();
        let Some(database) = database.and_then(|name| view.database(name)) else {
            return Ok(Collation::DEFAULT);
        };
        let scope = Scope { attached: &[], interrupt: self.client.interrupt() };
        view.read(Some(database), scope, |connection| {
            Catalog::new(connection, Some(database), &[]).default_collation()
        })
    }
}
