//! Exact decimal arithmetic, and the mathematical functions.

use rusqlite::functions::{Aggregate, Context};

use super::{Scalar, argument, bad_argument, integer, real, string};
use crate::sql::error::{Code, Result};
use crate::sql::types::{DataType, Decimal, MAX_DECIMAL_SCALE, Value};

type Output = Result<Option<Value<'static>>>;

pub(super) const ALL: &[(&str, i32, Scalar)] = &[
    ("decimal_add", 2, |it| text(decimal(&it[0])?.plus(&decimal(&it[1])?))),
    ("decimal_sub", 2, |it| text(decimal(&it[0])?.plus(&decimal(&it[1])?.negated()))),
    ("decimal_mul", 2, |it| text(decimal(&it[0])?.times(&decimal(&it[1])?))),
    ("decimal_div", 3, |it| {
        decimal(&it[0])?.divided_by(&decimal(&it[1])?, scale(&it[2])?).map_or(Ok(None), text)
    }),
    ("decimal_abs", 1, |it| Ok(Some(decimal(&it[0])?.to_string().replace('-', "").into()))),
    ("decimal_round", 1, |it| text(decimal(&it[0])?.round(0))),
    ("decimal_round", 2, |it| text(decimal(&it[0])?.round(scale(&it[1])?))),
    ("truncate", 2, truncate),
    ("to_unsigned", 1, to_unsigned),
    ("understudy_unsigned", 3, unsigned_arithmetic),
    ("bit_xor", 2, |it| Ok(Some((integer(&it[0])? ^ integer(&it[1])?).into()))),
    ("mod", 2, remainder),
    ("floor", 1, |it| to_whole(&it[0], f64::floor)),
    ("ceil", 1, |it| to_whole(&it[0], f64::ceil)),
    ("ceiling", 1, |it| to_whole(&it[0], f64::ceil)),
    ("pow", 2, |it| finite(real(&it[0])?.powf(real(&it[1])?))),
    ("power", 2, |it| finite(real(&it[0])?.powf(real(&it[1])?))),
    ("sqrt", 1, |it| finite(real(&it[0])?.sqrt())),
    ("exp", 1, |it| finite(real(&it[0])?.exp())),
    ("ln", 1, |it| finite(real(&it[0])?.ln())),
    ("log", 1, |it| finite(real(&it[0])?.ln())),
    ("log", 2, |it| finite(real(&it[1])?.log(real(&it[0])?))),
    ("log2", 1, |it| finite(real(&it[0])?.log2())),
    ("log10", 1, |it| finite(real(&it[0])?.log10())),
    ("sin", 1, |it| finite(real(&it[0])?.sin())),
    ("cos", 1, |it| finite(real(&it[0])?.cos())),
    ("tan", 1, |it| finite(real(&it[0])?.tan())),
    ("asin", 1, |it| finite(real(&it[0])?.asin())),
    ("acos", 1, |it| finite(real(&it[0])?.acos())),
    ("atan", 1, |it| finite(real(&it[0])?.atan())),
    ("atan2", 2, |it| finite(real(&it[0])?.atan2(real(&it[1])?))),
    ("radians", 1, |it| finite(real(&it[0])?.to_radians())),
    ("degrees", 1, |it| finite(real(&it[0])?.to_degrees())),
    ("pi", 0, |_| finite(std::f64::consts::PI)),
];

fn decimal(value: &Value) -> Result<Decimal> {
    Decimal::from_value(value).ok_or_else(|| bad_argument(value, "a decimal number"))
}

fn scale(value: &Value) -> Result<u32> {
    let digits =
        u32::try_from(integer(value)?).map_err(|_| bad_argument(value, "a count of digits"));
    Ok(digits?.min(MAX_DECIMAL_SCALE.into()))
}

fn text(number: Decimal) -> Output {
    Ok(Some(number.to_string().into()))
}

fn finite(number: f64) -> Output {
    Ok(number.is_finite().then_some(Value::Real(number)))
}

