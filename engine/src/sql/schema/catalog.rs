//! What the databases on one SQLite connection hold.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::{Connection, OptionalExtension};

use super::Object;
use super::note::Note;
use super::{
    Column, Index, KeyPart, ObjectKind, StoredTrigger, StoredView, Table, TableName,
    TemporaryTable, fulltext, hidden_name, is_hidden, same_name,
};
use crate::sql::context::Context;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::tree::{Trigger, TriggerStep};
use crate::sql::syntax::{Quoting, Source, quote_name};
use crate::sql::types::Collation;
use crate::store::{SchemaStamp, schema_alias, with_memory_limit};

/// The hidden view whose note holds what is known of the database itself.
const DATABASE_NOTE: &str = "database";

type Definitions = fn(&TableName) -> Option<Table>;

#[derive(Clone, Copy)]
pub(in crate::sql) struct Catalog<'a> {
    pub connection: &'a Connection,
    main: Option<&'a str>,
    attached: &'a [String],
    /// The definitions of the system tables, if the connection holds those, each under its `database.table`.
    system: Option<Definitions>,
    stamp: Option<SchemaStamp>,
    /// These hide the tables of their names.
    temporary: &'a [TemporaryTable],
}

/// All that a statement's translation depends on, beside its text.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::sql) enum Basis {
    NoDatabase,
    SystemTables,
    Schema(SchemaStamp),
}

/// One column of a foreign key.
pub(in crate::sql) struct Reference {
    pub key_number: i64,
    pub column: String,
    pub parent: String,
    pub parent_column: Option<String>,
}

impl<'a> Catalog<'a> {
    pub fn new(connection: &'a Connection, main: Option<&'a str>, attached: &'a [String]) -> Self {
        Catalog { connection, main, attached, system: None, stamp: None, temporary: &[] }
    }

    /// Lets plans be kept for as long as the main database's schema has this stamp.
    pub fn stamped(self, stamp: Option<SchemaStamp>) -> Self {
        Catalog { stamp, ..self }
    }

    pub fn system(connection: &'a Connection, definitions: Definitions) -> Self {
        Catalog { system: Some(definitions), ..Catalog::new(connection, None, &[]) }
    }

    pub fn beside(self, temporary: &'a [TemporaryTable]) -> Self {
        Catalog { temporary, ..self }
    }

