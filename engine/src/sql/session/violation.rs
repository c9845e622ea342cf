//! Finds what MySQL's message about a broken key tells and SQLite's does not: the duplicate's value, or which
//! foreign key failed. Drivers parse both.
//!
//! Keeping them at hand would slow every write. So a write that has failed is tried once more, with calls of
//! the [`Witness`] added, and is undone again. If that shows nothing, as when a trigger's write was at fault,
//! the message says less.

use std::collections::BTreeSet;

use super::Session;
use crate::sql::builtins::{WITNESS_FUNCTION, Witness};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::schema::{Catalog, ForeignKey, Index, KeyPart, Table, same_name};
use crate::sql::syntax::tree::{
    self, Assignment, Case, ColumnName, Comparison, Expr, Item, OnConflict, Ordering, Resolution,
    RowStatement, TableReference,
};
use crate::sql::syntax::{Quoting, Source, quote_name};
use crate::sql::types::Value;

/// How much of a duplicate's value MySQL shows.
const SHOWN_ENTRY_CHARACTERS: usize = 64;

/// A write that SQLite has refused and undone.
pub(super) struct FailedWrite<'a> {
    pub session: &'a Session,
    pub catalog: &'a Catalog<'a>,
    pub query: &'a Query,
    pub parameters: &'a [Value<'a>],
    pub error: &'a SqlError,
}

/// A foreign key that may have failed.
struct Suspect {
    child: String,
    key: ForeignKey,
    /// It holds of a written row that breaks the key.
    condition: Expr,
    /// The written row is the key's parent.
    is_parent: bool,
}

pub(super) fn is_broken_key(error: &SqlError) -> bool {
    matches!(error.code, Code::DuplicateEntry | Code::NoReferencedRow | Code::RowIsReferenced)
}

