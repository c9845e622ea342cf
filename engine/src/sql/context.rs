//! The part of a session's state that a statement is read with.

use super::syntax::Quoting;
use super::types::{Collation, SqlMode};

/// What the meaning of a client's text depends on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Context {
    /// The database that `USE` chose.
    pub database: Option<String>,
    pub quoting: Quoting,
    pub mode: SqlMode,
    /// `collation_connection`.
    pub connection: Collation,
    /// The name of the session's time zone, unless that is UTC.
    pub time_zone: Option<String>,
    /// The text came to `/query`.
    pub speaks_influx: bool,
    pub language: Language,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Language {
    Sql,
    /// `policy` is the retention policy of a measurement that a query names without one.
    Influxql {
        policy: Option<String>,
    },
}

impl Default for Context {
    fn default() -> Context {
        Context {
            database: None,
            quoting: Quoting::default(),
            mode: SqlMode::default(),
            connection: Collation::DEFAULT,
            time_zone: None,
            speaks_influx: false,
            language: Language::Sql,
        }
    }
}
