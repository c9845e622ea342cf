//! What the databases on one SQLite connection hold.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::{Connection, OptionalExtension};

use super::cursor::{Source, quote_name};
use super::lexer::Quoting;
use super::names::TableName;
use super::plan::Field;
use super::table::{Column, Index, Table};
use crate::sql::error::Result;
use crate::sql::rows::ResultColumn;
use crate::sql::types::DataType;
use crate::store::{SchemaStamp, schema_alias, with_memory_limit};

pub(in crate::sql) struct Catalog<'a> {
    pub connection: &'a Connection,
    main: Option<&'a str>,
    attached: &'a [String],
    /// The connection holds system tables, each under its `database.table`.
    is_system: bool,
    stamp: Option<SchemaStamp>,
}

/// All that a statement's translation depends on, beside its text.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Basis {
    NoDatabase,
    SystemTables,
    Schema(SchemaStamp),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum ObjectKind {
    Table,
    View,
    Trigger,
    Index,
}

/// A row of SQLite's schema table.
pub(in crate::sql) struct Object {
    pub kind: ObjectKind,
    pub name: String,
    pub table: String,
    pub sql: String,
}

/// One column of a foreign key.
pub(in crate::sql) struct Reference {
    pub key_number: i64,
    pub column: String,
    pub parent: String,
    pub parent_column: Option<String>,
}

impl ObjectKind {
    pub fn keyword(self) -> &'static str {
        match self {
            ObjectKind::Table => "TABLE",
            ObjectKind::View => "VIEW",
            ObjectKind::Trigger => "TRIGGER",
            ObjectKind::Index => "INDEX",
        }
    }
}

impl Object {
    /// The plain table or the index that a stored statement makes, if it makes one.
    pub fn created_by(sql: &str) -> Option<Object> {
        let source = Source::new(sql.into(), Quoting::STORED).ok()?;
        let mut cursor = source.cursor();
        let verb = cursor.eat_any(&["CREATE TABLE", "CREATE INDEX", "CREATE UNIQUE INDEX"])?;
        let name = cursor.name().ok()?;
        let (kind, table) = match verb {
            "CREATE TABLE" => (ObjectKind::Table, name.clone()),
            _ => (ObjectKind::Index, cursor.eat("ON").then(|| cursor.name().ok())??),
        };
        Some(Object { kind, name, table, sql: sql.to_owned() })
    }

    pub fn into_index(self) -> Result<Index> {
        parse_index(self)
    }

    pub fn is_plain_table(&self) -> bool {
        self.kind == ObjectKind::Table && !self.sql.starts_with("CREATE VIRTUAL")
    }
}

impl<'a> Catalog<'a> {
    pub fn new(connection: &'a Connection, main: Option<&'a str>, attached: &'a [String]) -> Self {
        Catalog { connection, main, attached, is_system: false, stamp: None }
    }

    /// Lets plans be kept for as long as the main database's schema has this stamp.
    pub fn stamped(self, stamp: Option<SchemaStamp>) -> Self {
        Catalog { stamp, ..self }
    }

    pub fn system(connection: &'a Connection) -> Self {
        Catalog { connection, main: None, attached: &[], is_system: true, stamp: None }
    }

    pub fn is_main(&self, database: &str) -> bool {
        self.main.is_some_and(|main| main.eq_ignore_ascii_case(database))
    }

    /// A table of the main database.
    pub fn own(&self, name: &str) -> TableName {
        TableName { database: self.main.unwrap_or_default().to_owned(), name: name.to_owned() }
    }

    /// What the plans made here are good for, or `None` if they are not to be kept.
    pub(super) fn basis(&self) -> Option<Basis> {
        match self.main {
            _ if self.is_system => Some(Basis::SystemTables),
            _ if !self.attached.is_empty() => None,
            Some(_) => self.stamp.map(Basis::Schema),
            None => Some(Basis::NoDatabase),
        }
    }

    fn schema(&self, database: &str) -> String {
        let attached = self.attached.iter().find(|name| name.eq_ignore_ascii_case(database));
        attached.map_or_else(|| "main".to_owned(), |name| schema_alias(name))
    }

    pub fn sqlite_name(&self, table: &TableName) -> String {
        if self.is_system {
            quote_name(&table.system_name())
        } else if self.attached.is_empty() {
            quote_name(&table.name)
        } else {
            format!("{}.{}", quote_name(&self.schema(&table.database)), quote_name(&table.name))
        }
    }

