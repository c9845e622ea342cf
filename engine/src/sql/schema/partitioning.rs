//! A table's partitions, as the schema keeps them and a client is shown them. To SQLite they are the
//! constraint that `store::Partitions` describes.

use serde::{Deserialize, Serialize};

use super::quoting::{escape, shown_string};
use super::same_name;
use crate::sql::error::Result;
use crate::sql::syntax::definition::{Method, PartitionBy, partition_by};
use crate::sql::syntax::{Quoting, Source, quote_name};

/// All its text but `number_sql` is in MySQL's default quoting.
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
    pub fn phrase(self) -> &'static str {
        if self == Method::Range { "VALUES LESS THAN" } else { "VALUES IN" }
    }
}

impl Partitioning {
    pub fn method_name(&self) -> String {
        let method = if self.method == Method::Range { "RANGE" } else { "LIST" };
        format!("{method}{}", if self.by_columns { " COLUMNS" } else { "" })
    }

    pub fn uses(&self, column: &str) -> bool {
        self.columns.iter().any(|used| same_name(used, column))
    }

    /// SQLite's text for a key that is an expression, as the first test in `number_sql` has it.
    pub fn key_sql(&self) -> Option<String> {
        let source = Source::new(self.number_sql.clone().into(), Quoting::STORED).ok()?;
        let mut cursor = source.cursor();
        let opening = if self.method == Method::Range { "CASE WHEN ( (" } else { "CASE WHEN (" };
        (!self.by_columns && cursor.eat(opening)).then(|| cursor.verbatim_inside().ok())?
    }

    /// MySQL allows neither `/` nor `||` in a key, so a key that has one has SQLite's meaning.
    pub fn shown_key(&self) -> String {
        let is_sqlites = self.key.contains(['/', '|']) && !self.key.starts_with("SQLITE(");
        self.key_sql().filter(|_| is_sqlites).map_or_else(|| self.key.clone(), |sql| escape(&sql))
    }

    pub(super) fn shown_clause(&self) -> String {
        let define = |Partition { name, values, comment }: &Partition| {
            let mut text = format!("PARTITION {} {} ", quote_name(name), self.method.phrase());
            let is_bare = values == "MAXVALUE" && !self.by_columns;
            text += &if is_bare { values.clone() } else { format!("({values})") };
            if !comment.is_empty() {
                text += &format!(" COMMENT = {}", shown_string(comment));
            }
            text + " ENGINE = InnoDB"
        };
        let partitions = Vec::from_iter(self.partitions.iter().map(define)).join(",\n ");
        format!("PARTITION BY {} ({})\n({partitions})", self.method_name(), self.shown_key())
    }

    /// The clause that would define these partitions.
    pub fn tree(&self) -> Result<PartitionBy> {
        partition_by(&mut Source::new(self.shown_clause().into(), Quoting::default())?.cursor())
    }
}
