//! The conversions and checks that the binder puts into a statement. No client can spell their names, and
//! the binder gives each call its type.

use super::Purity;
use super::{Binding, Call, Function, MANY, Scalar};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::time::DateTime;
use crate::sql::types::{
    Coercibility, DataType, Datum, Decimal, Environment, Operand, Purpose, Type, Value,
};

pub(super) const ALL: &[&[Function]] = &[&[
    implicit(&["#as"], 1, read_as),
    implicit(&["#cast"], 1, cast),
    implicit(&["#store"], 3, store),
    implicit(&["#exact"], 3, exact),
    implicit(&["#restore"], 3, |call| as_given(call).map_or_else(|| store(call), Ok)),
    implicit(&["#restore_any"], 3, |call| {
        Ok(as_given(call).unwrap_or_else(|| call.arguments[0].borrowed().datum))
    }),
    implicit(&["#store_unsigned"], 3, store_unsigned),
    implicit(&["#not_null"], 3, not_null).taking_null(),
    implicit(&["#beside_integer"], 1, beside_integer),
    implicit(&["#beside_date"], 1, beside_date),
    implicit(&["#only_row"], 1, only_row),
    implicit(&["#remote_parent"], 0, |_| Err(SqlError::remote_parent())),
    implicit(&["#variable"], 2, variable).taking_null().with_purity(Purity::Volatile),
    implicit(&["#assign"], 2, assign).taking_null().with_purity(Purity::Volatile),
    Function::scalar(&["#row_key"], 1..=MANY, given, |call| {
        Ok(Datum::Bytes(equality_key(call.arguments, call.environment)?.into()))
    }),
]];

const fn implicit(names: &'static [&'static str], arguments: usize, body: Scalar) -> Function {
    Function::scalar(names, arguments..=arguments, given, body)
}

fn given(_: &Binding) -> Result<Type> {
    Ok(Type::of(DataType::Any))
}

/// Reads a value as the kind that the result is of, without fitting it to that type's size.
fn read_as<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let value = &call.arguments[0];
    let environment = call.environment;
    Ok(match &call.result.data_type {
        float if float.is_float() => Datum::Double(value.double(environment)?),
        DataType::Decimal { .. } => Datum::Decimal(value.decimal(environment)?),
        DataType::Json => Datum::Json(value.json(environment)?),
        DataType::Time(_) => value.time(environment)?.map_or(Datum::Null, Datum::Time),
        temporal if temporal.is_temporal() => {
            date_time(call, "DATETIME")?.map_or(Datum::Null, Datum::DateTime)
        }
        binary if binary.is_binary() => Datum::Bytes(value.bytes(environment)?),
        text if text.is_text() => Datum::Text(value.text(environment)?),
        _ => Datum::Integer(value.integer(environment)?),
    })
}

/// As in MySQL, it is an error to compare a time with a constant that is none.
fn date_time(call: &Call, type_name: &str) -> Result<Option<DateTime>> {
    let value = &call.arguments[0];
    match value.date_time(call.environment)? {
        None if value.of.data_type.is_text() && value.of.coercibility == Coercibility::Literal => {
            let text: String = value.text(call.environment)?.chars().take(128).collect();
            Err(Code::WrongValue.error(format!("Incorrect {type_name} value: '{text}'")))
        }
        read => Ok(read),
    }
}

fn cast<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    call.arguments[0].borrowed().convert(call.result, Purpose::Cast, call.environment)
}

/// The arguments are the value, the column's name and the number of the row.
fn store<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let column = call.arguments[1].text(call.environment)?;
    let row = call.arguments[2].integer(call.environment)? as u64;
    let purpose = Purpose::Store { column: &column, row };
    call.arguments[0].borrowed().convert(call.result, purpose, call.environment)
}

/// A long number for a column without a type, which has only SQLite's integers and floats. The arguments are
/// as for [`store`].
fn exact<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let [value, column, row] = call.arguments else { unreachable!("it has three arguments") };
    let environment = call.environment;
    if let Some(stored) = as_given(call) {
        return Ok(stored);
    }
    environment.adjusted(Code::Truncated.error(format!(
        "Data truncated for column '{}' at row {}",
        column.text(environment)?,
        row.integer(environment)?
    )))?;
    Ok(Datum::Double(value.double(environment)?))
}

/// The first argument in the form in which format 1 stored it, or `None` if that refused it.
fn as_given<'a>(call: &'a Call<'a>) -> Option<Datum<'a>> {
    let Operand { datum, of } = call.arguments[0].borrowed();
    let zone = &call.environment.time_zone;
    if matches!(call.result.data_type, DataType::Timestamp(_)) && !zone.is_utc() {
        return None;
    }
    let given = of.data_type.for_client(of.data_type.encode(datum, zone));
    Some(match call.result.data_type.stored_form(&given).ok()?.unwrap_or(given) {
        Value::Null => Datum::Null,
        Value::Integer(number) => Datum::Integer(number.into()),
        Value::Real(number) => Datum::Double(number),
        Value::Text(text) | Value::Decimal(text) => Datum::Text(text),
        Value::Blob(bytes) => Datum::Bytes(bytes),
    })
}

