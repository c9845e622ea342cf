//! Operators, by SQLite's precedence, and what the types of their operands call for.

use std::sync::Arc;

use super::operand::{Expression, Form, Level, decimal_result};
use super::plan::Conversion;
use super::translator::Translator;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Charset, DataType, KeyRule, Target, Value};

/// SQLite's limit on the height of an expression.
const MAX_CHAIN: usize = 1000;

/// Longer phrases come before those that they start with.
const OPERATORS: &[(Level, &[&str])] = &[
    (Level::Equality, &["=", "<>", "!=", "==", "<=>", "IN", "BETWEEN", "LIKE", "GLOB", "MATCH"]),
    (Level::And, &["AND", "&&"]),
    (Level::Or, &["OR"]),
    (Level::Order, &["<", ">", "<=", ">="]),
    (Level::Sum, &["+", "-"]),
    (Level::Product, &["*", "/", "%", "DIV", "MOD"]),
    (Level::Equality, &["IS NOT DISTINCT FROM", "IS DISTINCT FROM", "IS NOT", "IS"]),
    (Level::Equality, &["NOT IN", "NOT BETWEEN", "NOT LIKE", "NOT GLOB", "NOT MATCH"]),
    (Level::Equality, &["REGEXP", "RLIKE", "NOT REGEXP", "NOT RLIKE", "ISNULL", "NOTNULL"]),
    (Level::Concatenation, &["||", "->", "->>", "^"]),
    (Level::Bits, &["&", "|", "<<", ">>"]),
    (Level::Collation, &["COLLATE"]),
    (Level::Xor, &["XOR"]),
];

