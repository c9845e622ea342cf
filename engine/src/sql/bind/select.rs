//! One `SELECT`, from its items to its `HAVING`.

use super::Binder;
use super::call::summary;
use super::convert::{self, predicate};
use super::fulltext::order_of_search;
use super::grouping::Grouping;
use super::query::BoundQuery;
use super::query::by_position;
use super::scope::{Clause, Field, Scope, unknown_column};
use crate::sql::builtins::INFORMATION_SCHEMA;
use crate::sql::emit::tree::{Expr, Operation, Ordering, Query, Select, Term};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::same_name;
use crate::sql::syntax::tree::{self as syntax, ColumnName, Item, SetOperator};
use crate::sql::types::{SqlMode, Value};

/// SQLite's limit on the columns of a result.
const MAX_COLUMNS: usize = 2000;
/// Each level of `WITH ROLLUP` reads the rows once more.
const MAX_ROLLUP_GROUPS: usize = 16;

/// Binds one `SELECT`. Its `ORDER BY` is bound with it, since that can name the columns of its tables.
struct SelectBinder<'b, 'a> {
    binder: &'b mut Binder<'a>,
    syntax: &'b syntax::Select,
    order: &'b [syntax::Ordering],
}

impl SelectBinder<'_, '_> {
    fn bind(&mut self) -> Result<BoundQuery> {
        self.binder.scopes.push(Scope { windows: self.syntax.windows.clone(), ..Scope::default() });
        let from = self.syntax.from.as_ref().map(|source| self.binder.from(source)).transpose()?;
        let condition = self.binder.clause(Clause::Where, self.syntax.condition.as_ref())?;
        let mut select = Select { from, condition, ..Select::default() };
        self.binder.scopes.current().rolled_up = self.syntax.rollup.then(Vec::new);
        let groups = self.groups()?;
        select.groups = groups.iter().cloned().map(group_key).collect();
        let bound = match self.syntax.rollup {
            true => self.rollup(&select)?,
            false => {
                let (select, mut order) = self.level(select)?;
                if order.is_empty()
                    && !self.binder.scopes.current().has_aggregate
                    && groups.is_empty()
                {
                    order.extend(order_of_search(self.binder, self.syntax)?);
                }
                let scope = self.binder.scopes.current();
                let has_one_row_at_most =
                    select.from.is_none() || scope.has_aggregate && groups.is_empty();
                let columns = scope.results.clone();
                BoundQuery {
                    query: self.binder.sort_before_assigning(sorted(
                        select,
                        self.syntax.distinct,
                        order,
                    )),
                    columns,
                    has_one_row_at_most,
                }
            }
        };
        self.binder.scopes.pop();
        Ok(bound)
    }

    /// Binds `GROUP BY`, and the items that it may name. `GROUPING()` needs the groups, so it counts as 0 here.
    fn groups(&mut self) -> Result<Vec<Expr>> {
        self.binder.items(&self.syntax.items, Clause::Items)?;
        self.binder.scopes.current().clause = Clause::Group;
        let mut groups = Vec::new();
        for group in &self.syntax.groups {
            let group = self.binder.position(group).unwrap_or_else(|| self.binder.value(group))?;
            if super::scope::has_aggregate(&group) {
                return Err(
                    Code::BadGroup.error("Can't group on an aggregate or a window function")
                );
            }
            groups.push(group);
        }
        self.binder.scopes.current().groups.clone_from(&groups);
        Ok(groups)
    }

