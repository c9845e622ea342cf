//! Keeps foreign keys valid while tables are created, changed and dropped.

use std::collections::BTreeSet;

use super::Changer;
use super::draft::Draft;
use crate::accounts::Privileges;
use crate::sql::error::{Code, Result};
use crate::sql::schema::{ForeignKey, Index, Table, TableName, same_name};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::ObjectName;
use crate::sql::types::DataType;

/// The unique key that SQLite needs in the parent of a foreign key on these columns.
fn parent_key<'a>(keys: &'a [Index], columns: &[String]) -> Option<&'a Index> {
    let is_named = |part: &Option<String>| {
        part.as_ref().is_some_and(|part| columns.iter().any(|column| same_name(column, part)))
    };
    keys.iter().find(|key| {
        key.is_unique
            && key.condition.is_none()
            && key.columns.len() == columns.len()
            && key.columns.iter().all(is_named)
    })
}

/// Refuses a foreign key whose columns store equal values differently from those that they refer to. Unlike
/// in MySQL, integers may differ in size, and texts in collation.
fn check_compatible(key: &ForeignKey, child: &Table, parent: &Table) -> Result<()> {
    let form = |table: &Table, name: &str| {
        let data_type = table.column(name)?.of().data_type;
        Some(match data_type {
            DataType::Any | DataType::Number => return None,
            _ if data_type.integer_range().is_some() => DataType::Integer,
            _ if data_type.is_text() => DataType::Text(""),
            _ if data_type.is_binary() => DataType::Blob(""),
            _ if data_type.is_date_time() => DataType::DateTime(0),
            _ if data_type.is_wide_decimal() => DataType::Number,
            _ if data_type.is_float() => DataType::Double,
            DataType::Decimal { .. } => DataType::Double,
            DataType::Time(_) => DataType::Time(0),
            other => other,
        })
    };
    for (column, target) in key.columns.iter().zip(&key.target.columns) {
        if form(child, column).zip(form(parent, target)).is_some_and(|(own, other)| own != other) {
            return Err(Code::IncompatibleColumns.error(format!(
                "Referencing column '{column}' and referenced column '{target}' in foreign key constraint '{}' are incompatible.",
                key.name
            )));
        }
    }
    Ok(())
}

