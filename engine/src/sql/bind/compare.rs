//! MySQL's rules for comparing two values.
//!
//! Both are brought to a form that SQLite's own comparison orders rightly. Where there is a choice, a column
//! is left as it is, so that its index serves.

use super::convert::{self, Kind, WIDE_DECIMAL, coerce, collated, conversion, predicate};
use crate::sql::emit::tree::{Expr, Operation};
use crate::sql::error::Result;
use crate::sql::syntax::tree::Comparison;
use crate::sql::types::{Collation, DataType, MAX_DECIMAL_DIGITS, Type};

pub(super) fn symbol(comparison: Comparison) -> &'static str {
    match comparison {
        Comparison::Equal => " = ",
        Comparison::NotEqual => " <> ",
        Comparison::Less => " < ",
        Comparison::LessOrEqual => " <= ",
        Comparison::Greater => " > ",
        Comparison::GreaterOrEqual => " >= ",
        Comparison::Same => " IS ",
    }
}

/// The parts of a row, or else the one value.
pub(super) fn parts(expr: &Expr) -> &[Expr] {
    if *expr.operation() == Operation::Row { expr.operands() } else { std::slice::from_ref(expr) }
}

pub(super) fn row(mut parts: Vec<Expr>) -> Expr {
    if parts.len() == 1 { parts.remove(0) } else { predicate(Operation::Row, parts) }
}

pub(super) fn compare(comparison: Comparison, left: Expr, right: Expr) -> Result<Expr> {
    let (left, right) = align(comparison, &left, &right)?;
    Ok(predicate(Operation::Infix(symbol(comparison)), vec![left, right]))
}

/// A value as a clause or a logical operator tests it. MySQL compares it with 0, and in JSON's order even
/// `false` differs from that.
pub(super) fn truth(value: Expr) -> Result<Expr> {
    match Kind::of(&value) {
        Kind::Json => compare(Comparison::NotEqual, value, convert::integer(0)),
        _ => Ok(convert::condition(value)),
    }
}

/// The test of one branch of a `CASE` that has a subject.
pub(super) fn is_case(subject: &Expr, candidate: &Expr) -> Result<Expr> {
    let both = [subject, candidate];
    let has_number = both.iter().any(|it| Kind::of(it).is_number());
    let [subject, candidate] = both.map(|it| convert::unjson(it.clone(), has_number));
    compare(Comparison::Equal, subject, candidate)
}

/// Two values or rows in the forms in which they compare. The left one carries the collation.
pub(super) fn align(comparison: Comparison, left: &Expr, right: &Expr) -> Result<(Expr, Expr)> {
    let (left, right) = (parts(left), parts(right));
    if left.len() != right.len() {
        return Err(convert::wrong_width(left.len()));
    }
    let pairs = left
        .iter()
        .zip(right)
        .map(|(left, right)| align_values(comparison, left.clone(), right.clone()));
    let (left, right) = pairs.collect::<Result<Vec<_>>>()?.into_iter().unzip();
    Ok((row(left), row(right)))
}

fn align_values(comparison: Comparison, left: Expr, right: Expr) -> Result<(Expr, Expr)> {
    let operation = symbol(comparison).trim();
    let keeps_right = right.as_column().is_some() && left.as_column().is_none()
        || left.is_value() && !right.is_value();
    let (left, right) = if keeps_right {
        let (right, left) = bring_together(right, left, operation)?;
        (left, right)
    } else {
        bring_together(left, right, operation)?
    };
    // Equal times have the same text, and an index on that text finds them.
    let is_equality =
        matches!(comparison, Comparison::Equal | Comparison::NotEqual | Comparison::Same);
    if Kind::of(&left) == Kind::Time && is_equality {
        return Ok((convert::collate(left, "BINARY"), right));
    }
    // A collation that is spelled out anywhere inside the right one would win over a column's own.
    Ok((if right.measure().nodes > 1 { insisting(left) } else { collated(left) }, right))
}

/// A value or a row whose own collations hold, whatever it is compared with.
pub(super) fn insisting(expr: Expr) -> Expr {
    let insist = |part: &Expr| match (part.operation(), Kind::of(part)) {
        (Operation::Collate(_), _) => part.clone(),
        (_, Kind::Date | Kind::DateTime) => convert::collate(part.clone(), "BINARY"),
        _ => convert::sqlite_collation(part)
            .map_or_else(|| part.clone(), |name| convert::collate(part.clone(), name)),
    };
    row(parts(&expr).iter().map(insist).collect())
}

