//! InfluxQL's `SELECT`, and its `SHOW` of measurements, series, tags and fields.

use super::expression::{
    condition, expression, expression_or_pattern, name, pattern, required_pattern,
};
use super::tree::{
    Fill, Listed, Listing, Measurement, NameChoice, Page, PointQuery, PointSelect, PointSource,
    SelectedField,
};
use crate::sql::error::{Result, SqlError};
use crate::sql::syntax::cursor::Cursor;
use crate::sql::syntax::tree::Expr;
use crate::sql::types::{Value, zone_named};

/// `None`, with nothing read, if the statement is no query. If it names a database, that goes into `database`.
pub(in crate::sql::syntax) fn query(
    cursor: &mut Cursor,
    database: &mut Option<String>,
) -> Result<Option<PointQuery>> {
    let listings =
        ["SHOW MEASUREMENTS", "SHOW SERIES", "SHOW FIELD KEYS", "SHOW TAG KEYS", "SHOW TAG VALUES"];
    Ok(if cursor.is("SELECT") {
        Some(PointQuery::Select(select(cursor, database)?))
    } else if let Some(start) = cursor.eat_any(&listings) {
        Some(PointQuery::Show(listing(cursor, start, database)?))
    } else {
        None
    })
}

fn select(cursor: &mut Cursor, database: &mut Option<String>) -> Result<PointSelect> {
    cursor.expect("SELECT")?;
    let fields = cursor.columns(|cursor| {
        let value = expression_or_pattern(cursor)?;
        Ok(SelectedField { value, alias: cursor.eat("AS").then(|| name(cursor)).transpose()? })
    })?;
    cursor.refuse_any(&["INTO"])?;
    cursor.expect("FROM")?;
    let source = if cursor.is("(") {
        let inner = cursor.parenthesized(|it| it.nested(|it| select(it, database)))?;
        PointSource::Subquery(inner.into())
    } else {
        PointSource::Measurements(cursor.columns(|it| measurement(it, database))?)
    };
    if cursor.is(",") {
        return Err(beside_subquery());
    }
    Ok(PointSelect {
        fields,
        source,
        condition: condition(cursor)?,
        dimensions: match cursor.eat("GROUP BY") {
            true => cursor.columns(expression_or_pattern)?,
            false => Vec::new(),
        },
        fill: if cursor.eat("FILL") { cursor.parenthesized(fill)? } else { Fill::Null },
        descending: cursor.eat("ORDER BY").then(|| is_descending(cursor)).transpose()?,
        rows: page(cursor, "LIMIT", "OFFSET")?,
        series: page(cursor, "SLIMIT", "SOFFSET")?,
        zone: match cursor.eat("TZ") {
            true => Some(zone_named(&cursor.parenthesized(Cursor::quoted_string)?)?),
            false => None,
        },
    })
}

fn beside_subquery() -> SqlError {
    SqlError::unsupported("a subquery beside another source")
}

pub(in crate::sql::syntax) fn measurement(
    cursor: &mut Cursor,
    database: &mut Option<String>,
) -> Result<Measurement> {
    if cursor.is("(") {
        return Err(beside_subquery());
    }
    let mut qualifiers = Vec::new();
    let name = loop {
        if let Some(pattern) = pattern(cursor)? {
            break NameChoice::Matching(pattern);
        }
        // `database..name` leaves out the policy.
        let is_left_out = qualifiers.len() == 1 && cursor.is(".");
        let part = if is_left_out { String::new() } else { name(cursor)? };
        if qualifiers.len() == 2 || !cursor.eat(".") {
            break NameChoice::Among(vec![part]);
        }
        qualifiers.push(part);
    };
    let policy = qualifiers.pop().filter(|it| !it.is_empty());
    if let Some(named) = qualifiers.pop().filter(|it| !it.is_empty())
        && *database.get_or_insert_with(|| named.clone()) != named
    {
        return Err(SqlError::unsupported("an InfluxQL statement that reads two databases"));
    }
    Ok(Measurement { policy, name })
}

fn fill(cursor: &mut Cursor) -> Result<Fill> {
    Ok(match cursor.eat_any(&["NULL", "NONE", "PREVIOUS", "LINEAR"]) {
        Some("NULL") => Fill::Null,
        Some("NONE") => Fill::None,
        Some("PREVIOUS") => Fill::Previous,
        Some(_) => Fill::Linear,
        None => match expression(cursor)? {
            Expr::Literal(number @ (Value::Integer(_) | Value::Real(_))) => Fill::Number(number),
            _ => return Err(cursor.expected("null, none, previous, linear or a number in fill()")),
        },
    })
}

fn is_descending(cursor: &mut Cursor) -> Result<bool> {
    let start = cursor.clone();
    if !cursor.is_any(&["ASC", "DESC"]) && name(cursor)? != "time" {
        return Err(start.expected("time, which is all that InfluxQL orders by,"));
    }
    Ok(cursor.eat_any(&["ASC", "DESC"]) == Some("DESC"))
}

fn page(cursor: &mut Cursor, limit: &str, offset: &str) -> Result<Page> {
    let mut count = |word| if cursor.eat(word) { cursor.number() } else { Ok(0) };
    Ok(Page { limit: count(limit)?, offset: count(offset)? })
}

fn listing(cursor: &mut Cursor, start: &str, database: &mut Option<String>) -> Result<Listing> {
    cursor.refuse_any(&["CARDINALITY", "EXACT CARDINALITY"])?;
    *database = cursor.eat("ON").then(|| name(cursor)).transpose()?;
    let measurements = if start != "SHOW MEASUREMENTS" && cursor.eat("FROM") {
        cursor.columns(|it| measurement(it, database))?
    } else if start == "SHOW MEASUREMENTS" && cursor.eat("WITH MEASUREMENT") {
        cursor.expect_any(&["=", "=~"])?;
        vec![measurement(cursor, database)?]
    } else {
        Vec::new()
    };
    let subject = match start {
        "SHOW MEASUREMENTS" => Listed::Measurements,
        "SHOW SERIES" => Listed::Series,
        "SHOW FIELD KEYS" => Listed::FieldKeys,
        "SHOW TAG KEYS" => Listed::TagKeys,
        _ => Listed::TagValues(tag_keys(cursor)?),
    };
    let condition = if start == "SHOW FIELD KEYS" { None } else { condition(cursor)? };
    let rows = page(cursor, "LIMIT", "OFFSET")?;
    cursor.refuse_any(&["SLIMIT", "SOFFSET"])?;
    Ok(Listing { subject, measurements, condition, rows })
}

fn tag_keys(cursor: &mut Cursor) -> Result<NameChoice> {
    cursor.expect("WITH KEY")?;
    let operator = cursor.expect_any(&["=", "!=", "<>", "=~", "!~", "IN"])?;
    let chosen = match operator {
        "IN" => NameChoice::Among(cursor.parenthesized(|it| it.columns(name))?),
        "=~" | "!~" => NameChoice::Matching(required_pattern(cursor)?),
        _ => NameChoice::Among(vec![name(cursor)?]),
    };
    Ok(if operator.starts_with(['!', '<']) { NameChoice::Not(chosen.into()) } else { chosen })
}
