//! Sums and differences of dates and times.

use std::mem::discriminant;

use super::interval::{Field, Interval, Unit};
use super::{Binding, Call, Function, integer, integer_type, text_type};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::time::{DateTime, MAX_DIGITS, Temporal, Time, Zeros, full_year};
use crate::sql::types::{DataType, Datum, Type};

/// The type of a sum that is a date or a time according to the text that it starts from.
const EITHER: DataType = DataType::Char(29);

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["date_add"], 3..=3, date_add_type, |call| date_add(call, 1))
        .with_numbers(|at| at == 1),
    Function::scalar(&["date_sub"], 3..=3, date_add_type, |call| date_add(call, -1))
        .with_numbers(|at| at == 1),
    Function::scalar(&["addtime"], 2..=2, add_time_type, |call| add_time(call, 1)),
    Function::scalar(&["subtime"], 2..=2, add_time_type, |call| add_time(call, -1)),
    Function::scalar(&["datediff"], 2..=2, integer_type, datediff),
    Function::scalar(&["timediff"], 2..=2, timediff_type, timediff),
    Function::scalar(&["timestampdiff"], 3..=3, integer_type, timestampdiff),
    Function::scalar(&["period_add"], 2..=2, period_type, period_add).with_numbers(|_| true),
    Function::scalar(&["period_diff"], 2..=2, period_type, |call| {
        let months =
            period_months(call, 0, "period_diff")? - period_months(call, 1, "period_diff")?;
        integer(Some(months))
    })
    .with_numbers(|_| true),
];

fn has_date(data_type: &DataType) -> bool {
    *data_type == DataType::Date || data_type.is_date_time()
}

/// The value in the call's type.
fn sum(call: &Call, value: Temporal) -> Datum<'static> {
    // A quotient has more digits than its type, which are dropped. So may a stored time, whose are kept.
    let is_quotient = matches!(call.arguments[1].datum, Datum::Decimal(_));
    let digits = if is_quotient { call.result.data_type.fraction_digits() } else { MAX_DIGITS };
    match (&call.result.data_type, value) {
        (DataType::Date, Temporal::Date(date)) => Datum::Date(date),
        (DataType::DateTime(_), Temporal::Date(date)) => Datum::DateTime(date.into()),
        (DataType::DateTime(_), Temporal::DateTime(time)) => {
            Datum::DateTime(time.truncated(digits))
        }
        (DataType::Time(_), _) => Datum::Time(value.time().truncated(digits)),
        (_, Temporal::Date(date)) => Datum::Text(date.stored().into()),
        (_, Temporal::DateTime(time)) => Datum::Text(time.stored().into()),
        (_, Temporal::Time(time)) => Datum::Text(time.stored().into()),
    }
}

fn date_add_type(binding: &Binding) -> Result<Type> {
    let unit = Unit::of_argument(&binding.arguments[2])?;
    let start = &binding.arguments[0].of.data_type;
    let digits = start.fraction_digits().max(match (unit.first, unit.last) {
        (_, Field::Microsecond) => MAX_DIGITS,
        (Field::Second, _) => binding.arguments[1].seconds_digits(),
        _ => 0,
    });
    Ok(Type::of(match start {
        DataType::Date if !unit.has_time() => DataType::Date,
        DataType::Time(_) if unit.first > Field::Day || unit.last == Field::Microsecond => {
            DataType::Time(digits)
        }
        start if start.is_temporal() => DataType::DateTime(digits),
        _ => return Ok(text_type(binding, EITHER)),
    }))
}

fn date_add(call: &Call, sign: i64) -> Result<Datum<'static>> {
    let unit = Unit::at(call, 2)?;
    let start = match (&call.arguments[0].datum, &call.result.data_type) {
        (Datum::Time(time), DataType::Time(_)) => Some(Temporal::Time(*time)),
        _ => call.arguments[0].date_or_date_time(Zeros::Refused, call.environment)?,
    };
    let Some(start) = start else { return Ok(Datum::Null) };
    let Some(interval) = unit.amount(call)? else { return call.time_overflow("date_add_interval") };
    let end = match (start.date_time(), interval.times(sign)) {
        (Some(time), Interval::Micros(micros)) => {
            DateTime::from_unix_micros(time.unix_micros().saturating_add(micros))
        }
        (Some(time), Interval::Months(months)) => {
            time.date.plus_months(months).map(|date| DateTime { date, ..time })
        }
        (None, Interval::Months(_)) => None,
        (None, Interval::Micros(micros)) => {
            let end = Time { micros: start.time().micros.saturating_add(micros) };
            return if end.clamped() == end {
                Ok(sum(call, Temporal::Time(end)))
            } else {
                call.time_overflow("time")
            };
        }
    };
    match (start, end) {
        (_, None) => call.time_overflow("datetime"),
        (Temporal::Date(_), Some(end)) if !unit.has_time() => {
            Ok(sum(call, Temporal::Date(end.date)))
        }
        (_, Some(end)) => Ok(sum(call, Temporal::DateTime(end))),
    }
}

fn add_time_type(binding: &Binding) -> Result<Type> {
    let start = &binding.arguments[0].of.data_type;
    let digits = start.fraction_digits().max(binding.arguments[1].time_digits());
    Ok(match start {
        DataType::Time(_) => Type::of(DataType::Time(digits)),
        start if has_date(start) => Type::of(DataType::DateTime(digits)),
        _ => text_type(binding, EITHER),
    })
}

