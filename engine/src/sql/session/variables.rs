//! `SET`, and the reading of variables.

use std::collections::BTreeMap;

use super::Session;
use super::show::error_count;
use crate::sql::builtins::{
    Assigned, Modes, SessionFacts, SessionSettings, SystemVariable, VariableValue, cluster_of,
};
use crate::sql::error::{Code, Result};
use crate::sql::schema::Catalog;
use crate::sql::statement::NewValue;
use crate::sql::syntax::tree::{Variable, VariableScope};
use crate::sql::types::{Charset, Collation, DataType, Environment, Severity, Type, Value};

impl Session {
    /// Switches to the collation that the client named when it logged in, and to its character set.
    pub fn set_names(&mut self, collation: &str) -> Result<()> {
        self.settings.set_names(collation)?;
        self.update_context();
        Ok(())
    }

    /// The character set of the client's statements and strings.
    pub fn client_charset(&self) -> Charset {
        self.context.quoting.charset
    }

    /// What results are converted to, if they are.
    pub fn result_collation(&self) -> Option<Collation> {
        self.settings.results
    }

    /// Copies into the context the settings that decide what a statement's text means.
    pub(super) fn update_context(&mut self) {
        let SessionSettings { modes, client, connection, .. } = self.settings;
        let context = &mut self.context;
        context.mode = modes.effects();
        context.connection = connection;
        let zone = &self.settings.time_zone;
        context.time_zone = (!zone.is_utc()).then(|| zone.name());
        let quoting = &mut context.quoting;
        quoting.charset = client.into();
        quoting.speaks_influx = context.speaks_influx;
        quoting.double_quoted_names = context.speaks_influx || modes.contains(Modes::ANSI_QUOTES);
        quoting.plain_backslashes = modes.contains(Modes::NO_BACKSLASH_ESCAPES);
        quoting.real_as_float = modes.contains(Modes::REAL_AS_FLOAT);
        quoting.pipes_as_concat = modes.contains(Modes::PIPES_AS_CONCAT);
    }

    /// The environment of a statement that starts now, and that is not a strict write.
    pub(in crate::sql) fn environment(&self) -> Environment {
        Environment {
            mode: self.context.mode,
            time_zone: self.settings.time_zone.clone(),
            now_micros: self.settings.now_micros(&self.engine),
            group_concat_max_len: self.settings.group_concat_max_len,
            ..Environment::default()
        }
    }

    /// A variable's value, as a client sees it.
    pub(super) fn variable(&self, variable: &Variable) -> Result<(Value<'_>, Type)> {
        Ok(match variable {
            Variable::User(name) => self.user_variables.get(name),
            Variable::System(scope, name) => {
                let variable = SystemVariable::named(name, &self.engine)?;
                let value =
                    self.with_facts(*scope == VariableScope::Global, |it| variable.read(it));
                value.unwrap_or(VariableValue::Null).typed()
            }
        })
    }

    /// The rows of `SHOW VARIABLES`, aliases among them.
    pub(in crate::sql) fn shown_variables(
        &self,
        is_global: bool,
    ) -> BTreeMap<&'static str, String> {
        self.with_facts(is_global, SystemVariable::shown)
    }

    fn with_facts<T>(&self, is_global: bool, look: impl FnOnce(&SessionFacts) -> T) -> T {
        let defaults = is_global.then(|| SessionSettings::new(&self.engine));
        let database = self.context.database.as_deref().filter(|_| !is_global);
        look(&SessionFacts {
            engine: &self.engine,
            settings: defaults.as_ref().unwrap_or(&self.settings),
            last_insert_id: self.written.last_insert_id as u64,
            log_position: self.position,
            warning_count: self.previous_warnings.count,
            error_count: error_count(&self.previous_warnings),
            database_collation: &|| self.collation_of(database).ok(),
        })
    }

    fn collation_of(&self, database: Option<&str>) -> Result<Collation> {
        let (view, _) = self.engine.store.history().view_shown();
        let Some(database) = database.and_then(|name| view.database(name)) else {
            return Ok(Collation::DEFAULT);
        };
        view.read(Some(database), self.scope(&[]), |connection| {
            Catalog::new(connection, Some(database), &[]).default_collation()
        })
    }

    pub(super) fn set_user_variable(
        &mut self,
        name: &str,
        value: Value<'static>,
        of: Type,
    ) -> Result<()> {
        self.user_variables.set(name, value, of)
    }

    /// As in MySQL, no variable is set unless every system variable takes its value.
    pub(super) async fn set(
        &mut self,
        assignments: &[(Variable, NewValue)],
        computed: Vec<(Value<'static>, Type)>,
    ) -> Result<()> {
        let mut computed = computed.into_iter();
        let mut settings = self.settings.clone();
        let mut user_variables = Vec::new();
        let mut policy_changes = Vec::new();
        for (variable, new_value) in assignments {
            let typed = match new_value {
                NewValue::Default => None,
                NewValue::Constant(value) => Some((value.clone(), Type::of_value(value))),
                NewValue::Computed => computed.next(),
            };
            let (scope, name) = match variable {
                Variable::System(scope, name) => (*scope, name),
                Variable::User(name) => {
                    user_variables
                        .push((name, typed.unwrap_or((Value::Null, Type::of(DataType::Null)))));
                    continue;
                }
            };
            let variable = SystemVariable::named(name, &self.engine)?;
            let usual = settings.transactions;
            if scope == VariableScope::NextTransaction {
                if self.transaction.is_some() {
                    return Err(Code::InTransaction.error(
                        "Transaction characteristics can't be changed while a transaction is in progress",
                    ));
                }
                settings.transactions = settings.next_transaction.unwrap_or(usual);
            }
            let value = typed.as_ref().map(|(value, _)| value);
            let assigned = Assigned { name, is_global: scope == VariableScope::Global, value };
            policy_changes.extend(variable.set(
                assigned,
                &mut settings,
                &self.engine,
                &mut self.warnings,
            )?);
            if scope == VariableScope::NextTransaction {
                settings.next_transaction =
                    Some(std::mem::replace(&mut settings.transactions, usual));
            }
        }
        if settings.autocommit && !self.settings.autocommit {
            self.commit().await?;
        }
        self.settings = settings;
        self.update_context();
        for (name, (value, of)) in user_variables {
            self.set_user_variable(name, value, of)?;
        }
        if !policy_changes.is_empty() {
            let cluster = cluster_of(&self.engine)?;
            let changed = cluster.set_policy(&policy_changes).await;
            if let Some(warning) = changed.map_err(|error| Code::Other.error(error))? {
                self.warn(Severity::Warning, Code::Other.error(warning));
            }
        }
        Ok(())
    }
}
