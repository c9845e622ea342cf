//! Function calls: MySQL's names and special syntax for what SQLite or `functions` provides.
//!
//! Where both dialects have a function of one name, SQLite's meaning holds.

use super::cursor::quote_name;
use super::operand::{Expression, Form, Level, decimal_result, same_type};
use super::plan::{Input, SessionFunction};
use super::translator::Translator;
use crate::sql::error::{Result, SqlError};
use crate::sql::types::{DataType, Value};

const NOW: &[&str] =
    &["NOW", "CURRENT_TIMESTAMP", "LOCALTIME", "LOCALTIMESTAMP", "UTC_TIMESTAMP", "SYSDATE"];

/// Name, number of arguments, and SQLite's spelling, in which `$1` is the first argument.
const SPELLINGS: &[(&str, usize, &str)] = &[
    ("ANY_VALUE", 1, "min($1)"),
    ("ASCII", 1, "unicode($1)"),
    ("CHARACTER_LENGTH", 1, "length($1)"),
    ("CHAR_LENGTH", 1, "length($1)"),
    ("DATEDIFF", 2, "((unixepoch(date($1)) - unixepoch(date($2))) / 86400)"),
    ("DAY", 1, "CAST(strftime('%d', $1) AS INTEGER)"),
    ("DAYOFMONTH", 1, "CAST(strftime('%d', $1) AS INTEGER)"),
    ("DAYOFWEEK", 1, "(strftime('%w', $1) + 1)"),
    ("DAYOFYEAR", 1, "CAST(strftime('%j', $1) AS INTEGER)"),
    ("HOUR", 1, "CAST(strftime('%H', $1) AS INTEGER)"),
    ("ISNULL", 1, "(($1) IS NULL)"),
    ("JSON_ARRAYAGG", 1, "json_group_array($1)"),
    ("JSON_OBJECTAGG", 2, "json_group_object($1, $2)"),
    ("LCASE", 1, "lower($1)"),
    ("LOCATE", 2, "instr($2, $1)"),
    ("MID", 3, "substr($1, $2, $3)"),
    ("MINUTE", 1, "CAST(strftime('%M', $1) AS INTEGER)"),
    ("MONTH", 1, "CAST(strftime('%m', $1) AS INTEGER)"),
    ("POSITION", 2, "instr($2, $1)"),
    ("QUARTER", 1, "((strftime('%m', $1) + 2) / 3)"),
    ("RAND", 0, "((random() & 9007199254740991) / 9007199254740992.0)"),
    ("REGEXP_LIKE", 2, "regexp($2, $1)"),
    ("SECOND", 1, "CAST(strftime('%S', $1) AS INTEGER)"),
    ("SPACE", 1, "repeat(' ', $1)"),
    ("TO_DAYS", 1, "(unixepoch(date($1)) / 86400 + 719528)"),
    ("UCASE", 1, "upper($1)"),
    ("UNIX_TIMESTAMP", 0, "unixepoch()"),
    ("UNIX_TIMESTAMP", 1, "unixepoch($1)"),
    ("WEEKDAY", 1, "(strftime('%u', $1) - 1)"),
    ("YEAR", 1, "CAST(strftime('%Y', $1) AS INTEGER)"),
];

const UNITS: &[&str] =
    &["MICROSECOND", "SECOND", "MINUTE", "HOUR", "DAY", "WEEK", "MONTH", "QUARTER", "YEAR"];

/// The time at which the statement started. SQLite's clock counts milliseconds.
pub(super) fn now(digits: u8) -> Expression {
    let sql = match digits {
        0 => "CURRENT_TIMESTAMP".to_owned(),
        // Adding nothing puts the fraction in stored form.
        _ => format!(
            "date_add(substr(strftime('%Y-%m-%d %H:%M:%f'), 1, {}), 0, 'SECOND')",
            20 + digits.min(3)
        ),
    };
    Expression::typed(sql, DataType::DateTime(digits))
}

fn spell(template: &str, arguments: &[String]) -> String {
    let mut parts = template.split('$');
    let start = parts.next().unwrap_or_default().to_owned();
    parts.fold(start, |sql, part| {
        sql + &arguments[usize::from(part.as_bytes()[0] - b'1')] + &part[1..]
    })
}

