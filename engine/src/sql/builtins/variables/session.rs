//! The variables that change what a session does, and those that tell its state.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Handler::{Clock, Computed, Setting};
use super::VariableValue::{self, Null, Number, Switch};
use super::{Given, MAX_SECONDS, Modes, SystemVariable, text};
use crate::accounts::Privileges;
use crate::sql::Engine;
use crate::sql::error::Result;
use crate::sql::types::time::TimeZone;
use crate::sql::types::{Charset, Collation};

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    strum::EnumString,
    strum::FromRepr,
    strum::IntoStaticStr,
)]
#[strum(serialize_all = "SCREAMING-KEBAB-CASE", ascii_case_insensitive)]
pub(in crate::sql) enum Isolation {
    /// Behaves like `ReadCommitted`.
    ReadUncommitted,
    /// Each statement reads a snapshot of its own.
    ReadCommitted,
    #[default]
    RepeatableRead,
    /// Takes the write lock at the start.
    Serializable,
}

/// How recent the state that a session reads must be.
#[derive(Clone, Copy, PartialEq, Eq, strum::EnumString, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub(in crate::sql) enum ReadConsistency {
    /// What this server knows to be acknowledged.
    Local,
    /// Every write that any primary has acknowledged before the read began.
    Linearizable,
}

#[derive(Clone, Copy, Default)]
pub(in crate::sql) struct Characteristics {
    pub isolation: Isolation,
    pub read_only: bool,
}

#[derive(Clone)]
pub(in crate::sql) struct SessionSettings {
    pub autocommit: bool,
    pub fire_triggers: bool,
    pub foreign_key_checks: bool,
    pub keeps_notes: bool,
    pub transactions: Characteristics,
    pub next_transaction: Option<Characteristics>,
    pub read_consistency: ReadConsistency,
    pub lock_wait_timeout: Duration,
    pub write_timeout: Duration,
    /// How long the client may send nothing. A client that holds a lock is also subject to the idle lock
    /// timeout.
    pub wait_timeout: Option<Duration>,
    /// Only the character set counts, here and in `results`.
    pub client: Collation,
    /// With `None`, results are not converted.
    pub results: Option<Collation>,
    pub connection: Collation,
    pub modes: Modes,
    pub time_zone: TimeZone,
    /// What `NOW()` gives instead of the clock's time, in microseconds since 1970.
    pub fixed_now_micros: Option<i64>,
    /// How long a `SELECT` may run.
    pub max_execution_time: Option<Duration>,
    pub group_concat_max_len: u64,
    pub select_limit: Option<u64>,
    pub auto_increment_increment: u16,
    pub auto_increment_offset: u16,
    /// The values that have been given to ignored variables.
    pub(super) ignored: BTreeMap<&'static str, VariableValue>,
}

impl SessionSettings {
    pub fn new(engine: &Engine) -> SessionSettings {
        SessionSettings {
            autocommit: true,
            fire_triggers: true,
            foreign_key_checks: true,
            keeps_notes: true,
            transactions: Characteristics::default(),
            next_transaction: None,
            read_consistency: ReadConsistency::Local,
            lock_wait_timeout: engine.lock_wait_timeout,
            write_timeout: Duration::from_secs(60),
            wait_timeout: None,
            client: Collation::DEFAULT,
            results: Some(Collation::DEFAULT),
            connection: Collation::DEFAULT,
            modes: Modes::DEFAULT,
            time_zone: TimeZone::UTC,
            fixed_now_micros: None,
            max_execution_time: None,
            group_concat_max_len: 1024,
            select_limit: None,
            auto_increment_increment: 1,
            auto_increment_offset: 1,
            ignored: BTreeMap::new(),
        }
    }

    /// Does what `SET NAMES` does for a collation and its character set.
    pub fn set_names(&mut self, collation: &str) -> Result<()> {
        Charset::named(collation.split('_').next().unwrap_or_default())?;
        self.connection = Collation::named(collation)?;
        self.client = self.connection;
        self.results = Some(self.connection);
        Ok(())
    }

