//! A `DELETE` read as a choice of points by their tags and time. Only such a delete means the same
//! on every node, whatever each has merged so far.

use super::cursor::{Cursor, Source};
use super::lexer::Kind;
use crate::host::Timestamp;
use crate::series::{Condition, Selection};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Value, point_time_ns};

const NESTING_MAX: usize = 12;

pub(in crate::sql) struct Deletion<'a> {
    cursor: Cursor<'a>,
    parameters: &'a [Value<'a>],
    now_ns: i64,
}

/// What a part of a `WHERE` asks for.
struct Filter {
    from: i64,
    to: i64,
    tags: Vec<Condition>,
}

impl Filter {
    const NONE: Filter = Filter { from: i64::MIN, to: i64::MAX, tags: Vec::new() };

    fn of(condition: Condition) -> Filter {
        Filter { tags: vec![condition], ..Filter::NONE }
    }

    /// For the inside of `OR` or `NOT`.
    fn into_condition(mut self) -> Result<Condition> {
        if (self.from, self.to) != (i64::MIN, i64::MAX) {
            return Err(SqlError::unsupported(
                "time under OR or NOT in a delete of points; send a DELETE for each range",
            ));
        }
        Ok(if self.tags.len() == 1 { self.tags.remove(0) } else { Condition::All(self.tags) })
    }
}

impl<'a> Deletion<'a> {
    pub fn read(
        source: &'a Source,
        parameters: &'a [Value<'a>],
        now: Timestamp,
    ) -> Result<Selection> {
        let mut deletion =
            Deletion { cursor: source.cursor(), parameters, now_ns: now.0.saturating_mul(1000) };
        deletion.selection().map_err(|SqlError { code, message }| {
            code.error(format!("{message}; points are deleted by time and tags, as in WHERE host = 'a' AND time < now() - 7d"))
        })
    }

    fn selection(&mut self) -> Result<Selection> {
        self.cursor.expect_any(&["DELETE", "DROP SERIES"])?;
        let name = self.cursor.eat("FROM").then(|| self.cursor.qualified_name()).transpose()?;
        let filter = if self.cursor.eat("WHERE") {
            self.alternatives(0)?
        } else if name.is_some() {
            Filter::NONE
        } else {
            return Err(self.cursor.expected("FROM or WHERE"));
        };
        self.cursor.expect_end()?;
        let Filter { from, to, tags } = filter;
        let tags = (!tags.is_empty()).then_some(Condition::All(tags));
        let measurement = name.map(|(_, name)| name);
        Ok(Selection { measurement, from, to, tags, ..Selection::default() })
    }

    fn alternatives(&mut self, depth: usize) -> Result<Filter> {
        let first = self.requirements(depth)?;
        if !self.cursor.is("OR") {
            return Ok(first);
        }
        let mut parts = vec![first.into_condition()?];
        while self.cursor.eat("OR") {
            parts.push(self.requirements(depth)?.into_condition()?);
        }
        Ok(Filter::of(Condition::Any(parts)))
    }

    fn requirements(&mut self, depth: usize) -> Result<Filter> {
        let mut all = self.requirement(depth)?;
        while self.cursor.eat("AND") {
            let Filter { from, to, tags } = self.requirement(depth)?;
            (all.from, all.to) = (all.from.max(from), all.to.min(to));
            all.tags.extend(tags);
        }
        Ok(all)
    }

    fn requirement(&mut self, depth: usize) -> Result<Filter> {
        if depth > NESTING_MAX {
            return Err(Code::TooDeep.error("the condition is nested too deeply"));
        } else if self.cursor.eat("(") {
            let inner = self.alternatives(depth + 1)?;
            return self.cursor.expect(")").map(|()| inner);
        } else if self.cursor.eat("NOT") {
            return Ok(Filter::of(Condition::Not(
                self.requirement(depth + 1)?.into_condition()?.into(),
            )));
        } else if !self.cursor.is_name() {
            return Err(self.cursor.expected("time or a tag"));
        }
        let tag = self.cursor.name()?;
        if tag.eq_ignore_ascii_case("time") {
            return self.times();
        }
        let equals = |value| Condition::Equals { tag: tag.clone(), value };
        let operator =
            self.cursor.expect_any(&["=", "!=", "<>", "IN", "NOT IN", "IS NULL", "IS NOT NULL"])?;
        let condition = match operator {
            "IS NULL" | "IS NOT NULL" => equals(String::new()),
            "IN" | "NOT IN" => {
                self.cursor.expect("(")?;
                let mut values = vec![equals(self.text()?)];
                while self.cursor.eat(",") {
                    values.push(equals(self.text()?));
                }
                self.cursor.expect(")").map(|()| Condition::Any(values))?
            }
            _ => equals(self.text()?),
        };
        let is_negated = matches!(operator, "!=" | "<>" | "NOT IN" | "IS NOT NULL");
        Ok(Filter::of(if is_negated { Condition::Not(condition.into()) } else { condition }))
    }

    fn times(&mut self) -> Result<Filter> {
        let (operator, time) =
            (self.cursor.expect_any(&["<", "<=", ">", ">=", "=", "BETWEEN"])?, self.time()?);
        let (from, to) = match operator {
            "<" => (i64::MIN, time.saturating_sub(1)),
            "<=" => (i64::MIN, time),
            ">" => (time.saturating_add(1), i64::MAX),
            ">=" => (time, i64::MAX),
            "=" => (time, time),
            _ => (time, self.cursor.expect("AND").and_then(|()| self.time())?),
        };
        Ok(Filter { from, to, tags: Vec::new() })
    }

    /// Nanoseconds, a date, a duration since 1970 or `now()`, and then durations to add or take away.
    fn time(&mut self) -> Result<i64> {
        let mut time = if self.cursor.eat("NOW ( )") {
            self.now_ns
        } else if self.cursor.kind(0) == Some(Kind::Word) {
            self.cursor.duration_ns()?
        } else {
            point_time_ns(&self.constant()?)?
        };
        while let Some(sign) = self.cursor.eat_any(&["+", "-"]) {
            let duration_ns = self.cursor.duration_ns()?;
            time = time.saturating_add(if sign == "+" { duration_ns } else { -duration_ns });
        }
        Ok(time)
    }

    fn text(&mut self) -> Result<String> {
        let value = self.constant()?;
        Ok(value.text().ok_or_else(|| Code::BadValue.error("a tag's value is text"))?.into_owned())
    }

    fn constant(&mut self) -> Result<Value<'a>> {
        if self.cursor.kind(0) == Some(Kind::Parameter) {
            let given = self.parameters.get(self.cursor.tokens[self.cursor.at].link as usize);
            self.cursor.at += 1;
            return given
                .cloned()
                .ok_or_else(|| Code::BadArguments.error("a parameter has no value"));
        }
        self.cursor.literal()?.ok_or_else(|| self.cursor.expected("a constant"))
    }
}