    /// Completes `select` with the scope's results and `HAVING`, and binds the order.
    fn level(&mut self, mut select: Select) -> Result<(Select, Vec<Ordering>)> {
        let aggregates_in_items = self.binder.scopes.current().has_aggregate;
        select.having = self.binder.clause(Clause::Having, self.syntax.having.as_ref())?;
        let order = self.binder.order(self.order)?;
        let checks_groups = self.binder.context.mode.contains(SqlMode::ONLY_FULL_GROUP_BY)
            && !self.binder.context.speaks_influx;
        let catalog = self.binder.catalog;
        let scope = self.binder.scopes.current();
        select.items = scope.results.iter().map(|field| field.value.clone()).collect();
        let is_grouped = scope.has_aggregate || !scope.groups.is_empty();
        if let Some(catalog) = catalog.filter(|_| checks_groups) {
            if is_grouped {
                Grouping::new(scope, &select, catalog)?.check(&select, &order)?;
            } else if self.syntax.distinct {
                super::grouping::check_distinct_order(scope, &select.items, &order)?;
            }
        }
        if !is_grouped {
            if scope.has_window && select.having.is_some() {
                return Err(SqlError::unsupported(
                    "HAVING without groups beside a window function",
                ));
            }
            select.condition =
                convert::all(select.condition.into_iter().chain(select.having.take()));
        } else if scope.groups.is_empty() && !aggregates_in_items {
            // SQLite takes a query for an aggregate only by its items.
            let always =
                predicate(Operation::Postfix(" NOT NULL"), vec![summary("count", Vec::new())]);
            select.items[0] = convert::choose(
                always,
                select.items[0].clone(),
                convert::null(&select.items[0].of),
            );
        }
        Ok((select, order))
    }

    /// `WITH ROLLUP`: one `SELECT` for each number of groups that are kept, from all to none.
    fn rollup(&mut self, base: &Select) -> Result<BoundQuery> {
        let groups = self.binder.scopes.current().groups.clone();
        if self.binder.scopes.current().has_window || groups.len() > MAX_ROLLUP_GROUPS {
            return Err(SqlError::unsupported(format!(
                "WITH ROLLUP beside a window function, or of more than {MAX_ROLLUP_GROUPS} expressions"
            )));
        }
        let mut columns = self.binder.scopes.current().results.clone();
        super::scope::make_nullable(&mut columns);
        let mut levels = Vec::new();
        let mut keys = Vec::new();
        for kept in (0..=groups.len()).rev() {
            self.binder.scopes.current().rolled_up = Some(groups[kept..].to_vec());
            self.binder.items(&self.syntax.items, Clause::Items)?;
            let mut select;
            (select, keys) = self.level(base.clone())?;
            select.groups.truncate(kept);
            if kept == 0 {
                select.groups.push(group_key(convert::integer(0)));
            }
            // With no order given, each summary follows the rows that it sums up.
            for (index, group) in groups.iter().enumerate().filter(|_| self.order.is_empty()) {
                let value = if index < kept { group.clone() } else { convert::null(&group.of) };
                let pair = [convert::integer((index >= kept).into()), value];
                keys.extend(pair.map(|key| Ordering { key, descending: false, nulls_first: None }));
            }
            select.items.extend(keys.iter().map(|ordering| ordering.key.clone()));
            levels.push(select);
        }
        let all = levels[0]
            .items
            .iter()
            .map(|item| Field::new("", convert::nullable(item.clone())))
            .collect();
        let mut terms = levels.into_iter().map(|select| Term::Select(Box::new(select)));
        let first = terms.next().expect("there is a level for no groups");
        let query = Query {
            rest: terms.map(|term| (SetOperator::UnionAll, term)).collect(),
            ..first.into()
        };
        let mut select = BoundQuery { query, columns: all, has_one_row_at_most: false }
            .as_source(&mut self.binder.scopes);
        let hidden = select.items.split_off(columns.len());
        let order = keys
            .into_iter()
            .zip(hidden)
            .map(|(ordering, key)| Ordering { key, ..ordering })
            .collect();
        Ok(BoundQuery {
            query: sorted(select, self.syntax.distinct, order),
            columns,
            has_one_row_at_most: false,
        })
    }
}

