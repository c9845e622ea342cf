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
    let [name, other] = [node, other].map(|node| story.name(node));
    let mut cells = left.1.cells.keys().chain(right.1.cells.keys());
    Err(match cells.find(|cell| left.1.cells.get(cell) != right.1.cells.get(cell)) {
        Some(cell) => Violation::new(PROMISE, format!("{name} and {other} differ in {cell}"), time)
            .telling(history.tell_cell(story, cell)),
        None => {
            Violation::new(PROMISE, format!("{name} has, and {other} has not, {line:.300}"), time)
        }
    })
}
