//! Hashes of what databases hold, by which nodes are compared. They depend neither on the order of
//! rows and columns nor on where they are in the file.

use std::collections::BTreeMap;

use rusqlite::Connection;
use rusqlite::types::ValueRef;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128, xxh3_128_with_seed};

use super::{Interrupt, Scope, StoreError, View, full_text_index_of, quote};
use crate::host::Host;
use crate::log::SqliteValue;

/// The digest of each table and view, by name.
pub(crate) type DatabaseDigest = BTreeMap<String, TableDigest>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TableDigest {
    /// A hash of the table's definition, its indexes and its triggers.
    pub schema: u128,
    /// `None` for a view, and for a table whose rows this node leaves out.
    pub rows: Option<RowsDigest>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RowsDigest {
    pub count: u64,
    values: u128,
}

/// Stops the hashing if nobody waits for it any more.
struct StopOnDrop(Interrupt);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.raise();
    }
}

impl View {
    /// Reads every row of every database.
    pub async fn digest(
        &self,
        host: &Host,
    ) -> Result<BTreeMap<String, DatabaseDigest>, StoreError> {
        let stop = StopOnDrop(Interrupt::default());
        let view = self.clone();
        let interrupt = stop.0.clone();
        let job = move || {
            let scope = Scope { attached: &[], interrupt: &interrupt };
            let of = |name: &str| {
                let ignored = view.ignored_tables(name);
                Ok((
                    name.to_owned(),
                    view.read(Some(name), scope, |sqlite| database(sqlite, &ignored))?,
                ))
            };
            view.databases().map(of).collect()
        };
        host.blocking(job).await
    }
}

fn database(sqlite: &Connection, ignored: &[String]) -> Result<DatabaseDigest, StoreError> {
    let mut digest = DatabaseDigest::new();
    // Each copy gathers the planner's statistics for itself.
    let mut objects = sqlite.prepare(
        "SELECT tbl_name, coalesce(sql, ''), type = 'table' AND rootpage > 0,
                name IN (SELECT name FROM temp.pragma_table_list WHERE type = 'shadow')
         FROM sqlite_master WHERE tbl_name NOT GLOB 'sqlite_stat*'",
    )?;
    for object in objects.query_map([], |row| <(String, String, bool, bool)>::try_from(row))? {
        let (name, definition, has_rows, is_shadow) = object?;
        let table = digest.entry(name.clone()).or_default();
        table.schema = table.schema.wrapping_add(xxh3_128(definition.as_bytes()));
        let owner = full_text_index_of(&name).filter(|_| is_shadow).unwrap_or(&name);
        if has_rows && !ignored.iter().any(|table| table.eq_ignore_ascii_case(owner)) {
            table.rows = Some(rows(sqlite, &name)?);
        }
    }
    Ok(digest)
}

fn rows(sqlite: &Connection, name: &str) -> Result<RowsDigest, StoreError> {
    let mut digest = RowsDigest::default();
    let mut select = sqlite.prepare(&format!("SELECT * FROM {}", quote(name)))?;
    let seeds: Vec<u64> = select.column_names().map(|it| xxh3_64(it.as_bytes())).collect();
    let mut rows = select.raw_query();
    let mut encoded = Vec::new();
    while let Some(row) = rows.next()? {
        let mut sum = 0u128;
        for (index, &seed) in seeds.iter().enumerate() {
            let value = match row.get_ref_unwrap(index) {
                ValueRef::Null => continue,
                ValueRef::Integer(integer) => SqliteValue::Integer(integer),
                ValueRef::Real(real) => SqliteValue::Real(real.to_bits()),
                ValueRef::Text(text) => SqliteValue::Text(text),
                ValueRef::Blob(blob) => SqliteValue::Blob(blob),
            };
            encoded.clear();
            value.encode_into(&mut encoded);
            sum = sum.wrapping_add(xxh3_128_with_seed(&encoded, seed));
        }
        // Hash the row's sum again. Otherwise two rows could swap a value without changing the digest.
        digest.values = digest.values.wrapping_add(xxh3_128(&sum.to_le_bytes()));
        digest.count += 1;
    }
    Ok(digest)
}
