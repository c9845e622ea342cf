//! Queries: `WITH`, `UNION` and its kin, and the clauses that follow the last `SELECT`.

use super::cursor::{Cursor, MAX_DEPTH};
use super::lexer::Kind;
use super::tree::{CommonTable, Expr, Limit, Lock, Ordering, Query, SetOperator, Source, Term};
use crate::sql::error::{Code, Result};
use crate::sql::types::Value;

/// Each table in scope has a copy of its columns, so their number bounds the binder's memory.
const MAX_COMMON_TABLES: usize = 500;

impl Cursor<'_> {
    /// A query that is part of another statement, and so has no `INTO`.
    pub fn query(&mut self) -> Result<Query> {
        self.query_without_into().map(|query| *query)
    }

    pub(super) fn query_without_into(&mut self) -> Result<Box<Query>> {
        let query = self.boxed_query()?;
        check_no_variables(&query.into).map(|()| query)
    }

    /// A query is large, so the functions that recur pass it in a box, to keep their frames small.
    fn boxed_query(&mut self) -> Result<Box<Query>> {
        self.nested(|this| {
            let with = this.with()?;
            this.query_after(with)
        })
    }

    /// A query in parentheses.
    pub(super) fn subquery(&mut self) -> Result<Box<Query>> {
        self.parenthesized(Self::query_without_into)
    }

    pub fn is_query(&self) -> bool {
        self.is_any(&["SELECT", "WITH", "VALUES", "TABLE"]) || self.is_subquery()
    }

    /// Whether the parentheses that come next hold a query. `((SELECT 1) UNION (SELECT 2))` and
    /// `((SELECT 1))` do, and `((SELECT 1) + 2)` does not.
    pub fn is_subquery(&self) -> bool {
        let mut inside = self.clone();
        if !inside.eat("(") {
            return false;
        }
        for _ in 0..MAX_DEPTH {
            if !inside.is("(") {
                break;
            }
            let mut after = inside.clone();
            after.skip();
            if !after.is(")") {
                return after.is_any(&["UNION", "EXCEPT", "INTERSECT", "ORDER", "LIMIT", "FOR"]);
            }
            inside.at += 1;
        }
        if inside.eat("VALUES (") {
            // `VALUES(column)` is a value of the row that was to be inserted.
            let is_column = inside.is_name() && inside.column_name().is_ok() && inside.is(")");
            return !is_column;
        }
        inside.is_any(&["SELECT", "WITH", "VALUES ROW", "TABLE"]) && !inside.is_ahead(1, ".")
    }

    pub(super) fn with(&mut self) -> Result<Vec<CommonTable>> {
        let Some(with) = self.eat_any(&["WITH RECURSIVE", "WITH"]) else { return Ok(Vec::new()) };
        let tables = self.list(|this| {
            let name = this.name()?;
            let columns = this.optional_name_list()?;
            this.expect("AS")?;
            let hint = this.eat_any(&["MATERIALIZED", "NOT MATERIALIZED"]);
            let materialized = hint.map(|hint| hint == "MATERIALIZED");
            let query = *this.subquery()?;
            Ok(CommonTable { name, columns, query, is_recursive: with != "WITH", materialized })
        })?;
        if tables.len() > MAX_COMMON_TABLES {
            return Err(Code::TooDeep.error("the statement has too many tables in WITH"));
        }
        Ok(tables)
    }

    /// The rest of a query whose `WITH` has been read.
    pub(super) fn query_after(&mut self, with: Vec<CommonTable>) -> Result<Box<Query>> {
        let mut into = Vec::new();
        let first = self.term(&mut into)?;
        let mut query = boxed(first, with);
        while let Some(operator) = self.set_operator()? {
            check_no_variables(&into)?;
            let mut term = self.term(&mut into)?;
            if operator != SetOperator::Intersect && self.is("INTERSECT") {
                term = self.intersection(term, &mut into)?;
            }
            query.rest.push((operator, term));
        }
        query.into = into;
        self.query_ending(&mut query)?;
        self.grow(if query.rest.is_empty() { 1 } else { 2 })?;
        Ok(merged(query))
    }

    fn intersection(&mut self, first: Term, into: &mut Vec<String>) -> Result<Term> {
        let mut query = boxed(first, Vec::new());
        while self.is("INTERSECT") {
            self.set_operator()?;
            check_no_variables(into)?;
            query.rest.push((SetOperator::Intersect, self.term(into)?));
        }
        Ok(Term::Nested(query))
    }

    fn set_operator(&mut self) -> Result<Option<SetOperator>> {
        self.refuse_any(&["EXCEPT ALL", "INTERSECT ALL"])?;
        let operator = match self.eat_any(&["UNION ALL", "UNION", "EXCEPT", "INTERSECT"]) {
            Some("UNION ALL") => return Ok(Some(SetOperator::UnionAll)),
            Some("UNION") => SetOperator::Union,
            Some("EXCEPT") => SetOperator::Except,
            Some(_) => SetOperator::Intersect,
            None => return Ok(None),
        };
        self.eat("DISTINCT");
        Ok(Some(operator))
    }

    fn term(&mut self, into: &mut Vec<String>) -> Result<Term> {
        if self.is("(") {
            let mut query = self.parenthesized(Self::boxed_query)?;
            *into = std::mem::take(&mut query.into);
            return Ok(Term::Nested(query));
        }
        match self.expect_any(&["SELECT", "VALUES", "TABLE"])? {
            "SELECT" => self.select(into).map(Term::Select),
            "TABLE" => self.whole_table(),
            _ => self.table_of_values(),
        }
    }

    fn whole_table(&mut self) -> Result<Term> {
        Ok(Query::of_source(Source::Table(self.object_name()?.into())).first)
    }

    fn table_of_values(&mut self) -> Result<Term> {
        let says_row = self.is("ROW");
        let rows = self.list(|this| {
            this.expect(if says_row { "ROW (" } else { "(" })?;
            let row = this.columns(Self::expression)?;
            this.expect(")").map(|()| row)
        })?;
        Ok(Term::Values { rows, says_row })
    }

    fn query_ending(&mut self, query: &mut Query) -> Result<()> {
        query.order = self.order_by()?;
        query.limit = self.limit()?;
        self.variables_to_fill(&mut query.into)?;
        while let Some(lock) = self.eat_any(&["FOR UPDATE", "FOR SHARE", "LOCK IN SHARE MODE"]) {
            let lock = if lock == "FOR UPDATE" { Lock::Update } else { Lock::Share };
            query.lock = stronger(query.lock, Some(lock));
            if self.eat("OF") {
                self.list(Self::object_name)?;
            }
            // No row is locked once the database's lock is ours, so there is none to skip.
            if self.eat_any(&["NOWAIT", "SKIP LOCKED"]) == Some("NOWAIT") {
                query.lock = Some(Lock::AtOnce);
            }
        }
        self.variables_to_fill(&mut query.into)
    }

    /// `INTO` may stand in one of three places.
    pub(super) fn variables_to_fill(&mut self, into: &mut Vec<String>) -> Result<()> {
        self.refuse_any(&["INTO OUTFILE", "INTO DUMPFILE"])?;
        if into.is_empty() && self.eat("INTO") {
            *into = self.columns(Self::user_variable)?;
        }
        Ok(())
    }

    pub(super) fn order_by(&mut self) -> Result<Vec<Ordering>> {
        if self.eat("ORDER BY") { self.columns(Self::ordering) } else { Ok(Vec::new()) }
    }

    pub(super) fn limit(&mut self) -> Result<Option<Limit>> {
        if !self.eat("LIMIT") {
            return Ok(None);
        }
        let first = self.row_count()?;
        Ok(Some(match self.eat_any(&[",", "OFFSET"]) {
            Some(",") => Limit { count: self.row_count()?, offset: Some(first) },
            Some(_) => Limit { count: first, offset: Some(self.row_count()?) },
            None => Limit { count: first, offset: None },
        }))
    }

    /// MySQL's way to say "no limit" is the largest unsigned number.
    fn row_count(&mut self) -> Result<Expr> {
        // SQLite would take a negative number for no limit at all.
        if self.is("-") {
            return Err(self.expected("a number of rows"));
        }
        let is_number = self.kind(0) == Some(Kind::Exact);
        Ok(match self.expression()? {
            Expr::Literal(Value::Decimal(digits)) if is_number && !digits.contains('.') => {
                Expr::Literal(i64::MAX.into())
            }
            count => count,
        })
    }
}

