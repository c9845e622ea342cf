//! What follows `FROM`: tables, subqueries, table functions and their joins.

use std::rc::Rc;

use super::Binder;
use super::compare::compare;
use super::convert::{self, coerce};
use super::query::MAX_IN_SCOPE;
use super::scope::{self, Clause, Field, Relation, dynamic, reference};
use crate::sql::emit::tree::{Expr, Join, Source, TableUse};
use crate::sql::error::{Code, Result};
use crate::sql::schema::{LoadedTable, TableName};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{
    self as syntax, Comparison, IndexHint, JoinCondition, JoinKind, JsonColumn, TableReference,
};
use crate::sql::types::{Coercibility, Collation, DataType, Type};

impl Binder<'_> {
    /// Brings the tables into the current scope.
    pub(super) fn from(&mut self, source: &syntax::Source) -> Result<Source> {
        let (source, relation) = match source {
            syntax::Source::Join(join) => return self.join(join),
            syntax::Source::Table(table) => {
                let (usage, relation) = self.table_reference(table)?;
                (self.rows_in(usage, &relation)?, relation)
            }
            syntax::Source::Derived { query, alias, columns } => {
                // It cannot see the tables beside it.
                let beside = self.scopes.pop();
                let bound = self.query(query);
                self.scopes.push(beside);
                let mut bound = bound?;
                bound.rename(columns)?;
                let name = alias.as_deref().unwrap_or_default();
                let relation =
                    Relation::of_query(name, self.scopes.alias_for(name), &bound.columns);
                let table = if self.assigned.is_empty() {
                    bound.into_table()
                } else {
                    bound.into_whole_table()
                };
                (Source::Derived(table, relation.alias.clone()), relation)
            }
            syntax::Source::Function { name, alias, .. }
                if super::survey::is_log_records(name, self.context) =>
            {
                let table =
                    TableReference { name: name.clone(), alias: alias.clone(), hints: Vec::new() };
                return self.from(&syntax::Source::Table(table));
            }
            syntax::Source::Function { name, arguments, alias } => {
                self.table_function(&name.name, arguments, alias)?
            }
            syntax::Source::JsonTable(table) => self.json_table(table)?,
        };
        self.enter(relation).map(|()| source)
    }

    pub(super) fn enter(&mut self, relation: Relation) -> Result<()> {
        if self.scopes.relations().count() > MAX_IN_SCOPE {
            return Err(Code::TooDeep.error("the statement has too many tables in scope at once"));
        }
        let scope = self.scopes.current();
        let database = |it: &Relation| it.table.as_ref().map(|it| it.0.to_ascii_lowercase());
        let clashes = |other: &Relation| {
            other.name.eq_ignore_ascii_case(&relation.name)
                && database(other).zip(database(&relation)).is_none_or(|(a, b)| a == b)
        };
        if !relation.name.is_empty() && scope.relations.iter().any(clashes) {
            return Err(
                Code::DuplicateAlias.error(format!("Not unique table/alias: '{}'", relation.name))
            );
        }
        scope.columns.extend_from_slice(&relation.fields);
        scope.relations.push(relation);
        Ok(())
    }

    pub(super) fn table_reference(
        &mut self,
        table: &TableReference,
    ) -> Result<(TableUse, Relation)> {
        let name = table.alias.as_ref().unwrap_or(&table.name.name);
        let alias = self.scopes.alias_for(name);
        let mut common =
            self.scopes.common_tables.iter().rev().filter(|_| table.name.database.is_none());
        if let Some(common) =
            common.find(|common| common.name.eq_ignore_ascii_case(&table.name.name))
        {
            self.tables_read.push(common.alias.clone());
            let relation = Relation::of_query(name, alias.clone(), &common.columns);
            return Ok((
                TableUse { name: quote_name(&common.alias), alias, hint: String::new() },
                relation,
            ));
        }
        let stored = self.context.table_name(&table.name)?;
        self.tables_read.push(stored.name.clone());
        let (sqlite_name, definition) = self.table(&stored)?;
        let relation = match definition {
            Some(definition) => {
                Relation::of_table(name, alias.clone(), &stored.database, &definition)
            }
            None => self.open_relation(name, alias.clone(), &sqlite_name)?,
        };
        Ok((
            TableUse { name: sqlite_name, alias, hint: self.hint(&stored, &table.hints)? },
            relation,
        ))
    }

    /// The source of a table's rows. Those of a temporary table on another connection are copied.
    pub(super) fn rows_in(&self, mut usage: TableUse, relation: &Relation) -> Result<Source> {
        if let Some((database, table)) = relation.table.as_deref()
            && let name = (TableName { database: database.clone(), name: table.name.clone() })
            && let Some(temporary) = self.catalog()?.elsewhere(&name)
        {
            usage.name = LoadedTable::of_temporary(temporary, table.clone())?.as_subquery().0;
            usage.hint.clear();
        }
        Ok(Source::Table(usage))
    }

    /// A table that only SQLite knows the columns of.
    fn open_relation(&self, name: &str, alias: Rc<str>, sqlite_name: &str) -> Result<Relation> {
        let columns = self.sqlite_columns(&format!("SELECT * FROM {sqlite_name}"))?;
        let fields = columns
            .iter()
            .map(|name| Field::new(name, reference(&alias, name, dynamic())))
            .collect();
        Ok(Relation { name: name.to_owned(), alias, fields, is_open: true, ..Relation::default() })
    }

    /// SQLite's hints are kept. MySQL's are only checked, since they change no result.
    fn hint(&self, table: &TableName, hints: &[IndexHint]) -> Result<String> {
        let stored_name = |name: &String| {
            let indexes = self.catalog()?.indexes(table)?;
            let index = indexes.into_iter().find(|index| index.name.eq_ignore_ascii_case(name));
            let missing = || {
                Code::UnknownKey
                    .error(format!("Key '{name}' doesn't exist in table '{}'", table.name))
            };
            index.map(|index| index.stored_name).ok_or_else(missing)
        };
        let mut text = String::new();
        for hint in hints {
            match hint {
                IndexHint::IndexedBy(name) => {
                    text = format!(" INDEXED BY {}", quote_name(&stored_name(name)?))
                }
                IndexHint::NotIndexed => " NOT INDEXED".clone_into(&mut text),
                IndexHint::Advice(names) => {
                    let mut others =
                        names.iter().filter(|name| !name.eq_ignore_ascii_case("PRIMARY"));
                    others.try_for_each(|name| stored_name(name).map(drop))?;
                }
            }
        }
        Ok(text)
    }

    fn table_function(
        &mut self,
        name: &str,
        arguments: &[syntax::Expr],
        alias: &Option<String>,
    ) -> Result<(Source, Relation)> {
        let arguments: Vec<_> = self.values(arguments)?.into_iter().map(convert::plain).collect();
        let known_as = alias.as_deref().unwrap_or(name);
        let alias = self.scopes.alias_for(known_as);
        let call = format!("{}({})", quote_name(name), vec!["?"; arguments.len()].join(", "));
        let relation = self.open_relation(known_as, alias.clone(), &call)?;
        self.tables_read.push(name.to_owned());
        Ok((Source::Function { name: name.to_owned(), arguments, alias }, relation))
    }

    /// Walks the matches with SQLite's `json_each`, and makes each column an expression of one.
    fn json_table(&mut self, table: &syntax::JsonTable) -> Result<(Source, Relation)> {
        let document = self.value(&table.document)?;
        let rows = self.builtin("json_table_rows", vec![document, convert::text(&table.path)])?;
        let alias = self.scopes.alias_for(&table.alias);
        let row = reference(&alias, "value", Type::of(DataType::Json));
        let mut fields = Vec::new();
        for (name, column) in &table.columns {
            let (value, data_type) = match column {
                JsonColumn::Ordinality => {
                    let index = reference(&alias, "key", Type::of(DataType::BIGINT));
                    (self.builtin("+", vec![index, convert::integer(1)])?, &DataType::UNSIGNED)
                }
                JsonColumn::Exists { data_type, path } => {
                    let arguments = vec![row.clone(), convert::text("one"), convert::text(path)];
                    (self.builtin("json_contains_path", arguments)?, data_type)
                }
                JsonColumn::Value { data_type, path } => {
                    let found =
                        self.builtin("json_table_value", vec![row.clone(), convert::text(path)])?;
                    (
                        if data_type.is_text() && *data_type != DataType::Json {
                            self.builtin("json_unquote", vec![found])?
                        } else {
                            found
                        },
                        data_type,
                    )
                }
            };
            let mut of = Type::of(data_type.clone());
            if of.collation == Collation::DEFAULT && data_type.is_text() {
                of.coercibility = Coercibility::Column;
            }
            fields.push(Field::new(name, convert::conversion("#cast", vec![value], of)));
        }
        let source = Source::Function {
            name: "json_each".to_owned(),
            arguments: vec![rows],
            alias: alias.clone(),
        };
        Ok((source, Relation { name: table.alias.clone(), alias, fields, ..Relation::default() }))
    }

    fn join(&mut self, join: &syntax::Join) -> Result<Source> {
        let sizes = |binder: &mut Self| {
            (binder.scopes.current().relations.len(), binder.scopes.current().columns.len())
        };
        let (left_relations, left_columns) = sizes(self);
        let left = self.from(&join.left)?;
        let (right_relations, right_columns) = sizes(self);
        let right = self.from(&join.right)?;
        let scope = self.scopes.current();
        let outer = [
            (JoinKind::Right, left_relations..right_relations, left_columns..right_columns),
            (
                JoinKind::Left,
                right_relations..scope.relations.len(),
                right_columns..scope.columns.len(),
            ),
        ];
        for (_, relations, columns) in
            outer.into_iter().filter(|(kind, ..)| [*kind, JoinKind::Full].contains(&join.kind))
        {
            scope::make_nullable(&mut scope.columns[columns]);
            for relation in &mut scope.relations[relations] {
                scope::make_nullable(&mut relation.fields);
                scope::make_nullable(&mut relation.hidden);
            }
        }
        let condition = match &join.condition {
            JoinCondition::None => None,
            JoinCondition::On(condition) => {
                // A bare name there means a column of the two sides alone.
                let before: Vec<_> = scope.columns.drain(..left_columns).collect();
                let condition = self.clause(Clause::On, Some(condition))?;
                self.scopes.current().columns.splice(..0, before);
                condition
            }
            shared => {
                let right = scope.columns.split_off(right_columns);
                let left = scope.columns.split_off(left_columns);
                let (columns, condition) = merge_columns(join.kind, shared, left, right)?;
                scope.columns.extend(columns);
                condition
            }
        };
        Ok(Source::Join(Box::new(Join { kind: join.kind, left, right, condition })))
    }
}

