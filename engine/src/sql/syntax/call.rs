//! Function calls. Those with a syntax of their own are brought to plain arguments.

use super::cursor::Cursor;
use super::expression::Level;
use super::tree::{Call, Expr, Match};
use crate::sql::error::{Result, SqlError};

const UNITS: &[&str] =
    &["MICROSECOND", "SECOND", "MINUTE", "HOUR", "DAY", "WEEK", "MONTH", "QUARTER", "YEAR"];
const COMPOUND_UNITS: &[&str] = &[
    "SECOND_MICROSECOND",
    "MINUTE_MICROSECOND",
    "MINUTE_SECOND",
    "HOUR_MICROSECOND",
    "HOUR_SECOND",
    "HOUR_MINUTE",
    "DAY_MICROSECOND",
    "DAY_SECOND",
    "DAY_MINUTE",
    "DAY_HOUR",
    "YEAR_MONTH",
];

impl Cursor<'_> {
    /// A name and the parentheses after it.
    pub(super) fn call(&mut self) -> Result<Expr> {
        let reserved_names = ["LEFT", "RIGHT", "INSERT", "LIKE", "VALUES", "DEFAULT"];
        if !self.is_name() && !self.is_any(&reserved_names) {
            return Err(self.expected("an expression"));
        }
        let name = self.name()?.to_ascii_lowercase();
        let inside: fn(&mut Self, &str) -> Result<Expr> = match name.as_str() {
            "cast" => |this, _| this.cast(),
            "convert" => |this, _| this.convert(),
            "char" => |this, _| this.characters(),
            "trim" | "ltrim" | "rtrim" => Self::trim,
            "substring" | "substr" | "mid" => |this, _| this.substring(),
            "position" => |this, _| this.position(),
            "date_add" | "date_sub" | "adddate" | "subdate" => Self::date_arithmetic,
            "timestampadd" | "timestampdiff" => Self::timestamp_arithmetic,
            "extract" => |this, _| this.extract(),
            "get_format" => |this, _| this.get_format(),
            "values" | "value" => |this, _| Ok(Expr::Inserted(this.column_name()?.name)),
            "default" => |this, _| Ok(Expr::Default(Some(this.column_name()?.into()))),
            "row" => |this, _| this.row(),
            "raise" => |this, _| this.raise(),
            "sqlite" => |this, _| this.quoted_string().map(Expr::Sqlite),
            _ => return self.plain_call(name),
        };
        self.parenthesized(|this| inside(this, &name))
    }

    fn plain_call(&mut self, name: String) -> Result<Expr> {
        let mut call = Box::new(Call { name, ..Call::default() });
        self.expect("(")?;
        call.distinct = self.eat_any(&["DISTINCT", "ALL"]) == Some("DISTINCT");
        let is_star = call.name == "count" && !call.distinct && self.eat("*");
        if call.distinct || !(is_star || self.is(")")) {
            call.arguments = self.list(Self::expression)?;
            call.order = self.order_by()?;
        }
        match call.name.as_str() {
            "group_concat" if self.eat("SEPARATOR") => call.separator = Some(self.text_constant()?),
            "json_value" if self.is_any(&["RETURNING", "NULL ON", "ERROR ON", "DEFAULT"]) => {
                return Err(SqlError::unsupported("RETURNING, ON EMPTY or ON ERROR in JSON_VALUE"));
            }
            "weight_string" if self.is("AS") => {
                return Err(SqlError::unsupported("AS in WEIGHT_STRING"));
            }
            _ => {}
        }
        self.expect(")")?;
        self.filter_and_window(&mut call)?;
        Ok(Expr::Call(call))
    }

    fn row(&mut self) -> Result<Expr> {
        let values = self.list(Self::expression)?;
        if values.len() < 2 { Err(self.expected("a second value")) } else { Ok(Expr::Row(values)) }
    }

    fn raise(&mut self) -> Result<Expr> {
        let action = self.expect_any(&["IGNORE", "ROLLBACK", "ABORT", "FAIL"])?;
        Ok(Expr::Raise(action, self.condition(",")?.map(Box::new)))
    }

    fn characters(&mut self) -> Result<Expr> {
        let numbers = self.list(Self::expression)?;
        if self.eat("USING UTF16") {
            return Ok(Expr::call("char_using_utf16", numbers));
        }
        let bytes = Expr::call("char", numbers);
        if !self.eat("USING") {
            return Ok(bytes);
        }
        self.grow(1)?;
        self.in_charset(bytes)
    }

    fn trim(&mut self, name: &str) -> Result<Expr> {
        let sides: &[&str] = if name == "trim" { &["LEADING", "TRAILING", "BOTH"] } else { &[] };
        let side = self.eat_any(sides);
        let first =
            if side.is_some() && self.is("FROM") { Expr::text(" ") } else { self.expression()? };
        if side.is_none() && (name != "trim" || !self.is("FROM")) {
            return Ok(match self.condition(",")? {
                Some(characters) => Expr::call(&format!("sqlite.{name}"), vec![first, characters]),
                None => Expr::call(name, vec![first]),
            });
        }
        self.expect("FROM")?;
        let name = match side {
            Some("LEADING") => "trim_leading",
            Some("TRAILING") => "trim_trailing",
            _ => "trim",
        };
        Ok(Expr::call(name, vec![self.expression()?, first]))
    }

    fn substring(&mut self) -> Result<Expr> {
        let mut arguments = vec![self.expression()?];
        let before_length = if self.expect_any(&[",", "FROM"])? == "," { "," } else { "FOR" };
        arguments.push(self.expression()?);
        arguments.extend(self.condition(before_length)?);
        Ok(Expr::call("substring", arguments))
    }

    fn position(&mut self) -> Result<Expr> {
        let needle = self.tighter_than(Level::Predicate)?;
        self.expect("IN")?;
        Ok(Expr::call("locate", vec![needle, self.expression()?]))
    }

    fn date_arithmetic(&mut self, name: &str) -> Result<Expr> {
        let time = self.expression()?;
        self.expect(",")?;
        let backwards = name.contains("sub");
        if self.is_interval() || name.starts_with("date") {
            return self.shifted(time, backwards);
        }
        Ok(shift(time, self.expression()?, "DAY", backwards))
    }

    fn timestamp_arithmetic(&mut self, name: &str) -> Result<Expr> {
        let unit = self.unit(&[])?;
        self.expect(",")?;
        let first = self.expression()?;
        self.expect(",")?;
        let second = self.expression()?;
        Ok(match name {
            "timestampadd" => shift(second, first, unit, false),
            _ => Expr::call(name, vec![Expr::text(unit), first, second]),
        })
    }

    fn extract(&mut self) -> Result<Expr> {
        let unit = self.unit(COMPOUND_UNITS)?;
        self.expect("FROM")?;
        Ok(Expr::call("extract", vec![Expr::text(unit), self.expression()?]))
    }

    fn get_format(&mut self) -> Result<Expr> {
        let kind = match self.expect_any(&["DATE", "TIME", "DATETIME", "TIMESTAMP"])? {
            "TIMESTAMP" => "DATETIME",
            kind => kind,
        };
        self.expect(",")?;
        Ok(Expr::call("get_format", vec![Expr::text(kind), self.expression()?]))
    }

    /// One of [`UNITS`], perhaps in ODBC's spelling, or one of `others`.
    fn unit(&mut self, others: &[&'static str]) -> Result<&'static str> {
        let word = self.keyword().unwrap_or_default();
        let word = word.strip_prefix("SQL_TSI_").unwrap_or(&word);
        let unit = UNITS.iter().chain(others).find(|unit| **unit == word);
        let unit = unit.ok_or_else(|| self.expected("a unit of time, such as DAY"))?;
        self.at += 1;
        Ok(unit)
    }

    /// Whether a span of time comes next, and not the function `INTERVAL(n, a, b)`.
    pub(super) fn is_interval(&self) -> bool {
        let mut inside = self.clone();
        if !inside.eat("INTERVAL (") {
            return self.is("INTERVAL");
        }
        inside.skip_until(&[","]);
        !inside.is(",")
    }

    fn interval(&mut self) -> Result<(Expr, &'static str)> {
        self.expect("INTERVAL")?;
        Ok((self.expression()?, self.unit(COMPOUND_UNITS)?))
    }

    /// `time` moved by the `INTERVAL` that comes next.
    pub(super) fn shifted(&mut self, time: Expr, backwards: bool) -> Result<Expr> {
        let (amount, unit) = self.interval()?;
        Ok(shift(time, amount, unit, backwards))
    }

    /// `INTERVAL 1 DAY + time`. MySQL takes all up to the next `AND` or `OR` for the time, even a comparison.
    pub(super) fn leading_interval(&mut self) -> Result<Expr> {
        let (amount, unit) = self.interval()?;
        self.expect("+")?;
        Ok(shift(self.tighter_than(Level::Not)?, amount, unit, false))
    }

    pub(super) fn full_text_match(&mut self) -> Result<Expr> {
        self.expect("MATCH")?;
        let is_enclosed = self.eat("(");
        let columns = self.list(Self::column_name)?;
        self.expect(if is_enclosed { ") AGAINST (" } else { "AGAINST (" })?;
        let search = self.tighter_than(Level::Predicate)?;
        let mode = self.eat_any(&["IN BOOLEAN MODE", "IN NATURAL LANGUAGE MODE"]);
        self.refuse_any(&["WITH QUERY EXPANSION"])?;
        self.expect(")")?;
        let in_boolean_mode = mode == Some("IN BOOLEAN MODE");
        Ok(Expr::Match(Match { columns, search, in_boolean_mode }.into()))
    }
}

fn shift(time: Expr, amount: Expr, unit: &str, backwards: bool) -> Expr {
    let name = if backwards { "date_sub" } else { "date_add" };
    Expr::call(name, vec![time, amount, Expr::text(unit)])
}
