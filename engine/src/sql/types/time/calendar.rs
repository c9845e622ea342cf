//! MySQL's calendar. It is the Gregorian one, except that the year 0 has no leap day.

use jiff::{SignedDuration, civil};

use super::{DAY, Date, DateTime};

/// The day number of 1970-01-01.
const UNIX_EPOCH_DAY: i64 = 719_528;
const UNIX_EPOCH: civil::Date = civil::date(1970, 1, 1);
/// The day number of 9999-12-31.
const LAST_DAY: i64 = 3_652_424;

impl Date {
    fn first_of_month(self) -> civil::Date {
        civil::date(self.year.min(9999) as i16, self.month.clamp(1, 12) as i8, 1)
    }

    pub fn days_in_month(self) -> u8 {
        if (self.year, self.month) == (0, 2) {
            28
        } else {
            self.first_of_month().days_in_month() as u8
        }
    }

    /// Whether the date is in the calendar, or would be but for a month or a day of zero.
    pub fn is_valid(self) -> bool {
        self.year <= 9999 && self.month <= 12 && self.day <= self.days_in_month()
    }

    /// The number that `TO_DAYS` gives: 1 for 0000-01-01. A day or month of zero is the one before the first.
    pub fn day_number(self) -> i64 {
        let first = self.first_of_month().duration_since(UNIX_EPOCH).as_hours() / 24;
        let correction = match (self.year, self.month) {
            (0, 0) => return 0,
            (0, 1 | 2) => 1,
            (_, 0) => -31,
            _ => 0,
        };
        UNIX_EPOCH_DAY + first + correction + i64::from(self.day) - 1
    }

    /// Returns `None` outside the years 0 to 9999. As in MySQL, every day of the year 0 is the zero date.
    pub fn from_day_number(number: i64) -> Option<Date> {
        match number {
            0..=365 => Some(Date::ZERO),
            366..=LAST_DAY => {
                let since_epoch = SignedDuration::from_hours((number - UNIX_EPOCH_DAY) * 24);
                let date = UNIX_EPOCH.checked_add(since_epoch).ok()?;
                Some(Date {
                    year: date.year() as u16,
                    month: date.month() as u8,
                    day: date.day() as u8,
                })
            }
            _ => None,
        }
    }

    /// Counts from 0 for Monday.
    pub fn weekday(self) -> u8 {
        (self.day_number() + 5).rem_euclid(7) as u8
    }

    pub fn day_of_year(self) -> i64 {
        self.day_number() - Date { month: 1, day: 1, ..self }.day_number() + 1
    }

    /// A day that the new month lacks becomes its last. Returns `None` outside the years 0 to 9999.
    pub fn plus_months(self, months: i64) -> Option<Date> {
        let months = months.checked_add(i64::from(self.year) * 12 + i64::from(self.month) - 1)?;
        (0..10_000 * 12).contains(&months).then(|| {
            let date = Date { year: (months / 12) as u16, month: (months % 12) as u8 + 1, ..self };
            Date { day: date.day.min(date.days_in_month()), ..date }
        })
    }
}

impl DateTime {
    /// Microseconds since the start of day number 0.
    pub fn micros_number(self) -> i64 {
        self.date.day_number() * DAY + self.time().micros
    }

    /// Microseconds since 1970, if the value is in UTC.
    pub fn unix_micros(self) -> i64 {
        self.micros_number() - UNIX_EPOCH_DAY * DAY
    }

    /// The time in UTC. Returns `None` outside the years 0 to 9999.
    pub fn from_unix_micros(micros: i64) -> Option<DateTime> {
        let date = Date::from_day_number(micros.div_euclid(DAY) + UNIX_EPOCH_DAY)?;
        Some(date.at(micros.rem_euclid(DAY)))
    }

    /// Returns `None` on leaving the years 0 to 9999, or a day that is not in the calendar.
    pub fn plus(self, micros: i64) -> Option<DateTime> {
        match self.time().micros.checked_add(micros)? {
            same_day @ 0..DAY => Some(self.date.at(same_day)),
            _ if self.date.has_zero_part() => None,
            _ => DateTime::from_unix_micros(self.unix_micros().checked_add(micros)?),
        }
    }
}
