//! `ALTER TABLE`, whose clauses are judged as a whole.
//!
//! Columns are renamed first, by SQLite, which carries the new names into keys and other tables. From then
//! on a column of the new definition is the old column of the same name, if there is one.

use std::collections::{BTreeMap, BTreeSet};

use super::columns::{collate, duplicate_column};
use super::draft::{Draft, Use, rebind};
use super::keys::string_length;
use super::{Changer, nothing_to_drop};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Formula, Index, KeyPart, Table, hidden_name, same_name};
use crate::sql::syntax::definition::{Alteration, ColumnDefinition, Element, Keyed};
use crate::sql::types::{Collation, DataType};

/// The columns that a statement drops or renames.
#[derive(Default)]
struct Departures {
    /// By its old name in lower case, the name that SQLite has for each by now.
    names: BTreeMap<String, String>,
    /// Under those names.
    dropped: Vec<String>,
    /// The old and the new name of each that stays.
    renamed: Vec<(String, String)>,
}

impl Departures {
    fn current<'a>(&'a self, old_name: &'a str) -> &'a str {
        self.names.get(&old_name.to_ascii_lowercase()).map_or(old_name, String::as_str)
    }
}

impl Changer<'_> {
    pub(super) fn alter(&mut self, name: &str, alterations: &[Alteration]) -> Result<()> {
        if alterations.is_empty() {
            return Ok(());
        }
        let departures = self.rename_columns(name, alterations)?;
        let old = self.table(name)?;
        let old_indexes = self.indexes(name)?;
        let mut draft = self.draft(old.clone(), old_indexes.clone())?;
        let old_foreign_keys =
            self.runner.in_environment(|| draft.alter(&old, alterations, &departures))?;
        self.check_parents(&mut draft, old_foreign_keys)?;
        self.check_keys_stay(&old, &old_indexes, &draft)?;
        self.check_types_stay(&old, &draft.table)?;
        self.retype_partitions(&old, &mut draft.table)?;
        self.report.notes.append(&mut draft.notes);
        self.redefine(&old, &old_indexes, draft)
    }

    fn rename_columns(&mut self, name: &str, alterations: &[Alteration]) -> Result<Departures> {
        let table = self.table(name)?;
        // What each column is called in the end, or `None` if it is dropped.
        let mut fates = Vec::from_iter(table.columns.iter().map(|column| Some(&column.name)));
        let mut is_named = vec![false; fates.len()];
        let mut added = Vec::new();
        for alteration in alterations {
            let (from, to) = match alteration {
                Alteration::RenameColumn { from, to } => (from, Some(to)),
                Alteration::Redefine { column, definition } => (column, Some(&definition.name)),
                Alteration::DropColumn(column) => (column, None),
                Alteration::Add(Element::Column(column)) => {
                    added.push(&column.name);
                    continue;
                }
                _ => continue,
            };
            let Some(at) = table.position(from).filter(|at| !is_named[*at]) else {
                let unknown =
                    Code::UnknownColumn.error(format!("Unknown column '{from}' in '{name}'"));
                return Err(if to.is_some() { unknown } else { nothing_to_drop(from) });
            };
            if to != Some(&table.columns[at].name)
                && table.partitioning.as_ref().is_some_and(|it| it.uses(from))
            {
                return Err(Code::PartitionsUseColumn.error(format!(
                    "Column '{from}' has a partitioning function dependency and cannot be dropped or renamed."
                )));
            }
            if to.is_none_or(|to| !same_name(from, to)) {
                self.check_not_taken_for_rowid(name, from)?;
            }
            fates[at] = to;
            is_named[at] = true;
        }
        let mut taken = BTreeSet::new();
        for name in fates.iter().flatten().chain(&added) {
            if !taken.insert(name.to_ascii_lowercase()) {
                return Err(duplicate_column(name));
            }
        }
        let mut departures = Departures::default();
        let mut arrivals = Vec::new();
        for (at, (column, fate)) in table.columns.iter().zip(fates).enumerate() {
            if fate == Some(&column.name) {
                continue;
            }
            // Its name may be wanted by another column, so it first gets one that none has.
            let mut current = column.name.clone();
            if taken.contains(&current.to_ascii_lowercase()) {
                current = hidden_name(&format!("column{at}"));
                self.rename_column(name, &column.name, &current)?;
            }
            departures
                .names
                .insert(column.name.to_ascii_lowercase(), fate.unwrap_or(&current).clone());
            match fate {
                Some(to) => {
                    departures.renamed.push((column.name.clone(), to.clone()));
                    arrivals.push((current, to));
                }
                None => departures.dropped.push(current),
            }
        }
        arrivals.iter().try_for_each(|(from, to)| self.rename_column(name, from, to))?;
        Ok(departures)
    }
}

