//! `SHOW` and `DESCRIBE`. Most of them are queries of `information_schema` under another name.

use super::account::{Named, account_name};
use super::cursor::{Cursor, Source};
use super::definition::ObjectKind;
use super::expression::Level;
use super::lexer::Quoting;
use super::set::variable_scope;
use super::tree::{self, Expr, Item, ObjectName, Query, RowStatement, Select, Term, VariableScope};
use crate::sql::error::{Code, Result, SqlError};

#[derive(Clone, Debug)]
pub(in crate::sql) enum Show {
    Query {
        statement: RowStatement,
        scope: ShowScope,
    },
    Create(ObjectKind, ObjectName),
    CreateDatabase {
        name: String,
        if_not_exists: bool,
    },
    Grants(Named),
    Warnings {
        only_errors: bool,
        offset: usize,
        limit: usize,
    },
    /// `SHOW COUNT(*) WARNINGS`.
    WarningCount {
        only_errors: bool,
    },
    /// With `SLAVE`, the columns have their older names.
    ReplicaStatus {
        says_slave: bool,
    },
    BinaryLogStatus,
}

/// What the tables of a [`Show::Query`] hold. A database or a table must exist.
#[derive(Clone, Debug)]
pub(in crate::sql) enum ShowScope {
    Server,
    /// `None` is the current database.
    Database(Option<String>),
    Table(ObjectName),
}

/// The start of the name of the first column of `SHOW TABLES`.
const TABLES_IN: &str = "Tables_in_";

const COLUMNS: &str = "column_name AS Field, column_type AS Type, is_nullable AS `Null`, \
    column_key AS `Key`, column_default AS `Default`, extra AS Extra";
const FULL_COLUMNS: &str = "column_name AS Field, column_type AS Type, collation_name AS Collation, \
    is_nullable AS `Null`, column_key AS `Key`, column_default AS `Default`, extra AS Extra, \
    privileges AS Privileges, column_comment AS Comment";
const INDEXES: &str = "table_name AS `Table`, non_unique AS Non_unique, index_name AS Key_name, \
    seq_in_index AS Seq_in_index, column_name AS Column_name, collation AS Collation, \
    cardinality AS Cardinality, sub_part AS Sub_part, packed AS Packed, nullable AS `Null`, \
    index_type AS Index_type, comment AS Comment, index_comment AS Index_comment, \
    is_visible AS Visible, expression AS Expression";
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
    is_default AS `Default`, is_compiled AS Compiled, sortlen AS Sortlen, \
    pad_attribute AS Pad_attribute";
const CHARACTER_SETS: &str = "character_set_name AS Charset, description AS Description, \
    default_collate_name AS `Default collation`, maxlen AS Maxlen";
const ENGINES: &str = "engine AS Engine, support AS Support, comment AS Comment, \
    transactions AS Transactions, xa AS XA, savepoints AS Savepoints";
const PLUGINS: &str = "plugin_name AS Name, plugin_status AS Status, plugin_type AS Type, \
    plugin_library AS `Library`, plugin_license AS License";
const ROUTINES: &str = "routine_schema AS Db, routine_name AS Name, routine_type AS Type, \
    external_language AS Language, definer AS Definer, last_altered AS Modified, \
    created AS Created, security_type AS Security_type, routine_comment AS Comment, \
    character_set_client AS character_set_client, collation_connection AS collation_connection, \
    database_collation AS `Database Collation`";
const EVENTS: &str = "event_schema AS Db, event_name AS Name, definer AS Definer, \
    time_zone AS `Time zone`, event_type AS Type, execute_at AS `Execute at`, \
    interval_value AS `Interval value`, interval_field AS `Interval field`, starts AS Starts, \
    ends AS Ends, status AS Status, originator AS Originator, \
    character_set_client AS character_set_client, collation_connection AS collation_connection, \
    database_collation AS `Database Collation`";