    /// The time at which a statement that starts now is said to start, in microseconds since 1970.
    pub fn now_micros(&self, engine: &Engine) -> i64 {
        self.fixed_now_micros.unwrap_or_else(|| engine.host.wall_time().0)
    }

    /// A session's characteristics also replace those that were chosen for its next transaction.
    fn set_characteristics(&mut self, set: impl Fn(&mut Characteristics)) {
        self.next_transaction.iter_mut().chain([&mut self.transactions]).for_each(set);
    }
}

fn seconds(given: Given, least: u64) -> Result<Duration> {
    given.number(least..=MAX_SECONDS).map(Duration::from_secs)
}

fn step(given: Given) -> Result<u16> {
    given.number(1..=u16::MAX.into()).map(|number| number as u16)
}

/// The default collation of a character set, or the collation that has this number.
fn charset(name: &str) -> Result<Collation> {
    let numbered = name.parse().ok().and_then(Collation::from_id);
    numbered.map_or_else(|| Charset::named(name).and_then(|_| Collation::of_charset(name)), Ok)
}

fn isolation(given: Given) -> Result<Isolation> {
    let name = given.text()?;
    let numbered = name.parse().ok().and_then(Isolation::from_repr);
    numbered.or_else(|| name.parse().ok()).ok_or_else(|| given.refusal())
}

/// Seconds since 1970, as microseconds. With 0, the clock runs.
fn timestamp(given: Given) -> Result<Option<i64>> {
    let seconds = given.text()?.parse().ok().filter(|it| (0.0..=i32::MAX.into()).contains(it));
    let seconds: f64 = seconds.ok_or_else(|| given.refusal())?;
    Ok((seconds > 0.0).then(|| (seconds * 1e6).round() as i64))
}

fn collation(given: Given) -> Result<Collation> {
    let name = given.text()?;
    name.parse().ok().and_then(Collation::from_id).map_or_else(|| Collation::named(name), Ok)
}

const fn setting(
    name: &'static str,
    read: fn(&SessionSettings) -> VariableValue,
    set: fn(&mut SessionSettings, Given) -> Result<()>,
) -> SystemVariable {
    SystemVariable::new(name, Setting(read, set))
}

