//! Makes a table anew under another definition, with its rows, indexes and triggers.

use super::Changer;
use crate::sql::bind;
use crate::sql::error::{Code, Result};
use crate::sql::schema::{Column, Index, Table, name_list, same_name};
use crate::sql::syntax::definition::stored_text::content_table;
use crate::sql::syntax::quote_name;
use crate::sql::types::{DataType, SqlMode};

impl Changer<'_> {
    /// Rebuilds `old` as `new`. The rows are copied to a holding table and back, since renaming a table would
    /// disturb the views and triggers that refer to it.
    pub(super) fn rebuild(&mut self, old: &Table, new: &Table, indexes: Vec<Index>) -> Result<()> {
        let next_key = self.look(|catalog| catalog.next_key(old))?;
        let triggers = self.triggers(&old.name)?;
        let staying = old.columns.iter().filter(|column| new.column(&column.name).is_some());
        // Rows keep their rowids, by which a full-text index or a change feed may know them.
        let rowid = Table::rowid_name(&[old, new]).map(str::to_owned);
        // Columns without a type keep each value as it is.
        let mut holding = Table { name: self.free_name(&old.name, false)?, ..Table::default() };
        holding.columns.extend(staying.map(|column| Column::named(&column.name)));
        if holding.columns.is_empty() {
            holding.columns.push(Column::named(&old.columns[0].name));
        }
        let table = quote_name(&old.name);
        let held = quote_name(&holding.name);
        let all = holding.columns.iter().map(|column| &column.name).chain(&rowid);
        let all = Vec::from_iter(all.map(|name| quote_name(name))).join(", ");
        self.run(&holding.definition())?;
        self.write(&format!("INSERT INTO {held} ({all}) SELECT {all} FROM {table}"), [])?;
        self.drop_table(&old.name)?;
        self.run(&new.definition())?;
        self.set_next_key(new, next_key.unwrap_or(1))?;

        let mut names = Vec::new();
        let mut values = Vec::new();
        for column in new.columns.iter().filter(|column| column.generated.is_none()) {
            if let Some(value) = self.carried_value(old, new, column, &held)? {
                names.push(column.name.clone());
                values.push(value);
            }
        }
        if let Some(rowid) = rowid.filter(|_| !new.columns.iter().any(|it| new.is_rowid(it))) {
            names.push(rowid.clone());
            values.push(rowid);
        }
        let insert = format!(
            "INSERT INTO {table} {} SELECT {} FROM {held}",
            name_list(&names),
            values.join(", ")
        );
        let copied_rows = self.write(&insert, [])?;
        let is_converted =
            |it: &Column| old.column(&it.name).is_some_and(|was| !was.fits_unchanged(it));
        if new.columns.iter().any(is_converted) {
            self.report.copied_rows = copied_rows as u64;
        }
        self.run(&format!("DROP TABLE {held}"))?;
        indexes.into_iter().try_for_each(|index| self.make_index(index, new))?;
        if new.counted_key().is_some() {
            self.set_next_key(new, next_key.unwrap_or(1))?;
        }
        let key_of = |table: &Table| {
            table.columns.iter().find(|it| table.is_rowid(it)).map(|it| it.name.clone())
        };
        if key_of(new).is_some_and(|key| Some(key) != key_of(old)) {
            self.index_text_again(&old.name)?;
        }
        self.make_triggers(&triggers)
    }

    /// The SQL that fills `column` of `new` from the table `held`, or `None` if the column's default does.
    fn carried_value(
        &mut self,
        old: &Table,
        new: &Table,
        column: &Column,
        held: &str,
    ) -> Result<Option<String>> {
        let implicit = || bind::implicit_default(column).literal();
        let Some(source) = old.column(&column.name) else {
            return Ok(match column.default {
                _ if column.auto_increment => Some("row_number() OVER ()".to_owned()),
                None if column.not_null => {
                    self.check_implicit_default(column, held)?;
                    Some(implicit())
                }
                _ => None,
            });
        };
        let name = quote_name(&source.name);
        let value = if source.fits_unchanged(column) {
            name.clone()
        } else {
            bind::converted(source, column)
        };
        if column.auto_increment && !old.shows_auto_increment(source) {
            // As in MySQL, the rows that have no key yet get one.
            let keeps_zero = self.context.mode.contains(SqlMode::NO_AUTO_VALUE_ON_ZERO);
            let given = if keeps_zero { value } else { format!("nullif({value}, 0)") };
            let highest = format!("max(0, coalesce(max({given}) OVER (), 0))");
            let count = format!("sum({given} IS NULL) OVER (ROWS UNBOUNDED PRECEDING)");
            return Ok(Some(format!("coalesce({given}, {highest} + {count})")));
        } else if !column.not_null || source.not_null {
            return Ok(Some(value));
        } else if !self.context.mode.contains(SqlMode::STRICT) && !new.is_in_key(column) {
            return Ok(Some(format!("coalesce({value}, {})", implicit())));
        }
        // SQLite would make up a rowid for a NULL, so this cannot be left to `NOT NULL`.
        if self.finds_row(&format!("SELECT 1 FROM {held} WHERE {name} IS NULL"))? {
            return Err(Code::InvalidNull
                .error(format!("Invalid use of NULL value in column '{}'", column.name)));
        }
        Ok(Some(value))
    }

    /// Refuses to fill a new column with the zero date, where `sql_mode` forbids that date.
    fn check_implicit_default(&mut self, column: &Column, held: &str) -> Result<()> {
        let mode = self.context.mode;
        if (column.data_type == DataType::Date || column.data_type.is_date_time())
            && mode.contains(SqlMode::STRICT)
            && mode.contains(SqlMode::NO_ZERO_DATE)
            && self.finds_row(&format!("SELECT 1 FROM {held}"))?
        {
            return Err(Code::BadTime.error(format!(
                "Incorrect date value: '0000-00-00' for column '{}' at row 1",
                column.name
            )));
        }
        Ok(())
    }

    /// Rebuilds each FTS5 table whose content is `table`. That is needed when the table's rowids no longer
    /// identify the rows that were indexed.
    pub(super) fn index_text_again(&mut self, table: &str) -> Result<()> {
        for index in self.look(|catalog| catalog.objects())? {
            if content_table(&index.sql).is_some_and(|content| same_name(&content, table)) {
                let index = quote_name(&index.name);
                self.write(&format!("INSERT INTO {index} ({index}) VALUES ('rebuild')"), [])?;
            }
        }
        Ok(())
    }
}