pub(super) fn add_time(call: &Call, sign: i64) -> Result<Datum<'static>> {
    let start = match call.result.data_type {
        DataType::DateTime(_) => {
            call.arguments[0].date_or_date_time(Zeros::Allowed, call.environment)?
        }
        _ => call.arguments[0].time_or_date_time(call.environment)?,
    };
    let Some(start) = start else { return Ok(Datum::Null) };
    let Some(Temporal::Time(span)) = call.arguments[1].time_or_date_time(call.environment)? else {
        return Ok(Datum::Null);
    };
    let Some(start) = start.date_time() else {
        let end = Time { micros: start.time().micros + sign * span.micros };
        return Ok(sum(call, Temporal::Time(clamped(call, end)?)));
    };
    match DateTime::from_unix_micros(start.unix_micros() + sign * span.micros) {
        Some(end) if !end.date.is_zero() => Ok(sum(call, Temporal::DateTime(end))),
        None if start.date.year == 9999 => call.time_overflow("add_time"),
        _ => Ok(Datum::Null),
    }
}

fn clamped(call: &Call, time: Time) -> Result<Time> {
    call.clamp_time(time, &|| Ok(time.text(call.result.data_type.fraction_digits())))
}

fn datediff<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let dates = call.date_at(0)?.zip(call.date_at(1)?);
    integer(dates.map(|(end, start)| end.day_number() - start.day_number()))
}

fn timediff_type(binding: &Binding) -> Result<Type> {
    refuse_now(binding, "TIMEDIFF", "NOW()", "datetime('now', '+0 days')")?;
    let digits = binding.arguments[0].time_digits().max(binding.arguments[1].time_digits());
    Ok(Type::of(DataType::Time(digits)))
}

/// Values of different kinds have no difference.
fn timediff<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let any_is =
        |test: fn(&DataType) -> bool| call.arguments.iter().any(|it| test(&it.of.data_type));
    let is_dated = any_is(has_date);
    if is_dated && any_is(|it| matches!(it, DataType::Time(_))) {
        return Ok(Datum::Null);
    }
    let read = |index: usize| match is_dated {
        true => call.arguments[index].date_or_date_time(Zeros::Allowed, call.environment),
        false => call.arguments[index].time_or_date_time(call.environment),
    };
    let Some(end) = read(0)? else { return Ok(Datum::Null) };
    let Some(start) = read(1)?.filter(|start| discriminant(start) == discriminant(&end)) else {
        return Ok(Datum::Null);
    };
    let micros =
        |value: Temporal| value.date_time().map_or(value.time().micros, DateTime::micros_number);
    Ok(Datum::Time(clamped(call, Time { micros: micros(end) - micros(start) })?))
}

fn timestampdiff<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let unit = Unit::at(call, 0)?;
    let Some(start) = call.date_time_at(1, Zeros::Refused)? else { return Ok(Datum::Null) };
    integer(call.date_time_at(2, Zeros::Refused)?.map(|end| match unit.first.length() {
        Interval::Micros(length) => (end.micros_number() - start.micros_number()) / length,
        Interval::Months(length) if end < start => -whole_months(end, start) / length,
        Interval::Months(length) => whole_months(start, end) / length,
    }))
}

fn whole_months(start: DateTime, end: DateTime) -> i64 {
    let month = |time: DateTime| i64::from(time.date.year) * 12 + i64::from(time.date.month);
    let is_short = (end.date.day, end.time()) < (start.date.day, start.time());
    month(end) - month(start) - i64::from(is_short)
}

fn period_type(binding: &Binding) -> Result<Type> {
    let nullable = binding.arguments.iter().any(|argument| argument.of.nullable);
    Ok(Type { nullable, ..Type::of(DataType::BIGINT) })
}

/// Reads `YYYYMM` or `YYMM` as the months since the year 0.
fn period_months(call: &Call, index: usize, function: &str) -> Result<i64> {
    let period = call.count_at(index)?;
    if !(1..=12).contains(&(period % 100)) {
        return Err(Code::BadArguments.error(format!("Incorrect arguments to {function}")));
    }
    let year = if period < 10_000 { full_year(period / 100) } else { period / 100 };
    Ok(year * 12 + period % 100 - 1)
}

/// Sums wrap around as unsigned numbers, as they do in MySQL.
fn period_add<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let added = call.arguments[1].integer(call.environment)? as i64;
    let months = period_months(call, 0, "period_add")?.wrapping_add(added) as u64;
    let year = (months / 12) as i64;
    let year = if year < 100 { full_year(year) } else { year };
    let period = year.wrapping_mul(100).wrapping_add((months % 12) as i64 + 1);
    integer(Some(if months == 0 { 0 } else { period }))
}

/// To SQLite's function of the same name, `'now'` is the present. To MySQL's it is no time, and gives NULL.
pub(super) fn refuse_now(
    binding: &Binding,
    function: &str,
    mysql: &str,
    sqlite: &str,
) -> Result<()> {
    let mut spellings = binding.arguments.iter().filter_map(|argument| argument.spelling());
    if spellings.any(|text| text.eq_ignore_ascii_case(b"now")) {
        return Err(SqlError::unsupported(format!(
            "'now' in {function}(), which gives NULL in MySQL; write MySQL's {mysql} or SQLite's {sqlite}"
        )));
    }
    Ok(())
}
