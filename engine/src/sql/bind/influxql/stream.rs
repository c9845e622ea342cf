//! The rows that pass from one stage of a query to the next.

use super::sql::{self, ALIAS};
use crate::sql::emit::tree::{Expr, Ordering, Query, Select, Source, column_name};
use crate::sql::syntax::influxql::Page;

/// A relation whose columns are the keys of a series, a time, a tiebreak, and then values.
///
/// The keys are the measurement's name and the tags that are grouped by. The tiebreak orders the rows that have
/// the same keys and time, so that every copy of the data gives the same answer.
#[derive(Clone)]
pub(super) struct Stream {
    pub source: Source,
    pub key_count: usize,
    pub value_count: usize,
}

fn column(index: usize) -> Expr {
    sql::column(&column_name(index))
}

impl Stream {
    pub fn new(query: impl Into<Query>, key_count: usize, value_count: usize) -> Stream {
        let source = Source::Derived(query.into().into(), ALIAS.into());
        Stream { source, key_count, value_count }
    }

    pub fn union(parts: Vec<Select>, key_count: usize, value_count: usize) -> Stream {
        Stream::new(sql::union(parts, key_count + 2 + value_count), key_count, value_count)
    }

    pub fn keys(&self) -> Vec<Expr> {
        (0..self.key_count).map(column).collect()
    }

    pub fn keys_and(&self, more: impl IntoIterator<Item = Expr>) -> Vec<Expr> {
        self.keys().into_iter().chain(more).collect()
    }

    pub fn time(&self) -> Expr {
        column(self.key_count)
    }

    pub fn tiebreak(&self) -> Expr {
        column(self.key_count + 1)
    }

    pub fn value(&self, index: usize) -> Expr {
        column(self.key_count + 2 + index)
    }

    pub fn values(&self) -> Vec<Expr> {
        (0..self.value_count).map(|index| self.value(index)).collect()
    }

    /// The order of the rows within a series.
    pub fn order(&self, descending: bool) -> Vec<Ordering> {
        vec![sql::by(self.time(), descending), sql::by(self.tiebreak(), descending)]
    }

    /// A `SELECT` from this stream that keeps its keys. [`Stream::then`] makes the next stream of it.
    pub fn select(&self, time: Expr, tiebreak: Expr, values: Vec<Expr>) -> Select {
        let items = self.keys_and([time, tiebreak].into_iter().chain(values));
        Select { items, from: Some(self.source.clone()), ..Select::default() }
    }

    pub fn then(&self, select: Select) -> Stream {
        let value_count = select.items.len() - self.key_count - 2;
        Stream::new(select, self.key_count, value_count)
    }

    pub fn map(&self, values: Vec<Expr>) -> Stream {
        self.then(self.select(self.time(), self.tiebreak(), values))
    }

    pub fn at(&self, time: Expr) -> Stream {
        self.then(self.select(time, self.tiebreak(), self.values()))
    }

    /// The rows that meet the condition, with these values.
    pub fn filter_map(&self, condition: Expr, values: Vec<Expr>) -> Stream {
        let select = self.select(self.time(), self.tiebreak(), values);
        self.then(Select { condition: Some(condition), ..select })
    }

    /// The rows for which `test` holds. It is given the values of `windows`, which a `WHERE` cannot compute.
    pub fn keep<const N: usize>(
        &self,
        windows: [Expr; N],
        test: impl FnOnce([Expr; N]) -> Expr,
    ) -> Stream {
        let wide = self.map(self.values().into_iter().chain(windows).collect());
        let computed = std::array::from_fn(|index| wide.value(self.value_count + index));
        wide.filter_map(test(computed), self.values())
    }

    /// One row for each series and time, with these aggregates.
    pub fn group(&self, aggregates: Vec<Expr>) -> Stream {
        let select = self.select(self.time(), sql::integer(0), aggregates);
        self.then(Select { groups: self.keys_and([self.time()]), ..select })
    }

    /// The rows of each series that `page` chooses.
    pub fn page(self, page: Page, descending: bool) -> Stream {
        if page.is_whole() {
            return self;
        }
        self.keep([sql::rank(self.keys(), self.order(descending))], |[rank]| {
            let place = sql::infix(rank, " - ", sql::integer(page.offset));
            let is_within = |it| sql::infix(place.clone(), " <= ", sql::integer(it));
            let last = (page.limit > 0).then(|| is_within(page.limit));
            sql::all(last.into_iter().chain([sql::infix(place.clone(), " > ", sql::integer(0))]))
        })
    }

    /// Like [`Stream::page`], for a stream of one series. SQLite then stops reading at the limit.
    pub fn page_of_one(self, page: Page, descending: bool) -> Stream {
        let mut query = Query::from(self.select(self.time(), self.tiebreak(), self.values()));
        query.order = self.order(descending);
        query.limit = sql::limit(page.limit, page.offset);
        Stream::new(query, self.key_count, self.value_count)
    }

    /// The last value of `value` that was not NULL, among the rows of its series up to the present one.
    pub fn carried(&self, value: Expr, descending: bool) -> Expr {
        let last = sql::builtin("#influx_carried", [value]);
        sql::over(last, self.keys(), self.order(descending), None)
    }
}
