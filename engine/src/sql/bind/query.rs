//! A whole query: its common tables, its set operations, its order and its limit.

use std::rc::Rc;

use super::Binder;
use super::convert::{self, Kind, coerce};
use super::scope::{self, Field, Relation, Scope, Scopes, reference};
use crate::sql::builtins::Purity;
use crate::sql::emit::RowList;
use crate::sql::emit::tree::column_name;
use crate::sql::emit::tree::{
    CommonTable, Expr, Limit, Operation, Ordering, Query, Select, Source, TableUse, Term,
};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{self as syntax, SetOperator};
use crate::sql::types::{Type, Value};

/// Each table in scope has a copy of its columns, so their number bounds our memory.
pub(super) const MAX_IN_SCOPE: usize = 500;

#[derive(Clone)]
pub(super) struct BoundQuery {
    pub query: Query,
    /// Outside the query, only their names, types and origins mean anything.
    pub columns: Vec<Field>,
    pub has_one_row_at_most: bool,
}

impl BoundQuery {
    /// A `SELECT` of each column of this query.
    pub fn as_source(&self, scopes: &mut Scopes) -> Select {
        let alias = scopes.fresh_alias("");
        let relation = Relation::of_query("", alias.clone(), &self.columns);
        let typed = relation.fields.into_iter().zip(&self.columns);
        let items =
            typed.map(|(field, column)| field.value.with_type(column.value.of.clone())).collect();
        Select {
            items,
            from: Some(Source::Derived(self.clone().into_table(), alias)),
            ..Select::default()
        }
    }

    /// The query as a table, each of whose rows keeps its random values.
    pub fn into_table(self) -> Rc<Query> {
        let is_volatile =
            self.columns.iter().any(|it| it.value.measure().purity == Purity::Volatile);
        Rc::new(if is_volatile { worked_out_once(self.query) } else { self.query })
    }

    /// Like [`BoundQuery::into_table`], in a statement that assigns variables. SQLite leaves out the unused
    /// columns of a subquery, but not those of a common table.
    pub fn into_whole_table(self) -> Rc<Query> {
        if self.columns.iter().all(|it| it.value.measure().purity < Purity::Volatile) {
            return Rc::new(self.query);
        }
        let name = "#once";
        let alias: Rc<str> = name.into();
        let column = |(index, it): (usize, &Field)| {
            reference(&alias, &column_name(index), it.value.of.clone())
        };
        let items = self.columns.iter().enumerate().map(column).collect();
        let from = Source::Table(TableUse { name: quote_name(name), alias, hint: String::new() });
        let table = CommonTable {
            name: name.to_owned(),
            query: Rc::new(self.query),
            materialized: Some(true),
        };
        Rc::new(Query {
            with: vec![table],
            ..Select { items, from: Some(from), ..Select::default() }.into()
        })
    }

    /// The query as one `SELECT`, whose columns the caller may convert.
    pub fn into_select(self, scopes: &mut Scopes) -> Select {
        match &self.query {
            Query { first: Term::Select(select), with, rest, order, limit: None }
                if with.is_empty() && rest.is_empty() && order.is_empty() && !select.distinct =>
            {
                (**select).clone()
            }
            _ => self.as_source(scopes),
        }
    }

    pub fn rename(&mut self, names: &[String]) -> Result<()> {
        if !names.is_empty() && names.len() != self.columns.len() {
            return Err(Code::ViewColumnCount.error(
                "In definition of view, derived table or common table expression, SELECT list and \
                 column names list have different column counts",
            ));
        }
        self.columns.iter_mut().zip(names).for_each(|(column, name)| column.name.clone_from(name));
        let mut seen = std::collections::BTreeSet::new();
        match self.columns.iter().find(|column| !seen.insert(column.name.to_ascii_lowercase())) {
            Some(Field { name, .. }) => {
                Err(Code::DuplicateColumn.error(format!("Duplicate column name '{name}'")))
            }
            None => Ok(()),
        }
    }
}

/// Keeps SQLite from merging a subquery into its reader, where each use would work its items out again.
pub(super) fn worked_out_once(mut query: Query) -> Query {
    if matches!(query.first, Term::Select(_)) {
        let limit = query.limit.get_or_insert(Limit { count: convert::integer(-1), offset: None });
        limit.offset.get_or_insert(convert::integer(0));
    }
    query
}

pub(super) fn counts_found_rows(query: &syntax::Query) -> bool {
    match &query.first {
        syntax::Term::Select(select) => select.counts_found_rows,
        syntax::Term::Nested(query) => counts_found_rows(query),
        syntax::Term::Values { .. } => false,
    }
}

