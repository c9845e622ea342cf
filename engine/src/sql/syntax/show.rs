//! `SHOW` and `DESCRIBE`. Most of them are queries of `information_schema` under another name.

use super::Context;
use super::account::Named;
use super::catalog::ObjectKind;
use super::change::is_view_or_table;
use super::cursor::{Cursor, Source, quote_name};
use super::names::{TableName, VariableScope};
use super::query::Query;
use crate::sql::error::{Result, SqlError};

pub(in crate::sql) enum Show {
    /// A query whose tables hold only what is in `database`, or only `table`, which must exist.
    Query {
        query: Box<Query>,
        database: Option<String>,
        table: Option<String>,
    },
    Create(ObjectKind, TableName),
    CreateDatabase(String),
    Grants(Named),
    Warnings {
        only_errors: bool,
        limit: usize,
    },
}

const COLUMNS: &str = "column_name AS Field, column_type AS Type, is_nullable AS `Null`, \
    column_key AS `Key`, column_default AS `Default`, extra AS Extra";
const FULL_COLUMNS: &str = "column_name AS Field, column_type AS Type, collation_name AS Collation, \
    is_nullable AS `Null`, column_key AS `Key`, column_default AS `Default`, extra AS Extra, \
    privileges AS Privileges, column_comment AS Comment";
const INDEXES: &str = "table_name AS `Table`, non_unique AS Non_unique, index_name AS Key_name, \
    seq_in_index AS Seq_in_index, column_name AS Column_name, collation AS Collation, \
    cardinality AS Cardinality, sub_part AS Sub_part, packed AS Packed, nullable AS `Null`, \
    index_type AS Index_type, comment AS Comment, index_comment AS Index_comment";
const TABLE_STATUS: &str = "table_name AS Name, engine AS Engine, version AS Version, \
    row_format AS Row_format, table_rows AS `Rows`, avg_row_length AS Avg_row_length, \
    data_length AS Data_length, max_data_length AS Max_data_length, index_length AS Index_length, \
    data_free AS Data_free, auto_increment AS Auto_increment, create_time AS Create_time, \
    update_time AS Update_time, check_time AS Check_time, table_collation AS Collation, \
    checksum AS Checksum, create_options AS Create_options, table_comment AS Comment";
const TRIGGERS: &str = "trigger_name AS `Trigger`, event_manipulation AS Event, \
    event_object_table AS `Table`, action_statement AS Statement, action_timing AS Timing, \
    created AS Created, sql_mode AS sql_mode, definer AS Definer, \
    character_set_client AS character_set_client, collation_connection AS collation_connection, \
    database_collation AS `Database Collation`";
const PROCESSES: &str = "id AS Id, user AS User, host AS Host, db AS db, command AS Command, \
    time AS Time, state AS State, info AS Info";
const VARIABLES: &str = "variable_name AS Variable_name, variable_value AS Value";
const COLLATIONS: &str = "collation_name AS Collation, character_set_name AS Charset, id AS Id, \
    is_default AS `Default`, is_compiled AS Compiled, sortlen AS Sortlen";
const CHARACTER_SETS: &str = "character_set_name AS Charset, description AS Description, \
    default_collate_name AS `Default collation`, maxlen AS Maxlen";
const ENGINES: &str = "engine AS Engine, support AS Support, comment AS Comment, \
    transactions AS Transactions, xa AS XA, savepoints AS Savepoints";

