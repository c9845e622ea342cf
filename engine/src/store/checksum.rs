//! A digest of a table's rows, for comparing copies.

use xxhash_rust::xxh3::xxh3_64;

use super::changes::encode_result;
use super::{StoreError, quote};

/// The sum of a hash of each row's values, so neither their order nor their rowids count.
///
/// Users keep these checksums and compare them across versions, so the result must never change.
pub(crate) fn table_checksum(
    sqlite: &rusqlite::Connection,
    table: &str,
) -> Result<u64, StoreError> {
    let mut select = sqlite.prepare(&format!("SELECT 0, * FROM main.{}", quote(table)))?;
    let mut rows = select.raw_query();
    let mut values = Vec::new();
    let mut sum = 0u64;
    while let Some(row) = rows.next()? {
        encode_result(row, &mut values)?;
        sum = sum.wrapping_add(xxh3_64(&values));
    }
    Ok(sum)
}
