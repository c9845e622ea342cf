//! The functions that views, triggers and indexes of format 1 call, with the meanings that they have there.
//!
//! Schemas can hold calls of any of them, so a name and its meaning can never change.

mod conversions;
mod number;

mod text;
mod time;

use std::borrow::Cow;

use rusqlite::Connection;

use super::{Draw, PURE, VOLATILE, argument};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Decimal, Value};

/// A pure function. It is never called with a NULL argument, and returns `None` for NULL.
type Scalar = fn(&[Value]) -> Result<Option<Value<'static>>>;

pub(super) fn register(connection: &Connection, draw: Draw) -> rusqlite::Result<()> {
    for &(name, count, function) in [number::ALL, text::ALL, time::ALL].into_iter().flatten() {
        connection.create_scalar_function(name, count, PURE, move |call| {
            let arguments: Vec<_> = (0..call.len()).map(|index| argument(call, index)).collect();
            Ok(if arguments.contains(&Value::Null) { None } else { function(&arguments)? })
        })?;
    }
    connection.create_collation("decimal", Decimal::collate)?;
    connection.create_aggregate_function("decimal_sum", 1, PURE, number::Sum)?;
    connection.create_scalar_function("regexp", 2, PURE, text::regexp)?;
    connection.create_scalar_function("uuid", 0, VOLATILE, move |_| Ok(text::uuid(draw())))?;

    conversions::register(connection)
}

pub(super) fn bad_argument(value: &Value, wanted: &str) -> SqlError {
    Code::BadArguments.error(format!("Incorrect argument: '{}' is not {wanted}", value.excerpt()))
}

fn integer(value: &Value) -> Result<i64> {
    match value {
        Value::Integer(number) => Ok(*number),
        _ => real(value).map(|number| number.round() as i64),
    }
}

fn real(value: &Value) -> Result<f64> {
    value.real().ok_or_else(|| bad_argument(value, "a number"))
}

fn string<'a>(value: &'a Value) -> Result<Cow<'a, str>> {
    value.text().ok_or_else(|| bad_argument(value, "UTF-8 text"))
}
