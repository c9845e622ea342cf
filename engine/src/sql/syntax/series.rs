//! InfluxQL's statements about databases, retention policies and measurements.

use super::cursor::Cursor;
use super::deletion::Deletion;
use super::influxql::{self, Measurement, NameChoice, PointQuery};
use super::lexer::Kind;
use super::point_time::duration_ns;
use crate::series::FIRST_POLICY;
use crate::sql::error::{Code, Result, SqlError};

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
    /// `DROP SERIES`, or a `DELETE` that is in InfluxQL or names no measurement.
    Delete(Deletion),
    Query(Box<PointQuery>),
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

/// `None`, with nothing read, if the statement is not one of these.
pub(super) fn series_statement(cursor: &mut Cursor) -> Result<Option<SeriesStatement>> {
    let start = cursor.at;
    let mut database = None;
    let is_influxql = cursor.quoting.is_influxql;
    let action = if is_influxql && let Some(query) = influxql::query(cursor, &mut database)? {
        SeriesAction::Query(query.into())
    } else if is_influxql && cursor.eat_any(&["DELETE", "DROP SERIES"]).is_some() {
        let measurement = cursor.eat("FROM").then(|| deleted_measurement(cursor)).transpose()?;
        let condition = influxql::condition(cursor)?;
        SeriesAction::Delete(Deletion { measurement, condition, is_influxql })
    } else if cursor.eat("DROP SERIES") || cursor.is("DELETE WHERE") && cursor.eat("DELETE") {
        let mut measurement = None;
        if cursor.eat("FROM") {
            let name = cursor.object_name()?;
            (database, measurement) = (name.database, Some(name.name));
        }
        let condition = cursor.condition("WHERE")?;
        SeriesAction::Delete(Deletion { measurement, condition, is_influxql })
    } else if cursor.eat("DROP MEASUREMENT") {
        let measurement;
        (database, measurement) = cursor.qualified_name()?;
        SeriesAction::DropMeasurement(measurement)
    } else if let Some(verb) = cursor.eat_any(&[
        "CREATE RETENTION POLICY",
        "ALTER RETENTION POLICY",
        "DROP RETENTION POLICY",
    ]) {
        let name = cursor.name()?;
        cursor.expect("ON")?;
        database = Some(cursor.name()?);
        match verb.split(' ').next() {
            Some("CREATE") if !cursor.is("DURATION") => return Err(cursor.expected("DURATION")),
            Some("CREATE") => SeriesAction::CreatePolicy(policy_clauses(cursor, name, "DEFAULT")?),
            Some("ALTER") => SeriesAction::AlterPolicy(policy_clauses(cursor, name, "DEFAULT")?),
            _ => SeriesAction::DropPolicy(name),
        }
    } else if let Some(subject) = cursor.eat_any(&["SHOW MEASUREMENTS", "SHOW RETENTION POLICIES"])
    {
        database = cursor.eat("ON").then(|| cursor.name()).transpose()?;
        if subject == "SHOW MEASUREMENTS" {
            SeriesAction::ShowMeasurements
        } else {
            SeriesAction::ShowPolicies
        }
    } else if cursor.is("CREATE DATABASE") && cursor.is_ahead(3, "WITH") {
        cursor.eat("CREATE DATABASE");
        database = Some(cursor.name()?);
        cursor.eat("WITH");
        let clauses = policy_clauses(cursor, FIRST_POLICY.to_owned(), "NAME")?;
        SeriesAction::CreateDatabase(Some(PolicyClauses { make_default: true, ..clauses }))
    } else if cursor.quoting.speaks_influx
        && cursor.tokens.len() == start + 3
        && cursor.eat("CREATE DATABASE")
    {
        database = Some(cursor.name()?);
        SeriesAction::CreateDatabase(None)
    } else if cursor.quoting.speaks_influx
        && cursor.tokens.len() == start + 2
        && cursor.eat("SHOW DATABASES")
    {
        SeriesAction::ShowDatabases
    } else {
        return Ok(None);
    };
    Ok(Some(SeriesStatement { database, action }))
}

/// The error for a statement in InfluxQL that is none of those that [`series_statement`] reads.
pub(super) fn not_influxql(cursor: &Cursor) -> SqlError {
    if !cursor
        .is_any(&["SHOW", "CREATE", "DROP", "ALTER", "GRANT", "REVOKE", "SET", "KILL", "EXPLAIN"])
    {
        return cursor.expected("SELECT, SHOW, DELETE, CREATE, ALTER or DROP");
    }
    let start = cursor.typed(cursor.at..cursor.tokens.len().min(cursor.at + 2));
    SqlError::unsupported(format!("this form of {} in InfluxQL", String::from_utf8_lossy(start)))
}

fn deleted_measurement(cursor: &mut Cursor) -> Result<String> {
    let mut database = None;
    match influxql::measurement(cursor, &mut database)? {
        Measurement { policy: None, name: NameChoice::Among(mut names) }
            if database.is_none() && !cursor.is(",") =>
        {
            Ok(names.remove(0))
        }
        _ => Err(SqlError::unsupported(
            "a delete FROM anything but the plain name of one measurement",
        )),
    }
}

/// Every node has every point and there are no shards, so two of the clauses mean nothing.
fn policy_clauses(cursor: &mut Cursor, name: String, last: &'static str) -> Result<PolicyClauses> {
    let mut clauses = PolicyClauses { name, ..PolicyClauses::default() };
    loop {
        match cursor.expect_any(&["DURATION", "REPLICATION", "SHARD DURATION", last])? {
            "DURATION" if clauses.duration_ns.is_some() => {
                return Err(Code::Syntax.error("DURATION is given twice"));
            }
            "DURATION" if cursor.eat("INF") => clauses.duration_ns = Some(0),
            "DURATION" => clauses.duration_ns = Some(duration(cursor)?.unsigned_abs()),
            "REPLICATION" => drop(cursor.number::<u32>()?),
            "SHARD DURATION" => drop(duration(cursor)?),
            "NAME" => clauses.name = cursor.name()?,
            _ => clauses.make_default = true,
        }
        if cursor.is_done() {
            return Ok(clauses);
        }
    }
}

/// Such as `90m` or `1h30m`, which the lexer takes for a name.
fn duration(cursor: &mut Cursor) -> Result<i64> {
    if !matches!(cursor.kind(0), Some(Kind::Word | Kind::Exact)) {
        return Err(cursor.expected("a duration, such as 12h"));
    }
    let text = String::from_utf8_lossy(cursor.typed(cursor.at..cursor.at + 1)).into_owned();
    cursor.at += 1;
    duration_ns(&text)
}
