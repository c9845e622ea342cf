//! Makes a table anew under another definition, with its rows, indexes and triggers.

use super::Changer;
use crate::sql::dialect::{Column, Table, content_table, name_list, quote_name};
use crate::sql::error::Result;
use crate::sql::types::DataType;

impl Changer<'_> {
    /// Rebuilds `old` as `new`. The rows are copied to a holding table and back, since renaming a table would
    /// disturb the views and triggers that refer to it.
    pub(super) fn rebuild(&mut self, old: &Table, new: &Table) -> Result<()> {
        let indexes = self.look(|catalog, _| catalog.indexes(&catalog.own(&old.name)))?;
        let next_key = self.look(|catalog, _| catalog.next_key(old))?;
        let triggers = self.triggers(&old.name)?;

        let plain = |column: &Column| Column {
            name: column.name.clone(),
            data_type: column.data_type.clone(),
            ..Column::default()
        };
        let holding = Table {
            name: self.free_name(&old.name, false)?,
            columns: old.columns.iter().map(plain).collect(),
            ..Table::default()
        };
        let table = quote_name(&old.name);
        let held = quote_name(&holding.name);
        self.run(&holding.definition())?;
        // Rows keep their rowids, by which a full-text index or a change feed may know them.
        let rowid = Table::rowid_name(&[old, new]).map(str::to_owned);
        let all = Vec::from_iter(old.columns.iter().map(|it| it.name.clone()).chain(rowid.clone()));
        let all = Vec::from_iter(all.iter().map(|name| quote_name(name))).join(", ");
        self.write(&format!("INSERT INTO {held} ({all}) SELECT {all} FROM {table}"), [])?;
        self.run(&format!("DROP TABLE {table}"))?;
        self.run(&new.definition())?;
        if let Some(key) = next_key {
            self.set_next_key(new, key)?;
        }
        for index in indexes {
            self.make_index(&index.stored_name, &old.name, index.is_unique, &index.body)?;
        }

        let given = new.columns.iter().filter(|column| column.generated.is_none());
        let (names, values): (Vec<_>, Vec<_>) = given
            .filter_map(|column| Some((column.name.clone(), carried_value(old, column)?)))
            .chain(
                rowid
                    .filter(|_| !new.columns.iter().any(|it| new.is_rowid(it)))
                    .map(|it| (it.clone(), it)),
            )
            .unzip();
        let target = self.qualified(&old.name);
        let source = self.qualified(&holding.name);
        let list = name_list(&names);
        let values = values.join(", ");
        self.copy(
            format!("INSERT INTO {target} {list} SELECT {values} FROM {source}").into(),
            names,
        )?;
        self.run(&format!("DROP TABLE {held}"))?;
        let key_of = |table: &Table| {
            table.columns.iter().find(|it| table.is_rowid(it)).map(|it| it.name.clone())
        };
        if key_of(new).is_some_and(|key| Some(key) != key_of(old)) {
            self.index_text_again(&old.name)?;
        }
        triggers.iter().try_for_each(|trigger| self.run(&trigger.sql))
    }

    /// Rebuilds each full-text index whose content is `table`. That is needed when the table's rowids no
    /// longer identify the rows that were indexed.
    pub(super) fn index_text_again(&mut self, table: &str) -> Result<()> {
        for index in self.look(|catalog, _| catalog.objects())? {
            if content_table(&index.sql).is_some_and(|content| content.eq_ignore_ascii_case(table))
            {
                let index = quote_name(&index.name);
                self.write(&format!("INSERT INTO {index} ({index}) VALUES ('rebuild')"), [])?;
            }
        }
        Ok(())
    }
}

/// The SQL expression that fills `column` in the new table, or `None` if the column's default does.
fn carried_value(old: &Table, column: &Column) -> Option<String> {
    let Some(source) = old.column(&column.name) else {
        let is_needed = column.not_null && column.default.is_none() && !column.auto_increment;
        return is_needed.then(|| match &column.data_type {
            DataType::Enum(members) => crate::sql::types::quote_string(&members[0]),
            other if other.is_temporal() || *other == DataType::Json => "NULL".to_owned(),
            other if other.is_text() || other.is_binary() => "''".to_owned(),
            _ => "0".to_owned(),
        });
    };
    Some(quote_name(&source.name))
}
