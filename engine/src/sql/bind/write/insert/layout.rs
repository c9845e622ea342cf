//! Which columns an `INSERT` writes, and what those get that it does not name.

use crate::sql::bind::convert;
use crate::sql::bind::plan::Plan;
use crate::sql::bind::query::{BoundQuery, wrong_value_count};
use crate::sql::bind::stored::{default_value, implicit_default, no_default};
use crate::sql::bind::write::{NewValue, WriteBinder};
use crate::sql::emit::tree::Expr;
use crate::sql::error::{Code, Result};
use crate::sql::schema::Column;
use crate::sql::syntax::tree::{Insert, InsertedRows, Resolution};

/// The columns that an `INSERT` writes.
pub(super) struct Layout {
    /// Those that the statement has values for, generated ones among them.
    pub given: Vec<Column>,
    /// Those that SQLite's default does not serve for, with their values.
    pub added: Vec<NewValue>,
    /// The column for which keys are generated.
    pub key: Option<String>,
    /// A NULL for a column that takes none becomes a zero.
    pub adjusts_null: bool,
    pub has_triggers: bool,
}

impl Layout {
    pub fn new(
        write: &WriteBinder,
        insert: &Insert,
        selected: Option<&BoundQuery>,
        plan: &mut Plan,
    ) -> Result<Layout> {
        let target = write.target;
        let table = &target.table;
        let (width, is_one_row) = match (&insert.rows, selected) {
            (InsertedRows::Values(rows), _) => (rows[0].len(), rows.len() == 1),
            (_, selected) => (selected.map_or(0, |it| it.columns.len()), false),
        };
        let mut given: Vec<_> =
            insert.columns.iter().map(|name| target.named_column(name)).collect::<Result<_>>()?;
        if let Some(view) = target.view.as_ref().filter(|_| given.is_empty() && width > 0) {
            given = view
                .relation
                .fields
                .iter()
                .map(|it| target.named_column(&it.name))
                .collect::<Result<_>>()?;
        }
        if given.is_empty() && width > 0 {
            // MySQL's rows have a place for each generated column, and SQLite's have none.
            let has_all = width == table.columns.len();
            given = table
                .columns
                .iter()
                .filter(|column| has_all || column.generated.is_none())
                .cloned()
                .collect();
        }
        let mut names = std::collections::BTreeSet::new();
        if let Some(Column { name, .. }) =
            given.iter().find(|column| !names.insert(column.name.clone()))
        {
            return Err(Code::ColumnTwice.error(format!("Column '{name}' specified twice")));
        }
        if given.len() != width {
            return Err(wrong_value_count(1));
        }
        let names_rowid = given.iter().any(|column| table.column(&column.name).is_none());
        let key = table.generated_key().filter(|_| !names_rowid).or(table.counted_key());
        let has_triggers = !write.before_triggers("INSERT")?.is_empty();
        let mut added = Vec::new();
        for column in
            table.columns.iter().filter(|it| it.generated.is_none() && !names.contains(&it.name))
        {
            let of = convert::target_type(column);
            let is_key = key.is_some_and(|key| key.name == column.name);
            let is_required = table.is_rowid(column) && !column.generates_keys();
            let value = match default_value(column)
                .filter(|_| !is_required || column.default.is_some())
            {
                _ if is_key => convert::null(&of),
                _ if names_rowid && table.is_rowid(column) => continue,
                // A row needs one value at least.
                Some(value) if has_triggers || is_required || width == 0 && added.is_empty() => {
                    value
                }
                Some(_) if column.default.is_some() || !column.not_null => continue,
                Some(value) => value,
                None if has_triggers => convert::null(&of),
                None if write.is_lenient() => {
                    plan.warnings.push(no_default(column));
                    Expr::constant(implicit_default(column), of)
                }
                None => return Err(no_default(column)),
            };
            added.push((column.clone(), value));
        }
        let adjusts_null =
            target.resolution == Resolution::Ignore || write.is_lenient() && !is_one_row;
        Ok(Layout { given, added, key: key.map(|it| it.name.clone()), adjusts_null, has_triggers })
    }

    pub fn columns(&self) -> impl Iterator<Item = &Column> {
        let given = self.given.iter().filter(|column| column.generated.is_none());
        given.chain(self.added.iter().map(|(column, _)| column))
    }
}
