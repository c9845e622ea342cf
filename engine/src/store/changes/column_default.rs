//! The value of a column in a row that was written before the column was added, and so does not store it.
//!
//! That is not always the value that an `INSERT` would make of the default: in a `TEXT` column, `2.50`
//! keeps its trailing zero. So the value is found by making such a row in a scratch database and reading
//! it.

use std::sync::OnceLock;

use super::loggable;
use crate::log::SqliteValue;

pub(super) struct ColumnDefault {
    /// SQL that creates a table with one row, and then adds the column.
    script: String,
    not_null: bool,
    encoded: OnceLock<Vec<u8>>,
}

impl ColumnDefault {
    /// `kind` and `sql` are the type and the default as `table_xinfo` gives them.
    pub fn new(kind: &str, sql: &str, not_null: bool, is_strict: bool) -> ColumnDefault {
        // `table_xinfo` omits the parentheses around an expression, so they are put back. A bare word must
        // not get any.
        let is_word = !sql.contains('(') || sql.starts_with(['"', '`', '[']);
        let default = if is_word { sql.to_owned() } else { format!("({sql})") };
        let strict = if is_strict { "STRICT" } else { "" };
        let script = format!(
            "CREATE TABLE t (k INT) {strict}; INSERT INTO t VALUES (0); ALTER TABLE t ADD c {kind} DEFAULT {default}"
        );
        ColumnDefault { script, not_null, encoded: OnceLock::new() }
    }

    /// Whether a logged value stands for the default. The first format level logged NULL for it.
    pub fn fills(&self, value: SqliteValue) -> bool {
        value == SqliteValue::Absent || value == SqliteValue::Null && self.not_null
    }

    /// The encoded default, computed on first use. SQLite refuses to add a column whose default is not a
    /// constant, so such a default reads as NULL.
    pub fn encoded(&self) -> &[u8] {
        self.encoded.get_or_init(|| {
            let mut encoded = Vec::new();
            let read = rusqlite::Connection::open_in_memory().and_then(|sqlite| {
                sqlite.execute_batch(&self.script)?;
                sqlite.query_one("SELECT c FROM t", [], |row| {
                    row.get_ref(0).map(|it| loggable(it).encode_into(&mut encoded))
                })
            });
            if read.is_err() {
                SqliteValue::Null.encode_into(&mut encoded);
            }
            encoded
        })
    }
}
