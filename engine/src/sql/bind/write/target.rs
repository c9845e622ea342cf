//! The table that a write changes.

use crate::replication::cross_cluster::{Intent, Operation as Verb};
use crate::sql::bind::plan::{Effect, Plan};
use crate::sql::bind::scope::{Clause, Relation, unknown_column};
use crate::sql::bind::stored::implicit_default;
use crate::sql::bind::{Binder, convert};
use crate::sql::emit::tree::{Expr, TableUse};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Column, Table, TableName};
use crate::sql::syntax::tree::{
    self as syntax, ColumnName, ObjectName, Resolution, TableReference,
};
use crate::sql::types::{DataType, Type, Value};

/// The table that a statement writes.
pub(super) struct Target {
    pub name: TableName,
    pub table: Table,
    pub usage: TableUse,
    /// Its columns as they are before the write.
    pub relation: Relation,
    pub resolution: Resolution,
    /// The view that the statement names, if it writes the table through one.
    pub view: Option<WrittenView>,
}

pub(super) struct WrittenView {
    /// Its columns, as expressions of the table's.
    pub relation: Relation,
    /// Which of the table's rows it has.
    pub condition: Option<Expr>,
}

impl Target {
    pub fn of(
        binder: &mut Binder,
        reference: &TableReference,
        resolution: Resolution,
    ) -> Result<Target> {
        let name = binder.context.table_name(&reference.name)?;
        // Its own name is its alias, since a trigger can give it no other.
        let unaliased = TableReference {
            name: syntax::ObjectName {
                database: Some(name.database.clone()),
                name: name.name.clone(),
            },
            alias: None,
            hints: reference.hints.clone(),
        };
        let (usage, mut relation) = binder.table_reference(&unaliased)?;
        relation.name.clone_from(reference.alias.as_ref().unwrap_or(&reference.name.name));
        let table = relation.table.as_ref().map_or_else(
            || Table {
                columns: relation.fields.iter().map(|it| Column::named(&it.name)).collect(),
                ..Table::default()
            },
            |it| it.1.clone(),
        );
        if table.is_view
            && let Some(base) = Target::through_view(binder, &name, &relation.name, resolution)?
        {
            return Ok(base);
        }
        Ok(Target { name, table, usage, relation, resolution, view: None })
    }

    /// The target for one table of a join, whose columns are those of `relation`.
    pub fn joined(
        binder: &mut Binder,
        relation: Relation,
        resolution: Resolution,
    ) -> Result<Target> {
        let (database, table) =
            relation.table.as_deref().ok_or_else(|| not_updatable(&relation.name))?;
        let name = ObjectName { database: Some(database.clone()), name: table.name.clone() };
        let alone = Target::of(
            binder,
            &TableReference { name, alias: None, hints: Vec::new() },
            resolution,
        )?;
        if table.is_view {
            return Err(SqlError::unsupported("a write to a view in a join"));
        }
        let written = binder.inputs.and_then(|it| it.written_temporary);
        let is_in_reach = match written {
            Some(written) => written.is_same(&alone.name),
            None => {
                binder.catalog()?.is_main(database)
                    && binder.catalog()?.elsewhere(&alone.name).is_none()
            }
        };
        if !is_in_reach {
            return Err(SqlError::unsupported(
                "a write to a join that changes tables of two databases, or a temporary table and another; \
                 put its table's name before the first column that is set",
            ));
        }
        Ok(Target { relation, ..alone })
    }

    /// The columns that the statement can name.
    pub fn visible(&self) -> &Relation {
        self.view.as_ref().map_or(&self.relation, |view| &view.relation)
    }

    /// The table's column that the statement knows by this name.
    pub fn named_column(&self, name: &str) -> Result<Column> {
        let Some(view) = &self.view else { return self.column(name) };
        let unknown =
            || unknown_column(&ColumnName { table: None, name: name.to_owned() }, Clause::Values);
        let origin = view.relation.field(name).ok_or_else(unknown)?.origin;
        let computed =
            || Code::ColumnNotUpdatable.error(format!("Column '{name}' is not updatable"));
        self.column(&origin.ok_or_else(computed)?.origin)
    }

    /// One of its columns, or a hidden one such as the rowid.
    pub fn column(&self, name: &str) -> Result<Column> {
        let hidden = || self.relation.field(name).map(|field| Column::named(&field.name));
        let unknown =
            || unknown_column(&ColumnName { table: None, name: name.to_owned() }, Clause::Values);
        self.table.column(name).cloned().or_else(hidden).ok_or_else(unknown)
    }

    pub fn old_value(&self, column: &Column) -> Expr {
        self.relation.field(&column.name).expect("the column is one of the table's").value
    }

    pub fn sqlite_resolution(&self) -> &'static str {
        match self.resolution {
            Resolution::Unstated => "",
            Resolution::Ignore => "OR IGNORE",
            Resolution::Replace => "OR REPLACE",
            Resolution::Sqlite(words) => words,
        }
    }

    pub fn plan(&self, effect: Effect, verb: Verb) -> Plan {
        let intent = Some(Intent::new(verb, &self.name.name));
        Plan { effect, intent, ignores: self.resolution == Resolution::Ignore, ..Plan::default() }
    }

    /// Deals with a NULL that the column does not take, where SQLite would not. With `adjusts`, that
    /// becomes the zero of the column's type.
    pub fn guard_null(&self, column: &Column, value: Expr, adjusts: bool) -> Expr {
        // SQLite would make up a key, or in a `REPLACE` take the column's default.
        let is_needed = (adjusts || self.resolution == Resolution::Replace) && column.not_null
            || self.table.is_rowid(column);
        if !is_needed || !value.of.nullable {
            return value;
        }
        let of = Type { nullable: false, ..value.of.clone() };
        let of = if of.data_type == DataType::Null { convert::target_type(column) } else { of };
        let fallback = Expr::constant(
            if adjusts { implicit_default(column) } else { Value::Null },
            of.clone(),
        );
        convert::implicit("#not_null", vec![value, convert::text(&column.name), fallback], of)
    }
}

pub(super) fn not_updatable(name: &str) -> SqlError {
    Code::NotUpdatable.error(format!("The target table {name} of the statement is not updatable"))
}
