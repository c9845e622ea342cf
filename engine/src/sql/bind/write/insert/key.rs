//! The key that an `INSERT` generates for a row that has none.

use crate::sql::bind::plan::GeneratedKey;
use crate::sql::bind::write::WriteBinder;
use crate::sql::error::Result;
use crate::sql::syntax::quote_name;
use crate::sql::types::Value;

impl WriteBinder<'_, '_> {
    pub(super) fn generated_key(&self, key: &str, may_skip: bool) -> Result<GeneratedKey> {
        let target = self.target;
        let column = target.column(key)?;
        let table = self.binder.catalog()?.sqlite_name(&target.name);
        let key = quote_name(key);
        let mut highest_sql = format!("SELECT ifnull(max({key}), 0) FROM {table}");
        if column.auto_increment {
            let name = Value::from(&*target.table.name).literal();
            let counter =
                format!("SELECT ifnull(max(seq), 0) FROM main.sqlite_sequence WHERE name = {name}");
            highest_sql = format!("SELECT max(({highest_sql}), ({counter}))");
        }
        let greatest =
            column.data_type.integer_range().and_then(|(_, greatest)| greatest.try_into().ok());
        Ok(GeneratedKey {
            table: target.table.name.clone(),
            highest_sql,
            first_sql: may_skip
                .then(|| format!("SELECT min({key}) FROM {table} WHERE {key} >= ?1")),
            greatest: greatest.unwrap_or(i64::MAX),
            is_auto_increment: column.auto_increment,
            is_rowid: target.table.is_rowid(&column),
        })
    }
}
