//! Finds the foreign key that a write broke, and from which side.

use std::collections::BTreeSet;

use super::{FailedWrite, parse, qualifier};
use crate::sql::builtins::WITNESS_FUNCTION;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{ForeignKey, Table, same_name};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{
    Assignment, Case, Comparison, Expr, Item, Resolution, RowStatement,
};

/// A foreign key that may have failed.
struct Suspect {
    child: String,
    key: ForeignKey,
    /// It holds of a written row that breaks the key.
    condition: Expr,
    /// The written row is the key's parent.
    is_parent: bool,
}

impl FailedWrite<'_> {
    pub(super) fn foreign_key(&self) -> Result<Option<SqlError>> {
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
        let replaces = self.resolution() == Resolution::Replace;
        let has_children = replaces && !self.children(&table)?.is_empty();
        Ok(has_children.then(|| SqlError::broken_foreign_key().of_parent_row()))
    }

    /// The table's own foreign keys, for a row as it has been written.
    fn orphans(&self, table: &Table, row: &str) -> Result<Vec<Suspect>> {
        let mut suspects = Vec::new();
        for key in table.foreign_keys.iter().filter(|key| !key.is_remote()) {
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
            let keys = keys.filter(|key| key.refers_to(&parent.name));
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
