//! System and user variables.

use std::collections::BTreeMap;
use std::time::Duration;

use super::ignored_variables::{IGNORED_VARIABLES, Rule, SQL_MODES};
use super::transaction::{Characteristics, Isolation};
use super::{Session, WarningLevel};
use crate::accounts::Privileges;
use crate::replication::standby::PolicyChange;
use crate::sql::aliases::{self, Namespace};
use crate::sql::dialect::{Assignment, CHARSET_VARIABLES, Setting, Variable, VariableScope};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Charset, Value};
use crate::sql::{Engine, MAX_PACKET_BYTES};

const MAX_USER_VARIABLES: usize = 10_000;
const MAX_SETTING_BYTES: usize = 1000;
const MAX_SECONDS: u64 = 365 * 24 * 3600;
const DEFAULT_SQL_MODE: &str = "STRICT_ALL_TABLES,NO_ZERO_IN_DATE,NO_ZERO_DATE";

const ISOLATIONS: [(&str, Isolation); 4] = [
    ("READ-UNCOMMITTED", Isolation::ReadUncommitted),
    ("READ-COMMITTED", Isolation::ReadCommitted),
    ("REPEATABLE-READ", Isolation::RepeatableRead),
    ("SERIALIZABLE", Isolation::Serializable),
];

pub(super) struct SessionVariables {
    pub autocommit: bool,
    pub fire_triggers: bool,
    pub foreign_key_checks: bool,
    pub transactions: Characteristics,
    pub next_transaction: Option<Characteristics>,
    pub lock_wait_timeout: Duration,
    pub write_timeout: Duration,
    /// How many warnings the statement before this one left.
    pub previous_warnings: usize,
    /// How long the client may send nothing. A client that holds a lock is also subject to the idle lock
    /// timeout.
    pub wait_timeout: Option<Duration>,
    /// The values of [`CHARSET_VARIABLES`].
    pub charsets: [String; 3],
    pub result_charset: Charset,
    sql_mode: String,
    ignored: BTreeMap<&'static str, String>,
}

impl SessionVariables {
    pub fn new(engine: &Engine) -> SessionVariables {
        SessionVariables {
            autocommit: true,
            fire_triggers: true,
            foreign_key_checks: true,
            transactions: Characteristics::default(),
            next_transaction: None,
            lock_wait_timeout: engine.lock_wait_timeout,
            write_timeout: Duration::from_secs(60),
            previous_warnings: 0,
            wait_timeout: None,
            charsets: std::array::from_fn(|_| "utf8mb4".to_owned()),
            result_charset: Charset::Utf8,
            sql_mode: DEFAULT_SQL_MODE.to_owned(),
            ignored: BTreeMap::new(),
        }
    }
}

fn switch(is_on: bool) -> String {
    if is_on { "ON" } else { "OFF" }.to_owned()
}

fn parse_switch(text: &str) -> Option<bool> {
    match &*text.to_ascii_uppercase() {
        "ON" | "1" | "TRUE" => Some(true),
        "OFF" | "0" | "FALSE" => Some(false),
        _ => None,
    }
}

fn unknown(name: &str) -> SqlError {
    Code::UnknownVariable.error(format!("Unknown system variable '{name}'"))
}

fn bad_value(name: &str, text: &str) -> SqlError {
    Code::BadVariableValue.error(format!("Variable '{name}' can't be set to the value of '{text}'"))
}

