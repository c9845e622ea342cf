//! One `SELECT`, and the names of its columns.

use std::ops::Range;

use super::cursor::{Cursor, MAX_NAME_CHARACTERS};
use super::lexer::Kind;
use super::tree::{Expr, Item, ObjectName, Select};
use crate::sql::error::{Result, SqlError};
use crate::sql::types::Value;

/// All but the first four are advice to MySQL's optimizer.
const OPTIONS: &[&str] = &[
    "ALL",
    "DISTINCT",
    "DISTINCTROW",
    "SQL_CALC_FOUND_ROWS",
    "HIGH_PRIORITY",
    "STRAIGHT_JOIN",
    "SQL_NO_CACHE",
    "SQL_CACHE",
    "SQL_SMALL_RESULT",
    "SQL_BIG_RESULT",
    "SQL_BUFFER_RESULT",
];

impl Cursor<'_> {
    /// From after `SELECT` to before `ORDER BY`.
    pub(super) fn select(&mut self, into: &mut Vec<String>) -> Result<Box<Select>> {
        let mut select = Box::<Select>::default();
        while let Some(option) = self.eat_any(OPTIONS) {
            select.distinct |= option.starts_with("DISTINCT");
            select.counts_found_rows |= option == "SQL_CALC_FOUND_ROWS";
        }
        select.items = self.items()?;
        self.variables_to_fill(into)?;
        let is_dual = !self.is("FROM DUAL .") && self.eat("FROM DUAL");
        if !is_dual && self.eat("FROM") {
            select.from = Some(self.sources()?);
        }
        select.condition = self.condition("WHERE")?;
        self.grouping(&mut select)?;
        Ok(select)
    }

    fn grouping(&mut self, select: &mut Select) -> Result<()> {
        if self.eat("GROUP BY") {
            self.refuse_any(&["CUBE (", "GROUPING SETS"])?;
            if self.is("ROLLUP (") && self.eat("ROLLUP") {
                select.groups = self.parenthesized(|this| this.columns(Self::expression))?;
                select.rollup = true;
            } else {
                select.groups = self.columns(Self::expression)?;
                select.rollup = self.eat("WITH ROLLUP");
            }
        }
        select.having = self.condition("HAVING")?;
        if self.eat("WINDOW") {
            select.windows = self.columns(|this| {
                let name = this.name()?;
                this.expect("AS")?;
                Ok((name, this.nested(Self::window)?))
            })?;
        }
        Ok(())
    }

    /// What follows `SELECT` or `RETURNING`.
    pub(super) fn items(&mut self) -> Result<Vec<Item>> {
        self.columns(|this| {
            if let Some(star) = this.star()? {
                return Ok(star);
            }
            let start = this.at;
            let expr = this.expression()?;
            this.named_item(expr, start)
        })
    }

    /// `*` or `table.*`, if that comes next.
    fn star(&mut self) -> Result<Option<Item>> {
        let is_star_at = |ahead| self.is_ahead(ahead - 1, ".") && self.is_ahead(ahead, "*");
        if is_star_at(2) || self.is_ahead(1, ".") && is_star_at(4) {
            return Ok(Some(Item::All(Some(self.starred_table()?))));
        }
        Ok(self.eat("*").then_some(Item::All(None)))
    }

    /// A table's name, and the `.*` that may follow it.
    pub(super) fn starred_table(&mut self) -> Result<ObjectName> {
        let mut table = ObjectName { database: None, name: self.name()? };
        if !self.is(". *") && self.eat(".") {
            table = ObjectName { database: Some(table.name), name: self.name()? };
        }
        self.eat(". *");
        Ok(table)
    }

    fn named_item(&mut self, expr: Expr, start: usize) -> Result<Item> {
        let end = self.at;
        if let Some(name) = self.alias()? {
            return Ok(Item::Expr { expr, name, is_alias: true });
        }
        if let [.., before, last] = self.tokens[start..end]
            && (last.is(self.text, "ISNULL") || last.is(self.text, "NOTNULL"))
            && (before.kind != Kind::Symbol || before.is(self.text, ")"))
        {
            return Err(SqlError::unsupported(
                "ISNULL or NOTNULL at the end of a result column, where MySQL reads an alias; \
                 write IS NULL, IS NOT NULL or AS",
            ));
        }
        let name = self.default_name(&expr, start..end);
        let name = name.chars().filter(|it| *it != '\0').take(MAX_NAME_CHARACTERS - 1).collect();
        Ok(Item::Expr { expr, name, is_alias: false })
    }

    /// A column, a string or a number names itself, without the parentheses around it. Anything else is named
    /// by its text.
    fn default_name(&self, expr: &Expr, mut range: Range<usize>) -> String {
        let is_prefix = |at: &usize| ["(", "+"].iter().any(|it| self.tokens[*at].is(self.text, it));
        let first = range.clone().find(|at| !is_prefix(at)).unwrap_or(range.start);
        let string = range.clone().find(|at| self.tokens[*at].kind == Kind::String);
        match (expr, string) {
            (Expr::Column(column), _) => return column.name.clone(),
            (Expr::Literal(Value::Null), _) => return "NULL".to_owned(),
            (Expr::Literal(_) | Expr::Introduced(..), Some(at)) => {
                let mut string = self.clone();
                string.at = at;
                if let Ok(text) = string.string() {
                    return text.trim_start_matches(|it| it <= ' ').to_owned();
                }
            }
            (Expr::Literal(_) | Expr::Parameter(_), _)
                if self.tokens[first].kind != Kind::Symbol =>
            {
                range = first..first + 1;
            }
            _ => {}
        }
        let typed = self.typed(range);
        String::from_utf8_lossy(&typed[..typed.len().min(4 * MAX_NAME_CHARACTERS)]).into_owned()
    }

    pub(super) fn alias(&mut self) -> Result<Option<String>> {
        let starts_clause = self.is("WINDOW") && self.is_ahead(2, "AS")
            || self.is("RETURNING") && !self.could_be_alias()
            || self.is_any(&["INDEXED BY", "FULL JOIN", "FULL OUTER"]);
        let is_bare = self.is_string() || self.is_name() && !starts_clause;
        (self.eat("AS") || is_bare).then(|| self.name()).transpose()
    }

    /// Whether the next word is followed by what follows an alias. It tells a keyword of SQLite's, such as
    /// `GLOB`, from a name that MySQL allows.
    pub(super) fn could_be_alias(&self) -> bool {
        let followers = [",", ")", ";", "FROM", "WHERE", "ON", "JOIN", "SET", "ORDER", "UNION"];
        self.kind(1).is_none() || followers.iter().any(|word| self.is_ahead(1, word))
    }
}
