//! A statement that has been read in a session's context, and can be run any number of times.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::bind::Context;
use super::error::{Code, Result};
use super::file_load::FileLoad;
use super::lock_calls::{LockCall, LockCalls};
use super::query::{Query, row_of};
use super::schema::TableName;
use super::syntax::definition::{Change, DatabaseOptions, ObjectKind};
use super::syntax::tree::{Expr, ObjectName, Variable};
use super::syntax::{
    self, AccountChange, Command, Control, Maintenance, Named, PlanFormat, Script, SeriesAction,
    SeriesStatement, Setting, Shape, Show, ShowScope, VariableAssignment,
};
use super::types::Value;
use super::{MAX_PACKET_BYTES, MAX_PREPARED_STATEMENTS};
use crate::bounds::Bound;

pub(crate) struct Statement {
    pub(super) instruction: Instruction,
    pub(super) context: Context,
    /// The session makes these calls first, and passes their results after the client's parameters.
    pub(super) lock_calls: Vec<LockCall>,
    /// How many `?`s it has.
    pub parameters: usize,
}

/// A [`Command`] whose tables have their databases. Where it has expressions, a [`Query`] yields them as
/// one row.
pub(super) enum Instruction {
    Nothing,
    Rows(Query),
    Explain(PlanFormat, Query),
    Evaluate(Query),
    Change(Change),
    Control(Control),
    Set {
        assignments: Vec<(Variable, NewValue)>,
        values: Option<Query>,
    },
    Show(Shown),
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
    Flush {
        with_read_lock: bool,
    },
    Checksum(Vec<TableName>),
    /// `OPTIMIZE TABLE` does the same under its own name.
    Analyze {
        operation: &'static str,
        tables: Vec<TableName>,
    },
    Check(Vec<TableName>),
    Prepare {
        name: String,
        text: Query,
    },
    Execute {
        name: String,
        variables: Vec<String>,
    },
    Deallocate(String),
    Load(Arc<FileLoad>),
    Use(String),
    CreateDatabase {
        name: String,
        if_not_exists: bool,
        options: DatabaseOptions,
    },
    AlterDatabase {
        name: String,
        options: DatabaseOptions,
    },
    DropDatabase {
        name: String,
        if_exists: bool,
    },
    Account(AccountChange),
    Series {
        database: String,
        action: SeriesAction,
    },
}