impl Draft<'_> {
    /// Returns how many of the table's foreign keys are old ones, which come first.
    fn alter(
        &mut self,
        old: &Table,
        alterations: &[Alteration],
        departures: &Departures,
    ) -> Result<usize> {
        let mut renamed_keys = Vec::new();
        for alteration in alterations {
            match alteration {
                Alteration::RenameIndex { from, to } => renamed_keys.push((from, to)),
                other => self.alter_constraints(other)?,
            }
        }
        self.rename_keys(&renamed_keys)?;
        let old_foreign_keys = self.table.foreign_keys.len();
        departures.dropped.iter().try_for_each(|column| self.drop_column(column))?;
        let mut defined = Vec::new();
        for alteration in alterations {
            defined.push(match alteration {
                Alteration::Redefine { definition, .. } => {
                    self.redefine_column(definition).map(|()| definition)?
                }
                Alteration::Add(Element::Column(definition)) => {
                    self.add_column(definition).map(|()| definition)?
                }
                _ => continue,
            });
        }
        if self.table.columns.is_empty() {
            let message = "You can't delete all columns with ALTER TABLE; use DROP TABLE instead";
            return Err(Code::DropAllColumns.error(message));
        }
        for alteration in alterations {
            if let Alteration::Convert(collation) = alteration {
                self.convert(*collation);
            }
        }
        self.check_unused(old, departures)?;
        self.follow_new_types(old)?;
        for alteration in alterations {
            match alteration {
                Alteration::Redefine { definition, .. } => self.complete_column(definition)?,
                Alteration::SetDefault { column, default } => {
                    self.set_default(self.position(departures.current(column))?, default.as_ref())?;
                }
                _ => {}
            }
        }
        self.add_elements(alterations.iter().filter_map(|alteration| match alteration {
            Alteration::Add(element) => Some(element),
            _ => None,
        }))?;
        defined.into_iter().try_for_each(|column| self.keep_key_not_null(column))?;
        self.settle().map(|()| old_foreign_keys)
    }

    /// Carries out a clause on the table's options or on a key or a constraint that it has.
    fn alter_constraints(&mut self, alteration: &Alteration) -> Result<()> {
        let table = &mut self.table;
        let check = |name| table.checks.iter().position(|it| same_name(&it.name, name));
        let foreign_key = |name| table.foreign_keys.iter().position(|it| same_name(&it.name, name));
        let unknown_check = |name| {
            Code::UnknownCheck
                .error(format!("Check constraint '{name}' is not found in the table."))
        };
        match alteration {
            Alteration::Options(options) => self.set_options(options),
            Alteration::Convert(collation) => table.collation = Some(*collation),
            Alteration::ShowIndex { name, is_visible } => {
                self.key_mut(name)?.is_invisible = !is_visible
            }
            Alteration::DropIndex { name, if_exists } => match self.drop_key(name) {
                Err(complaint) if *if_exists => self.notes.push(complaint),
                dropped => dropped?,
            },
            Alteration::DropCheck(name) | Alteration::DropConstraint(name)
                if let Some(at) = check(name) =>
            {
                table.checks.remove(at);
            }
            Alteration::DropForeignKey(name) | Alteration::DropConstraint(name)
                if let Some(at) = foreign_key(name) =>
            {
                table.foreign_keys.remove(at);
            }
            Alteration::DropCheck(name) => return Err(unknown_check(name)),
            Alteration::DropForeignKey(name) => return Err(nothing_to_drop(name)),
            Alteration::DropConstraint(name) => {
                if !table
                    .keys(&self.indexes)
                    .iter()
                    .any(|key| key.is_unique && same_name(&key.name, name))
                {
                    return Err(Code::UnknownConstraint
                        .error(format!("Constraint '{name}' does not exist.")));
                }
                self.drop_key(name)?;
            }
            Alteration::EnforceCheck { name, is_enforced } => {
                let at = check(name).ok_or_else(|| unknown_check(name))?;
                table.checks[at].is_enforced = *is_enforced;
            }
            _ => {}
        }
        Ok(())
    }

    /// As in MySQL, a key loses the column, and a key or a check that has no other column goes with it.
    fn drop_column(&mut self, name: &str) -> Result<()> {
        let at = self.position(name)?;
        let table = &mut self.table;
        let has_it = |columns: &[String]| columns.iter().any(|column| same_name(column, name));
        if let Some(key) = table.foreign_keys.iter().find(|key| has_it(&key.columns)) {
            return Err(Code::ForeignKeyUsesColumn.error(format!(
                "Cannot drop column '{name}': needed in a foreign key constraint '{}'",
                key.name
            )));
        }
        table.columns.remove(at);
        table.primary_key.retain(|column| !same_name(column, name));
        table.checks.retain(|check| {
            !check.condition.uses(name)
                || table.columns.iter().any(|it| check.condition.uses(&it.name))
        });
        for keys in [&mut self.indexes, &mut table.unique_keys] {
            for key in keys.iter_mut() {
                let mut parts = key.parts.clone();
                parts.retain(|part| !part.column().is_some_and(|column| same_name(column, name)));
                *key = key.clone().with_parts(parts);
            }
            keys.retain(|key| !key.parts.is_empty());
        }
        Ok(())
    }

    fn redefine_column(&mut self, definition: &ColumnDefinition) -> Result<()> {
        let at = self.position(&definition.name)?;
        let mut column = self.plain_column(definition)?;
        let old = self.table.columns.remove(at);
        column.holds_unadjusted |= old.holds_unadjusted && old.fits_unchanged(&column);
        self.place(column, definition.place.as_ref(), at)
    }

    /// As in MySQL, a `TEXT` type grows where that is needed to hold as many characters as before.
    fn convert(&mut self, collation: Collation) {
        for column in self.table.columns.iter_mut().filter(|column| column.has_collation()) {
            if collation.max_char_bytes() > column.collation.max_char_bytes() {
                column.data_type = match column.data_type.clone() {
                    DataType::Text("tiny") => DataType::Text(""),
                    DataType::Text("") => DataType::Text("medium"),
                    DataType::Text(_) => DataType::Text("long"),
                    other => other,
                };
            }
            collate(column, collation);
            column.holds_any &= !column.data_type.is_binary();
        }
    }

    /// Refuses to drop a column that an expression uses, or to rename one that the source of one names.
    fn check_unused(&self, old: &Table, departures: &Departures) -> Result<()> {
        let generated = self.table.columns.iter().filter_map(|column| column.generated.as_ref());
        let keys = self.indexes.iter().chain(&self.table.unique_keys);
        let users = (generated
            .map(|it| (&it.formula, Code::GeneratedUsesColumn, "generated column")))
        .chain(
            keys.flat_map(Index::formulas)
                .map(|it| (it, Code::IndexUsesColumn, "functional index")),
        )
        .chain(
            self.table
                .checks
                .iter()
                .map(|it| (&it.condition, Code::CheckUsesColumn, "check constraint")),
        );
        let blocks = |formula: &Formula| {
            let renamed = departures.renamed.iter().filter(|(from, to)| {
                formula.origin.is_some() && !same_name(from, to) && formula.uses(to)
            });
            let dropped = departures.dropped.iter().filter(|column| formula.uses(column));
            dropped.chain(renamed.map(|(from, _)| from)).next().cloned()
        };
        for (formula, code, user) in users {
            if let Some(column) = blocks(formula) {
                return Err(code.error(format!(
                    "Column '{column}' of '{}' has a {user} dependency and cannot be dropped or renamed.",
                    old.name
                )));
            }
        }
        Ok(())
    }

    /// Brings expressions and prefixes in line with the columns whose types have changed.
    fn follow_new_types(&mut self, old: &Table) -> Result<()> {
        let table = self.table.clone();
        let changed = table
            .columns
            .iter()
            .filter(|it| old.column(&it.name).is_some_and(|was| was.of() != it.of()));
        let changed = Vec::from_iter(changed.map(|column| column.name.clone()));
        let follow = |formula: &mut Formula, purpose| {
            rebind(formula, &changed, purpose, &table, &self.database)
        };
        for (column, target) in self.table.columns.iter_mut().zip(&table.columns) {
            if let Some(generated) = &mut column.generated {
                follow(&mut generated.formula, Use::Generated(target))?;
            }
        }
        for (check, named) in self.table.checks.iter_mut().zip(&table.checks) {
            follow(&mut check.condition, Use::Check(&named.name))?;
        }
        for index in &mut self.indexes {
            let mut parts = index.parts.clone();
            for KeyPart { key, .. } in &mut parts {
                match key {
                    Keyed::Expression(formula) => follow(formula, Use::IndexPart)?,
                    Keyed::Column { name, prefix } => {
                        let column =
                            table.column(name).ok_or_else(|| SqlError::unknown_column(name))?;
                        *prefix = prefix.filter(|length| Some(*length) < string_length(column));
                    }
                }
            }
            index.condition.iter_mut().try_for_each(|it| follow(it, Use::IndexCondition))?;
            *index = index.clone().with_parts(parts);
        }
        Ok(())
    }
}
