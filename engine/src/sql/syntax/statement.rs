//! Tells the kinds of statement apart.

use super::Context;
use super::account::AccountChange;
use super::change::Change;
use super::cursor::{Cursor, Source};
use super::lexer::Kind;
use super::names::TableName;
use super::query::Query;
use super::series::SeriesStatement;
use super::set::Assignment;
use super::show::Show;
use crate::sql::error::{Code, Result, SqlError};

/// MySQL's and SQLite's statements that have no meaning here, or would leave the data directory.
const REFUSED: &[&str] = &[
    "ATTACH",
    "DETACH",
    "VACUUM",
    "LOAD DATA",
    "LOAD XML",
    "XA",
    "PREPARE",
    "EXECUTE",
    "DEALLOCATE",
    "HANDLER",
    "FLUSH",
    "RESET",
    "PURGE",
    "INSTALL",
    "UNINSTALL",
    "SHUTDOWN",
    "CHANGE",
    "START SLAVE",
    "START REPLICA",
    "STOP",
    "CHECK TABLE",
    "OPTIMIZE",
    "REPAIR",
    "ALTER DATABASE",
    "ALTER SCHEMA",
];

/// A statement that has been read and can be run any number of times.
pub(crate) struct Statement {
    pub(in crate::sql) command: Command,
    /// How many `?`s it has.
    pub parameters: usize,
}

/// Where a statement has arguments, a [`Query`] yields them as one row.
pub(in crate::sql) enum Command {
    /// Only comments.
    Nothing,
    Query(Query),
    /// `DO`.
    Evaluate(Query),
    Change(Change),
    Control(Control),
    Set {
        assignments: Vec<Assignment>,
        values: Option<Query>,
    },
    Show(Show),
    Call {
        procedure: String,
        arguments: Option<Query>,
    },
    Kill {
        only_query: bool,
        id: Query,
    },
    LockTables {
        tables: Vec<TableName>,
        writes: bool,
    },
    UnlockTables,
    Checksum(Vec<TableName>),
    Use(String),
    CreateDatabase {
        name: String,
        if_not_exists: bool,
    },
    DropDatabase {
        name: String,
        if_exists: bool,
    },
    Account(AccountChange),
    Series(SeriesStatement),
}

pub(in crate::sql) enum Control {
    Begin { read_only: Option<bool>, snapshot: bool, lock: bool },
    Commit { chain: bool },
    Rollback { chain: bool },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
}

impl Statement {
    pub(super) fn parse(mut cursor: Cursor, context: &Context) -> Result<Statement> {
        let parameters = cursor.tokens.iter().filter(|token| token.kind == Kind::Parameter).count();
        Ok(Statement { command: cursor.command(context)?, parameters })
    }
}

