//! What the writes share: the table that they write, and the values that they give its columns.

use std::rc::Rc;

use super::Binder;
use super::convert::{self, predicate};
use super::plan::{Effect, Plan};
use super::scope::{Clause, Field, Relation, Scope, unknown_column};
use super::stored::implicit_default;
use crate::replication::cross_cluster::{Intent, Operation as Verb};
use crate::sql::builtins::Purity;
use crate::sql::emit::tree::{Expr, Operation, TableUse, Write};
use crate::sql::emit::{self};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Column, Table, TableName};
use crate::sql::syntax::tree::{
    self as syntax, Assignment, ColumnName, Item, Resolution, TableReference,
};
use crate::sql::types::{DataType, SqlMode, Type, Value};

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

/// A bound write. The plan has all but its SQL, unless the write is one that finds its rows first.
pub(super) struct BoundWrite {
    pub write: Option<Write>,
    pub plan: Plan,
}

impl BoundWrite {
    pub fn into_plan(self) -> Result<Plan> {
        let sql = self.write.as_ref().map(emit::write).transpose()?;
        Ok(Plan { sql: sql.unwrap_or(self.plan.sql), ..self.plan })
    }
}

/// A column and its new value, in stored form.
pub(super) type NewValue = (Column, Expr);

impl Target {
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

pub(super) fn value_for_generated(table: &Table, column: &Column) -> SqlError {
    Code::GeneratedValue.error(format!(
        "The value specified for generated column '{}' in table '{}' is not allowed.",
        column.name, table.name
    ))
}

pub(super) fn no_default(column: &Column) -> SqlError {
    Code::NoDefault.error(format!("Field '{}' doesn't have a default value", column.name))
}

/// A column's default in stored form, or `None` if it must be given a value.
pub(super) fn default(column: &Column) -> Option<Expr> {
    let of = convert::target_type(column);
    match (&column.default, &column.data_type) {
        (Some(default), _) => {
            Some(Expr::new(Operation::Sqlite(default.sql.clone()), Vec::new(), of))
        }
        _ if !column.not_null || column.auto_increment => Some(convert::null(&of)),
        (None, DataType::Enum(_)) => Some(Expr::constant(implicit_default(column), of)),
        _ => None,
    }
}

impl Binder<'_> {
    pub(super) fn target(
        &mut self,
        reference: &TableReference,
        resolution: Resolution,
    ) -> Result<Target> {
        let name = self.context.table_name(&reference.name)?;
        // Its own name is its alias, since a trigger can give it no other.
        let unaliased = TableReference {
            name: syntax::ObjectName {
                database: Some(name.database.clone()),
                name: name.name.clone(),
            },
            alias: None,
            hints: reference.hints.clone(),
        };
        let (usage, mut relation) = self.table_reference(&unaliased)?;
        relation.name.clone_from(reference.alias.as_ref().unwrap_or(&reference.name.name));
        let table = relation.table.as_ref().map_or_else(
            || Table {
                columns: relation.fields.iter().map(|it| Column::named(&it.name)).collect(),
                ..Table::default()
            },
            |it| it.1.clone(),
        );
        if table.is_view
            && let Some(base) = self.through_view(&name, &relation.name, resolution)?
        {
            return Ok(base);
        }
        Ok(Target { name, table, usage, relation, resolution, view: None })
    }

    /// Whether a bad value is adjusted, and not refused.
    pub(super) fn is_lenient(&self, target: &Target) -> bool {
        target.resolution == Resolution::Ignore || !self.context.mode.contains(SqlMode::STRICT)
    }

