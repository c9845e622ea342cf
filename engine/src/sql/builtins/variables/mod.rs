//! The system variables. Each is declared once, with how it is read and set.

mod cluster;
mod fixed;
mod modes;
mod session;
mod value;

use std::collections::BTreeMap;

pub(in crate::sql) use modes::Modes;
pub(in crate::sql) use session::{Characteristics, Isolation, ReadConsistency, SessionSettings};
pub(in crate::sql) use value::VariableValue;
use value::{Given, text};

use crate::accounts::Privileges;
use crate::replication::standby::{Cluster, PolicyChange};
use crate::sql::Engine;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Collation, Value, Warnings};

const FAMILIES: [&[SystemVariable]; 3] = [session::VARIABLES, cluster::VARIABLES, fixed::VARIABLES];

/// The longest timeout that a variable takes, which also stands for none.
const MAX_SECONDS: u64 = 365 * 24 * 3600;

pub(in crate::sql) struct SystemVariable {
    name: &'static str,
    /// The names that other servers give it, so that drivers and alerts written for them keep working.
    aliases: &'static [&'static str],
    /// What setting it for a session takes. Every `SET GLOBAL` takes `SUPER`.
    pub right: Privileges,
    handler: Handler,
}

enum Handler {
    Constant(VariableValue),
    /// It changes no result here. So it takes any value of its default's kind, and shows it when it is read.
    Ignored(VariableValue),
    /// Another value would change a result. So it takes only this one, or a spelling that means the same.
    Only(VariableValue, &'static [&'static str]),
    Computed(fn(&SessionFacts) -> VariableValue),
    Setting(fn(&SessionSettings) -> VariableValue, fn(&mut SessionSettings, Given) -> Result<()>),
    /// It reads as the session's time. The function gets `None` for `DEFAULT`.
    Clock(fn(&mut SessionSettings, Option<Given>) -> Result<()>),
    /// It exists only in a cluster.
    Cluster(fn(&Cluster) -> VariableValue),
    /// A part of a cluster's acknowledgement policy. The second function gets `None` for `DEFAULT`.
    Policy(fn(&Cluster) -> VariableValue, fn(Option<Given>) -> Result<PolicyChange>),
}

/// What the values of the variables come from.
pub(in crate::sql) struct SessionFacts<'a> {
    pub engine: &'a Engine,
    /// For a global value, these are the defaults.
    pub settings: &'a SessionSettings,
    pub last_insert_id: u64,
    pub log_position: u64,
    /// How many warnings the statement before this one left, and how many of those were errors.
    pub warning_count: u64,
    pub error_count: u64,
    /// The current database's collation. It is looked up only when it is asked for, which may fail.
    pub database_collation: &'a dyn Fn() -> Option<Collation>,
}

impl SystemVariable {
    const fn new(name: &'static str, handler: Handler) -> SystemVariable {
        SystemVariable { name, aliases: &[], right: Privileges::empty(), handler }
    }

    const fn also(mut self, aliases: &'static [&'static str]) -> SystemVariable {
        self.aliases = aliases;
        self
    }

    const fn needing(mut self, right: Privileges) -> SystemVariable {
        self.right = right;
        self
    }

    /// Finds the variable that this server has under `name`, which is in lower case.
    pub fn named(name: &str, engine: &Engine) -> Result<&'static SystemVariable> {
        let mut all = FAMILIES.into_iter().flatten();
        let found = all.find(|it| it.name == name || it.aliases.contains(&name));
        let exists = |variable: &&SystemVariable| {
            engine.replication.cluster().is_some()
                || !matches!(variable.handler, Handler::Cluster(_) | Handler::Policy(..))
        };
        found
            .filter(exists)
            .ok_or_else(|| Code::UnknownVariable.error(format!("Unknown system variable '{name}'")))
    }

    /// The rows of `SHOW VARIABLES`, aliases among them.
    pub fn shown(facts: &SessionFacts) -> BTreeMap<&'static str, String> {
        let mut rows = BTreeMap::new();
        for variable in FAMILIES.into_iter().flatten() {
            if let Some(value) = variable.read(facts) {
                let names = variable.aliases.iter().chain([&variable.name]);
                rows.extend(names.map(|name| (*name, value.to_string())));
            }
        }
        rows
    }

    /// Returns `None` if this server does not have the variable.
    pub fn read(&self, facts: &SessionFacts) -> Option<VariableValue> {
        Some(match &self.handler {
            Handler::Constant(value) | Handler::Only(value, _) => value.clone(),
            Handler::Ignored(default) => {
                facts.settings.ignored.get(self.name).unwrap_or(default).clone()
            }
            Handler::Computed(read) => read(facts),
            Handler::Setting(read, _) => read(facts.settings),
            Handler::Clock(_) => VariableValue::Micros(facts.settings.now_micros(facts.engine)),
            Handler::Cluster(read) | Handler::Policy(read, _) => {
                read(facts.engine.replication.cluster()?)
            }
        })
    }

    /// Sets the variable in `settings`, or returns the change that it makes to the cluster's policy.
    pub fn set(
        &self,
        Assigned { name, is_global, value }: Assigned,
        settings: &mut SessionSettings,
        engine: &Engine,
        warnings: &mut Warnings,
    ) -> Result<Option<PolicyChange>> {
        let given = value.map(|value| Given::new(name, value, warnings)).transpose()?;
        match (&self.handler, given) {
            (Handler::Policy(_, change), given) if is_global => return change(given).map(Some),
            (Handler::Policy(..), _) => {
                return Err(Code::GlobalVariable.error(format!(
                    "Variable '{name}' is a GLOBAL variable and should be set with SET GLOBAL"
                )));
            }
            (Handler::Constant(_) | Handler::Computed(_) | Handler::Cluster(_), _) => {
                let message = format!("Variable '{name}' is a read only variable");
                return Err(Code::ReadOnlyVariable.error(message));
            }
            _ if is_global => {
                return Err(SqlError::unsupported(format!(
                    "SET GLOBAL {name}; set it for the session"
                )));
            }
            (Handler::Ignored(_), None) => drop(settings.ignored.remove(self.name)),
            (Handler::Ignored(default), Some(given)) => {
                settings.ignored.insert(self.name, given.of_same_kind(default)?);
            }
            (Handler::Only(..), None) => {}
            (Handler::Only(only, same), Some(given)) => {
                let only_text = only.to_string();
                let shown = given.of_same_kind(only)?.to_string();
                let is_shown = |known: &str| known.eq_ignore_ascii_case(&shown);
                if !is_shown(&only_text) && !same.iter().copied().any(is_shown) {
                    return Err(SqlError::unsupported(format!(
                        "{name} = '{shown}'; it is always {only_text}"
                    )));
                }
            }
            (Handler::Clock(set), given) => set(settings, given)?,
            (Handler::Setting(_, set), Some(given)) => set(settings, given)?,
            (Handler::Setting(read, set), None) => {
                let (default, _) = read(&SessionSettings::new(engine)).typed();
                set(settings, Given::new(name, &default, &mut Warnings::default())?)?;
            }
        }
        Ok(None)
    }
}

/// One assignment of a `SET`.
pub(in crate::sql) struct Assigned<'a> {
    /// The variable's name, as the client wrote it.
    pub name: &'a str,
    pub is_global: bool,
    /// `None` is `DEFAULT`.
    pub value: Option<&'a Value<'a>>,
}
