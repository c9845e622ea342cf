//! Writes a bound tree as SQLite's text. It decides nothing about what a statement means.

mod expression;
pub(super) mod tree;

use std::rc::Rc;

use self::tree::{
    Action, CommonTable, Expr, Ordering, Query, Select, Source, TableUse, Term, Upsert, Write,
    column_name,
};
use super::builtins::Caller;
use super::error::{Code, Result};
use super::syntax::quote_name;
use super::syntax::tree::{JoinKind, SetOperator};

/// SQLite allows 500.
const COMPOUND_TERMS: usize = 490;
/// A subexpression is written once for each use, so a short statement can ask for much more text.
const MAX_TEXT_BYTES: usize = 256 << 20;

pub(super) fn expression(expr: &Expr, caller: Caller) -> Result<String> {
    emit(caller, |out| out.expression(expr))
}

pub(super) fn query(query: &Query) -> Result<String> {
    emit(Caller::Session, |out| out.query(query, &[]))
}

/// A query whose columns have these names. Its first term must be a `SELECT`.
pub(super) fn named_query(query: &Query, names: &[String]) -> Result<String> {
    emit(Caller::Session, |out| out.query(query, names))
}

pub(super) fn write(write: &Write) -> Result<String> {
    emit(Caller::Session, |out| out.write(write))
}

fn emit(caller: Caller, write: impl FnOnce(&mut Emitter)) -> Result<String> {
    let mut emitter = Emitter { text: String::new(), caller };
    write(&mut emitter);
    emitter.check_size().map(|()| emitter.text)
}

/// The rows of `VALUES`. Each is written out as it is added, since a bulk load has millions of values and
/// their trees would take many times the memory of their text.
#[derive(Clone, Default)]
pub(super) struct RowList(Rc<String>);

impl RowList {
    pub fn push(&mut self, row: &[Expr]) -> Result<()> {
        let text = Rc::make_mut(&mut self.0);
        let mut out = Emitter { text: std::mem::take(text), caller: Caller::Session };
        out.push(if out.text.is_empty() { "(" } else { ", (" });
        out.expressions(row);
        out.push(")");
        out.check_size().map(|()| *text = out.text)
    }
}

struct Emitter {
    text: String,
    caller: Caller,
}

impl Emitter {
    fn is_full(&self) -> bool {
        self.text.len() > MAX_TEXT_BYTES
    }

    fn check_size(&self) -> Result<()> {
        match self.is_full() {
            true => Err(Code::TooDeep.error("the statement is too complex; split it")),
            false => Ok(()),
        }
    }

    fn push(&mut self, text: &str) {
        if !self.is_full() {
            self.text.push_str(text);
        }
    }

    fn name(&mut self, name: &str) {
        self.push(&quote_name(name));
    }

    /// Writes `lead` and then the items with commas between them, or nothing if there is no item.
    fn list<T>(&mut self, lead: &str, items: &[T], write: fn(&mut Emitter, &T)) {
        for (index, item) in items.iter().enumerate() {
            self.push(if index == 0 { lead } else { ", " });
            write(self, item);
        }
    }

    fn expressions(&mut self, all: &[Expr]) {
        self.list("", all, Emitter::expression);
    }

    fn clause(&mut self, lead: &str, expr: &Option<Expr>) {
        self.list(lead, expr.as_slice(), Emitter::expression);
    }

    fn order(&mut self, order: &[Ordering]) {
        self.list(" ORDER BY ", order, |out, Ordering { key, descending, nulls_first }| {
            out.expression(key);
            out.push(if *descending { " DESC" } else { "" });
            out.push(nulls_first.map_or("", |it| if it { " NULLS FIRST" } else { " NULLS LAST" }));
        });
    }

    fn with(&mut self, tables: &[CommonTable]) {
        self.list("WITH ", tables, |out, table| {
            out.name(&table.name);
            out.push(match table.materialized {
                None => " AS ",
                Some(true) => " AS MATERIALIZED ",
                Some(false) => " AS NOT MATERIALIZED ",
            });
            out.subquery(&table.query);
            out.push(" ");
        });
    }

    fn subquery(&mut self, query: &Query) {
        self.push("(");
        self.query(query, &[]);
        self.push(")");
    }

    fn query(&mut self, query: &Query, names: &[String]) {
        if self.is_full() {
            return;
        }
        self.with(&query.with);
        // SQLite limits the terms of one compound, so the first ones of a longer one go into subqueries.
        (0..query.rest.len().saturating_sub(1) / COMPOUND_TERMS)
            .for_each(|_| self.push("SELECT * FROM ("));
        self.term(&query.first, names);
        for (index, (operator, term)) in query.rest.iter().enumerate() {
            self.push(if index > 0 && index % COMPOUND_TERMS == 0 { ")" } else { "" });
            self.push(match operator {
                SetOperator::Union => " UNION ",
                SetOperator::UnionAll => " UNION ALL ",
                SetOperator::Except => " EXCEPT ",
                SetOperator::Intersect => " INTERSECT ",
            });
            self.term(term, &[]);
        }
        self.order(&query.order);
        if let Some(limit) = &query.limit {
            self.push(" LIMIT ");
            self.expression(&limit.count);
            self.clause(" OFFSET ", &limit.offset);
        }
    }

