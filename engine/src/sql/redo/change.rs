//! The steps of a lost transaction, and the SQL with which a client would redo each.

use std::sync::Arc;

use super::schemas::{DatabaseSchema, Schemas};
use crate::log::{self, Change, Changes, Position};
use crate::series::is_metadata_table;
use crate::sql::error::Result;
use crate::sql::schema::{Column, Index, Object, ObjectKind, Table, for_client};
use crate::sql::syntax::quote_name;
use crate::sql::types::{Collation, DataType, Decimal, Value, quote_string};
use crate::store::{StoreError, bindable, full_text_index_of, full_text_key_of};

pub(super) enum RedoStep {
    Row(RowChange),
    /// Creates a database, an index or a table. `table` is set only for a table.
    Definition {
        sql: String,
        table: Option<String>,
    },
    /// The transaction changed a full-text index that triggers keep in step with its content table. This
    /// statement rebuilds the index instead.
    Rebuild(String),
    /// A change for which no statement can be written. The text describes it.
    ByHand(String),
}

pub(super) struct RowChange {
    pub database: String,
    pub table: Arc<Table>,
    pub before: Option<StoredRow>,
    pub after: Option<StoredRow>,
    has_triggers: bool,
}

pub(super) struct StoredRow {
    pub rowid: i64,
    /// The row's values in their stored form, with `None` for a column that the row does not store.
    pub values: Vec<Option<Value<'static>>>,
}

pub(super) fn steps(
    database: &str,
    position: Position,
    changes: Changes,
    schemas: &mut Schemas,
) -> Result<Vec<RedoStep>> {
    let present = schemas.present(database)?;
    let mut steps = Vec::new();
    for change in changes.iter() {
        let (name, before, after) = match change.map_err(StoreError::from)? {
            Change::Insert { table, after } => (table, None, Some(after)),
            Change::Update { table, before, after } => (table, Some(before), Some(after)),
            Change::Delete { table, before } => (table, Some(before), None),
            Change::Schema { sql } => {
                steps.extend(definition(database, sql)?);
                continue;
            }
            Change::ClearCounters | Change::Counter { .. } => continue,
        };
        if is_metadata_table(name) {
            return Ok(vec![RedoStep::ByHand("changes time series".to_owned())]);
        }
        let words = full_text_index_of(name).or(name.strip_suffix("_config"));
        if let Some(key) = words.and_then(full_text_key_of) {
            steps.extend(present.full_text_keys.get(key).map(|key| rebuild(database, key)));
            continue;
        }
        let table = match full_text(&present, database, name) {
            Some(Ok(index)) => Some(index),
            Some(Err(step)) => {
                steps.extend(step);
                continue;
            }
            None => schemas.lost(database, name, position)?,
        };
        let before = before.map(StoredRow::read).transpose()?;
        let after = after.map(StoredRow::read).transpose()?;
        let fits = |table: &Arc<Table>| {
            before.iter().chain(&after).all(|row| row.values.len() == table.columns.len())
        };
        let has_triggers =
            present.tables.get(&name.to_ascii_lowercase()).is_some_and(|it| it.has_triggers);
        steps.push(match table.filter(fits) {
            Some(table) => RedoStep::Row(RowChange {
                database: database.to_owned(),
                table,
                before,
                after,
                has_triggers,
            }),
            None => RedoStep::ByHand(format!("writes to {name}, whose columns have changed since")),
        });
    }
    Ok(steps)
}

/// Decides how to redo a write to `table`, if that is one of the tables behind a full-text index. Returns
/// `None` for any other table.
///
/// `Ok` holds the index itself, when the written rows are the index's own text and can be redone on it. `Err`
/// holds the step that replaces the write, if one is needed.
fn full_text(
    present: &DatabaseSchema,
    database: &str,
    table: &str,
) -> Option<Result<Arc<Table>, Option<RedoStep>>> {
    let index = present.tables.get(&full_text_index_of(table)?.to_ascii_lowercase());
    let index = index.filter(|index| index.is_full_text)?;
    let quoted = quote_name(&index.table.name);
    Some(match index.content.as_deref() {
        None if table.ends_with("_content") => Ok(index.table.clone()),
        None => Err(None),
        Some("") => Err(Some(RedoStep::ByHand(format!("writes to {quoted}, which keeps no text")))),
        Some(_) => Err(Some(RedoStep::Rebuild(format!(
            "INSERT INTO {}.{quoted} ({quoted}) VALUES ('rebuild')",
            quote_name(database)
        )))),
    })
}