pub(super) const VARIABLES: &[SystemVariable] = &[
    setting(
        "autocommit",
        |it| Switch(it.autocommit),
        |it, given| given.switch().map(|on| it.autocommit = on),
    ),
    setting(
        "auto_increment_increment",
        |it| Number(it.auto_increment_increment.into()),
        |it, given| step(given).map(|step| it.auto_increment_increment = step),
    ),
    setting(
        "auto_increment_offset",
        |it| Number(it.auto_increment_offset.into()),
        |it, given| step(given).map(|offset| it.auto_increment_offset = offset),
    ),
    setting(
        "character_set_client",
        |it| text(it.client.charset_name()),
        |it, given| charset(given.text()?).map(|default| it.client = default),
    ),
    setting(
        "character_set_connection",
        |it| text(it.connection.charset_name()),
        |it, given| charset(given.text()?).map(|default| it.connection = default),
    ),
    setting(
        "character_set_results",
        |it| it.results.map_or(Null, |spoken| text(spoken.charset_name())),
        |it, given| {
            given.text.as_deref().map(charset).transpose().map(|spoken| it.results = spoken)
        },
    ),
    setting(
        "cluster_read_consistency",
        |it| text(it.read_consistency.into()),
        |it, given| {
            it.read_consistency = given.text()?.parse().map_err(|_| given.refusal())?;
            Ok(())
        },
    ),
    setting(
        "collation_connection",
        |it| text(it.connection.name()),
        |it, given| collation(given).map(|collation| it.connection = collation),
    ),
    // A trigger may be what audits or limits an account's writes.
    setting(
        "fire_triggers",
        |it| Switch(it.fire_triggers),
        |it, given| given.switch().map(|on| it.fire_triggers = on),
    )
    .needing(Privileges::SUPER),
    setting(
        "foreign_key_checks",
        |it| Switch(it.foreign_key_checks),
        |it, given| given.switch().map(|on| it.foreign_key_checks = on),
    ),
    setting(
        "group_concat_max_len",
        |it| Number(it.group_concat_max_len),
        |it, given| given.number(4..=u64::MAX).map(|bytes| it.group_concat_max_len = bytes),
    ),
    setting(
        "lock_wait_timeout",
        |it| Number(it.lock_wait_timeout.as_millis().div_ceil(1000) as u64),
        |it, given| seconds(given, 0).map(|limit| it.lock_wait_timeout = limit),
    )
    .also(&["innodb_lock_wait_timeout"]),
    setting(
        "max_execution_time",
        |it| Number(it.max_execution_time.map_or(0, |limit| limit.as_millis() as u64)),
        |it, given| {
            let millis = given.number(0..=u32::MAX.into())?;
            it.max_execution_time = (millis > 0).then(|| Duration::from_millis(millis));
            Ok(())
        },
    ),
    setting(
        "net_write_timeout",
        |it| Number(it.write_timeout.as_secs()),
        |it, given| seconds(given, 1).map(|limit| it.write_timeout = limit),
    ),
    setting(
        "sql_mode",
        |it| it.modes.to_string().into(),
        |it, given| Modes::parse(given.text()?).map(|modes| it.modes = modes),
    ),
    setting(
        "sql_notes",
        |it| Switch(it.keeps_notes),
        |it, given| given.switch().map(|on| it.keeps_notes = on),
    ),
    setting(
        "sql_select_limit",
        |it| Number(it.select_limit.unwrap_or(u64::MAX)),
        |it, given| {
            it.select_limit = Some(given.number(0..=u64::MAX)?).filter(|rows| *rows < u64::MAX);
            Ok(())
        },
    ),
    setting(
        "time_zone",
        |it| it.time_zone.name().into(),
        |it, given| TimeZone::named(given.text()?).map(|zone| it.time_zone = zone),
    ),
    SystemVariable::new(
        "timestamp",
        Clock(|it, given| {
            it.fixed_now_micros = given.map(timestamp).transpose()?.flatten();
            Ok(())
        }),
    ),
    setting(
        "transaction_isolation",
        |it| text(it.transactions.isolation.into()),
        |it, given| isolation(given).map(|level| it.set_characteristics(|it| it.isolation = level)),
    )
    .also(&["tx_isolation"]),
    setting(
        "transaction_read_only",
        |it| Switch(it.transactions.read_only),
        |it, given| given.switch().map(|on| it.set_characteristics(|it| it.read_only = on)),
    )
    .also(&["tx_read_only"]),
    setting(
        "wait_timeout",
        |it| Number(it.wait_timeout.map_or(MAX_SECONDS, |limit| limit.as_secs())),
        |it, given| seconds(given, 1).map(|limit| it.wait_timeout = Some(limit)),
    ),
    SystemVariable::new(
        "character_set_database",
        Computed(|it| (it.database_collation)().map_or(Null, |found| text(found.charset_name()))),
    ),
    SystemVariable::new(
        "collation_database",
        Computed(|it| (it.database_collation)().map_or(Null, |found| text(found.name()))),
    ),
    SystemVariable::new("error_count", Computed(|it| Number(it.error_count))),
    SystemVariable::new("last_insert_id", Computed(|it| Number(it.last_insert_id)))
        .also(&["identity"]),
    SystemVariable::new("log_position", Computed(|it| Number(it.log_position))),
    SystemVariable::new("warning_count", Computed(|it| Number(it.warning_count))),
];
