//! What a workload's clients achieved, for reports.

use std::ops::Range;
use std::time::Duration;

use crate::story::{Entry, NodeId};

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub acked: Vec<AckedWrite>,
    pub lag: Vec<Lag>,
    /// Whether the nodes converged and were read. Otherwise no write counts as lost, though some may be.
    pub is_settled: bool,
    /// When the writers stopped trying. It is zero if the workload has none.
    pub writers_stopped: Duration,
    /// The story of the first acknowledged write that was lost.
    pub first_loss: Vec<Entry>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct AckedWrite {
    /// The workload's own number for the write.
    pub number: usize,
    pub node: NodeId,
    pub started: Duration,
    pub time: Duration,
    pub lost: bool,
}

/// How far a node was behind at `time`: the age of the oldest surviving write that it did not yet show.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lag {
    pub node: NodeId,
    pub time: Duration,
    pub behind: Duration,
}

impl Tally {
    pub fn lost(&self) -> usize {
        self.acked.iter().filter(|write| write.lost).count()
    }

    /// The longest period in which no node acknowledged a write that survived. It lies between the first
    /// acknowledgement, so that the first start does not count, and the end of the writers.
    pub fn longest_outage(&self) -> Range<Duration> {
        let end = self.writers_stopped;
        let in_time = || self.acked.iter().filter(|write| write.time <= end);
        let start = in_time().map(|write| write.time).min().unwrap_or_default();
        let survivors = in_time().filter(|write| !write.lost).map(|write| write.time);
        let mut times = Vec::from_iter(survivors.chain([start, end]));
        times.sort();
        let gaps = times.windows(2).map(|pair| pair[0]..pair[1]);
        gaps.max_by_key(|gap| gap.end - gap.start).unwrap_or_default()
    }

    /// The length of the [longest outage](Tally::longest_outage).
    pub fn time_without_writes(&self) -> Duration {
        let outage = self.longest_outage();
        outage.end - outage.start
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_write_that_survives_ends_an_outage() {
        let outage = |writes: &[(u64, bool)]| {
            let write = |&(second, lost)| {
                let time = Duration::from_secs(second);
                AckedWrite { number: 0, node: NodeId(0), started: time, time, lost }
            };
            let acked = writes.iter().map(write).collect();
            let tally =
                Tally { acked, writers_stopped: Duration::from_secs(10), ..Tally::default() };
            let outage = tally.longest_outage();
            outage.start.as_secs()..outage.end.as_secs()
        };
        assert_eq!(outage(&[(2, false), (4, true), (6, true), (8, false)]), 2..8);
        assert_eq!(outage(&[(6, false), (7, false), (30, false)]), 7..10);
        assert_eq!(outage(&[(1, true), (9, false)]), 1..9);
        assert_eq!(outage(&[]), 0..10);
    }
}
