//! Nodes with the same progress show the same members, accounts, policies, columns and rows.

use std::time::Duration;

use crate::story::{Check, NodeId, Story, Violation};
use crate::workloads::series::contents::SeriesContents;
use crate::workloads::series::history::SeriesHistory;

const PROMISE: &str = "nodes that have the same writes have the same contents";

/// Compares two nodes. `left` and `right` are each a node and its contents.
pub(in crate::workloads::series) fn check(
    story: &Story,
    history: &SeriesHistory,
    left: (NodeId, &SeriesContents),
    right: (NodeId, &SeriesContents),
    time: Duration,
) -> Check {
    let Some((node, other, line)) =
        [(left, right), (right, left)].into_iter().find_map(|(one, other)| {
            Some((one.0, other.0, one.1.lines.difference(&other.1.lines).next()?))
        })
    else {
        return Ok(());
    };
    let evidence =
        format!("{} has, and {} has not, {line:.300}", story.name(node), story.name(other));
    let mut cells = left.1.cells.keys().chain(right.1.cells.keys());
    let differing = cells.find(|cell| left.1.cells.get(cell) != right.1.cells.get(cell));
    let told = differing.into_iter().flat_map(|cell| history.tell_cell(story, cell));
    Err(Violation::new(PROMISE, evidence, time).telling(told))
}
