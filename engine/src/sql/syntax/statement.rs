//! Tells the kinds of statement apart.

use super::account::{AccountChange, account_change};
use super::cursor::Cursor;
use super::definition::{Change, DatabaseOptions, database_options};
use super::lexer::Kind;
use super::load_data::{LoadData, load_data};
use super::series::{SeriesStatement, not_influxql, series_statement};
use super::set::{VariableAssignment, set};
use super::show::{Show, describe, show};
use super::tree::{Expr, ObjectName, RowStatement, Variable};
use super::write::{is_row_statement, row_statement};
use crate::sql::error::{Code, Result, SqlError};

/// MySQL's and SQLite's statements that have no meaning here, or would leave the data directory.
const REFUSED: &[&str] = &[
    "ATTACH",
    "DETACH",
    "VACUUM",
    "LOAD XML",
    "XA",
    "HANDLER",
    "RESET",
    "PURGE",
    "INSTALL",
    "UNINSTALL",
    "SHUTDOWN",
    "CHANGE",
    "START SLAVE",
    "START REPLICA",
    "STOP",
    "REPAIR",
    "RESTART",
    "CLONE",
    "BINLOG",
    "HELP",
    "SIGNAL",
    "GET",
    "IMPORT",
    "CACHE INDEX",
    "LOAD INDEX",
    "LOCK INSTANCE",
    "UNLOCK INSTANCE",
];

