//! The connection that repeats logged changes, in recovery and on every kind of copy.
//!
//! The record already holds the effects of triggers and foreign keys, so both are off here. So are check
//! constraints, which the rows have passed at the source. Each row is compared with its before-image as it
//! changes.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::config::DbConfig;

use super::ignored::Ignored;
use super::table::{RowKey, TableShape};
use super::{bindable, counters, full_text};
use crate::log::{Change, Changes, Row, SqliteValue};
use crate::store::StoreError;
use crate::store::pages::{Draft, Pages};
use crate::store::sqlite::{
    Caller, Observer, PageView, RowEvent, RowImage, RowOperation, SqliteConnection, SqliteConnector,
};

const MISSING: &str = "a row is missing";

pub(in crate::store) struct Applier {
    connection: SqliteConnection,
    page_view: Arc<PageView>,
    overwritten: Arc<Mutex<Overwritten>>,
    tables: HashMap<String, TableShape>,
    ignored: Ignored,
    /// A buffer for the statement being built.
    sql: String,
}

/// The last row that was updated or deleted, as it was before.
#[derive(Default)]
struct Overwritten {
    rowid: Option<i64>,
    values: Vec<u8>,
}

impl Observer for Mutex<Overwritten> {
    fn observe(&self, event: &RowEvent) {
        if event.operation != RowOperation::Insert {
            let mut overwritten = self.lock();
            overwritten.rowid =
                event.row(RowImage::Before, &mut overwritten.values).map(|row| row.rowid);
        }
    }
}

