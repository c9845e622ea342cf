//! The functions that SQLite lacks: MySQL's common ones, and those that translated statements call.
//!
//! Schemas can hold calls of any of them, so a name and its meaning can never change.

mod conversions;
mod number;
mod tally;
mod text;
mod time;

use std::borrow::Cow;
use std::sync::Arc;

use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags};
pub(super) use tally::Tally;

use super::error::{Code, Result, SqlError};
use super::types::{Decimal, Value};
use crate::host::Host;
use crate::store::{SetUp, read_unless_over_limit};

const VOLATILE: FunctionFlags = FunctionFlags::SQLITE_UTF8.union(FunctionFlags::SQLITE_INNOCUOUS);
const PURE: FunctionFlags = VOLATILE.union(FunctionFlags::SQLITE_DETERMINISTIC);

/// A pure function. It is never called with a NULL argument, and returns `None` for NULL.
type Scalar = fn(&[Value]) -> Result<Option<Value<'static>>>;

/// What every SQLite connection needs before it runs a client's statement or applies one.
pub(crate) fn set_up(host: &Host) -> SetUp {
    let host = host.clone();
    Arc::new(move |connection| {
        let host = host.clone();
        register_functions(connection, move || host.random_bytes())
    })
}

/// Registers all our functions on `connection`. `draw` supplies the random bytes of a UUID.
pub(crate) fn register_functions(
    connection: &Connection,
    draw: impl Fn() -> [u8; 16] + Send + 'static,
) -> rusqlite::Result<()> {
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
    tally::register(connection)?;
    conversions::register(connection)
}

fn argument<'a>(call: &'a Context, index: usize) -> Value<'a> {
    read_unless_over_limit(|| call.get_raw(index).into()).unwrap_or(Value::Null)
}

fn bad_argument(value: &Value, wanted: &str) -> SqlError {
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