impl Cursor<'_> {
    fn command(&mut self, context: &Context) -> Result<Command> {
        if let Some(statement) = self.series_statement(context)? {
            return Ok(Command::Series(statement));
        }
        if self.is_query() || self.is("PRAGMA") {
            return Ok(Command::Query(Query::new(self.to_source(), context)?));
        }
        // Rights hold as soon as they change.
        if self.eat("FLUSH PRIVILEGES") {
            return self.expect_end().map(|()| Command::Nothing);
        }
        self.refuse_any(REFUSED)?;
        let command = if self.is_done() {
            Command::Nothing
        } else if let Some(control) = self.control()? {
            Command::Control(control)
        } else if let Some(change) = self.account_change(context)? {
            Command::Account(change)
        } else if self.eat("SET") {
            let (assignments, values) = self.set(context)?;
            Command::Set { assignments, values }
        } else if self.eat("SHOW") {
            Command::Show(self.show(context)?)
        } else if self.eat_any(&["EXPLAIN", "DESCRIBE", "DESC"]).is_some() {
            if self.eat("QUERY PLAN") || self.is_query() {
                let text = [b"EXPLAIN ", &self.excerpt(self.at..self.tokens.len())[..]].concat();
                return Ok(Command::Query(Query::new(Source::new(text, self.quoting)?, context)?));
            }
            self.refuse_any(&["ANALYZE", "FORMAT ="])?;
            Command::Show(self.describe(context)?)
        } else if self.eat_any(&["LOCK TABLES", "LOCK TABLE"]).is_some() {
            self.lock_tables(context)?
        } else if self.eat_any(&["UNLOCK TABLES", "UNLOCK TABLE"]).is_some() {
            Command::UnlockTables
        } else if self.eat("CHECKSUM TABLE") {
            let tables = self.list(|cursor| cursor.table_name(context))?;
            self.eat_any(&["QUICK", "EXTENDED"]);
            Command::Checksum(tables)
        } else if self.eat("USE") {
            Command::Use(self.name()?)
        } else if self.eat("DO") {
            let rest = self.rest();
            Command::Evaluate(self.row_query(&self.excerpt(rest), context)?)
        } else if self.eat("KILL") {
            let only_query = self.eat_any(&["QUERY", "CONNECTION"]) == Some("QUERY");
            let rest = self.rest();
            Command::Kill { only_query, id: self.row_query(&self.excerpt(rest), context)? }
        } else if self.eat("CALL") {
            self.call(context)?
        } else if self.eat_any(&["CREATE DATABASE", "CREATE SCHEMA"]).is_some() {
            let if_not_exists = self.eat("IF NOT EXISTS");
            let name = self.name()?;
            self.database_options()?;
            Command::CreateDatabase { name, if_not_exists }
        } else if self.eat_any(&["DROP DATABASE", "DROP SCHEMA"]).is_some() {
            let if_exists = self.eat("IF EXISTS");
            Command::DropDatabase { name: self.name()?, if_exists }
        } else {
            return Ok(Command::Change(Change::parse(self, context)?));
        };
        self.expect_end()?;
        Ok(command)
    }

    fn is_query(&self) -> bool {
        self.is_any(&["SELECT", "INSERT", "UPDATE", "DELETE", "REPLACE", "WITH", "VALUES", "("])
    }

    /// A query for the values of expressions that are separated by commas.
    pub(super) fn row_query(&self, expressions: &[u8], context: &Context) -> Result<Query> {
        Query::new(Source::new([b"SELECT ", expressions].concat(), self.quoting)?, context)
    }

    fn call(&mut self, context: &Context) -> Result<Command> {
        let (first, mut procedure) = self.qualified_name()?;
        // In a name of three parts, the first is no database.
        if let Some(first) = first.filter(|_| self.eat(".")) {
            procedure = format!("{first}.{procedure}.{}", self.name()?);
        }
        let mut arguments = None;
        if self.eat("(") {
            let range = self.skip_until(&[]);
            if !range.is_empty() {
                arguments = Some(self.row_query(&self.excerpt(range), context)?);
            }
            self.expect(")")?;
        }
        Ok(Command::Call { procedure, arguments })
    }

    fn lock_tables(&mut self, context: &Context) -> Result<Command> {
        let modes = ["READ LOCAL", "READ", "WRITE", "LOW_PRIORITY WRITE"];
        let mut writes = false;
        let tables = self.list(|cursor| {
            let table = cursor.table_name(context)?;
            if cursor.eat("AS") || !cursor.is_any(&modes) {
                cursor.name()?;
            }
            writes |= cursor.expect_any(&modes)?.ends_with("WRITE");
            Ok(table)
        })?;
        Ok(Command::LockTables { tables, writes })
    }

    /// All text is UTF-8, and a collation belongs to a table or a column.
    fn database_options(&mut self) -> Result<()> {
        while !self.is_done() {
            self.eat("DEFAULT");
            let option = self.expect_any(&["CHARACTER SET", "CHARSET", "COLLATE", "ENCRYPTION"])?;
            self.eat("=");
            if !self.name()?.eq_ignore_ascii_case("N") && option == "ENCRYPTION" {
                return Err(SqlError::unsupported(option));
            }
        }
        Ok(())
    }

    fn control(&mut self) -> Result<Option<Control>> {
        let starts =
            ["BEGIN", "COMMIT", "START TRANSACTION", "ROLLBACK", "END", "SAVEPOINT", "RELEASE"];
        let Some(start) = self.eat_any(&starts) else { return Ok(None) };
        Ok(Some(match start {
            "SAVEPOINT" => Control::Savepoint(self.name()?),
            "RELEASE" => {
                self.eat("SAVEPOINT");
                Control::Release(self.name()?)
            }
            "BEGIN" => {
                let mode = self.eat_any(&["DEFERRED", "IMMEDIATE", "EXCLUSIVE"]);
                self.eat_any(&["WORK", "TRANSACTION"]);
                let lock = mode.is_some_and(|mode| mode != "DEFERRED");
                Control::Begin { read_only: None, snapshot: false, lock }
            }
            "START TRANSACTION" => {
                let (mut read_only, mut snapshot) = (None, false);
                while !self.is_done() {
                    match self.expect_any(&[
                        "READ ONLY",
                        "READ WRITE",
                        "WITH CONSISTENT SNAPSHOT",
                    ])? {
                        "WITH CONSISTENT SNAPSHOT" => snapshot = true,
                        access => read_only = Some(access == "READ ONLY"),
                    }
                    self.eat(",");
                }
                Control::Begin { read_only, snapshot, lock: false }
            }
            _ => {
                self.eat_any(&["WORK", "TRANSACTION"]);
                if start == "ROLLBACK" && self.eat("TO") {
                    self.eat("SAVEPOINT");
                    return Ok(Some(Control::RollbackTo(self.name()?)));
                }
                let chain = self.eat_any(&["AND CHAIN", "AND NO CHAIN"]) == Some("AND CHAIN");
                self.eat("NO RELEASE");
                if self.is("RELEASE") {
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
}
