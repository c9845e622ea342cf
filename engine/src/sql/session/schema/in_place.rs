//! Takes a table from one definition to another, in place if SQLite can do that.

use super::Changer;
use super::draft::Draft;
use crate::sql::error::{Result, SqlError};
use crate::sql::schema::{Check, Column, Index, Object, Table, same_name};
use crate::sql::syntax::definition::stored_text::{check_timeless, with_disguise};
use crate::sql::syntax::quote_name;
use crate::store::rowid_names::{disguised, is_rowid_name, redefinition, unmasking};

/// One `ALTER TABLE` of SQLite's.
enum Step<'a> {
    DropCheck(&'a Check),
    AddColumn(&'a Column),
    DropColumn(&'a Column),
    AddCheck(&'a Check),
}

impl Changer<'_> {
    pub(super) fn redefine(
        &mut self,
        old: &Table,
        old_indexes: &[Index],
        draft: Draft,
    ) -> Result<()> {
        let Draft { table: new, indexes, next_key, .. } = draft;
        // Refuse a definition that reads the clock, unless the old one did too. Otherwise such a table
        // could not be altered step by step to remove those parts.
        check_timeless(&new.definition())
            .or_else(|error| check_timeless(&old.definition()).err().map(drop).ok_or(error))?;
        if let Some(steps) = steps(old, &new) {
            let mut dropped = old_indexes.iter().filter(|index| !indexes.contains(index));
            dropped.try_for_each(|index| self.drop_index(index))?;
            steps.into_iter().try_for_each(|step| self.take(step, &new))?;
            let mut added = indexes.into_iter().filter(|index| !old_indexes.contains(index));
            added.try_for_each(|index| self.make_index(index, &new))?;
        } else {
            self.keeping_references(&old.name, |this| this.rebuild(old, &new, indexes))?;
        }
        next_key.map_or(Ok(()), |key| self.set_next_key(&new, key))
    }

    fn take(&mut self, step: Step, table: &Table) -> Result<()> {
        let quoted = quote_name(&table.name);
        let alter = format!("ALTER TABLE {quoted}");
        match step {
            Step::DropCheck(check) => {
                self.run(&format!("{alter} DROP CONSTRAINT {}", quote_name(&check.name)))
            }
            Step::AddCheck(check) => self.run(&format!("{alter} ADD {}", check.definition())),
            Step::DropColumn(Column { name, .. }) => {
                let sql = format!("{alter} DROP COLUMN {}", quote_name(&disguised(name)));
                self.run_in_disguise(&sql, Some(name), None)
            }
            Step::AddColumn(column) => {
                let added = Column { name: disguised(&column.name).into_owned(), ..column.clone() };
                let sql = format!("{alter} ADD COLUMN {}", added.definition(table));
                self.run_in_disguise(&sql, None, Some(&column.name))?;
                if column.generated.is_some() {
                    // SQLite has not evaluated the column on the existing rows. A row on which it fails could
                    // never be read, so try it now.
                    self.finds_row(&format!(
                        "SELECT count({}) FROM {quoted}",
                        quote_name(&column.name)
                    ))?;
                }
                Ok(())
            }
        }
    }

    pub(super) fn rename_column(&mut self, table: &str, from: &str, to: &str) -> Result<()> {
        let [old, new] = [from, to].map(|name| quote_name(&disguised(name)));
        let sql = format!("ALTER TABLE {} RENAME COLUMN {old} TO {new}", quote_name(table));
        self.run_in_disguise(&sql, Some(from), Some(to))
    }

    /// Runs an `ALTER TABLE` that refers to columns by their [`disguised`] names. `going` is the column that
    /// the statement drops or renames, and `coming` is the name that it adds.
    fn run_in_disguise(
        &mut self,
        sql: &str,
        going: Option<&str>,
        coming: Option<&str>,
    ) -> Result<()> {
        if let Some(column) = going.filter(|name| is_rowid_name(name)) {
            let mut changes = Vec::new();
            for Object { name, table, sql, .. } in self.look(|catalog| catalog.objects())? {
                if same_name(&name, column) || same_name(&table, column) {
                    let what = format!(
                        "this on a column called {column} while something else has that name"
                    );
                    return Err(SqlError::unsupported(what));
                }
                let new = with_disguise(&sql, column)?;
                if new != sql && !sql.starts_with("CREATE VIRTUAL") {
                    changes.push([sql, new]);
                }
            }
            self.run(&redefinition(&changes))?;
        }
        self.run(sql)?;
        if going.into_iter().chain(coming).any(is_rowid_name) {
            self.run(&unmasking())
        } else {
            Ok(())
        }
    }
}

/// The steps with which SQLite can turn `old` into `new` in place, if there are any.
fn steps<'a>(old: &'a Table, new: &'a Table) -> Option<Vec<Step<'a>>> {
    let mut steps = Vec::new();
    let mut reached = old.clone();
    for check in old.checks.iter().filter(|check| !new.checks.contains(check)) {
        check.is_named.then(|| steps.push(Step::DropCheck(check)))?;
        reached.checks.retain(|other| other != check);
    }
    for column in new.columns.iter().filter(|column| old.column(&column.name).is_none()) {
        let is_simple = match &column.generated {
            // It may use a column that is added after it.
            Some(it) => {
                let is_missing = |used: &Column| {
                    it.formula.uses(&used.name) && reached.column(&used.name).is_none()
                };
                !it.is_stored && !new.columns.iter().any(is_missing)
            }
            None if column.default.is_none() => !column.not_null,
            None => !column.has_computed_default(),
        };
        is_simple.then(|| steps.push(Step::AddColumn(column)))?;
        reached.columns.push(column.clone());
    }
    // A generated column must go before the columns that it uses.
    let mut dropped =
        Vec::from_iter(old.columns.iter().rev().filter(|it| new.column(&it.name).is_none()));
    dropped.sort_by_key(|column| column.generated.is_none());
    steps.extend(dropped.into_iter().map(Step::DropColumn));
    reached.columns.retain(|column| new.column(&column.name).is_some());
    for check in new.checks.iter().filter(|check| !old.checks.contains(check)) {
        steps.push(Step::AddCheck(check));
        reached.checks.push(check.clone());
    }
    (reached.definition() == new.definition()).then_some(steps)
}
