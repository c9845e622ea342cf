//! Reads no more of a table than a query needs: only the blocks of a tag's index, or only its first or last
//! points.

use super::scope::TimeRange;
use super::sql::{self, ALIAS, by, infix, integer};
use crate::series::{BLOCK_BITS, TagSeek};
use crate::sql::bind::scope::{dynamic, reference};
use crate::sql::emit::tree::{
    CommonTable, Expr, Operation, Query, Select, Source, TableUse, column_name,
};
use crate::sql::syntax::quote_name;

/// No measurement's name starts like this, so it hides none.
const WALK: &str = "_series_blocks";

/// Only so many points at one end of each series matter.
#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub count: i64,
    pub is_latest: bool,
}

/// One read of a measurement's table.
pub(super) struct Scan<'a> {
    pub table: &'a str,
    pub range: TimeRange,
    /// What a point must meet, apart from its time.
    pub test: Expr,
    pub seek: Option<TagSeek>,
    /// Set only if all the points that pass the test are of one series.
    pub edge: Option<Edge>,
}

fn time() -> Expr {
    sql::column("time")
}

fn block_of(time: Expr) -> Expr {
    infix(time, " >> ", integer(BLOCK_BITS.into()))
}

fn named(name: &str, alias: &str, hint: String) -> Option<Source> {
    Some(Source::Table(TableUse { name: quote_name(name), alias: alias.into(), hint }))
}

impl Scan<'_> {
    /// With an edge, the result also has the points that share a time with the innermost one that matters.
    pub fn select(&self, items: Vec<Expr>) -> Select {
        let in_blocks = self.seek.as_ref().map(|_| {
            Expr::new(
                Operation::InQuery(sql::subquery(self.blocks())),
                vec![block_of(time())],
                dynamic(),
            )
        });
        let Some(Edge { count, is_latest }) = self.edge else {
            return self.points(items, self.range, in_blocks);
        };
        let mut innermost = Query::from(self.points(vec![time()], self.range, in_blocks.clone()));
        let order = self.seek.iter().map(|_| block_of(time())).chain([time()]);
        innermost.order = order.map(|key| by(key, is_latest)).collect();
        innermost.limit = sql::limit(1, count - 1);
        // This takes the place of the range's own bound, since SQLite would seek by only one of the two.
        let (operator, end, range) = match is_latest {
            true => (" >= ", self.range.from, TimeRange { from: i64::MIN, ..self.range }),
            false => (" <= ", self.range.to, TimeRange { to: i64::MAX, ..self.range }),
        };
        let bound = sql::call("ifnull", [sql::value_of(innermost), integer(end)]);
        self.points(items, range, in_blocks.into_iter().chain([infix(time(), operator, bound)]))
    }

    /// The points within `range` that pass the test. With a seek, `more` must name the blocks.
    fn points(
        &self,
        items: Vec<Expr>,
        range: TimeRange,
        more: impl IntoIterator<Item = Expr>,
    ) -> Select {
        let has_value = self.seek.as_ref().map(|seek| {
            let values = seek.values.iter().map(|it| sql::text(it));
            Expr::new(
                Operation::InList,
                [sql::column(&seek.tag)].into_iter().chain(values).collect(),
                dynamic(),
            )
        });
        let hint = self.seek.as_ref().map(|it| format!(" INDEXED BY {}", quote_name(&it.index)));
        let time = time();
        let tests = range.conditions(&time).chain(more).chain(has_value).chain([self.test.clone()]);
        Select {
            items,
            from: named(self.table, ALIAS, hint.unwrap_or_default()),
            condition: Some(sql::all(tests)),
            ..Select::default()
        }
    }

    /// The blocks in which the table has points within the range. The walk steps from each to the next by the
    /// index of times. It starts at the edge, if there is one, and then ends once it has passed enough points.
    fn blocks(&self) -> Query {
        let is_backwards = self.edge.is_some_and(|edge| edge.is_latest);
        let first_block = |range: TimeRange, beyond: Option<Expr>| {
            let mut first = Query::from(Select {
                items: vec![block_of(time())],
                from: named(self.table, ALIAS, String::new()),
                condition: Some(sql::all(range.conditions(&time()).chain(beyond))),
                ..Select::default()
            });
            first.order = vec![by(time(), is_backwards)];
            sql::value_of(first)
        };
        let [block, passed] = [0, 1].map(|it| reference(&WALK.into(), &column_name(it), dynamic()));
        let start = infix(block.clone(), " << ", integer(BLOCK_BITS.into()));
        let next = if is_backwards {
            first_block(TimeRange { to: i64::MAX, ..self.range }, Some(infix(time(), " < ", start)))
        } else {
            let end = infix(start, " + ", integer((1 << BLOCK_BITS) - 1));
            first_block(TimeRange { from: i64::MIN, ..self.range }, Some(infix(time(), " > ", end)))
        };
        let mut goes_on = vec![sql::is_present(block.clone())];
        let mut now_passed = passed.clone();
        if let Some(Edge { count, .. }) = self.edge {
            let in_block = infix(block_of(time()), " = ", block.clone());
            let mut found = Query::from(self.points(vec![sql::null()], self.range, [in_block]));
            found.limit = sql::limit(count, 0);
            let from = Some(Source::Derived(found.into(), ALIAS.into()));
            let found = Select { items: vec![sql::call("count", [])], from, ..Select::default() };
            now_passed = infix(now_passed, " + ", sql::value_of(found));
            goes_on.push(infix(passed, " < ", integer(count)));
        }
        let walk = |items, condition| Select {
            items,
            from: named(WALK, WALK, String::new()),
            condition,
            ..Select::default()
        };
        let steps = vec![
            Select { items: vec![first_block(self.range, None), integer(0)], ..Select::default() },
            walk(vec![next, now_passed], Some(sql::all(goes_on))),
        ];
        let query = sql::union(steps, 2).into();
        let with = vec![CommonTable { name: WALK.to_owned(), query, materialized: None }];
        Query { with, ..walk(vec![block], None).into() }
    }
}