impl Binder<'_> {
    pub(super) fn select(
        &mut self,
        syntax: &syntax::Select,
        order: &[syntax::Ordering],
    ) -> Result<BoundQuery> {
        SelectBinder { binder: self, syntax, order }.bind()
    }

    pub(super) fn clause(
        &mut self,
        clause: Clause,
        condition: Option<&syntax::Expr>,
    ) -> Result<Option<Expr>> {
        self.scopes.current().clause = clause;
        condition.map(|it| self.condition(it)).transpose()
    }

    /// Binds what follows `SELECT` or `RETURNING`, as the results of the scope.
    pub(super) fn items(&mut self, items: &[Item], clause: Clause) -> Result<()> {
        self.scopes.current().clause = clause;
        self.scopes.current().results.clear();
        for item in items {
            let fields = match item {
                Item::All(table) => self.star(table.as_ref())?,
                Item::Expr { expr, name, is_alias } => {
                    let origin = match expr {
                        syntax::Expr::Column(column) => self.scopes.field(column)?.origin,
                        _ => None,
                    };
                    // MySQL names such a column in capitals, however the query spells it.
                    let declared = origin.as_ref().filter(|it| {
                        !is_alias
                            && same_name(&it.database, INFORMATION_SCHEMA)
                            && same_name(&it.origin, name)
                    });
                    let name = declared.map_or(name, |it| &it.origin).clone();
                    vec![Field { name, value: self.value(expr)?, origin }]
                }
            };
            let results = &mut self.scopes.current().results;
            results.extend(fields);
            if results.len() > MAX_COLUMNS {
                return Err(
                    Code::Other.error(format!("a result has at most {MAX_COLUMNS} columns"))
                );
            }
        }
        Ok(())
    }

    fn star(&mut self, table: Option<&syntax::ObjectName>) -> Result<Vec<Field>> {
        let scope = self.scopes.current();
        let Some(table) = table else {
            let none = || Code::NoTables.error("No tables used");
            return Some(scope.columns.clone()).filter(|it| !it.is_empty()).ok_or_else(none);
        };
        let relation = scope.relations.iter().find(|relation| relation.is_named(table));
        let unknown = || Code::NoTableToDrop.error(format!("Unknown table '{}'", table.name));
        Ok(relation.ok_or_else(unknown)?.fields.clone())
    }

    /// The result column that a number in `GROUP BY` or `ORDER BY` stands for.
    fn position(&mut self, key: &syntax::Expr) -> Option<Result<Expr>> {
        let syntax::Expr::Literal(Value::Integer(position @ 0..)) = key else { return None };
        let scope = self.scopes.current();
        let field = (*position as usize).checked_sub(1).and_then(|index| scope.results.get(index));
        let unknown = || {
            unknown_column(&ColumnName { table: None, name: position.to_string() }, scope.clause)
        };
        Some(field.map(|field| field.value.clone()).ok_or_else(unknown))
    }

    /// The expressions of `ORDER BY`, before they are made into keys.
    pub(super) fn order(&mut self, order: &[syntax::Ordering]) -> Result<Vec<Ordering>> {
        self.scopes.current().clause = Clause::Order;
        let mut bound = Vec::new();
        for syntax::Ordering { key, descending, nulls_first } in order {
            let result = match key {
                syntax::Expr::Column(name) if name.table.is_none() => {
                    self.scopes.current().result(&name.name)?
                }
                _ => None,
            };
            let key = match result {
                Some(field) => field.value,
                None => self.position(key).unwrap_or_else(|| self.value(key))?,
            };
            bound.push(Ordering { key, descending: *descending, nulls_first: *nulls_first });
        }
        Ok(bound)
    }
}

/// SQLite would take a constant integer for a position.
fn group_key(group: Expr) -> Expr {
    if group.is_value() { convert::null(&group.of) } else { convert::group_key(group) }
}

fn sorted(mut select: Select, distinct: bool, order: Vec<Ordering>) -> Query {
    let order = by_position(order, &select.items);
    select.distinct = distinct;
    if distinct {
        select.items = select.items.into_iter().map(convert::group_key).collect();
    }
    Query { order, ..select.into() }
}