impl Cursor<'_> {
    pub(super) fn show(&mut self, context: &Context) -> Result<Show> {
        if let Some(kind) = self.eat_any(&["WARNINGS", "ERRORS"]) {
            let limit = if self.eat("LIMIT") { self.number()? } else { usize::MAX };
            return Ok(Show::Warnings { only_errors: kind == "ERRORS", limit });
        }
        if self.eat("GRANTS") {
            return Ok(Show::Grants(if self.eat("FOR") { self.account_name()? } else { None }));
        }
        if self.eat_any(&["CREATE DATABASE", "CREATE SCHEMA"]).is_some() {
            self.eat("IF NOT EXISTS");
            return Ok(Show::CreateDatabase(self.name()?));
        }
        if let Some(phrase) = self.eat_any(&["CREATE TABLE", "CREATE VIEW", "CREATE TRIGGER"]) {
            let kind = is_view_or_table(phrase).unwrap_or(ObjectKind::Trigger);
            return Ok(Show::Create(kind, self.table_name(context)?));
        }
        let is_global = self.scope() == Some(VariableScope::Global);
        let full = self.eat("FULL");
        let (mut database, mut table) = (None, None);
        let tables_in;
        let (columns, source) = if self.eat_any(&["DATABASES", "SCHEMAS"]).is_some() {
            ("schema_name AS `Database`", "schemata")
        } else if let Some(subject) = self.eat_any(&["TABLES", "TABLE STATUS", "TRIGGERS"]) {
            let name = context.database_or_current(self.in_database()?)?;
            let kind = if full { ", table_type AS Table_type" } else { "" };
            tables_in = format!("table_name AS {}{kind}", quote_name(&format!("Tables_in_{name}")));
            database = Some(name);
            match subject {
                "TABLES" => (tables_in.as_str(), "tables"),
                "TRIGGERS" => (TRIGGERS, "triggers"),
                _ => (TABLE_STATUS, "tables"),
            }
        } else if let Some(subject) =
            self.eat_any(&["COLUMNS", "FIELDS", "INDEX", "INDEXES", "KEYS"])
        {
            self.expect_any(&["FROM", "IN"])?;
            let (qualifier, name) = self.qualified_name()?;
            database = Some(context.database_or_current(self.in_database()?.or(qualifier))?);
            table = Some(name);
            match subject {
                "COLUMNS" | "FIELDS" => (if full { FULL_COLUMNS } else { COLUMNS }, "columns"),
                _ => (INDEXES, "statistics"),
            }
        } else if self.eat("VARIABLES") {
            (VARIABLES, if is_global { "global_variables" } else { "session_variables" })
        } else if self.eat("STATUS") {
            (VARIABLES, "global_status")
        } else if self.eat("PROCESSLIST") {
            (PROCESSES, "processlist")
        } else if self.eat("COLLATION") {
            (COLLATIONS, "collations")
        } else if self.eat_any(&["CHARACTER SET", "CHARSET"]).is_some() {
            (CHARACTER_SETS, "character_sets")
        } else if self.eat_any(&["ENGINES", "STORAGE ENGINES"]).is_some() {
            (ENGINES, "engines")
        } else {
            let subject =
                String::from_utf8_lossy(self.typed(self.at..self.tokens.len().min(self.at + 2)));
            return Err(SqlError::unsupported(format!("SHOW {subject}")));
        };
        let query = self.filtered(columns, source, context)?;
        Ok(Show::Query { query, database, table })
    }

    pub(super) fn describe(&mut self, context: &Context) -> Result<Show> {
        let TableName { database, name } = self.table_name(context)?;
        let query = self.filtered(COLUMNS, "columns", context)?;
        Ok(Show::Query { query, database: Some(database), table: Some(name) })
    }

    fn in_database(&mut self) -> Result<Option<String>> {
        self.eat_any(&["FROM", "IN"]).map(|_| self.name()).transpose()
    }

    /// The query, with the `LIKE` or `WHERE` that comes next. `LIKE` tests the first column.
    fn filtered(&mut self, columns: &str, source: &str, context: &Context) -> Result<Box<Query>> {
        let select = format!("SELECT {columns} FROM information_schema.`{source}`");
        let head = match self.eat_any(&["LIKE", "WHERE"]) {
            Some("LIKE") => {
                let (first, _) = columns.split_once(' ').expect("each column has an alias");
                format!("{select} WHERE {first} LIKE ")
            }
            Some(_) => format!("SELECT * FROM ({select}) AS shown WHERE "),
            None => self.expect_end().map(|()| select)?,
        };
        let rest = self.rest();
        let source = Source::new([head.into_bytes(), self.excerpt(rest)].concat(), self.quoting)?;
        Ok(Box::new(Query::new(source, context)?))
    }
}