/// Indexes a `FULLTEXT` key anew. Its hidden triggers do not fire once the script has switched triggers off.
fn rebuild(database: &str, key: &Index) -> RedoStep {
    let [database, table, name] = [database, &key.table, &key.name].map(quote_name);
    let create = key.shown_statement();
    RedoStep::Rebuild(format!("USE {database};\nDROP INDEX {name} ON {table};\n{create}"))
}

/// The steps for a logged schema statement. A new table or index is shown as a client would create it. Any
/// other change is left to the operator: an `ALTER TABLE` is logged only as the SQLite statements that it
/// became.
fn definition(database: &str, stored: &str) -> Result<Vec<RedoStep>> {
    let in_database = |sql: String| format!("USE {};\n{sql}", quote_name(database));
    let is_behind_key = |kind| stored.starts_with(&format!("CREATE {kind} `#mysql1_fulltext("));
    Ok(match Object::created_by(stored) {
        _ if ["VIRTUAL TABLE", "TRIGGER"].into_iter().any(is_behind_key) => Vec::new(),
        Some(object) if object.kind == ObjectKind::Table => {
            let sql = Table::stored(&object.name, stored)?.shown_definition(&[], None);
            vec![RedoStep::Definition { sql: in_database(sql), table: Some(object.name) }]
        }
        Some(object) => {
            let index = object.into_index()?;
            let sql = in_database(index.shown_statement());
            let mut steps = vec![RedoStep::Definition { sql, table: None }];
            steps.extend(index.is_fulltext.then(|| rebuild(database, &index)));
            steps
        }
        None => vec![RedoStep::ByHand(format!("changes the schema ({})", for_client(stored)))],
    })
}

impl RedoStep {
    pub fn statement(&self) -> Option<String> {
        match self {
            RedoStep::Row(change) => Some(change.statement()),
            RedoStep::Definition { sql, .. } => Some(sql.clone()),
            RedoStep::Rebuild(_) | RedoStep::ByHand(_) => None,
        }
    }

    /// A statement that must run once after all transactions.
    pub fn afterwards(&self) -> Option<String> {
        if let RedoStep::Rebuild(sql) = self { Some(sql.clone()) } else { None }
    }

    pub fn has_triggers(&self) -> bool {
        matches!(self, RedoStep::Row(RowChange { has_triggers: true, .. }))
    }

    pub fn kind(&self) -> Option<String> {
        Some(match self {
            RedoStep::Row(RowChange { table, before: None, .. }) => {
                format!("insert {}", table.name)
            }
            RedoStep::Row(RowChange { table, after: None, .. }) => format!("delete {}", table.name),
            RedoStep::Row(RowChange { table, .. }) => format!("update {}", table.name),
            RedoStep::Definition { .. } => "create".to_owned(),
            RedoStep::ByHand(_) => "other".to_owned(),
            RedoStep::Rebuild(_) => return None,
        })
    }
}

impl RowChange {
    fn statement(&self) -> String {
        let table = &*self.table;
        let name = format!("{}.{}", quote_name(&self.database), quote_name(&table.name));
        let place = |row: &StoredRow| row.place(table);
        match (&self.before, &self.after) {
            (Some(before), Some(after)) => {
                let values = after.assignments(table);
                format!("UPDATE {name} SET {values} WHERE {}", place(before))
            }
            (Some(before), None) => format!("DELETE FROM {name} WHERE {}", place(before)),
            (None, after) => {
                let (columns, values): (Vec<_>, Vec<_>) =
                    (after.iter().flat_map(|row| row.written(table)))
                        .map(|(column, value)| (quote_name(&column.name), literal(column, value)))
                        .unzip();
                format!(
                    "INSERT INTO {name} ({}) VALUES ({})",
                    columns.join(", "),
                    values.join(", ")
                )
            }
        }
    }
}