impl Translator<'_> {
    pub(super) fn expression(&mut self) -> Result<Expression> {
        self.tighter_than(Level::Lowest)
    }

    pub(super) fn expression_sql(&mut self) -> Result<String> {
        Ok(self.expression()?.into_sql())
    }

    pub(super) fn tighter_than(&mut self, floor: Level) -> Result<Expression> {
        self.nested(|this| {
            let mut left = this.operand()?;
            for _ in 0..MAX_CHAIN {
                if this.cursor.is_done() || this.cursor.is_any(&[",", ")"]) {
                    return Ok(left);
                }
                let mut tighter = OPERATORS.iter().filter(|(level, _)| *level > floor);
                let Some((level, operator)) = tighter
                    .find_map(|(level, phrases)| Some((*level, this.cursor.eat_any(phrases)?)))
                else {
                    return Ok(left);
                };
                left = this.operation(left, operator, level)?;
            }
            Err(Code::TooDeep.error(format!("an expression has more than {MAX_CHAIN} operators")))
        })
    }

    fn operation(&mut self, left: Expression, operator: &str, level: Level) -> Result<Expression> {
        match operator {
            "ISNULL" | "NOTNULL" => return Ok(Expression::plain(left.then(&[operator]))),
            "IN" | "NOT IN" => return self.membership(left, operator),
            "COLLATE" => {
                let (collation, data_type) = (self.cursor.collation()?, left.data_type.clone());
                return Ok(Expression::typed(left.then(&[operator, collation]), data_type));
            }
            "IS" | "IS NOT" => {
                if let Some(word) = self.cursor.eat_any(&["TRUE", "FALSE", "UNKNOWN"]) {
                    let word = if word == "UNKNOWN" { "NULL" } else { word };
                    return Ok(Expression::plain(left.then(&[operator, word])));
                }
            }
            "+" | "-" if self.cursor.is("INTERVAL") => return self.shifted(left, operator == "-"),
            _ if level <= Level::Order && self.cursor.is_any(&["ANY (", "SOME (", "ALL ("]) => {
                return Err(SqlError::unsupported("ANY, SOME or ALL; use IN or EXISTS"));
            }
            _ => {}
        }
        let right = self.tighter_than(level)?;
        let sql = match operator {
            "BETWEEN" | "NOT BETWEEN" => {
                self.cursor.expect("AND")?;
                let upper = self.tighter_than(level)?;
                let (lower, upper) = (self.beside(&left, right)?, self.beside(&left, upper)?);
                left.then(&[operator, &lower, "AND", &upper])
            }
            "LIKE" | "NOT LIKE" => {
                let escape = if self.cursor.eat("ESCAPE") {
                    self.tighter_than(level)?.into_sql()
                } else {
                    r"'\'".to_owned()
                };
                // Parentheses, because an operator that binds tighter would take the escape.
                format!("({})", left.then(&[operator, &right.into_sql(), "ESCAPE", &escape]))
            }
            "RLIKE" | "NOT RLIKE" => {
                left.then(&[&operator.replace("RLIKE", "REGEXP"), &right.into_sql()])
            }
            "||" => left.textual().then(&[operator, &right.textual().into_sql()]),
            "AND" | "&&" => left.then(&["AND", &right.into_sql()]),
            "XOR" => format!("((NOT ({})) <> (NOT ({})))", left.into_sql(), right.into_sql()),
            "^" => {
                format!("bit_xor({}, {})", left.numeric().into_sql(), right.numeric().into_sql())
            }
            // On `/query`, as in InfluxQL, a number that is added to a time counts nanoseconds.
            "+" | "-"
                if self.context.speaks_influx
                    && !self.is_stored
                    && is_instant(&left) != is_instant(&right) =>
            {
                let [left, right] = [left, right].map(|it| match is_instant(&it) {
                    true => Expression::plain(format!("understudy_point_time({})", it.into_sql())),
                    false => it.numeric(),
                });
                return Ok(arithmetic(left, operator, right));
            }
            _ if matches!(level, Level::Sum | Level::Product | Level::Bits) => {
                return Ok(arithmetic(left.numeric(), operator, right.numeric()));
            }
            _ if matches!(level, Level::Equality | Level::Order) => {
                let operator = if operator == "<=>" { "IS" } else { operator };
                if right.form == Form::Column && left.form != Form::Column || left.is_value() {
                    format!("{} {operator} {}", self.beside(&right, left)?, right.into_sql())
                } else {
                    let right = self.beside(&left, right)?;
                    left.then(&[operator, &right])
                }
            }
            _ => left.then(&[operator, &right.into_sql()]),
        };
        Ok(Expression::plain(sql))
    }

    fn membership(&mut self, left: Expression, operator: &str) -> Result<Expression> {
        let set = if self.is_subquery() {
            self.parenthesized(Self::select)?.0
        } else if self.cursor.eat("( )") {
            String::new()
        } else if self.cursor.is("(") {
            let member = |this: &mut Self| this.expression().and_then(|it| this.beside(&left, it));
            self.parenthesized(|this| this.list(member))?.join(", ")
        } else {
            let relations = self.relations.len();
            let table = self.relation()?;
            self.relations.truncate(relations);
            format!("SELECT * FROM {table}")
        };
        Ok(Expression::plain(left.then(&[operator, &format!("({set})")])))
    }

    /// A client's string that meets a binary column stands for the bytes that it sent.
    fn as_sent_for(&mut self, data_type: &DataType, operand: Expression) -> Expression {
        let charset = self.cursor.quoting.charset;
        if charset == Charset::Utf8 || !data_type.is_binary() {
            return operand;
        }
        match &operand.form {
            Form::Constant(value) => {
                return Expression::constant(charset.as_sent(value.borrowed()));
            }
            Form::Slot(index) => self.plan.slots[*index].sent_in = charset,
            _ => {}
        }
        operand
    }

    /// `operand` in the form that compares rightly with `other`.
    pub(super) fn beside(&mut self, other: &Expression, operand: Expression) -> Result<String> {
        if let (Form::Row(others), Form::Row(operands)) = (&other.form, &operand.form)
            && others.len() == operands.len()
        {
            let pairs = others.iter().zip(operands.clone());
            let items: Result<Vec<_>> = pairs.map(|(other, it)| self.beside(other, it)).collect();
            return Ok(format!("({})", items?.join(", ")));
        }
        // `/query` shows it as a date, and SQLite would find every number less than any date.
        if self.context.speaks_influx
            && !self.is_stored
            && other.is_point_time()
            && operand.form != Form::Column
        {
            return Ok(format!("understudy_point_time({})", operand.numeric().into_sql()));
        }
        let data_type = &other.data_type;
        let is_alike = std::mem::discriminant(data_type)
            == std::mem::discriminant(&operand.data_type)
            || data_type.is_binary() && operand.data_type.is_binary()
            || data_type.is_date_time() && operand.data_type.is_date_time();
        let operand = if data_type.integer_range().is_some() { operand.numeric() } else { operand };
        let operand = if other.is_value() { operand } else { self.as_sent_for(data_type, operand) };
        // SQLite never finds a blob equal to a string, or a date equal to its midnight.
        let needs_call = !is_alike && (data_type.is_binary() || data_type.is_temporal());
        Ok(match operand.form {
            _ if *data_type == DataType::Any || other.is_value() => operand.into_sql(),
            Form::Constant(value) | Form::Hexadecimal(value) => {
                data_type.comparable(value).literal()
            }
            Form::Slot(index) => {
                self.plan.slots[index].conversion = Conversion::Compare(data_type.clone());
                operand.into_sql()
            }
            _ if needs_call => {
                let spelling = Value::from(data_type.to_string()).literal();
                format!("understudy_comparable({}, {spelling})", operand.into_sql())
            }
            _ => operand.into_sql(),
        })
    }

    /// `operand` in the stored form of the column that it is written to.
    pub(super) fn stored_in(
        &mut self,
        target: &Arc<Target>,
        operand: Expression,
    ) -> Result<Expression> {
        let data_type = &target.data_type;
        if operand.data_type == *data_type
            && data_type.is_storage_class()
            && target.key_rule == KeyRule::None
            && self.context.copied_columns.contains(&target.column)
        {
            return Ok(operand);
        }
        let is_number = data_type.integer_range().is_some()
            || matches!(data_type, DataType::Decimal { .. } | DataType::Float | DataType::Double);
        let operand = if is_number {
            operand.numeric()
        } else if data_type.is_text() || data_type.is_binary() {
            operand.textual()
        } else {
            operand
        };
        let operand = self.as_sent_for(data_type, operand);
        Ok(match operand.form {
            Form::Constant(value) | Form::Hexadecimal(value) => {
                Expression::constant(target.store(value)?)
            }
            Form::Slot(index) => {
                self.plan.slots[index].conversion = Conversion::Store(target.clone());
                operand
            }
            _ if *data_type == DataType::Any => operand,
            _ => {
                let text = |text: String| Value::from(text).literal();
                let (spelling, column) = (text(data_type.to_string()), text(target.column.clone()));
                let rule = match target.key_rule {
                    KeyRule::None => String::new(),
                    rule => format!(", {}", rule as u8),
                };
                let sql = operand.into_sql();
                Expression::plain(format!("understudy_store({sql}, {spelling}, {column}{rule})"))
            }
        })
    }
}

