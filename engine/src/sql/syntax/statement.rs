//! Tells the kinds of statement apart.

use super::account::AccountChange;
use super::cursor::Cursor;
use super::definition::{Change, DatabaseOptions};
use super::lexer::Kind;
use super::load_data::LoadData;
use super::series::SeriesStatement;
use super::set::VariableAssignment;
use super::show::Show;
use super::tree::{Expr, ObjectName, RowStatement, Variable};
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
        let command = cursor.command()?;
        cursor.expect_end()?;
        Ok(Statement { command, parameters })
    }
}

impl Cursor<'_> {
    fn command(&mut self) -> Result<Command> {
        if self.is_done() {
            return Ok(Command::Nothing);
        } else if let Some(statement) = self.series_statement()? {
            return Ok(Command::Series(statement));
        } else if self.is_row_statement() {
            return self.row_statement().map(Command::Rows);
        } else if let Some(control) = self.control()? {
            return Ok(Command::Control(control));
        } else if let Some(change) = self.account_change()? {
            return Ok(Command::Account(change));
        }
        self.refuse_any(REFUSED)?;
        type Rest<'a> = fn(&mut Cursor<'a>) -> Result<Command>;
        let starts: [(&[&str], Rest); _] = [
            (&["SET"], |this| this.set().map(Command::Set)),
            (&["SHOW"], |this| this.show().map(Command::Show)),
            (&["EXPLAIN", "DESCRIBE", "DESC"], Self::explain),
            (&["PRAGMA"], Self::pragma),
            (&["USE"], |this| this.name().map(Command::Use)),
            (&["DO"], Self::evaluate),
            (&["CALL"], Self::procedure_call),
            (&["KILL"], Self::kill),
            (&["LOCK TABLES", "LOCK TABLE"], Self::lock_tables),
            (&["UNLOCK TABLES", "UNLOCK TABLE"], |_| Ok(Command::UnlockTables)),
            (&["FLUSH LOCAL", "FLUSH NO_WRITE_TO_BINLOG", "FLUSH"], Self::flush),
            (&["CHECKSUM TABLE", "CHECKSUM TABLES"], Self::checksum),
            (&["PREPARE"], Self::prepare),
            (&["EXECUTE"], Self::execute),
            (&["DEALLOCATE PREPARE", "DROP PREPARE"], |this| {
                Ok(Command::Deallocate(this.name()?.to_lowercase()))
            }),
            (&["LOAD DATA"], |this| Ok(Command::LoadData(this.load_data()?.into()))),
            (&["CREATE DATABASE", "CREATE SCHEMA"], Self::create_database),
            (&["ALTER DATABASE", "ALTER SCHEMA"], Self::alter_database),
            (&["DROP DATABASE", "DROP SCHEMA"], |this| {
                let if_exists = this.eat("IF EXISTS");
                Ok(Command::DropDatabase { name: this.name()?, if_exists })
            }),
        ];
        if let Some((_, rest)) = starts.iter().find(|(start, _)| self.eat_any(start).is_some()) {
            return rest(self);
        }
        match self.maintenance() {
            Some(action) => self.maintain(action),
            None => Change::parse(self).map(Command::Change),
        }
    }

    fn explain(&mut self) -> Result<Command> {
        if self.is("ANALYZE") || self.is("FOR") {
            let word = self.keyword().unwrap_or_default();
            return Err(SqlError::unsupported(format!("EXPLAIN {word}")));
        }
        let has_format = self.eat("FORMAT =");
        let format = if has_format { self.plan_format()? } else { None };
        if has_format || self.eat("QUERY PLAN") || self.is_row_statement() {
            let plan = RowStatement::Explain(self.row_statement()?.into());
            return Ok(match format {
                Some(format) => Command::Explain(format, plan),
                None => Command::Rows(plan),
            });
        }
        self.describe().map(Command::Show)
    }

    /// `None` is a table of steps.
    fn plan_format(&mut self) -> Result<Option<PlanFormat>> {
        let name = self.name()?;
        self.refuse_any(&["INTO", "FOR"])?;
        match &*name.to_ascii_uppercase() {
            "TRADITIONAL" => Ok(None),
            "JSON" => Ok(Some(PlanFormat::Json)),
            "TREE" => Ok(Some(PlanFormat::Tree)),
            _ => {
                Err(Code::UnknownPlanFormat.error(format!("Unknown EXPLAIN format name: '{name}'")))
            }
        }
    }

    /// The store's guard decides which pragmas may run.
    fn pragma(&mut self) -> Result<Command> {
        let name = self.object_name()?;
        let rest = self.rest();
        Ok(Command::Rows(RowStatement::Pragma { name, argument: self.verbatim(rest) }))
    }

    fn evaluate(&mut self) -> Result<Command> {
        let values = self.columns(|this| {
            let value = this.expression()?;
            this.alias().map(|_| value)
        })?;
        Ok(Command::Evaluate(values))
    }

    fn procedure_call(&mut self) -> Result<Command> {
        let (first, mut procedure) = self.qualified_name()?;
        // In a name of three parts, the first is no database.
        if let Some(first) = first.filter(|_| self.eat(".")) {
            procedure = format!("{first}.{procedure}.{}", self.name()?);
        }
        let arguments = if self.is("(") { self.arguments()? } else { Vec::new() };
        Ok(Command::Call { procedure, arguments })
    }

    fn kill(&mut self) -> Result<Command> {
        let only_query = self.eat_any(&["QUERY", "CONNECTION"]) == Some("QUERY");
        Ok(Command::Kill { only_query, id: self.expression()? })
    }

    fn lock_tables(&mut self) -> Result<Command> {
        let modes = ["READ LOCAL", "READ", "WRITE", "LOW_PRIORITY WRITE"];
        let mut writes = false;
        let tables = self.list(|cursor| {
            let table = cursor.object_name()?;
            if cursor.eat("AS") || !cursor.is_any(&modes) {
                cursor.name()?;
            }
            writes |= cursor.expect_any(&modes)?.ends_with("WRITE");
            Ok(table)
        })?;
        Ok(Command::LockTables { tables, writes })
    }

    fn flush(&mut self) -> Result<Command> {
        if self.eat_any(&["TABLES", "TABLE"]).is_none() {
            self.list(|this| {
                let subject = this.eat_any(&["PRIVILEGES", "LOGS", "BINARY LOGS", "ENGINE LOGS"]);
                let word = this.keyword().unwrap_or_default();
                subject.ok_or_else(|| SqlError::unsupported(format!("FLUSH {word:.64}")))
            })?;
            return Ok(Command::Flush { with_read_lock: false });
        }
        let tables = if self.is_name() { self.list(Self::object_name)? } else { Vec::new() };
        self.refuse_any(&["FOR EXPORT"])?;
        Ok(match self.eat("WITH READ LOCK") {
            true if !tables.is_empty() => Command::LockTables { tables, writes: false },
            with_read_lock => Command::Flush { with_read_lock },
        })
    }

    fn checksum(&mut self) -> Result<Command> {
        let tables = self.list(Self::object_name)?;
        self.eat_any(&["QUICK", "EXTENDED"]);
        Ok(Command::Checksum(tables))
    }

    /// `None`, with nothing read, if no such statement comes next. `ANALYZE` without `TABLE` is SQLite's.
    fn maintenance(&mut self) -> Option<Maintenance> {
        let mut ahead = self.clone();
        let action = match ahead.eat_any(&["ANALYZE", "CHECK", "OPTIMIZE"])? {
            "ANALYZE" => Maintenance::Analyze,
            "CHECK" => Maintenance::Check,
            _ => Maintenance::Optimize,
        };
        ahead.eat_any(&["LOCAL", "NO_WRITE_TO_BINLOG"]);
        ahead.eat_any(&["TABLE", "TABLES"])?;
        *self = ahead;
        Some(action)
    }

    fn maintain(&mut self, action: Maintenance) -> Result<Command> {
        let tables = self.list(Self::object_name)?;
        self.refuse_any(&["UPDATE HISTOGRAM", "DROP HISTOGRAM"])?;
        let options = ["FOR UPGRADE", "QUICK", "FAST", "MEDIUM", "EXTENDED", "CHANGED"];
        while action == Maintenance::Check && self.eat_any(&options).is_some() {}
        Ok(Command::Maintain { action, tables })
    }

    fn prepare(&mut self) -> Result<Command> {
        let name = self.name()?.to_lowercase();
        self.expect("FROM")?;
        let text = match self.is_string() {
            true => self.operand()?,
            false => Expr::Variable(Variable::User(self.user_variable()?).into()),
        };
        Ok(Command::Prepare { name, text })
    }

    fn execute(&mut self) -> Result<Command> {
        let name = self.name()?.to_lowercase();
        let variables =
            if self.eat("USING") { self.list(Self::user_variable)? } else { Vec::new() };
        Ok(Command::Execute { name, variables })
    }

    fn create_database(&mut self) -> Result<Command> {
        let if_not_exists = self.eat("IF NOT EXISTS");
        let name = self.name()?;
        Ok(Command::CreateDatabase { name, if_not_exists, options: self.database_options()? })
    }

    fn alter_database(&mut self) -> Result<Command> {
        let options =
            ["DEFAULT", "CHARACTER", "CHAR", "CHARSET", "COLLATE", "ENCRYPTION", "READ ONLY"];
        let name = if self.is_any(&options) { None } else { Some(self.name()?) };
        if self.is_done() {
            return Err(self.expected("CHARACTER SET or COLLATE"));
        }
        Ok(Command::AlterDatabase { name, options: self.database_options()? })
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