impl FailedWrite<'_> {
    /// Fails with the error in MySQL's words, so that the caller undoes whatever this has written.
    pub fn explain<T>(&self) -> Result<T> {
        let explained = match self.error.code {
            Code::DuplicateEntry => self.duplicate(),
            _ => self.foreign_key(),
        };
        Err(explained.ok().flatten().unwrap_or_else(|| self.error.clone()))
    }

    fn database(&self) -> &str {
        let temporary = self.query.written_temporary().map(|table| &table.database);
        self.query.survey.target.as_ref().or(temporary).map_or("", String::as_str)
    }

    /// The one table that the statement writes.
    fn target(&self) -> Option<&TableReference> {
        let source = match &self.query.statement {
            RowStatement::Insert(insert) => return Some(&insert.table),
            RowStatement::Update(update) => &update.tables,
            RowStatement::Delete(delete) => &delete.tables,
            _ => return None,
        };
        if let tree::Source::Table(table) = source { Some(table) } else { None }
    }

    fn table(&self, name: &str) -> Result<Table> {
        let table = self.catalog.table(&self.catalog.own(name))?;
        table.ok_or_else(|| SqlError::unknown_table(self.database(), name))
    }

    /// Returns what the witness saw, and whether the write failed as before.
    fn try_again(&self, statement: RowStatement, stops: bool) -> Result<(Witness, bool)> {
        let trial = self.query.trial(statement)?;
        let mut witness = Witness { stops, ..Witness::default() };
        let ran = witness.during(|| self.session.run_plan(self.catalog, &trial, self.parameters));
        Ok((witness, ran.is_err_and(|error| error == *self.error)))
    }

    fn duplicate(&self) -> Result<Option<SqlError>> {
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
        let may_read = !self.session.hides_values(self.query.survey.target.as_deref());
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
        let plan = self.session.plan_of(self.query, self.catalog, Some(self.parameters))?;
        let is_sure = fails_alike && (plan.steps.is_empty() || !witness.saw_others);
        Ok(witness.last.filter(|_| is_sure).map(|it| (key, shown_entry(&it.values))))
    }

    fn foreign_key(&self) -> Result<Option<SqlError>> {
        let Some(target) = self.target() else { return Ok(None) };
        let table = self.table(&target.name.name)?;
        let row = qualifier(target);
        let mut statement = self.query.statement.clone();
        let mut suspects = Vec::new();
        let (rows, returning) = match &mut statement {
            RowStatement::Insert(insert) => (None, Some(&mut insert.returning)),
            RowStatement::Update(update) => {
                suspects = self.changed_parents(&table, &row, &update.assignments)?;
                (Some(&mut update.rows), Some(&mut update.returning))
            }
            RowStatement::Delete(delete) => {
                let mut seen = BTreeSet::new();
                for (child, key, condition) in self.deleted_parents(&table, &row, &mut seen)? {
                    let condition = parse(&condition)?;
                    suspects.push(Suspect { child, key, condition, is_parent: true });
                }
                (Some(&mut delete.rows), None)
            }
            _ => return Ok(None),
        };
        if let Some(rows) = rows.filter(|_| !suspects.is_empty()) {
            // SQLite may test the parts of a condition in any order, so the witness tests it too.
            let chosen = rows.condition.take().unwrap_or(Expr::Truth(true));
            let watched = vec![chosen.clone(), accusation(&suspects, 0), Expr::Truth(false)];
            rows.condition = Some(Expr::And(vec![chosen, Expr::call("if", watched)]));
        }
        if let Some(returning) = returning.filter(|_| !table.foreign_keys.is_empty()) {
            let first = suspects.len();
            suspects.extend(self.orphans(&table, &row)?);
            let expr = accusation(&suspects, first);
            *returning = vec![Item::Expr { expr, name: String::new(), is_alias: false }];
        }
        let (witness, _) = self.try_again(statement, true)?;
        if let Some(sighting) = witness.last {
            return Ok(Some(suspects[sighting.suspect].error(self.database())));
        }
        // No new row is an orphan, so a row that `REPLACE` removed must have had children.
        let replaces = matches!(&self.query.statement,
            RowStatement::Insert(insert) if insert.resolution == Resolution::Replace);
        let has_children = replaces && !self.children(&table)?.is_empty();
        Ok(has_children.then(|| SqlError::broken_foreign_key().of_parent_row()))
    }

    /// The table's own foreign keys, for a row as it has been written.
    fn orphans(&self, table: &Table, row: &str) -> Result<Vec<Suspect>> {
        let mut suspects = Vec::new();
        for key in &table.foreign_keys {
            let parent = self.table(&key.target.table.name)?;
            let other = quote_name("#parent");
            let exists = self.exists(&parent, &other, &matching(key, row, &parent, &other));
            let given =
                key.columns.iter().map(|it| format!("{row}.{} IS NOT NULL", quote_name(it)));
            let given = Vec::from_iter(given).join(" AND ");
            suspects.push(Suspect {
                child: table.name.clone(),
                key: key.clone(),
                condition: parse(&format!("{given} AND NOT {exists}"))?,
                is_parent: false,
            });
        }
        Ok(suspects)
    }

    /// The foreign keys that keep `assignments` from being made to a row.
    fn changed_parents(
        &self,
        table: &Table,
        row: &str,
        assignments: &[Assignment],
    ) -> Result<Vec<Suspect>> {
        let mut suspects = Vec::new();
        for (child, key) in self.children(table)? {
            let mut changes = Vec::new();
            for Assignment { columns, value } in assignments {
                if let [column] = &columns[..]
                    && parent_columns(&key, table).iter().any(|it| same_name(it, &column.name))
                {
                    let old = Expr::Column(column.clone().into());
                    let same = Expr::Compare(Comparison::Same, old.into(), value.clone().into());
                    changes.push(Expr::Not(same.into()));
                }
            }
            if restricts(key.target.on_update) && !changes.is_empty() {
                let other = quote_name("#child");
                let exists = self.exists(&child, &other, &matching(&key, &other, table, row));
                changes.push(Expr::Truth(false));
                let condition = Expr::And(vec![Expr::Or(changes), parse(&exists)?]);
                suspects.push(Suspect { child: child.name, key, condition, is_parent: true });
            }
        }
        Ok(suspects)
    }

    /// The foreign keys that keep a row from being deleted, through cascades too. Each comes after its table's
    /// name, and before the text of its condition.
    fn deleted_parents(
        &self,
        table: &Table,
        row: &str,
        seen: &mut BTreeSet<String>,
    ) -> Result<Vec<(String, ForeignKey, String)>> {
        let mut found = Vec::new();
        if !seen.insert(table.name.clone()) {
            return Ok(found);
        }
        let other = quote_name(&format!("#child{}", seen.len()));
        for (child, key) in self.children(table)? {
            let matching = matching(&key, &other, table, row);
            if restricts(key.target.on_delete) {
                found.push((child.name.clone(), key, self.exists(&child, &other, &matching)));
            } else if key.target.on_delete == "CASCADE" {
                for (name, key, condition) in self.deleted_parents(&child, &other, seen)? {
                    let both = format!("{matching} AND {condition}");
                    found.push((name, key, self.exists(&child, &other, &both)));
                }
            }
        }
        Ok(found)
    }

    /// Each foreign key that refers to `parent`, after its own table.
    fn children(&self, parent: &Table) -> Result<Vec<(Table, ForeignKey)>> {
        let mut found = Vec::new();
        for object in self.catalog.referring_tables()?.iter().filter(|it| it.is_plain_table()) {
            let child = Table::stored(&object.name, &object.sql)?;
            let keys = child.foreign_keys.iter();
            let keys = keys.filter(|key| same_name(&key.target.table.name, &parent.name));
            found.extend(keys.map(|key| (child.clone(), key.clone())));
        }
        Ok(found)
    }

    fn exists(&self, table: &Table, alias: &str, condition: &str) -> String {
        let name = [self.database(), &table.name].map(quote_name).join(".");
        format!("EXISTS (SELECT 1 FROM {name} AS {alias} WHERE {condition})")
    }
}

