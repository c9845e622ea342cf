//! What a workload's clients achieved, for reports.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use crate::story::{Entry, NodeId};

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub acked: Vec<AckedWrite>,
    pub lag: Vec<Lag>,
    /// The application's transactions, in the order of its file.
    pub transactions: Vec<TransactionCounts>,
    /// What each receiver lacked of the application's commits, when its whole master was last down.
    pub shortfalls: BTreeMap<NodeId, Shortfall>,
    /// The periods in which no client was meant to write.
    pub lulls: Vec<Range<Duration>>,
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
    pub fate: Fate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Kept,
    Lost,
    /// Nothing shows whether the write has survived. It may be lost if its node has given up some of its
    /// history since, in a way that the guarantees allow to lose writes.
    Unjudged {
        may_be_lost: bool,
    },
}

/// How the runs of one of an application's transactions ended. A run and its retries count once.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct TransactionCounts {
    pub name: String,
    pub committed: usize,
    pub failed: usize,
    /// The runs of which the client never learnt whether they had committed.
    pub unknown: usize,
    /// The committed runs that did not survive.
    pub lost: usize,
    /// How often `kept` found its row within the transaction.
    #[serde(skip)]
    pub proven: usize,
    pub last_error: Option<String>,
}

/// How far a node was behind at `time`: the age of the oldest surviving write that it did not yet show.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lag {
    pub node: NodeId,
    pub time: Duration,
    pub behind: Duration,
    /// How many such writes there were.
    pub missing_writes: usize,
}

/// How many acknowledged writes a copy lacks, and of how many more that is unknown.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Shortfall {
    pub lacking: usize,
    pub unjudged: usize,
}

impl Tally {
    pub fn lost(&self) -> usize {
        self.acked.iter().filter(|write| write.fate == Fate::Lost).count()
    }

    pub fn unjudged(&self) -> usize {
        self.acked.iter().filter(|write| matches!(write.fate, Fate::Unjudged { .. })).count()
    }

    /// The unjudged writes that may be lost.
    pub fn in_doubt(&self) -> usize {
        self.acked.iter().filter(|it| it.fate == Fate::Unjudged { may_be_lost: true }).count()
    }

    /// Whether any write was acknowledged before `time`.
    pub fn has_write_before(&self, time: Duration) -> bool {
        self.acked.iter().any(|write| write.time <= time)
    }

    /// Adds what one workload has counted.
    pub fn add_writes(&mut self, other: Tally) {
        self.acked.extend(other.acked);
        self.lag.extend(other.lag);
        self.shortfalls.extend(other.shortfalls);
        self.transactions.extend(other.transactions);
    }

    /// The longest period in which no node acknowledged a write that survived. It lies between the first
    /// acknowledgement, so that the first start does not count, and the end of the writers. A lull
    /// is no part of it.
    pub fn longest_outage(&self) -> Range<Duration> {
        let end = self.writers_stopped;
        let in_time = || self.acked.iter().filter(|write| write.time <= end);
        let start = in_time().map(|write| write.time).min().unwrap_or_default();
        let survivors = in_time().filter(|write| {
            matches!(write.fate, Fate::Kept | Fate::Unjudged { may_be_lost: false })
        });
        let lulls = self.lulls.iter().flat_map(|lull| [lull.start, lull.end]);
        let survivors =
            survivors.map(|write| write.time).chain(lulls.filter(|it| (start..end).contains(it)));
        let mut times = Vec::from_iter(survivors.chain([start, end]));
        times.sort();
        let gaps = times.windows(2).map(|pair| pair[0]..pair[1]);
        gaps.filter(|gap| !self.lulls.iter().any(|lull| lull.contains(&gap.start)))
            .max_by_key(|gap| gap.end - gap.start)
            .unwrap_or_default()
    }

    /// The length of the [longest outage](Tally::longest_outage).
    pub fn time_without_writes(&self) -> Duration {
        let outage = self.longest_outage();
        outage.end - outage.start
    }
}

impl Fate {
    pub fn of(is_lost: bool) -> Fate {
        if is_lost { Fate::Lost } else { Fate::Kept }
    }
}

impl TransactionCounts {
    pub fn add(&mut self, other: TransactionCounts) {
        self.committed += other.committed;
        self.failed += other.failed;
        self.unknown += other.unknown;
        self.lost += other.lost;
        self.last_error = other.last_error.or(self.last_error.take());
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
                AckedWrite { number: 0, node: NodeId(0), started: time, time, fate: Fate::of(lost) }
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
