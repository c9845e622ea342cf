//! The intervals into which InfluxQL's `GROUP BY time(…)` cuts time.

use jiff::Timestamp;
use jiff::tz::{TimeZone, TimeZoneDatabase};

use crate::sql::error::{Code, Result};

/// The zone that `tz('…')` names.
pub(in crate::sql) fn zone_named(name: &str) -> Result<TimeZone> {
    let zone = TimeZoneDatabase::bundled().get(name).ok();
    zone.filter(|zone| zone.iana_name() == Some(name))
        .ok_or_else(|| Code::Syntax.error(format!("unable to find time zone {name}")))
}

/// Buckets follow the zone's clock, so the one in which that clock is put forward or back is shorter or
/// longer. A bucket that is no longer than the change keeps its length.
#[derive(Clone, PartialEq)]
pub(in crate::sql) struct Buckets {
    /// It is above zero.
    pub length_ns: i64,
    pub offset_ns: i64,
    pub zone: Option<TimeZone>,
}

impl Buckets {
    /// The start of the bucket that holds `time`.
    pub fn start(&self, time: i64) -> i64 {
        let time = time.saturating_sub(self.offset_ns);
        let shift = self.shift_at(time);
        let start = time.saturating_sub(time.saturating_add(shift).rem_euclid(self.length_ns));
        let change = shift - self.shift_at(start);
        let start = start.saturating_add(if change.abs() < self.length_ns { change } else { 0 });
        start.saturating_add(self.offset_ns)
    }

    /// The start of the bucket after the one that starts at `start`.
    pub fn next(&self, start: i64) -> i64 {
        let plain = start.saturating_add(self.length_ns);
        // A bucket that has grown is still shorter than two.
        let beyond = [plain, plain.saturating_add(self.length_ns - 1)].map(|it| self.start(it));
        beyond.into_iter().find(|next| *next > start).unwrap_or(plain)
    }

    /// The times at which the zone's clock is put forward or back, in or next to the buckets from `first` to
    /// `last`.
    pub fn clock_changes(&self, first: i64, last: i64) -> impl Iterator<Item = i64> {
        let from = instant(first.saturating_sub(self.length_ns));
        let to = instant(self.next(last));
        let changes = self.zone.iter().flat_map(move |zone| zone.following(from));
        changes
            .map(|it| it.timestamp())
            .take_while(move |it| *it <= to)
            .map(|it| it.as_nanosecond() as i64)
    }

    /// Whether InfluxDB's empty buckets line up with its others around a change of the clock. It finds the empty
    /// ones by stepping, and corrects a step only once it has passed the change.
    pub fn steps_evenly_over(&self, change: i64) -> bool {
        let mut start =
            self.start(change.saturating_sub(self.length_ns).saturating_sub(self.length_ns));
        let mut shift = self.shift_at(start);
        (0..5).all(|_| {
            let plain = start.saturating_add(self.length_ns);
            let correction = std::mem::replace(&mut shift, self.shift_at(plain - 1)) - shift;
            let step = plain.saturating_add(if correction.abs() < self.length_ns {
                correction
            } else {
                0
            });
            let is_even = step == self.next(start) && self.start(step - 1) == start;
            start = step;
            is_even
        })
    }

    /// How far the zone's clock is ahead of UTC.
    fn shift_at(&self, time: i64) -> i64 {
        let seconds = self.zone.as_ref().map_or(0, |it| it.to_offset(instant(time)).seconds());
        i64::from(seconds) * 1_000_000_000
    }
}

fn instant(time: i64) -> Timestamp {
    Timestamp::from_nanosecond(time.into()).expect("64 bits span 584 years")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_follows_the_clock_of_its_zone() {
        const HOUR: i64 = 3_600_000_000_000;
        let zone = zone_named("Europe/Berlin").ok();
        let days = Buckets { length_ns: 24 * HOUR, offset_ns: 0, zone };
        for (noon, hours) in [("2024-03-31T12:00:00Z", 23), ("2024-10-27T12:00:00Z", 25)] {
            let start = days.start(noon.parse::<Timestamp>().unwrap().as_nanosecond() as i64);
            assert_eq!(days.next(start) - start, hours * HOUR);
            assert!(
                days.clock_changes(start, start).map(|it| days.steps_evenly_over(it)).eq([true])
            );
        }
    }
}