impl Binder<'_> {
    pub(super) fn query(&mut self, syntax: &syntax::Query) -> Result<BoundQuery> {
        self.query_of_table(syntax, None)
    }

    /// `recursive` is the common table that the query defines, if it may refer to that.
    fn query_of_table(
        &mut self,
        syntax: &syntax::Query,
        recursive: Option<(&syntax::CommonTable, &str)>,
    ) -> Result<BoundQuery> {
        let outer_tables = self.scopes.common_tables.len();
        let with = self.with(&syntax.with)?;
        let mut bound = match (&syntax.first, &syntax.rest[..]) {
            (syntax::Term::Select(select), []) => self.select(select, &syntax.order)?,
            (only, []) => self.term(only).and_then(|it| self.sorted(it, &syntax.order))?,
            _ => self.compound(syntax, recursive).and_then(|it| self.sorted(it, &syntax.order))?,
        };
        if bound.query.limit.is_some() && syntax.limit.is_some()
            || !with.is_empty() && !bound.query.with.is_empty()
        {
            bound.query = bound.as_source(&mut self.scopes).into();
        }
        if let Some(limit) = &syntax.limit {
            let limit = self.limit(limit)?;
            bound.has_one_row_at_most |=
                matches!(limit.count.as_constant(), Some(Value::Integer(0 | 1)));
            bound.query.limit = Some(limit);
        }
        bound.query.with.extend(with);
        self.scopes.common_tables.truncate(outer_tables);
        Ok(bound)
    }

    /// Binds a `WITH` clause. Its tables stay in scope.
    pub(super) fn with(&mut self, tables: &[syntax::CommonTable]) -> Result<Vec<CommonTable>> {
        let mut bound_tables = Vec::new();
        for table in tables {
            if self.scopes.common_tables.len() == MAX_IN_SCOPE {
                return Err(Code::TooDeep.error("the statement has too many tables in WITH"));
            }
            let alias = self.scopes.fresh_alias(&table.name).to_string();
            let mut bound =
                self.query_of_table(&table.query, table.is_recursive.then_some((table, &alias)))?;
            bound.rename(&table.columns)?;
            let name = table.name.clone();
            self.scopes.common_tables.push(scope::CommonTable {
                name,
                alias: alias.clone(),
                columns: bound.columns.clone(),
            });
            bound_tables.push(CommonTable {
                name: alias,
                query: bound.into_table(),
                materialized: table.materialized,
            });
        }
        Ok(bound_tables)
    }

    fn term(&mut self, term: &syntax::Term) -> Result<BoundQuery> {
        match term {
            syntax::Term::Select(select) => self.select(select, &[]),
            syntax::Term::Nested(query) => self.query(query),
            syntax::Term::Values { rows, says_row } => self.table_value(rows, *says_row),
        }
    }

    fn table_value(&mut self, rows: &[Vec<syntax::Expr>], says_row: bool) -> Result<BoundQuery> {
        let rows = rows.iter().map(|row| self.values(row)).collect::<Result<Vec<_>>>()?;
        if let Some(index) =
            rows.iter().position(|row| row.len() != rows[0].len() || row.is_empty())
        {
            return Err(wrong_value_count(index as u64 + 1));
        }
        let types = common_types(&Vec::from_iter(rows.iter().map(|row| &row[..])))?;
        let mut list = RowList::default();
        for row in &rows {
            list.push(&Vec::from_iter(
                row.iter().zip(&types).map(|(value, of)| coerce(value.clone(), of)),
            ))?;
        }
        let name = |index: usize| {
            if says_row { format!("column_{index}") } else { format!("column{}", index + 1) }
        };
        let columns = types.into_iter().enumerate();
        let columns = columns
            .map(|(index, of)| Field::new(&name(index), convert::null(&of).with_type(of)))
            .collect();
        Ok(BoundQuery {
            query: Term::Values(list).into(),
            columns,
            has_one_row_at_most: rows.len() == 1,
        })
    }

    fn compound(
        &mut self,
        syntax: &syntax::Query,
        recursive: Option<(&syntax::CommonTable, &str)>,
    ) -> Result<BoundQuery> {
        let mut first = self.term(&syntax.first)?;
        if let Some((table, alias)) = recursive {
            first.rename(&table.columns)?;
            scope::make_nullable(&mut first.columns);
            let columns = first.columns.clone();
            self.scopes.common_tables.push(scope::CommonTable {
                name: table.name.clone(),
                alias: alias.to_owned(),
                columns,
            });
        }
        let mut columns = first.columns.clone();
        let mut terms = vec![first.into_select(&mut self.scopes)];
        let tables_read = self.tables_read.len();
        for (_, term) in &syntax.rest {
            let bound = self.term(term)?;
            if bound.columns.len() != columns.len() {
                return Err(Code::UnionColumns
                    .error("The used SELECT statements have a different number of columns"));
            }
            terms.push(bound.into_select(&mut self.scopes));
        }
        // A table that refers to itself has the types of its first term, which the others were bound with.
        let recurs = recursive
            .is_some_and(|(_, alias)| self.tables_read[tables_read..].iter().any(|it| it == alias));
        let mut types = common_types(&Vec::from_iter(terms.iter().map(|term| &term.items[..])))?;
        for (column, of) in columns.iter_mut().zip(&mut types) {
            if recurs && Kind::of(&column.value) != Kind::Null {
                *of = column.value.of.clone();
            }
            *column = Field::new(&column.name, convert::null(of).with_type(of.clone()));
        }
        let compares = syntax.rest.iter().any(|(operator, _)| *operator != SetOperator::UnionAll);
        let mut terms = terms.into_iter().map(|mut select| {
            let items =
                select.items.into_iter().zip(&types).map(|(item, of)| match Kind::of(&item) {
                    kind if recurs
                        && kind != Kind::of(&convert::null(of))
                        && of.data_type.integer_range().is_some() =>
                    {
                        convert::conversion("#cast", vec![item], of.clone())
                    }
                    _ => coerce(item, of),
                });
            select.items =
                items.map(|item| if compares { convert::group_key(item) } else { item }).collect();
            Term::Select(Box::new(select))
        });
        let first = terms.next().expect("the first term was bound above");
        let rest = syntax.rest.iter().map(|(operator, _)| *operator).zip(terms).collect();
        Ok(BoundQuery {
            query: Query { rest, ..first.into() },
            columns,
            has_one_row_at_most: false,
        })
    }

    /// Sorts a query whose `ORDER BY` can name only its result columns.
    fn sorted(&mut self, bound: BoundQuery, order: &[syntax::Ordering]) -> Result<BoundQuery> {
        if order.is_empty() {
            return Ok(bound);
        }
        let select = bound.as_source(&mut self.scopes);
        let results = bound.columns.iter().zip(&select.items);
        let results =
            results.map(|(column, item)| Field::new(&column.name, item.clone())).collect();
        self.scopes.push(Scope { results, ..Scope::default() });
        let order = self.order(order)?;
        self.scopes.pop();
        let order = by_position(order, &select.items);
        Ok(BoundQuery { query: Query { order, ..select.into() }, ..bound })
    }

    pub(super) fn limit(&mut self, limit: &syntax::Limit) -> Result<Limit> {
        let mut row_count = |syntax| -> Result<Expr> {
            let count = self.value(syntax)?;
            // MySQL's way to say "no limit" is the largest unsigned number.
            let is_huge = count.is_value() && count.of.data_type.exceeds_integer();
            Ok(if is_huge { convert::integer(i64::MAX) } else { convert::plain(count) })
        };
        Ok(Limit {
            count: row_count(&limit.count)?,
            offset: limit.offset.as_ref().map(row_count).transpose()?,
        })
    }
}

