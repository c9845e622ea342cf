//! A trigger as SQLite keeps it.

use super::note::Note;
use super::quoting::escape;
use super::{Object, Origin};
use crate::sql::error::Result;
use crate::sql::syntax::definition::{TriggerHead, trigger, trigger_head};
use crate::sql::syntax::tree::Trigger;
use crate::sql::syntax::{Quoting, Source, quote_name};
use crate::sql::types::{Collation, Value};

#[derive(Clone, Debug)]
pub(in crate::sql) struct StoredTrigger {
    pub name: String,
    pub head: TriggerHead,
    /// All that follows the name, in SQLite's dialect.
    pub sql: String,
    /// Its text is what follows `FOR EACH ROW`.
    pub origin: Option<Origin>,
}

impl TriggerHead {
    /// SQLite and MySQL read this alike.
    pub fn text(&self) -> String {
        let columns = Vec::from_iter(self.columns.iter().map(|it| quote_name(it))).join(", ");
        let of = if columns.is_empty() { "" } else { " OF " };
        let table = quote_name(&self.table.name);
        format!("{} {}{of}{columns} ON {table} FOR EACH ROW", self.timing, self.event)
    }
}

impl StoredTrigger {
    pub fn read(object: &Object) -> Result<StoredTrigger> {
        let source = Source::new(object.sql.clone().into(), Quoting::STORED)?;
        let mut cursor = source.cursor();
        cursor.expect("CREATE TRIGGER")?;
        cursor.name()?;
        let note = Note::read(&mut cursor)?;
        let head = trigger_head(&mut cursor.clone())?;
        let rest = cursor.rest();
        let sql = String::from_utf8_lossy(cursor.typed(rest)).into_owned();
        Ok(StoredTrigger { name: object.name.clone(), head, sql, origin: note.source })
    }

    /// `CREATE TRIGGER` in SQLite's dialect.
    pub fn definition(&self) -> String {
        let note = Note::of_source(&self.origin);
        format!("CREATE TRIGGER {}{} {}", quote_name(&self.name), note.comment_sql(), self.sql)
    }

    /// Gives the trigger a body that names nothing, and fails the write that fires it.
    pub fn invalidate(&mut self, complaint: &str) {
        let message = Value::from(complaint).literal();
        self.sql = format!("{} BEGIN SELECT RAISE(ABORT, {message}); END", self.head.text());
    }

    pub fn shown_connection(&self) -> Collation {
        self.origin.as_ref().map_or(Collation::DEFAULT, Origin::connection)
    }

    /// The `sql_mode` of its source. There is one engine, so none is ever substituted.
    pub fn shown_mode(&self) -> String {
        let mode = self.origin.clone().unwrap_or_default().sql_mode();
        if mode.contains("STRICT") { mode + ",NO_ENGINE_SUBSTITUTION" } else { mode }
    }

    /// What follows `FOR EACH ROW`, for a client whose `sql_mode` is that of the source.
    pub fn shown_body(&self) -> Result<String> {
        if let Some(origin) = &self.origin {
            return Ok(origin.text.clone());
        }
        let source = Source::new(self.definition().into(), Quoting::STORED)?;
        let mut cursor = source.cursor();
        cursor.expect("CREATE TRIGGER")?;
        cursor.name()?;
        trigger_head(&mut cursor)?;
        let body = cursor.rest();
        Ok(escape(&String::from_utf8_lossy(cursor.typed(body))))
    }

    /// What `SHOW CREATE TRIGGER` shows.
    pub fn shown_definition(&self) -> Result<String> {
        let name = quote_name(&self.name);
        Ok(format!("CREATE TRIGGER {name} {} {}", self.head.text(), self.shown_body()?))
    }

    /// The tree of its source, if it has one.
    pub fn tree(&self) -> Result<Option<Trigger>> {
        let Some(origin) = &self.origin else { return Ok(None) };
        let source = Source::new(self.shown_definition()?.into(), origin.quoting())?;
        let mut cursor = source.cursor();
        cursor.expect("CREATE TRIGGER")?;
        cursor.name()?;
        trigger(&mut cursor).map(Some)
    }
}