/// Converts `other`, and `kept` only if it must.
fn bring_together(kept: Expr, other: Expr, operation: &str) -> Result<(Expr, Expr)> {
    let kinds = (Kind::of(&kept), Kind::of(&other));
    let (kept, other) = match kinds.0.is_number() || kinds.1.is_number() {
        true => (convert::number_if_bits(kept), convert::number_if_bits(other)),
        false => (kept, other),
    };
    let other = match kept.of.data_type {
        DataType::Year if other.is_value() && matches!(kinds.1, Kind::Integer | Kind::Text) => {
            full_year(other)
        }
        _ => other,
    };
    let both = |to: DataType| {
        let to = Type::of(to);
        (coerce(kept.clone(), &to), coerce(other.clone(), &to))
    };
    let beside = |name, to: DataType| {
        let to = Type { nullable: other.of.nullable || to.is_temporal(), ..Type::of(to) };
        (kept.clone(), conversion(name, vec![other.clone()], to))
    };
    let is_wide =
        |it: &Expr| it.of.data_type.is_wide_decimal() || it.of.data_type.exceeds_integer();
    Ok(match (Kind::of(&kept), Kind::of(&other)) {
        (Kind::Null, _)
        | (_, Kind::Null)
        | (Kind::Integer, Kind::Integer)
        | (Kind::Date, Kind::Date) => (kept, other),
        (Kind::Json, _) | (_, Kind::Json) => both(DataType::Json),
        (Kind::Time, Kind::Date | Kind::DateTime) => both(DataType::DateTime(6)),
        (Kind::Date, _) => beside("#beside_date", DataType::Date),
        (Kind::DateTime, _) if matches!(kept.of.data_type, DataType::Timestamp(_)) => {
            both(DataType::Timestamp(6))
        }
        (Kind::DateTime, _) => both(DataType::DateTime(6)),
        // MySQL fits a constant to the column first.
        (Kind::Time, Kind::Text) if kept.as_column().is_some() && other.is_value() => {
            beside("#cast", kept.of.data_type.clone())
        }
        (Kind::Time, Kind::Text) => strings(kept, other, operation)?,
        (Kind::Time, _) => both(DataType::Time(6)),
        (Kind::Dynamic, _) | (_, Kind::Dynamic) => dynamic(kept, other, operation)?,
        (_, Kind::Date | Kind::DateTime | Kind::Time) => {
            let (other, kept) = bring_together(other, kept, operation)?;
            (kept, other)
        }
        (Kind::Text | Kind::Bytes, Kind::Text | Kind::Bytes) => strings(kept, other, operation)?,
        // Floats of a fixed scale are equal if they show the same digits.
        (Kind::Double, _) | (_, Kind::Double)
            if let DataType::ScaledFloat { scale, .. } =
                DataType::float_of([&kept, &other].map(|it| &it.of.data_type).into_iter(), 0) =>
        {
            let shown = |it: Expr| {
                let to = Type::of(DataType::Decimal { precision: MAX_DECIMAL_DIGITS, scale });
                let to = Type { nullable: it.of.nullable, ..to };
                conversion("#cast", vec![it], to)
            };
            (shown(kept), shown(other))
        }
        (Kind::Integer, Kind::Decimal | Kind::Double) if !is_wide(&kept) && !is_wide(&other) => {
            (kept, other)
        }
        (Kind::Integer, _) => beside("#beside_integer", DataType::UNSIGNED),
        (Kind::Decimal, Kind::Integer | Kind::Decimal) if is_wide(&kept) || is_wide(&other) => {
            both(WIDE_DECIMAL)
        }
        (Kind::Decimal, Kind::Text) if is_wide(&kept) && other.is_value() => both(WIDE_DECIMAL),
        _ => both(DataType::Double),
    })
}

/// A constant beside a `YEAR`, where 24 stands for 2024.
fn full_year(given: Expr) -> Expr {
    let number = convert::double(given);
    let is_short = predicate(
        Operation::Between,
        vec![number.clone(), convert::integer(1), convert::integer(99)],
    );
    let year = convert::implicit("#cast", vec![number.clone()], Type::of(DataType::Year));
    convert::choose(is_short, year.with_type(number.of.clone()), number)
}

/// The type as which strings of these types are compared.
fn compared_string(types: &[&Type], operation: &str) -> Result<Type> {
    let (collation, coercibility) = Type::merge_collations(types, operation)?;
    let data_type = if collation == Collation::BINARY {
        DataType::Blob("long")
    } else {
        DataType::Text("long")
    };
    Ok(Type { collation, coercibility, ..Type::of(data_type) })
}

/// Two strings, under the collation that wins.
pub(super) fn strings(left: Expr, right: Expr, operation: &str) -> Result<(Expr, Expr)> {
    let to = compared_string(&[&left.of, &right.of], operation)?;
    Ok((coerce(left, &to), coerce(right, &to)))
}