impl Session {
    /// Every system variable under our own name, as `SHOW VARIABLES` spells its value.
    fn system_variables(&self, is_global: bool) -> Vec<(&'static str, String)> {
        let engine = &self.engine;
        let defaults = SessionVariables::new(&self.engine);
        let settings = if is_global { &defaults } else { &self.settings };
        let isolation = ISOLATIONS.iter().find(|(_, it)| *it == settings.transactions.isolation);
        let mut all = vec![
            ("autocommit", switch(settings.autocommit)),
            ("fire_triggers", switch(settings.fire_triggers)),
            ("foreign_key_checks", switch(settings.foreign_key_checks)),
            ("last_insert_id", self.last_insert_id.to_string()),
            (
                "lock_wait_timeout",
                settings.lock_wait_timeout.as_millis().div_ceil(1000).to_string(),
            ),
            ("log_position", self.position.to_string()),
            ("max_allowed_packet", MAX_PACKET_BYTES.to_string()),
            ("max_connections", engine.max_connections.to_string()),
            ("net_write_timeout", settings.write_timeout.as_secs().to_string()),
            ("read_only", switch(engine.replication.is_read_only())),
            ("sql_mode", settings.sql_mode.clone()),
            ("transaction_isolation", isolation.expect("every level has a name").0.to_owned()),
            ("transaction_read_only", switch(settings.transactions.read_only)),
            (
                "wait_timeout",
                settings.wait_timeout.map_or(MAX_SECONDS, |it| it.as_secs()).to_string(),
            ),
            ("warning_count", settings.previous_warnings.to_string()),
        ];
        all.extend(CHARSET_VARIABLES.into_iter().zip(settings.charsets.clone()));
        if let Some(cluster) = engine.replication.cluster() {
            let standing = cluster.standing();
            let policy = cluster.quorum.policy();
            all.extend([
                ("cluster_ack_all_timeout_secs", policy.wait_for_all.as_secs().to_string()),
                ("cluster_ack_mode", policy.mode().to_string()),
                ("cluster_ack_timeout_ms", policy.ack_timeout.as_millis().to_string()),
                ("cluster_alone", switch(cluster.quorum.alone().is_some())),
                ("cluster_epoch", standing.epoch.0.to_string()),
                ("cluster_min_acks", policy.min_acks.to_string()),
                ("cluster_role", standing.role.to_string()),
            ]);
        }
        all.extend(IGNORED_VARIABLES.iter().map(|&(name, default, _)| {
            (name, settings.ignored.get(name).map_or(default, String::as_str).to_owned())
        }));
        all
    }