impl Suspect {
    fn error(&self, database: &str) -> SqlError {
        let (code, action) = match self.is_parent {
            true => (Code::RowIsReferenced, "delete or update a parent"),
            false => (Code::NoReferencedRow, "add or update a child"),
        };
        code.error(format!(
            "Cannot {action} row: a foreign key constraint fails ({}.{}, {})",
            quote_name(database),
            quote_name(&self.child),
            self.key.definition()
        ))
    }
}

fn parse(expression: &str) -> Result<Expr> {
    Source::new(expression.into(), Quoting::default())?.cursor().expression()
}

fn qualifier(table: &TableReference) -> String {
    quote_name(table.alias.as_ref().unwrap_or(&table.name.name))
}

fn assign(column: &str, value: Expr) -> Assignment {
    Assignment { columns: vec![ColumnName { table: None, name: column.to_owned() }], value }
}

fn restricts(action: &str) -> bool {
    matches!(action, "RESTRICT" | "NO ACTION")
}

fn parent_columns<'a>(key: &'a ForeignKey, parent: &'a Table) -> &'a [String] {
    if key.target.columns.is_empty() { &parent.primary_key } else { &key.target.columns }
}

/// The condition that one row refers to another by `key`.
fn matching(key: &ForeignKey, child_row: &str, parent: &Table, parent_row: &str) -> String {
    let pairs = key.columns.iter().zip(parent_columns(key, parent)).map(|(own, referred)| {
        format!("{parent_row}.{} = {child_row}.{}", quote_name(referred), quote_name(own))
    });
    Vec::from_iter(pairs).join(" AND ")
}

/// An expression that is true, unless it calls the witness for one of the suspects from `first` on.
fn accusation(suspects: &[Suspect], first: usize) -> Expr {
    let branches = suspects.iter().zip(0i64..).skip(first).map(|(suspect, number)| {
        let call = Expr::call(WITNESS_FUNCTION, vec![Expr::Literal(number.into())]);
        (suspect.condition.clone(), Expr::Not(call.into()))
    });
    let case =
        Case { subject: None, branches: branches.collect(), otherwise: Some(Expr::Truth(true)) };
    Expr::Case(case.into())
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
