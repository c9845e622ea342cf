//! The functions that make a date or a time of other values.

use super::arithmetic::{add_time, refuse_now};
use super::week::new_year;
use super::{Binding, Call, Function, date_type, or_null};
use crate::sql::error::{Code, Result};
use crate::sql::types::time::{Date, HOUR, MINUTE, Numeral, Time, Zeros, full_year};
use crate::sql::types::{DataType, Datum, Purpose, Type};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["date"], 1..=1, date_of_type, cast),
    Function::scalar(&["time"], 1..=1, time_of_type, cast),
    Function::scalar(&["timestamp"], 1..=2, timestamp_type, |call| match call.arguments {
        [_] => cast(call),
        _ => add_time(call, 1),
    }),
    Function::scalar(&["last_day"], 1..=1, date_type, last_day),
    Function::scalar(&["from_days"], 1..=1, date_type, from_days).with_numbers(|_| true),
    Function::scalar(&["makedate"], 2..=2, date_type, makedate).with_numbers(|_| true),
    Function::scalar(&["maketime"], 3..=3, seconds_type, maketime).with_numbers(|_| true),
    Function::scalar(&["sec_to_time"], 1..=1, seconds_type, sec_to_time).with_numbers(|_| true),
];

fn date_of_type(binding: &Binding) -> Result<Type> {
    refuse_now(binding, "DATE", "CURDATE()", "date('now', '+0 days')")?;
    date_type(binding)
}

fn time_of_type(binding: &Binding) -> Result<Type> {
    refuse_now(binding, "TIME", "CURTIME()", "time('now', '+0 days')")?;
    Ok(Type::of(DataType::Time(binding.arguments[0].time_digits())))
}

fn timestamp_type(binding: &Binding) -> Result<Type> {
    let added = binding.arguments.get(1).map_or(0, |time| time.time_digits());
    Ok(Type::of(DataType::DateTime(binding.arguments[0].date_time_digits().max(added))))
}

/// A time whose seconds are the last argument.
fn seconds_type(binding: &Binding) -> Result<Type> {
    Ok(Type::of(DataType::Time(binding.arguments.last().map_or(0, |it| it.seconds_digits()))))
}

fn cast<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    call.arguments[0].clone().convert(call.result, Purpose::Cast, call.environment)
}

fn last_day<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let Some(time) = call.date_time_at(0, Zeros::Allowed)? else { return Ok(Datum::Null) };
    let date = time.date;
    if date.month == 0 {
        call.environment
            .adjusted(Code::BadTime.error(format!("Incorrect datetime value: '{date}'")))?;
        return Ok(Datum::Null);
    }
    Ok(Datum::Date(Date { day: date.days_in_month(), ..date }))
}

fn from_days<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    match call.count_at(0)? {
        // These are the first days of the year 10000. Any other day outside the calendar is the zero date.
        3_652_425..3_652_500 => call.time_overflow("from_days"),
        number => Ok(Datum::Date(Date::from_day_number(number).unwrap_or_default())),
    }
}

fn makedate<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let year = call.count_at(0)?;
    let day = call.count_at(1)?;
    if !(0..=9999).contains(&year) || day < 1 {
        return Ok(Datum::Null);
    }
    let year = if year < 100 { full_year(year) } else { year };
    or_null(Date::from_day_number(new_year(year).saturating_add(day - 1)), Datum::Date)
}

/// The microseconds in a number of seconds, to the digits of the call's type.
fn fitted_micros(call: &Call, seconds: Numeral) -> i64 {
    let carry = i64::from(seconds.fraction.rounds_up && call.environment.rounds_time());
    let micros = seconds.micros().saturating_add(if seconds.is_negative { -carry } else { carry });
    call.environment.fit_time(Time { micros }, call.result.data_type.fraction_digits()).micros
}

fn maketime<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let hours = call.count_at(0)?;
    let minute = call.count_at(1)?;
    let seconds = call.arguments[2].numeral(call.environment)?;
    if !(0..60).contains(&minute) || seconds.is_negative || seconds.whole > 59 {
        return Ok(Datum::Null);
    }
    let rest = minute * MINUTE + fitted_micros(call, seconds);
    let time = Time {
        micros: hours.saturating_mul(HOUR).saturating_add(if hours < 0 { -rest } else { rest }),
    };
    let written = || {
        let within_hour = Time { micros: rest }.text(call.result.data_type.fraction_digits());
        Ok(format!("{hours}{}", &within_hour[2..]))
    };
    Ok(Datum::Time(call.clamp_time(time, &written)?))
}

fn sec_to_time<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let seconds = &call.arguments[0];
    let time = Time { micros: fitted_micros(call, seconds.numeral(call.environment)?) };
    Ok(Datum::Time(call.clamp_time(time, &|| Ok(seconds.text(call.environment)?.into_owned()))?))
}
