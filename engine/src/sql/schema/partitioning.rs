//! A table's partitions, as the schema keeps them and a client is shown them.

use serde::{Deserialize, Serialize};

use super::cursor::quote_name;
use crate::sql::error::{Code, SqlError};
use crate::sql::types::quote_string;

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
}