    /// The rows of `SHOW VARIABLES`, aliases among them.
    pub(in crate::sql) fn shown_variables(
        &self,
        is_global: bool,
    ) -> BTreeMap<&'static str, String> {
        let mut all: BTreeMap<_, _> = self.system_variables(is_global).into_iter().collect();
        for (alias, ours) in aliases::all(Namespace::Variable) {
            all.extend(all.get(ours).cloned().map(|value| (alias, value)));
        }
        all
    }

    fn system_variable(&self, name: &str, is_global: bool) -> Result<String> {
        let ours = aliases::resolve(Namespace::Variable, name);
        let found = self.system_variables(is_global).into_iter().find(|(known, _)| *known == ours);
        found.map(|(_, value)| value).ok_or_else(|| unknown(name))
    }

    pub(super) fn variable(&self, variable: &Variable) -> Result<Value<'_>> {
        Ok(match variable {
            Variable::User(name) => {
                self.user_variables.get(name).map_or(Value::Null, Value::borrowed)
            }
            Variable::System(scope, name) => {
                let text = self.system_variable(name, *scope == VariableScope::Global)?;
                match text.as_str() {
                    "ON" | "OFF" => (text == "ON").into(),
                    "NULL" => Value::Null,
                    _ => text.parse::<u64>().map_or(text.into(), Value::from),
                }
            }
        })
    }

    pub(super) fn set_user_variable(&mut self, name: &str, value: Value<'static>) -> Result<()> {
        let bytes = |(name, value): (&str, &Value)| match value {
            Value::Text(text) => name.len() + text.len(),
            Value::Blob(blob) => name.len() + blob.len(),
            _ => name.len(),
        };
        let others = self.user_variables.iter().filter(|(other, _)| *other != name);
        let held: usize = others.map(|(other, value)| bytes((other, value))).sum();
        let is_full = self.user_variables.len() == MAX_USER_VARIABLES
            && !self.user_variables.contains_key(name);
        if is_full || held + bytes((name, &value)) > MAX_PACKET_BYTES {
            return Err(Code::Other.error(format!(
                "a session has at most {MAX_USER_VARIABLES} variables, which hold at most \
                 max_allowed_packet bytes together"
            )));
        }
        self.user_variables.insert(name.to_owned(), value);
        Ok(())
    }

    pub(super) async fn set(
        &mut self,
        assignments: &[Assignment],
        values: Vec<Value<'static>>,
    ) -> Result<()> {
        let mut values = values.into_iter();
        let mut policy_changes = Vec::new();
        for Assignment { variable, setting } in assignments {
            let value = match setting {
                Setting::Default => None,
                Setting::Word(word) => Some(word.clone().into()),
                Setting::Computed => Some(values.next().unwrap_or(Value::Null)),
            };
            let (scope, name) = match variable {
                Variable::System(scope, name) => (*scope, name),
                Variable::User(name) => {
                    self.set_user_variable(name, value.unwrap_or(Value::Null))?;
                    continue;
                }
            };
            // This lookup also fails if the variable does not exist.
            let global = self.system_variable(name, true)?;
            let text = value.map(|value| value.text().unwrap_or("NULL".into()).into_owned());
            if text.as_ref().is_some_and(|text| text.len() > MAX_SETTING_BYTES) {
                return Err(
                    Code::BadVariableValue.error(format!("the value for '{name}' is too long"))
                );
            }
            match (policy_change(name, text.as_deref())?, scope) {
                (Some(change), VariableScope::Global) => policy_changes.push(change),
                (Some(_), _) => {
                    let message = format!(
                        "Variable '{name}' is a GLOBAL variable and should be set with SET GLOBAL"
                    );
                    return Err(Code::GlobalVariable.error(message));
                }
                (None, _) => self.set_for_session(scope, name, &text.unwrap_or(global)).await?,
            }
        }
        if !policy_changes.is_empty() {
            let changed = self.cluster()?.set_policy(&policy_changes).await;
            if let Some(warning) = changed.map_err(|error| Code::Other.error(error))? {
                self.warn(WarningLevel::Warning, Code::Other.error(warning));
            }
        }
        Ok(())
    }

    async fn set_for_session(
        &mut self,
        scope: VariableScope,
        name: &str,
        text: &str,
    ) -> Result<()> {
        let ours = aliases::resolve(Namespace::Variable, name);
        let ignored = IGNORED_VARIABLES.iter().find(|(known, ..)| *known == ours);
        let settable = [
            "autocommit",
            "fire_triggers",
            "foreign_key_checks",
            "lock_wait_timeout",
            "net_write_timeout",
            "sql_mode",
            "transaction_isolation",
            "transaction_read_only",
            "wait_timeout",
        ];
        if !settable.contains(&ours)
            && !CHARSET_VARIABLES.contains(&ours)
            && ignored.is_none_or(|(.., rule)| matches!(rule, Rule::ReadOnly))
        {
            return Err(
                Code::ReadOnlyVariable.error(format!("Variable '{name}' is a read only variable"))
            );
        }
        if scope == VariableScope::Global {
            return Err(SqlError::unsupported(format!(
                "SET GLOBAL {name}; set it for the session"
            )));
        }
        let bad = || bad_value(name, text);
        let seconds = || {
            text.parse().map(|it: u64| Duration::from_secs(it.min(MAX_SECONDS))).map_err(|_| bad())
        };
        match (ours, ignored) {
            (_, Some(&(ours, default, rule))) => self.set_ignored(ours, default, rule, text)?,
            ("autocommit", _) => {
                let is_on = parse_switch(text).ok_or_else(bad)?;
                if is_on && !self.settings.autocommit {
                    self.commit().await?;
                }
                self.settings.autocommit = is_on;
            }
            ("fire_triggers", _) => {
                // Setting this needs `SUPER`, because a trigger may be what audits or limits an account's
                // writes.
                self.login.require(Privileges::SUPER, None)?;
                self.settings.fire_triggers = parse_switch(text).ok_or_else(bad)?
            }
            ("foreign_key_checks", _) => {
                self.settings.foreign_key_checks = parse_switch(text).ok_or_else(bad)?
            }
            ("lock_wait_timeout", _) => self.settings.lock_wait_timeout = seconds()?,
            ("net_write_timeout", _) => {
                self.settings.write_timeout = seconds()?.max(Duration::from_secs(1))
            }
            ("wait_timeout", _) => {
                self.settings.wait_timeout = Some(seconds()?.max(Duration::from_secs(1)))
            }
            _ if CHARSET_VARIABLES.contains(&ours) => self.set_charset(ours, text)?,
            ("sql_mode", _) => self.set_sql_mode(text)?,
            _ => {
                let settings = &mut self.settings;
                let changed = match scope {
                    VariableScope::NextTransaction if self.transaction.is_some() => {
                        return Err(Code::InTransaction.error(
                            "Transaction characteristics can't be changed while a transaction is in progress",
                        ));
                    }
                    VariableScope::NextTransaction => {
                        settings.next_transaction.get_or_insert(settings.transactions)
                    }
                    _ => &mut settings.transactions,
                };
                if ours == "transaction_read_only" {
                    changed.read_only = parse_switch(text).ok_or_else(bad)?;
                } else {
                    let level =
                        ISOLATIONS.iter().find(|(level, _)| level.eq_ignore_ascii_case(text));
                    changed.isolation = level.ok_or_else(bad)?.1;
                }
            }
        }
        Ok(())
    }

    fn set_ignored(
        &mut self,
        name: &'static str,
        default: &str,
        rule: Rule,
        text: &str,
    ) -> Result<()> {
        let text = match default {
            "ON" | "OFF" => switch(parse_switch(text).ok_or_else(|| bad_value(name, text))?),
            _ => text.to_owned(),
        };
        if let Rule::Only(same) = rule
            && !same.iter().chain([&default]).any(|it| it.eq_ignore_ascii_case(&text))
        {
            let code = if name.starts_with("character_set") {
                Code::UnknownCharacterSet
            } else {
                Code::Unsupported
            };
            return Err(code.error(format!(
                "Understudy does not support {name} = '{text}'; it is always {default}"
            )));
        }
        self.settings.ignored.insert(name, text);
        Ok(())
    }

    /// Sets `sql_mode`. A mode can affect only quoting, keys of zero, and whether a value that is given for a
    /// generated column is skipped. Other values are always checked, whatever the mode.
    fn set_sql_mode(&mut self, text: &str) -> Result<()> {
        // Some clients clear the mode by setting it to 0.
        let text = if text == "0" { String::new() } else { text.to_ascii_uppercase() };
        let mut modes = text.split(',').map(str::trim);
        if let Some(mode) = modes.find(|mode| !mode.is_empty() && !SQL_MODES.contains(mode)) {
            return Err(SqlError::unsupported(format!("the sql_mode {mode}")));
        }
        let has = |mode| text.split(',').any(|given| given.trim() == mode);
        self.context.quoting.double_quoted_names = has("ANSI_QUOTES") || has("ANSI");
        self.context.quoting.plain_backslashes = has("NO_BACKSLASH_ESCAPES");
        self.context.zero_is_a_key = has("NO_AUTO_VALUE_ON_ZERO");
        self.context.skips_generated_values =
            !["STRICT_ALL_TABLES", "STRICT_TRANS_TABLES", "TRADITIONAL"].into_iter().any(has);
        self.settings.sql_mode = text;
        Ok(())
    }
}

