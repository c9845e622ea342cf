//! What InfluxQL computes differently from SQLite. No client can spell these names, and nothing stores them.

use std::cell::RefCell;
use std::collections::VecDeque;

use regex::Regex;

use super::{Accumulator, Binding, Call, Function, Scalar};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Buckets, DataType, Datum, Environment, Pattern, Type, zone_named};

pub(super) const ALL: &[&[Function]] = &[&[
    scalar(&["#influx_compute"], 3, compute),
    scalar(&["#influx_matches"], 2, matches),
    scalar(&["#influx_signed"], 1, signed),
    scalar(&["#influx_bucket"], 4, |call| on_buckets(call, Buckets::start)),
    scalar(&["#influx_next_bucket"], 4, |call| on_buckets(call, Buckets::next)),
    scalar(&["#influx_require"], 2, require),
    Function::aggregate(&["#influx_carried"], 1..=1, dynamic, || Box::new(Carried(Datum::Null))),
]];

const MAX_CACHED_PATTERNS: usize = 16;

thread_local! {
    /// The newest come first.
    static PATTERNS: RefCell<VecDeque<Regex>> = const { RefCell::new(VecDeque::new()) };
}

const fn scalar(names: &'static [&'static str], arguments: usize, body: Scalar) -> Function {
    Function::scalar(names, arguments..=arguments, dynamic, body)
}

fn dynamic(_: &Binding) -> Result<Type> {
    Ok(Type::of(DataType::Any))
}

fn text<'a>(call: &'a Call, index: usize) -> Result<&'a str> {
    match &call.arguments[index].datum {
        Datum::Text(text) => Ok(text),
        _ => Err(mistyped()),
    }
}

fn integer(call: &Call, index: usize) -> Result<i64> {
    match call.arguments[index].datum {
        Datum::Integer(number) => Ok(number as i64),
        _ => Err(mistyped()),
    }
}

fn float(call: &Call, index: usize) -> Result<f64> {
    match call.arguments[index].datum {
        Datum::Double(number) => Ok(number),
        _ => integer(call, index).map(|number| number as f64),
    }
}

/// Outside a mesh, SQL can put anything into a measurement's table.
fn mistyped() -> SqlError {
    Code::BadValue.error("a point has a value that is not of its column's type")
}

/// The arguments are the name of an operator or a function, and two operands. Integers wrap around, and a
/// division by zero gives zero. SQLite turns a result that is not a number into NULL.
fn compute<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let name = text(call, 0)?;
    if let (Datum::Integer(left), Datum::Integer(right)) =
        (&call.arguments[1].datum, &call.arguments[2].datum)
        && let Some(result) = compute_integers(name, *left as i64, *right as i64)
    {
        return Ok(Datum::Integer(result.into()));
    }
    let left = float(call, 1)?;
    let right = float(call, 2)?;
    Ok(Datum::Double(match name {
        "+" => left + right,
        "-" => left - right,
        "*" => left * right,
        "/" if right == 0.0 => 0.0,
        "/" => left / right,
        "%" => left % right,
        "abs" => left.abs(),
        "ceil" => left.ceil(),
        "floor" => left.floor(),
        "round" => left.round(),
        "sqrt" => left.sqrt(),
        "pow" => left.powf(right),
        "exp" => left.exp(),
        "ln" => left.ln(),
        "log" => left.ln() / right.ln(),
        "log2" => left.log2(),
        "log10" => left.log10(),
        _ => return Err(mistyped()),
    }))
}

fn compute_integers(name: &str, left: i64, right: i64) -> Option<i64> {
    Some(match name {
        "+" => left.wrapping_add(right),
        "-" => left.wrapping_sub(right),
        "*" => left.wrapping_mul(right),
        "%" => left.checked_rem(right).unwrap_or(0),
        "&" => left & right,
        "|" => left | right,
        "^" => left ^ right,
        "abs" => left.wrapping_abs(),
        "ceil" | "floor" | "round" => left,
        _ => return None,
    })
}

fn matches<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let source = text(call, 1)?;
    PATTERNS.with_borrow_mut(|cache| {
        let known = cache.iter().position(|regex| regex.as_str() == source);
        if known.is_none() {
            cache.truncate(MAX_CACHED_PATTERNS - 1);
            cache.push_front(Pattern::compile(source)?);
        }
        Ok(Datum::Integer(cache[known.unwrap_or(0)].is_match(text(call, 0)?).into()))
    })
}

/// An unsigned field's value, for a computation. One that does not fit an `i64` is stored as a blob.
fn signed<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let too_large = |_| SqlError::unsupported("computing with an unsigned field of 2^63 or more");
    integer(call, 0).map(|number| Datum::Integer(number.into())).map_err(too_large)
}

/// The arguments are a time, and the length, the offset and the zone of the buckets.
fn on_buckets<'a>(call: &Call, find: fn(&Buckets, i64) -> i64) -> Result<Datum<'a>> {
    let buckets = Buckets {
        length_ns: integer(call, 1)?.max(1),
        offset_ns: integer(call, 2)?,
        zone: Some(zone_named(text(call, 3)?)?),
    };
    Ok(Datum::Integer(find(&buckets, integer(call, 0)?).into()))
}

/// Fails the statement with the second argument as its message, unless the first is true.
fn require<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    match integer(call, 0)? {
        0 => Err(Code::Other.error(text(call, 1)?)),
        _ => Ok(Datum::Integer(1)),
    }
}

/// The last value that was not NULL, in a window that only grows.
struct Carried(Datum<'static>);

impl Accumulator for Carried {
    fn add(&mut self, call: &Call) -> Result<()> {
        self.0 = call.arguments[0].datum.clone().into_owned();
        Ok(())
    }

    fn remove(&mut self, _: &Call) -> Result<()> {
        Err(SqlError::unsupported("carrying a value through a window that slides"))
    }

    fn result(&self, _: &Type, _: &Environment) -> Result<Datum<'static>> {
        Ok(self.0.clone())
    }
}
