//! `INSERT` and `REPLACE`, with their upserts and generated keys.

use super::Binder;
use super::assign::{self, BoundWrite, NewValue, Target};
use super::convert;
use super::plan::{Effect, GeneratedKey, Plan};
use super::query::BoundQuery;
use super::query::wrong_value_count;
use super::scope::EXCLUDED;
use super::scope::{Clause, Field, Relation, Scope, dynamic};
use super::stored::implicit_default;
use crate::replication::cross_cluster::Operation as Verb;
use crate::sql::builtins::{Caller, KEY_FUNCTION};
use crate::sql::emit::tree::{Action, Expr, Operation, Query, Select, Term, Upsert, Write};
use crate::sql::emit::{self, RowList};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::Column;
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{self as syntax, Insert, InsertedRows, Resolution};
use crate::sql::types::{SqlMode, Value};

/// The columns that an `INSERT` writes.
struct Layout {
    /// Those that the statement has values for, generated ones among them.
    given: Vec<Column>,
    /// Those that SQLite's default does not serve for, with their values.
    added: Vec<NewValue>,
    /// The column for which keys are generated.
    key: Option<String>,
    /// A NULL for a column that takes none becomes a zero.
    adjusts_null: bool,
    has_triggers: bool,
}

impl Layout {
    fn columns(&self) -> impl Iterator<Item = &Column> {
        let given = self.given.iter().filter(|column| column.generated.is_none());
        given.chain(self.added.iter().map(|(column, _)| column))
    }
}

