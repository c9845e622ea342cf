//! What the clocks of a mesh show, and what may be concluded from them.
//!
//! Any one clock may be wrong by any amount, and any one node may have missed a change of retention policy.
//! So each report carries its sender's time, and no data is removed on the evidence of a single node.

use std::time::Duration;

use super::progress::VersionVector;
use crate::host::{Instant, Timestamp};

/// Clocks that differ by no more than this agree. It is far more than a report takes to arrive.
pub(super) const TOLERANCE: Duration = Duration::from_secs(60);

/// A peer's calendar time, and when this node heard it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Reading {
    /// `None` for a peer at the first format level, which does not report its time.
    pub time: Option<Timestamp>,
    pub heard: Instant,
}

impl Reading {
    /// Estimates what the peer's clock shows at `now`. The estimate uses monotonic time, so a jump of this
    /// node's wall clock does not affect it.
    pub fn time_at(self, now: Instant) -> Option<Timestamp> {
        self.time.map(|time| later_by(time, now.since(self.heard)))
    }
}

/// The readings of one peer.
#[derive(Clone, Debug, Default)]
pub(super) struct PeerReadings {
    pub latest: Option<Reading>,
    /// The last reading for which this node has merged everything that the peer had at the time.
    caught_up: Option<Reading>,
    /// The next candidate for `caught_up`, with the peer's progress at the time. It is kept until this node
    /// reaches that progress. If each new reading replaced it, this node might never catch up with a busy
    /// peer.
    awaited: Option<(Reading, VersionVector)>,
}

impl PeerReadings {
    /// Records a reading. `theirs` is the peer's progress at `reading`. Unless the report `continues` a
    /// session, that progress may have gone back.
    pub fn hear(
        &mut self,
        reading: Reading,
        theirs: &VersionVector,
        ours: &VersionVector,
        continues: bool,
    ) {
        self.latest = Some(reading);
        self.caught_up = self.caught_up(ours);
        if ours.covers(theirs) {
            self.caught_up = Some(reading);
            self.awaited = None;
        } else if !continues || self.awaited.as_ref().is_none_or(|(_, it)| ours.covers(it)) {
            self.awaited = Some((reading, theirs.clone()));
        }
    }

    /// The last reading at which the peer knew nothing that this node does not know now.
    pub fn caught_up(&self, ours: &VersionVector) -> Option<Reading> {
        let reached = self.awaited.as_ref().filter(|(_, theirs)| ours.covers(theirs));
        reached.map(|&(reading, _)| reading).or(self.caught_up)
    }
}

/// The median of several clocks. With an even number of clocks, `low` and `high` are the two middle values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Median {
    low: Timestamp,
    high: Timestamp,
}

impl Median {
    pub fn of(own: Timestamp, mut others: Vec<Timestamp>) -> Median {
        others.push(own);
        others.sort();
        Median { low: others[(others.len() - 1) / 2], high: others[others.len() / 2] }
    }

    /// The node's own time, unless most clocks disagree with it.
    pub fn correct(self, own: Timestamp) -> Timestamp {
        let nearest = own.clamp(self.low, self.high);
        if distance(own, nearest) <= TOLERANCE { own } else { nearest }
    }

    /// How far apart the two halves are, if they disagree and so neither can be believed.
    pub fn dispute(self) -> Option<Duration> {
        Some(distance(self.low, self.high)).filter(|&apart| apart > TOLERANCE)
    }
}

/// The latest time that `majority` of these clocks have reached.
pub(super) fn reached_by(majority: usize, mut times: Vec<Timestamp>) -> Option<Timestamp> {
    times.sort();
    times.into_iter().nth_back(majority - 1)
}

pub(super) fn distance(one: Timestamp, other: Timestamp) -> Duration {
    Duration::from_micros(one.0.abs_diff(other.0))
}

pub(super) fn later_by(time: Timestamp, duration: Duration) -> Timestamp {
    Timestamp(time.0.saturating_add_unsigned(duration.as_micros() as u64))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replication::mesh::progress::made_of;

    fn seconds<const N: usize>(each: [i64; N]) -> Vec<Timestamp> {
        each.map(|seconds| Timestamp(seconds * 1_000_000)).into()
    }

    #[test]
    fn two_clocks_outvote_one_and_one_only_disputes_another() {
        let [right, near, wrong] = seconds([1000, 1030, 9000])[..] else { unreachable!() };
        assert_eq!(Median::of(wrong, vec![right, near]).correct(wrong), near);
        assert_eq!(Median::of(right, vec![wrong, near]).correct(right), right);
        assert_eq!(Median::of(right, vec![wrong, near]).dispute(), None);
        let tied = Median::of(wrong, vec![right]);
        assert_eq!((tied.correct(wrong), tied.dispute()), (wrong, Some(Duration::from_secs(8000))));
    }

    #[test]
    fn a_time_is_reached_when_a_majority_has_passed_it() {
        assert_eq!(reached_by(2, seconds([9000, 5, 7])), Some(Timestamp(7_000_000)));
        assert_eq!(reached_by(2, seconds([9000, 5])), Some(Timestamp(5_000_000)));
        assert_eq!(reached_by(2, seconds([9000])), None);
    }

    #[test]
    fn a_reading_counts_once_this_node_has_what_the_peer_had_then() {
        let reading = |time| Reading { time: Some(Timestamp(time)), heard: Instant::default() };
        let at = |sequence| made_of(&[(2, sequence)]);
        let mut peer = PeerReadings::default();
        peer.hear(reading(1), &at(5), &at(0), false);
        peer.hear(reading(2), &at(9), &at(4), true);
        assert_eq!([4, 5].map(|ours| peer.caught_up(&at(ours))), [None, Some(reading(1))]);
        peer.hear(reading(3), &at(12), &at(6), true);
        assert_eq!(
            [6, 12].map(|ours| peer.caught_up(&at(ours))),
            [Some(reading(1)), Some(reading(3))]
        );
    }
}
