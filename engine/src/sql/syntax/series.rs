//! InfluxQL's statements about databases, retention policies and measurements.

use super::cursor::Cursor;
use super::deletion::{Deletion, duration_ns};
use super::lexer::Kind;
use crate::series::FIRST_POLICY;
use crate::sql::error::{Code, Result};

#[derive(Clone, Debug)]
pub(in crate::sql) struct SeriesStatement {
    /// `None` is the current database, except that `SHOW DATABASES` needs none.
    pub database: Option<String>,
    pub action: SeriesAction,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum SeriesAction {
    /// It is no error if the database exists.
    CreateDatabase(Option<PolicyClauses>),
    CreatePolicy(PolicyClauses),
    AlterPolicy(PolicyClauses),
    DropPolicy(String),
    DropMeasurement(String),
    /// `DROP SERIES`, or a `DELETE` that names no measurement.
    Delete(Deletion),
    /// The databases that are not the system's, in one column called `name`.
    ShowDatabases,
    ShowMeasurements,
    ShowPolicies,
}

#[derive(Clone, Debug, Default)]
pub(in crate::sql) struct PolicyClauses {
    pub name: String,
    /// Zero is for ever.
    pub duration_ns: Option<u64>,
    pub make_default: bool,
}

impl Cursor<'_> {
    /// `None`, with nothing read, if the statement is not one of these.
    pub(super) fn series_statement(&mut self) -> Result<Option<SeriesStatement>> {
        let start = self.at;
        let mut database = None;
        let action = if self.eat("DROP SERIES") || self.is("DELETE WHERE") && self.eat("DELETE") {
            let mut measurement = None;
            if self.eat("FROM") {
                let name = self.object_name()?;
                (database, measurement) = (name.database, Some(name.name));
            }
            SeriesAction::Delete(Deletion { measurement, condition: self.condition("WHERE")? })
        } else if self.eat("DROP MEASUREMENT") {
            let measurement;
            (database, measurement) = self.qualified_name()?;
            SeriesAction::DropMeasurement(measurement)
        } else if let Some(verb) = self.eat_any(&[
            "CREATE RETENTION POLICY",
            "ALTER RETENTION POLICY",
            "DROP RETENTION POLICY",
        ]) {
            let name = self.name()?;
            self.expect("ON")?;
            database = Some(self.name()?);
            match verb.split(' ').next() {
                Some("CREATE") if !self.is("DURATION") => return Err(self.expected("DURATION")),
                Some("CREATE") => SeriesAction::CreatePolicy(self.policy_clauses(name, "DEFAULT")?),
                Some("ALTER") => SeriesAction::AlterPolicy(self.policy_clauses(name, "DEFAULT")?),
                _ => SeriesAction::DropPolicy(name),
            }
        } else if let Some(subject) =
            self.eat_any(&["SHOW MEASUREMENTS", "SHOW RETENTION POLICIES"])
        {
            database = self.eat("ON").then(|| self.name()).transpose()?;
            if subject == "SHOW MEASUREMENTS" {
                SeriesAction::ShowMeasurements
            } else {
                SeriesAction::ShowPolicies
            }
        } else if self.is("CREATE DATABASE") && self.is_ahead(3, "WITH") {
            self.eat("CREATE DATABASE");
            database = Some(self.name()?);
            self.eat("WITH");
            let clauses = self.policy_clauses(FIRST_POLICY.to_owned(), "NAME")?;
            SeriesAction::CreateDatabase(Some(PolicyClauses { make_default: true, ..clauses }))
        } else if self.quoting.speaks_influx
            && self.tokens.len() == start + 3
            && self.eat("CREATE DATABASE")
        {
            database = Some(self.name()?);
            SeriesAction::CreateDatabase(None)
        } else if self.quoting.speaks_influx
            && self.tokens.len() == start + 2
            && self.eat("SHOW DATABASES")
        {
            SeriesAction::ShowDatabases
        } else {
            return Ok(None);
        };
        Ok(Some(SeriesStatement { database, action }))
    }

    /// Every node has every point and there are no shards, so two of the clauses mean nothing.
    fn policy_clauses(&mut self, name: String, last: &'static str) -> Result<PolicyClauses> {
        let mut clauses = PolicyClauses { name, ..PolicyClauses::default() };
        loop {
            match self.expect_any(&["DURATION", "REPLICATION", "SHARD DURATION", last])? {
                "DURATION" if clauses.duration_ns.is_some() => {
                    return Err(Code::Syntax.error("DURATION is given twice"));
                }
                "DURATION" if self.eat("INF") => clauses.duration_ns = Some(0),
                "DURATION" => clauses.duration_ns = Some(self.duration_ns()?.unsigned_abs()),
                "REPLICATION" => drop(self.number::<u32>()?),
                "SHARD DURATION" => drop(self.duration_ns()?),
                "NAME" => clauses.name = self.name()?,
                _ => clauses.make_default = true,
            }
            if self.is_done() {
                return Ok(clauses);
            }
        }
    }

    /// Such as `90m` or `1h30m`, which the lexer takes for a name.
    fn duration_ns(&mut self) -> Result<i64> {
        if !matches!(self.kind(0), Some(Kind::Word | Kind::Exact)) {
            return Err(self.expected("a duration, such as 12h"));
        }
        let text = String::from_utf8_lossy(self.typed(self.at..self.at + 1)).into_owned();
        self.at += 1;
        duration_ns(&text)
    }
}