/// The change to the acknowledgement policy that setting this variable makes, or `None` if the variable is
/// not part of the policy.
fn policy_change(name: &str, text: Option<&str>) -> Result<Option<PolicyChange>> {
    let given = |default| text.unwrap_or(default);
    let refused =
        |reason| Code::BadVariableValue.error(format!("Variable '{name}' can't be set: {reason}"));
    let number = |text: &str, range: std::ops::RangeInclusive<u64>| {
        text.parse()
            .ok()
            .filter(|number| range.contains(number))
            .ok_or_else(|| bad_value(name, text))
    };
    let defaults = crate::config::ReplicationConfig::default();
    Ok(Some(match aliases::resolve(Namespace::Variable, name) {
        "cluster_ack_mode" => {
            PolicyChange::Mode(text.map(str::parse).transpose().map_err(refused)?)
        }
        "cluster_min_acks" => {
            PolicyChange::MinAcks(text.map_or(Ok(defaults.min_acks), str::parse).map_err(refused)?)
        }
        "cluster_ack_timeout_ms" => PolicyChange::AckTimeout(match text {
            Some(text) => Duration::from_millis(number(text, 1..=1000 * MAX_SECONDS)?),
            None => defaults.ack_timeout_ms.get(),
        }),
        "cluster_ack_all_timeout_secs" => {
            PolicyChange::WaitForAll(Duration::from_secs(number(given("0"), 0..=MAX_SECONDS)?))
        }
        _ => return Ok(None),
    }))
}
