//! Text as a definition that is shown to a client quotes it.

use crate::sql::types::quote_string;

/// A string constant on one line, in MySQL's default quoting.
pub(super) fn shown_string(text: &str) -> String {
    quote_string(text).replace('\n', "\\n").replace('\r', "\\r")
}

/// SQLite's text as a client must write it, since MySQL's rules would give it another meaning.
pub(super) fn escape(sql: &str) -> String {
    format!("SQLITE({})", shown_string(sql))
}
