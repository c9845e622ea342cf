//! The names of objects in a schema.

use crate::sql::syntax::quote_name;

/// Starts the name of each object that the server keeps for itself in a client's database.
const HIDDEN_PREFIX: &str = "#mysql1_";

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct TableName {
    pub database: String,
    pub name: String,
}

impl TableName {
    /// The name under which a system table is kept.
    pub fn system_name(&self) -> String {
        format!("{}.{}", self.database, self.name).to_ascii_lowercase()
    }

    pub fn is_same(&self, other: &TableName) -> bool {
        same_name(&self.database, &other.database) && same_name(&self.name, &other.name)
    }
}

/// Names ignore ASCII case, as they do in SQLite.
pub(in crate::sql) fn same_name(one: &str, other: &str) -> bool {
    one.eq_ignore_ascii_case(other)
}

pub(in crate::sql) fn hidden_name(name: &str) -> String {
    format!("{HIDDEN_PREFIX}{name}")
}

pub(in crate::sql) fn is_hidden(name: &str) -> bool {
    name.get(..HIDDEN_PREFIX.len()).is_some_and(|start| same_name(start, HIDDEN_PREFIX))
}

/// `(a, b)`.
pub(in crate::sql) fn name_list(names: &[String]) -> String {
    format!("({})", names.iter().map(|name| quote_name(name)).collect::<Vec<_>>().join(", "))
}
