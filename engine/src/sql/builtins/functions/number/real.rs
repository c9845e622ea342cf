//! Functions of floating-point numbers.

use std::f64::consts::PI;

use super::domain::{finite, null_if_any};
use crate::sql::builtins::functions::{Binding, Call, Function, MANY, Purity};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, Datum, Type};

pub(super) const ALL: &[Function] = &[
    Function::scalar(&["pow", "power"], 2..=2, double, |call| {
        finite(argument(call, 0)?.powf(argument(call, 1)?), "pow", call)
    }),
    Function::scalar(&["exp"], 1..=1, double, |call| finite(argument(call, 0)?.exp(), "exp", call)),
    Function::scalar(&["sqrt"], 1..=1, double, |call| partial(call, f64::sqrt)),
    Function::scalar(&["ln"], 1..=1, double, |call| logarithm(call, f64::ln)),
    Function::scalar(&["log"], 1..=2, double, logarithm_to_base),
    Function::scalar(&["log2"], 1..=1, double, |call| logarithm(call, f64::log2)),
    Function::scalar(&["log10"], 1..=1, double, |call| logarithm(call, f64::log10)),
    Function::scalar(&["pi"], 0..=0, certain_double, |_| Ok(Datum::Double(PI))),
    Function::scalar(&["sin"], 1..=1, double, |call| partial(call, f64::sin)),
    Function::scalar(&["cos"], 1..=1, double, |call| partial(call, f64::cos)),
    Function::scalar(&["tan"], 1..=1, double, |call| partial(call, f64::tan)),
    Function::scalar(&["cot"], 1..=1, double, |call| {
        finite(1.0 / argument(call, 0)?.tan(), "cot", call)
    }),
    Function::scalar(&["asin"], 1..=1, double, |call| partial(call, f64::asin)),
    Function::scalar(&["acos"], 1..=1, double, |call| partial(call, f64::acos)),
    Function::scalar(&["atan", "atan2"], 1..=2, double, |call| match call.arguments {
        [_] => partial(call, f64::atan),
        _ => Ok(Datum::Double(argument(call, 0)?.atan2(argument(call, 1)?))),
    }),
    Function::scalar(&["degrees"], 1..=1, certain_double, |call| {
        finite(argument(call, 0)? * (180.0 / PI) + 0.0, "degrees", call)
    }),
    Function::scalar(&["radians"], 1..=1, certain_double, |call| {
        finite(argument(call, 0)? * (PI / 180.0) + 0.0, "radians", call)
    }),
    Function::scalar(&["rand"], 0..=1, random_type, random).with_purity(Purity::Volatile),
    Function::scalar(&["interval"], 2..=MANY, interval_type, interval).taking_null(),
];

fn double(_: &Binding) -> Result<Type> {
    Ok(Type::of(DataType::Double))
}

fn certain_double(binding: &Binding) -> Result<Type> {
    Ok(null_if_any(DataType::Double, binding))
}

fn argument(call: &Call, at: usize) -> Result<f64> {
    call.arguments[at].double(call.environment)
}

/// Applies a function that is NULL where it has no value.
fn partial(call: &Call, function: fn(f64) -> f64) -> Result<Datum<'static>> {
    let result = function(argument(call, 0)?);
    Ok(if result.is_nan() { Datum::Null } else { Datum::Double(result) })
}

fn no_logarithm(call: &Call) -> Result<Datum<'static>> {
    call.environment.adjusted(Code::BadLogarithm.error("Invalid argument for logarithm"))?;
    Ok(Datum::Null)
}

fn logarithm(call: &Call, function: fn(f64) -> f64) -> Result<Datum<'static>> {
    let number = argument(call, 0)?;
    if number > 0.0 { Ok(Datum::Double(function(number))) } else { no_logarithm(call) }
}

fn logarithm_to_base<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    if call.arguments.len() == 1 {
        return logarithm(call, f64::ln);
    }
    let base = argument(call, 0)?;
    if base <= 0.0 {
        return no_logarithm(call);
    }
    let number = argument(call, 1)?;
    if number <= 0.0 || base == 1.0 {
        return no_logarithm(call);
    }
    Ok(Datum::Double(number.ln() / base.ln()))
}

/// A seed starts a sequence that goes on from row to row, and a call keeps nothing between rows.
fn random_type(binding: &Binding) -> Result<Type> {
    match binding.arguments {
        [] => certain_double(binding),
        _ => Err(SqlError::unsupported("RAND with a seed")),
    }
}

fn random<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let range = 1u64 << f64::MANTISSA_DIGITS;
    let drawn = u128::from_le_bytes((call.draw)()) as u64 % range;
    Ok(Datum::Double(drawn as f64 / range as f64))
}

fn interval_type(_: &Binding) -> Result<Type> {
    Ok(Type { nullable: false, ..Type::of(DataType::BIGINT) })
}

/// Counts the bounds that come before the first one above the number.
fn interval<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let (number, bounds) = (&call.arguments[0], &call.arguments[1..]);
    if number.is_null() {
        return Ok(Datum::Integer(-1));
    }
    let is_exact = |datum: &Datum| matches!(datum, Datum::Integer(_) | Datum::Decimal(_));
    let approximate = number.double(call.environment)?;
    for (passed, bound) in bounds.iter().enumerate().filter(|(_, bound)| !bound.is_null()) {
        let is_above = if is_exact(&number.datum) && is_exact(&bound.datum) {
            bound.decimal(call.environment)?.compare(&number.decimal(call.environment)?).is_gt()
        } else {
            bound.double(call.environment)? > approximate
        };
        if is_above {
            return Ok(Datum::Integer(passed as i128));
        }
    }
    Ok(Datum::Integer(bounds.len() as i128))
}
