//! InfluxQL's names and expressions.

use crate::sql::error::{Result, SqlError};
use crate::sql::syntax::cursor::Cursor;
use crate::sql::syntax::point_time::duration_ns;
use crate::sql::syntax::token::Kind;
use crate::sql::syntax::tree::{Call, Comparison, Expr, InfluxTerm, KeyRole, Operator};
use crate::sql::types::{Pattern, Value};

/// The words that are a name only in double quotes.
const KEYWORDS: &str = "ALL ALTER ANALYZE AND ANY AS ASC BEGIN BY CARDINALITY CONTINUOUS CREATE \
    DATABASE DATABASES DEFAULT DELETE DESC DESTINATIONS DIAGNOSTICS DISTINCT DROP DURATION END EVERY \
    EXACT EXPLAIN FALSE FIELD FOR FROM GRANT GRANTS GROUP GROUPS IN INF INSERT INTO KEY KEYS KILL \
    LIMIT MEASUREMENT MEASUREMENTS NAME OFFSET ON OR ORDER PASSWORD POLICIES POLICY PRIVILEGES \
    QUERIES QUERY READ REPLICATION RESAMPLE RETENTION REVOKE SELECT SERIES SET SHARD SHARDS SHOW \
    SLIMIT SOFFSET STATS SUBSCRIPTION SUBSCRIPTIONS TAG TO TRUE USER USERS VALUES WHERE WITH WRITE";

/// The arithmetic operators, from those that bind least.
const OPERATORS: [&[(&str, Operator)]; 2] = [
    &[
        ("+", Operator::Add),
        ("-", Operator::Subtract),
        ("|", Operator::BitOr),
        ("^", Operator::BitXor),
    ],
    &[
        ("*", Operator::Multiply),
        ("/", Operator::Divide),
        ("%", Operator::Modulo),
        ("&", Operator::BitAnd),
    ],
];

pub(super) fn name(cursor: &mut Cursor) -> Result<String> {
    let is_name = |word: String| {
        !word.starts_with(|it: char| it.is_ascii_digit())
            && !KEYWORDS.split(' ').any(|keyword| keyword == word)
    };
    if cursor.kind(0) == Some(Kind::QuotedName) || cursor.keyword().is_some_and(is_name) {
        cursor.name()
    } else {
        Err(cursor.expected("a name"))
    }
}

/// A regular expression, if one comes next.
pub(super) fn pattern(cursor: &mut Cursor) -> Result<Option<Pattern>> {
    if cursor.kind(0) != Some(Kind::Pattern) {
        return Ok(None);
    }
    let text = take_token(cursor);
    Pattern::from_go(&text[1..text.len() - 1]).map(Some)
}

pub(super) fn required_pattern(cursor: &mut Cursor) -> Result<Pattern> {
    pattern(cursor)?.ok_or_else(|| cursor.expected("a regular expression"))
}

fn take_token(cursor: &mut Cursor) -> String {
    cursor.at += 1;
    String::from_utf8_lossy(cursor.typed(cursor.at - 1..cursor.at)).into_owned()
}

/// What follows `WHERE`, if that comes next.
pub(in crate::sql::syntax) fn condition(cursor: &mut Cursor) -> Result<Option<Expr>> {
    cursor.eat("WHERE").then(|| expression(cursor)).transpose()
}

/// An expression, or a regular expression that chooses among names.
pub(super) fn expression_or_pattern(cursor: &mut Cursor) -> Result<Expr> {
    match pattern(cursor)? {
        Some(pattern) => Ok(InfluxTerm::Pattern(pattern).into()),
        None => expression(cursor),
    }
}

pub(super) fn expression(cursor: &mut Cursor) -> Result<Expr> {
    cursor.nested(|cursor| {
        joined(cursor, "OR", Expr::Or, |cursor| joined(cursor, "AND", Expr::And, comparison))
    })
}

fn joined(
    cursor: &mut Cursor,
    word: &str,
    join: fn(Vec<Expr>) -> Expr,
    part: fn(&mut Cursor) -> Result<Expr>,
) -> Result<Expr> {
    let mut parts = vec![part(cursor)?];
    while cursor.eat(word) {
        parts.push(part(cursor)?);
    }
    Ok(if parts.len() == 1 { parts.remove(0) } else { join(parts) })
}

