//! Decides whether a node may feed a replicant that asks for its log. No I/O.
//!
//! The danger is a snapshot in the wrong direction. After a failover, a replicant that has already followed
//! the new primary may ask a node that still holds the losing fork. After a brief outage, it may ask a node
//! that is merely behind. Either node could send it a snapshot, which would move the replicant back in time.

use super::protocol::{Path, PullRefusal, PullRequest};
use crate::log::{Lineage, NodeId, Position};
use crate::store::TableFilter;

/// The node that is asked.
pub(super) struct ProspectiveParent<'a> {
    /// The node's own name and its source's. The list is empty for a source that has no name.
    pub names: Vec<&'a str>,
    pub path: &'a Path,
    pub lineage: &'a Lineage,
    /// Whether the node takes writes, and so follows no other node.
    pub is_writer: bool,
    pub first_position: Position,
    pub applied: Position,
    pub filter: &'a TableFilter,
}

impl ProspectiveParent<'_> {
    pub fn admit(&self, child: NodeId, pull: &PullRequest) -> Result<(), PullRefusal> {
        let ours = self.lineage;
        let theirs = &pull.lineage;
        if let Some(name) = self.names.last()
            && !self.names.contains(&pull.source.as_str())
        {
            return Err(PullRefusal::OtherName((*name).to_owned()));
        }
        if ours.is_unrelated_to(theirs) {
            return Err(PullRefusal::OtherHistory);
        }
        if self.path.nodes.contains(&child) {
            return Err(PullRefusal::Below);
        }
        let continues = theirs.is_prefix_of(ours);
        // A node that is behind refuses, and the child waits for it to catch up. A node that takes writes
        // never catches up, so it refuses only if its log is certainly a prefix of the child's.
        if ours.is_behind(theirs) && (!self.is_writer || ours.is_prefix_of(theirs)) {
            return Err(PullRefusal::Behind(ours.tip().position));
        }
        // A node that is cut off from the source cannot know whether its fork is the one that won. So it
        // feeds only a child whose log is a shorter prefix of its own.
        if !self.path.is_rooted && (!continues || ours.tip() == theirs.tip()) {
            return Err(PullRefusal::Adrift);
        }
        if !continues && ours.is_deposed_by(theirs)
            || pull.awaited.as_ref().is_some_and(|awaited| ours.is_deposed_by(awaited))
        {
            return Err(PullRefusal::Stale);
        }
        let has_log = continues && self.first_position <= theirs.tip().position.next();
        if has_log && pull.needs_snapshot.is_none() {
            Ok(())
        } else if !self.filter.can_seed(&pull.filter) {
            Err(PullRefusal::Filtered(self.filter.clone()))
        } else if self.applied < theirs.agrees_until(ours) {
            // This node's snapshot would be older than records that the child shares with this log. The child
            // would give those up as if they were a fork.
            Err(PullRefusal::Delayed)
        } else if pull.takes_snapshot {
            Ok(())
        } else {
            Err(PullRefusal::OnlySnapshot)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replication::tree::NodeName;

    #[derive(Clone, Copy)]
    struct Case {
        ours: &'static str,
        theirs: &'static str,
        is_rooted: bool,
        is_writer: bool,
        first: u64,
        applied: Option<u64>,
        ignores: &'static [&'static str],
        child: u64,
        source: &'static str,
        takes_snapshot: bool,
    }

    const PLAIN: Case = Case {
        ours: "a1....",
        theirs: "a1..",
        is_rooted: true,
        is_writer: false,
        first: 1,
        applied: None,
        ignores: &[],
        child: 9,
        source: "orders",
        takes_snapshot: true,
    };

    fn verdict(case: Case) -> Result<(), PullRefusal> {
        let lineage = Lineage::sketch(case.ours);
        let candidate = ProspectiveParent {
            names: vec!["copy", "orders"],
            path: &Path { nodes: vec![NodeId(1), NodeId(2)], is_rooted: case.is_rooted },
            lineage: &lineage,
            is_writer: case.is_writer,
            first_position: Position(case.first),
            applied: case.applied.map_or(lineage.tip().position, Position),
            filter: &TableFilter::of(case.ignores),
        };
        let pull = PullRequest {
            child: NodeName { name: "child".into(), host: "child:1".into() },
            source: case.source.into(),
            lineage: Lineage::sketch(case.theirs),
            awaited: None,
            filter: TableFilter::default(),
            needs_snapshot: None,
            takes_snapshot: case.takes_snapshot,
        };
        candidate.admit(NodeId(case.child), &pull)
    }

    #[test]
    fn strangers_and_ancestors_are_refused() {
        assert_eq!(verdict(PLAIN), Ok(()));
        assert_eq!(verdict(Case { source: "copy", ..PLAIN }), Ok(()));
        assert_eq!(
            verdict(Case { source: "x", ..PLAIN }),
            Err(PullRefusal::OtherName("orders".into()))
        );
        assert_eq!(verdict(Case { theirs: "b1", ..PLAIN }), Err(PullRefusal::OtherHistory));
        assert_eq!(verdict(Case { child: 1, ..PLAIN }), Err(PullRefusal::Below));
    }

    #[test]
    fn nobody_is_taken_back_in_time() {
        assert_eq!(
            verdict(Case { theirs: "a1.....", ..PLAIN }),
            Err(PullRefusal::Behind(Position(5)))
        );
        assert_eq!(verdict(Case { theirs: "a1.. b2", ..PLAIN }), Err(PullRefusal::Stale));
        let rewind = Case { ours: "a1. b2", ..PLAIN };
        assert_eq!(verdict(Case { is_rooted: false, ..rewind }), Err(PullRefusal::Adrift));
        assert_eq!(verdict(rewind), Ok(()));
        assert_eq!(verdict(Case { applied: Some(1), ..rewind }), Err(PullRefusal::Delayed));
        assert_eq!(verdict(Case { applied: Some(2), ..rewind }), Ok(()));
    }

    #[test]
    fn only_a_writer_seeds_a_child_that_has_forgotten_all_its_terms() {
        let lagging = Case { ours: "a1.", theirs: "a1.. | a1.", ..PLAIN };
        assert_eq!(verdict(Case { is_writer: true, ..lagging }), Ok(()));
        assert_eq!(verdict(lagging), Err(PullRefusal::Behind(Position(2))));
    }

    #[test]
    fn a_node_that_is_cut_off_feeds_only_a_shorter_log() {
        let adrift = Case { is_rooted: false, ..PLAIN };
        assert_eq!(verdict(Case { theirs: PLAIN.ours, ..adrift }), Err(PullRefusal::Adrift));
        assert_eq!(verdict(adrift), Ok(()));
    }

    #[test]
    fn a_snapshot_needs_consent_and_every_table() {
        let hopeful = Case { takes_snapshot: false, ..PLAIN };
        assert_eq!(verdict(Case { first: 4, ..hopeful }), Ok(()));
        assert_eq!(verdict(Case { first: 5, ..hopeful }), Err(PullRefusal::OnlySnapshot));
        assert_eq!(verdict(Case { ignores: &["t"], ..PLAIN }), Ok(()));
        let filtered = verdict(Case { ignores: &["t"], first: 5, ..PLAIN });
        assert_eq!(filtered, Err(PullRefusal::Filtered(TableFilter::of(&["t"]))));
    }
}