impl Binder<'_> {
    pub(super) fn insert(&mut self, insert: &Insert) -> Result<BoundWrite> {
        let outer_tables = self.scopes.common_tables.len();
        let with = self.with(&insert.with)?;
        let reserved = Relation { alias: EXCLUDED.into(), ..Relation::default() };
        self.scopes.push(Scope::of(reserved));
        let target = self.target(&insert.table, insert.resolution);
        self.scopes.pop();
        let target = target?;
        let updates = !insert.on_duplicate.is_empty()
            || insert.on_conflict.iter().any(|it| !it.assignments.is_empty());
        let mut plan = match insert.resolution {
            Resolution::Replace => target.plan(Effect::Replace, Verb::Upsert),
            _ => target.plan(Effect::Insert, if updates { Verb::Upsert } else { Verb::Append }),
        };
        let selected = match &insert.rows {
            InsertedRows::Query(query) => Some(self.query(query)?),
            InsertedRows::Values(_) => None,
        };
        let layout = self.layout(insert, &target, selected.as_ref(), &mut plan)?;
        let rows = match (&insert.rows, &selected) {
            (InsertedRows::Values(rows), _) => self.listed_rows(&target, &layout, rows)?,
            (_, selected) => self.selected_rows(
                &target,
                &layout,
                selected.as_ref().expect("it was bound above"),
            )?,
        };
        let mut rows =
            if layout.has_triggers { self.through_triggers(&target, &layout, rows)? } else { rows };
        let mut upserts = self.upserts(insert, &target, &layout, selected.as_ref())?;
        // SQLite would apply `IGNORE` and `REPLACE` to the statements of triggers too.
        let mut resolution = target.sqlite_resolution();
        let fires_triggers = match insert.resolution {
            Resolution::Ignore => {
                self.has_writing_trigger(&target, "INSERT")?
                    || updates && self.has_writing_trigger(&target, "UPDATE")?
            }
            Resolution::Replace => !self.triggers(&target)?.is_empty(),
            _ => false,
        };
        if fires_triggers && insert.resolution == Resolution::Ignore && !target.table.is_view {
            resolution = "";
            rows = self.passing_checks(&target, &layout, rows)?;
            if upserts.is_empty() {
                upserts.push(Upsert::default());
            }
        }
        if let (InsertedRows::Values(rows), "OR IGNORE") =
            (&insert.rows, target.sqlite_resolution())
        {
            plan.ignorable_rows = rows.len() as u64;
        }
        let may_skip = !upserts.is_empty() || target.sqlite_resolution() == "OR IGNORE";
        plan.generated_key = layout
            .key
            .as_ref()
            .map(|key| self.generated_key(&target, key, may_skip))
            .transpose()?;
        let columns: Vec<_> = layout.columns().map(|column| column.name.clone()).collect();
        plan.commands_index = target.table.column(&target.name.name).is_none()
            && columns.iter().any(|column| column.eq_ignore_ascii_case(&target.name.name));
        let returning = self.returning(&target, &insert.returning, &mut plan)?;
        self.scopes.common_tables.truncate(outer_tables);
        let action = Action::Insert { columns, rows, upserts };
        let write = Write { with, resolution, table: target.usage.clone(), action, returning };
        // A temporary table has no hook that would count the rows which SQLite's `REPLACE` deletes.
        let is_temporary = self.inputs.is_some_and(|it| it.written_temporary.is_some());
        if (fires_triggers || is_temporary)
            && insert.resolution == Resolution::Replace
            && !target.table.is_view
            || self.catalog()?.elsewhere(&target.name).is_some()
        {
            return self.insert_one_by_one(&target, write, plan);
        }
        Ok(BoundWrite { write: Some(write), plan })
    }

    fn layout(
        &mut self,
        insert: &Insert,
        target: &Target,
        selected: Option<&BoundQuery>,
        plan: &mut Plan,
    ) -> Result<Layout> {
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
        let has_triggers = !self.before_triggers(target, "INSERT")?.is_empty();
        let mut added = Vec::new();
        for column in
            table.columns.iter().filter(|it| it.generated.is_none() && !names.contains(&it.name))
        {
            let of = convert::target_type(column);
            let is_key = key.is_some_and(|key| key.name == column.name);
            let is_required = table.is_rowid(column) && !column.generates_keys();
            let value = match assign::default(column)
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
                None if self.is_lenient(target) => {
                    plan.warnings.push(assign::no_default(column));
                    Expr::constant(implicit_default(column), of)
                }
                None => return Err(assign::no_default(column)),
            };
            added.push((column.clone(), value));
        }
        let adjusts_null =
            target.resolution == Resolution::Ignore || self.is_lenient(target) && !is_one_row;
        Ok(Layout { given, added, key: key.map(|it| it.name.clone()), adjusts_null, has_triggers })
    }

    fn listed_rows(
        &mut self,
        target: &Target,
        layout: &Layout,
        rows: &[Vec<syntax::Expr>],
    ) -> Result<Query> {
        let mut list = RowList::default();
        self.scopes.push(Scope::default());
        for (row, number) in rows.iter().zip(1..) {
            if row.len() != layout.given.len() {
                return Err(wrong_value_count(number));
            }
            let mut values = Vec::with_capacity(row.len() + layout.added.len());
            for (column, value) in layout.given.iter().zip(row) {
                match value {
                    syntax::Expr::Default(None) if layout.key.as_ref() == Some(&column.name) => {
                        values.push(convert::null(&convert::target_type(column)));
                    }
                    _ if column.generated.is_none() => values.push(self.listed_value(
                        target,
                        layout,
                        &values,
                        (column, value),
                        number,
                    )?),
                    syntax::Expr::Default(None) | syntax::Expr::Literal(Value::Null) => {}
                    // A dump has values for generated columns too.
                    _ if self.is_lenient(target) => {}
                    _ => return Err(assign::value_for_generated(&target.table, column)),
                }
            }
            list.push(&self.whole_row(target, layout, values)?)?;
        }
        self.scopes.pop();
        Ok(Term::Values(list).into())
    }

    /// The value that follows `earlier` in a row. It may name a column, which stands for the row's value so far.
    fn listed_value(
        &mut self,
        target: &Target,
        layout: &Layout,
        earlier: &[Expr],
        (column, syntax): (&Column, &syntax::Expr),
        row: u64,
    ) -> Result<Expr> {
        let depth = self.scopes.depth();
        // Few rows name a column, so a bulk load is spared the making of a scope for each value.
        match self.value_for(target, column, syntax, row) {
            Err(error) if error.code == Code::UnknownColumn => self.scopes.unwind(depth),
            value => return value,
        }
        let assigned = Vec::from_iter(layout.columns().cloned().zip(earlier.iter().cloned()));
        assign::refuse_second_draw(&assigned, syntax)?;
        let so_far = |column: &Column| {
            let given =
                assigned.iter().find(|(it, _)| it.name == column.name).map(|it| it.1.clone());
            let zero = || Expr::constant(implicit_default(column), convert::target_type(column));
            let mut value = given.or_else(|| assign::default(column)).unwrap_or_else(zero);
            if column.auto_increment {
                value = Expr::sqlite_call("ifnull", vec![value, zero()], column.of());
            }
            Field::new(&column.name, assign::read_back(column, &value))
        };
        let stored = target.table.columns.iter().filter(|it| it.generated.is_none());
        let name = target.relation.name.clone();
        let fields = stored.filter(|_| target.view.is_none()).map(so_far).collect();
        self.scopes.push(Scope::of(Relation { name, fields, ..Relation::default() }));
        let value = self.value_for(target, column, syntax, row)?;
        self.scopes.pop();
        Ok(value)
    }

    fn selected_rows(
        &mut self,
        target: &Target,
        layout: &Layout,
        selected: &BoundQuery,
    ) -> Result<Query> {
        if let Some(column) =
            layout.given.iter().find(|it| it.generated.is_some() && !self.is_lenient(target))
        {
            return Err(assign::value_for_generated(&target.table, column));
        }
        let mut select = selected.clone().into_select(&mut self.scopes);
        let pairs = select
            .items
            .into_iter()
            .zip(&layout.given)
            .filter(|(_, column)| column.generated.is_none());
        let values = pairs.map(|(item, column)| convert::store(item, column, 1)).collect();
        select.items = self.whole_row(target, layout, values)?;
        Ok(select.into())
    }

    fn whole_row(
        &self,
        target: &Target,
        layout: &Layout,
        mut values: Vec<Expr>,
    ) -> Result<Vec<Expr>> {
        values.extend(layout.added.iter().map(|(_, value)| value.clone()));
        if layout.has_triggers { Ok(values) } else { self.final_row(target, layout, values) }
    }

    /// Gives the row its key, and deals with its NULLs.
    fn final_row(&self, target: &Target, layout: &Layout, values: Vec<Expr>) -> Result<Vec<Expr>> {
        let row = layout.columns().zip(values).map(|(column, mut value)| {
            if layout.key.as_ref() != Some(&column.name) {
                return Ok(target.guard_null(column, value, layout.adjusts_null));
            }
            let of = value.of.clone();
            if column.auto_increment && !self.context.mode.contains(SqlMode::NO_AUTO_VALUE_ON_ZERO) {
                value = Expr::sqlite_call("nullif", vec![value, convert::integer(0)], of.clone());
            }
            match (self.is_stored(), target.table.is_rowid(column)) {
                (false, _) => Ok(Expr::sqlite_call(KEY_FUNCTION, vec![value], of)),
                (true, true) => Ok(value),
                (true, false) => Err(SqlError::unsupported(
                    "a trigger that inserts into a table whose AUTO_INCREMENT column is not its whole primary key",
                )),
            }
        });
        row.collect()
    }

    /// A `SELECT` of the rows to insert, whose values may be read several times.
    fn new_rows(&mut self, layout: &Layout, query: Query) -> Select {
        let query = super::query::worked_out_once(query);
        let columns = layout
            .columns()
            .map(|it| Field::new(&it.name, convert::null(&convert::target_type(it))))
            .collect();
        BoundQuery { query, columns, has_one_row_at_most: false }.as_source(&mut self.scopes)
    }

    /// Leaves out the rows that fail a check or fit no partition, as SQLite's `OR IGNORE` would.
    fn passing_checks(&mut self, target: &Target, layout: &Layout, query: Query) -> Result<Query> {
        let table = &target.table;
        let checks = table.checks.iter().filter(|it| it.is_enforced).map(|it| &it.condition.sql);
        let checks = checks.chain(table.partitioning.iter().map(|it| &it.number_sql));
        let checks = Vec::from_iter(checks.map(|sql| format!("({sql})")));
        if checks.is_empty() {
            return Ok(query);
        }
        let query = match query.first {
            // SQLite would merge a list of one row into its reader.
            Term::Values(_) => self.new_rows(layout, query).into(),
            Term::Select(_) => query,
        };
        let mut select = self.new_rows(layout, query);
        // The checks are SQLite's text, so a subquery gives the new row the names that they use.
        let named = |column: &Column, sql: &str| {
            format!("({sql}){} AS {}", column.collate_sql(), quote_name(&column.name))
        };
        let mut values = Vec::new();
        for column in table.columns.iter().filter(|it| it.generated.is_none()) {
            let given = layout.columns().zip(&select.items).find(|(it, _)| it.name == column.name);
            let value = given.map(|(_, value)| value.clone()).or_else(|| assign::default(column));
            let value = value.unwrap_or_else(|| convert::null(&column.of()));
            values.push(named(column, &emit::expression(&value, Caller::Session)?));
        }
        let mut row = format!("SELECT {}", values.join(", "));
        for column in &table.columns {
            if let Some(generated) = &column.generated {
                row = format!("SELECT *, {} FROM ({row})", named(column, &generated.formula.sql));
            }
        }
        let passes =
            format!("NOT EXISTS (SELECT 1 FROM ({row}) WHERE NOT ({}))", checks.join(" AND "));
        select.condition = Some(convert::predicate(Operation::Sqlite(passes), Vec::new()));
        Ok(select.into())
    }

    /// The rows as the table's `BEFORE INSERT` triggers leave them.
    fn through_triggers(
        &mut self,
        target: &Target,
        layout: &Layout,
        query: Query,
    ) -> Result<Query> {
        let mut select = self.new_rows(layout, query);
        let mut row: Vec<_> = layout.columns().cloned().zip(select.items).collect();
        self.run_before_triggers(target, "INSERT", &mut row)?;
        select.items =
            self.final_row(target, layout, row.into_iter().map(|(_, value)| value).collect())?;
        Ok(select.into())
    }

    fn generated_key(&self, target: &Target, key: &str, may_skip: bool) -> Result<GeneratedKey> {
        let column = target.column(key)?;
        let table = self.catalog()?.sqlite_name(&target.name);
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

    fn upserts(
        &mut self,
        insert: &Insert,
        target: &Target,
        layout: &Layout,
        selected: Option<&BoundQuery>,
    ) -> Result<Vec<Upsert>> {
        let mut upserts = Vec::new();
        if insert.on_duplicate.is_empty() && insert.on_conflict.is_empty() {
            return Ok(upserts);
        }
        self.scopes.push(new_row_scope(insert, target, layout, selected)?);
        if !insert.on_duplicate.is_empty() {
            let upsert = self.upsert(target, &insert.on_duplicate, None, true)?;
            for key in self.keys_checked_first(target)? {
                upserts.push(Upsert { key, ..upsert.clone() });
            }
            upserts.push(upsert);
        }
        for conflict in &insert.on_conflict {
            let mut upsert =
                self.upsert(target, &conflict.assignments, conflict.condition.as_ref(), false)?;
            self.scopes.push(Scope::of(Relation::of_table(
                &target.relation.name,
                "".into(),
                "",
                &target.table,
            )));
            upsert.key =
                conflict.key.iter().map(|part| self.value(&part.key)).collect::<Result<_>>()?;
            upsert.key_condition = self.clause(Clause::Where, conflict.key_condition.as_ref())?;
            self.scopes.pop();
            upserts.push(upsert);
        }
        self.scopes.pop();
        Ok(upserts)
    }

    /// A new row may clash with several rows, and MySQL updates the one that its first key finds. SQLite checks
    /// the keys that an upsert names in their order, and then the others.
    fn keys_checked_first(&self, target: &Target) -> Result<Vec<Vec<Expr>>> {
        let mut keys = target.table.keys(&self.catalog()?.indexes(&target.name)?);
        keys.retain(|key| key.is_unique);
        keys.pop();
        let column = |name: &Option<String>| {
            Some(Expr::new(Operation::Sqlite(quote_name(name.as_ref()?)), Vec::new(), dynamic()))
        };
        let whole = keys.iter().filter(|key| key.condition.is_none());
        Ok(whole.filter_map(|key| key.columns.iter().map(column).collect()).collect())
    }

    fn upsert(
        &mut self,
        target: &Target,
        assignments: &[syntax::Assignment],
        condition: Option<&syntax::Expr>,
        in_order: bool,
    ) -> Result<Upsert> {
        self.scopes.push(Scope::of(target.visible().clone()));
        let condition = self.clause(Clause::Where, condition)?;
        let assigned = self.assignments(target, &Vec::from_iter(assignments), in_order)?;
        self.scopes.pop();
        let assigned =
            if assigned.is_empty() { assigned } else { self.complete_update(target, assigned)? };
        Ok(Upsert { assignments: self.counted(target, assigned), condition, ..Upsert::default() })
    }
}

