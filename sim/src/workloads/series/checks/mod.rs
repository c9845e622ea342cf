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

use std::collections::BTreeMap;
use std::time::Duration;

use super::contents::SeriesContents;
use super::history::{
    Cell, DISPUTED, OperationOutcome, SeriesEffect, SeriesHistory, SeriesOperation,
};
use crate::scenario::Topology;
use crate::story::{Answer, EventKind, Fault, NodeId, Order, Story, Violation};
use crate::tally::Tally;
use crate::world::simulated::CLOCK_SKEW;

/// What can make one operation's stamp later than another's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Witness<'a> {
    /// The clocks, while they agree.
    Clocks,
    /// A node that has merged the earlier operation into this database.
    Node(NodeId, &'a str),
    EveryNode(&'a str),
}

/// The operations by their numbers, the contents that they led to, and what is certain about them.
pub(super) struct Model<'a> {
    story: &'a Story,
    history: &'a SeriesHistory,
    operations: &'a [SeriesOperation],
    /// The deletes and drops, by their database and measurement. Those of a whole database have none.
    removals: BTreeMap<(&'a str, Option<&'a str>), Vec<usize>>,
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
        let mut removals: BTreeMap<_, Vec<usize>> = BTreeMap::new();
        for (number, operation) in operations.iter().enumerate() {
            if let SeriesEffect::Remove { measurement, .. } = &operation.effect {
                removals
                    .entry((operation.database.as_str(), measurement.as_deref()))
                    .or_default()
                    .push(number);
            }
        }
        Model {
            history,
            removals,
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
    fn filled_cells(&self, number: usize) -> impl Iterator<Item = &'a Cell> {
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
        self.known_from(first).any(|(witness, time)| {
            time <= self.operations[second].started
                && self.witnesses(second).any(|it| it == witness)
        })
    }

    /// Who knows of the operation, and from when on.
    fn known_from(&self, number: usize) -> impl Iterator<Item = (Witness<'a>, Duration)> + use<'a> {
        let SeriesOperation { node, database, ended, outcome, .. } = &self.operations[number];
        let peers = match outcome {
            OperationOutcome::Acknowledged { peers } if self.lost_disks[number] == 0 => {
                Some(*peers)
            }
            _ => None,
        };
        let is_everywhere = peers.is_some_and(|peers| peers + 1 == self.story.nodes().count());
        let known = [
            ended.map(|ended| (Witness::Clocks, ended + CLOCK_SKEW + Duration::from_nanos(1))),
            peers.and(*ended).map(|ended| (Witness::Node(*node, database), ended)),
            ended.filter(|_| is_everywhere).map(|ended| (Witness::EveryNode(database), ended)),
        ];
        known.into_iter().flatten()
    }

    /// The operation comes after all that these knew of when it began.
    fn witnesses(&self, number: usize) -> impl Iterator<Item = Witness<'a>> + use<'a> {
        let SeriesOperation { node, database, ended, .. } = &self.operations[number];
        let clocks_agree = ended.unwrap_or(Duration::MAX) <= self.clocks_part;
        let nodes = [Witness::Node(*node, database), Witness::EveryNode(database)];
        clocks_agree.then_some(Witness::Clocks).into_iter().chain(nodes)
    }

    /// The deletes and drops that cover the cell. Those of one kind come latest first.
    fn removers(&self, cell: &'a Cell) -> impl Iterator<Item = usize> {
        let scopes = [Some(cell.measurement.as_str()), None];
        let lists =
            scopes.into_iter().filter_map(|it| self.removals.get(&(cell.database.as_str(), it)));
        let numbers = lists.flat_map(|numbers| numbers.iter().rev().copied());
        numbers.filter(|&number| self.operations[number].removes(cell))
    }

    /// Whether something that may have come after the write could have emptied the cell.
    fn may_be_removed(&self, number: usize, cell: &'a Cell) -> bool {
        self.removers(cell).any(|other| !self.precedes(other, number))
    }

    /// A cell that the write filled, that is empty now, and that nothing can have emptied.
    fn missing_cell(&self, number: usize) -> Option<&Cell> {
        let is_missing = |cell: &&'a Cell| {
            !self.contents.cells.contains_key(cell) && !self.may_be_removed(number, cell)
        };
        self.filled_cells(number).find(is_missing)
    }

    /// A violation that tells the story of the operation with this number.
    fn violation(&self, promise: &'static str, number: usize, evidence: String) -> Violation {
        let time = self.operations.get(number).map_or(Duration::ZERO, |it| it.started);
        Violation::new(promise, evidence, time).telling(self.history.tell_write(self.story, number))
    }

    pub fn tally(&self) -> Tally {
        self.history.tally(|number| self.missing_cell(number).is_some())
    }
}