fn to_whole(value: &Value, round: fn(f64) -> f64) -> Output {
    let rounded = match value {
        Value::Integer(_) => value.borrowed(),
        _ => Value::Real(round(real(value)?)),
    };
    let whole = rounded.whole().and_then(|whole| i64::try_from(whole).ok());
    Ok(Some(whole.map_or(rounded.into_owned(), Value::Integer)))
}

fn truncate(arguments: &[Value]) -> Output {
    let cut = decimal(&arguments[0])?.truncate(scale(&arguments[1])?).to_string();
    Ok(Some(cut.parse().map_or(Value::Decimal(cut.into()), Value::Integer)))
}

fn remainder(arguments: &[Value]) -> Output {
    if let [Value::Integer(dividend), Value::Integer(divisor)] = arguments {
        return Ok(dividend.checked_rem(*divisor).map(Value::Integer));
    }
    let remainder = decimal(&arguments[0])?.remainder(&decimal(&arguments[1])?);
    Ok(remainder.map(|remainder| Value::Decimal(remainder.to_string().into())))
}

/// `CAST(x AS UNSIGNED)`, which wraps a negative number around.
fn to_unsigned(arguments: &[Value]) -> Output {
    let whole = decimal(&arguments[0])?.round(0).whole();
    let whole = whole.filter(|whole| (i64::MIN.into()..=u64::MAX.into()).contains(whole));
    let whole = whole.ok_or_else(|| bad_argument(&arguments[0], "a number of 64 bits"))?;
    Ok(Some(DataType::UNSIGNED.comparable(Value::from(whole as u64))))
}

/// Applies an operator to two numbers, either of which may be above `i64::MAX`.
fn unsigned_arithmetic(arguments: &[Value]) -> Output {
    let operator = string(&arguments[1])?;
    let (Some(left), Some(right)) = (arguments[0].whole(), arguments[2].whole()) else {
        let left = real(&arguments[0])?;
        let right = real(&arguments[2])?;
        return finite(match &*operator {
            "+" => left + right,
            "-" => left - right,
            "*" => left * right,
            "%" | "MOD" => left % right,
            "DIV" => (left / right).trunc(),
            _ => return Err(bad_argument(&arguments[2], "a whole number")),
        });
    };
    let shift = u32::try_from(right).unwrap_or(u32::MAX);
    let result = match &*operator {
        "+" => left.checked_add(right),
        "-" => left.checked_sub(right),
        "*" => left.checked_mul(right),
        "&" => Some(((left & right) as u64).into()),
        "|" => Some(((left | right) as u64).into()),
        "<<" => Some((left as u64).unbounded_shl(shift).into()),
        ">>" => Some((left as u64).unbounded_shr(shift).into()),
        _ if right == 0 => return Ok(None),
        "DIV" => left.checked_div(right),
        _ => left.checked_rem(right),
    };
    let result = result.filter(|result| (i64::MIN.into()..=u64::MAX.into()).contains(result));
    let result =
        result.ok_or_else(|| Code::OutOfRange.error("BIGINT UNSIGNED value is out of range"))?;
    Ok(Some(DataType::UNSIGNED.comparable(Value::Decimal(result.to_string().into()))))
}

pub(super) struct Sum;

impl Aggregate<Option<Decimal>, Option<String>> for Sum {
    fn init(&self, _: &mut Context) -> rusqlite::Result<Option<Decimal>> {
        Ok(None)
    }

    fn step(&self, call: &mut Context, sum: &mut Option<Decimal>) -> rusqlite::Result<()> {
        let value = argument(call, 0);
        if value != Value::Null {
            *sum = Some(sum.take().unwrap_or_default().plus(&decimal(&value)?));
        }
        Ok(())
    }

    fn finalize(
        &self,
        _: &mut Context,
        sum: Option<Option<Decimal>>,
    ) -> rusqlite::Result<Option<String>> {
        Ok(sum.flatten().map(|sum| sum.to_string()))
    }
}