/// The result columns of one form of `SHOW`, the table of `information_schema` that they come from, and the
/// column of that table that `LIKE` tests.
struct Template(&'static str, &'static str, &'static str);

/// What follows `SHOW`.
pub(super) fn show(cursor: &mut Cursor) -> Result<Show> {
    Ok(if let Some(kind) = cursor.eat_any(&["WARNINGS", "ERRORS"]) {
        let mut offset = 0;
        let mut limit = if cursor.eat("LIMIT") { cursor.number()? } else { usize::MAX };
        match cursor.eat_any(&[",", "OFFSET"]) {
            Some(",") => offset = std::mem::replace(&mut limit, cursor.number()?),
            Some(_) => offset = cursor.number()?,
            None => {}
        }
        Show::Warnings { only_errors: kind == "ERRORS", offset, limit }
    } else if cursor.eat("COUNT ( * )") {
        Show::WarningCount { only_errors: cursor.expect_any(&["WARNINGS", "ERRORS"])? == "ERRORS" }
    } else if cursor.eat("GRANTS") {
        Show::Grants(if cursor.eat("FOR") { account_name(cursor)? } else { None })
    } else if cursor.eat_any(&["CREATE DATABASE", "CREATE SCHEMA"]).is_some() {
        let if_not_exists = cursor.eat("IF NOT EXISTS");
        Show::CreateDatabase { name: cursor.name()?, if_not_exists }
    } else if let Some(words) = cursor.eat_any(&["CREATE PROCEDURE", "CREATE FUNCTION"]) {
        let kind = words.trim_start_matches("CREATE ");
        let name = cursor.object_name()?.name;
        return Err(Code::DoesNotExist.error(format!("{kind} {name} does not exist")));
    } else if cursor.eat("CREATE TABLE") {
        Show::Create(ObjectKind::Table, cursor.object_name()?)
    } else if cursor.eat("CREATE VIEW") {
        Show::Create(ObjectKind::View, cursor.object_name()?)
    } else if cursor.eat("CREATE TRIGGER") {
        Show::Create(ObjectKind::Trigger, cursor.object_name()?)
    } else if let Some(words) = cursor.eat_any(&["REPLICA STATUS", "SLAVE STATUS"]) {
        cursor.refuse_any(&["FOR CHANNEL"])?;
        Show::ReplicaStatus { says_slave: words == "SLAVE STATUS" }
    } else if cursor.eat_any(&["MASTER STATUS", "BINARY LOG STATUS"]).is_some() {
        Show::BinaryLogStatus
    } else if cursor.is_any(&["BINARY LOGS", "MASTER LOGS"]) {
        return Err(Code::NoBinaryLog.error("You are not using binary logging"));
    } else {
        show_query(cursor)?
    })
}

fn show_query(cursor: &mut Cursor) -> Result<Show> {
    let is_global = variable_scope(cursor) == Some(VariableScope::Global);
    let full = cursor.eat("FULL");
    let (template, scope) = if let Some(template) = database_template(cursor, full) {
        (template, ShowScope::Database(in_database(cursor)?))
    } else if let Some(template) = table_template(cursor, full) {
        cursor.expect_any(&["FROM", "IN"])?;
        let ObjectName { database, name } = cursor.object_name()?;
        let database = in_database(cursor)?.or(database);
        (template, ShowScope::Table(ObjectName { database, name }))
    } else if let Some(template) = server_template(cursor, is_global) {
        (template, ShowScope::Server)
    } else {
        let subject = cursor.typed(cursor.at..cursor.tokens.len().min(cursor.at + 2));
        let subject = String::from_utf8_lossy(subject);
        return Err(SqlError::unsupported(format!("SHOW {subject:.64}")));
    };
    let pattern = cursor.eat("LIKE").then(|| cursor.tighter_than(Level::Predicate)).transpose()?;
    let is_matched = pattern.is_some();
    let mut query = template.query(pattern)?;
    if !is_matched && cursor.eat("WHERE") {
        let alias = Some("shown".to_owned());
        let from = tree::Source::Derived { query: query.into(), alias, columns: Vec::new() };
        query = Query::from(Select {
            items: vec![Item::All(None)],
            from: Some(from),
            condition: Some(cursor.expression()?),
            ..Select::default()
        });
    }
    Ok(Show::Query { statement: RowStatement::Select(query.into()), scope })
}

fn database_template(cursor: &mut Cursor, full: bool) -> Option<Template> {
    Some(match cursor.eat_any(&["TABLES", "TABLE STATUS", "TRIGGERS", "EVENTS"])? {
        "TABLES" if full => {
            Template("table_name AS Tables_in_, table_type AS Table_type", "tables", "table_name")
        }
        "TABLES" => Template("table_name AS Tables_in_", "tables", "table_name"),
        "TABLE STATUS" => Template(TABLE_STATUS, "tables", "table_name"),
        "TRIGGERS" => Template(TRIGGERS, "triggers", "event_object_table"),
        _ => Template(EVENTS, "events", "event_name"),
    })
}

fn table_template(cursor: &mut Cursor, full: bool) -> Option<Template> {
    Some(match cursor.eat_any(&["COLUMNS", "FIELDS", "INDEX", "INDEXES", "KEYS"])? {
        "COLUMNS" | "FIELDS" if full => Template(FULL_COLUMNS, "columns", "column_name"),
        "COLUMNS" | "FIELDS" => Template(COLUMNS, "columns", "column_name"),
        _ => Template(INDEXES, "statistics", "table_name"),
    })
}

fn server_template(cursor: &mut Cursor, is_global: bool) -> Option<Template> {
    let variables = if is_global { "global_variables" } else { "session_variables" };
    let templates: [(&[&str], Template); _] = [
        (
            &["DATABASES", "SCHEMAS"],
            Template("schema_name AS `Database`", "schemata", "schema_name"),
        ),
        (&["VARIABLES"], Template(VARIABLES, variables, "variable_name")),
        (&["STATUS"], Template(VARIABLES, "global_status", "variable_name")),
        (&["PROCESSLIST"], Template(PROCESSES, "processlist", "id")),
        (&["COLLATION"], Template(COLLATIONS, "collations", "collation_name")),
        (
            &["CHARACTER SET", "CHAR SET", "CHARSET"],
            Template(CHARACTER_SETS, "character_sets", "character_set_name"),
        ),
        (&["ENGINES", "STORAGE ENGINES"], Template(ENGINES, "engines", "engine")),
        (&["PLUGINS"], Template(PLUGINS, "plugins", "plugin_name")),
        // There are no routines of either kind.
        (&["PROCEDURE STATUS", "FUNCTION STATUS"], Template(ROUTINES, "routines", "routine_name")),
    ];
    let found = templates.into_iter().find(|(subjects, _)| cursor.eat_any(subjects).is_some());
    found.map(|(_, template)| template)
}

/// What follows `DESCRIBE`: a table, and perhaps a pattern for its columns.
pub(super) fn describe(cursor: &mut Cursor) -> Result<Show> {
    let scope = ShowScope::Table(cursor.object_name()?);
    let pattern = if cursor.is_done() { None } else { Some(Expr::text(cursor.string()?)) };
    let query = Template(COLUMNS, "columns", "column_name").query(pattern)?;
    Ok(Show::Query { statement: RowStatement::Select(query.into()), scope })
}

fn in_database(cursor: &mut Cursor) -> Result<Option<String>> {
    cursor.eat_any(&["FROM", "IN"]).map(|_| cursor.name()).transpose()
}

impl Template {
    fn query(&self, pattern: Option<Expr>) -> Result<Query> {
        let Template(columns, table, matched) = *self;
        let text = format!("{columns} FROM information_schema.`{table}`");
        let source = Source::new(text.into(), Quoting::default())?;
        let mut select = source.cursor().select(&mut Vec::new())?;
        // MySQL adds the pattern to the name of the first column of these two.
        if let Some(Expr::Literal(pattern)) = &pattern
            && let Item::Expr { name, .. } = &mut select.items[0]
            && (name == TABLES_IN || name == "Database")
        {
            *name += &format!(" ({})", pattern.excerpt());
        }
        select.condition = pattern.map(|pattern| Expr::Like {
            operand: Expr::column(matched).into(),
            pattern: pattern.into(),
            escape: None,
        });
        Ok(Query::of_term(Term::Select(select)))
    }
}

impl RowStatement {
    /// Completes the name `Tables_in_…` in the query of a `SHOW TABLES`. That of any other `SHOW` stays as it is.
    pub fn name_tables_column(&mut self, database: &str) {
        let RowStatement::Select(query) = self else { return };
        let mut query = query;
        while let Term::Select(select) = &mut query.first {
            if let Item::Expr { name, .. } = &mut select.items[0]
                && name.starts_with(TABLES_IN)
            {
                name.insert_str(TABLES_IN.len(), database);
            }
            let Some(tree::Source::Derived { query: inner, .. }) = &mut select.from else { return };
            query = inner;
        }
    }
}
