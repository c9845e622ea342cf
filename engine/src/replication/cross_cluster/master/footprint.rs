//! Works out a task's footprint (what it reads and writes) from its changes and its database's schema.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::hash::{Hash, Hasher};

use rusqlite::Connection;
use xxhash_rust::xxh3::Xxh3Default;

use super::groups::{ConflictKey, Footprint};
use crate::log::{Change, Changes, Row, SqliteValue};
use crate::replication::cross_cluster::{Intent, Operation};
use crate::store::{Partitions, StoreError, collation_of, sort_key};

/// What is known of one database's schema. Tables are by name in lower case.
#[derive(Default)]
pub(super) struct Shapes {
    /// Each table's definition with its indexes and triggers, to tell which a schema change touched.
    definitions: Option<BTreeMap<String, String>>,
    tables: BTreeMap<String, ConflictShape>,
}

struct ConflictShape {
    /// The table's own schema first, and then those of the tables that it refers to.
    schemas: Vec<ConflictKey>,
    keys: Vec<TableKey>,
    partitions: Option<Partitions>,
}

/// A unique key or a foreign key of a table. A foreign key has the same `name` as the key that it refers to,
/// so that rows with equal values in the two conflict.
struct TableKey {
    name: ConflictKey,
    /// Ordered by the names of the referenced columns.
    columns: Vec<KeyColumn>,
}

struct KeyColumn {
    index: usize,
    /// The collation under which the key is unique, if it is one of MySQL's. SQLite's own need no name,
    /// since [`comparable`] allows for them all.
    collation: Option<String>,
}

impl Shapes {
    /// Returns what `changes` touch. `sqlite` must show the database as it is after those changes.
    pub fn footprint(
        &mut self,
        sqlite: &Connection,
        changes: Changes,
        intent: &Intent,
    ) -> Footprint {
        let traced = if changes.iter().any(|change| matches!(change, Ok(Change::Schema { .. }))) {
            self.trace_schema_change(sqlite, changes, intent)
        } else {
            self.trace_rows(sqlite, changes)
        };
        traced.unwrap_or_else(|_| {
            *self = Shapes::default();
            Footprint::everything()
        })
    }

    /// If the table is partitioned, replaces an append or a table's creation with its partitioned variant.
    pub fn refine(&mut self, sqlite: &Connection, intent: Intent) -> Intent {
        let operation = match intent.operation {
            Operation::Append => Operation::AppendToPartitions,
            Operation::CreateTable => Operation::CreatePartitionedTable,
            _ => return intent,
        };
        match intent.table.as_ref().map(|table| self.shape(sqlite, table)) {
            Some(Ok(ConflictShape { partitions: Some(_), .. })) => Intent { operation, ..intent },
            _ => intent,
        }
    }

    fn shape(&mut self, sqlite: &Connection, table: &str) -> Result<&ConflictShape, StoreError> {
        Ok(match self.tables.entry(table.to_ascii_lowercase()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let shape = ConflictShape::load(sqlite, unknown.key())?;
                unknown.insert(shape)
            }
        })
    }

    fn trace_rows(
        &mut self,
        sqlite: &Connection,
        changes: Changes,
    ) -> Result<Footprint, StoreError> {
        if self.definitions.is_none() {
            self.definitions = Some(definitions(sqlite)?);
        }
        let mut footprint = Footprint::default();
        for change in changes.iter() {
            let Some((table, rows)) = rows_of(change?) else { continue };
            let shape = self.shape(sqlite, table)?;
            for row in rows.into_iter().flatten() {
                shape.trace(sqlite, row, &mut footprint)?;
            }
            if footprint.is_too_large() {
                return Ok(Footprint::everything());
            }
        }
        Ok(footprint)
    }

    /// The footprint of a task that changes the schema. Its rows may match either the old or the new schema,
    /// so the task claims the whole of each table that it touches.
    fn trace_schema_change(
        &mut self,
        sqlite: &Connection,
        changes: Changes,
        intent: &Intent,
    ) -> Result<Footprint, StoreError> {
        let old = std::mem::take(self).definitions;
        let new = &*self.definitions.insert(definitions(sqlite)?);
        let Some((old, named)) = old.zip(intent.table.as_ref()) else {
            return Ok(Footprint::everything());
        };
        let mut footprint = Footprint::default();
        // A table that is dropped and made again, as by `TRUNCATE`, can look just as it did.
        footprint.write(schema_of(named));
        for table in old.keys().chain(new.keys()).filter(|name| old.get(*name) != new.get(*name)) {
            footprint.write(schema_of(table));
        }
        for change in changes.iter() {
            rows_of(change?).inspect(|(table, _)| footprint.write(schema_of(table)));
        }
        Ok(footprint)
    }
}

