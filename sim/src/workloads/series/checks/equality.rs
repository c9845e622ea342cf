//! Nodes with the same progress show the same members, accounts, policies, columns and rows.

use std::time::Duration;

use crate::story::{Check, Violation};
use crate::workloads::series::contents::SeriesContents;

const PROMISE: &str = "nodes that have the same writes have the same contents";

/// Compares two nodes. `left` and `right` are each a node's name and its contents.
pub(in crate::workloads::series) fn check(
    left: (&str, &SeriesContents),
    right: (&str, &SeriesContents),
    time: Duration,
) -> Check {
    for ((name, contents), (other_name, other)) in [(left, right), (right, left)] {
        if let Some(line) = contents.lines.difference(&other.lines).next() {
            return Err(Violation {
                promise: PROMISE,
                evidence: format!("{name} has, and {other_name} has not, {line:.300}"),
                time,
            });
        }
    }
    Ok(())
}