    fn objects_where(
        &self,
        schema: &str,
        condition: &str,
        parameters: impl rusqlite::Params,
    ) -> rusqlite::Result<Vec<Object>> {
        let mut statement = self.connection.prepare_cached(&format!(
            "SELECT type, name, tbl_name, sql FROM {}.sqlite_schema \
             WHERE {condition} AND sql NOT NULL ORDER BY rowid",
            quote_name(schema)
        ))?;
        let objects = statement.query_map(parameters, |row| {
            let kind = match row.get_ref(0)?.as_bytes()? {
                b"table" => ObjectKind::Table,
                b"view" => ObjectKind::View,
                b"trigger" => ObjectKind::Trigger,
                _ => ObjectKind::Index,
            };
            Ok(Object { kind, name: row.get(1)?, table: row.get(2)?, sql: row.get(3)? })
        })?;
        objects.collect()
    }

    /// What clients have made in the main database.
    pub fn objects(&self) -> Result<Vec<Object>> {
        Ok(self.objects_where("main", r"name NOT LIKE 'sqlite\_%' ESCAPE '\'", [])?)
    }

    /// A table or a view, with its indexes and triggers.
    pub fn objects_of(&self, table: &str) -> Result<Vec<Object>> {
        let condition = r"tbl_name = ?1 COLLATE NOCASE AND name NOT LIKE 'sqlite\_%' ESCAPE '\'";
        Ok(self.objects_where("main", condition, [table])?)
    }

    /// The tables whose definitions may have a foreign key.
    pub fn referring_tables(&self) -> Result<Vec<Object>> {
        Ok(self.objects_where("main", "type = 'table' AND sql LIKE '%REFERENCES%'", [])?)
    }

