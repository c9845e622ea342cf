//! A table's partitions, which are kept in the constraint that `store::Partitions` describes.

use serde::{Deserialize, Serialize};

use super::Context;
use super::catalog::Catalog;
use super::cursor::{Cursor, Source, quote_name};
use super::lexer::Quoting;
use super::note::Note;
use super::table::Table;
use super::translator::Translator;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::quote_string;
use crate::store::PARTITIONS_CONSTRAINT;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(in crate::sql) enum Method {
    Range,
    List,
}

/// All its text but `number_sql` is in MySQL's dialect.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::sql) struct Partitioning {
    pub method: Method,
    pub by_columns: bool,
    /// The expression, or the list of columns.
    pub key: String,
    /// The columns that the key uses.
    pub columns: Vec<String>,
    pub partitions: Vec<Partition>,
    /// The number of a row's partition, or 0.
    #[serde(skip)]
    pub number_sql: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::sql) struct Partition {
    pub name: String,
    /// The bound or the members, without the parentheses around them all.
    pub values: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub comment: String,
}

impl Method {
    pub(super) fn phrase(self) -> &'static str {
        if self == Method::Range { "VALUES LESS THAN" } else { "VALUES IN" }
    }

    pub fn mismatch(self) -> SqlError {
        let message = format!("each partition of this table needs {}", self.phrase());
        Code::WrongPartitionValues.error(message)
    }
}

impl Partitioning {
    pub fn method_name(&self) -> String {
        let method = if self.method == Method::Range { "RANGE" } else { "LIST" };
        format!("{method}{}", if self.by_columns { " COLUMNS" } else { "" })
    }

    pub fn uses(&self, column: &str) -> bool {
        self.columns.iter().any(|used| used.eq_ignore_ascii_case(column))
    }

    /// Each partition as a client would define it.
    pub fn definitions(&self) -> Vec<String> {
        let define = |Partition { name, values, comment }: &Partition| {
            let text =
                format!("PARTITION {} {} ({values})", quote_name(name), self.method.phrase());
            if comment.is_empty() { text } else { text + " COMMENT = " + &quote_string(comment) }
        };
        self.partitions.iter().map(define).collect()
    }

    /// `PARTITION BY` with the same key, and these partitions.
    pub fn clause(&self, definitions: &[String]) -> String {
        format!(
            "PARTITION BY {} ({})\n({})",
            self.method_name(),
            self.key,
            definitions.join(",\n ")
        )
    }

    /// Reads a clause in MySQL's default quoting.
    pub fn parse(clause: &str, table: &Table, catalog: &Catalog) -> Result<Partitioning> {
        let (source, context) =
            (Source::new(clause.into(), Quoting::default())?, Context::default());
        let mut translator = Translator::for_schema(source.cursor(), &context, Some(catalog));
        let partitioning = translator.partitioning(table)?;
        translator.cursor.expect_end().map(|()| partitioning)
    }

    /// In SQLite's dialect.
    pub fn constraint(&self) -> String {
        let note = Note { partitioning: Some(self.clone()), ..Note::default() }.comment_sql();
        let name = quote_name(PARTITIONS_CONSTRAINT);
        format!("CONSTRAINT {name} CHECK ({note} {})", self.number_sql)
    }

    /// Reads back what follows the name in [`Partitioning::constraint`].
    pub(super) fn stored(cursor: &mut Cursor) -> Result<Option<Partitioning>> {
        cursor.expect("CHECK (")?;
        let (note, number) = (Note::read(cursor)?, cursor.skip_until(&[]));
        cursor.expect(")")?;
        Ok(note.partitioning.map(|it| Partitioning { number_sql: cursor.verbatim(number), ..it }))
    }
}