impl ConflictShape {
    fn load(sqlite: &Connection, table: &str) -> Result<ConflictShape, StoreError> {
        // One row for each column of each key: the key, the table that owns the key, the column's name in
        // that table, the column's index in this table, and the collation if the key has its own.
        const KEY_COLUMNS: &str = "
            SELECT 'primary', ?1, lower(name), cid, NULL FROM temp.pragma_table_xinfo(?1, 'main') WHERE pk > 0
            UNION ALL
            SELECT 'index ' || list.name, ?1, lower(part.name), part.cid, part.coll
            FROM temp.pragma_index_list(?1, 'main') AS list, temp.pragma_index_xinfo(list.name, 'main') AS part
            WHERE list.\"unique\" AND list.origin != 'pk' AND part.key
            UNION ALL
            SELECT 'foreign ' || part.id, lower(part.\"table\"),
                lower(coalesce(part.\"to\",
                    (SELECT name FROM temp.pragma_table_xinfo(part.\"table\", 'main') WHERE pk = part.seq + 1))),
                own.cid, NULL
            FROM temp.pragma_foreign_key_list(?1, 'main') AS part, temp.pragma_table_xinfo(?1, 'main') AS own
            WHERE own.name = part.\"from\" COLLATE NOCASE
            ORDER BY 1, 3";
        type Part = (String, String, Option<String>, i64, Option<String>);
        let parts: Vec<Part> = sqlite
            .prepare_cached(KEY_COLUMNS)?
            .query_map([table], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        let partitions = Partitions::of(sqlite, table)?;
        let mut shape =
            ConflictShape { schemas: vec![schema_of(table)], keys: Vec::new(), partitions };
        for key in parts.chunk_by(|left, right| left.0 == right.0) {
            let owner = &key[0].1;
            let names = Vec::from_iter(key.iter().map(|part| &part.2));
            let mut columns = Vec::new();
            for (_, _, name, index, collation) in key {
                // An expression in an index has no column. Leaving it out is safe: it only makes more values
                // conflict.
                let Ok(index) = usize::try_from(*index) else { continue };
                // A foreign key's parent may not exist.
                let declared = || collation_of(sqlite, owner, name.as_ref()?).ok();
                let collation = collation.clone().or_else(declared);
                let collation = collation.filter(|it| it.starts_with("mysql"));
                columns.push(KeyColumn { index, collation });
            }
            shape.keys.push(TableKey { name: claim(("key", owner, names)), columns });
            shape.schemas.push(schema_of(owner));
        }
        shape.schemas.dedup();
        Ok(shape)
    }

    fn trace(
        &self,
        sqlite: &Connection,
        row: Row,
        footprint: &mut Footprint,
    ) -> Result<(), StoreError> {
        let values = row.values().collect::<Result<Vec<_>, _>>()?;
        self.schemas.iter().for_each(|&schema| footprint.read(schema));
        let partition =
            self.partitions.as_ref().map(|all| all.number_of(sqlite, row)).transpose()?;
        footprint.write(claim(("chunk", self.schemas[0], partition)));
        for TableKey { name, columns } in &self.keys {
            let parts = columns.iter().map(|column| column.comparable(sqlite, &values));
            if let Some(parts) = parts.collect::<Result<Option<Vec<_>>, _>>()? {
                footprint.write(claim((name, parts)));
            }
        }
        Ok(())
    }
}

impl KeyColumn {
    /// Like [`comparable`], for this column of a row.
    fn comparable(
        &self,
        sqlite: &Connection,
        row: &[SqliteValue],
    ) -> Result<Option<ConflictKey>, StoreError> {
        let Some(&value) = row.get(self.index) else { return Ok(None) };
        let Some(collation) = &self.collation else { return Ok(comparable(value)) };
        let text = match value {
            SqliteValue::Text(bytes) => String::from_utf8_lossy(bytes),
            // A child's number refers to the parent that has its digits.
            SqliteValue::Integer(integer) => integer.to_string().into(),
            other => return Ok(comparable(other)),
        };
        Ok(Some(claim(sort_key(sqlite, collation, &text)?)))
    }
}

fn rows_of(change: Change<'_>) -> Option<(&str, [Option<Row<'_>>; 2])> {
    match change {
        Change::Insert { table, after: row } | Change::Delete { table, before: row } => {
            Some((table, [Some(row), None]))
        }
        Change::Update { table, before, after } => Some((table, [Some(before), Some(after)])),
        Change::Schema { .. } | Change::ClearCounters | Change::Counter { .. } => None,
    }
}

fn definitions(sqlite: &Connection) -> rusqlite::Result<BTreeMap<String, String>> {
    let sql = "SELECT lower(tbl_name), total(rootpage) || coalesce(group_concat(sql), '')
               FROM main.sqlite_schema GROUP BY 1";
    sqlite.prepare_cached(sql)?.query_map([], |row| row.try_into())?.collect()
}

/// A hash that is the same for any two values that SQLite's affinities and collations may treat as equal.
/// Returns `None` for NULL, which equals nothing.
fn comparable(value: SqliteValue) -> Option<ConflictKey> {
    let of_number = |number: f64| claim((number + 0.0).to_bits());
    Some(match value {
        SqliteValue::Null => return None,
        SqliteValue::Absent => 0,
        SqliteValue::Integer(integer) => of_number(integer as f64),
        SqliteValue::Real(bits) => of_number(f64::from_bits(bits)),
        SqliteValue::Blob(bytes) => claim(bytes),
        SqliteValue::Text(bytes) => {
            let text = String::from_utf8_lossy(bytes);
            text.trim().parse().map_or_else(|_| claim(text.trim_end().to_lowercase()), of_number)
        }
    })
}

fn schema_of(table: &str) -> ConflictKey {
    claim(("schema", table.to_ascii_lowercase()))
}

fn claim(what: impl Hash) -> ConflictKey {
    let mut hasher = Xxh3Default::new();
    what.hash(&mut hasher);
    hasher.finish()
}