    /// In lower case, names in the main database, among them `name` and all that continue it with `#`.
    pub fn names_like(&self, name: &str) -> Result<BTreeSet<String>> {
        let mut select = self.connection.prepare_cached(
            "SELECT lower(name) FROM main.sqlite_schema WHERE name COLLATE NOCASE BETWEEN ?1 AND ?1 || '$'",
        )?;
        Ok(select.query_map([name], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?)
    }

    /// A trigger, or else a table, view or index: those share their names.
    pub fn object(&self, name: &TableName, is_trigger: bool) -> Result<Option<Object>> {
        let stored = if self.is_system { name.system_name() } else { name.name.clone() };
        self.stored_object(&self.schema(&name.database), &stored, is_trigger)
    }

    fn stored_object(&self, schema: &str, name: &str, is_trigger: bool) -> Result<Option<Object>> {
        let condition = "name = ?1 COLLATE NOCASE AND (type = 'trigger') = ?2";
        Ok(self.objects_where(schema, condition, (name, is_trigger))?.pop())
    }

    /// A table or a view.
    pub fn table(&self, name: &TableName) -> Result<Option<Table>> {
        let object = self.object(name, false)?.filter(|object| object.kind != ObjectKind::Index);
        object.map(|object| self.table_of(name, &object)).transpose()
    }

    /// The table or view that `object` is.
    pub fn table_of(&self, name: &TableName, object: &Object) -> Result<Table> {
        if object.is_plain_table() {
            return Table::stored(&object.name, &object.sql);
        }
        let columns = self.describe(&format!("SELECT * FROM {}", self.sqlite_name(name)), &[])?;
        let column =
            |ResultColumn { name, data_type, .. }| Column { name, data_type, ..Column::default() };
        let columns = columns.into_iter().map(column).collect();
        Ok(Table { name: object.name.clone(), columns, ..Table::default() })
    }

    /// The indexes of a table, or of all tables if its name is empty.
    pub fn indexes(&self, table: &TableName) -> Result<Vec<Index>> {
        let condition = "type = 'index' AND (?1 = '' OR tbl_name = ?1 COLLATE NOCASE)";
        let objects =
            self.objects_where(&self.schema(&table.database), condition, [&table.name])?;
        objects.into_iter().map(Object::into_index).collect()
    }

    /// The foreign keys of a table in the main database.
    pub fn references(&self, table: &str) -> Result<Vec<Reference>> {
        let sql = format!("PRAGMA foreign_key_list({})", quote_name(table));
        let mut statement = self.connection.prepare(&sql)?;
        let references = statement.query_map([], |row| {
            let (key_number, parent) = (row.get(0)?, row.get(2)?);
            Ok(Reference { key_number, parent, column: row.get(3)?, parent_column: row.get(4)? })
        })?;
        Ok(references.collect::<rusqlite::Result<_>>()?)
    }

    /// The key that `AUTO_INCREMENT` will give next, once it has given one.
    pub fn next_key(&self, table: &Table) -> Result<Option<i64>> {
        if !table.columns.iter().any(|column| column.auto_increment) {
            return Ok(None);
        }
        let sql = "SELECT seq FROM main.sqlite_sequence WHERE name = ?1";
        let last: Option<i64> =
            self.connection.query_row(sql, [&table.name], |row| row.get(0)).optional()?;
        Ok(last.map(|last| last.saturating_add(1)))
    }

    /// Likewise for all tables, or `only` one, by their names.
    pub fn next_keys(&self, only: Option<&str>) -> Result<BTreeMap<String, i64>> {
        if !self.connection.table_exists(Some("main"), "sqlite_sequence")? {
            return Ok(BTreeMap::new());
        }
        let mut select = self.connection.prepare_cached(
"SELECT name, seq FROM main.sqlite_sequence WHERE ?1 IS NULL OR name = ?1 COLLATE NOCASE")?;
        let lasts = select.query_map([only], |row| <(String, i64)>::try_from(row))?;
        Ok(lasts.flatten().map(|(table, last)| (table, last.saturating_add(1))).collect())
    }

    /// The columns that `sql` returns, given what its text says of them.
    pub(super) fn describe(&self, sql: &str, fields: &[Field]) -> Result<Vec<ResultColumn>> {
        let statement = with_memory_limit(|| self.connection.prepare(sql))?;
        let mut origins: Vec<(&str, Table)> = Vec::new();
        let mut columns = Vec::new();
        let all: Vec<_> = statement.columns_with_metadata().collect();
        for (index, metadata) in all.iter().enumerate() {
            let name = metadata.name();
            let mut candidates = fields.get(index).into_iter().chain(fields);
            let field = candidates.find(|field| field.name == name);
            let data_type = field.map(|field| field.data_type.clone()).unwrap_or_default();
            let mut column = ResultColumn::new(name, data_type);
            if let (Some(schema), Some(table), Some(origin)) =
                (metadata.database_name(), metadata.table_name(), metadata.origin_name())
            {
                let is_it =
                    |(other, known): &(&str, Table)| *other == schema && known.name == table;
                if !origins.iter().any(is_it)
                    && let Some(object) = self.stored_object(schema, table, false)?
                    && object.is_plain_table()
                {
                    origins.push((schema, Table::stored(&object.name, &object.sql)?));
                }
                let attached = self.attached.iter().find(|name| schema_alias(name) == schema);
                column.database =
                    attached.map(String::as_str).or(self.main).unwrap_or_default().into();
                (column.table, column.origin) = (table.to_owned(), origin.to_owned());
                if let Some((_, table)) = origins.iter().find(|it| is_it(it))
                    && let Some(origin) = table.column(origin)
                {
                    if column.data_type == DataType::Any {
                        column.data_type = origin.data_type.clone();
                    }
                    (column.not_null, column.auto_increment) =
                        (origin.not_null, origin.auto_increment);
                    column.is_in_key = table.is_in_key(origin);
                }
            }
            columns.push(column);
        }
        Ok(columns)
    }
}

fn parse_index(object: Object) -> Result<Index> {
    let source = Source::new(object.sql.into(), Quoting::STORED)?;
    let mut cursor = source.cursor();
    let is_unique = cursor.is("CREATE UNIQUE");
    cursor.skip_until(&["("]);
    let body = cursor.verbatim(cursor.clone().rest());
    cursor.expect("(")?;
    let columns = cursor.list(|cursor| {
        let name =
            cursor.name().ok().filter(|_| cursor.is_any(&[",", ")", "ASC", "DESC", "COLLATE"]));
        cursor.skip_until(&[","]);
        Ok(name)
    })?;
    let name = match object.name.rsplit_once('#') {
        Some((name, number)) if number.parse::<u32>().is_ok() => name.to_owned(),
        _ => object.name.clone(),
    };
    Ok(Index { name, stored_name: object.name, table: object.table, is_unique, body, columns })
}