    /// An expression or `DEFAULT`, in the stored form of its column.
    pub(super) fn value_for(
        &mut self,
        target: &Target,
        column: &Column,
        syntax: &syntax::Expr,
        row: u64,
    ) -> Result<Expr> {
        if *syntax == syntax::Expr::Default(None) {
            let zero = || Expr::constant(implicit_default(column), convert::target_type(column));
            return default(column)
                .or_else(|| self.is_lenient(target).then(zero))
                .ok_or_else(|| no_default(column));
        }
        let mut value = self.value(syntax)?;
        // The conversion goes by each value, so one plan serves whichever of the parameters are NULL.
        if let Operation::Slot(index) = *value.operation()
            && matches!(syntax, syntax::Expr::Parameter(_))
            && super::plan::Slot::is_plain(&value.of)
        {
            let text = Type::of_value(&"".into()).sent_in(self.context.connection);
            value.of = Type { data_type: DataType::Any, nullable: true, ..text };
            self.slots[index].of = value.of.clone();
        }
        if self.is_stored() {
            return Ok(convert::store(value, column, row));
        }
        Ok(convert::store_given(value, column, row, self.context.mode))
    }

    /// `DEFAULT(column)`.
    pub(super) fn default_of(&mut self, name: &ColumnName) -> Result<Expr> {
        let field = self.scopes.field(name)?;
        let has_field =
            |relation: &&Relation| relation.fields.iter().any(|it| it.is_same_column(&field));
        let table =
            self.scopes.relations().find(has_field).and_then(|relation| relation.table.clone());
        let column = table.as_ref().and_then(|it| it.1.column(&name.name));
        let column = column
            .ok_or_else(|| SqlError::unsupported("DEFAULT() of anything but a table's column"))?;
        default(column).ok_or_else(|| no_default(column))
    }

    /// `VALUES(column)`, which is NULL outside an upsert.
    pub(super) fn inserted(&mut self, name: &str) -> Result<Expr> {
        let column = self.scopes.field(&ColumnName { table: None, name: name.to_owned() })?;
        let excluded =
            self.scopes.relations().find(|relation| &*relation.alias == super::scope::EXCLUDED);
        let stored_name = column.origin.as_ref().map_or(name, |it| &it.origin);
        let field = excluded.and_then(|relation| relation.field(stored_name));
        Ok(field.map_or_else(|| convert::null(&column.value.of), |field| field.value))
    }

    /// Binds what follows `SET`. With `in_order`, each value sees the assignments before it, as in MySQL.
    pub(super) fn assignments(
        &mut self,
        target: &Target,
        assignments: &[&Assignment],
        in_order: bool,
    ) -> Result<Vec<NewValue>> {
        self.scopes.current().clause = Clause::Values;
        let mut assigned: Vec<NewValue> = Vec::new();
        for Assignment { columns, value } in assignments {
            if let Some(name) = columns
                .iter()
                .find(|it| it.table.as_ref().is_some_and(|it| !target.visible().is_named(it)))
            {
                return Err(unknown_column(name, Clause::Values));
            }
            let columns: Vec<_> =
                columns.iter().map(|it| target.named_column(&it.name)).collect::<Result<_>>()?;
            if in_order {
                refuse_second_draw(&assigned, value)?;
            }
            for (column, value) in self.assigned_values(target, columns, value)? {
                if in_order {
                    let field = target
                        .relation
                        .field(&column.name)
                        .expect("the column is one of the table's");
                    self.scopes.current().replace(&field, &read_back(&column, &value));
                }
                assigned.retain(|(other, _)| other.name != column.name);
                assigned.push((column, value));
            }
        }
        Ok(assigned)
    }

    fn assigned_values(
        &mut self,
        target: &Target,
        columns: Vec<Column>,
        value: &syntax::Expr,
    ) -> Result<Vec<NewValue>> {
        if let Some(column) = columns.iter().find(|column| column.generated.is_some()) {
            let is_default = *value == syntax::Expr::Default(None);
            return if is_default {
                Ok(Vec::new())
            } else {
                Err(value_for_generated(&target.table, column))
            };
        }
        let values = match (&columns[..], value) {
            ([column], _) => vec![self.value_for(target, column, value, 1)?],
            (_, syntax::Expr::Row(parts)) if parts.len() == columns.len() => {
                let pairs = columns.iter().zip(parts);
                pairs
                    .map(|(column, part)| self.value_for(target, column, part, 1))
                    .collect::<Result<_>>()?
            }
            (_, syntax::Expr::Subquery(query)) => {
                let parts = self.subquery_row(query, columns.len())?;
                parts
                    .into_iter()
                    .zip(&columns)
                    .map(|(part, column)| convert::store(part, column, 1))
                    .collect()
            }
            _ => return Err(convert::wrong_width(columns.len())),
        };
        Ok(columns.into_iter().zip(values).collect())
    }