impl Applier {
    /// The tables named in `ignored` are kept empty.
    pub fn open(
        connector: &SqliteConnector,
        pages: &Arc<Pages>,
        ignored: Vec<String>,
    ) -> Result<Applier, StoreError> {
        let overwritten = Arc::default();
        let (connection, page_view) = connector.open_writer(pages, &overwritten)?;
        connection.waive_rules()?;
        let sqlite = connection.enter(Caller::Store, None);
        // The tables behind an FTS5 index are written like any others.
        sqlite.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, false)?;
        // Nothing is ever rolled back: after an error, the connection and its draft are dropped.
        sqlite.execute_batch("PRAGMA main.journal_mode = OFF")?;
        if !ignored.is_empty() {
            // Rows that a filter drops must not stay readable in free pages.
            sqlite.execute_batch("PRAGMA secure_delete = ON")?;
        }
        let ignored = Ignored::load(sqlite, ignored)?;
        let tables = HashMap::new();
        Ok(Applier { connection, page_view, overwritten, tables, ignored, sql: String::new() })
    }

    /// The pages that change when the ignored tables are emptied.
    pub fn empty_ignored(mut self) -> Result<Option<Draft>, StoreError> {
        self.connection.run("BEGIN")?;
        self.ignored.empty(self.connection.enter(Caller::Store, None))?;
        self.commit()
    }

    /// Adds one transaction's changes to the open batch. After an error, throw the applier away.
    pub fn apply(&mut self, changes: Changes) -> Result<(), StoreError> {
        if !self.connection.is_in_transaction() {
            self.connection.run("BEGIN")?;
        }
        self.connection.enter(Caller::Store, None);
        let mut previous = None;
        for change in changes.iter() {
            let change = change?;
            let sqlite = self.connection.entered();
            match change {
                Change::Insert { table, after } => self.change_row(table, None, Some(after))?,
                Change::Update { table, before, after } => {
                    self.change_row(table, Some(before), Some(after))?
                }
                Change::Delete { table, before } => self.delete_row(table, before, previous)?,
                Change::Schema { sql } => {
                    self.tables.clear();
                    self.connection.change_schema(sql, None)?;
                    let sqlite = self.connection.enter(Caller::Store, None);
                    self.ignored.follow_schema(sqlite)?;
                    self.ignored.empty(sqlite)?;
                }
                Change::ClearCounters => counters::clear(sqlite)?,
                Change::Counter { row } => counters::set(sqlite, row)?,
            }
            previous = Some(change);
        }
        Ok(())
    }

    fn delete_row(
        &mut self,
        table: &str,
        row: Row,
        previous: Option<Change>,
    ) -> Result<(), StoreError> {
        let deleted = self.change_row(table, Some(row), None);
        let is_shadow = |_: &&str| self.tables.get(table).is_some_and(|table| table.is_shadow);
        let Some(index) = full_text::index_of_structure(table, row).filter(is_shadow) else {
            return deleted;
        };
        match deleted {
            // A missing row is tolerated, because at format level 1 a copy applied FTS5's raising of the
            // counter as a real delete of the structure record.
            Ok(()) | Err(StoreError::Diverged { detail: MISSING, .. }) => {}
            Err(error) => return Err(error),
        }
        if previous.is_some_and(|change| full_text::sets_option(change, index)) {
            let values = full_text::with_counter_raised(row)?;
            self.change_row(table, None, Some(Row::new(row.rowid, &values)))?;
        }
        Ok(())
    }

    fn change_row(
        &mut self,
        name: &str,
        before: Option<Row>,
        after: Option<Row>,
    ) -> Result<(), StoreError> {
        if self.ignored.contains(name) {
            return Ok(());
        }
        let sqlite = self.connection.entered();
        let diverged = |detail| StoreError::Diverged { table: name.to_owned(), detail };
        if !self.tables.contains_key(name) {
            let table =
                TableShape::load(sqlite, name)?.ok_or_else(|| diverged("it does not exist"))?;
            self.tables.insert(name.to_owned(), table);
        }
        let table = &self.tables[name];
        let filled = after.filter(|_| before.is_none()).and_then(|row| table.with_defaults(row));
        let after =
            after.map(|row| filled.as_ref().map_or(row, |values| Row::new(row.rowid, values)));
        let statement = RowStatement::new(table, &mut self.sql, before, after)?;
        self.overwritten.lock().rowid = None;
        statement.ok_or_else(|| diverged("it has other columns"))?.run(sqlite)?;
        let Overwritten { rowid, values } = &*self.overwritten.lock();
        match (before, rowid.map(|rowid| Row::new(rowid, values))) {
            (Some(_), None) => Err(diverged(MISSING)),
            (Some(expected), Some(found)) if !is_same(found, expected) => {
                Err(diverged("a row has other values"))
            }
            _ => Ok(()),
        }
    }

    /// Ends the batch. Its pages must be installed, or the applier thrown away.
    pub fn commit(&mut self) -> Result<Option<Draft>, StoreError> {
        self.connection.run("COMMIT")?;
        Ok(self.page_view.take_draft())
    }
}

/// The statement that changes one row.
struct RowStatement<'a> {
    sql: &'a mut String,
    parameters: Vec<SqliteValue<'a>>,
}

