//! `MATCH … AGAINST`. The FTS5 table behind a `FULLTEXT` key finds the rows that have one of the words, and
//! functions of ours apply MySQL's rules to the text of those.

use std::rc::Rc;

use super::Binder;
use super::call::summary;
use super::convert::{self, predicate};
use super::scope::{dynamic, reference};
use crate::sql::emit::tree::{
    Expr, Measure, Operation, Ordering, Select, Source, Subquery, TableUse,
};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Table, TableName};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{self as syntax, Match};
use crate::sql::types::{DataType, Type};

/// One `MATCH`, with the index that serves it.
pub(super) struct Search<'b, 'a> {
    binder: &'b mut Binder<'a>,
    table: TableName,
    index: TableName,
    rowid: Expr,
    /// The text to search for, and whether that is in boolean mode.
    query: [Expr; 2],
    columns: Vec<Expr>,
}

fn subquery(item: Expr, from: Source, condition: Option<Expr>) -> Subquery {
    let select = Select { items: vec![item], from: Some(from), condition, ..Select::default() };
    Subquery { query: Rc::new(select.into()), measure: Measure::LEAF }
}

fn value_of(subquery: Subquery) -> Expr {
    Expr::new(Operation::Subquery(subquery), Vec::new(), dynamic())
}

fn whole_table(binder: &mut Binder, table: &TableName) -> Result<TableUse> {
    Ok(TableUse {
        name: binder.catalog()?.sqlite_name(table),
        alias: binder.scopes.fresh_alias(""),
        hint: String::new(),
    })
}

impl<'b, 'a> Search<'b, 'a> {
    pub fn new(binder: &'b mut Binder<'a>, found: &Match) -> Result<Self> {
        let no_index =
            || Code::NoFulltextIndex.error("Can't find FULLTEXT index matching the column list");
        let fields: Vec<_> =
            found.columns.iter().map(|it| binder.scopes.field(it)).collect::<Result<_>>()?;
        let relation = binder.scopes.relations().find(|relation| {
            fields.iter().all(|it| relation.fields.iter().any(|own| own.is_same_column(it)))
        });
        let relation = relation.ok_or_else(no_index)?.clone();
        let (database, table) = relation.table.as_deref().ok_or_else(no_index)?;
        let rowid = Table::rowid_name(&[table])
            .and_then(|name| relation.field(name))
            .ok_or_else(no_index)?
            .value;
        let table = TableName { database: database.clone(), name: table.name.clone() };
        let names = Vec::from_iter(fields.iter().map(|it| it.name.clone()));
        let name = binder.catalog()?.fulltext(&table, &names)?.ok_or_else(no_index)?;
        if binder.is_stored() {
            return Err(SqlError::unsupported("MATCH ... AGAINST in a view or a trigger"));
        }
        let query = [binder.value(&found.search)?, convert::integer(found.in_boolean_mode.into())];
        let columns = fields.into_iter().map(|field| field.value).collect();
        Ok(Search {
            binder,
            index: TableName { name, ..table.clone() },
            table,
            rowid,
            query,
            columns,
        })
    }

    /// A query of the index, for the rows that match `terms` in FTS5's syntax.
    fn in_index(&mut self, terms: Expr, counts: bool) -> Result<Subquery> {
        let index = whole_table(self.binder, &self.index)?;
        let all_columns = Operation::Sqlite(format!(
            "{}.{}",
            quote_name(&index.alias),
            quote_name(&self.index.name)
        ));
        let condition = predicate(
            Operation::Infix(" MATCH "),
            vec![Expr::new(all_columns, Vec::new(), dynamic()), terms],
        );
        let item = if counts {
            summary("count", Vec::new())
        } else {
            reference(&index.alias, "rowid", dynamic())
        };
        Ok(subquery(item, Source::Table(index), Some(condition)))
    }

    /// `MATCH` as a condition.
    pub fn matches(mut self) -> Result<Expr> {
        let any_word = convert::implicit(
            "#search_candidates",
            self.query.to_vec(),
            Type::of(DataType::Text("long")),
        );
        let has_word =
            predicate(Operation::InQuery(self.in_index(any_word, false)?), vec![self.rowid]);
        let arguments = self.query.into_iter().chain(self.columns).collect();
        let matches = convert::implicit("#search_matches", arguments, Type::of(DataType::Truth));
        Ok(predicate(Operation::Infix(" AND "), vec![matches, has_word]))
    }

    /// `MATCH` as a value.
    pub fn relevance(mut self) -> Result<Expr> {
        let alias = self.binder.scopes.fresh_alias("");
        let terms = convert::implicit(
            "#search_terms",
            self.query.to_vec(),
            Type::of(DataType::Text("long")),
        );
        let rows_with_term = value_of(self.in_index(reference(&alias, "value", dynamic()), true)?);
        let each_term =
            Source::Function { name: "json_each".to_owned(), arguments: vec![terms], alias };
        let counts = subquery(summary("json_group_array", vec![rows_with_term]), each_term, None);
        let rows = subquery(
            summary("count", Vec::new()),
            Source::Table(whole_table(self.binder, &self.table)?),
            None,
        );
        let arguments =
            self.query.into_iter().chain([rows, counts].map(value_of)).chain(self.columns);
        Ok(convert::implicit(
            "#relevance",
            arguments.collect(),
            Type { nullable: false, ..Type::of(DataType::Double) },
        ))
    }
}

/// MySQL gives the best rows first, if a select of one table searches it and asks for no order.
pub(super) fn order_of_search(
    binder: &mut Binder,
    select: &syntax::Select,
) -> Result<Option<Ordering>> {
    let terms = match &select.condition {
        Some(syntax::Expr::And(terms)) => terms,
        other => other.as_slice(),
    };
    let search = terms.iter().find_map(|term| match term {
        syntax::Expr::Match(search) if matches!(select.from, Some(syntax::Source::Table(_))) => {
            Some(search)
        }
        _ => None,
    });
    let key = search.map(|search| Search::new(binder, search)?.relevance()).transpose()?;
    Ok(key.map(|key| Ordering { key, descending: true, nulls_first: None }))
}
