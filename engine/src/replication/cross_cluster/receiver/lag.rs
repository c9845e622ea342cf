//! How far the copies are behind the master, judged by the last changes that the master reports. No I/O.
//!
//! The tasks that have been pulled cannot show the lag, because a master may withhold tasks or send them
//! slowly.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crate::host::Instant;
use crate::log::Position;

/// For each database, from what its copy holds to the master's last change.
type Lacking = BTreeMap<String, Range<Position>>;

#[derive(Default)]
pub(super) struct LagTracker {
    /// The oldest report from the master that the copies have not caught up with, and when it came.
    goal: Option<(Instant, Lacking)>,
    /// The time of the master's latest report that the copies have caught up with.
    reached: Option<Instant>,
}

impl LagTracker {
    pub fn hear(&mut self, now: Instant, lacking: Lacking, has_copies: bool) {
        let is_reached = |(_, goal): &mut (Instant, Lacking)| {
            goal.iter().all(|(name, old)| lacking.get(name).is_none_or(|new| new.start >= old.end))
        };
        let passed = self.goal.take_if(is_reached).map(|(heard, _)| heard);
        let reached = if lacking.is_empty() { Some(now) } else { passed };
        self.reached = reached.filter(|_| has_copies).or(self.reached);
        if !lacking.is_empty() {
            self.goal.get_or_insert((now, lacking));
        }
    }

    /// For how long a change has been known to be missing.
    pub fn lag(&self, now: Instant) -> Duration {
        self.goal.as_ref().map_or(Duration::ZERO, |(heard, _)| now.since(*heard))
    }

    /// For how long changes may have been missing. `None` if the copies have never been complete.
    pub fn staleness(&self, now: Instant) -> Option<Duration> {
        self.reached.map(|heard| now.since(heard))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_that_keeps_up_is_never_long_behind_and_one_that_stands_is() {
        let second = |count| Instant(Duration::from_secs(count));
        let lag_after = |held: fn(u64) -> u64| {
            let mut lag_tracker = LagTracker::default();
            for now in 1..=10 {
                let lacking = [("app".to_owned(), Position(held(now))..Position(now))];
                lag_tracker.hear(second(now), lacking.into(), true);
            }
            (
                lag_tracker.lag(second(10)).as_secs(),
                lag_tracker.staleness(second(10)).map(|it| it.as_secs()),
            )
        };
        assert_eq!(lag_after(|now| now - 1), (0, Some(1)));
        assert_eq!(lag_after(|_| 0), (9, None));
    }
}
