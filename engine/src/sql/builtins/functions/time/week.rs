//! The eight ways in which MySQL numbers weeks.

use crate::sql::types::time::Date;

#[derive(Clone, Copy)]
pub(super) struct WeekMode {
    starts_on_monday: bool,
    /// Week 1 is the first that has four days in the year. If not, it is the first that has all seven.
    needs_four_days: bool,
    /// A week keeps its number across the new year. If not, the days before week 1 are week 0.
    spans_years: bool,
}

impl WeekMode {
    /// The mode of this number, of which only the lowest three bits count.
    pub fn new(number: i64) -> WeekMode {
        let starts_on_monday = number & 1 != 0;
        WeekMode {
            starts_on_monday,
            needs_four_days: starts_on_monday != (number & 4 != 0),
            spans_years: number & 2 != 0,
        }
    }

    pub fn spanning_years(self) -> WeekMode {
        WeekMode { spans_years: true, ..self }
    }

    /// The day number on which week 1 starts, in a year that starts on the day of this number.
    pub fn first_week(self, new_year: i64) -> i64 {
        // The day of number 1 is a Sunday.
        let into_week = (new_year - 1 - i64::from(self.starts_on_monday)).rem_euclid(7);
        let latest = if self.needs_four_days { 3 } else { 0 };
        new_year - into_week + if into_week > latest { 7 } else { 0 }
    }

    /// The year that a date's week belongs to, and the number of that week.
    pub fn year_and_week(self, date: Date) -> (i64, i64) {
        let day = date.day_number();
        let year = i64::from(date.year);
        let first_week = |year: i64| self.first_week(new_year(year));
        let year = match self.spans_years {
            true if day < first_week(year) => year - 1,
            true if day >= first_week(year + 1) => year + 1,
            _ => year,
        };
        (year, (day - first_week(year)).div_euclid(7) + 1)
    }
}

/// The day number of 1 January, in a year from -1 to 10000.
pub(super) fn new_year(year: i64) -> i64 {
    match u16::try_from(year - 1) {
        Ok(year) => Date { year, month: 12, day: 31 }.day_number() + 1,
        Err(_) => 1 + 365 * year,
    }
}