fn session_function(name: &str, is_stored: bool) -> Option<SessionFunction> {
    Some(match name {
        // In a trigger, SQLite's own tell what the statement has done so far.
        "CHANGES" if !is_stored => SessionFunction::Changes,
        "TOTAL_CHANGES" if !is_stored => SessionFunction::TotalChanges,
        "LAST_INSERT_ROWID" if !is_stored => SessionFunction::LastInsertRowid,
        "CONNECTION_ID" => SessionFunction::ConnectionId,
        "CURRENT_USER" => SessionFunction::CurrentUser,
        "DATABASE" | "SCHEMA" => SessionFunction::Database,
        "LAST_INSERT_ID" => SessionFunction::LastInsertId,
        "ROW_COUNT" => SessionFunction::RowCount,
        "USER" | "SESSION_USER" | "SYSTEM_USER" => SessionFunction::User,
        "VERSION" => SessionFunction::Version,
        _ => return None,
    })
}

impl Translator<'_> {
    /// The call that starts at the cursor, given its name in capitals.
    pub(super) fn call(&mut self, name: &str) -> Result<Expression> {
        let is_keyword = ["LEFT", "RIGHT", "VALUES", "LIKE"].contains(&name);
        if !self.cursor.is_name() && !is_keyword {
            return Err(self.cursor.expected("an expression"));
        }
        self.cursor.skip();
        if !self.cursor.is("(") || self.cursor.eat("( )") {
            return self.ordinary(name, "", Vec::new(), "");
        }
        if let Some(special) = self.special(name)? {
            return Ok(special);
        }
        self.cursor.expect("(")?;
        let lead = self.cursor.eat_any(&["DISTINCT", "ALL", "*"]).unwrap_or_default();
        let mut arguments = if lead == "*" { Vec::new() } else { self.list(Self::expression)? };
        while name.starts_with("SUBSTR") && self.cursor.eat_any(&["FROM", "FOR"]).is_some() {
            arguments.push(self.expression()?);
        }
        if name.contains("CONCAT") {
            arguments = arguments.into_iter().map(Expression::textual).collect();
        }
        let order = self.order_by()?;
        if name == "GROUP_CONCAT" && self.cursor.eat("SEPARATOR") {
            let parts: Vec<_> =
                arguments.drain(..).map(|it| format!("({})", it.into_sql())).collect();
            arguments.push(Expression::plain(parts.join(" || ")));
            let separator = self.cursor.string()?;
            // The default, and the only one that SQLite allows beside DISTINCT.
            if separator != "," {
                arguments.push(Expression::constant(separator.into()));
            }
        }
        self.cursor.expect(")")?;
        self.ordinary(name, lead, arguments, &order)
    }

    /// Calls whose parentheses hold more than a list of expressions.
    fn special(&mut self, name: &str) -> Result<Option<Expression>> {
        let parse: fn(&mut Self, &str) -> Result<Expression> = match name {
            "CAST" | "CONVERT" => |this, _| this.cast(),
            "TRIM" => |this, _| this.trim(),
            "DATE_ADD" | "DATE_SUB" | "ADDDATE" | "SUBDATE" => |this, name| {
                let time = this.expression()?;
                this.cursor.expect(",")?;
                this.shifted(time, name.contains("SUB"))
            },
            "EXTRACT" => |this, _| {
                let unit = this.cursor.expect_any(UNITS)?;
                this.cursor.expect("FROM")?;
                let time = this.expression()?;
                this.ordinary(unit, "", vec![time], "")
            },
            "TIMESTAMPDIFF" => |this, _| {
                let unit = this.cursor.expect_any(UNITS)?;
                this.cursor.expect(",")?;
                let times = this.list(Self::expression_sql)?.join(", ");
                Ok(Expression::plain(format!("timestampdiff('{unit}', {times})")))
            },
            "POSITION" => |this, name| {
                let needle = this.tighter_than(Level::Equality)?;
                this.cursor.expect("IN")?;
                let arguments = vec![needle, this.expression()?];
                this.ordinary(name, "", arguments, "")
            },
            "VALUES" | "VALUE" => |this, _| {
                let (_, column) = this.cursor.qualified_name()?;
                this.survey.columns_named += 1;
                Ok(this.column_of(Some("excluded"), &column))
            },
            "RAISE" => |this, _| {
                let action = this.cursor.expect_any(&["IGNORE", "ROLLBACK", "ABORT", "FAIL"])?;
                let message = if this.cursor.eat(",") {
                    format!(", {}", this.expression_sql()?)
                } else {
                    String::new()
                };
                Ok(Expression::plain(format!("RAISE({action}{message})")))
            },
            "MATCH" => return Err(SqlError::unsupported("MATCH ... AGAINST; use an FTS5 table")),
            _ => return Ok(None),
        };
        self.parenthesized(|this| parse(this, name)).map(Some)
    }

    fn ordinary(
        &mut self,
        name: &str,
        lead: &str,
        mut arguments: Vec<Expression>,
        order: &str,
    ) -> Result<Expression> {
        if let Some(known) = self.by_session_or_clock(name, &arguments)? {
            return Ok(known);
        }
        let suffix = self.filter_and_window()?;
        let call = |name: &str, arguments: &[String]| {
            let space = if lead.is_empty() || arguments.is_empty() { "" } else { " " };
            format!("{name}({lead}{space}{}{order}){suffix}", arguments.join(", "))
        };
        let name = match name {
            "GREATEST" => "MAX",
            "LEAST" => "MIN",
            "IF" => "IIF",
            other => other,
        };
        let function = name.to_ascii_lowercase();
        if ["COALESCE", "IFNULL", "NULLIF", "MIN", "MAX", "IIF"].contains(&name) {
            let conditions = if name == "IIF" { arguments.len().min(1) } else { 0 };
            let (branches, data_type) = self.alternatives(arguments.split_off(conditions))?;
            let all: Vec<_> =
                arguments.into_iter().map(Expression::into_sql).chain(branches).collect();
            return Ok(same_type(call(&function, &all), data_type));
        }
        let first = arguments.first().map(|first| first.data_type.clone()).unwrap_or_default();
        // A sum of unsigned numbers outgrows SQLite's integers.
        let first = match first {
            DataType::UNSIGNED if name == "SUM" => DataType::Decimal { precision: 42, scale: 0 },
            other => other,
        };
        if let DataType::Decimal { scale, .. } = first {
            let exact = match (name, arguments.get(1).map(|digits| &digits.form)) {
                // Our aggregate cannot slide with a window.
                ("SUM", None) if !suffix.contains(" OVER ") => Some(("decimal_sum", scale)),
                ("ABS", None) => Some(("decimal_abs", scale)),
                ("ROUND", None) => Some(("decimal_round", 0)),
                ("ROUND", Some(Form::Constant(Value::Integer(digits @ 0..=38)))) => {
                    Some(("decimal_round", *digits as u8))
                }
                _ => None,
            };
            if let Some((function, scale)) = exact {
                let all: Vec<_> = arguments.into_iter().map(Expression::into_exact_sql).collect();
                return Ok(decimal_result(&call(function, &all), first.is_wide_decimal(), scale));
            }
        }
        let arguments: Vec<_> = arguments.into_iter().map(Expression::into_sql).collect();
        let known =
            SPELLINGS.iter().find(|(known, count, _)| *known == name && *count == arguments.len());
        Ok(match (name, known) {
            (_, Some((_, _, template))) => Expression::plain(spell(template, &arguments) + &suffix),
            ("FROM_UNIXTIME", _) if arguments.len() == 1 => Expression::typed(
                spell("datetime($1, 'unixepoch')", &arguments),
                DataType::DateTime(0),
            ),
            ("DATE", _) => Expression::typed(call(&function, &arguments), DataType::Date),
            ("COUNT", _) => Expression::typed(call(&function, &arguments), DataType::Integer),
            _ => Expression::plain(call(&function, &arguments)),
        })
    }

    fn by_session_or_clock(
        &mut self,
        name: &str,
        arguments: &[Expression],
    ) -> Result<Option<Expression>> {
        if let (Some(function), []) = (session_function(name, self.is_stored), arguments) {
            return Ok(Some(Expression::slot(self.slot(Input::Function(function))?)));
        }
        Ok(Some(match (name, arguments) {
            (_, []) if NOW.contains(&name) => now(0),
            (_, [Expression { form: Form::Constant(Value::Integer(digits @ 0..=6)), .. }])
                if NOW.contains(&name) =>
            {
                now(*digits as u8)
            }
            ("CURDATE" | "CURRENT_DATE" | "UTC_DATE", []) => {
                Expression::typed("CURRENT_DATE".to_owned(), DataType::Date)
            }
            ("CURTIME" | "CURRENT_TIME" | "UTC_TIME", []) => {
                Expression::typed("CURRENT_TIME".to_owned(), DataType::Time(0))
            }
            ("UNDERSTUDY_STAMP" | "LOAD_EXTENSION", _) => {
                return Err(SqlError::unsupported(format!("{}()", name.to_ascii_lowercase())));
            }
            _ => return Ok(None),
        }))
    }

    fn filter_and_window(&mut self) -> Result<String> {
        let mut sql = String::new();
        if self.cursor.eat("FILTER ( WHERE") {
            sql = format!(" FILTER (WHERE {})", self.expression_sql()?);
            self.cursor.expect(")")?;
        }
        if self.cursor.eat("OVER") {
            let window =
                if self.cursor.is("(") { self.window()? } else { quote_name(&self.cursor.name()?) };
            sql += &format!(" OVER {window}");
        }
        Ok(sql)
    }

    pub(super) fn window(&mut self) -> Result<String> {
        const FRAME: &[&str] = &[
            "ROWS",
            "RANGE",
            "GROUPS",
            "BETWEEN",
            "UNBOUNDED",
            "PRECEDING",
            "FOLLOWING",
            "AND",
            "CURRENT ROW",
            "EXCLUDE",
            "NO OTHERS",
            "GROUP",
            "TIES",
        ];
        self.parenthesized(|this| {
            let mut sql = String::from("(");
            if this.cursor.is_name() && !this.cursor.is_any(FRAME) {
                sql += &quote_name(&this.cursor.name()?);
            }
            if this.cursor.eat("PARTITION BY") {
                sql += &format!(" PARTITION BY {}", this.list(Self::expression_sql)?.join(", "));
            }
            sql += &this.order_by()?;
            while !this.cursor.is(")") {
                sql += " ";
                match this.cursor.eat_any(FRAME) {
                    Some(word) => sql += word,
                    None => sql += &this.tighter_than(Level::And)?.into_sql(),
                }
            }
            Ok(sql + ")")
        })
    }

    /// `time` moved by the `INTERVAL` that comes next.
    pub(super) fn shifted(&mut self, time: Expression, backwards: bool) -> Result<Expression> {
        let has_unit = self.cursor.eat("INTERVAL");
        let amount = self.expression_sql()?;
        let unit = if has_unit { self.cursor.expect_any(UNITS)? } else { "DAY" };
        let data_type = match time.data_type {
            DataType::Date if UNITS[4..].contains(&unit) => DataType::Date,
            DataType::Date | DataType::DateTime(_) | DataType::Timestamp(_) => {
                DataType::DateTime(0)
            }
            _ => DataType::Any,
        };
        let sign = if backwards { "-" } else { "" };
        let sql = format!("date_add({}, {sign}({amount}), '{unit}')", time.into_sql());
        Ok(Expression::typed(sql, data_type))
    }

    fn cast(&mut self) -> Result<Expression> {
        let operand = self.expression()?;
        if self.cursor.expect_any(&["AS", ",", "USING"])? == "USING" {
            self.cursor.name()?;
            return Ok(Expression::plain(format!("CAST({} AS TEXT)", operand.into_sql())));
        }
        if let Some(sign) = self.cursor.eat_any(&["SIGNED", "UNSIGNED"]) {
            self.cursor.eat_any(&["INTEGER", "INT"]);
            let operand = operand.numeric();
            return Ok(if sign == "SIGNED" {
                Expression::plain(format!("CAST({} AS INTEGER)", operand.into_sql()))
            } else {
                Expression::typed(
                    format!("to_unsigned({})", operand.into_exact_sql()),
                    DataType::UNSIGNED,
                )
            });
        }
        let data_type = self.cursor.data_type()?;
        if self.cursor.eat_any(&["CHARACTER SET", "CHARSET"]).is_some() {
            self.cursor.name()?;
        }
        let is_wide = data_type.is_wide_decimal();
        let sql = if data_type.is_text() { operand.textual() } else { operand }.into_exact_sql();
        Ok(match data_type {
            DataType::Decimal { scale, .. } => {
                decimal_result(&format!("decimal_round({sql}, {scale})"), is_wide, scale)
            }
            DataType::Date => Expression::typed(format!("date({sql})"), data_type),
            DataType::Time(_) => Expression::typed(format!("time({sql})"), data_type),
            DataType::DateTime(_) | DataType::Timestamp(_) => {
                Expression::typed(format!("date_add({sql}, 0, 'SECOND')"), data_type)
            }
            DataType::Json => Expression::typed(format!("json({sql})"), data_type),
            DataType::Char(length) => {
                Expression::plain(format!("substr(CAST({sql} AS TEXT), 1, {length})"))
            }
            DataType::Any => Expression::plain(format!("({sql})")),
            _ => same_type(format!("CAST({sql} AS {})", data_type.storage()), data_type),
        })
    }

    fn trim(&mut self) -> Result<Expression> {
        let function = match self.cursor.eat_any(&["LEADING", "TRAILING", "BOTH"]) {
            Some("LEADING") => "ltrim",
            Some("TRAILING") => "rtrim",
            _ => "trim",
        };
        self.cursor.eat("FROM");
        let mut arguments = self.list(Self::expression_sql)?;
        if self.cursor.eat("FROM") {
            arguments.insert(0, self.expression_sql()?);
        }
        Ok(Expression::plain(format!("{function}({})", arguments.join(", "))))
    }
}