    /// The temporary table of this name, if SQLite cannot reach it from this connection.
    pub fn elsewhere(&self, name: &TableName) -> Option<&'a TemporaryTable> {
        let table = self.temporary.iter().find(|table| table.name.is_same(name));
        table.filter(|table| !std::ptr::eq(&*table.connection, self.connection))
    }

    pub fn is_main(&self, database: &str) -> bool {
        self.main.is_some_and(|main| main.eq_ignore_ascii_case(database))
    }

    pub fn has_database(&self, database: &str) -> bool {
        self.is_main(database) || self.attached.iter().any(|it| same_name(it, database))
    }

    /// A table of the main database.
    pub fn own(&self, name: &str) -> TableName {
        TableName { database: self.main.unwrap_or_default().to_owned(), name: name.to_owned() }
    }

    /// What the plans made here are good for, or `None` if they are not to be kept.
    pub fn basis(&self) -> Option<Basis> {
        match self.main {
            _ if !self.temporary.is_empty() => None,
            _ if self.system.is_some() => Some(Basis::SystemTables),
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
        if self.elsewhere(table).is_some() {
            quote_name(&table.name)
        } else if self.system.is_some() {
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
        Ok(visible(self.objects_where("main", r"name NOT LIKE 'sqlite\_%' ESCAPE '\'", [])?))
    }

    /// A table or a view, with its indexes and triggers.
    pub fn objects_of(&self, table: &str) -> Result<Vec<Object>> {
        let condition = r"tbl_name = ?1 COLLATE NOCASE AND name NOT LIKE 'sqlite\_%' ESCAPE '\'";
        Ok(visible(self.objects_where("main", condition, [table])?))
    }

    /// The views and the triggers that clients have made in the main database.
    pub fn views_and_triggers(&self) -> Result<Vec<Object>> {
        Ok(visible(self.objects_where("main", "type IN ('view', 'trigger')", [])?))
    }

    /// Whether SQLite has to fire triggers even for a session that has switched them off, to keep `FULLTEXT`
    /// keys in step. A trigger with a source then holds back by itself, and one without cannot.
    pub fn needs_hidden_triggers(&self) -> Result<bool> {
        let triggers = self.objects_where("main", "type = 'trigger'", [])?;
        if !triggers.iter().any(|it| is_hidden(&it.name)) {
            return Ok(false);
        }
        for trigger in visible(triggers) {
            if StoredTrigger::read(&trigger)?.origin.is_none() {
                return Err(SqlError::unsupported(format!(
                    "fire_triggers = 0 in a database with a FULLTEXT key and the trigger '{}', which is in SQLite's dialect",
                    trigger.name
                )));
            }
        }
        Ok(true)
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
        if let Some(temporary) = self.elsewhere(name) {
            return temporary.catalog().object(name, is_trigger);
        }
        let stored = if self.system.is_some() { name.system_name() } else { name.name.clone() };
        self.stored_object(&self.schema(&name.database), &stored, is_trigger)
    }

    fn stored_object(&self, schema: &str, name: &str, is_trigger: bool) -> Result<Option<Object>> {
        let condition = "name = ?1 COLLATE NOCASE AND (type = 'trigger') = ?2";
        Ok(self.objects_where(schema, condition, (name, is_trigger))?.pop())
    }

    /// A table or a view.
    pub fn table(&self, name: &TableName) -> Result<Option<Table>> {
        if let Some(temporary) = self.elsewhere(name) {
            return temporary.catalog().table(name);
        }
        if let Some(definition) = self.system {
            return Ok(definition(name));
        }
        let object = self.object(name, false)?.filter(|object| object.kind != ObjectKind::Index);
        object.map(|object| self.table_of(name, &object)).transpose()
    }

    /// The table or view that `object` is.
    pub fn table_of(&self, name: &TableName, object: &Object) -> Result<Table> {
        if object.is_plain_table() {
            return Table::stored(&object.name, &object.sql);
        }
        let table = Table { name: object.name.clone(), ..Table::default() };
        if object.kind == ObjectKind::Table {
            let hidden_columns = vec![Column::named(&object.name), Column::named("rank")];
            return Ok(Table { columns: self.traced_columns(name)?, hidden_columns, ..table });
        }
        let view = StoredView::read(object)?;
        if view.is_invalid {
            return Err(Code::InvalidView.error(format!(
                "View '{}.{}' references invalid table(s) or column(s) or function(s)",
                name.database, view.name
            )));
        }
        let columns =
            if view.origin.is_some() { view.columns() } else { self.traced_columns(name)? };
        Ok(Table { is_view: true, columns, ..table })
    }

    /// The columns of a view without a source, or of a virtual table. One that SQLite traces to a column
    /// of a plain table has the type of that, and any other has none.
    fn traced_columns(&self, name: &TableName) -> Result<Vec<Column>> {
        let sql = format!("SELECT * FROM {}", self.sqlite_name(name));
        let statement = with_memory_limit(|| self.connection.prepare(&sql))?;
        let mut tables = BTreeMap::new();
        let mut columns = Vec::new();
        for metadata in statement.columns_with_metadata() {
            let mut column = Column::named(metadata.name());
            if let (Some(schema), Some(table), Some(origin)) =
                (metadata.database_name(), metadata.table_name(), metadata.origin_name())
            {
                if !tables.contains_key(table) {
                    let object = self.stored_object(schema, table, false)?;
                    let plain = object.filter(Object::is_plain_table);
                    let read = plain.map(|it| Table::stored(&it.name, &it.sql)).transpose()?;
                    tables.insert(table.to_owned(), read);
                }
                if let Some(traced) = tables[table].as_ref().and_then(|it| it.column(origin)) {
                    column.data_type = traced.data_type.clone();
                    column.declared.clone_from(&traced.declared);
                    column.holds_any = traced.holds_any;
                    column.collation = traced.collation;
                }
            }
            columns.push(column);
        }
        Ok(columns)
    }

    /// The indexes of a table, or of all tables if its name is empty.
    pub fn indexes(&self, table: &TableName) -> Result<Vec<Index>> {
        if let Some(temporary) = self.elsewhere(table) {
            return temporary.catalog().indexes(table);
        }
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

    /// The triggers that clients have made on a table, in the order in which they fire.
    pub fn triggers(&self, table: &TableName) -> Result<Vec<StoredTrigger>> {
        if let Some(temporary) = self.elsewhere(table) {
            return temporary.catalog().triggers(table);
        }
        let condition = "type = 'trigger' AND tbl_name = ?1 COLLATE NOCASE";
        let objects =
            self.objects_where(&self.schema(&table.database), condition, [&table.name])?;
        // SQLite fires the newest first.
        visible(objects).iter().rev().map(StoredTrigger::read).collect()
    }

    /// The `BEFORE` triggers for `event` that set a column of `NEW`, in the order in which they fire, each
    /// with what it is bound with. SQLite's triggers cannot do that, so the write itself has to.
    pub fn before_triggers(
        &self,
        table: &TableName,
        event: &str,
    ) -> Result<Vec<(Trigger, Context)>> {
        let mut found = Vec::new();
        for trigger in self.triggers(table)? {
            if trigger.head.timing == "BEFORE"
                && trigger.head.event == event
                && let Some((tree, origin)) = trigger.tree()?.zip(trigger.origin)
                && sets_new(&tree.body)
            {
                found.push((tree, origin.context(&table.database)));
            }
        }
        Ok(found)
    }

    /// The name of the FTS5 table behind the `FULLTEXT` key that has these columns, in any order.
    pub fn fulltext(&self, table: &TableName, columns: &[String]) -> Result<Option<String>> {
        let is_named = |name| columns.iter().any(|column| same_name(column, name));
        let indexes = self.indexes(table)?;
        let found = indexes.iter().find(|index| {
            index.is_fulltext
                && index.parts.len() == columns.len()
                && index.parts.iter().filter_map(KeyPart::column).all(is_named)
        });
        Ok(found.map(fulltext::table_name))
    }

    /// The collation that a new table in the main database gets.
    pub fn default_collation(&self) -> Result<Collation> {
        let Some(view) = self.stored_object("main", &hidden_name(DATABASE_NOTE), false)? else {
            return Ok(Collation::DEFAULT);
        };
        let source = Source::new(view.sql.into(), Quoting::STORED)?;
        let mut cursor = source.cursor();
        cursor.expect("CREATE VIEW")?;
        cursor.name()?;
        Ok(Note::read(&mut cursor)?.collation()?.unwrap_or(Collation::DEFAULT))
    }
}

/// The schema statements that give a database its default collation.
pub(in crate::sql) fn default_collation_statements(collation: Collation) -> Vec<String> {
    let name = quote_name(&hidden_name(DATABASE_NOTE));
    let note = Note { collation: Some(collation.name().to_owned()), ..Note::default() };
    let create = format!("CREATE VIEW {name}{} AS SELECT 1", note.comment_sql());
    let create = Some(create).filter(|_| collation != Collation::DEFAULT);
    [format!("DROP VIEW IF EXISTS {name}")].into_iter().chain(create).collect()
}

fn visible(mut objects: Vec<Object>) -> Vec<Object> {
    objects.retain(|object| !is_hidden(&object.name));
    objects
}

fn sets_new(steps: &[TriggerStep]) -> bool {
    steps.iter().any(|step| match step {
        TriggerStep::SetNew(..) => true,
        TriggerStep::If { branches, otherwise } => {
            branches.iter().any(|(_, steps)| sets_new(steps)) || sets_new(otherwise)
        }
        _ => false,
    })
}

impl TemporaryTable {
    pub fn catalog(&self) -> Catalog<'_> {
        Catalog::new(&self.connection, Some(&self.name.database), &[])
    }
}