impl StoredRow {
    fn read(row: log::Row) -> Result<StoredRow> {
        let value = |value| {
            (value != log::SqliteValue::Absent).then(|| Value::from(bindable(value)).into_owned())
        };
        let values = row.values().map(|it| it.map(value)).collect::<Result<_, _>>();
        Ok(StoredRow { rowid: row.rowid, values: values.map_err(StoreError::from)? })
    }

    /// The values of `columns`, if the row stores them all and none is NULL.
    pub fn key(&self, table: &Table, columns: &[String]) -> Option<Vec<Value<'static>>> {
        let value = |column: &String| self.values[table.position(column)?].clone();
        columns.iter().map(|column| value(column).filter(|it| *it != Value::Null)).collect()
    }

    pub fn shown(&self, table: &Table) -> String {
        format!("({})", self.assignments(table))
    }

    /// The columns to which a client would give a value, with those values. Generated columns, and those that
    /// the row does not store, are left out.
    pub fn written<'a>(
        &'a self,
        table: &'a Table,
    ) -> impl Iterator<Item = (&'a Column, &'a Value<'static>)> {
        let columns =
            table.columns.iter().zip(&self.values).filter(|(it, _)| it.generated.is_none());
        columns.filter_map(|(column, value)| Some((column, value.as_ref()?)))
    }

    fn assignments(&self, table: &Table) -> String {
        Vec::from_iter(self.written(table).map(|(column, value)| equation(column, value)))
            .join(", ")
    }

    /// What follows `WHERE` in a statement that changes just this row.
    fn place(&self, table: &Table) -> String {
        if table.primary_key.is_empty() {
            let tests = self.written(table).map(|(column, value)| exact_test(column, value));
            return format!("{} LIMIT 1", Vec::from_iter(tests).join(" AND "));
        }
        let key = table.columns.iter().zip(&self.values).filter(|(it, _)| table.is_in_key(it));
        let tests = key.filter_map(|(column, value)| Some(equation(column, value.as_ref()?)));
        Vec::from_iter(tests).join(" AND ")
    }
}

fn equation(column: &Column, value: &Value) -> String {
    format!("{} = {}", quote_name(&column.name), literal(column, value))
}

/// A condition that holds for `value` alone, and not for those that its collation takes as equal.
fn exact_test(column: &Column, value: &Value) -> String {
    let name = quote_name(&column.name);
    let literal = literal(column, value);
    match value {
        Value::Text(_) if column.data_type == DataType::Json => {
            format!("{name} <=> CAST({literal} AS JSON)")
        }
        Value::Text(_) if column.collation != Collation::CODE_POINTS => {
            format!("{name} <=> {literal} COLLATE {}", Collation::CODE_POINTS.name())
        }
        _ => format!("{name} <=> {literal}"),
    }
}

/// An SQL literal on one line, which the column would store as `value`.
fn literal(Column { data_type, .. }: &Column, value: &Value) -> String {
    match value {
        // In quotes, it would be compared as a float.
        Value::Text(digits) if data_type.is_wide_decimal() && Decimal::parse(digits).is_some() => {
            digits.to_string()
        }
        Value::Text(text) => {
            quote_string(text).replace('\n', "\\n").replace('\r', "\\r").replace('\x1a', "\\Z")
        }
        Value::Blob(_) if let Some(whole) = data_type.wide_integer(value) => whole.to_string(),
        Value::Real(real) if matches!(data_type, DataType::Decimal { .. }) => real.to_string(),
        Value::Real(real) if real.is_finite() => format!("{real:e}"),
        Value::Real(real) => format!("{}e999", 9.0_f64.copysign(*real)),
        _ => value.literal(),
    }
}
