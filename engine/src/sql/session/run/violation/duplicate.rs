//! Finds the unique key that a write broke, and the value that was in it twice.

use super::{FailedWrite, parse, qualifier};
use crate::sql::builtins::WITNESS_FUNCTION;
use crate::sql::error::{Result, SHOWN_ENTRY_CHARACTERS, SqlError};
use crate::sql::schema::{Index, KeyPart, Table, same_name};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{Assignment, ColumnName, Expr, OnConflict, Ordering, RowStatement};
use crate::sql::types::Value;

impl FailedWrite<'_> {
    pub(super) fn duplicate(&self) -> Result<Option<SqlError>> {
        // SQLite names the key's columns as `t.a, t.b`, or its index if that has an expression.
        let Some(subject) = self.error.duplicated_key() else { return Ok(None) };
        let index = subject.strip_prefix("index '").and_then(|it| it.strip_suffix('\''));
        let index = index.map(|name| name.replace("''", "'"));
        let name = match &index {
            Some(index) => self.catalog.object(&self.catalog.own(index), false)?.map(|it| it.table),
            None => subject.split_once('.').map(|(table, _)| table.to_owned()),
        };
        let table = self.table(&name.unwrap_or_default())?;
        let mut keys = table.keys(&self.catalog.indexes(&self.catalog.own(&table.name))?);
        keys.retain(|key| key.is_unique);
        let is_meant = |key: &Index| {
            let columns = key.columns.iter().flatten().map(|it| format!("{}.{it}", table.name));
            index.as_ref().map_or_else(
                || {
                    key.columns.iter().all(Option::is_some)
                        && same_name(&Vec::from_iter(columns).join(", "), subject)
                },
                |index| key.stored_name == *index,
            )
        };
        let Some(failed) = keys.iter().position(is_meant) else { return Ok(None) };
        let may_read = !self.runner.hides_values(self.query.survey.target.as_deref());
        let found = may_read.then(|| self.entry(&table, &keys[..=failed]).ok()?).flatten();
        let (key, entry) = found.map_or((&keys[failed], None), |(key, entry)| (key, Some(entry)));
        let name = format!("{}.{}", table.name, key.name);
        Ok(Some(SqlError::duplicate_entry(entry.as_deref(), &name)))
    }

    /// The first of `keys` that a row breaks, and its value. SQLite has found the last one broken.
    fn entry<'k>(&self, table: &Table, keys: &'k [Index]) -> Result<Option<(&'k Index, String)>> {
        let target = self.target().filter(|it| same_name(&it.name.name, &table.name));
        let Some(target) = target else { return Ok(None) };
        let failed = keys.len() - 1;
        let mut statement = self.query.statement.clone();
        let assignments = match &mut statement {
            RowStatement::Insert(insert) if !insert.on_conflict.is_empty() => return Ok(None),
            RowStatement::Insert(insert) if insert.on_duplicate.is_empty() => {
                for (number, key) in keys.iter().enumerate() {
                    insert.on_conflict.extend(on_conflict(table, key, number, number == failed)?);
                }
                let (witness, _) = self.try_again(statement, true)?;
                return Ok(witness.last.map(|it| (&keys[it.suspect], shown_entry(&it.values))));
            }
            RowStatement::Insert(insert) => &mut insert.on_duplicate,
            RowStatement::Update(update) if update.from.is_none() => &mut update.assignments,
            _ => return Ok(None),
        };
        // One more assignment sees the new values, except those that the table works out itself.
        let key = &keys[failed];
        let mut columns = key.parts.iter().filter_map(|part| table.column(part.column()?));
        let is_computed = columns.any(|it| it.generated.is_some() || it.on_update_now)
            || !self.catalog.before_triggers(&self.catalog.own(&table.name), "UPDATE")?.is_empty();
        let call = witness_call(table, key, failed, &qualifier(target))?;
        let Some(call) = call.filter(|_| !is_computed) else { return Ok(None) };
        let name = assignments[0].columns[0].name.clone();
        let column = parse(&format!("{}.{}", qualifier(target), quote_name(&name)))?;
        assignments.push(assign(&name, Expr::call("if", vec![call, column.clone(), column])));
        let (witness, fails_alike) = self.try_again(statement, false)?;
        // A plan with steps works out all its values before it writes the first.
        let plan = self.runner.plan_of(self.query, self.catalog, Some(self.parameters))?;
        let is_sure = fails_alike && (plan.steps.is_empty() || !witness.saw_others);
        Ok(witness.last.filter(|_| is_sure).map(|it| (key, shown_entry(&it.values))))
    }
}

fn assign(column: &str, value: Expr) -> Assignment {
    Assignment { columns: vec![ColumnName { table: None, name: column.to_owned() }], value }
}

/// A call that shows the witness a row's values for `key`, unless the key has an expression.
fn witness_call(table: &Table, key: &Index, number: usize, row: &str) -> Result<Option<Expr>> {
    let value = |part: &KeyPart| {
        let column = table.column(part.column()?)?;
        let mut value = format!("{row}.{}", quote_name(&column.name));
        if let Some(length) = part.prefix() {
            value = format!("LEFT({value}, {length})");
        }
        Some(if column.data_type.is_binary() { value } else { format!("CAST({value} AS CHAR)") })
    };
    let values: Option<Vec<_>> = key.parts.iter().map(value).collect();
    values.map(|it| parse(&format!("{WITNESS_FUNCTION}({number}, {})", it.join(", ")))).transpose()
}

/// A clause that calls the witness for a row that breaks `key`. SQLite tests such clauses in their order, and
/// only the last can do without naming plain columns.
fn on_conflict(
    table: &Table,
    key: &Index,
    number: usize,
    is_last: bool,
) -> Result<Option<OnConflict>> {
    let ordering = |name: &Option<String>| {
        Some(Ordering { key: Expr::column(name.as_ref()?), descending: false, nulls_first: None })
    };
    let columns = match is_last {
        true => Some(Vec::new()),
        false => key
            .columns
            .iter()
            .map(ordering)
            .collect::<Option<_>>()
            .filter(|_| key.condition.is_none()),
    };
    let call = witness_call(table, key, number, "excluded")?;
    let stored = table.columns.iter().find(|column| column.generated.is_none());
    Ok(columns.zip(call).zip(stored).map(|((key, call), stored)| OnConflict {
        key,
        key_condition: None,
        assignments: vec![assign(&stored.name, Expr::column(&stored.name))],
        condition: Some(call),
    }))
}

fn shown_entry(values: &[Value]) -> String {
    let shown_byte = |byte: &u8| match byte {
        b' '..=b'~' => char::from(*byte).to_string(),
        _ => format!("\\x{byte:02X}"),
    };
    let shown = values.iter().map(|value| match value {
        Value::Blob(bytes) => bytes.iter().take(SHOWN_ENTRY_CHARACTERS).map(shown_byte).collect(),
        _ => value.text().unwrap_or_default().into_owned(),
    });
    Vec::from_iter(shown).join("-").chars().take(SHOWN_ENTRY_CHARACTERS).collect()
}
