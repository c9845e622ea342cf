//! What the clients did, and what they were told.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::story::{Entry, NodeId};
use crate::tally::{AckedWrite, Fate, Tally};

/// A measurement in which each node is sent another type for the same field, so that nodes which are cut
/// off from each other disagree.
pub(super) const DISPUTED: &str = "disputed";

/// The database of the retention client. Nothing is ever deleted from it.
pub(super) const KEPT_DATABASE: &str = "kept";

/// One field of one point, under one type. A value that is set aside is in a cell like any other.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cell {
    pub database: String,
    pub measurement: String,
    /// Empty if the point lacks the tag.
    pub host: String,
    pub time: i64,
    pub field: String,
    pub kind: String,
}

impl fmt::Display for Cell {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Cell { database, measurement, host, time, field, kind } = self;
        let tag = if host.is_empty() { String::new() } else { format!(",host={host}") };
        write!(
            formatter,
            "the {kind} field `{field}` of the point `{measurement}{tag} {time}` in {database}"
        )
    }
}

#[derive(Clone, Debug)]
pub(super) struct SeriesOperation {
    pub node: NodeId,
    pub database: String,
    pub effect: SeriesEffect,
    /// The request and its reply, for a violation's story. No checker reads them.
    pub exchange: Exchange,
    pub started: Duration,
    /// If the operation took effect, it did so before this time. `None` if the node may have run it at any
    /// later time.
    pub ended: Option<Duration>,
    pub outcome: OperationOutcome,
    /// Whether the operation went to `/write`, and no answer has said whether its line for [`DISPUTED`] was
    /// dropped.
    pub may_be_partial: bool,
}

/// Who sent a request, what it sent and what it got, in words.
#[derive(Clone, Debug, Default)]
pub(super) struct Exchange {
    pub client: String,
    pub request: String,
    /// The reply, and when it came or the client gave up.
    pub reply: Option<(Duration, String)>,
}

/// What one node held in the workload's cells once the nodes had caught up.
#[derive(Debug)]
pub(super) struct FinalRead {
    pub node: NodeId,
    pub time: Duration,
    pub cells: BTreeMap<Cell, usize>,
}

#[derive(Clone, Debug)]
pub(super) enum SeriesEffect {
    /// Puts the operation's own number, which is its place in the history, into these cells.
    Write(Vec<Cell>),
    /// A delete or a drop. A field that is `None` matches everything.
    Remove { measurement: Option<String>, host: Option<String>, times: Option<RangeInclusive<i64>> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OperationOutcome {
    /// The answer said that this many peers have the operation on their disks.
    Acknowledged {
        peers: usize,
    },
    /// The answer said that the operation had no effect.
    Refused,
    Unknown,
}

/// A point that `node` has acknowledged, under a policy that keeps it beyond the end of the run.
#[derive(Clone, Debug)]
pub(super) struct KeptPoint {
    pub number: usize,
    pub node: NodeId,
    pub started: Duration,
    /// The requests that made the policy and the point, for a violation's story.
    pub told: Vec<Entry>,
}

#[derive(Debug, Default)]
pub(super) struct SeriesHistory {
    pub kept: Vec<KeptPoint>,
    pub operations: Vec<SeriesOperation>,
    /// Each operation that `/write` has acknowledged, and how many peers its answer named.
    pub receipts: Vec<(usize, usize)>,
    pub final_reads: Vec<FinalRead>,
}

impl SeriesHistory {
    /// Sums up the history for reports. `is_lost` judges the write with a given number.
    pub fn tally(&self, is_lost: impl Fn(usize) -> bool) -> Tally {
        let acked = self.operations.iter().enumerate().filter_map(|(number, operation)| {
            let is_acked = matches!(operation.outcome, OperationOutcome::Acknowledged { .. })
                && !operation.cells().is_empty();
            let time = operation.ended.filter(|_| is_acked)?;
            let SeriesOperation { node, started, .. } = *operation;
            Some(AckedWrite { number, node, started, time, fate: Fate::of(is_lost(number)) })
        });
        Tally { acked: acked.collect(), ..Tally::default() }
    }
}

impl SeriesOperation {
    pub fn removes(&self, cell: &Cell) -> bool {
        let SeriesEffect::Remove { measurement, host, times } = &self.effect else { return false };
        self.database == cell.database
            && measurement.as_ref().is_none_or(|measurement| *measurement == cell.measurement)
            && host.as_ref().is_none_or(|host| *host == cell.host)
            && times.as_ref().is_none_or(|times| times.contains(&cell.time))
    }

    /// Records whether the node dropped the operation's line for [`DISPUTED`], once an answer has said so.
    pub fn settle_dispute(&mut self, was_left_out: bool) {
        self.may_be_partial = false;
        if let SeriesEffect::Write(cells) = &mut self.effect {
            cells.retain(|cell| !was_left_out || cell.measurement != DISPUTED);
        }
    }

    pub fn cells(&self) -> &[Cell] {
        match &self.effect {
            SeriesEffect::Write(cells) => cells,
            SeriesEffect::Remove { .. } => &[],
        }
    }
}
