//! A view as SQLite keeps it.

use super::note::Note;
use super::quoting::escape;
use super::{Column, Object, Origin, name_list};
use crate::sql::error::Result;
use crate::sql::syntax::{Quoting, Source, parse_data_type, quote_name};
use crate::sql::types::{Collation, DataType, Type};

#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::sql) struct StoredView {
    pub name: String,
    /// The names of its columns. A view without a source may leave them to its query.
    pub names: Vec<String>,
    /// Whether the client listed the names.
    pub lists_names: bool,
    /// The query, in SQLite's dialect.
    pub sql: String,
    pub origin: Option<Origin>,
    /// The columns of the query, under its own names for them. Empty without a source.
    pub selected: Vec<Column>,
    /// The source names what no longer exists. As in MySQL, the view cannot be read until that is back.
    pub is_invalid: bool,
    /// `SQL SECURITY INVOKER`. That changes nothing here, where a view and its tables have the same grants, but
    /// a dump must take it back to MySQL.
    pub runs_as_invoker: bool,
}

impl StoredView {
    pub fn read(object: &Object) -> Result<StoredView> {
        let source = Source::new(object.sql.clone().into(), Quoting::STORED)?;
        let mut cursor = source.cursor();
        cursor.expect("CREATE VIEW")?;
        cursor.name()?;
        let note = Note::read(&mut cursor)?;
        let names = if cursor.is("(") { cursor.name_list()? } else { Vec::new() };
        cursor.expect("AS")?;
        let query = cursor.rest();
        Ok(StoredView {
            name: object.name.clone(),
            lists_names: !names.is_empty() && !note.implicit,
            names,
            sql: String::from_utf8_lossy(cursor.typed(query)).into_owned(),
            selected: note.columns.iter().map(noted_column).collect::<Result<_>>()?,
            origin: note.source,
            is_invalid: note.inactive,
            runs_as_invoker: note.invoker,
        })
    }

    pub fn set_query(&mut self, sql: String, selected: Vec<(String, Type)>) {
        let column = |(name, of): (String, Type)| {
            let Type { data_type, collation, nullable, .. } = of;
            Column { name, data_type, collation, not_null: !nullable, ..Column::default() }
        };
        self.sql = sql;
        self.selected = selected.into_iter().map(column).collect();
        self.is_invalid = false;
    }

    /// Gives the view a query that names no table, so that it is in the way of no change to one. The query
    /// overflows, in case another stored object reads the view.
    pub fn invalidate(&mut self) {
        let nulls = vec!["NULL"; self.names.len()].join(", ");
        self.sql = format!("SELECT {nulls} WHERE abs(-9223372036854775807 - 1)");
        self.is_invalid = true;
    }

    /// Empty without a source.
    pub fn columns(&self) -> Vec<Column> {
        let named =
            |(name, column): (&String, &Column)| Column { name: name.clone(), ..column.clone() };
        self.names.iter().zip(&self.selected).map(named).collect()
    }

    /// `CREATE VIEW` in SQLite's dialect.
    pub fn definition(&self) -> String {
        let column = |column: &Column| Note {
            name: Some(column.name.clone()),
            data_type: Some(column.data_type.to_string()),
            collation: Some(column.collation.name().to_owned()),
            not_null: column.not_null,
            ..Note::default()
        };
        let note = Note {
            columns: self.selected.iter().map(column).collect(),
            implicit: !self.lists_names && !self.names.is_empty(),
            inactive: self.is_invalid,
            invoker: self.runs_as_invoker,
            ..Note::of_source(&self.origin)
        };
        let names = if self.names.is_empty() { String::new() } else { name_list(&self.names) };
        format!(
            "CREATE VIEW {}{} {names} AS {}",
            quote_name(&self.name),
            note.comment_sql(),
            self.sql
        )
    }

    pub fn shown_connection(&self) -> Collation {
        self.origin.as_ref().map_or(Collation::DEFAULT, Origin::connection)
    }

    pub fn security(&self) -> &'static str {
        if self.runs_as_invoker { "INVOKER" } else { "DEFINER" }
    }

    pub fn shown_query(&self) -> String {
        self.origin.as_ref().and_then(Origin::portable).unwrap_or_else(|| escape(&self.sql))
    }

    /// What `SHOW CREATE VIEW` shows.
    pub fn shown_definition(&self) -> String {
        let query = self.shown_query();
        // The name of a computed column is its text, which showing may have changed.
        let is_plain = |name: &String| name.chars().all(|it| it.is_alphanumeric() || it == '_');
        let needs_names = self.lists_names
            || !self.names.iter().all(is_plain)
            || !self.names.is_empty() && query.starts_with("SQLITE(");
        format!(
            "CREATE ALGORITHM=UNDEFINED SQL SECURITY {} VIEW {}{} AS {query}",
            self.security(),
            quote_name(&self.name),
            if needs_names { format!(" {}", name_list(&self.names)) } else { String::new() },
        )
    }
}

fn noted_column(note: &Note) -> Result<Column> {
    let data_type = match note.data_type.as_deref().unwrap_or("any") {
        "null" => DataType::Null,
        "truth" => DataType::Truth,
        spelling => parse_data_type(spelling)?,
    };
    let column = Column { data_type, not_null: note.not_null, ..Column::default() };
    Ok(Column {
        name: note.name.clone().unwrap_or_default(),
        collation: note.collation()?.unwrap_or(column.collation),
        ..column
    })
}
