//! The units of `INTERVAL` and `EXTRACT`, and the amounts that are given in them.

use super::{Argument, Call};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::Operand;
use crate::sql::types::time::{DAY, HOUR, MAX_DIGITS, MINUTE, SECOND, Scanner, is_space};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::EnumString)]
#[strum(serialize_all = "UPPERCASE")]
pub(super) enum Field {
    Year,
    Quarter,
    Month,
    Week,
    Day,
    Hour,
    Minute,
    Second,
    Microsecond,
}

/// The fields from `first` to `last`, which are the same in a simple unit.
#[derive(Clone, Copy)]
pub(super) struct Unit {
    pub first: Field,
    pub last: Field,
}

/// A length of time. Months have no fixed length, and no unit mixes them with days.
#[derive(Clone, Copy)]
pub(super) enum Interval {
    Months(i64),
    Micros(i64),
}

impl Field {
    pub fn length(self) -> Interval {
        match self {
            Field::Year => Interval::Months(12),
            Field::Quarter => Interval::Months(3),
            Field::Month => Interval::Months(1),
            Field::Week => Interval::Micros(7 * DAY),
            Field::Day => Interval::Micros(DAY),
            Field::Hour => Interval::Micros(HOUR),
            Field::Minute => Interval::Micros(MINUTE),
            Field::Second => Interval::Micros(SECOND),
            Field::Microsecond => Interval::Micros(1),
        }
    }
}

impl Interval {
    /// The product stops at the bounds of its type, which are far outside the calendar.
    pub fn times(self, factor: i64) -> Interval {
        match self {
            Interval::Months(months) => Interval::Months(months.saturating_mul(factor)),
            Interval::Micros(micros) => Interval::Micros(micros.saturating_mul(factor)),
        }
    }

    fn count(self) -> i64 {
        let (Interval::Months(count) | Interval::Micros(count)) = self;
        count
    }
}

fn unknown_unit() -> SqlError {
    Code::Syntax.error("Expected a unit of time, such as DAY or HOUR_MINUTE")
}

impl Unit {
    fn named(name: &str) -> Option<Unit> {
        let (first, last) = name.split_once('_').unwrap_or((name, name));
        let unit = Unit { first: first.parse().ok()?, last: last.parse().ok()? };
        let is_of_months = (unit.first, unit.last) == (Field::Year, Field::Month);
        (first == last || is_of_months || (Field::Day..unit.last).contains(&unit.first))
            .then_some(unit)
    }

    pub fn of_argument(argument: &Argument) -> Result<Unit> {
        let name = argument.spelling().and_then(|name| str::from_utf8(name).ok());
        name.and_then(Unit::named).ok_or_else(unknown_unit)
    }

    pub fn at(call: &Call, index: usize) -> Result<Unit> {
        Unit::named(&call.arguments[index].text(call.environment)?).ok_or_else(unknown_unit)
    }

    pub fn has_time(self) -> bool {
        self.last > Field::Day
    }

    pub fn fields(self) -> impl DoubleEndedIterator<Item = Field> {
        use Field::{Day, Hour, Microsecond, Minute, Month, Quarter, Second, Week, Year};
        let all = [Year, Quarter, Month, Week, Day, Hour, Minute, Second, Microsecond];
        all.into_iter().filter(move |field| match field {
            Quarter => self.first == Quarter,
            _ => (self.first..=self.last).contains(field),
        })
    }

    /// Reads the amount in the call's second argument. Returns `None` if it has more fields than the unit.
    pub fn amount(self, call: &Call) -> Result<Option<Interval>> {
        let amount: &Operand = &call.arguments[1];
        Ok(match self.first {
            _ if self.first != self.last => {
                self.compound(amount.text(call.environment)?.as_bytes())
            }
            Field::Second => Some(Interval::Micros(amount.numeral(call.environment)?.micros())),
            field => Some(field.length().times(amount.integer(call.environment)? as i64)),
        })
    }

    /// Anything but a digit divides the fields, and those that are missing are the leading ones.
    fn compound(self, text: &[u8]) -> Option<Interval> {
        let mut scanner = Scanner(text);
        scanner.take_while(is_space);
        let sign = if scanner.take(b'-') { -1 } else { 1 };
        let mut numbers = Vec::new();
        scanner.take_while(|it| !it.is_ascii_digit());
        for _ in self.fields() {
            if scanner.is_at_digit() {
                numbers.push(scanner.number(usize::MAX));
                scanner.take_while(|it| !it.is_ascii_digit());
            }
        }
        let mut total: i64 = 0;
        for (field, (number, digits)) in self.fields().rev().zip(numbers.into_iter().rev()) {
            let length = match field {
                Field::Microsecond => {
                    10i64.pow(usize::from(MAX_DIGITS).saturating_sub(digits) as u32)
                }
                _ => field.length().count(),
            };
            total = total.saturating_add(number.saturating_mul(length));
        }
        let least = if self.last == Field::Month { Field::Month } else { Field::Microsecond };
        scanner.0.is_empty().then_some(least.length().times(sign * total))
    }
}