impl<'a> RowStatement<'a> {
    /// `None` if the rows do not fit the table.
    fn new(
        table: &TableShape,
        sql: &'a mut String,
        before: Option<Row<'a>>,
        after: Option<Row<'a>>,
    ) -> Result<Option<RowStatement<'a>>, StoreError> {
        let decode = |row: Row<'a>| {
            Ok::<_, StoreError>((row.rowid, row.values().collect::<Result<Vec<_>, _>>()?))
        };
        let before = before.map(decode).transpose()?;
        let after = after.map(decode).transpose()?;
        if before.iter().chain(&after).any(|(_, values)| values.len() != table.columns.len()) {
            return Ok(None);
        }
        sql.clear();
        let mut statement =
            RowStatement { sql, parameters: Vec::with_capacity(table.columns.len() + 2) };
        match (&before, &after) {
            (None, Some(after)) => statement.insert(table, after),
            (Some(before), Some(after)) => statement.update(table, before, after),
            _ => statement.sql.extend(["DELETE FROM ", &table.name]),
        }
        if let Some(before) = &before {
            statement.locate(table, before);
        }
        Ok(Some(statement))
    }

    /// `OR ABORT` overrides a table's own conflict clauses, which would hide divergence.
    fn insert(&mut self, table: &TableShape, after: &Decoded<'a>) {
        self.sql.extend(["INSERT OR ABORT INTO ", &table.name, " ("]);
        for (name, value) in written(table, after) {
            self.sql.extend([name, ","]);
            self.parameters.push(value);
        }
        self.sql.pop();
        self.sql.push_str(") VALUES (?");
        self.sql.extend(self.parameters[1..].iter().map(|_| ",?"));
        self.sql.push(')');
    }

    /// Sets only the columns that differ, so that SQLite need not update the indexes on the others.
    fn update(&mut self, table: &TableShape, before: &Decoded<'a>, after: &Decoded<'a>) {
        self.sql.extend(["UPDATE OR ABORT ", &table.name, " SET "]);
        let differing =
            written(table, after).zip(written(table, before)).filter(|(new, old)| new != old);
        let mut assignments = differing.map(|(new, _)| new).peekable();
        // An update that changes nothing still runs, so that its before-image is compared.
        let fallback = written(table, after).last().filter(|_| assignments.peek().is_none());
        for (name, value) in assignments.chain(fallback) {
            self.sql.extend([name, "=?,"]);
            self.parameters.push(value);
        }
        self.sql.pop();
    }

    fn locate(&mut self, table: &TableShape, (rowid, values): &Decoded<'a>) {
        match &table.key {
            RowKey::Rowid(name) => {
                self.sql.extend([" WHERE ", name, "=?"]);
                self.parameters.push(SqliteValue::Integer(*rowid));
            }
            RowKey::Columns(key) => {
                for (index, (column, collation)) in key.iter().enumerate() {
                    let word = if index == 0 { "WHERE" } else { "AND" };
                    let name = &table.columns[*column].name;
                    write!(self.sql, " {word} {name}=? COLLATE {collation}")
                        .expect("a String takes any text");
                    self.parameters.push(values[*column]);
                }
            }
        }
    }

    fn run(self, sqlite: &rusqlite::Connection) -> Result<(), StoreError> {
        let mut statement = sqlite.prepare_cached(self.sql)?;
        for (parameter, value) in (1..).zip(self.parameters) {
            statement.raw_bind_parameter(parameter, bindable(value))?;
        }
        statement.raw_execute()?;
        Ok(())
    }
}

/// A row's rowid and values.
type Decoded<'a> = (i64, Vec<SqliteValue<'a>>);

/// The names and values that a statement sets to write the row.
fn written<'t, 'a>(
    table: &'t TableShape,
    (rowid, values): &'t Decoded<'a>,
) -> impl Iterator<Item = (&'t str, SqliteValue<'a>)> {
    let rowid = match &table.key {
        RowKey::Rowid(name) => Some((name.as_str(), SqliteValue::Integer(*rowid))),
        RowKey::Columns(_) => None,
    };
    let columns = table.columns.iter().zip(values).filter(|(column, _)| column.is_written);
    rowid.into_iter().chain(columns.map(|(column, &value)| (column.name.as_str(), value)))
}

/// Compares two rows, taking an integer and a float of the same value as equal. If a row does not store a
/// `REAL` column whose default is a whole number, the pre-update hook reports that default as an integer.
fn is_same(one: Row, other: Row) -> bool {
    let is_alike = |pair| match pair {
        (Ok(SqliteValue::Integer(whole)), Ok(SqliteValue::Real(bits)))
        | (Ok(SqliteValue::Real(bits)), Ok(SqliteValue::Integer(whole))) => {
            (whole as f64).to_bits() == bits
        }
        (one, other) => one == other,
    };
    one == other || one.rowid == other.rowid && one.values().zip(other.values()).all(is_alike)
}