/// The names under which an upsert knows the row that it could not insert.
fn new_row_scope(
    insert: &Insert,
    target: &Target,
    layout: &Layout,
    selected: Option<&BoundQuery>,
) -> Result<Scope> {
    let excluded =
        Relation::of_table(EXCLUDED, EXCLUDED.into(), &target.name.database, &target.table);
    let renamed = |column: &Column, name: &str| {
        excluded.field(&column.name).map(|it| Field::new(name, it.value))
    };
    let mut scope = Scope::default();
    let mut add = |relation: &str, fields: Vec<Field>| {
        scope.columns.extend(fields.iter().cloned());
        scope.relations.push(Relation { name: relation.to_owned(), fields, ..Relation::default() });
    };
    match &insert.row_alias {
        Some((alias, names)) if names.is_empty() => add(alias, excluded.fields.clone()),
        Some((_, names)) if names.len() != layout.given.len() => return Err(wrong_value_count(1)),
        Some((alias, names)) => add(
            alias,
            layout.given.iter().zip(names).filter_map(|(it, name)| renamed(it, name)).collect(),
        ),
        None => {}
    }
    // A column that the `SELECT` reads is known there by the column that it goes to.
    for (field, column) in selected.iter().flat_map(|it| &it.columns).zip(&layout.given) {
        if let Some(origin) = &field.origin {
            add(&origin.alias, renamed(column, &origin.name).into_iter().collect());
        }
    }
    scope.relations.insert(0, excluded);
    Ok(scope)
}
