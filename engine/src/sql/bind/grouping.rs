//! `ONLY_FULL_GROUP_BY`: a grouped query may use only columns that have one value in each group.

use super::scope::{Relation, Scope};
use crate::sql::emit::tree::{Callee, ColumnReference, Expr, Operation, Ordering, Select, Source};
use crate::sql::error::{Code, Result};
use crate::sql::schema::{Catalog, TableName};

/// The expressions that have one value in each group.
pub(super) struct Grouping<'a> {
    scope: &'a Scope,
    determined: Vec<Expr>,
}

impl<'a> Grouping<'a> {
    /// Starts from the groups, and adds what equalities and unique keys make follow from them.
    pub fn new(scope: &'a Scope, select: &Select, catalog: &Catalog) -> Result<Grouping<'a>> {
        let mut grouping = Grouping { scope, determined: scope.groups.clone() };
        let mut equalities = Vec::new();
        select.condition.iter().for_each(|it| find_equalities(it, &mut equalities));
        select.from.iter().for_each(|it| find_join_equalities(it, &mut equalities));
        let mut open: Vec<_> =
            scope.relations.iter().map(|it| Ok((it, keys(it, catalog)?))).collect::<Result<_>>()?;
        loop {
            let known = grouping.determined.len();
            equalities.retain(|(column, value)| {
                let follows = grouping.loose_column(value).is_none();
                grouping.determined.extend(follows.then(|| column.clone()));
                !follows
            });
            open.retain(|(relation, keys)| {
                let follows =
                    keys.iter().any(|key| key.iter().all(|it| grouping.determined.contains(it)));
                let fields = relation.fields.iter().chain(&relation.hidden).filter(|_| follows);
                grouping.determined.extend(fields.map(|field| field.value.clone()));
                !follows
            });
            if grouping.determined.len() == known {
                return Ok(grouping);
            }
        }
    }

    pub fn check(&self, select: &Select, order: &[Ordering]) -> Result<()> {
        let keys = Vec::from_iter(order.iter().map(|ordering| ordering.key.clone()));
        // A query with no groups has one row, so its order plays no part.
        let keys = if self.scope.groups.is_empty() { &[] } else { &keys[..] };
        let clauses = [
            ("SELECT list", &select.items[..]),
            ("HAVING clause", select.having.as_slice()),
            ("ORDER BY clause", keys),
        ];
        for (clause, all) in clauses {
            let Some((number, column)) = self.first_loose(all) else { continue };
            return Err(match self.scope.groups.is_empty() {
                true => Code::MixedAggregate.error(format!(
                    "In aggregated query without GROUP BY, expression #{number} of {clause} contains \
                     nonaggregated column '{column}'; this is incompatible with sql_mode=only_full_group_by"
                )),
                false => Code::NotGrouped.error(format!(
                    "Expression #{number} of {clause} is not in GROUP BY clause and contains nonaggregated \
                     column '{column}' which is not functionally dependent on columns in GROUP BY clause; \
                     this is incompatible with sql_mode=only_full_group_by"
                )),
            });
        }
        Ok(())
    }

    /// The number of the first expression that has several values in a group, and the column that is why.
    fn first_loose(&self, all: &[Expr]) -> Option<(usize, String)> {
        let (number, column) =
            (1..).zip(all).find_map(|(number, it)| Some((number, self.loose_column(it)?)))?;
        let relation = self.relation_of(column)?;
        let field = relation.fields.iter().find(|field| field.value.as_column() == Some(column));
        let database = relation.table.as_ref().map(|it| format!("{}.", it.0)).unwrap_or_default();
        Some((
            number,
            format!("{database}{}.{}", relation.name, field.map_or(&column.name, |it| &it.name)),
        ))
    }

    fn relation_of(&self, column: &ColumnReference) -> Option<&Relation> {
        self.scope.relations.iter().find(|relation| relation.alias == column.relation)
    }

    fn loose_column<'e>(&self, expr: &'e Expr) -> Option<&'e ColumnReference> {
        let first = |all: &'e [Expr]| all.iter().find_map(|it| self.loose_column(it));
        match expr.operation() {
            _ if self.determined.contains(expr) => None,
            Operation::Column(column) => self.relation_of(column).map(|_| column),
            Operation::Call(Callee::Sqlite(name), _) if name == "likely" => None,
            Operation::Call(_, Some(aggregation)) if aggregation.window.is_none() => None,
            Operation::Call(_, Some(window)) => first(expr.operands())
                .or_else(|| window.parts().find_map(|it| self.loose_column(it))),
            _ => first(expr.operands()),
        }
    }
}

/// `SELECT DISTINCT` may sort only by what it selects.
pub(super) fn check_distinct_order(
    scope: &Scope,
    items: &[Expr],
    order: &[Ordering],
) -> Result<()> {
    let keys = Vec::from_iter(order.iter().map(|ordering| ordering.key.clone()));
    match (Grouping { scope, determined: items.to_vec() }).first_loose(&keys) {
        Some((number, column)) => Err(Code::OrderNotSelected.error(format!(
            "Expression #{number} of ORDER BY clause is not in SELECT list, references column '{column}' \
             which is not in SELECT list; this is incompatible with DISTINCT"
        ))),
        None => Ok(()),
    }
}

/// The sets of columns that identify a row. What a view or a subquery is grouped by is not known here, so
/// any one of its columns is trusted to.
fn keys(relation: &Relation, catalog: &Catalog) -> Result<Vec<Vec<Expr>>> {
    let Some((database, table)) = relation.table.as_deref().filter(|(_, table)| !table.is_view)
    else {
        return Ok(relation.fields.iter().map(|field| vec![field.value.clone()]).collect());
    };
    let indexes =
        catalog.indexes(&TableName { database: database.clone(), name: table.name.clone() })?;
    let unique = indexes.into_iter().filter(|index| index.is_unique).map(|index| index.columns);
    let primary = Vec::from_iter(table.primary_key.iter().cloned().map(Some));
    let column = |name: Option<String>| {
        let column = table.column(&name?).filter(|it| it.not_null || table.is_in_key(it))?;
        Some(relation.field(&column.name)?.value)
    };
    let named = unique.chain([primary]).filter(|key| !key.is_empty());
    let rowids = relation.hidden.iter().map(|field| vec![field.value.clone()]);
    Ok(named.filter_map(|key| key.into_iter().map(column).collect()).chain(rowids).collect())
}

/// Collects each column that the condition makes equal to a value, with that value.
pub(super) fn find_equalities(condition: &Expr, found: &mut Vec<(Expr, Expr)>) {
    let bare = |it: &Expr| match it.operation() {
        Operation::Collate(_) => it.operands()[0].clone(),
        _ => it.clone(),
    };
    match (condition.operation(), condition.operands()) {
        (Operation::Infix(" AND "), all) => all.iter().for_each(|it| find_equalities(it, found)),
        (Operation::Infix(" = ") | Operation::InList, [left, right]) => {
            let pairs = [(bare(left), bare(right)), (bare(right), bare(left))];
            found.extend(pairs.into_iter().filter(|(column, _)| column.as_column().is_some()));
        }
        _ => {}
    }
}

fn find_join_equalities(source: &Source, found: &mut Vec<(Expr, Expr)>) {
    if let Source::Join(join) = source {
        join.condition.iter().for_each(|it| find_equalities(it, found));
        find_join_equalities(&join.left, found);
        find_join_equalities(&join.right, found);
    }
}