/// The columns of a join by `USING` or `NATURAL`, the shared ones first, and its condition.
fn merge_columns(
    kind: JoinKind,
    shared: &JoinCondition,
    left: Vec<Field>,
    right: Vec<Field>,
) -> Result<(Vec<Field>, Option<Expr>)> {
    let (first, second) = if kind == JoinKind::Right { (right, left) } else { (left, right) };
    let find = |side: &[Field], name: &str| side.iter().find(|field| field.is_named(name)).cloned();
    if let JoinCondition::Using(names) = shared
        && let Some(name) =
            names.iter().find(|name| find(&first, name).and(find(&second, name)).is_none())
    {
        return Err(Code::UnknownColumn.error(format!("Unknown column '{name}' in 'from clause'")));
    }
    let is_shared = |field: &Field| match shared {
        JoinCondition::Using(names) => names.iter().any(|name| field.is_named(name)),
        _ => find(&first, &field.name).and(find(&second, &field.name)).is_some(),
    };
    let mut columns = Vec::new();
    let mut tests = Vec::new();
    for field in first.iter().filter(|field| is_shared(field)) {
        let other = find(&second, &field.name).expect("both sides have a shared column").value;
        tests.push(compare(Comparison::Equal, field.value.clone(), other.clone())?);
        columns.push(if kind == JoinKind::Full {
            let of = convert::common_type(&[field.value.clone(), other.clone()], "USING")?;
            let both = [field.value.clone(), other].map(|it| coerce(it, &of));
            Field::new(&field.name, Expr::sqlite_call("coalesce", both.into(), of))
        } else {
            field.clone()
        });
    }
    columns.extend(first.iter().chain(&second).filter(|field| !is_shared(field)).cloned());
    Ok((columns, convert::all(tests)))
}