fn boxed(first: Term, with: Vec<CommonTable>) -> Box<Query> {
    Box::new(Query { with, ..Query::of_term(first) })
}

fn check_no_variables(into: &[String]) -> Result<()> {
    match into {
        [] => Ok(()),
        _ => Err(Code::MisplacedInto.error(
            "Misplaced INTO clause: it cannot be in a subquery, or before the end of a UNION",
        )),
    }
}

fn stronger(one: Option<Lock>, other: Option<Lock>) -> Option<Lock> {
    one.max(other)
}

/// Makes one query of `(SELECT …) ORDER BY a`, where MySQL lets `a` be a column that is not selected.
fn merged(mut outer: Box<Query>) -> Box<Query> {
    let Term::Nested(inner) = &mut outer.first else { return outer };
    let has_ending = !outer.order.is_empty() || outer.limit.is_some();
    if !outer.rest.is_empty()
        || inner.limit.is_some() && has_ending
        || !inner.with.is_empty() && !outer.with.is_empty()
    {
        return outer;
    }
    inner.with.append(&mut outer.with);
    if !outer.order.is_empty() {
        inner.order = outer.order;
    }
    inner.limit = inner.limit.take().or(outer.limit);
    inner.lock = stronger(inner.lock, outer.lock);
    inner.into = outer.into;
    let Term::Nested(inner) = outer.first else { unreachable!("it was matched above") };
    inner
}
