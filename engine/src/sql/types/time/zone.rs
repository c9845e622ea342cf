//! Time zones.
//!
//! Named zones come from a database in the binary and never from the machine's files, so that all members of
//! a cluster agree.

use jiff::Timestamp;
use jiff::tz::{self, AmbiguousOffset, Offset, TimeZoneDatabase};

use super::{DateTime, SECOND};
use crate::sql::error::{Code, Result};

#[derive(Clone, Debug)]
pub(in crate::sql) struct TimeZone(Rules);

#[derive(Clone, Debug)]
enum Rules {
    /// The server's own zone, which is always UTC.
    System,
    /// Holds the seconds east of UTC.
    Fixed(i32),
    Named(tz::TimeZone),
}

impl TimeZone {
    /// The zone that is called `SYSTEM`.
    pub const UTC: TimeZone = TimeZone(Rules::System);

    /// The zone that `SYSTEM`, an offset such as `+05:30`, or a name such as `Europe/Oslo` stands for.
    pub fn named(name: &str) -> Result<TimeZone> {
        let rules = if name.eq_ignore_ascii_case("SYSTEM") {
            Some(Rules::System)
        } else if name.starts_with(['+', '-']) {
            offset_seconds(name).map(Rules::Fixed)
        } else {
            let zone = TimeZoneDatabase::bundled().get(name).ok();
            zone.filter(|zone| !zone.is_unknown()).map(Rules::Named)
        };
        rules.map(TimeZone).ok_or_else(|| {
            Code::UnknownTimeZone.error(format!("Unknown or incorrect time zone: '{name:.64}'"))
        })
    }

    /// The names of all named zones, in order.
    pub fn names() -> Vec<String> {
        let mut names =
            Vec::from_iter(TimeZoneDatabase::bundled().available().map(|it| it.to_string()));
        names.sort();
        names
    }

    /// The name as `@@time_zone` shows it.
    pub fn name(&self) -> String {
        match &self.0 {
            Rules::System => "SYSTEM".into(),
            Rules::Fixed(seconds) => {
                let minutes = seconds.abs() / 60;
                format!(
                    "{}{:02}:{:02}",
                    if *seconds < 0 { '-' } else { '+' },
                    minutes / 60,
                    minutes % 60
                )
            }
            Rules::Named(zone) => zone.iana_name().unwrap_or("UTC").into(),
        }
    }

    pub fn is_utc(&self) -> bool {
        match &self.0 {
            Rules::System => true,
            Rules::Fixed(seconds) => *seconds == 0,
            Rules::Named(zone) => matches!(zone.iana_name(), Some("UTC" | "Etc/UTC")),
        }
    }

    /// A time that the clocks skipped becomes the moment at which they jumped, and one that they showed twice
    /// is the earlier. A value that is not in the calendar, or would leave it, stays as it is.
    pub fn to_utc(&self, local: DateTime) -> DateTime {
        let seconds = match &self.0 {
            Rules::System => Some(0),
            Rules::Fixed(seconds) => Some(i64::from(*seconds)),
            Rules::Named(zone) => lead_over_utc(zone, local),
        };
        shifted(local, -seconds.unwrap_or(0))
    }

    /// A value that is not in the calendar, or would leave it, stays as it is.
    #[expect(clippy::wrong_self_convention, reason = "it is the inverse of `to_utc`")]
    pub fn from_utc(&self, utc: DateTime) -> DateTime {
        let seconds = match &self.0 {
            Rules::System => 0,
            Rules::Fixed(seconds) => *seconds,
            Rules::Named(zone) => instant(utc).map_or(0, |it| zone.to_offset(it).seconds()),
        };
        shifted(utc, seconds.into())
    }
}

fn shifted(time: DateTime, seconds: i64) -> DateTime {
    if seconds == 0 || time.date.has_zero_part() {
        return time;
    }
    time.plus(seconds * SECOND).filter(|it| !it.date.is_zero()).unwrap_or(time)
}

/// The whole second of a time in UTC.
fn instant(utc: DateTime) -> Option<Timestamp> {
    Timestamp::from_second(utc.unix_micros().div_euclid(SECOND)).ok()
}

/// By how many seconds a local time is ahead of the time in UTC that it stands for.
fn lead_over_utc(zone: &tz::TimeZone, local: DateTime) -> Option<i64> {
    let as_if_utc = instant(local)?;
    let civil = Offset::UTC.to_datetime(as_if_utc);
    match zone.to_ambiguous_timestamp(civil).offset() {
        AmbiguousOffset::Unambiguous { offset } | AmbiguousOffset::Fold { before: offset, .. } => {
            Some(offset.seconds().into())
        }
        AmbiguousOffset::Gap { after, .. } => {
            let jump = zone.following(after.to_timestamp(civil).ok()?).next()?;
            Some(as_if_utc.as_second() - jump.timestamp().as_second())
        }
    }
}

/// Reads an offset from -13:59 to +14:00.
pub(super) fn offset_seconds(text: &str) -> Option<i32> {
    let number = |digits: &str| {
        let value =
            |sum: i32, digit: char| sum.checked_mul(10)?.checked_add(digit.to_digit(10)? as i32);
        digits.chars().try_fold(0, value).filter(|it| *it < 60)
    };
    let (hours, minutes) = text.strip_prefix(['+', '-'])?.split_once(':')?;
    let magnitude = number(hours)? * 60 + number(minutes)?;
    let signed = if text.starts_with('-') { -magnitude } else { magnitude };
    (text.len() >= 4 && !minutes.is_empty() && (-839..=840).contains(&signed))
        .then_some(signed * 60)
}