/// The type of each column of these rows, which are equally long.
fn common_types(rows: &[&[Expr]]) -> Result<Vec<Type>> {
    let column = |index: usize| Vec::from_iter(rows.iter().map(|row| row[index].clone()));
    (0..rows[0].len()).map(|index| convert::common_type(&column(index), "UNION")).collect()
}

pub(super) fn wrong_value_count(row: u64) -> SqlError {
    Code::ValueCount.error(format!("Column count doesn't match value count at row {row}"))
}

/// The keys to sort by. One that is a result column names its position, so that it is worked out only once.
pub(super) fn by_position(order: Vec<Ordering>, items: &[Expr]) -> Vec<Ordering> {
    let keys = order.into_iter().filter(|ordering| !ordering.key.is_value()).map(|ordering| {
        let position =
            items.iter().position(|item| *item == ordering.key && item.as_column().is_none());
        let key = convert::sort_key(ordering.key.clone());
        let position = position.map(|index| convert::integer(index as i64 + 1));
        let key = match (position, key.operation()) {
            (Some(position), _) if key == ordering.key => position,
            (Some(position), Operation::Collate(name)) => {
                Expr::new(Operation::Collate(name), vec![position], key.of.clone())
            }
            _ => key,
        };
        Ordering { key, ..ordering }
    });
    keys.collect()
}
