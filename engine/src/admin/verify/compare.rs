//! Decides which nodes should hold the same data, and finds their differences. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};

use super::node::NodeContents;
use crate::admin::{FoundNode, Survey};
use crate::log::NodeId;
use crate::replication::{Direction, LinkReport, Way};
use crate::series;
use crate::store::TableDigest;

/// What a comparison has found.
#[derive(Clone, Debug, Default)]
pub struct Verdict {
    /// Whether some node is a cross-cluster master. A master does not know its receivers' addresses, so the
    /// survey may have missed them.
    pub has_unknown_receivers: bool,
    /// A line for each pair of nodes that are the same.
    pub agreements: Vec<String>,
    /// Whatever keeps the nodes from being known to be the same.
    pub problems: Vec<Finding>,
}

/// One line of a [`Verdict`]'s problems.
#[derive(Clone, Debug)]
pub enum Finding {
    /// Two nodes that should be the same are not.
    Difference(String),
    /// A node could not be compared, for this reason.
    NotCompared(String),
}

impl Display for Finding {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Finding::Difference(what) => formatter.write_str(what),
            Finding::NotCompared(reason) => write!(formatter, "not compared: {reason}"),
        }
    }
}

/// A node that has given its contents.
pub(super) struct ComparedNode<'a> {
    pub node: &'a FoundNode,
    /// Whether the node logged the barrier itself, as opposed to receiving it in another node's log.
    pub writes: bool,
    pub master: Option<NodeId>,
    pub is_in_mesh: bool,
    /// Whether the node had caught up with its master or its mesh peers at the barrier.
    pub is_level: bool,
    pub contents: NodeContents,
}

/// How two nodes are related, which decides what they must have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Relationship {
    SameLog,
    /// The second node is a receiver of the first. Only the databases that it has copied are compared.
    Receiver,
    /// The nodes are mesh peers. Only points and accounts are compared, because the order of columns, and the
    /// rowids under which stamps are stored, depend on the order in which writes arrived.
    Mesh,
}

impl Verdict {
    /// Succeeds if some nodes were compared, and all are known to be the same.
    pub fn conclusion(&self) -> Result<(), &'static str> {
        match (self.problems.len(), self.agreements.len()) {
            (0, 0) if self.has_unknown_receivers => Err(
                "nothing was compared, because a cross-cluster master does not know the addresses \
                 of its receivers; start at a receiver, or name it too: `understudy verify MASTER \
                 RECEIVER`",
            ),
            (0, 0) => Err("no two of these nodes hold the same data, so nothing was compared"),
            (0, _) => Ok(()),
            _ => Err("the nodes are not known to be the same"),
        }
    }

    /// What the command prints.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.agreements.iter().cloned().chain(self.problems.iter().map(Finding::to_string))
    }

    pub(super) fn leave_out(&mut self, reason: impl Display) {
        self.problems.push(Finding::NotCompared(reason.to_string()));
    }

    pub(super) fn judge(&mut self, survey: &Survey, compared_nodes: &[ComparedNode]) {
        let is_upstream = |link: &LinkReport| link.direction == Direction::Upstream;
        let writers = || compared_nodes.iter().filter(|it| it.writes);
        for (index, witness) in compared_nodes.iter().enumerate() {
            let ComparedNode { node, contents, .. } = witness;
            let is_linked = |way, other: &ComparedNode| {
                let mut peers = node.links_of(way).filter_map(|link| survey.across(link));
                peers.any(|peer| peer.report.node == other.node.report.node)
            };
            let earlier =
                |way| compared_nodes[..index].iter().find(|it| it.writes && is_linked(way, it));
            let pair = if !witness.writes {
                writers()
                    .find(|it| it.contents.landmark == contents.landmark)
                    .map(|it| (it, Relationship::SameLog))
            } else if let Some(twin) = earlier(Way::Standby) {
                self.leave_out(format!(
                    "{} and {} both take writes",
                    twin.node.address, node.address
                ));
                None
            } else if witness.is_in_mesh {
                earlier(Way::Mesh).map(|peer| (peer, Relationship::Mesh))
            } else {
                writers()
                    .find(|it| Some(it.node.report.node) == witness.master)
                    .map(|it| (it, Relationship::Receiver))
            };
            if let Some((source, relationship)) = pair {
                self.compare(source, witness, relationship);
            } else if witness.master.is_none()
                && node.links_of(Way::CrossCluster).any(is_upstream)
                && witness.writes
            {
                self.leave_out(format!("{} has not reached its master", node.address));
            }
        }
    }

    fn compare(&mut self, source: &ComparedNode, copy: &ComparedNode, relationship: Relationship) {
        let first = &source.contents;
        let second = &copy.contents;
        let pair = format!("{} and {}", source.node.address, copy.node.address);
        let position = first.landmark.position;
        let when = match relationship {
            Relationship::SameLog => format!("at position {position}"),
            Relationship::Receiver if copy.is_level => {
                let names: Vec<_> = second.intake.copies.keys().map(String::as_str).collect();
                if names.is_empty() {
                    return self.leave_out(format!("{} has copied no database", copy.node.address));
                }
                format!("in {} at the master's position {position}", names.join(", "))
            }
            Relationship::Mesh if first.intake.origins == second.intake.origins => {
                if first.is_merging || second.is_merging {
                    return self.leave_out(format!("{pair} are in a full sync or a long delete"));
                }
                "at equal watermarks".to_owned()
            }
            _ => {
                return self.leave_out(format!(
                    "{pair} did not draw level in time; see `understudy status`"
                ));
            }
        };
        let found = differences(first, second, relationship);
        if found.is_empty() {
            self.agreements.push(format!("{pair} are the same {when}"));
        }
        let lines = found.into_iter().map(|what| format!("{pair} {when}: {what}"));
        self.problems.extend(lines.map(Finding::Difference));
    }
}