/// A statement that has been read and can be run any number of times.
#[derive(Clone, Debug)]
pub(crate) struct Statement {
    pub(in crate::sql) command: Command,
    /// How many `?`s it has.
    pub parameters: usize,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum Command {
    /// Only comments.
    Nothing,
    Rows(RowStatement),
    /// A [`RowStatement::Explain`] whose rows are shown as one text.
    Explain(PlanFormat, RowStatement),
    /// `DO`.
    Evaluate(Vec<Expr>),
    Change(Change),
    Control(Control),
    Set(Vec<VariableAssignment>),
    Show(Show),
    Call {
        procedure: String,
        arguments: Vec<Expr>,
    },
    Kill {
        only_query: bool,
        id: Expr,
    },
    /// Also `FLUSH TABLES a, b WITH READ LOCK`.
    LockTables {
        tables: Vec<ObjectName>,
        writes: bool,
    },
    UnlockTables,
    /// `FLUSH TABLES`, `LOGS` or `PRIVILEGES`, none of which has anything to flush here.
    Flush {
        with_read_lock: bool,
    },
    Checksum(Vec<ObjectName>),
    Maintain {
        action: Maintenance,
        tables: Vec<ObjectName>,
    },
    /// `text` is a string or a user variable. The name is in lower case, as in `Execute` and `Deallocate`.
    Prepare {
        name: String,
        text: Expr,
    },
    /// `variables` are the user variables of `USING`.
    Execute {
        name: String,
        variables: Vec<String>,
    },
    Deallocate(String),
    LoadData(Box<LoadData>),
    Use(String),
    CreateDatabase {
        name: String,
        if_not_exists: bool,
        options: DatabaseOptions,
    },
    AlterDatabase {
        name: Option<String>,
        options: DatabaseOptions,
    },
    DropDatabase {
        name: String,
        if_exists: bool,
    },
    Account(AccountChange),
    Series(SeriesStatement),
}

#[derive(Clone, Copy, Debug)]
pub(in crate::sql) enum PlanFormat {
    Json,
    Tree,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum Maintenance {
    Analyze,
    Check,
    Optimize,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum Control {
    Begin { read_only: Option<bool>, snapshot: bool, lock: bool },
    Commit { chain: bool },
    Rollback { chain: bool },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
}

impl Statement {
    pub(in crate::sql) fn parse(mut cursor: Cursor) -> Result<Statement> {
        let parameters = cursor.tokens.iter().filter(|token| token.kind == Kind::Parameter).count();
        let command = command(&mut cursor)?;
        cursor.expect_end()?;
        Ok(Statement { command, parameters })
    }
}

fn command(cursor: &mut Cursor) -> Result<Command> {
    if cursor.is_done() {
        return Ok(Command::Nothing);
    } else if let Some(statement) = series_statement(cursor)? {
        return Ok(Command::Series(statement));
    } else if cursor.quoting.is_influxql && !cursor.is("DROP DATABASE") {
        return Err(not_influxql(cursor));
    } else if is_row_statement(cursor) {
        return row_statement(cursor).map(Command::Rows);
    } else if let Some(control) = control(cursor)? {
        return Ok(Command::Control(control));
    } else if let Some(change) = account_change(cursor)? {
        return Ok(Command::Account(change));
    }
    cursor.refuse_any(REFUSED)?;
    type Rest<'a> = fn(&mut Cursor<'a>) -> Result<Command>;
    let starts: [(&[&str], Rest); _] = [
        (&["SET"], |cursor| set(cursor).map(Command::Set)),
        (&["SHOW"], |cursor| show(cursor).map(Command::Show)),
        (&["EXPLAIN", "DESCRIBE", "DESC"], explain),
        (&["PRAGMA"], pragma),
        (&["USE"], |cursor| cursor.name().map(Command::Use)),
        (&["DO"], evaluate),
        (&["CALL"], procedure_call),
        (&["KILL"], kill),
        (&["LOCK TABLES", "LOCK TABLE"], lock_tables),
        (&["UNLOCK TABLES", "UNLOCK TABLE"], |_| Ok(Command::UnlockTables)),
        (&["FLUSH LOCAL", "FLUSH NO_WRITE_TO_BINLOG", "FLUSH"], flush),
        (&["CHECKSUM TABLE", "CHECKSUM TABLES"], checksum),
        (&["PREPARE"], prepare),
        (&["EXECUTE"], execute),
        (&["DEALLOCATE PREPARE", "DROP PREPARE"], |cursor| {
            Ok(Command::Deallocate(cursor.name()?.to_lowercase()))
        }),
        (&["LOAD DATA"], |cursor| Ok(Command::LoadData(load_data(cursor)?.into()))),
        (&["CREATE DATABASE", "CREATE SCHEMA"], create_database),
        (&["ALTER DATABASE", "ALTER SCHEMA"], alter_database),
        (&["DROP DATABASE", "DROP SCHEMA"], |cursor| {
            let if_exists = cursor.eat("IF EXISTS");
            Ok(Command::DropDatabase { name: cursor.name()?, if_exists })
        }),
    ];
    if let Some((_, rest)) = starts.iter().find(|(start, _)| cursor.eat_any(start).is_some()) {
        return rest(cursor);
    }
    match maintenance(cursor) {
        Some(action) => maintain(cursor, action),
        None => Change::parse(cursor).map(Command::Change),
    }
}

fn explain(cursor: &mut Cursor) -> Result<Command> {
    if cursor.is("ANALYZE") || cursor.is("FOR") {
        let word = cursor.keyword().unwrap_or_default();
        return Err(SqlError::unsupported(format!("EXPLAIN {word}")));
    }
    let has_format = cursor.eat("FORMAT =");
    let format = if has_format { plan_format(cursor)? } else { None };
    if has_format || cursor.eat("QUERY PLAN") || is_row_statement(cursor) {
        let plan = RowStatement::Explain(row_statement(cursor)?.into());
        return Ok(match format {
            Some(format) => Command::Explain(format, plan),
            None => Command::Rows(plan),
        });
    }
    describe(cursor).map(Command::Show)
}

/// `None` is a table of steps.
fn plan_format(cursor: &mut Cursor) -> Result<Option<PlanFormat>> {
    let name = cursor.name()?;
    cursor.refuse_any(&["INTO", "FOR"])?;
    match &*name.to_ascii_uppercase() {
        "TRADITIONAL" => Ok(None),
        "JSON" => Ok(Some(PlanFormat::Json)),
        "TREE" => Ok(Some(PlanFormat::Tree)),
        _ => Err(Code::UnknownPlanFormat.error(format!("Unknown EXPLAIN format name: '{name}'"))),
    }
}

/// The store's guard decides which pragmas may run.
fn pragma(cursor: &mut Cursor) -> Result<Command> {
    let name = cursor.object_name()?;
    let rest = cursor.rest();
    Ok(Command::Rows(RowStatement::Pragma { name, argument: cursor.verbatim(rest) }))
}

fn evaluate(cursor: &mut Cursor) -> Result<Command> {
    let values = cursor.columns(|cursor| {
        let value = cursor.expression()?;
        cursor.alias().map(|_| value)
    })?;
    Ok(Command::Evaluate(values))
}

fn procedure_call(cursor: &mut Cursor) -> Result<Command> {
    let (first, mut procedure) = cursor.qualified_name()?;
    // In a name of three parts, the first is no database.
    if let Some(first) = first.filter(|_| cursor.eat(".")) {
        procedure = format!("{first}.{procedure}.{}", cursor.name()?);
    }
    let arguments = if cursor.is("(") { cursor.arguments()? } else { Vec::new() };
    Ok(Command::Call { procedure, arguments })
}

fn kill(cursor: &mut Cursor) -> Result<Command> {
    let only_query = cursor.eat_any(&["QUERY", "CONNECTION"]) == Some("QUERY");
    Ok(Command::Kill { only_query, id: cursor.expression()? })
}

fn lock_tables(cursor: &mut Cursor) -> Result<Command> {
    let modes = ["READ LOCAL", "READ", "WRITE", "LOW_PRIORITY WRITE"];
    let mut writes = false;
    let tables = cursor.list(|cursor| {
        let table = cursor.object_name()?;
        if cursor.eat("AS") || !cursor.is_any(&modes) {
            cursor.name()?;
        }
        writes |= cursor.expect_any(&modes)?.ends_with("WRITE");
        Ok(table)
    })?;
    Ok(Command::LockTables { tables, writes })
}

fn flush(cursor: &mut Cursor) -> Result<Command> {
    if cursor.eat_any(&["TABLES", "TABLE"]).is_none() {
        cursor.list(|cursor| {
            let subject = cursor.eat_any(&["PRIVILEGES", "LOGS", "BINARY LOGS", "ENGINE LOGS"]);
            let word = cursor.keyword().unwrap_or_default();
            subject.ok_or_else(|| SqlError::unsupported(format!("FLUSH {word:.64}")))
        })?;
        return Ok(Command::Flush { with_read_lock: false });
    }
    let tables = if cursor.is_name() { cursor.list(Cursor::object_name)? } else { Vec::new() };
    cursor.refuse_any(&["FOR EXPORT"])?;
    Ok(match cursor.eat("WITH READ LOCK") {
        true if !tables.is_empty() => Command::LockTables { tables, writes: false },
        with_read_lock => Command::Flush { with_read_lock },
    })
}

fn checksum(cursor: &mut Cursor) -> Result<Command> {
    let tables = cursor.list(Cursor::object_name)?;
    cursor.eat_any(&["QUICK", "EXTENDED"]);
    Ok(Command::Checksum(tables))
}

/// `None`, with nothing read, if no such statement comes next. `ANALYZE` without `TABLE` is SQLite's.
fn maintenance(cursor: &mut Cursor) -> Option<Maintenance> {
    let mut ahead = cursor.clone();
    let action = match ahead.eat_any(&["ANALYZE", "CHECK", "OPTIMIZE"])? {
        "ANALYZE" => Maintenance::Analyze,
        "CHECK" => Maintenance::Check,
        _ => Maintenance::Optimize,
    };
    ahead.eat_any(&["LOCAL", "NO_WRITE_TO_BINLOG"]);
    ahead.eat_any(&["TABLE", "TABLES"])?;
    *cursor = ahead;
    Some(action)
}

fn maintain(cursor: &mut Cursor, action: Maintenance) -> Result<Command> {
    let tables = cursor.list(Cursor::object_name)?;
    cursor.refuse_any(&["UPDATE HISTOGRAM", "DROP HISTOGRAM"])?;
    let options = ["FOR UPGRADE", "QUICK", "FAST", "MEDIUM", "EXTENDED", "CHANGED"];
    while action == Maintenance::Check && cursor.eat_any(&options).is_some() {}
    Ok(Command::Maintain { action, tables })
}

fn prepare(cursor: &mut Cursor) -> Result<Command> {
    let name = cursor.name()?.to_lowercase();
    cursor.expect("FROM")?;
    let text = match cursor.is_string() {
        true => cursor.operand()?,
        false => Expr::Variable(Variable::User(cursor.user_variable()?).into()),
    };
    Ok(Command::Prepare { name, text })
}

fn execute(cursor: &mut Cursor) -> Result<Command> {
    let name = cursor.name()?.to_lowercase();
    let variables =
        if cursor.eat("USING") { cursor.list(Cursor::user_variable)? } else { Vec::new() };
    Ok(Command::Execute { name, variables })
}

fn create_database(cursor: &mut Cursor) -> Result<Command> {
    let if_not_exists = cursor.eat("IF NOT EXISTS");
    let name = cursor.name()?;
    Ok(Command::CreateDatabase { name, if_not_exists, options: database_options(cursor)? })
}

fn alter_database(cursor: &mut Cursor) -> Result<Command> {
    let options = ["DEFAULT", "CHARACTER", "CHAR", "CHARSET", "COLLATE", "ENCRYPTION", "READ ONLY"];
    let name = if cursor.is_any(&options) { None } else { Some(cursor.name()?) };
    if cursor.is_done() {
        return Err(cursor.expected("CHARACTER SET or COLLATE"));
    }
    Ok(Command::AlterDatabase { name, options: database_options(cursor)? })
}

fn control(cursor: &mut Cursor) -> Result<Option<Control>> {
    let starts =
        ["BEGIN", "COMMIT", "START TRANSACTION", "ROLLBACK", "END", "SAVEPOINT", "RELEASE"];
    let Some(start) = cursor.eat_any(&starts) else { return Ok(None) };
    Ok(Some(match start {
        "SAVEPOINT" => Control::Savepoint(cursor.name()?),
        "RELEASE" => {
            cursor.eat("SAVEPOINT");
            Control::Release(cursor.name()?)
        }
        "BEGIN" => {
            let mode = cursor.eat_any(&["DEFERRED", "IMMEDIATE", "EXCLUSIVE"]);
            cursor.eat_any(&["WORK", "TRANSACTION"]);
            let lock = mode.is_some_and(|mode| mode != "DEFERRED");
            Control::Begin { read_only: None, snapshot: false, lock }
        }
        "START TRANSACTION" => {
            let (mut read_only, mut snapshot) = (None, false);
            while !cursor.is_done() {
                match cursor.expect_any(&["READ ONLY", "READ WRITE", "WITH CONSISTENT SNAPSHOT"])? {
                    "WITH CONSISTENT SNAPSHOT" => snapshot = true,
                    access => read_only = Some(access == "READ ONLY"),
                }
                cursor.eat(",");
            }
            Control::Begin { read_only, snapshot, lock: false }
        }
        _ => {
            cursor.eat_any(&["WORK", "TRANSACTION"]);
            if start == "ROLLBACK" && cursor.eat("TO") {
                cursor.eat("SAVEPOINT");
                return Ok(Some(Control::RollbackTo(cursor.name()?)));
            }
            let chain = cursor.eat_any(&["AND CHAIN", "AND NO CHAIN"]) == Some("AND CHAIN");
            cursor.eat("NO RELEASE");
            if cursor.is("RELEASE") {
                return Err(Code::Unsupported
                    .error("Understudy does not support RELEASE; close the connection"));
            }
            if start == "ROLLBACK" {
                Control::Rollback { chain }
            } else {
                Control::Commit { chain }
            }
        }
    }))
}
