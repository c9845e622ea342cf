//! `SELECT` and the clauses that other statements share with it.

use super::cursor::{MAX_NAME_CHARACTERS, quote_name};
use super::from::MAX_IN_SCOPE;
use super::lexer::Kind;
use super::names::{Variable, name_list};
use super::operand::{Expression, Form};
use super::plan::{Conversion, Field};
use super::translator::{Relation, Translator};
use crate::sql::error::{Code, Result, SqlError};

/// SQLite's limit on the columns of a result.
pub(super) const MAX_FIELDS: usize = 2000;

const COMPOUNDS: &[&str] = &["UNION ALL", "UNION DISTINCT", "UNION", "EXCEPT", "INTERSECT"];
/// Advice to MySQL's optimizer.
const HINTS: &[&str] = &[
    "HIGH_PRIORITY",
    "STRAIGHT_JOIN",
    "SQL_NO_CACHE",
    "SQL_CACHE",
    "SQL_SMALL_RESULT",
    "SQL_BIG_RESULT",
    "SQL_BUFFER_RESULT",
];

impl Translator<'_> {
    pub(super) fn select(&mut self) -> Result<(String, Vec<Field>)> {
        self.nested(|this| {
            let (relations, common_tables) = (this.relations.len(), this.common_tables.len());
            let mut sql = this.with()?;
            let (first, fields) = this.select_core()?;
            sql += &first;
            while let Some(compound) = this.cursor.eat_any(COMPOUNDS) {
                this.relations.truncate(relations);
                let compound = compound.trim_end_matches(" DISTINCT");
                sql += &format!(" {compound} {}", this.select_core()?.0);
            }
            sql += &this.order_by()?;
            sql += &this.limit()?;
            this.variables_to_fill()?;
            if let Some(lock) =
                this.cursor.eat_any(&["FOR UPDATE", "FOR SHARE", "LOCK IN SHARE MODE"])
            {
                this.survey.locks = true;
                this.survey.locks_for_update |= lock == "FOR UPDATE";
                if this.cursor.eat("OF") {
                    this.cursor.list(|cursor| cursor.qualified_name())?;
                }
                this.cursor.refuse_any(&["NOWAIT", "SKIP LOCKED"])?;
                this.variables_to_fill()?;
            }
            this.relations.truncate(relations);
            this.common_tables.truncate(common_tables);
            Ok((sql, fields))
        })
    }

    /// A `WITH` clause, if one comes next. Its tables stay in scope.
    pub(super) fn with(&mut self) -> Result<String> {
        let Some(with) = self.cursor.eat_any(&["WITH RECURSIVE", "WITH"]) else {
            return Ok(String::new());
        };
        let tables = self.list(|this| {
            let name = this.cursor.name()?;
            let columns = if this.cursor.is("(") { this.cursor.name_list()? } else { Vec::new() };
            this.cursor.expect("AS")?;
            let hint =
                this.cursor.eat_any(&["MATERIALIZED", "NOT MATERIALIZED"]).unwrap_or_default();
            // In SQLite each one can refer to itself, with or without RECURSIVE.
            let index = this.common_tables.len();
            if index == MAX_IN_SCOPE {
                return Err(Code::TooDeep.error("the statement has too many tables in WITH"));
            }
            this.common_tables.push(Relation::of(&name, None));
            let (sql, mut fields) = this.parenthesized(Self::select)?;
            fields.iter_mut().zip(&columns).for_each(|(field, name)| field.name.clone_from(name));
            this.common_tables[index].fields = fields;
            let columns = if columns.is_empty() { String::new() } else { name_list(&columns) };
            Ok(format!("{}{columns} AS {hint}({sql})", quote_name(&name)))
        })?;
        Ok(format!("{with} {} ", tables.join(", ")))
    }

    /// One arm of a compound. Its tables stay in scope, for `ORDER BY`.
    fn select_core(&mut self) -> Result<(String, Vec<Field>)> {
        if self.cursor.is("(") {
            let (sql, fields) = self.parenthesized(Self::select)?;
            return Ok((format!("SELECT * FROM ({sql})"), fields));
        }
        if self.cursor.expect_any(&["SELECT", "VALUES"])? == "VALUES" {
            let rows = self.list(|this| {
                this.cursor.eat("ROW");
                let row = this.parenthesized(|this| this.list(Self::expression))?;
                Ok(row.into_iter().map(|it| this.shown(it)).collect::<Vec<_>>().join(", "))
            })?;
            return Ok((format!("VALUES ({})", rows.join("), (")), Vec::new()));
        }
        let distinct = self.cursor.eat_any(&["DISTINCT", "DISTINCTROW", "ALL"]);
        while self.cursor.eat_any(HINTS).is_some() {}
        self.cursor.refuse_any(&["SQL_CALC_FOUND_ROWS"])?;

        // The tables come first, since they give the result columns their types.
        let (items_start, first_relation) = (self.cursor.at, self.relations.len());
        let stops = ["DISTINCT FROM", "FROM", "UNION", "EXCEPT", "INTERSECT", "WHERE", "ON", ";"];
        self.cursor.skip_until(&stops);
        while self.cursor.eat("DISTINCT FROM") {
            self.cursor.skip_until(&stops);
        }
        let from_start = self.cursor.at;
        let has_tables = !self.cursor.eat("FROM DUAL") && self.cursor.eat("FROM");
        let from = if has_tables { format!(" FROM {}", self.joins()?) } else { String::new() };
        let from_end = std::mem::replace(&mut self.cursor.at, items_start);
        let (items, fields) = self.result_columns(first_relation)?;
        self.variables_to_fill()?;
        if from_end > from_start {
            self.cursor.expect("FROM")?;
            self.cursor.at = from_end;
        }

        let distinct = if distinct.is_some_and(|word| word != "ALL") { "DISTINCT " } else { "" };
        let mut sql = format!("SELECT {distinct}{items}{from}{}", self.condition("WHERE")?);
        if self.cursor.eat("GROUP BY") {
            sql += &format!(" GROUP BY {}", self.list(Self::expression_sql)?.join(", "));
            self.cursor.refuse_any(&["WITH ROLLUP"])?;
        }
        // HAVING may name a result column, which a table's column of that name hides.
        let results = Relation { name: String::new(), fields: fields.clone() };
        self.relations.insert(first_relation, results);
        sql += &self.condition("HAVING")?;
        if self.cursor.eat("WINDOW") {
            let windows = self.list(|this| {
                let name = quote_name(&this.cursor.name()?);
                this.cursor.expect("AS")?;
                Ok(format!("{name} AS {}", this.window()?))
            })?;
            sql += &format!(" WINDOW {}", windows.join(", "));
        }
        Ok((sql, fields))
    }

    /// What follows `SELECT` or `RETURNING`, where `*` is the relations from `first_relation` on.
    pub(super) fn result_columns(&mut self, first_relation: usize) -> Result<(String, Vec<Field>)> {
        let mut fields = Vec::new();
        let items = self.list(|this| {
            let Some(owner) = this.star()? else {
                let (sql, field) = this.result_column()?;
                fields.push(field);
                return check_width(&fields).map(|()| sql);
            };
            for relation in &this.relations[first_relation..] {
                if owner.as_ref().is_none_or(|owner| relation.name.eq_ignore_ascii_case(owner)) {
                    fields.extend_from_slice(&relation.fields);
                    check_width(&fields)?;
                }
            }
            Ok(owner.map_or("*".to_owned(), |owner| quote_name(&owner) + ".*"))
        })?;
        Ok((items.join(", "), fields))
    }

    /// `*` or `table.*`, if that comes next.
    fn star(&mut self) -> Result<Option<Option<String>>> {
        let cursor = &mut self.cursor;
        if cursor.is_ahead(1, ".") && cursor.is_ahead(3, ".") && cursor.is_ahead(4, "*") {
            cursor.at += 2;
        }
        if cursor.is_ahead(1, ".") && cursor.is_ahead(2, "*") {
            let owner = cursor.name()?;
            cursor.at += 2;
            return Ok(Some(Some(owner)));
        }
        Ok(cursor.eat("*").then_some(None))
    }

    fn result_column(&mut self) -> Result<(String, Field)> {
        let start = self.cursor.at;
        let expression = self.expression()?;
        let range = start..self.cursor.at;
        let mut last = self.cursor.clone();
        last.at -= 1;
        let name = match (self.alias()?, &expression.form) {
            (Some(alias), _) => alias,
            (None, Form::Column) if !last.is(")") => last.name()?,
            (None, form) => {
                let typed = self.cursor.typed(range);
                let typed =
                    String::from_utf8_lossy(&typed[..typed.len().min(4 * MAX_NAME_CHARACTERS)]);
                let name = match form {
                    Form::Constant(value) if last.is_string() => value.text().unwrap_or(typed),
                    _ => typed,
                };
                name.chars().filter(|it| *it != '\0').take(MAX_NAME_CHARACTERS).collect()
            }
        };
        let data_type = expression.data_type.clone();
        let sql = format!("{} AS {}", self.shown(expression), quote_name(&name));
        Ok((sql, Field { name, data_type }))
    }

    /// An expression that is a whole column of a result.
    fn shown(&mut self, expression: Expression) -> String {
        if let Form::Slot(index) = expression.form {
            self.plan.slots[index].conversion = Conversion::Show;
        }
        expression.into_exact_sql()
    }

    pub(super) fn alias(&mut self) -> Result<Option<String>> {
        let is_window_clause = self.cursor.is("WINDOW") && self.cursor.is_ahead(2, "AS");
        let is_bare = self.cursor.is_string() || self.cursor.is_name() && !is_window_clause;
        (self.cursor.eat("AS") || is_bare).then(|| self.cursor.name()).transpose()
    }

    fn variables_to_fill(&mut self) -> Result<()> {
        if self.cursor.eat("INTO") {
            self.cursor.refuse_any(&["OUTFILE", "DUMPFILE"])?;
            self.survey.into = self.cursor.list(|cursor| match cursor.at_variable() {
                Some(Variable::User(name)) => Ok(name),
                _ => Err(cursor.expected("a user variable")),
            })?;
            if self.is_stored {
                return Err(SqlError::unsupported("INTO in a view or trigger"));
            }
        }
        Ok(())
    }

    /// `WHERE`, `HAVING` or `ON` with its expression, if that comes next.
    pub(super) fn condition(&mut self, keyword: &str) -> Result<String> {
        if !self.cursor.eat(keyword) {
            return Ok(String::new());
        }
        Ok(format!(" {keyword} {}", self.expression_sql()?))
    }

    pub(super) fn order_by(&mut self) -> Result<String> {
        if !self.cursor.eat("ORDER BY") {
            return Ok(String::new());
        }
        Ok(format!(" ORDER BY {}", self.list(Self::ordering_term)?.join(", ")))
    }

    pub(super) fn ordering_term(&mut self) -> Result<String> {
        let term = self.expression()?;
        let direction = self.cursor.eat_any(&["ASC", "DESC"]);
        let nulls = self.cursor.eat_any(&["NULLS FIRST", "NULLS LAST"]);
        Ok(term.then(&direction.into_iter().chain(nulls).collect::<Vec<_>>()))
    }

    pub(super) fn limit(&mut self) -> Result<String> {
        if !self.cursor.eat("LIMIT") {
            return Ok(String::new());
        }
        let mut sql = format!(" LIMIT {}", self.row_count()?);
        if let Some(separator) = self.cursor.eat_any(&[",", "OFFSET"]) {
            sql += &format!(" {separator} {}", self.row_count()?);
        }
        Ok(sql)
    }

    /// MySQL's way to say "no limit" is the largest unsigned number.
    fn row_count(&mut self) -> Result<String> {
        let is_number = self.cursor.kind(0) == Some(Kind::Exact);
        let count = self.expression()?;
        let is_huge = is_number && count.data_type.is_wide_decimal();
        Ok(if is_huge { i64::MAX.to_string() } else { count.into_sql() })
    }
}

fn check_width(fields: &[Field]) -> Result<()> {
    if fields.len() > MAX_FIELDS {
        return Err(Code::Other.error(format!("a result has at most {MAX_FIELDS} columns")));
    }
    Ok(())
}
