//! `CEIL`, `FLOOR`, `ROUND` and `TRUNCATE`.

use std::cmp::Ordering;

use super::arithmetic::{MAX_SHOWN_SCALE, digits};
use super::domain::{Domain, decimal_type, finite, null_if_any};
use crate::sql::builtins::functions::{Binding, Call, Function};
use crate::sql::error::Result;
use crate::sql::types::{DataType, Datum, Decimal, Environment, Type, WORKING_DIGITS};

pub(super) const ALL: &[Function] = &[
    Function::scalar(&["ceil", "ceiling"], 1..=1, whole_type, |call| {
        to_whole(call, Ordering::Greater)
    }),
    Function::scalar(&["floor"], 1..=1, whole_type, |call| to_whole(call, Ordering::Less)),
    Function::scalar(
        &["round"],
        1..=2,
        |it| Rounding::Nearest.result_type(it),
        |call| Rounding::Nearest.apply(call),
    ),
    Function::scalar(
        &["truncate"],
        2..=2,
        |it| Rounding::TowardZero.result_type(it),
        |call| Rounding::TowardZero.apply(call),
    ),
];

/// A decimal that rounds to no more whole digits than this becomes a `BIGINT`.
const MAX_INTEGER_DIGITS: u8 = 18;

fn whole_type(binding: &Binding) -> Result<Type> {
    let (whole_digits, scale) = digits(binding, 0);
    let decimal = match whole_digits + u8::from(scale > 0) {
        ..=MAX_INTEGER_DIGITS => DataType::BIGINT,
        whole_digits => decimal_type(whole_digits, 0),
    };
    Ok(null_if_any(Domain::of_lone(&binding.arguments[0].of.data_type).data_type(decimal), binding))
}

/// The nearest whole number on one side of the argument.
fn to_whole(call: &Call, side: Ordering) -> Result<Datum<'static>> {
    let operand = &call.arguments[0];
    match Domain::of_lone_operand(operand) {
        Domain::Signed | Domain::Unsigned => operand.integer(call.environment).map(Datum::Integer),
        Domain::Decimal => {
            let number = operand.decimal(call.environment)?;
            let mut whole = number.truncate(0);
            if number.compare(&whole) == side {
                whole = whole.plus(&Decimal::from(side as i64));
            }
            match call.result.data_type {
                DataType::Decimal { .. } => Ok(Datum::Decimal(whole)),
                _ => Domain::Signed.integer(
                    whole.whole(),
                    if side.is_lt() { "floor" } else { "ceiling" },
                    call,
                ),
            }
        }
        Domain::Double | Domain::Dynamic => {
            let number = operand.double(call.environment)?;
            Ok(Datum::Double(if side.is_lt() { number.floor() } else { number.ceil() }))
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rounding {
    /// A half goes away from zero in an exact number, and to the even neighbour in a float.
    Nearest,
    TowardZero,
}

impl Rounding {
    /// A decimal keeps its scale unless the statement spells out a smaller one.
    fn result_type(self, binding: &Binding) -> Result<Type> {
        let (whole_digits, scale) = digits(binding, 0);
        let places = match binding.arguments.get(1).map(|places| &places.constant) {
            None => 0,
            Some(Some(places)) => places.integer(&Environment::default())?,
            Some(None) => scale.into(),
        };
        let kept = places.clamp(0, scale.min(MAX_SHOWN_SCALE).into()) as u8;
        let decimal = decimal_type(whole_digits + u8::from(self == Rounding::Nearest), kept);
        Ok(null_if_any(
            Domain::of_lone(&binding.arguments[0].of.data_type).data_type(decimal),
            binding,
        ))
    }

    fn apply(self, call: &Call) -> Result<Datum<'static>> {
        let operand = &call.arguments[0];
        let places = call.arguments.get(1).map_or(Ok(0), |it| it.integer(call.environment))?;
        let places = places.clamp(i16::MIN.into(), i16::MAX.into()) as i32;
        match Domain::of_lone_operand(operand) {
            Domain::Double | Domain::Dynamic => {
                finite(self.double(operand.double(call.environment)?, places), "round", call)
            }
            Domain::Decimal => {
                let number = operand.decimal(call.environment)?;
                let shown = match call.result.data_type {
                    DataType::Decimal { scale, .. } => scale.into(),
                    _ => number.scale() as i32,
                };
                Ok(Datum::Decimal(self.decimal(number, places.min(shown))))
            }
            domain => {
                let number = operand.decimal(call.environment)?;
                domain.integer(self.decimal(number, places.min(0)).whole(), "round", call)
            }
        }
    }

    fn decimal(self, number: Decimal, places: i32) -> Decimal {
        let zeros = (-places).clamp(0, WORKING_DIGITS as i32 + 1);
        let scale = places.max(0) as u32;
        let number = number.shifted(-zeros);
        match self {
            Rounding::Nearest => number.round(scale),
            Rounding::TowardZero => number.truncate(scale),
        }
        .shifted(zeros)
    }

    /// Scales, rounds and scales back in floating point, so that the errors of each step are MySQL's too.
    pub fn double(self, number: f64, places: i32) -> f64 {
        let to_whole = match self {
            Rounding::Nearest => f64::round_ties_even,
            Rounding::TowardZero => f64::trunc,
        };
        let power = match 10i64.checked_pow(places.unsigned_abs()) {
            Some(power) => power as f64,
            None => format!("1e{}", places.unsigned_abs()).parse().unwrap_or(f64::INFINITY),
        };
        match places {
            ..0 if power.is_infinite() => 0.0,
            ..0 => to_whole(number / power) * power,
            _ if (number * power).is_finite() => to_whole(number * power) / power,
            _ => number,
        }
    }
}
