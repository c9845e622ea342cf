//! The mesh's checkers. They never see the engine's stamps: the [`Model`] knows only what clients could
//! know.

mod activity;
pub(super) mod averages;
pub(super) mod durability;
pub(super) mod equality;
pub(super) mod merge;
pub(super) mod quorum;
pub(super) mod retention;
#[cfg(test)]
mod tests;
pub(super) mod types;

use std::time::Duration;

use super::contents::SeriesContents;
use super::history::{Cell, DISPUTED, OperationOutcome, SeriesHistory, SeriesOperation};
use crate::scenario::Topology;
use crate::story::{Answer, EventKind, Fault, NodeId, Order, Story, Violation, seconds};
use crate::tally::{AckedWrite, Tally};
use crate::world::simulated::CLOCK_SKEW;

/// The operations by their numbers, the contents that they led to, and what is certain about them.
pub(super) struct Model<'a> {
    story: &'a Story,
    operations: &'a [SeriesOperation],
    contents: &'a SeriesContents,
    /// For each operation, how many nodes may have lost their disks since it started.
    lost_disks: Vec<usize>,
    /// For each operation, whether the node that took it may have lost its disk since.
    lost_origin: Vec<bool>,
    /// For each operation, whether a drain has since handed it to a peer whose disk has lasted.
    handed_over: Vec<bool>,
    /// When the first clock was set wrong.
    clocks_part: Duration,
}

impl<'a> Model<'a> {
    pub fn new(
        story: &'a Story,
        topology: &Topology,
        history: &'a SeriesHistory,
        contents: &'a SeriesContents,
    ) -> Model<'a> {
        let operations = history.operations.as_slice();
        let last_losses: Vec<Option<Duration>> = (0..story.names.len())
            .map(NodeId)
            .map(|node| story.disk_losses(node).map(|(time, _)| time).max())
            .collect();
        let is_since = |loss: &Option<Duration>, operation: &SeriesOperation| {
            loss.is_some_and(|time| time >= operation.started)
        };
        let sets_clock =
            |what: &EventKind| matches!(what, EventKind::Fault { kind: Fault::Clock, .. });
        // "The call returns when every active peer has all that the node has."
        let drains = story.orders().filter(|(event, call, order)| {
            // The next step may strike at the very instant of the answer, but after it.
            let answered = event.time.saturating_sub(Duration::from_nanos(1));
            let keeps_it = |peer| {
                activity::was_active(story, topology, event.node, peer, &(call.started..=answered))
                    && !story.lost_disk(peer, call.started..)
            };
            **order == Order::DrainMeshNode
                && call.answer == Answer::Done
                && story.nodes().any(keeps_it)
        });
        let drains = Vec::from_iter(drains.map(|(event, call, _)| (event.node, call.started)));
        let is_handed_over = |operation: &SeriesOperation| {
            drains.iter().any(|&(node, began)| {
                operation.node == node
                    && operation.ended.is_some_and(|ended| ended < began)
                    && !story.lost_disk(node, operation.started..=began)
            })
        };
        Model {
            handed_over: operations.iter().map(is_handed_over).collect(),
            lost_disks: operations
                .iter()
                .map(|operation| {
                    last_losses.iter().filter(|loss| is_since(loss, operation)).count()
                })
                .collect(),
            lost_origin: operations
                .iter()
                .map(|operation| is_since(&last_losses[operation.node.0], operation))
                .collect(),
            clocks_part: story
                .events
                .iter()
                .find(|event| sets_clock(&event.what))
                .map_or(Duration::MAX, |event| event.time),
            story,
            operations,
            contents,
        }
    }

    fn numbers(&self) -> std::ops::Range<usize> {
        0..self.operations.len()
    }

    /// Whether the operation must have survived: it was acknowledged, and some disk that was said to have
    /// it has not been lost.
    fn is_promised(&self, number: usize) -> bool {
        let OperationOutcome::Acknowledged { peers } = self.operations[number].outcome else {
            return false;
        };
        !self.lost_origin[number] || self.lost_disks[number] <= peers || self.handed_over[number]
    }

    /// Whether the whole operation certainly took effect: it had to survive, or one of its values shows. A
    /// value is no proof if the operation's node has lost its disk, since an interrupted full sync may have
    /// saved only a part.
    fn is_certain(&self, number: usize) -> bool {
        let shows = |cell| self.contents.cells.get(cell) == Some(&number);
        self.is_promised(number)
            || (!self.lost_origin[number] && self.operations[number].cells().iter().any(shows))
    }

    /// The cells that a write has filled if it took effect at all.
    fn filled_cells(&self, number: usize) -> impl Iterator<Item = &Cell> {
        let operation = &self.operations[number];
        operation.cells().iter().filter(move |cell| {
            !operation.may_be_partial
                || cell.measurement != DISPUTED
                || self.contents.cells.get(cell) == Some(&number)
        })
    }

    /// Whether `first` must have the earlier stamp. That is so if `first` ended before `second` began, and
    /// either the clocks agreed, or the node of `second` had already merged `first`.
    fn precedes(&self, first: usize, second: usize) -> bool {
        let early = &self.operations[first];
        let late = &self.operations[second];
        let Some(ended) = early.ended.filter(|&ended| ended <= late.started) else { return false };
        let by_clock = ended + CLOCK_SKEW < late.started
            && late.ended.unwrap_or(Duration::MAX) <= self.clocks_part;
        let was_merged = matches!(early.outcome, OperationOutcome::Acknowledged { peers } if early.node == late.node || peers + 1 == self.story.nodes().count());
        by_clock || (was_merged && early.database == late.database && self.lost_disks[first] == 0)
    }

    /// Whether something that may have come after the write could have emptied the cell.
    fn may_be_removed(&self, number: usize, cell: &Cell) -> bool {
        self.numbers()
            .any(|other| self.operations[other].removes(cell) && !self.precedes(other, number))
    }

    /// A cell that the write filled, that is empty now, and that nothing can have emptied.
    fn missing_cell(&self, number: usize) -> Option<&Cell> {
        let is_missing = |cell: &&Cell| {
            !self.contents.cells.contains_key(cell) && !self.may_be_removed(number, cell)
        };
        self.filled_cells(number).find(is_missing)
    }

    fn describe(&self, number: usize) -> String {
        let SeriesOperation { node, text, started, outcome, .. } = &self.operations[number];
        let name = self.story.name(*node);
        let text = text.trim().replace('\n', "; ");
        format!("operation {number} (`{text}` on {name} at {}, {outcome:?})", seconds(*started))
    }

    fn violation(&self, promise: &'static str, number: usize, evidence: String) -> Violation {
        Violation {
            promise,
            evidence,
            time: self.operations.get(number).map_or(Duration::ZERO, |operation| operation.started),
        }
    }

    pub fn tally(&self) -> Tally {
        let acked = self.operations.iter().enumerate().filter_map(|(number, operation)| {
            let is_acked = matches!(operation.outcome, OperationOutcome::Acknowledged { .. })
                && !operation.cells().is_empty();
            let time = operation.ended.filter(|_| is_acked)?;
            Some(AckedWrite {
                node: operation.node,
                started: operation.started,
                time,
                lost: self.missing_cell(number).is_some(),
            })
        });
        Tally { acked: acked.collect(), ..Tally::default() }
    }
}
