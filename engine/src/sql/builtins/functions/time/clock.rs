//! The functions that read the clock or a time zone.

use super::super::Purity;
use super::{Binding, Call, Function, format, or_null};
use crate::sql::error::{Code, Result};
use crate::sql::types::time::{DateTime, SECOND, TimeZone, Zeros};
use crate::sql::types::{DataType, Datum, Decimal, Type};

/// The microseconds since 1970 that these functions work with. They end on 3001-01-18.
const UNIX_MICROS: std::ops::Range<i64> = 0..32_536_771_200 * SECOND;

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(
        &["now", "current_timestamp", "localtime", "localtimestamp"],
        0..=1,
        |binding| clock_type(binding, "now", DataType::DateTime),
        |call| reading(call, call.environment.now()),
    )
    .with_purity(Purity::Statement),
    // A statement reads the clock once, as in MySQL with `--sysdate-is-now`.
    Function::scalar(
        &["sysdate"],
        0..=1,
        |binding| clock_type(binding, "sysdate", DataType::DateTime),
        |call| reading(call, call.environment.now()),
    )
    .with_purity(Purity::Statement),
    Function::scalar(
        &["curdate", "current_date"],
        0..=0,
        |binding| clock_type(binding, "curdate", |_| DataType::Date),
        |call| reading(call, call.environment.now()),
    )
    .with_purity(Purity::Statement),
    Function::scalar(
        &["curtime", "current_time"],
        0..=1,
        |binding| clock_type(binding, "curtime", DataType::Time),
        |call| reading(call, call.environment.now()),
    )
    .with_purity(Purity::Statement),
    Function::scalar(
        &["utc_timestamp"],
        0..=1,
        |binding| clock_type(binding, "utc_timestamp", DataType::DateTime),
        |call| reading(call, call.environment.now_in_utc()),
    )
    .with_purity(Purity::Statement),
    Function::scalar(
        &["utc_date"],
        0..=0,
        |binding| clock_type(binding, "utc_date", |_| DataType::Date),
        |call| reading(call, call.environment.now_in_utc()),
    )
    .with_purity(Purity::Statement),
    Function::scalar(
        &["utc_time"],
        0..=1,
        |binding| clock_type(binding, "utc_time", DataType::Time),
        |call| reading(call, call.environment.now_in_utc()),
    )
    .with_purity(Purity::Statement),
    Function::scalar(&["unix_timestamp"], 0..=1, unix_timestamp_type, unix_timestamp)
        .with_purity(Purity::Statement),
    Function::scalar(&["from_unixtime"], 1..=2, from_unixtime_type, from_unixtime)
        .with_numbers(|at| at == 0)
        .with_purity(Purity::Statement),
    Function::scalar(
        &["convert_tz"],
        3..=3,
        |binding| Ok(Type::of(DataType::DateTime(binding.arguments[0].date_time_digits()))),
        convert_tz,
    ),
];

fn clock_type(binding: &Binding, name: &str, with_digits: fn(u8) -> DataType) -> Result<Type> {
    let digits = match binding.arguments.first().map(|it| it.constant.as_ref().map(|it| &it.datum))
    {
        None => 0,
        Some(Some(Datum::Integer(digits @ 0..=6))) => *digits as u8,
        Some(Some(Datum::Integer(digits @ 7..))) => {
            let message =
                format!("Too-big precision {digits} specified for '{name}'. Maximum is 6.");
            return Err(Code::PrecisionTooBig.error(message));
        }
        Some(_) => {
            return Err(Code::Syntax
                .error(format!("The precision of '{name}' must be a digit from 0 to 6")));
        }
    };
    Ok(Type { nullable: false, ..Type::of(with_digits(digits)) })
}

/// The part of the clock's time that the call's type holds. It is never rounded up.
fn reading(call: &Call, now: DateTime) -> Result<Datum<'static>> {
    let now = now.truncated(call.result.data_type.fraction_digits());
    Ok(match call.result.data_type {
        DataType::Date => Datum::Date(now.date),
        DataType::Time(_) => Datum::Time(now.time()),
        _ => Datum::DateTime(now),
    })
}

fn unix_timestamp_type(binding: &Binding) -> Result<Type> {
    let time = binding.arguments.first();
    let data_type = match time.map_or(0, |time| time.date_time_digits()) {
        0 => DataType::BIGINT,
        scale => DataType::Decimal { precision: 11 + scale, scale },
    };
    Ok(Type { nullable: time.is_some_and(|time| time.of.nullable), ..Type::of(data_type) })
}

/// What is no time, or out of range, gives 0.
fn unix_timestamp<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let micros = if call.arguments.is_empty() {
        call.environment.now_micros
    } else {
        let time = call.date_time_at(0, Zeros::Allowed)?.filter(|it| !it.date.has_zero_part());
        let micros = time.map(|time| call.environment.time_zone.to_utc(time).unix_micros());
        micros.filter(|micros| *micros >= SECOND && UNIX_MICROS.contains(micros)).unwrap_or(0)
    };
    let DataType::Decimal { scale, .. } = call.result.data_type else {
        return Ok(Datum::Integer((micros / SECOND).into()));
    };
    let seconds = Decimal::parse(&format!("{}.{:06}", micros / SECOND, micros % SECOND));
    or_null(seconds.map(|seconds| seconds.truncate(scale.into())), Datum::Decimal)
}

fn from_unixtime_type(binding: &Binding) -> Result<Type> {
    Ok(match binding.arguments {
        [seconds] => Type::of(DataType::DateTime(seconds.seconds_digits())),
        _ => format::formatted_type(binding)?,
    })
}

fn from_unixtime<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let environment = call.environment;
    let seconds = call.arguments[0].numeral(environment)?;
    let carry = seconds.fraction.rounds_up && environment.rounds_time();
    let micros = seconds.micros().saturating_add(carry.into());
    let utc = DateTime::from_unix_micros(micros)
        .filter(|_| !seconds.is_negative && UNIX_MICROS.contains(&micros));
    let Some(local) = utc.map(|utc| environment.time_zone.from_utc(utc)) else {
        return Ok(Datum::Null);
    };
    match call.arguments {
        [_] => Ok(Datum::DateTime(local.truncated(call.result.data_type.fraction_digits()))),
        _ => format::formatted(call, Some(local.date), local.time()),
    }
}

/// An unknown zone gives NULL, and a time that is out of range stays as it is.
fn convert_tz<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let from = TimeZone::named(&call.arguments[1].text(call.environment)?);
    let to = TimeZone::named(&call.arguments[2].text(call.environment)?);
    let (Ok(from), Ok(to)) = (from, to) else { return Ok(Datum::Null) };
    let converted = call.date_time_at(0, Zeros::Refused)?.map(|time| {
        let utc = from.to_utc(time);
        if (SECOND..UNIX_MICROS.end).contains(&utc.unix_micros()) { to.from_utc(utc) } else { time }
    });
    or_null(converted, Datum::DateTime)
}