/// The rule of an unsigned decimal or float. The arguments are as for [`store`].
/// Like [`store`], for an unsigned decimal or float. That refuses a negative value even if it rounds to zero.
fn store_unsigned<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let [value, column, row] = call.arguments else { unreachable!("it has three arguments") };
    let environment = call.environment;
    // A bad number must not be complained of twice.
    if value.double(&Environment::default())? >= 0.0 {
        return store(call);
    }
    environment.adjusted(Code::OutOfRange.error(format!(
        "Out of range value for column '{}' at row {}",
        column.text(environment)?,
        row.integer(environment)?
    )))?;
    let zero = Operand { datum: Datum::Double(0.0), of: call.result };
    zero.convert(call.result, Purpose::Cast, environment)
}

/// The arguments are the value, the column's name, and what to store for NULL if that is no error.
fn not_null<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let [value, column, fallback] = call.arguments else { unreachable!("it has three arguments") };
    if !value.is_null() {
        return Ok(value.borrowed().datum);
    }
    let column = column.text(call.environment)?;
    let complaint = Code::NullRefused.error(format!("Column '{column}' cannot be null"));
    if fallback.is_null() {
        return Err(complaint);
    }
    call.environment.warn(complaint);
    Ok(fallback.borrowed().datum)
}

/// A value that compares with stored integers as the argument does, so that an index on them serves.
fn beside_integer<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let value = &call.arguments[0];
    let exact = match &value.datum {
        Datum::Decimal(exact) => exact.clone(),
        // As in MySQL, the digits of an integer count in full, and other text is a double.
        Datum::Text(text)
            if !matches!(value.of.data_type, DataType::Enum(_) | DataType::Set(_))
                && let Ok(whole) = text.parse::<i128>() =>
        {
            return Ok(within_reach(whole));
        }
        _ => match value.double(call.environment)? {
            large if large >= i64::MAX as f64 => return Ok(within_reach(large as i128)),
            number => return Ok(Datum::Double(number)),
        },
    };
    let is_negative = exact.compare(&Decimal::default()).is_lt();
    let Some(whole) = exact.truncate(0).whole() else {
        return Ok(within_reach(if is_negative { i128::MIN } else { i128::MAX }));
    };
    Ok(match exact.whole() {
        None if whole < i64::MAX.into() => {
            Datum::Double(whole as f64 + if is_negative { -0.5 } else { 0.5 })
        }
        _ => within_reach(whole),
    })
}

/// An integer that has a stored form, and is in the same order to every 64-bit integer as `whole`.
fn within_reach(whole: i128) -> Datum<'static> {
    match whole < i64::MIN.into() {
        true => Datum::Double(f64::MIN),
        false => Datum::Integer(whole.min(i128::from(u64::MAX) + 1)),
    }
}

/// A value that compares with stored dates as the argument does: a midnight is its date.
fn beside_date<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    Ok(match date_time(call, "DATE")? {
        Some(at) if at == (DateTime { date: at.date, ..DateTime::default() }) => {
            Datum::Date(at.date)
        }
        other => other.map_or(Datum::Null, Datum::DateTime),
    })
}

/// The arguments are the variable's name, and its value when the statement started.
fn variable<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let assigned = call.environment.assigned.borrow();
    let value = match assigned.get(&*call.arguments[0].text(call.environment)?) {
        Some((datum, of)) => Operand { datum: datum.clone(), of },
        None => call.arguments[1].borrowed(),
    };
    if value.is_null() || call.result.data_type == DataType::Any {
        return Ok(value.datum.into_owned());
    }
    read_as(&Call { arguments: &[value], ..*call }).map(Datum::into_owned)
}

fn assign<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let name = call.arguments[0].text(call.environment)?.into_owned();
    let Operand { datum, of } = call.arguments[1].borrowed();
    call.environment.assigned.borrow_mut().insert(name, (datum.clone().into_owned(), of.clone()));
    Ok(datum)
}

/// The argument is the number of rows of a scalar subquery.
fn only_row<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    match call.arguments[0].integer(call.environment)? {
        rows @ (0 | 1) => Ok(Datum::Integer(rows)),
        _ => Err(Code::SubqueryRows.error("Subquery returns more than 1 row")),
    }
}

/// Bytes that are the same for two rows of the same types exactly if the rows are equal.
pub(in crate::sql::builtins) fn equality_key(
    row: &[Operand],
    environment: &Environment,
) -> Result<Vec<u8>> {
    let mut key = Vec::new();
    for value in row {
        let part = match &value.datum {
            Datum::Text(text) => value.of.collation.sort_key(text),
            Datum::Json(json) => json.sort_key(),
            // Adding zero makes a negative zero positive.
            Datum::Double(number) => (number + 0.0).to_be_bytes().to_vec(),
            _ => value.bytes(environment)?.into_owned(),
        };
        key.extend((part.len() as u32).to_be_bytes());
        key.extend(part);
    }
    Ok(key)
}