/// What `SET` gives to one variable.
pub(super) enum NewValue {
    Default,
    Constant(Value<'static>),
    /// The next value in the row of the statement's query.
    Computed,
}

pub(super) enum Shown {
    /// A query whose tables hold only what is in `database`, or only `table`, which must exist.
    Query {
        query: Box<Query>,
        database: Option<String>,
        table: Option<String>,
    },
    Create(ObjectKind, TableName),
    CreateDatabase {
        name: String,
        if_not_exists: bool,
    },
    Grants(Named),
    Diagnostics(Diagnostics),
    ReplicaStatus {
        says_slave: bool,
    },
    BinaryLogStatus,
}

/// `SHOW WARNINGS` or `SHOW ERRORS`.
#[derive(Clone, Copy)]
pub(super) struct Diagnostics {
    pub only_errors: bool,
    /// The offset and the limit of the rows to show. With `None`, only their count is shown.
    pub window: Option<(usize, usize)>,
}

impl Statement {
    pub(super) fn new(parsed: syntax::Statement, context: &Context) -> Result<Statement> {
        let syntax::Statement { command, parameters } = parsed;
        let mut calls = LockCalls { context, parameters, taken: Vec::new() };
        let instruction = instruction(command, &mut calls)?;
        Ok(Statement { instruction, context: context.clone(), lock_calls: calls.taken, parameters })
    }
}

fn instruction(command: Command, calls: &mut LockCalls) -> Result<Instruction> {
    let context = calls.context;
    let placed = |tables: Vec<ObjectName>| {
        tables.iter().map(|table| context.table_name(table)).collect::<Result<Vec<_>>>()
    };
    Ok(match command {
        Command::Nothing => Instruction::Nothing,
        Command::Rows(mut statement) => {
            calls.take_from_rows(&mut statement)?;
            Instruction::Rows(Query::new(statement, context)?)
        }
        Command::Explain(format, plan) => Instruction::Explain(format, Query::new(plan, context)?),
        Command::Evaluate(mut values) => {
            values.iter_mut().try_for_each(|value| calls.take_from(value))?;
            Instruction::Evaluate(Query::of_row(values, context)?)
        }
        Command::Change(change) => Instruction::Change(change),
        Command::Control(control) => Instruction::Control(control),
        Command::Set(assignments) => set(assignments, calls)?,
        Command::Show(show) => Instruction::Show(shown(show, context)?),
        Command::Call { procedure, arguments } => {
            Instruction::Call { procedure, arguments: row_of(arguments, context)? }
        }
        Command::Kill { only_query, id } => {
            Instruction::Kill { only_query, id: Query::of_row(vec![id], context)? }
        }
        Command::LockTables { tables, writes } => {
            Instruction::LockTables { tables: placed(tables)?, writes }
        }
        Command::UnlockTables => Instruction::UnlockTables,
        Command::Flush { with_read_lock } => Instruction::Flush { with_read_lock },
        Command::Checksum(tables) => Instruction::Checksum(placed(tables)?),
        Command::Maintain { action, tables } => match action {
            Maintenance::Analyze => {
                Instruction::Analyze { operation: "analyze", tables: placed(tables)? }
            }
            Maintenance::Check => Instruction::Check(placed(tables)?),
            Maintenance::Optimize => {
                Instruction::Analyze { operation: "optimize", tables: placed(tables)? }
            }
        },
        Command::Prepare { name, text } => {
            Instruction::Prepare { name, text: Query::of_row(vec![text], context)? }
        }
        Command::Execute { name, variables } => Instruction::Execute { name, variables },
        Command::Deallocate(name) => Instruction::Deallocate(name),
        Command::LoadData(data) => Instruction::Load(Arc::new(FileLoad::new(*data, context)?)),
        Command::Use(name) => Instruction::Use(name),
        Command::CreateDatabase { name, if_not_exists, options } => {
            Instruction::CreateDatabase { name, if_not_exists, options }
        }
        Command::AlterDatabase { name, options } => {
            Instruction::AlterDatabase { name: context.database_or_current(name)?, options }
        }
        Command::DropDatabase { name, if_exists } => Instruction::DropDatabase { name, if_exists },
        Command::Account(change) => Instruction::Account(change),
        Command::Series(SeriesStatement {
            action: action @ SeriesAction::ShowDatabases, ..
        }) => Instruction::Series { database: String::new(), action },
        Command::Series(SeriesStatement { database, action }) => {
            Instruction::Series { database: context.database_or_current(database)?, action }
        }
    })
}

fn set(given: Vec<VariableAssignment>, calls: &mut LockCalls) -> Result<Instruction> {
    let mut assignments = Vec::new();
    let mut values = Vec::new();
    for VariableAssignment { variable, setting } in given {
        let value = match setting {
            Setting::Default => NewValue::Default,
            Setting::Word(word) => NewValue::Constant(word.into()),
            // Drivers send these around each transaction, and a system variable needs no type.
            Setting::Computed(Expr::Literal(value)) if matches!(variable, Variable::System(..)) => {
                NewValue::Constant(value)
            }
            Setting::Computed(mut value) => {
                calls.take_from(&mut value)?;
                values.push(value);
                NewValue::Computed
            }
        };
        assignments.push((variable, value));
    }
    Ok(Instruction::Set { assignments, values: row_of(values, calls.context)? })
}

fn shown(show: Show, context: &Context) -> Result<Shown> {
    Ok(match show {
        Show::Query { mut statement, scope } => {
            let (database, table) = match scope {
                ShowScope::Server => (None, None),
                ShowScope::Database(named) => {
                    let database = context.database_or_current(named)?;
                    statement.name_tables_column(&database);
                    (Some(database), None)
                }
                ShowScope::Table(table) => {
                    let TableName { database, name } = context.table_name(&table)?;
                    (Some(database), Some(name))
                }
            };
            Shown::Query { query: Query::new(statement, context)?.into(), database, table }
        }
        Show::Create(kind, name) => Shown::Create(kind, context.table_name(&name)?),
        Show::CreateDatabase { name, if_not_exists } => {
            Shown::CreateDatabase { name, if_not_exists }
        }
        Show::Grants(named) => Shown::Grants(named),
        Show::Warnings { only_errors, offset, limit } => {
            Shown::Diagnostics(Diagnostics { only_errors, window: Some((offset, limit)) })
        }
        Show::WarningCount { only_errors } => {
            Shown::Diagnostics(Diagnostics { only_errors, window: None })
        }
        Show::ReplicaStatus { says_slave } => Shown::ReplicaStatus { says_slave },
        Show::BinaryLogStatus => Shown::BinaryLogStatus,
    })
}

/// Checks that a connection with `count` prepared statements may have one more, which brings their text to
/// `text_bytes`.
pub(crate) fn check_room_to_prepare(count: usize, text_bytes: usize) -> Result<()> {
    if count == MAX_PREPARED_STATEMENTS || text_bytes > MAX_PACKET_BYTES {
        return Err(Code::TooManyStatements.error(format!(
            "a connection has at most {MAX_PREPARED_STATEMENTS} prepared statements, of at most \
             max_allowed_packet bytes together; close some"
        )));
    }
    Ok(())
}

/// The recent statements of all of a node's sessions, so that a short session finds them ready.
#[derive(Default)]
pub(super) struct StatementCache(Mutex<Shapes>);

#[derive(Default)]
struct Shapes {
    /// By their text without its constants, and then by the context that it was read in.
    statements: HashMap<Shape, HashMap<Context, Arc<Statement>>>,
    count: usize,
    text_bytes: usize,
}

impl StatementCache {
    /// The next statement of `script`, with the values that were taken out of it.
    pub fn next<'a>(
        &self,
        script: &mut Script<'a>,
        context: &Context,
    ) -> Result<(Arc<Statement>, Vec<Value<'a>>)> {
        let piece = script.next_shape(context.quoting)?;
        // After a failure the client's own text is parsed, so that the error quotes it.
        if let Some((shape, values)) = piece.shape()
            && let Some(statement) = self.get(shape, context)
        {
            return Ok((statement, values));
        }
        Ok((Arc::new(Statement::new(piece.parse()?, context)?), Vec::new()))
    }

    fn get(&self, shape: Shape, context: &Context) -> Option<Arc<Statement>> {
        if let Some(known) = self.0.lock().statements.get(&shape).and_then(|it| it.get(context)) {
            return Some(known.clone());
        }
        let statement = Arc::new(Statement::new(shape.parse()?, context).ok()?);
        let mut shapes = self.0.lock();
        if shapes.count == Bound::ParsedStatements.get()
            || shapes.text_bytes > Bound::ParsedTextBytes.get()
        {
            *shapes = Shapes::default();
        }
        shapes.count += 1;
        shapes.text_bytes += shape.text.len();
        shapes.statements.entry(shape).or_default().insert(context.clone(), statement.clone());
        Some(statement)
    }
}