fn differences(
    first: &NodeContents,
    second: &NodeContents,
    relationship: Relationship,
) -> Vec<String> {
    let mut found = Vec::new();
    if relationship != Relationship::Receiver && first.accounts != second.accounts {
        found.push("the accounts differ".to_owned());
    }
    for (database, pair) in side_by_side(&first.databases, &second.databases) {
        if relationship == Relationship::Receiver && !second.intake.copies.contains_key(database) {
            continue;
        }
        let ignored = second.filter.tables_in(database);
        let (Some(first), Some(second)) = pair else {
            found.push(format!("only one has the database {database}"));
            continue;
        };
        for (table, pair) in side_by_side(first, second) {
            if ignored.contains(&table.to_ascii_lowercase()) {
                continue;
            }
            if relationship != Relationship::Mesh || !series::is_metadata_table(table) {
                let how = difference(pair, relationship);
                found.extend(how.map(|how| format!("the table {database}.{table} {how}")));
            }
        }
    }
    found
}

fn difference(
    pair: (Option<&TableDigest>, Option<&TableDigest>),
    relationship: Relationship,
) -> Option<String> {
    let (Some(first), Some(second)) = pair else {
        return Some("is on only one of them".to_owned());
    };
    match first.rows.zip(second.rows) {
        Some((ours, theirs)) if ours.count != theirs.count => {
            Some(format!("differs: it has {} rows and {} rows", ours.count, theirs.count))
        }
        Some((ours, theirs)) if ours != theirs => {
            Some(format!("differs in the values of its {} rows", ours.count))
        }
        _ => (relationship != Relationship::Mesh && first.schema != second.schema)
            .then(|| "differs in its definition, indexes or triggers".to_owned()),
    }
}

fn side_by_side<'a, T>(
    first: &'a BTreeMap<String, T>,
    second: &'a BTreeMap<String, T>,
) -> impl Iterator<Item = (&'a String, (Option<&'a T>, Option<&'a T>))> {
    let names: BTreeSet<_> = first.keys().chain(second.keys()).collect();
    names.into_iter().map(|name| (name, (first.get(name), second.get(name))))
}