/// An operand that is compared with several strings, under the one collation that wins among them all.
pub(super) fn under_shared_collation<'a>(
    operand: Expr,
    others: impl IntoIterator<Item = &'a Expr>,
    operation: &str,
) -> Result<Expr> {
    let mut types: Vec<&Type> = Vec::new();
    for other in others.into_iter().filter(|it| Kind::of(it).is_string()) {
        if !types.iter().any(|it| {
            (it.collation, it.coercibility) == (other.of.collation, other.of.coercibility)
        }) {
            types.push(&other.of);
        }
    }
    if !Kind::of(&operand).is_string() || types.len() < 2 {
        return Ok(operand);
    }
    types.insert(0, &operand.of);
    let to = compared_string(&types, operation)?;
    Ok(coerce(operand, &to))
}

/// A dynamic column compares as it does in SQLite, by its affinity. But one that is declared as text or as
/// bytes meets a value of another kind by MySQL's rules, since SQLite would only compare their kinds.
fn dynamic(left: Expr, right: Expr, operation: &str) -> Result<(Expr, Expr)> {
    let declared = |it: &Expr| match Kind::of(it) {
        Kind::Dynamic if it.of.collation == Collation::BINARY => Kind::Bytes,
        Kind::Dynamic if it.as_column().is_some_and(|column| column.declared.is_text()) => {
            Kind::Text
        }
        kind => kind,
    };
    let bytes = Type::of(DataType::Blob("long"));
    match (declared(&left), declared(&right)) {
        (Kind::Bytes, Kind::Text) => return Ok((left, coerce(right, &bytes))),
        (Kind::Text, Kind::Bytes) => return Ok((coerce(left, &bytes), right)),
        (one, other)
            if one.is_string() && other.is_number() || one.is_number() && other.is_string() =>
        {
            return Ok((convert::double(left), convert::double(right)));
        }
        _ => {}
    }
    let (collation, _) = Type::merge_collations(&[&left.of, &right.of], operation)?;
    let [left, right] = [left, right].map(|it| {
        let plain = convert::plain(it);
        let of = Type { collation, ..plain.of.clone() };
        plain.with_type(of)
    });
    Ok((left, right))
}

/// `IN` and `BETWEEN` compare a float of a fixed scale by all its digits, unlike `=` and `<`.
fn unscaled(expr: &Expr) -> Expr {
    match expr.of.data_type {
        DataType::ScaledFloat { .. } => convert::double(expr.clone()),
        _ => expr.clone(),
    }
}

/// `operand IN (candidates)`.
pub(super) fn in_list(operand: &Expr, candidates: &[Expr]) -> Result<Expr> {
    // Each candidate may call for another form of the operand.
    let mut lists: Vec<Vec<Expr>> = Vec::new();
    for candidate in candidates {
        let (operand, candidate) = match candidates {
            [_] => align(Comparison::Equal, operand, candidate)?,
            _ => align(Comparison::Equal, &unscaled(operand), &unscaled(candidate))?,
        };
        match lists.iter_mut().find(|list| list[0] == operand) {
            Some(list) => list.push(candidate),
            None => lists.push(vec![operand, candidate]),
        }
    }
    let tests = lists.into_iter().map(|list| predicate(Operation::InList, list));
    Ok(convert::any(tests).unwrap_or_else(|| predicate(Operation::InList, vec![operand.clone()])))
}

pub(super) fn between(operand: &Expr, lower: &Expr, upper: &Expr) -> Result<Expr> {
    let all = [operand, lower, upper];
    let has_number = all.iter().any(|it| Kind::of(it).is_number());
    let [operand, lower, upper] = &all.map(|it| convert::unjson(unscaled(it), has_number));
    // One number among strings makes all three compare as numbers.
    let kinds = [operand, lower, upper].map(Kind::of);
    let is_mixed = kinds[0].is_string()
        && kinds[1].is_number() != kinds[2].is_number()
        && !kinds.contains(&Kind::Null);
    let operand = if is_mixed { convert::double(operand.clone()) } else { operand.clone() };
    let (above, lower) = align(Comparison::GreaterOrEqual, &operand, lower)?;
    let (below, upper) = align(Comparison::LessOrEqual, &operand, upper)?;
    if above == below {
        return Ok(predicate(Operation::Between, vec![above, lower, upper]));
    }
    let tests = [(" >= ", above, lower), (" <= ", below, upper)];
    let tests = tests
        .map(|(symbol, operand, bound)| predicate(Operation::Infix(symbol), vec![operand, bound]));
    Ok(predicate(Operation::Infix(" AND "), tests.into()))
}