    fn term(&mut self, term: &Term, names: &[String]) {
        let Select { distinct, items, from, condition, groups, having } = match term {
            Term::Select(select) => &**select,
            Term::Values(RowList(rows)) => {
                self.push("VALUES ");
                return self.push(rows);
            }
        };
        self.push(if *distinct { "SELECT DISTINCT " } else { "SELECT " });
        for (index, item) in items.iter().enumerate() {
            self.push(if index == 0 { "" } else { ", " });
            self.expression(item);
            self.push(" AS ");
            self.name(&names.get(index).cloned().unwrap_or_else(|| column_name(index)));
        }
        self.list(" FROM ", from.as_slice(), Emitter::source);
        self.clause(" WHERE ", condition);
        self.list(" GROUP BY ", groups, Emitter::expression);
        self.clause(" HAVING ", having);
    }

    fn table(&mut self, TableUse { name, alias, hint }: &TableUse) {
        self.push(name);
        // Without an alias, a stored definition follows its table through a rename.
        if *name != quote_name(alias) {
            self.alias(alias);
        }
        self.push(hint);
    }

    fn alias(&mut self, alias: &str) {
        self.push(" AS ");
        self.name(alias);
    }

    fn source(&mut self, source: &Source) {
        match source {
            Source::Table(table) => self.table(table),
            Source::Derived(query, alias) => {
                self.subquery(query);
                self.alias(alias);
            }
            Source::Function { name, arguments, alias } => {
                self.name(name);
                self.push("(");
                self.expressions(arguments);
                self.push(")");
                self.alias(alias);
            }
            Source::Join(join) => {
                self.source(&join.left);
                self.push(match join.kind {
                    JoinKind::Inner => " JOIN ",
                    JoinKind::Left => " LEFT JOIN ",
                    JoinKind::Right => " RIGHT JOIN ",
                    JoinKind::Full => " FULL JOIN ",
                });
                let is_nested = matches!(join.right, Source::Join(_));
                self.push(if is_nested { "(" } else { "" });
                self.source(&join.right);
                self.push(if is_nested { ")" } else { "" });
                self.clause(" ON ", &join.condition);
            }
        }
    }

    fn write(&mut self, write: &Write) {
        self.with(&write.with);
        let (verb, preposition) = match write.action {
            Action::Insert { .. } => ("INSERT ", " INTO "),
            Action::Update { .. } => ("UPDATE ", " "),
            Action::Delete { .. } => ("DELETE", " FROM "),
        };
        [verb, write.resolution, preposition].into_iter().for_each(|word| self.push(word));
        self.table(&write.table);
        match &write.action {
            Action::Insert { columns, .. } if columns.is_empty() => self.push(" DEFAULT VALUES"),
            Action::Insert { columns, rows, upserts } => {
                self.list(" (", columns, |out, name| out.name(name));
                self.push(") ");
                if upserts.is_empty()
                    || matches!(rows.first, Term::Values(_)) && rows.rest.is_empty()
                {
                    self.query(rows, &[]);
                } else {
                    // Without a `WHERE`, SQLite would take the `ON` of an upsert for a join's.
                    self.push("SELECT * FROM ");
                    self.subquery(rows);
                    self.push(" WHERE 1");
                }
                upserts.iter().for_each(|upsert| self.upsert(upsert));
            }
            Action::Update { assignments, from, condition } => {
                self.assignments(" SET ", assignments);
                self.list(" FROM ", from.as_slice(), Emitter::source);
                self.clause(" WHERE ", condition);
            }
            Action::Delete { condition } => self.clause(" WHERE ", condition),
        }
        self.list(" RETURNING ", &write.returning, Emitter::expression);
    }

    fn assignments(&mut self, lead: &str, assignments: &[(String, Expr)]) {
        self.list(lead, assignments, |out, (column, value)| {
            out.name(column);
            out.push(" = ");
            out.expression(value);
        });
    }

    fn upsert(&mut self, upsert: &Upsert) {
        self.push(" ON CONFLICT");
        self.list(" (", &upsert.key, Emitter::expression);
        self.push(if upsert.key.is_empty() { "" } else { ")" });
        self.clause(" WHERE ", &upsert.key_condition);
        self.push(if upsert.assignments.is_empty() { " DO NOTHING" } else { "" });
        self.assignments(" DO UPDATE SET ", &upsert.assignments);
        self.clause(" WHERE ", &upsert.condition);
    }
}
