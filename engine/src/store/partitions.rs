//! Which partition a row is in.
//!
//! Partitions are logical. A partitioned table is one SQLite table with a check constraint, whose
//! value is the number of the row's partition, or 0 if there is none for it.

use rusqlite::OptionalExtension;

use super::changes::bindable;
use super::{StoreError, collation_of, quote};
use crate::log::Row;

/// The name of that constraint.
pub(crate) const PARTITIONS_CONSTRAINT: &str = "#partitions";

/// The partitioning of one table. It is valid until the table's schema changes.
pub(crate) struct Partitions {
    /// A query that takes the values of a row as its parameters, and returns the number of the row's
    /// partition.
    query: String,
}

impl Partitions {
    /// `None` if the main database has no such partitioned table.
    pub fn of(sqlite: &rusqlite::Connection, table: &str) -> Result<Option<Self>, StoreError> {
        let definition: Option<String> = sqlite
            .prepare_cached(
                "SELECT sql FROM main.sqlite_schema WHERE type = 'table' AND name = ?1 COLLATE NOCASE",
            )?
            .query_one([table], |row| row.get(0))
            .optional()?;
        let Some(number) = definition.as_deref().and_then(constraint) else { return Ok(None) };
        let all = sqlite.prepare_cached(&format!("SELECT * FROM main.{}", quote(table)))?;
        let parameter = |name: &str| {
            let collation = quote(&collation_of(sqlite, table, name)?);
            Ok(format!("? COLLATE {collation} AS {}", quote(name)))
        };
        let columns = all.column_names().map(parameter).collect::<Result<Vec<_>, StoreError>>()?;
        Ok(Some(Partitions {
            query: format!("SELECT {number} FROM (SELECT {})", columns.join(", ")),
        }))
    }

    /// The partitions count from 1. A row that is in none has 0.
    pub fn number_of(&self, sqlite: &rusqlite::Connection, row: Row) -> Result<u32, StoreError> {
        let mut statement = sqlite.prepare_cached(&self.query)?;
        for (parameter, value) in (1..).zip(row.values()) {
            statement.raw_bind_parameter(parameter, bindable(value?))?;
        }
        let mut rows = statement.raw_query();
        Ok(rows.next()?.ok_or(rusqlite::Error::QueryReturnedNoRows)?.get(0)?)
    }
}

/// Finds the expression of the partitions constraint in a table's definition, including its parentheses.
/// Text that only looks like the constraint, inside a quoted name, a string or a comment, is skipped.
fn constraint(definition: &str) -> Option<&str> {
    let opening = format!("CONSTRAINT `{PARTITIONS_CONSTRAINT}` CHECK ");
    let mut offsets = outside_quotes(definition);
    let start = offsets.find(|at| definition[*at..].starts_with(&opening))? + opening.len();
    let rest = &definition[start..];
    let mut depth = 0;
    let end = outside_quotes(rest).find(|at| {
        depth += i32::from(rest[*at..].starts_with('(')) - i32::from(rest[*at..].starts_with(')'));
        depth == 0
    })?;
    rest.get(..=end)
}

/// The offset of each character that is not inside quotes or a comment.
fn outside_quotes(sql: &str) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(0), |at| {
        let rest = &sql[*at..];
        let length = match rest.chars().next()? {
            mark @ ('\'' | '"' | '`') => rest[1..].find(mark)? + 2,
            '/' if rest.starts_with("/*") => rest[2..].find("*/")? + 4,
            other => other.len_utf8(),
        };
        Some(at + length)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::SqliteValue;

    #[test]
    fn a_row_is_placed_by_the_constraint_and_not_by_what_looks_like_it() {
        crate::configure_sqlite();
        let sqlite = rusqlite::Connection::open_in_memory().unwrap();
        let decoy = "CONSTRAINT `#partitions` CHECK (9)";
        let schema = format!(
            "CREATE TABLE plain (a DEFAULT '{decoy}');
             CREATE TABLE t (\"é'\" /* {decoy} */ AS (1), `a)` DEFAULT 'it''s {decoy}',
               CONSTRAINT `#partitions` CHECK (/* ) */ CASE WHEN (`a)`) < 10 THEN 1
                 WHEN `a)` < 20 THEN 2 ELSE 0 END), CHECK (1))"
        );
        sqlite.execute_batch(&schema).unwrap();
        assert!(Partitions::of(&sqlite, "plain").unwrap().is_none());
        assert!(Partitions::of(&sqlite, "missing").unwrap().is_none());

        let partitions = Partitions::of(&sqlite, "T").unwrap().unwrap();
        let numbers = [9, 10, 20].map(|key| {
            let mut values = Vec::new();
            SqliteValue::Absent.encode_into(&mut values);
            SqliteValue::Integer(key).encode_into(&mut values);
            partitions.number_of(&sqlite, Row::new(1, &values)).unwrap()
        });
        assert_eq!(numbers, [1, 2, 0]);
    }
}