/// SQLite's arithmetic, but exact where a `DECIMAL` takes part.
fn arithmetic(left: Expression, operator: &str, right: Expression) -> Expression {
    let operands = [&left, &right];
    let is_integral = |operand: &&Expression| {
        operand.data_type.integer_range().is_some() || operand.data_type == DataType::Any
    };
    // SQLite would make a float of an operand above `i64::MAX`.
    if operands.iter().any(|it| it.data_type.exceeds_integer())
        && operands.iter().all(is_integral)
        && operator != "/"
    {
        let (left, right) = (left.into_sql(), right.into_sql());
        let sql = format!("understudy_unsigned({left}, '{operator}', {right})");
        return Expression::typed(sql, DataType::UNSIGNED);
    }
    let scales = operands.map(|operand| match operand.data_type {
        DataType::Decimal { scale, .. } => Some(scale),
        _ => None,
    });
    // Beside a value of unknown type, `1.5` is only a float.
    let is_exact =
        operands.iter().zip(scales).any(|(operand, scale)| {
            scale.is_some() && (!operand.is_value() || left.is_value() && right.is_value())
        }) && !operands.iter().any(|it| matches!(it.data_type, DataType::Float | DataType::Double));
    let is_wide =
        operands.iter().any(|it| it.data_type.is_wide_decimal() || it.data_type.exceeds_integer());
    let [left_scale, right_scale] = scales.map(Option::unwrap_or_default);
    let (function, scale) = match operator {
        "+" if is_exact => ("decimal_add", left_scale.max(right_scale)),
        "-" if is_exact => ("decimal_sub", left_scale.max(right_scale)),
        "*" if is_exact => ("decimal_mul", left_scale.saturating_add(right_scale)),
        "/" if is_exact => ("decimal_div", left_scale.saturating_add(4)),
        "%" | "MOD" if is_exact => ("mod", left_scale.max(right_scale)),
        "DIV" => {
            let quotient = left.then(&["/", &right.into_sql()]);
            return Expression::plain(format!("CAST({quotient} AS INTEGER)"));
        }
        "MOD" => return Expression::plain(left.then(&["%", &right.into_sql()])),
        _ => return Expression::plain(left.then(&[operator, &right.into_sql()])),
    };
    let digits = if operator == "/" { format!(", {scale}") } else { String::new() };
    let sql = format!("{function}({}, {}{digits})", left.into_exact_sql(), right.into_exact_sql());
    decimal_result(&sql, is_wide, scale)
}

/// Whether it is a time such as `now()`, which comes from no column.
fn is_instant(operand: &Expression) -> bool {
    operand.data_type.is_date_time() && operand.form != Form::Column
}