fn comparison(cursor: &mut Cursor) -> Result<Expr> {
    let left = arithmetic(cursor, 0)?;
    let Some(symbol) = cursor.eat_any(&["=", "=~", "!=", "<>", "!~", "<", "<=", ">", ">="]) else {
        return Ok(left);
    };
    let comparison = match symbol {
        "=" | "=~" => Comparison::Equal,
        "<" => Comparison::Less,
        "<=" => Comparison::LessOrEqual,
        ">" => Comparison::Greater,
        ">=" => Comparison::GreaterOrEqual,
        _ => Comparison::NotEqual,
    };
    let right = match symbol.ends_with('~') {
        true => InfluxTerm::Pattern(required_pattern(cursor)?).into(),
        false => arithmetic(cursor, 0)?,
    };
    Ok(Expr::Compare(comparison, left.into(), right.into()))
}

fn arithmetic(cursor: &mut Cursor, level: usize) -> Result<Expr> {
    let Some(operators) = OPERATORS.get(level) else { return operand(cursor) };
    let mut left = arithmetic(cursor, level + 1)?;
    while let Some((_, operator)) = operators.iter().find(|(symbol, _)| cursor.eat(symbol)) {
        left = Expr::Binary(*operator, left.into(), arithmetic(cursor, level + 1)?.into());
        cursor.grow(1)?;
    }
    Ok(left)
}

fn operand(cursor: &mut Cursor) -> Result<Expr> {
    let sign = cursor.eat_any(&["-", "+"]);
    let is_negative = sign == Some("-");
    if let Some(number) = number(cursor, is_negative)? {
        return Ok(number);
    } else if sign.is_some() {
        let factor = Expr::Literal(Value::Integer(if is_negative { -1 } else { 1 }));
        return Ok(Expr::Binary(Operator::Multiply, factor.into(), cursor.nested(operand)?.into()));
    }
    Ok(if cursor.is("(") {
        cursor.parenthesized(expression)?
    } else if cursor.is_string() {
        Expr::Literal(cursor.string()?.into())
    } else if let Some(truth) = cursor.eat_any(&["TRUE", "FALSE"]) {
        Expr::Truth(truth == "TRUE")
    } else if cursor.eat("*") {
        InfluxTerm::Wildcard(role(cursor)?).into()
    } else if cursor.eat("DISTINCT") {
        call("distinct".to_owned(), vec![cursor.nested(operand)?])
    } else {
        let name = name(cursor)?;
        if cursor.eat("( )") {
            call(name, Vec::new())
        } else if cursor.is("(") {
            call(name, cursor.parenthesized(|it| it.columns(expression_or_pattern))?)
        } else if cursor.is(".") {
            return Err(SqlError::unsupported("a name with a dot outside double quotes"));
        } else {
            InfluxTerm::Key(name, role(cursor)?).into()
        }
    })
}

fn call(name: String, arguments: Vec<Expr>) -> Expr {
    Expr::Call(Call { name: name.to_ascii_lowercase(), arguments, ..Call::default() }.into())
}

fn role(cursor: &mut Cursor) -> Result<Option<KeyRole>> {
    if !cursor.eat("::") {
        return Ok(None);
    }
    match cursor.eat_any(&["TAG", "FIELD"]) {
        Some("TAG") => Ok(Some(KeyRole::Tag)),
        Some(_) => Ok(Some(KeyRole::Field)),
        None => Err(SqlError::unsupported("casts other than ::tag and ::field")),
    }
}

/// A number or a duration, if one comes next.
fn number(cursor: &mut Cursor, is_negative: bool) -> Result<Option<Expr>> {
    let start = cursor.clone();
    let out_of_range = || start.expected("a number in range");
    let mut signed = || format!("{}{}", if is_negative { "-" } else { "" }, take_token(cursor));
    let is_duration = |word: String| word.starts_with(|it: char| it.is_ascii_digit());
    Ok(Some(match start.kind(0) {
        Some(Kind::Exact) => {
            Expr::Literal(Value::Integer(signed().parse().map_err(|_| out_of_range())?))
        }
        Some(Kind::Float) => {
            let number = signed().parse().ok().filter(|it: &f64| it.is_finite());
            Expr::Literal(Value::Real(number.ok_or_else(out_of_range)?))
        }
        _ if start.keyword().is_some_and(is_duration) => {
            let length = duration_ns(&take_token(cursor))?;
            InfluxTerm::Duration(if is_negative { -length } else { length }).into()
        }
        _ => return Ok(None),
    }))
}
