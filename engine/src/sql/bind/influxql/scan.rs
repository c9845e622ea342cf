//! Reads no more of a table than a query needs: only the blocks of a tag's index, or only its first or last
//! points.

use super::scope::TimeRange;
use super::sql::{self, by, call, infix, integer};
use crate::series::BLOCK_BITS;
use crate::sql::bind::scope::{dynamic, reference};
use crate::sql::emit::tree::{
    CommonTable, Expr, Limit, Operation, Query, Select, Source, TableUse, column_name,
};
use crate::sql::syntax::quote_name;

/// No measurement's name starts like this, so it hides none.
const WALK: &str = "_series_blocks";

/// Only so many points at one end of each series matter.
#[derive(Clone)]
pub(in crate::sql::bind) struct Edge {
    pub count: Expr,
    pub is_latest: bool,
}

/// One read of a measurement's table.
pub(in crate::sql::bind) struct Scan {
    pub table: TableUse,
    pub range: TimeRange,
    /// What a point must meet, apart from its time.
    pub test: Expr,
    /// The index of a tag that the test compares with values.
    pub index: Option<String>,
    /// Set only if all the points that pass the test are of one series.
    pub edge: Option<Edge>,
}

fn block_of(time: Expr) -> Expr {
    infix(time, " >> ", integer(BLOCK_BITS.into()))
}

impl Scan {
    /// With an edge, the result also has the points that share a time with the innermost one that matters.
    pub fn select(&self, items: Vec<Expr>) -> Select {
        let time = self.time();
        let in_blocks = self.index.as_ref().map(|_| {
            Expr::new(
                Operation::InQuery(sql::subquery(self.blocks())),
                vec![block_of(self.time())],
                dynamic(),
            )
        });
        let Some(Edge { count, is_latest }) = self.edge.clone() else {
            return self.points(items, self.range.conditions(&time).chain(in_blocks));
        };
        // Without both bounds, SQLite would rather sort the table than walk its index of times.
        let tests = [self.since_start(), self.up_to_end()].into_iter().chain(in_blocks.clone());
        let mut innermost = Query::from(self.points(vec![self.time()], tests));
        let order = self.index.iter().map(|_| block_of(self.time())).chain([self.time()]);
        innermost.order = order.map(|key| by(key, is_latest)).collect();
        innermost.limit =
            Some(Limit { count: integer(1), offset: Some(infix(count, " - ", integer(1))) });
        // Its time takes the place of the range's own bound, since SQLite would seek by only one of the two.
        let innermost_or = |end| call("ifnull", [sql::value_of(innermost), integer(end)]);
        let bounds = match is_latest {
            true => [infix(time, " >= ", innermost_or(self.range.from)), self.up_to_end()],
            false => [self.since_start(), infix(time, " <= ", innermost_or(self.range.to))],
        };
        self.points(items, bounds.into_iter().chain(in_blocks))
    }

    fn time(&self) -> Expr {
        reference(&self.table.alias, "time", dynamic())
    }

    fn since_start(&self) -> Expr {
        infix(self.time(), " >= ", integer(self.range.from))
    }

    fn up_to_end(&self) -> Expr {
        infix(self.time(), " <= ", integer(self.range.to))
    }

    /// The points that pass the test and meet `times`. With an index, those must name the blocks.
    fn points(&self, items: Vec<Expr>, times: impl IntoIterator<Item = Expr>) -> Select {
        let hint = self.index.as_ref().map(|it| format!(" INDEXED BY {}", quote_name(it)));
        let table = TableUse { hint: hint.unwrap_or_default(), ..self.table.clone() };
        let condition = Some(sql::all(times.into_iter().chain([self.test.clone()])));
        Select { items, from: Some(Source::Table(table)), condition, ..Select::default() }
    }

    /// The blocks in which the table has points within the range. The walk steps from each to the next by the
    /// index of times. It starts at the edge, if there is one, and then ends once it has passed enough points.
    fn blocks(&self) -> Query {
        let is_backwards = self.edge.as_ref().is_some_and(|edge| edge.is_latest);
        let first_block = |bounds: [Expr; 2]| {
            let mut first = Query::from(Select {
                items: vec![block_of(self.time())],
                from: Some(Source::Table(self.table.clone())),
                condition: Some(sql::all(bounds)),
                ..Select::default()
            });
            first.order = vec![by(self.time(), is_backwards)];
            sql::value_of(first)
        };
        let [block, passed] = [0, 1].map(|it| reference(&WALK.into(), &column_name(it), dynamic()));
        let start = infix(block.clone(), " << ", integer(BLOCK_BITS.into()));
        // SQL can store a time with a fraction, which may lie between two blocks. The walk must pass that too.
        let next = if is_backwards {
            let found = first_block([self.since_start(), infix(self.time(), " < ", start)]);
            call("min", [found, infix(block.clone(), " - ", integer(1))])
        } else {
            let end = infix(start, " + ", integer((1 << BLOCK_BITS) - 1));
            let found = first_block([infix(self.time(), " > ", end), self.up_to_end()]);
            call("max", [found, infix(block.clone(), " + ", integer(1))])
        };
        let last = if is_backwards { self.range.from } else { self.range.to };
        let mut goes_on = vec![infix(block.clone(), " != ", integer(last >> BLOCK_BITS))];
        let mut now_passed = passed.clone();
        if let Some(Edge { count, .. }) = self.edge.clone() {
            let in_block = infix(block_of(self.time()), " = ", block.clone());
            let times = [in_block, self.since_start(), self.up_to_end()];
            let mut found = Query::from(self.points(vec![sql::null()], times));
            found.limit = Some(Limit { count: count.clone(), offset: None });
            let from = Some(Source::Derived(found.into(), self.table.alias.clone()));
            let found = Select { items: vec![call("count", [])], from, ..Select::default() };
            now_passed = infix(now_passed, " + ", sql::value_of(found));
            goes_on.push(infix(passed, " < ", count));
        }
        let walk = |items, condition| {
            let table =
                TableUse { name: quote_name(WALK), alias: WALK.into(), hint: String::new() };
            Select { items, from: Some(Source::Table(table)), condition, ..Select::default() }
        };
        let first = first_block([self.since_start(), self.up_to_end()]);
        let steps = vec![
            Select { items: vec![first, integer(0)], ..Select::default() },
            walk(vec![next, now_passed], Some(sql::all(goes_on))),
        ];
        let query = sql::union(steps, 2).into();
        let with = vec![CommonTable { name: WALK.to_owned(), query, materialized: None }];
        Query { with, ..walk(vec![block], None).into() }
    }
}
