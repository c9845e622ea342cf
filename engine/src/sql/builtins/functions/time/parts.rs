//! The functions that take a number or a name from a date or a time.

use super::format::{MONTHS, WEEKDAYS};
use super::interval::{Field, Unit};
use super::week::WeekMode;
use super::{Binding, Call, Function, integer, integer_type, or_null, text_type};
use crate::sql::error::Result;
use crate::sql::types::time::{Date, SECOND, Temporal, Zeros};
use crate::sql::types::{DataType, Datum, Type};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["extract"], 2..=2, integer_type, extract),
    Function::scalar(&["year"], 1..=1, year_type, |call| part(call, Field::Year)),
    Function::scalar(&["quarter"], 1..=1, integer_type, |call| part(call, Field::Quarter)),
    Function::scalar(&["month"], 1..=1, integer_type, |call| part(call, Field::Month)),
    Function::scalar(&["dayofmonth", "day"], 1..=1, integer_type, |call| part(call, Field::Day)),
    Function::scalar(&["hour"], 1..=1, integer_type, |call| part(call, Field::Hour)),
    Function::scalar(&["minute"], 1..=1, integer_type, |call| part(call, Field::Minute)),
    Function::scalar(&["second"], 1..=1, integer_type, |call| part(call, Field::Second)),
    Function::scalar(&["microsecond"], 1..=1, integer_type, |call| part(call, Field::Microsecond)),
    Function::scalar(&["dayofyear"], 1..=1, integer_type, |call| of_date(call, Date::day_of_year)),
    Function::scalar(&["to_days"], 1..=1, integer_type, |call| of_date(call, Date::day_number)),
    Function::scalar(&["weekday"], 1..=1, integer_type, |call| {
        of_date(call, |it| it.weekday().into())
    }),
    Function::scalar(&["dayofweek"], 1..=1, integer_type, |call| {
        of_date(call, |date| i64::from(date.weekday() + 1) % 7 + 1)
    }),
    Function::scalar(&["weekofyear"], 1..=1, integer_type, |call| {
        of_date(call, |date| WeekMode::new(3).year_and_week(date).1)
    }),
    Function::scalar(&["week"], 1..=2, integer_type, |call| {
        integer(date_and_mode(call)?.map(|(date, mode)| mode.year_and_week(date).1))
    })
    .with_numbers(|at| at == 1)
    .taking_null(),
    Function::scalar(&["yearweek"], 1..=2, integer_type, |call| {
        let week =
            date_and_mode(call)?.map(|(date, mode)| mode.spanning_years().year_and_week(date));
        integer(week.map(|(year, week)| year * 100 + week))
    })
    .with_numbers(|at| at == 1)
    .taking_null(),
    Function::scalar(&["to_seconds"], 1..=1, integer_type, |call| {
        integer(call.date_time_at(0, Zeros::Refused)?.map(|time| time.micros_number() / SECOND))
    }),
    Function::scalar(&["time_to_sec"], 1..=1, integer_type, |call| {
        integer(call.arguments[0].time(call.environment)?.map(|time| time.micros / SECOND))
    }),
    // This is not one of MySQL's. Stored times do not sort as text, so they are compared and sorted by it.
    Function::scalar(&["time_order"], 1..=1, integer_type, |call| {
        integer(call.arguments[0].time(call.environment)?.map(|time| time.micros))
    }),
    Function::scalar(&["dayname"], 1..=1, name_type, |call| {
        or_null(
            call.date_at(0)?.map(|date| WEEKDAYS[usize::from(date.weekday())].into()),
            Datum::Text,
        )
    }),
    Function::scalar(&["monthname"], 1..=1, name_type, |call| {
        let index =
            call.date_time_at(0, Zeros::Allowed)?.and_then(|it| it.date.month.checked_sub(1));
        or_null(index.map(|index| MONTHS[usize::from(index)].into()), Datum::Text)
    }),
];

/// MySQL calls the result a `YEAR`, but does not pad it to four digits as that type does.
fn year_type(_: &Binding) -> Result<Type> {
    Ok(Type::of(DataType::Int { bytes: 2, unsigned: true }))
}

fn name_type(binding: &Binding) -> Result<Type> {
    Ok(text_type(binding, DataType::Varchar(9)))
}

fn of_date(call: &Call, number: fn(Date) -> i64) -> Result<Datum<'static>> {
    integer(call.date_at(0)?.map(number))
}

/// A mode that is missing or NULL is 0.
fn date_and_mode(call: &Call) -> Result<Option<(Date, WeekMode)>> {
    if call.arguments[0].is_null() {
        return Ok(None);
    }
    let Some(date) = call.date_at(0)? else { return Ok(None) };
    let has_mode = call.arguments.get(1).is_some_and(|mode| !mode.is_null());
    Ok(Some((date, WeekMode::new(if has_mode { call.count_at(1)? } else { 0 }))))
}

/// Reads an argument as the kind of value that has the field.
fn holder(call: &Call, index: usize, field: Field) -> Result<Option<Temporal>> {
    let argument = &call.arguments[index];
    match field {
        _ if field > Field::Day => argument.time_or_date_time(call.environment),
        _ => argument.date_or_date_time(Zeros::Allowed, call.environment),
    }
}

fn field_of(value: Temporal, field: Field) -> i64 {
    let date = value.date_time().unwrap_or_default().date;
    let time = value.time();
    match field {
        Field::Year => date.year.into(),
        Field::Quarter => date.month.div_ceil(3).into(),
        Field::Month => date.month.into(),
        Field::Week => WeekMode::new(0).year_and_week(date).1,
        Field::Day => date.day.into(),
        Field::Hour => time.hours().into(),
        Field::Minute => time.minute().into(),
        Field::Second => time.second().into(),
        Field::Microsecond => time.fraction().into(),
    }
}

fn part(call: &Call, field: Field) -> Result<Datum<'static>> {
    integer(holder(call, 0, field)?.map(|value| field_of(value, field)))
}

/// Writes the unit's fields one after the other, as the digits of a number.
fn extract<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let unit = Unit::at(call, 0)?;
    integer(holder(call, 1, unit.last)?.map(|value| {
        let digits = unit.fields().fold(0, |digits, field| {
            digits * if field == Field::Microsecond { SECOND } else { 100 } + field_of(value, field)
        });
        if value.time().micros < 0 { -digits } else { digits }
    }))
}