impl Changer<'_> {
    /// The foreign keys of other tables into this one, each with the name of its table.
    fn referrers(&mut self, table: &str) -> Result<Vec<(String, ForeignKey)>> {
        self.look(|catalog| {
            let mut referrers = Vec::new();
            for object in catalog.referring_tables()? {
                if object.is_plain_table()
                    && !same_name(&object.name, table)
                    && catalog
                        .references(&object.name)?
                        .iter()
                        .any(|it| same_name(&it.parent, table))
                {
                    let keys = Table::stored(&object.name, &object.sql)?.foreign_keys.into_iter();
                    let keys = keys.filter(|key| key.refers_to(table));
                    referrers.extend(keys.map(|key| (object.name.clone(), key)));
                }
            }
            Ok(referrers)
        })
    }

    /// A foreign key into `table` from a table that the statement does not drop too. `None` if the session
    /// does not check foreign keys.
    fn lasting_referrer(&mut self, table: &str) -> Result<Option<(String, ForeignKey)>> {
        if !self.runner.checks_foreign_keys() {
            return Ok(None);
        }
        let actions = &self.change.actions;
        let lasts = |child: &str| !actions.iter().any(|(object, _)| same_name(&object.name, child));
        Ok(self.referrers(table)?.into_iter().find(|(child, _)| lasts(child)))
    }

    pub(super) fn check_droppable(&mut self, table: &str) -> Result<()> {
        self.lasting_referrer(table)?.map_or(Ok(()), |(child, key)| {
            Err(Code::DropReferenced.error(format!(
                "Cannot drop table '{table}' referenced by a foreign key constraint '{}' on table '{child}'.",
                key.name
            )))
        })
    }

    pub(super) fn check_truncatable(&mut self, table: &str) -> Result<()> {
        self.lasting_referrer(table)?.map_or(Ok(()), |(child, key)| {
            Err(Code::TruncateReferenced.error(format!(
                "Cannot truncate a table referenced in a foreign key constraint (`{child}`, CONSTRAINT `{}`)",
                key.name
            )))
        })
    }

    /// The table that a foreign key refers to and its indexes, if it exists.
    fn parent(&mut self, key: &ForeignKey) -> Result<Option<(Table, Vec<Index>)>> {
        let ObjectName { database, name } = key.target.table.clone();
        if let Some(other) = &database {
            self.runner.login.require_on_tables(Privileges::REFERENCES, other)?;
        }
        let name = TableName { database: database.unwrap_or_else(|| self.database.clone()), name };
        let found = self.look_also(std::slice::from_ref(&name.database), |catalog| {
            let object = catalog.object(&name, false)?.filter(|object| object.is_plain_table());
            object
                .map(|it| Ok((catalog.table_of(&name, &it)?, catalog.indexes(&name)?)))
                .transpose()
        });
        match found {
            Err(error) if error.code == Code::UnknownDatabase => Ok(None),
            found => found,
        }
    }

    /// Checks the parents of the draft's foreign keys after the first `old_keys`, and spells their names as
    /// the parents do. With `foreign_key_checks` off, a parent may come later.
    pub(super) fn check_parents(&mut self, draft: &mut Draft, old_keys: usize) -> Result<()> {
        for at in old_keys..draft.table.foreign_keys.len() {
            let key = &draft.table.foreign_keys[at];
            let name = key.target.table.name.clone();
            let (parent, indexes) = if key.refers_to(&draft.table.name) {
                (draft.table.clone(), draft.indexes.clone())
            } else if let Some(parent) = self.parent(key)? {
                parent
            } else if self.runner.checks_foreign_keys() {
                return Err(Code::UnknownParent
                    .error(format!("Failed to open the referenced table '{name}'")));
            } else {
                continue;
            };
            let ForeignKey { name: key, target, .. } = &mut draft.table.foreign_keys[at];
            let failure = |what: &str| {
                format!(
                    "Failed to add the foreign key constraint. Missing {what} for constraint '{key}' in the referenced table '{name}'"
                )
            };
            target.table.name.clone_from(&parent.name);
            if target.columns.is_empty() {
                target.columns.clone_from(&parent.primary_key);
            }
            for column in &mut target.columns {
                let missing =
                    || Code::UnknownParentColumn.error(failure(&format!("column '{column}'")));
                *column = parent.column(column).ok_or_else(missing)?.name.clone();
            }
            if self.runner.checks_foreign_keys()
                && parent_key(&parent.keys(&indexes), &target.columns).is_none()
            {
                return Err(Code::NoParentKey.error(failure("unique key")));
            }
            check_compatible(&draft.table.foreign_keys[at], &draft.table, &parent)?;
        }
        Ok(())
    }

    /// Refuses to give a column of a foreign key, on either of its sides, a type that the other side's lacks.
    pub(super) fn check_types_stay(&mut self, old: &Table, new: &Table) -> Result<()> {
        let is_retyped = |name: &String| {
            let both = old.column(name).zip(new.column(name));
            both.is_some_and(|(old, new)| old.data_type != new.data_type)
        };
        if !old.columns.iter().any(|column| is_retyped(&column.name)) {
            return Ok(());
        }
        for key in new.foreign_keys.iter().filter(|key| !key.is_remote()) {
            let parent = &key.target.table.name;
            if same_name(parent, &new.name) {
                if key.columns.iter().chain(&key.target.columns).any(is_retyped) {
                    check_compatible(key, new, new)?;
                }
            } else if key.columns.iter().any(is_retyped)
                && self.object(parent, false)?.is_some_and(|object| object.is_plain_table())
            {
                check_compatible(key, new, &self.table(parent)?)?;
            }
        }
        for (child, key) in self.referrers(&old.name)? {
            if key.target.columns.iter().any(is_retyped) {
                check_compatible(&key, &self.table(&child)?, new)?;
            }
        }
        Ok(())
    }

    /// Refuses a change that takes from a foreign key, on either of its sides, a column or the last index.
    pub(super) fn check_keys_stay(
        &mut self,
        old: &Table,
        old_indexes: &[Index],
        draft: &Draft,
    ) -> Result<()> {
        let before = old.keys(old_indexes);
        let after = draft.table.keys(&draft.indexes);
        if before.iter().all(|key| after.contains(key)) {
            return Ok(());
        }
        let needed = |key: &Index| {
            Code::IndexNeeded.error(format!(
                "Cannot drop index '{}': needed in a foreign key constraint",
                key.name
            ))
        };
        let mut referrers = self.referrers(&old.name)?;
        for key in &draft.table.foreign_keys {
            let serves = |index: &&Index| index.starts_with(&key.columns);
            if let (Some(index), None) = (before.iter().find(serves), after.iter().find(serves)) {
                return Err(needed(index));
            } else if key.refers_to(&old.name) {
                referrers.push((old.name.clone(), key.clone()));
            }
        }
        for (child, ForeignKey { name, target, .. }) in referrers {
            let columns =
                if target.columns.is_empty() { &old.primary_key } else { &target.columns };
            if let Some(column) = columns
                .iter()
                .find(|it| old.column(it).is_some() && draft.table.column(it).is_none())
            {
                return Err(Code::ColumnIsReferenced.error(format!(
                    "Cannot drop column '{column}': needed in a foreign key constraint '{name}' of table '{child}'"
                )));
            } else if let (Some(key), None) =
                (parent_key(&before, columns), parent_key(&after, columns))
            {
                return Err(needed(key));
            }
        }
        Ok(())
    }

    /// Runs `work` with foreign keys off. With them on, SQLite deletes a table's rows before it drops the
    /// table, and that delete cascades.
    pub(super) fn without_foreign_keys(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.destination.check_foreign_keys(false);
        let outcome = work(self);
        self.destination.check_foreign_keys(self.runner.checks_foreign_keys());
        outcome
    }

    /// Lets `work` make a table anew, and fails if that leaves more rows without their parents.
    pub(super) fn keeping_references(
        &mut self,
        table: &str,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let mut before = Vec::new();
        if self.runner.checks_foreign_keys() {
            let children = self.referrers(table)?.into_iter().map(|(child, _)| child);
            for child in BTreeSet::from_iter(children.chain([table.to_owned()])) {
                match self.count_orphans(&child) {
                    // A foreign key that cannot be checked before the change is not one that the change
                    // breaks.
                    Err(error) if error.message.contains("foreign key mismatch") => {}
                    count => before.push((child, count?)),
                }
            }
        }
        self.without_foreign_keys(work)?;
        for (child, count) in before {
            if self.count_orphans(&child)? > count {
                return Err(Code::NoReferencedRow.error(format!(
                    "Cannot alter table '{table}': a foreign key constraint of '{child}' fails"
                )));
            }
        }
        Ok(())
    }

    fn count_orphans(&mut self, table: &str) -> Result<u64> {
        self.look(|catalog| {
            let check = format!("PRAGMA foreign_key_check({})", quote_name(table));
            let mut statement = catalog.connection.prepare(&check)?;
            let mut orphans = statement.query_map([], |_| Ok(()))?;
            orphans.try_fold(0, |count, orphan| Ok(orphan.map(|()| count + 1)?))
        })
    }
}
