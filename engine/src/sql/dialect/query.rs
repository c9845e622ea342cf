//! A statement that reads or writes rows, before and after its translation.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Context;
use super::catalog::{Basis, Catalog};
use super::cursor::{Cursor, Source};
use super::set::Variable;
use super::translator::Translator;
use crate::replication::cross_cluster::Intent;
use crate::sql::aliases::{self, Namespace};
use crate::sql::error::{Result, SqlError};
use crate::sql::rows::ResultColumn;
use crate::sql::types::{DataType, Target, Value};

/// SQLite attaches at most this many to a connection.
const MAX_DATABASES: usize = 10;

#[derive(Clone, Debug)]
pub(in crate::sql) struct TableName {
    pub database: String,
    pub name: String,
}

impl Cursor<'_> {
    pub fn table_name(&mut self, context: &Context) -> Result<TableName> {
        let (database, name) = self.qualified_name()?;
        TableName::new(database, name, context)
    }
}

impl TableName {
    pub(super) fn new(
        database: Option<String>,
        name: String,
        context: &Context,
    ) -> Result<TableName> {
        match aliases::resolve(Namespace::BareTable, &name) {
            ours if ours != name => {
                let (database, name) = ours.split_once('.').expect("ours names its database");
                Ok(TableName { database: database.to_owned(), name: name.to_owned() })
            }
            _ => Ok(TableName { database: context.database_or_current(database)?, name }),
        }
    }
}

/// What a statement touches, which decides where it runs.
#[derive(Debug, Default)]
pub(in crate::sql) struct Survey {
    pub tables: Vec<TableName>,
    /// Each database that it uses, once.
    pub databases: Vec<String>,
    pub reads_variables: bool,
    /// The database that it writes.
    pub target: Option<String>,
    /// It is an `INSERT` that reads nothing, returns nothing and updates nothing.
    pub only_adds: bool,
    /// `FOR UPDATE`, or another locking read.
    pub locks: bool,
    /// It reads the current database without naming a table, as a pragma does.
    pub inspects: Option<String>,
    /// It runs `integrity_check` or `quick_check`, as a pragma or as a table.
    pub checks_integrity: bool,
    /// The user variables of `SELECT ... INTO`.
    pub into: Vec<String>,
    /// The arguments of `log_records(...)`, and how many `?`s come before them.
    pub log_arguments: Option<(Vec<u8>, usize)>,
}

impl Survey {
    pub(super) fn note_pragma(&mut self, name: &str) {
        let name = name.to_ascii_lowercase();
        self.checks_integrity |= name.ends_with("integrity_check") || name.ends_with("quick_check");
    }
}

pub(in crate::sql) struct Query {
    source: Source,
    context: Context,
    pub survey: Survey,
    /// The last plan that can be kept.
    planned: Mutex<Option<(Basis, Arc<Plan>)>>,
}

impl Query {
    pub fn new(source: Source, context: &Context) -> Result<Query> {
        let mut translator = Translator::new(source.cursor(), context, None);
        let (_, fields) = translator.whole_query()?;
        let Translator { mut survey, cursor, .. } = translator;
        survey.only_adds = source.cursor().is("INSERT")
            && fields.is_none()
            && survey.tables.len() == 1
            && survey.inspects.is_none()
            && !cursor.tokens.iter().any(|token| token.is(cursor.text, "UPDATE"));
        let used = survey.tables.iter().map(|table| &table.database).chain(&survey.inspects);
        for database in used {
            if !survey.databases.iter().any(|known| known.eq_ignore_ascii_case(database)) {
                survey.databases.push(database.clone());
            }
            if survey.databases.len() > MAX_DATABASES {
                return Err(SqlError::unsupported(format!(
                    "a statement that uses more than {MAX_DATABASES} databases"
                )));
            }
        }
        Ok(Query { source, context: context.clone(), survey, planned: Mutex::default() })
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// A query for the arguments of `log_records(...)`, and its first parameter.
    pub fn log_arguments(&self) -> Result<Option<(Query, usize)>> {
        let Some((text, first_parameter)) = &self.survey.log_arguments else { return Ok(None) };
        Ok(Some((self.source.cursor().row_query(text, &self.context)?, *first_parameter)))
    }

    /// The translation for the schema that `catalog` shows.
    pub fn plan(&self, catalog: &Catalog) -> Result<Arc<Plan>> {
        let basis = catalog.basis();
        if let Some((planned_for, plan)) = &*self.planned.lock()
            && basis == Some(*planned_for)
        {
            return Ok(plan.clone());
        }
        let mut translator = Translator::new(self.source.cursor(), &self.context, Some(catalog));
        let (sql, fields) = translator.whole_query()?;
        let mut plan = Plan { sql, ..translator.plan };
        if let Some(fields) = fields {
            plan.columns = catalog.describe(&plan.sql, &fields)?.into();
        }
        let plan = Arc::new(plan);
        *self.planned.lock() = basis.map(|basis| (basis, plan.clone()));
        Ok(plan)
    }
}

#[derive(Default)]
pub(in crate::sql) struct Plan {
    /// In SQLite's dialect, with `?1` for the first slot.
    pub sql: String,
    pub slots: Vec<Slot>,
    /// Empty if the statement returns no rows.
    pub columns: Arc<[ResultColumn]>,
    pub effect: Effect,
    pub intent: Option<Intent>,
    pub insertion: Option<Insertion>,
    /// How many rows an `INSERT IGNORE` lists.
    pub ignorable_rows: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::sql) enum Effect {
    #[default]
    Read,
    Insert,
    Update,
    Delete,
}

/// A column of a result, as far as the text of its expression tells.
#[derive(Clone, Debug)]
pub(in crate::sql) struct Field {
    pub name: String,
    pub data_type: DataType,
}

pub(in crate::sql) struct Slot {
    pub input: Input,
    pub conversion: Conversion,
}

pub(in crate::sql) enum Input {
    Parameter(usize),
    Variable(Variable),
    Function(SessionFunction),
}

#[derive(Clone, Copy)]
pub(in crate::sql) enum SessionFunction {
    ConnectionId,
    CurrentUser,
    Database,
    LastInsertId,
    RowCount,
    User,
    Version,
}

pub(in crate::sql) enum Conversion {
    None,
    /// A result column, which must not round a long number.
    Show,
    Compare(DataType),
    Store(Arc<Target>),
}

impl Conversion {
    pub fn apply<'a>(&self, value: Value<'a>) -> Result<Value<'a>> {
        Ok(match (self, value) {
            (Conversion::Show, Value::Decimal(digits)) => Value::Text(digits),
            (Conversion::None | Conversion::Show, value) => value,
            (Conversion::Compare(data_type), value) => data_type.comparable(value),
            (Conversion::Store(target), value) => target.store(value)?,
        })
    }
}

/// What it takes to report the key that an `INSERT` into a table with generated keys made.
pub(in crate::sql) struct Insertion {
    /// The key of each row, up to the first that is sure to be generated.
    pub keys: Vec<KeySource>,
    /// For more than one row: queries for the highest key, and for the first one above `?1`.
    pub probes: Option<(String, String)>,
}

pub(in crate::sql) enum KeySource {
    Generated,
    Given(i64),
    Slot(usize),
}
