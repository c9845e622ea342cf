//! Tests written as statements with what each must answer.
//!
//! A statement is one line, with any indented lines after it. After ` => ` comes the answer: rows
//! as `a|b; c|d`, `none`, `ok` with the affected rows and any insert id, or `error` with its number
//! and perhaps a part of its message. A statement with no answer only has to succeed.

use mysql::consts::ColumnType;
use mysql::prelude::{Protocol, Queryable};
use mysql::{Column, Conn, QueryResult, Value};

use crate::harness::Server;

/// A server with an empty database `app`.
pub fn server(config: &str) -> Server {
    let server = Server::start(config);
    server.run("CREATE DATABASE app");
    server
}

pub fn connect(server: &Server) -> Conn {
    Conn::new(server.options().db_name(Some("app"))).unwrap()
}

/// Runs the transcript on a new server as text queries, and on another as prepared statements.
pub fn check_both_ways(transcript: &str) {
    for prepares in [false, true] {
        let server = server("");
        run(&mut connect(&server), transcript, prepares);
    }
}

#[track_caller]
pub fn check(connection: &mut Conn, transcript: &str) {
    run(connection, transcript, false);
}

#[track_caller]
fn run(connection: &mut Conn, transcript: &str, prepares: bool) {
    let mut failures = Vec::new();
    for entry in entries(transcript) {
        let (sql, expected) = entry.rsplit_once(" => ").unwrap_or((&entry, ""));
        let found = if prepares {
            describe(connection.exec_iter(sql, ()))
        } else {
            answer(connection, sql)
        };
        let matches = match expected.strip_prefix("error ").map(|rest| rest.split_at(4)) {
            Some((code, words)) => {
                found.starts_with(&format!("error {code}")) && found.contains(words.trim())
            }
            None if expected.is_empty() => !found.starts_with("error"),
            None => found == expected,
        };
        if !matches {
            failures.push(format!("{sql}\n  expected: {expected}\n     found: {found}"));
        }
    }
    assert!(failures.is_empty(), "prepared: {prepares}\n{}", failures.join("\n"));
}

fn entries(transcript: &str) -> Vec<String> {
    let lines = transcript.lines().filter(|line| !line.trim().is_empty());
    let indent = |line: &str| line.len() - line.trim_start().len();
    let margin = lines.clone().next().map_or(0, indent);
    let mut entries: Vec<String> = Vec::new();
    for line in lines {
        match entries.last_mut() {
            Some(entry) if indent(line) > margin => *entry += &format!(" {}", line.trim()),
            _ => entries.push(line.trim().to_owned()),
        }
    }
    entries
}

/// What a statement answers, in the notation of a transcript.
pub fn answer(connection: &mut Conn, sql: &str) -> String {
    describe(connection.query_iter(sql))
}

pub fn describe<P: Protocol>(result: mysql::Result<QueryResult<P>>) -> String {
    let described = result.and_then(|result| {
        let affected = result.affected_rows();
        let columns = result.columns().as_ref().to_vec();
        if columns.is_empty() {
            let id = result.last_insert_id().map(|id| format!(" id {id}")).unwrap_or_default();
            return Ok(format!("ok {affected}{id}"));
        }
        let mut rows = Vec::new();
        for row in result {
            let values =
                row?.unwrap().into_iter().zip(&columns).map(|(it, column)| show(it, column));
            rows.push(values.collect::<Vec<_>>().join("|"));
        }
        Ok(if rows.is_empty() { "none".to_owned() } else { rows.join("; ") })
    });
    described.unwrap_or_else(|error| match error {
        mysql::Error::MySqlError(error) => format!("error {} {}", error.code, error.message),
        other => format!("error 2013 {other}"),
    })
}

/// A value of either protocol as the text protocol has it.
fn show(value: Value, column: &Column) -> String {
    let fraction = |micros: u32| match usize::from(column.decimals()) {
        0 => String::new(),
        digits => format!(".{micros:06}")[..=digits].to_owned(),
    };
    match value {
        Value::NULL => "NULL".to_owned(),
        Value::Bytes(bytes) => match String::from_utf8(bytes) {
            Ok(text) => text.replace('\n', r"\n").replace('\0', r"\0"),
            Err(error) => error.as_bytes().escape_ascii().to_string(),
        },
        Value::Date(year, month, day, ..)
            if column.column_type() == ColumnType::MYSQL_TYPE_DATE =>
        {
            format!("{year:04}-{month:02}-{day:02}")
        }
        Value::Date(year, month, day, hour, minute, second, micros) => {
            format!(
                "{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}{}",
                fraction(micros)
            )
        }
        Value::Time(is_negative, days, hours, minutes, seconds, micros) => {
            let sign = if is_negative { "-" } else { "" };
            let hours = days * 24 + u32::from(hours);
            format!("{sign}{hours:02}:{minutes:02}:{seconds:02}{}", fraction(micros))
        }
        number => number.as_sql(false),
    }
}