    /// Adds what the table does by itself to a row that is updated: its triggers' changes, and its times.
    pub(super) fn complete_update(
        &mut self,
        target: &Target,
        mut assigned: Vec<NewValue>,
    ) -> Result<Vec<NewValue>> {
        let differs = |(column, new): &NewValue| {
            let of = new.of.clone();
            let new = Expr::new(Operation::Collate("BINARY"), vec![new.clone()], of);
            predicate(Operation::Infix(" IS NOT "), vec![new, target.old_value(column)])
        };
        let changes = convert::any(assigned.iter().map(differs));
        for column in target.table.columns.iter().filter(|column| column.on_update_now) {
            if let Some(changes) =
                changes.as_ref().filter(|_| assigned.iter().all(|(it, _)| it.name != column.name))
            {
                let now = super::stored::now(column);
                assigned.push((
                    column.clone(),
                    convert::choose(changes.clone(), now, target.old_value(column)),
                ));
            }
        }
        self.refuse_ignoring_in_triggers(target)?;
        self.run_before_triggers(target, "UPDATE", &mut assigned)?;
        let adjusts = self.is_lenient(target);
        let guarded = assigned.into_iter().map(|(column, value)| {
            let value = target.guard_null(&column, value, adjusts);
            (column, value)
        });
        Ok(guarded.collect())
    }

    /// The assignments for SQLite, which counts the rows that it found. They count those that came out
    /// different, as MySQL does.
    pub(super) fn counted(&self, target: &Target, assigned: Vec<NewValue>) -> Vec<(String, Expr)> {
        let count = convert::integer(assigned.len() as i64);
        let pairs = assigned.into_iter().map(|(column, new)| {
            let of = new.of.clone();
            let arguments = vec![new.clone(), target.old_value(&column), count.clone()];
            (
                column.name,
                if self.is_stored() {
                    new
                } else {
                    Expr::sqlite_call("understudy_assign", arguments, of)
                },
            )
        });
        pairs.collect()
    }

    pub(super) fn returning(
        &mut self,
        target: &Target,
        items: &[Item],
        plan: &mut Plan,
    ) -> Result<Vec<Expr>> {
        if items.is_empty() {
            return Ok(Vec::new());
        }
        if target.view.is_some() {
            return Err(SqlError::unsupported("RETURNING in a write to a view"));
        }
        // There SQLite knows the table only by its own name.
        let alias: Rc<str> = target.name.name.as_str().into();
        let relation =
            Relation::of_table(&target.relation.name, alias, &target.name.database, &target.table);
        self.scopes.push(Scope::of(relation));
        self.items(items, Clause::Values)?;
        let fields = self.scopes.pop().results;
        plan.columns = fields.iter().map(Field::for_client).collect();
        Ok(fields.into_iter().map(|field| field.value).collect())
    }
}

/// A new value, as an expression that reads its column.
pub(super) fn read_back(column: &Column, value: &Expr) -> Expr {
    let of = Type { nullable: value.of.nullable, ..column.of() };
    // A constant would be taken for a client's literal.
    Expr::sqlite_call("unlikely", vec![value.clone()], of)
}

/// A new value is worked out again wherever it is read, which one such as `UUID()` does not survive.
pub(super) fn refuse_second_draw(assigned: &[NewValue], reader: &syntax::Expr) -> Result<()> {
    let mut drawn = assigned.iter().filter(|(_, value)| value.measure().purity == Purity::Volatile);
    match drawn.find(|(column, _)| super::survey::mentions(reader, &column.name)) {
        Some((column, _)) => Err(SqlError::unsupported(format!(
            "reading '{}' in the write that gives it a random value",
            column.name
        ))),
        None => Ok(()),
    }
}

pub(super) struct WrittenView {
    /// Its columns, as expressions of the table's.
    pub relation: Relation,
    /// Which of the table's rows it has.
    pub condition: Option<Expr>,
}
