//! `ALTER TABLE`. What SQLite cannot do in place is done by making the table anew.

use super::{Changer, nothing_to_drop};
use crate::sql::dialect::{
    Alteration, Column, Definition, IndexDefinition, Object, Partitioning, Table, Translator,
    check_timeless, name_list, quote_name, with_disguise,
};
use crate::sql::error::{Code, Result, SqlError};
use crate::store::rowid_names::{disguised, is_rowid_name, redefinition, unmasking};

impl Changer<'_> {
    pub(super) fn alter(&mut self, name: &str, alteration: &Alteration) -> Result<()> {
        let old = self.table(name)?;
        let mut new = Definition { table: old.clone(), ..Definition::default() };
        let in_place = |clause: String| format!("ALTER TABLE {} {clause}", quote_name(name));
        let position =
            |column: &str| old.position(column).ok_or_else(|| SqlError::unknown_column(column));
        match alteration {
            Alteration::RenameColumn { from, to } if from == to => return position(from).map(drop),
            Alteration::DropColumn(column) | Alteration::RenameColumn { from: column, .. }
                if old.partitioning.as_ref().is_some_and(|it| it.uses(column)) =>
            {
                return Err(Code::PartitionsUseColumn.error(format!(
                    "Column '{column}' has a partitioning function dependency and cannot be \
                     dropped or renamed"
                )));
            }
            Alteration::Add { at } => {
                self.read(*at, &old, |translator| {
                    if !translator.table_constraint(&mut new)? {
                        let column = translator.column_definition(&mut new)?;
                        place(translator, &mut new.table, column, old.columns.len())?;
                    }
                    Ok(())
                })?;
            }
            Alteration::Modify { at } => {
                self.read(*at, &old, |translator| {
                    let mut column = translator.column_definition(&mut new)?;
                    let index = position(&column.name)?;
                    // In MySQL a column's constraints belong to the table, so they survive a new definition
                    // of the column.
                    let clauses = new.table.columns.remove(index).clauses;
                    let kept: Vec<_> =
                        clauses.into_iter().filter(|it| !column.clauses.contains(it)).collect();
                    column.clauses.extend(kept);
                    place(translator, &mut new.table, column, index)
                })?;
                // Partition bounds are kept in the stored form of their column's type, so parse them again
                // for the new type.
                if let Some(clause) =
                    old.partitioning.as_ref().map(|it| it.clause(&it.definitions()))
                {
                    let again =
                        self.look(|catalog, _| Partitioning::parse(&clause, &new.table, catalog));
                    new.table.partitioning = Some(again?);
                }
            }
            Alteration::SetDefault { column, at } => {
                let column = &mut new.table.columns[position(column)?];
                column.default = match at {
                    Some(at) => {
                        self.read(*at, &old, |translator| translator.default_value(column))?
                    }
                    None => None,
                };
            }
            Alteration::Options { at } => {
                self.read(*at, &old, |translator| translator.table_options(&mut new, false))?;
                // A table's new collation applies only to columns that are added later.
                new.table.columns.clone_from(&old.columns);
            }
            Alteration::DropPrimaryKey if old.primary_key.is_empty() => {
                return Err(nothing_to_drop("PRIMARY"));
            }
            Alteration::DropPrimaryKey
                if old.columns.iter().any(|column| column.auto_increment) =>
            {
                return Err(Code::BadAutoIncrement
                    .error("an AUTO_INCREMENT column must stay the primary key"));
            }
            Alteration::DropPrimaryKey => new.table.primary_key.clear(),
            Alteration::DropConstraint(label) => {
                let constraints = &mut new.table.constraints;
                let has_label = |name: &String| name.eq_ignore_ascii_case(label);
                match constraints.iter().position(|it| it.name.as_ref().is_some_and(has_label)) {
                    Some(index) if constraints[index].sql.starts_with("CHECK") => {
                        return self
                            .run(&in_place(format!("DROP CONSTRAINT {}", quote_name(label))));
                    }
                    Some(index) => drop(constraints.remove(index)),
                    None => return self.drop_index(name, label, false),
                }
            }
            Alteration::DropColumn(column) => {
                let column = old.column(column).ok_or_else(|| nothing_to_drop(column))?;
                self.drop_from_indexes(name, &column.name)?;
                if !old.is_in_key(column) {
                    let drop =
                        in_place(format!("DROP COLUMN {}", quote_name(&disguised(&column.name))));
                    return self.run_in_disguise(&drop, Some(&column.name), None);
                }
                new.table.columns.remove(position(&column.name)?);
                new.table.primary_key.retain(|other| !other.eq_ignore_ascii_case(&column.name));
            }
            Alteration::RenameColumn { from, to } => {
                position(from)?;
                if old.column(to).is_some_and(|it| !it.name.eq_ignore_ascii_case(from)) {
                    return Err(duplicate_column(to));
                }
                let [old, new] = [from, to].map(|name| quote_name(&disguised(name)));
                let rename = in_place(format!("RENAME COLUMN {old} TO {new}"));
                return self.run_in_disguise(&rename, Some(from), Some(to));
            }
            Alteration::RenameIndex { from, to } => {
                let indexes = self.look(|catalog, _| catalog.indexes(&catalog.own(name)))?;
                let index = indexes.into_iter().find(|index| index.name.eq_ignore_ascii_case(from));
                let index = index.ok_or_else(|| nothing_to_drop(from))?;
                self.drop_index(name, from, false)?;
                return self.create_index(
                    name,
                    IndexDefinition { name: Some(to.clone()), ..index.into() },
                );
            }
        }
        new.settle()?;
        let definition = new.table.definition();
        if definition != old.definition() {
            // Refuse a definition that reads the clock, unless the old one did too. Otherwise such a table
            // could not be altered step by step to remove those parts.
            check_timeless(&definition)
                .or_else(|error| check_timeless(&old.definition()).err().map(drop).ok_or(error))?;
            match addition(&old, &new.table) {
                Some(clause) => self.add_in_place(
                    &old,
                    &in_place(clause),
                    new.table.columns.get(old.columns.len()),
                )?,
                None => self.keeping_references(name, |this| this.rebuild(&old, &new.table))?,
            }
        }
        self.complete(new)
    }

    fn add_in_place(&mut self, table: &Table, sql: &str, column: Option<&Column>) -> Result<()> {
        let Some(Column { name, generated, .. }) = column else { return self.run(sql) };
        if table.column(name).is_some() {
            return Err(duplicate_column(name));
        }
        self.run_in_disguise(sql, None, Some(name))?;
        if generated.is_some() {
            // SQLite has not evaluated the generated column on the existing rows. A row on which it fails
            // could never be read, so try it now.
            let trial =
                format!("SELECT count({}) FROM {}", quote_name(name), quote_name(&table.name));
            let tried = self.writer.read(self.session.scope(&[]), |connection| {
                Ok(connection.query_one(&trial, [], |_| Ok(()))?)
            });
            tried.map_err(|error| self.word_error(error))?;
        }
        Ok(())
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
            for Object { name, table, sql, .. } in self.look(|catalog, _| catalog.objects())? {
                if name.eq_ignore_ascii_case(column) || table.eq_ignore_ascii_case(column) {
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

    /// Reads one part of the statement, with the table's columns in scope.
    fn read<T>(
        &mut self,
        at: usize,
        table: &Table,
        read: impl FnOnce(&mut Translator) -> Result<T>,
    ) -> Result<T> {
        self.look(|catalog, change| {
            let mut translator = change.translator(at, catalog);
            translator.know(table);
            let output = read(&mut translator)?;
            if !translator.cursor.is_any(&[",", ")"]) {
                translator.cursor.expect_end()?;
            }
            Ok(output)
        })
    }

    /// Removes a dropped column from the table's indexes. As in MySQL, an index with no other column is
    /// dropped.
    fn drop_from_indexes(&mut self, table: &str, column: &str) -> Result<()> {
        for index in self.look(|catalog, _| catalog.indexes(&catalog.own(table)))? {
            let Some(mut columns) = index.columns.into_iter().collect::<Option<Vec<_>>>() else {
                continue;
            };
            let count = columns.len();
            columns.retain(|other| !other.eq_ignore_ascii_case(column));
            if columns.len() == count || index.body.contains(") WHERE ") {
                continue;
            }
            self.run(&format!("DROP INDEX {}", quote_name(&index.stored_name)))?;
            if !columns.is_empty() {
                self.make_index(&index.stored_name, table, index.is_unique, &name_list(&columns))?;
            }
        }
        Ok(())
    }
}

fn duplicate_column(name: &str) -> SqlError {
    Code::DuplicateColumn.error(format!("Duplicate column name '{name}'"))
}

/// Puts a column where `FIRST` or `AFTER` says, or else at `index`.
fn place(
    translator: &mut Translator,
    table: &mut Table,
    column: Column,
    index: usize,
) -> Result<()> {
    let index = match translator.cursor.eat_any(&["FIRST", "AFTER"]) {
        Some("FIRST") => 0,
        Some(_) => {
            let before = translator.cursor.name()?;
            1 + table.position(&before).ok_or_else(|| SqlError::unknown_column(&before))?
        }
        None => index,
    };
    table.columns.insert(index, column);
    Ok(())
}

/// The `ALTER TABLE` clause with which SQLite can turn `old` into `new` in place, if there is one.
fn addition(old: &Table, new: &Table) -> Option<String> {
    let mut shorter = new.clone();
    let clause = if new.columns.len() > old.columns.len() {
        let column = shorter.columns.pop()?;
        let is_simple = match &column.generated {
            Some((_, is_stored)) => !is_stored,
            None if column.default.is_none() => !column.not_null,
            None => !column.has_computed_default(),
        };
        let forbids = |clause: &String| {
            clause.contains("UNIQUE") || clause.contains("REFERENCES") && column.default.is_some()
        };
        (is_simple && !column.clauses.iter().any(forbids)).then(|| {
            let column = Column { name: disguised(&column.name).into_owned(), ..column };
            format!("ADD COLUMN {}", column.definition(new))
        })?
    } else {
        let constraint = shorter.constraints.pop().filter(|it| it.sql.starts_with("CHECK"))?;
        format!("ADD {}", constraint.definition())
    };
    (shorter.definition() == old.definition()).then_some(clause)
}
