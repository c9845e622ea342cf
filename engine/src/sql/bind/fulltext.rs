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

struct Search {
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

impl Binder<'_> {
    fn search(&mut self, found: &Match) -> Result<Search> {
        let no_index =
            || Code::NoFulltextIndex.error("Can't find FULLTEXT index matching the column list");
        let fields: Vec<_> =
            found.columns.iter().map(|it| self.scopes.field(it)).collect::<Result<_>>()?;
        let relation = self.scopes.relations().find(|relation| {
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
        let name = self.catalog()?.fulltext(&table, &names)?.ok_or_else(no_index)?;
        if self.is_stored() {
            return Err(SqlError::unsupported("MATCH ... AGAINST in a view or a trigger"));
        }
        let query = [self.value(&found.search)?, convert::integer(found.in_boolean_mode.into())];
        let columns = fields.into_iter().map(|field| field.value).collect();
        Ok(Search { index: TableName { name, ..table.clone() }, table, rowid, query, columns })
    }

    fn whole_table(&mut self, table: &TableName) -> Result<TableUse> {
        Ok(TableUse {
            name: self.catalog()?.sqlite_name(table),
            alias: self.scopes.fresh_alias(""),
            hint: String::new(),
        })
    }

    /// A query of the index, for the rows that match `terms` in FTS5's syntax.
    fn in_index(&mut self, search: &Search, terms: Expr, counts: bool) -> Result<Subquery> {
        let index = self.whole_table(&search.index)?;
        let all_columns = Operation::Sqlite(format!(
            "{}.{}",
            quote_name(&index.alias),
            quote_name(&search.index.name)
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
    pub(super) fn matches(&mut self, found: &Match) -> Result<Expr> {
        let search = self.search(found)?;
        let any_word = convert::implicit(
            "#search_candidates",
            search.query.to_vec(),
            Type::of(DataType::Text("long")),
        );
        let has_word = predicate(
            Operation::InQuery(self.in_index(&search, any_word, false)?),
            vec![search.rowid],
        );
        let arguments = search.query.into_iter().chain(search.columns).collect();
        let matches = convert::implicit("#search_matches", arguments, Type::of(DataType::Truth));
        Ok(predicate(Operation::Infix(" AND "), vec![matches, has_word]))
    }

    /// `MATCH` as a value.
    pub(super) fn relevance(&mut self, found: &Match) -> Result<Expr> {
        let search = self.search(found)?;
        let alias = self.scopes.fresh_alias("");
        let terms = convert::implicit(
            "#search_terms",
            search.query.to_vec(),
            Type::of(DataType::Text("long")),
        );
        let rows_with_term =
            value_of(self.in_index(&search, reference(&alias, "value", dynamic()), true)?);
        let each_term =
            Source::Function { name: "json_each".to_owned(), arguments: vec![terms], alias };
        let counts = subquery(summary("json_group_array", vec![rows_with_term]), each_term, None);
        let rows = subquery(
            summary("count", Vec::new()),
            Source::Table(self.whole_table(&search.table)?),
            None,
        );
        let arguments =
            search.query.into_iter().chain([rows, counts].map(value_of)).chain(search.columns);
        Ok(convert::implicit(
            "#relevance",
            arguments.collect(),
            Type { nullable: false, ..Type::of(DataType::Double) },
        ))
    }

    /// MySQL gives the best rows first, if a select of one table searches it and asks for no order.
    pub(super) fn order_of_search(&mut self, select: &syntax::Select) -> Result<Option<Ordering>> {
        let terms = match &select.condition {
            Some(syntax::Expr::And(terms)) => terms,
            other => other.as_slice(),
        };
        let search = terms.iter().find_map(|term| match term {
            syntax::Expr::Match(search)
                if matches!(select.from, Some(syntax::Source::Table(_))) =>
            {
                Some(search)
            }
            _ => None,
        });
        let key = search.map(|search| self.relevance(search)).transpose()?;
        Ok(key.map(|key| Ordering { key, descending: true, nulls_first: None }))
    }
}
